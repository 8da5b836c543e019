"""An arm's mean outcome and its mean effect: overall, for each unit and at each time."""

import numpy as np

from dcf.core.reduction import STACKED, Arrays, Sums
from dcf.core.variance import Estimate, Moments
from dcf.effects import paper
from dcf.effects.estimands import INTERVAL, TESTED, Estimand, Variable, named, register
from dcf.effects.totals import ArmSums, ScoredBlock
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

    def overall(self, arm: ArmSums) -> Estimate:
        raise NotImplementedError

    def by_lines(self, arm: ArmSums) -> tuple[Estimate, Estimate]:
        """By unit and by time."""
        raise NotImplementedError

    def chunk(self, scored: ScoredBlock, arm: int) -> Sums:
        sums = {}
        if self.design.completed:
            sums["completed"] = paper.completed_sums(scored, arm, self.compares)
        if self.design.interval == "k-cell":
            sums["drawn"] = paper.drawn_sums(scored, arm, self.compares)
        return sums

    def finalise(self, sums: Sums, arm: ArmSums) -> Arrays:
        overall, lines = self.overall(arm), arm.contrasts if self.compares else arm.scores
        if self.design.completed:
            means = paper.means(sums["completed"], arm, overall, self.compares)
        elif self.design.interval == "two-way":
            means = Means(_over_times_too(overall, Moments(*lines["by_time"])), *self.by_lines(arm))
        else:
            means = Means(overall, *self.by_lines(arm))

        parts = means.overall.tested(self.alpha)
        if self.design.interval == "k-cell":
            drawn = paper.k_cell(sums["drawn"], self.question.options.k_cells)
            parts = drawn.tested(self.alpha) | {"": means.overall.value}
        return {
            **{self.name + suffix: parts[suffix] for suffix in self.variables[0].parts},
            **named(f"{self.name}_by_unit", means.by_unit.interval(self.alpha)),
            **named(f"{self.name}_by_time", means.by_time.interval(self.alpha)),
        }

    def _by_unit(self, lines: Sums) -> Estimate:
        """A unit's cells are taken as independent: its interval is about times like these."""
        units = lines[STACKED]
        variance = self._steadied(units["variance"], units["count"], units["support"])
        return Estimate.of(units["mean"], variance, units["support"] - 1)

    def _by_time(self, lines: Sums, support: np.ndarray) -> Estimate:
        """`support` is (times,) outcomes in the arm that has fewest."""
        cells = Moments(*lines["by_time"])
        groups = Moments.of_groups(*lines["by_cluster"]) if "by_cluster" in lines else cells
        mean, variance = groups.mean()
        variance = self._steadied(variance, cells.groups, support)
        return Estimate.of(mean, variance, np.minimum(support, groups.groups) - 1)

    def _steadied(self, variance: np.ndarray, count: np.ndarray, support: np.ndarray) -> np.ndarray:
        """For 0/1 outcomes and counts, small variances drawn up towards those of all the lines."""
        if not self.question.discrete:
            return variance
        by_cell, known = variance * count, ~np.isnan(variance)
        common = (by_cell[known] @ count[known]) / max(count[known].sum(), 1)
        drawn = (support * by_cell + _PRIOR_OUTCOMES * common) / (support + _PRIOR_OUTCOMES)
        return np.maximum(by_cell, drawn) / np.maximum(count, 1)


def _over_times_too(overall: Estimate, by_time: Moments) -> Estimate:
    """The two-way variance V(units) + V(times) − V(cells), and at least each of the three."""
    _, of_times = Moments.of_groups(by_time.mass, by_time.total).mean()
    _, of_cells = Moments(*(sums.sum() for sums in by_time)).mean()
    of_units = overall.se**2
    variance = np.max([of_units + of_times - of_cells, of_units, of_times, of_cells])
    freedom = np.minimum(overall.freedom, np.count_nonzero(by_time.groups) - 1)
    return Estimate.of(overall.value, variance, freedom)


@register
class Average(_Mean):
    """Σ w·ψ/Σ w, moved by what the predictions say of the cells that have no outcome."""

    variables = _at_three_levels("average", "Mean outcome over available cells", INTERVAL)
    compares = False

    def overall(self, arm: ArmSums) -> Estimate:
        return arm.average()

    def by_lines(self, arm: ArmSums) -> tuple[Estimate, Estimate]:
        mass, covered, counted = arm.trial.cover_by_time
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = np.nan_to_num(covered / mass - counted / arm.trial.mass_by_time)
        centre = self.question.centre
        by_time = self._by_time(arm.scores, arm.support_by_time[0])
        return self._by_unit(arm.scores).shifted(centre), by_time.shifted(lost + centre)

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


@register
class Effect(_Mean):
    """Σ w·d/Σ w, for the contrast d = ψ[arm] − ψ[control]."""

    variables = _at_three_levels("effect", "Mean difference from the control arm", TESTED)

    def overall(self, arm: ArmSums) -> Estimate:
        return arm.effect()

    def by_lines(self, arm: ArmSums) -> tuple[Estimate, Estimate]:
        by_time = self._by_time(arm.contrasts, arm.support_by_time.min(axis=0))
        return self._by_unit(arm.contrasts), by_time.scaled(arm.widening)
