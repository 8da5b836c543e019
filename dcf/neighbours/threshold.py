"""Choosing η: the candidates, their scores and the choice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcf.core.layers import Layer, LayerCounts, centres
from dcf.core.reduction import Arrays, Passes, Sums
from dcf.core.trial import Donors, Units
from dcf.neighbours.distance import pairwise_distances
from dcf.neighbours.finder import Rule

REQUIRED_REACH = 0.7
"""The paper's: the share of validation cells to which a threshold must give a neighbour."""
DISTANCE_BINS = 40
"""Of the histogram in the report."""
_PAIR_CELLS = 2**27
"""Pairs × times from which the percentiles are taken, within the bounds on units below."""
_PAIR_UNITS = 128, 1024


class TimeSplit(NamedTuple):
    """Each is (times,) bool."""

    hidden: np.ndarray
    """Times that tuning keeps out of the distances."""
    scored: np.ndarray
    kept: float
    """The share of the usable times that is not hidden."""


def _sample_distances(sample: Units, rule: Rule, arm: int, kept: float) -> np.ndarray:
    found = []
    for stratum in range(rule.strata):
        histories = rule.histories(Layer(arm, stratum), sample.block)
        square = pairwise_distances(histories, histories, rule.metric(kept))
        found.append(square[np.tri(len(square), k=-1, dtype=bool) & ~np.isnan(square)])
    return np.concatenate(found)


def _arm_candidates(
    sample: Units, rule: Rule, arm: int, split: TimeSplit, percentiles: Sequence[float]
) -> Arrays:
    """If no pair of the first units shares a training time, all times are used, then all units."""
    units = int(np.clip(np.sqrt(_PAIR_CELLS / len(split.hidden)), *_PAIR_UNITS))
    first = sample.take(slice(units))
    for tried, kept in ((first.without(split.hidden), split.kept), (first, 1.0), (sample, 1.0)):
        distances = _sample_distances(tried, rule, arm, kept)
        if distances.size:
            break
    else:
        edges, counts = np.full(DISTANCE_BINS + 1, np.nan), np.zeros(DISTANCE_BINS, np.int64)
        return {"etas": np.empty(0), "edges": edges, "counts": counts}
    *etas, top = np.percentile(distances, [*percentiles, 99])
    counts, edges = np.histogram(distances, DISTANCE_BINS, (0, top or 1))
    return {"etas": np.unique(etas), "edges": edges, "counts": counts}


def candidates(
    passes: Passes,
    step: str,
    samples: Sequence[Any],
    rule: Rule,
    split: TimeSplit,
    percentiles: Sequence[float],
) -> list[Arrays]:
    """For each arm, percentiles of its distances as "etas", and their histogram.

    `samples` holds a handle to each arm's sampled `Units`.
    """
    lenders = [rule.distance_arm(arm) for arm in range(rule.arms)]
    calls = {arm: (_arm_candidates, samples[arm], rule, arm, split, percentiles) for arm in lenders}
    found = dict(zip(calls, passes.run(step, [*calls.values()]), strict=True))
    return [found[arm] for arm in lenders]


def score_thresholds(
    sample: Units,
    rows: slice,
    donors: Donors,
    rule: Rule,
    layer: Layer,
    split: TimeSplit,
    etas: np.ndarray,
    counts: LayerCounts,
    with_fallbacks: bool,
) -> Sums:
    """The sums of `Curve.of` under the layer's arm, on some units' outcomes at the scored times."""
    targets, centre = sample.take(rows), centres(counts.time_mean[layer], counts.spread)
    training = targets.without(split.hidden)
    near = rule.search(layer, training, donors, centre, split.kept, split.scored).means(etas)
    outcome = layer.outcome(targets.block)
    fallback = counts.others_mean(layer, outcome)[:, split.scored]
    outcome = outcome[:, split.scored]
    seen = ~np.isnan(outcome)
    reached = near.count[:, seen] > 0
    estimate = np.where(reached, near.mean[:, seen], fallback[seen] if with_fallbacks else np.nan)
    errors = outcome[seen] - estimate
    sums = {
        "cells": seen.sum(),
        "reached": reached.sum(axis=1),
        "scored": np.count_nonzero(~np.isnan(errors), axis=1),
        "squares": np.nansum(errors**2, axis=1),
    }
    return {layer.arm: sums}


class Curve(NamedTuple):
    """Validation error and reach at rising thresholds; NaN where there is no cell to score.

    Where a threshold of times is tuned too, `error` and `reach` have a second axis for that.
    """

    etas: np.ndarray
    error: np.ndarray
    reach: np.ndarray

    @staticmethod
    def of(etas: np.ndarray, sums: Arrays | None) -> "Curve":
        """From counts of the "cells", those "reached" and those "scored", and their "squares".

        There are no sums if there is no threshold.
        """
        if sums is None:
            return Curve(etas, etas, etas)
        with np.errstate(invalid="ignore"):
            return Curve(etas, sums["squares"] / sums["scored"], sums["reached"] / sums["cells"])

    def best_place(self) -> tuple[int, ...]:
        """Of the least error among thresholds that reach enough cells, or else of the widest."""
        eligible = self.reach >= REQUIRED_REACH
        if not eligible.any():
            return tuple(size - 1 for size in self.error.shape)
        # Thresholds with the same neighbours differ only by rounding; the narrowest is taken.
        least = self.error[eligible].min()
        return tuple(np.argwhere(eligible & (self.error <= least * (1 + 1e-6)))[0])

    def best(self) -> float:
        return float(self.etas[self.best_place()]) if len(self.etas) else np.nan

    def at(self, eta: float) -> tuple[float, float]:
        """The error and the reach at one of the thresholds."""
        (places,) = np.nonzero(self.etas == eta)
        return (self.error[places[0]], self.reach[places[0]]) if len(places) else (np.nan, np.nan)


def curve_variables(curves: Sequence[Curve]) -> Arrays:
    """Each arm's curve as variables of the tuning store, padded with NaN."""
    width = max(1, *(len(curve.etas) for curve in curves))
    etas, error, reach = padded = np.full((3, len(curves), width), np.nan)
    for arm, curve in enumerate(curves):
        padded[:, arm, : len(curve.etas)] = curve
    return {"candidate_eta": etas, "validation_error": error, "validation_reach": reach}


def noise_level(error: float, eta: float) -> float:
    """σ̂ = √min(validation error, η/2)."""
    variance = np.fmin(error, eta / 2)
    return float(np.sqrt(variance)) if np.isfinite(variance) else np.nan
