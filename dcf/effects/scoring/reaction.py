"""Whether arms follow earlier outcomes, in a trial without probabilities."""

from collections.abc import Mapping

import numpy as np

from dcf.core.reduction import Arrays
from dcf.effects.groups import Grouping, Totals
from dcf.effects.scoring.scores import Scores

_CLEAR = 1e-3
"""The p-value of a reaction, so that a sound trial is hardly ever accused."""
_SLIGHT = 0.03
"""A correlation that an imperfect fit can leave, and that a large trial would detect."""


def block_sums(scores: Scores, control: int, delay: int, grouping: Grouping) -> Arrays:
    """Each unit's covariance of being in the control arm with its residual `delay` times before."""
    both = (scores.given[:, delay:] >= 0) & (scores.given[:, :-delay] >= 0)
    untreated = both & (scores.given[:, delay:] == control)
    share = untreated.sum(axis=1) / np.maximum(both.sum(axis=1), 1)
    arm = np.where(both, untreated - share[:, None], 0.0)
    residual = np.where(both, scores.residual[:, :-delay], 0.0)
    pairs = (arm, residual), (arm, arm), (residual, residual)
    return grouping.sums(np.column_stack([np.einsum("it,it->i", x, y) for x, y in pairs]))


def is_reactive(sums: Mapping[str, np.ndarray]) -> bool:
    """Whether arms clearly follow earlier noise, which biases any fit without probabilities."""
    totals = Totals(sums, ("product", "arm", "residual"))
    if not totals["arm"].value or not totals["residual"].value:
        return False
    slope = totals.estimate(totals["product"] / totals["arm"], totals.groups("arm"))
    correlation = slope.value * np.sqrt(totals["arm"].value / totals["residual"].value)
    return bool(abs(correlation) > _SLIGHT and abs(slope.value) > slope.half_width(_CLEAR))
