"""How an effect differs between units, and between the levels of a category."""

import numpy as np
from scipy.special import stdtr

from dcf.core.covariates import categories
from dcf.core.reduction import STACKED, Arrays, Sums
from dcf.core.variance import Estimate, Groups, shrunk, totals_of
from dcf.effects import support
from dcf.effects.estimands import PLAIN, Estimand, Variable, named
from dcf.effects.totals import ArmSums, ScoredBlock

_PRIOR_CELLS = 10
"""A unit's own variance is itself noisy, so for shrinking it is drawn towards the common one."""


class Spread(Estimand):
    """The standard deviation τ of the units' true effects, and each one's effect, shrunk.

    With m a unit's mean contrast and v its variance, (m − overall)² − v is the mean product of the
    unit's contrasts at two different times. Noise that is unpredictable from the past gives that a
    mean of 0 however it is distributed. τ² is its average with weights mass·(n − 1), and a unit's
    effect is shrunk by τ²/(τ² + v).
    """

    variables = (
        Variable("effect_sd", "Standard deviation of the units' true effects.", parts=PLAIN),
        Variable(
            "effect_sd_p",
            "One-sided p-value that these differ at all.",
            parts=PLAIN,
            at_control=np.nan,
        ),
        Variable(
            "effect_by_unit_shrunk",
            "A unit's effect, drawn towards the common one as its noise warrants.",
            ("unit",),
            PLAIN,
        ),
    )

    def chunk(self, scored: ScoredBlock, arm: int) -> Sums:
        units = {"mass": scored.contrast(arm).by_unit.mass}
        if scored.block.cluster is not None:
            units["cluster"] = scored.block.cluster
        return {STACKED: units}

    def _has_independent_noise(self, arm: ArmSums) -> bool:
        """Whether a unit's contrasts at different times do, without which τ does not show."""
        design, overlapping = self.design, self.question.options.spillover > 1
        between_units = design.arms_last or arm.unsupported_effect > support.MOSTLY
        return not (between_units or overlapping or design.on_treated)

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        units, overall = arm.contrasts.units | sums[STACKED], arm.effect()
        mean, variance, count = units["mean"], units["variance"], units["count"]
        used = ~np.isnan(variance) & (units["mass"] > 0)
        # Choosing units by their arms would bias what the probabilities make unbiased.
        used &= self.design.randomised or units["support"] >= 2
        compared = (used & (units["support"] > 0)).any() and not np.isnan(overall.se)
        if not (compared and self._has_independent_noise(arm)):
            return {variable.name: np.array(np.nan) for variable in self.variables}

        squared = self._squared_spread(units, used, overall)
        spread = max(float(squared.value), 0.0)
        by_cell = variance * count
        common = np.average(by_cell[used], weights=count[used])
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = shrunk(np.where(used, by_cell, 0.0), count - 1, common, _PRIOR_CELLS) / count
            kept = spread / (spread + noise) if spread else 0.0
            p = stdtr(squared.freedom, -squared.value / squared.se)
        kept = np.where(used | self.design.randomised, kept, 0.0)
        return {
            "effect_sd": np.sqrt(spread),
            "effect_sd_p": p,
            "effect_by_unit_shrunk": overall.value + kept * (mean - overall.value),
        }

    def _squared_spread(self, units: Arrays, used: np.ndarray, overall: Estimate) -> Estimate:
        weight = units["mass"][used] * (units["count"][used] - 1.0)
        # Deviations from the estimated mean are too small by that mean's variance.
        excess = (units["mean"][used] - overall.value) ** 2 - units["variance"][used]
        excess += overall.se**2
        cluster = units["cluster"][used] if "cluster" in units else None
        groups = Groups(cluster, self.question.clusters)
        mass, total = totals_of(groups.sums(weight, weight * excess))
        return (total / mass).estimate(mass.groups)


class LevelEffect(Estimand):
    """The mean contrast at each level of a categorical moderator or of the context."""

    variables = (
        Variable("level_effect", "Effect at a level of a moderator, or in a context.", ("level",)),
        Variable("level_difference", "That, less the effect at the first level.", ("level",)),
    )

    def applies(self) -> bool:
        return bool(self.question.levels)

    def labels(self) -> dict[str, np.ndarray]:
        return {"level": np.array(["=".join(level) for level in self.question.levels], object)}

    def chunk(self, scored: ScoredBlock, arm: int) -> Sums:
        question = self.question
        found = categories(question.roles.moderators, scored.block, len(question.contexts))
        return {column: _level_sums(scored, arm, *coded) for column, coded in enumerate(found)}

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        pairs = [pair for column in sorted(sums) for pair in _by_level(sums[column])]
        effects, differences = (
            Estimate(*np.array(side).T).scaled(arm.widening) for side in zip(*pairs, strict=True)
        )
        # An error that all the contrasts share enters each effect, and no difference.
        effects = effects.with_added(arm.shared_variance)
        return {
            **named("level_effect", effects.tested(self.alpha)),
            **named("level_difference", differences.tested(self.alpha)),
        }


def _level_sums(scored: ScoredBlock, arm: int, codes: np.ndarray, size: int) -> Sums:
    """Each unit's Σ w and Σ w·d at each level, by (units, times) `codes` of which 0 is missing."""
    # A rollout has no contrast at its control cells, which support the level all the same.
    seen = (scored.given == side for side in (arm, scored.question.control))
    outcomes = np.array([np.bincount(codes[cells], minlength=size)[1:] for cells in seen])
    contrast, units = scored.contrast(arm).values, len(codes)
    place = (np.arange(units)[:, None] * size + np.where(np.isnan(contrast), 0, codes)).ravel()
    columns = [
        np.bincount(place, values.ravel(), units * size).reshape(units, size)[:, 1:]
        for values in (scored.sampling, scored.sampling * contrast)
    ]
    return {**scored.groups.sums(*columns), "outcomes": outcomes}


def _by_level(sums: Sums) -> list[tuple[Estimate, Estimate]]:
    """Each level's mean contrast, and its difference from that of the first level with one."""
    outcomes, totals = sums["outcomes"].min(axis=0), totals_of(sums)
    masses, contrasts = totals[: len(outcomes)], totals[len(outcomes) :]
    means = [total / mass for total, mass in zip(contrasts, masses, strict=True)]
    groups = np.minimum([mass.groups for mass in masses], outcomes)
    first = int(np.argmax(groups > 0))
    return [
        (mean.estimate(size), (mean - means[first]).estimate(min(size, groups[first])))
        for mean, size in zip(means, groups, strict=True)
    ]
