"""Scores for a trial without probabilities, from a model's estimates of the cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dcf.core.trial import Block
from dcf.effects.scoring.scores import Scores
from dcf.effects.scoring.tallies import at_arm_given, by_arm

_PRIOR_UNITS = 10
"""A time's share of an arm is drawn towards the trial's by this many units, to steady it."""
_LEAST_SHARE = 0.1
"""Of the trial's share. Where an arm is rarer, the estimates count for more than its outcomes."""


def _residuals(block: Block, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arm at cells that have both an outcome and an estimate, and their difference there."""
    residual = block.outcome - at_arm_given(estimate, block.treatment)
    seen = (block.treatment >= 0) & ~np.isnan(residual)
    return np.where(seen, block.treatment, np.int8(-1)), np.where(seen, residual, 0.0)


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, np.zeros(top.shape), where=bottom > 0)


@dataclass(frozen=True)
class Shares:
    """How often each arm was seen, in place of its probability."""

    by_time: np.ndarray
    """(arms, times)"""
    stand_in: np.ndarray
    """(arms,) all cells over those of the units that are seen in the arm."""

    @staticmethod
    def of(counts: Mapping[str, np.ndarray]) -> "Shares":
        """From the added `design.census`."""
        seen = counts["seen_by_time"]
        overall = np.maximum(seen.sum(axis=1, keepdims=True), 1) / max(seen.sum(), 1)
        by_time = (seen + _PRIOR_UNITS * overall) / (seen.sum(axis=0) + _PRIOR_UNITS)
        stand_in = counts["available"] / np.maximum(counts["of_seen_units"], 1)
        return Shares(np.maximum(by_time, _LEAST_SHARE * overall), stand_in)

    def scores(self, block: Block, estimate: np.ndarray) -> Scores:
        """With f the (arms, units, times) `estimate`, and p ∝ the unit's share × the time's.

        In each arm a unit's weights add up to its number of cells. So its mean of ψ is its mean
        estimate plus its mean residual in the arm, and an error in its level, such as shrinkage
        leaves, cancels from its effect. Units seen in an arm then stand in for those never seen.
        """
        available = block.treatment >= 0
        given, residual = _residuals(block, estimate)
        sampling = np.where(available, 1.0 if block.weight is None else block.weight, 0.0)
        (arms, times), rows = self.by_time.shape, np.arange(len(block))[:, None]
        inverse = np.where(given >= 0, 1 / self.by_time[given, np.arange(times)], 0.0)
        cells = np.array([sampling.sum(axis=1, where=~np.isnan(f)) for f in estimate])
        mass, seen = (by_arm(given, x, arms)[0] for x in (inverse * sampling, sampling))
        weight = inverse * _over(cells, mass)[given, rows]

        def odds(arm: int, control: int) -> np.ndarray:
            return inverse * _over(seen[arm], mass[control])[:, None]

        own = Scores(estimate, available, available, given, residual, weight, odds)
        weight = weight * self.stand_in[given]
        return replace(own, weight=weight, within_units=_centred(own, sampling))


def _centred(scores: Scores, sampling: np.ndarray) -> Scores:
    """Scores with the same mean in each unit, whose spread there gives Welch's variance of it.

    A fit may have absorbed any part of a unit's mean in an arm. So that mean moves from the n
    residuals to the prediction, and what is left is scaled by √(n/(n − 1)).
    """
    given, rows, arms = scores.given, np.arange(len(sampling))[:, None], len(scores.prediction)
    mass = scores.weight * sampling
    count, total, residual = (
        by_arm(given, x, arms)[0] for x in (np.sign(mass), mass, mass * scores.residual)
    )
    mean, scale = _over(residual, total), np.sqrt(_over(count, count - 1))
    centred = np.where(given >= 0, (scores.residual - mean[given, rows]) * scale[given, rows], 0.0)
    return replace(scores, prediction=scores.prediction + mean[:, :, None], residual=centred)


def treated_scores(block: Block, baseline: np.ndarray, arms: int, control: int) -> Scores:
    """A rollout's scores, whose contrast is Y − `baseline` at treated cells, and NaN elsewhere."""
    given = np.where(np.isnan(baseline), np.int8(-1), block.treatment)
    prediction = np.stack([np.where(given == arm, block.outcome, np.nan) for arm in range(arms)])
    prediction[control], seen = baseline, given >= 0
    weight, zero = np.where(seen, 1.0, 0.0), np.zeros(given.shape)
    return Scores(prediction, seen, seen, given, zero, weight, lambda arm, control: zero)
