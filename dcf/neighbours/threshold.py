"""Choosing η: the split of times, the candidates, their scores and the choice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcf.draws import generator
from dcf.neighbours.distance import pairwise_distances
from dcf.neighbours.layers import Donors, Layer, Rule, Units
from dcf.survey import Survey, centres

VALIDATION_SHARE = 0.2
REQUIRED_REACH = 0.7
DISTANCE_BINS = 40
_PAIR_CELLS = 2**27
"""Pairs × times from which the percentiles are taken, within the bounds on units below."""
_PAIR_UNITS = 128, 1024


class Split(NamedTuple):
    """Each is (times,) bool."""

    hidden: np.ndarray
    """Times that tuning keeps out of the distances."""
    scored: np.ndarray
    kept: float
    """The share of the usable times that is not hidden."""


def split_times(usable: np.ndarray, how: str, seed: int) -> Split:
    times = np.flatnonzero(usable)
    hidden = np.zeros(len(usable), bool)
    if how == "none" or len(times) < 2:
        return Split(hidden, usable, 1.0)
    if how == "random":
        times = generator(seed, "split").permutation(times)
    count = max(1, round(VALIDATION_SHARE * len(times)))
    hidden[times[-count:]] = True
    return Split(hidden, hidden, 1 - count / len(times))


def _sample_distances(sample: Units, rule: Rule, arm: int, split: Split | None) -> np.ndarray:
    found = []
    for stratum in range(rule.strata):
        histories = rule.histories(Layer(arm, stratum), sample.block)
        if split is not None:
            histories = histories.without(split.hidden)
        square = pairwise_distances(histories, histories, rule.metric(split.kept if split else 1))
        found.append(square[np.tri(len(square), k=-1, dtype=bool) & ~np.isnan(square)])
    return np.concatenate(found)


def candidates(
    sample: Units, rule: Rule, arm: int, split: Split, percentiles: Sequence[float]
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
    split: Split,
    etas: np.ndarray,
    survey: Survey,
) -> dict[str, np.ndarray]:
    """Additive scores of every threshold on the targets' seen cells at the scored times."""
    centre = centres(survey.time_mean[layer], survey.spread)
    search = rule.search(layer, targets, donors, centre, split.hidden, split.kept, split.scored)
    count, mean, _ = search.means(etas)
    outcome = layer.outcome(targets.block)[:, split.scored]
    rows, times = np.nonzero(~np.isnan(outcome))
    outcome, reached = outcome[rows, times], count[:, rows, times] > 0
    # The fallback for a held-out cell is the mean of the other units at its time.
    peers = survey.count[layer][split.scored][times] - 1
    gap = outcome - survey.time_mean[layer][split.scored][times]
    fallback = np.where(peers > 0, gap * (peers + 1) / np.maximum(peers, 1), 0)
    return {
        "cells": np.array(len(outcome)),
        "reached": reached.sum(axis=1),
        "squares": np.sum((outcome - mean[:, rows, times]) ** 2, axis=1, where=reached),
        "fallbacks": (~reached & (peers > 0)).sum(axis=1),
        "fallback_squares": ~reached @ fallback**2,
    }


class Curve(NamedTuple):
    """Validation error and reach at rising thresholds; NaN where there is no cell to score."""

    etas: np.ndarray
    error: np.ndarray
    reach: np.ndarray

    @staticmethod
    def of(etas: np.ndarray, parts: Sequence[dict[str, np.ndarray]], fallbacks: bool) -> "Curve":
        def total(name: str) -> np.ndarray:
            return sum((part[name] for part in parts), np.zeros(len(etas)))

        squares = total("squares") + fallbacks * total("fallback_squares")
        with np.errstate(invalid="ignore"):
            error = squares / (total("reached") + fallbacks * total("fallbacks"))
            return Curve(etas, error, total("reached") / total("cells"))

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
