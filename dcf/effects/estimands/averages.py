"""An arm's mean outcome and its mean effect: overall, for each unit and at each time."""

import numpy as np

from dcf.core import variance
from dcf.core.reduction import Arrays, Sums
from dcf.core.variance import Estimate, Moments
from dcf.effects import paper
from dcf.effects.estimands import INTERVAL, TESTED, Estimand, Variable, named
from dcf.effects.totals import ArmSums, LineSums, ScoredBlock
from dcf.effects.two_way import Means

_PRIOR_OUTCOMES = 30
"""A unit or a time may show no noise at all of a rare event, and borrows this much from others."""


def _at_three_levels(name: str, meaning: str, parts: tuple[str, ...]) -> tuple[Variable, ...]:
    return (
        Variable(name, f"{meaning}.", parts=parts),
        Variable(f"{name}_by_unit", f"{meaning} by unit.", ("unit",), INTERVAL),
        Variable(f"{name}_by_time", f"{meaning} by time.", ("time",), INTERVAL),
    )


class _Mean(Estimand):
    """The mean of the scores; or the paper's mean, with intervals that allow for the scores."""

    def of_scores(self, arm: ArmSums) -> Means:
        raise NotImplementedError

    def chunk(self, scored: ScoredBlock, arm: int) -> Sums:
        sums = {}
        if self.design.completed:
            sums["completed"] = paper.completed_sums(scored, arm, self.compares)
        if self.design.interval == "k-cell":
            sums["drawn"] = paper.drawn_sums(scored, arm, self.compares)
        return sums

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        means, lines = self.of_scores(arm), arm.contrasts if self.compares else arm.scores
        if self.design.completed:
            means = paper.means(sums["completed"], arm, means.overall, self.compares)
        elif self.design.interval == "two-way":
            means = means._replace(overall=_over_times_too(means.overall, lines.by_time))

        parts = means.overall.tested(self.alpha)
        if self.design.interval == "k-cell":
            drawn = paper.k_cell(sums["drawn"], self.question.options.k_cells)
            parts = drawn.tested(self.alpha) | {"": means.overall.value}
        return {
            **{self.name + suffix: parts[suffix] for suffix in self.variables[0].parts},
            **named(f"{self.name}_by_unit", means.by_unit.interval(self.alpha)),
            **named(f"{self.name}_by_time", means.by_time.interval(self.alpha)),
        }

    def _by_unit(self, lines: LineSums) -> Estimate:
        """A unit's cells are taken as independent: its interval is about times like these."""
        units = lines.units
        steadied = self._steadied(units["variance"], units["count"], units["support"])
        return Estimate.of(units["mean"], steadied, units["support"] - 1)

    def _by_time(self, lines: LineSums) -> Estimate:
        groups, support = lines.grouped_by_time, lines.support_by_time
        mean, of_mean = groups.mean()
        steadied = self._steadied(of_mean, lines.by_time.groups, support)
        return Estimate.of(mean, steadied, np.minimum(support, groups.groups) - 1)

    def _steadied(self, of_mean: np.ndarray, count: np.ndarray, support: np.ndarray) -> np.ndarray:
        """For 0/1 outcomes and counts, small variances drawn up towards those of all the lines."""
        if not self.question.discrete:
            return of_mean
        by_cell, known = of_mean * count, ~np.isnan(of_mean)
        common = (by_cell[known] @ count[known]) / max(count[known].sum(), 1)
        drawn = variance.shrunk(by_cell, support, common, _PRIOR_OUTCOMES)
        return np.maximum(by_cell, drawn) / np.maximum(count, 1)


def _over_times_too(overall: Estimate, by_time: Moments) -> Estimate:
    """With the two-way variance, in place of that of its units."""
    _, of_times = Moments.of_groups(by_time.mass, by_time.total).mean()
    _, of_cells = Moments(*(sums.sum() for sums in by_time)).mean()
    freedom = np.minimum(overall.freedom, np.count_nonzero(by_time.groups) - 1)
    return Estimate.of(overall.value, variance.two_way(overall.se**2, of_times, of_cells), freedom)


class Average(_Mean):
    """Σ w·ψ/Σ w, moved by what the predictions say of the cells that have no outcome."""

    variables = _at_three_levels("average", "Mean outcome over available cells", INTERVAL)
    compares = False

    def of_scores(self, arm: ArmSums) -> Means:
        centre = self.question.centre
        by_time = self._by_time(arm.scores).shifted(arm.trial.lost_by_time + centre)
        return Means(arm.average(), self._by_unit(arm.scores).shifted(centre), by_time)

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        """Intervals stop at the outcome's range. A mean of ψ may leave it, and stays as it is."""
        found, family = super().finalise(sums, arm), self.question.family
        if family != "continuous" and not self.question.paper_average:
            most = 1 if family == "binary" else np.inf
            for name in (variable.name for variable in self.variables):
                value, lower, upper = (found[name + end] for end in INTERVAL)
                found[f"{name}_lower"] = np.maximum(lower, np.minimum(value, 0))
                found[f"{name}_upper"] = np.minimum(upper, np.maximum(value, most))
        return found


class Effect(_Mean):
    """Σ w·d/Σ w, for the contrast d = ψ[arm] − ψ[control]."""

    variables = _at_three_levels("effect", "Mean difference from the control arm", TESTED)

    def of_scores(self, arm: ArmSums) -> Means:
        by_time = self._by_time(arm.contrasts).scaled(arm.widening)
        return Means(arm.effect(), self._by_unit(arm.contrasts), by_time)
