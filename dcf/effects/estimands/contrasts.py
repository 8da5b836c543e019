"""Further comparisons with the control: on the treated, as a ratio, along time and so far."""

import numpy as np

from dcf.core.reduction import Arrays, Sums
from dcf.core.variance import UNKNOWN, Estimate, totals_of
from dcf.effects import paper
from dcf.effects.estimands import INTERVAL, Estimand, Variable, named
from dcf.effects.totals import ArmSums, ScoredBlock

_FIRST_LOOK = 10
"""Outcomes in each arm before the running interval starts, as fewer say little of the variance."""
_TIGHTEST = 3.0
"""ρ over the first look's V. A smaller ρ is narrower at first, and wider ever after."""


def _above_control(scored: ScoredBlock, control: int) -> list[np.ndarray]:
    """(arms, units) Σ w and Σ w·(Y − f₀) over each arm's outcomes."""
    above = (scored.block.outcome - scored.scores.prediction[control]) * scored.sampling
    return [scored.by_arm(x)[0] for x in (np.where(np.isnan(above), 0.0, scored.sampling), above)]


class EffectOnTreated(Estimand):
    """(Σ over the arm's cells of (Y − f₀) − Σ over control cells of odds·(Y − f₀))/its cells."""

    variables = (
        Variable(
            "effect_on_treated",
            "Mean effect over the cells that were given the arm; NaN if it needs the probability "
            "of an arm that was not given.",
            exported=False,
        ),
    )

    def applies(self) -> bool:
        return not self.design.on_treated

    def chunk(self, scored: ScoredBlock, arm: int) -> Sums:
        scores, control = scored.scores, self.question.control
        if scores.odds is None:
            return {}
        mass, above = scored.once(_above_control, control)
        standing_in, _ = scored.by_arm(scores.odds(arm) * scores.residual * scored.sampling)
        return scored.groups.sums(mass[arm], above[arm] - standing_in[control])

    def estimate(self, sums: Sums, arm: ArmSums) -> Estimate:
        if not sums:
            return UNKNOWN
        mass, excess = totals_of(sums)
        return arm.difference(excess / mass, min(mass.groups, arm.control.seen_mass.groups))


class Ratio(Estimand):
    """The arm's average over the control's, with an interval from the logarithm."""

    variables = (
        Variable(
            "ratio",
            "For 0/1 and count outcomes, the average over the control's; in a rollout, on the "
            "treated.",
            at_control=1.0,
            exported=False,
            se_meaning="The standard error of its logarithm.",
        ),
    )

    def applies(self) -> bool:
        return self.question.discrete and not self.design.on_treated

    def estimate(self, sums: Sums, arm: ArmSums) -> Estimate:
        """Of the logarithm; unknown unless both arms have seen an event."""
        mean, base, centre = arm.mean(arm.own), arm.mean(arm.control), self.question.centre
        seen = min(side.seen_mean.value + centre for side in (arm.own, arm.control))
        # Taking the centre off and putting it back leaves a trace of it where all outcomes are 0.
        if not (mean.value > 0 and base.value > 0 and seen > 1e-12 * centre):
            return UNKNOWN
        return arm.difference((mean / base).log(), arm.groups, scale=base.value)

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        log = self.estimate(sums, arm)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if self.design.completed:
                average = arm.trial.variables["average"]
                value = np.log(average[arm.number] / average[self.question.control])
                own = Estimate.of(value if np.isfinite(value) else np.nan, log.se**2, log.freedom)
                log = paper.allowing_for(own, log, self.alpha)
            parts = log.tested(self.alpha)
            return named(self.name, parts | {end: np.exp(parts[end]) for end in INTERVAL})


class Trend(Estimand):
    """The least-squares slope of the contrast d on the time t, cov(d, t)/var(t)."""

    variables = (
        Variable(
            "trend", "Change of the effect for each unit of time, or each day.", exported=False
        ),
    )

    def chunk(self, scored: ScoredBlock, arm: int) -> Sums:
        tally = scored.contrast(arm)
        return scored.groups.sums(tally.by_unit.mass, tally.by_unit.total, *tally.with_time)

    def estimate(self, sums: Sums, arm: ArmSums) -> Estimate:
        if np.count_nonzero(arm.contrasts.by_time.groups) < 2:
            return UNKNOWN
        mass, *totals = totals_of(sums)
        contrast, time, time_squared, product = (total / mass for total in totals)
        slope = (product - time * contrast) / (time_squared - time * time)
        # An error that the contrasts share varies over time, so it widens a trend as the effect.
        se = arm.contrast().se
        shared = np.sqrt(1 + arm.shared_variance / se**2) if se else 1.0
        return slope.estimate(arm.groups).scaled(arm.widening * shared)


class RunningEffect(Estimand):
    """The mean contrast over the cells up to each time, with a confidence sequence."""

    variables = (
        Variable(
            "running_effect",
            "With probabilities, the effect so far, valid at every look.",
            ("time",),
            INTERVAL,
            exported=False,
        ),
    )

    def applies(self) -> bool:
        return self.design.randomised

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        by_time = arm.contrasts.by_time
        enough = np.cumsum(arm.seen_by_time, axis=1).min(axis=0) >= _FIRST_LOOK
        # An arm that lasts brings no fresh draw at later times, so no sum is a martingale.
        enough &= not self.design.arms_last
        # A draw that enters several cells counts that many times.
        noise = self.question.options.spillover * arm.noise_by_time
        ends = confidence_sequence(by_time.total, by_time.mass, noise, enough, self.alpha)
        return named(self.name, ends)


def confidence_sequence(
    total: np.ndarray, mass: np.ndarray, noise: np.ndarray, enough: np.ndarray, alpha: float
) -> Arrays:
    """A running mean, with ends that hold at all times at once. Arguments are (times,).

    With n the mass so far and V the `noise` so far, the ends are

        ± √((V + ρ)·log((V + ρ)/(ρ·α²)))/n               (Robbins 1970; Waudby-Smith et al. 2024)

    They start at the first time with `enough` data, which fixes ρ.
    """
    total, mass, variance = np.cumsum([total, mass, noise], axis=1)
    begun = enough & (variance > 0)
    rho = _TIGHTEST * variance[begun.argmax()]
    with np.errstate(divide="ignore", invalid="ignore"):
        half = np.sqrt((variance + rho) * np.log((variance + rho) / (rho * alpha**2))) / mass
        mean, half = total / mass, np.where(begun, half, np.nan)
    return {"": mean, "_lower": mean - half, "_upper": mean + half}
