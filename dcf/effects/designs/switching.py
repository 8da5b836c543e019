"""Arms that change without known probabilities: scores rest on the method's estimates.

f is the method's estimate. In place of p stands the unit's share of the arm times the time's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcf.core.cells import EstimatedUnits, Source, z_value
from dcf.core.reduction import Passes, Sums
from dcf.core.trial import Units
from dcf.core.variance import quotient, totals_of
from dcf.effects import support
from dcf.effects.checks import Check
from dcf.effects.designs import Design
from dcf.effects.question import Assignment, Findings, Question
from dcf.effects.scores import Scores, at_arm_given, by_arm
from dcf.effects.totals import ScoredBlock, TrialSums

_PRIOR_UNITS = 10
"""A time's share of an arm is drawn towards the trial's by this many units, to steady it."""
_LEAST_SHARE = 0.1
"""Of the trial's share. Where an arm is rarer, the estimates count for more than its outcomes."""
_SELF_FITTED = (Source.JOINT, Source.CORRECTED)
"""Estimates that have seen their own cell's outcome."""
_MOST_UNDERSTATED = 1.5
"""A third of each outcome. Intervals that imply more are allowing for misfit, not for leverage."""
_CLEAR_REACTION = 1e-3
"""The p-value of a reaction, so that a sound trial is hardly ever accused."""
_SLIGHT_REACTION = 0.03
"""A correlation that an imperfect fit can leave, and that a large trial would detect."""


@dataclass(frozen=True)
class Switching(Design):
    name = "switching"
    description = "No probabilities of the arms are known"
    assumption = (
        "Apart from its unit, its time and what the method's estimates capture, a cell's arm was "
        "unrelated to how its outcome would have turned out."
    )
    precedence = 100
    reads = ("estimate",)

    @classmethod
    def recognise(
        cls, question: Question, counts: Assignment, sample: Units, passes: Passes
    ) -> "Switching":
        """Any trial that has no other design."""
        return cls(question, counts)

    @cached_property
    def _time_shares(self) -> np.ndarray:
        """(arms, times) how often each arm was seen."""
        seen = self.counts.seen_by_time
        overall = np.maximum(seen.sum(axis=1, keepdims=True), 1) / max(seen.sum(), 1)
        by_time = (seen + _PRIOR_UNITS * overall) / (seen.sum(axis=0) + _PRIOR_UNITS)
        return np.maximum(by_time, _LEAST_SHARE * overall)

    def scores(self, block: EstimatedUnits) -> Scores:
        """In each arm a unit's weights add up to its number of cells.

        So its mean of ψ is its mean estimate plus its mean residual in the arm, and an error in its
        level, such as shrinkage leaves, cancels from its effect. Units that are seen in an arm then
        stand in for those that never are.
        """
        trial, estimate = block.units.block, np.ascontiguousarray(block.cells["estimate"], float)
        available = trial.treatment >= 0
        residual = trial.outcome - at_arm_given(estimate, trial.treatment)
        seen = available & ~np.isnan(residual)
        given = np.where(seen, trial.treatment, np.int8(-1))
        residual = np.where(seen, residual, 0.0)
        sampling = np.where(available, 1.0 if trial.weight is None else trial.weight, 0.0)

        (arms, times), rows = self._time_shares.shape, np.arange(len(trial))[:, None]
        inverse = np.where(seen, 1 / self._time_shares[given, np.arange(times)], 0.0)
        cells = np.array([sampling.sum(axis=1, where=~np.isnan(f)) for f in estimate])
        mass, seen_mass = (by_arm(given, x, arms)[0] for x in (inverse * sampling, sampling))
        weight = inverse * quotient(cells, mass)[given, rows]

        def odds(arm: int) -> np.ndarray:
            return inverse * quotient(seen_mass[arm], mass[self.question.control])[:, None]

        own = Scores(estimate, available, available, given, residual, weight, odds)
        stand_in = self.counts.available / np.maximum(self.counts.of_seen_units, 1)
        return replace(own, weight=weight * stand_in[given], within_units=_centred(own, sampling))

    @property
    def diagnosis_reads(self) -> tuple[str, ...]:
        return () if self.completed else ("source", "lower", "upper")

    def diagnose(self, scored: ScoredBlock) -> Sums:
        sums = {"reaction": _reaction_sums(scored)}
        return sums if self.completed else sums | {"leverage": _leverage_sums(scored)}

    def understatement(self, diagnostics: Sums) -> float:
        """1/(1 − h), where h is the leverage of an estimate that has seen its own outcome.

        Such a fit has posterior variance h·σ², and leaves residuals of variance (1 − h)·σ². It
        absorbs as much of the arms' contrast, but for the unit's level, which that never had.
        """
        posterior, residual, cells, units = diagnostics.get("leverage", np.zeros(4))
        if not residual:
            return 1.0
        factor = (1 + posterior / residual) * (1 - units / cells)
        return float(np.clip(factor, 1, _MOST_UNDERSTATED))

    def findings(self, sums: TrialSums) -> Findings:
        question = self.question
        checks = [*self._comparisons(sums)] if question.others else []
        if question.roles.moderators or question.options.scale == "ratio":
            checks.append(Check("moderators.modelled", bears_on="moderation"))
        return Findings(checks=checks)

    def _comparisons(self, sums: TrialSums) -> Iterator[Check]:
        question, counts = self.question, self.counts
        yield Check.of("unreactive", not _is_reactive(sums.diagnostics["reaction"]))
        leave_control = bool(counts.departures or not counts.returns)
        yield Check.of("control", leave_control, (question.control,))
        _, unsupported = support.unsupported(sums.variables, question.control)
        if weak := [arm for arm in question.others if unsupported[arm] > support.MOSTLY]:
            yield Check("extrapolated", arms=tuple(weak))
        if question.has_propensity:
            yield Check("unused_probabilities.certain")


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
    mean, scale = quotient(residual, total), np.sqrt(quotient(count, count - 1))
    centred = np.where(given >= 0, (scores.residual - mean[given, rows]) * scale[given, rows], 0.0)
    return replace(scores, prediction=scores.prediction + mean[:, :, None], residual=centred)


def _leverage_sums(scored: ScoredBlock) -> np.ndarray:
    """Over seen cells that a model has fitted: Σ posterior variance, Σ residual², cells, units."""
    cells, scores = scored.cells, scored.scores
    width = at_arm_given(cells["upper"] - cells["lower"], scores.given).astype(np.float64)
    source = at_arm_given(cells["source"], scores.given)
    fitted = (scores.given >= 0) & np.isin(source, _SELF_FITTED) & np.isfinite(width)
    deviation = width / (2 * z_value(scored.question.cell_alpha))
    squares = (np.square(x[fitted]).sum() for x in (deviation, scores.residual))
    return np.array([*squares, fitted.sum(), fitted.any(axis=1).sum()])


def _reaction_sums(scored: ScoredBlock) -> Sums:
    """Each unit's covariance of being in the control arm with its residual before that draw."""
    scores, delay = scored.scores, scored.question.options.spillover
    both = (scores.given[:, delay:] >= 0) & (scores.given[:, :-delay] >= 0)
    untreated = both & (scores.given[:, delay:] == scored.question.control)
    share = untreated.sum(axis=1) / np.maximum(both.sum(axis=1), 1)
    arm = np.where(both, untreated - share[:, None], 0.0)
    residual = np.where(both, scores.residual[:, :-delay], 0.0)
    pairs = (arm, residual), (arm, arm), (residual, residual)
    return scored.groups.sums(*(np.einsum("it,it->i", x, y) for x, y in pairs))


def _is_reactive(sums: Sums) -> bool:
    """Whether arms clearly follow earlier noise, which biases any fit without probabilities."""
    product, arm_squares, residual_squares = totals_of(sums)
    if not arm_squares.value or not residual_squares.value:
        return False
    slope = (product / arm_squares).estimate(arm_squares.groups)
    correlation = slope.value * np.sqrt(arm_squares.value / residual_squares.value)
    return bool(abs(correlation) > _SLIGHT_REACTION and slope.p < _CLEAR_REACTION)
