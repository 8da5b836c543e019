"""The joint model's residuals for targets and donors: to weigh corrections, and to show them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dcf.core.trial import Donors
from dcf.methods._heldout import Sample
from dcf.methods.auto.corrections import LAGS, LIKENESS, TERMS, Corrections, Peers, Profiles
from dcf.methods.auto.pooled import Pooled

_KEPT_CELLS = 2**22
"""Donors whose residuals a worker keeps for all its blocks: 64 MB."""
_WEIGHING_CELLS = 2**17
"""A tenth of them are held out, which tells a gain of a tenth of a percent from chance."""
_CLEAR_LEAD = 3.0
"""Standard errors, which chance gives about once in 700 runs."""
_CLEAR_GAIN = 0.05
"""Of the squared error. Fitting arms apart costs an effect dearly, so a small gain will not do."""


class Residuals:
    """A model, and the residuals that it has found for donors so far."""

    def __init__(self, pooled: Pooled) -> None:
        self.pooled = pooled
        self._kept: dict[bytes, Profiles] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Residuals, (self.pooled,)

    @staticmethod
    def units_to_weigh(times: int) -> int:
        return max(256, _WEIGHING_CELLS // times)

    def of_donors(self, donors: Donors) -> Peers:
        def profiles() -> Iterator[Profiles]:
            cells = 0
            for units in donors():
                key, times = units.ids.tobytes(), units.block.outcome.shape[1]
                found = self._kept.get(key) or Profiles.of(
                    units.ids, times, self.pooled.beliefs(units)
                )
                if (cells := cells + found.fit.size) <= _KEPT_CELLS:
                    self._kept[key] = found
                yield found

        return profiles

    def blind(self, sample: Sample, rows: slice) -> tuple[Profiles, np.ndarray]:
        """Some of the pooled sample without its choosing cells.

        The (3, units, times) array has each cell's fit and the sd of its noise, in the outcome's
        own units, and the part of that sd that follows from the family alone.
        """
        units, hidden = sample.pooled.take(rows), sample.held.choosing[rows]
        block = replace(units.block, outcome=np.where(hidden, np.nan, units.block.outcome))
        beliefs, coding = [*self.pooled.beliefs(units._replace(block=block))], self.pooled.coding
        cells = np.empty((3, *hidden.shape))
        for members, belief in beliefs:
            fitted, model = belief.fitted, belief.model
            cells[0, members] = coding.centre + coding.scale * fitted
            cells[1, members] = coding.scale * np.sqrt(belief.noise(fitted))
            cells[2, members] = np.sqrt(
                model.family.variance((fitted + model.typical) / 2, model.clumping)
            )
        return Profiles.of(units.ids, hidden.shape[1], beliefs), cells


def held_out_averages(
    sample: Sample, rows: slice, donors: Donors, model: Residuals, terms: Corrections
) -> dict[str, np.ndarray]:
    """At the choosing cells of some of the pooled sample: the model's error and every average."""
    hidden = sample.held.choosing[rows]
    unit, time = np.nonzero(hidden)
    averages, cells = np.zeros((len(unit), TERMS)), np.zeros((3, *hidden.shape))
    if len(unit):
        own, cells = model.blind(sample, rows)
        for term, average in terms.averages(own, model.of_donors(donors)):
            averages[:, term] = average[hidden]
    fitted, noise, scale = cells[:, hidden]
    error = sample.held.outcome[rows][hidden] - fitted
    where = {"unit": rows.start + unit, "time": time}
    return {"averages": averages, "error": error, "noise": noise, "scale": scale, **where}


def is_beaten(ours: np.ndarray, theirs: np.ndarray, scale: np.ndarray, unlike: bool) -> bool:
    """Whether arms fitted apart, with the held-out errors `theirs`, beat the joint model's.

    Where the arms are `unlike`, any lead will do. Otherwise it must be clear.
    """
    both = ~np.isnan(theirs)
    ours, theirs = (ours / scale)[both] ** 2, (theirs / scale)[both] ** 2
    gain = ours - theirs
    if not both.any():
        return False
    if unlike:
        return bool(gain.mean() > 0)
    chance = _CLEAR_LEAD * gain.std() / np.sqrt(len(gain))
    return bool(gain.mean() > max(chance, _CLEAR_GAIN * ours.mean()))


def evidence(terms: Corrections, own: Profiles, peers: Peers, time: int) -> dict[str, np.ndarray]:
    """The residuals that correct the first target at `time`, the weightiest first.

    Σ weight·residual is the correction, in standard deviations of the noise.
    """
    residuals = own.residuals[0]
    weight, lag = np.zeros(len(residuals)), np.abs(np.arange(len(residuals)) - time)
    for band, band_weight in zip(LAGS, terms.weights, strict=False):
        inside = (band[0] <= lag) & (lag <= band[1]) & ~np.isnan(residuals)
        weight[inside] += band_weight / (inside.sum() + 1)
    similar, likeness = terms.similar[:, time]
    weight[similar.astype(np.intp)] += terms.weights[len(LAGS)] * likeness
    used = np.flatnonzero((weight != 0) & ~np.isnan(residuals))
    found: dict[tuple[Any, Any], list[float]] = {
        (own.ids[0], s): [residuals[s], weight[s]] for s in used
    }
    for name in LIKENESS:
        search = terms.search(name, own, peers)
        for term, count in terms.counts(name).items():
            near = search.listing(0, time, search.nearest([count]).etas.item())
            for unit, residual in zip(near.ids, near.outcome, strict=True):
                row = found.setdefault((unit, time), [residual, 0.0])
                row[1] += terms.weights[term] / (len(near.ids) + 1)
    cells = sorted(found, key=lambda cell: -abs(found[cell][1]))
    places = np.reshape(cells, (-1, 2)).astype(np.intp).T
    values = np.reshape([found[cell] for cell in cells], (-1, 2)).T
    return dict(zip(("unit", "time", "residual", "weight"), (*places, *values), strict=True))
