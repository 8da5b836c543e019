"""Choosing η: the candidates, their scores and the choice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcf.core.layers import Layer, LayerCounts, centres
from dcf.core.reduction import add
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


def _sample_distances(sample: Units, rule: Rule, arm: int, split: TimeSplit | None) -> np.ndarray:
    found = []
    for stratum in range(rule.strata):
        histories = rule.histories(Layer(arm, stratum), sample.block)
        if split is not None:
            histories = histories.without(split.hidden)
        square = pairwise_distances(histories, histories, rule.metric(split.kept if split else 1))
        found.append(square[np.tri(len(square), k=-1, dtype=bool) & ~np.isnan(square)])
    return np.concatenate(found)


def candidates(
    sample: Units, rule: Rule, arm: int, split: TimeSplit, percentiles: Sequence[float]
) -> dict[str, np.ndarray]:
    """Percentiles of the distances among a sample's first units, and their histogram.

    If no pair shares a training time, all times are used, and then all of the sample.
    """
    units = int(np.clip(np.sqrt(_PAIR_CELLS / len(split.hidden)), *_PAIR_UNITS))
    first = sample.take(slice(units))
    for tried, times in ((first, split), (first, None), (sample, None)):
        distances = _sample_distances(tried, rule, arm, times)
        if distances.size:
            break
    else:
        edges, counts = np.full(DISTANCE_BINS + 1, np.nan), np.zeros(DISTANCE_BINS, np.int64)
        return {"etas": np.empty(0), "edges": edges, "counts": counts}
    *etas, top = np.percentile(distances, [*percentiles, 99])
    counts, edges = np.histogram(distances, DISTANCE_BINS, (0, top or 1))
    return {"etas": np.unique(etas), "edges": edges, "counts": counts}


def score_thresholds(
    targets: Units,
    donors: Donors,
    rule: Rule,
    layer: Layer,
    split: TimeSplit,
    etas: np.ndarray,
    counts: LayerCounts,
) -> dict[str, np.ndarray]:
    """Additive scores of every threshold on the targets' seen cells at the scored times."""
    centre = centres(counts.time_mean[layer], counts.spread)
    search = rule.search(layer, targets, donors, centre, split.hidden, split.kept, split.scored)
    count, mean, _ = search.means(etas)
    outcome = layer.outcome(targets.block)
    fallback = counts.others_mean(layer, outcome)[:, split.scored]
    outcome = outcome[:, split.scored]
    rows, times = np.nonzero(~np.isnan(outcome))
    outcome, reached = outcome[rows, times], count[:, rows, times] > 0
    fallback_error = outcome - fallback[rows, times]
    return {
        "cells": np.array(len(outcome)),
        "reached": reached.sum(axis=1),
        "squares": np.sum((outcome - mean[:, rows, times]) ** 2, axis=1, where=reached),
        "fallbacks": (~reached & ~np.isnan(fallback_error)).sum(axis=1),
        "fallback_squares": np.nansum(np.where(reached, 0, fallback_error**2), axis=1),
    }


class Curve(NamedTuple):
    """Validation error and reach at rising thresholds; NaN where there is no cell to score."""

    etas: np.ndarray
    error: np.ndarray
    reach: np.ndarray

    @staticmethod
    def of(etas: np.ndarray, parts: Sequence[dict[str, np.ndarray]], fallbacks: bool) -> "Curve":
        """From the results of `score_thresholds`; there are none if there is no threshold."""
        if not parts:
            return Curve(etas, etas, etas)
        total = add(parts)
        squares, scored = total["squares"], total["reached"]
        if fallbacks:
            squares, scored = squares + total["fallback_squares"], scored + total["fallbacks"]
        with np.errstate(invalid="ignore"):
            return Curve(etas, squares / scored, total["reached"] / total["cells"])

    def best(self) -> float:
        """The least error among thresholds that reach enough cells, or else the widest."""
        eligible = self.reach >= REQUIRED_REACH
        if not eligible.any():
            return float(self.etas[-1]) if len(self.etas) else np.nan
        # Thresholds with the same neighbours differ only by rounding; the narrowest is taken.
        least = self.error[eligible].min()
        return float(self.etas[eligible & (self.error <= least * (1 + 1e-6))][0])

    def at(self, eta: float) -> tuple[float, float]:
        """The error and the reach at one of the thresholds."""
        (places,) = np.nonzero(self.etas == eta)
        return (self.error[places[0]], self.reach[places[0]]) if len(places) else (np.nan, np.nan)


def noise_level(error: float, eta: float) -> float:
    """σ̂ = √min(validation error, η/2)."""
    variance = np.fmin(error, eta / 2)
    return float(np.sqrt(variance)) if np.isfinite(variance) else np.nan
