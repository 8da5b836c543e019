"""The methods' scores on held-out outcomes, and which differences between them are no chance."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dcf import methods
from dcf.core.labels import share
from dcf.results.facts import Facts
from dcf.results.text import Table, number

PLAIN_MEANS = ("time mean", "unit mean")
CLEAR_LEAD = 2.0
"""Standard errors by which one method must lead another for the lead to count."""
_DEFAULT_LEAD = 3.0
"""The same against the default, which nobody chose, before allowing for the number of rivals."""
_DEFAULT_GAIN = 0.02
"""A smaller share of the default's error is not worth a word, however sure it is."""


class Win(NamedTuple):
    rival: str
    gain: float
    """The share by which its error is lower."""


def _place(facts: Facts, method: object) -> int:
    return [*map(str, facts.tuning.method.values)].index(str(method))


def winner(facts: Facts, arm: int) -> Win | None:
    """The best of the methods and baselines that clearly beat the one in use, if any does."""
    chosen, error = _place(facts, facts.options.method), facts.tuning.heldout_rmse.values[arm]
    if not error[chosen] > 0:
        return None
    lead, gain = facts.tuning.heldout_lead.values[arm, :, chosen], 1 - error / error[chosen]
    clear = lead >= CLEAR_LEAD
    if facts.options.method == methods.DEFAULT:
        tests = max(len(error) - 1, 1) * facts.tuning.sizes["arm"]
        clear = (lead >= -ndtri(ndtr(-_DEFAULT_LEAD) / tests)) & (gain >= _DEFAULT_GAIN)
    if not clear.any():
        return None
    best = int(np.where(clear, gain, -np.inf).argmax())
    return Win(str(facts.tuning.method.values[best]), float(gain[best]))


def beats_plain_means(facts: Facts, arm: int) -> bool:
    """Whether anything clearly beats the better of the two."""
    error = facts.tuning.heldout_rmse.values[arm]
    best = min(PLAIN_MEANS, key=lambda name: error[_place(facts, name)])
    leads = facts.tuning.heldout_lead.values[arm, :, _place(facts, best)]
    return bool((leads >= CLEAR_LEAD).any())


def coverage(facts: Facts) -> tuple[float, int]:
    """The share of held-out outcomes in the method's predictions, and their number."""
    shares = facts.tuning.heldout_coverage.values[:, _place(facts, facts.options.method)]
    cells = np.where(np.isnan(shares), 0, facts.tuning.heldout_cells.values)
    return float(np.nansum(shares * cells) / max(cells.sum(), 1)), int(cells.sum())


def heldout_table(facts: Facts) -> Table:
    """Root mean squared error by method and arm, with the coverage in brackets."""
    tuning = facts.tuning
    errors, covered = tuning.heldout_rmse.values.T, tuning.heldout_coverage.values.T
    rows = [
        [
            str(name),
            *(number(e) + (f" ({share(c)})" if c >= 0 else "") for e, c in zip(*pair, strict=True)),
        ]
        for name, *pair in zip(tuning.method.values, errors, covered, strict=True)
    ]
    counts = ["outcomes held out", *(f"{cells:,}" for cells in tuning.heldout_cells.values)]
    return ["method", *map(facts.name, range(tuning.sizes["arm"]))], [*rows, counts]
