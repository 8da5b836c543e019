"""The sums that all estimands share: a block's scores reduced, and the whole trial's read back.

Here w is a cell's sampling weight, ψ its score less the outcomes' centre, and d the contrast
ψ[arm] − ψ[control]. A line is the cells of one unit, or of one time.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.reduction import STACKED, Arrays, Sums, T
from dcf.core.variance import Estimate, Groups, Moments, Statistic, totals_of
from dcf.effects import support
from dcf.effects.scores import by_arm, moments

if TYPE_CHECKING:
    from dcf.effects.designs import Design


class Tallied(NamedTuple):
    """(units, times) values, NaN where there is none, with their `scores.moments`."""

    values: np.ndarray
    by_unit: np.ndarray
    by_time: np.ndarray


class ScoredBlock:
    """Some units with their scores. The block has weights and clusters only if they are used."""

    def __init__(self, estimated: EstimatedUnits, design: "Design") -> None:
        self.design, self.question = design, design.question
        (self.ids, self.block), self.cells = estimated
        self.scores = design.scores(estimated)
        self.groups = Groups(self.block.cluster, self.question.clusters)
        self.given, self.sampling = self.scores.given, np.ones(self.scores.given.shape)
        if self.block.weight is not None:
            self.sampling = np.nan_to_num(self.block.weight)
            self.given = np.where(self.sampling > 0, self.given, np.int8(-1))
        self._computed: dict[tuple[object, int], Any] = {}

    def by_arm(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(arms, units) and (arms, times) sums over each arm's outcomes."""
        return by_arm(self.given, values, self.question.arms)

    def tally(self, values: np.ndarray) -> Tallied:
        return Tallied(values, *moments(values, self.sampling, self.question.time))

    def once(self, function: Callable[["ScoredBlock", int], T], arm: int) -> T:
        """`function(self, arm)`, computed for the first estimand that asks."""
        if (function, arm) not in self._computed:
            self._computed[function, arm] = function(self, arm)
        return self._computed[function, arm]

    def _contrast(self, arm: int) -> Tallied:
        return self.tally(self.scores.values[arm] - self.scores.values[self.question.control])

    def contrast(self, arm: int) -> Tallied:
        return self.once(ScoredBlock._contrast, arm)

    @cached_property
    def above_control(self) -> list[np.ndarray]:
        """(arms, units) Σ w and Σ w·(Y − f[control]) over each arm's outcomes."""
        above = (self.block.outcome - self.scores.prediction[self.question.control]) * self.sampling
        return [self.by_arm(x)[0] for x in (np.where(np.isnan(above), 0.0, self.sampling), above)]

    def _by_cluster(self, values: np.ndarray) -> np.ndarray:
        """(2, clusters, times) Σ w and Σ w·values."""
        parts = (self.sampling, self.sampling * values)
        known = [np.where(np.isnan(values), 0.0, part) for part in parts]
        return np.array([self.groups.by_cluster(part, 2 * values.shape[1]) for part in known])

    def _lines(self, tallied: Tallied, within_units: np.ndarray | None, seen: np.ndarray) -> Sums:
        """`seen` is (units,) outcomes in the arm that has fewest."""
        of_units = tallied if within_units is None else self.tally(within_units)
        by_unit = Moments(*of_units.by_unit[: len(Moments._fields)])
        mean, variance = by_unit.mean()
        units = {
            "mean": mean,
            # A draw that enters several cells makes them dependent.
            "variance": self.question.options.spillover * variance,
            "count": by_unit.groups.astype(np.int32),
            "support": seen.astype(np.int32),
        }
        sums = {STACKED: units, "by_time": tallied.by_time}
        if self.block.cluster is not None:
            sums["by_cluster"] = self._by_cluster(tallied.values)
        return sums

    def _cover(self) -> tuple[list[np.ndarray], np.ndarray]:
        """By unit and by time: Σ w and Σ w·f[control] if covered, and the second if counted."""
        scores = self.scores
        prediction = scores.prediction[self.question.control] - self.question.centre
        covered = counted = self.tally(np.where(scores.covered, prediction, np.nan))
        if (scores.counted != scores.covered).any():
            counted = self.tally(np.where(scores.counted, prediction, np.nan))
        by_time = np.array([*covered.by_time[1:3], counted.by_time[2]])
        return [*covered.by_unit[1:3], counted.by_unit[2]], by_time

    @cached_property
    def _squared_corrections(self) -> np.ndarray:
        return self.by_arm(np.square(self.scores.correction * self.sampling))[1]

    def _noise(self, arm: int) -> np.ndarray:
        """The contrast's corrections: (times,) Σ of their squares, or (clusters, times) totals."""
        control, correction = self.question.control, self.scores.correction
        if self.block.cluster is None:
            return self._squared_corrections[[arm, control]].sum(axis=0)
        signed = np.select([self.given == arm, self.given == control], [correction, -correction])
        return self._by_cluster(signed)[1]

    def sums(self) -> Sums:
        """What `TrialSums` reads."""
        question, centre, within = self.question, self.question.centre, self.scores.within_units
        control = question.control
        seen_by_unit, seen_by_time = self.by_arm(np.ones(self.given.shape))
        mass = self.scores.weight * self.sampling
        seen = [self.by_arm(x)[0] for x in (mass, mass * (self.block.outcome - centre))]
        cover, cover_by_time = self._cover()

        arms: Sums = {}
        columns = []
        for arm, values in enumerate(self.scores.values):
            tallied = self.tally(values - centre)
            own = None if within is None else within.values[arm] - centre
            arms[arm] = {"scores": self._lines(tallied, own, seen_by_unit[arm])}
            columns.append([*tallied.by_unit[1:3], *(by_arm[arm] for by_arm in seen)])
        for arm, sums in arms.items():
            pair, contrast = [arm, control], np.zeros((2, len(self.block)))
            if arm != control:
                own = None if within is None else within.values[arm] - within.values[control]
                fewest = seen_by_unit[pair].min(axis=0)
                sums["contrasts"] = self._lines(self.contrast(arm), own, fewest)
                sums["noise"], contrast = self._noise(arm), self.contrast(arm).by_unit[1:3]
            totals = [*columns[arm], *columns[control], *cover, *contrast]
            sums["totals"] = self.groups.sums(np.column_stack(totals))
        return {
            "arms": arms,
            "seen_by_time": seen_by_time,
            "cover_by_time": cover_by_time,
            "cells": support.cell_counts(self.block, self.cells, control),
            "diagnostics": self.design.diagnose(self),
        }


class TrialSums:
    """The added `ScoredBlock.sums`, and the `variables` that have been made of them so far."""

    def __init__(self, sums: Sums, design: "Design") -> None:
        self.design, self.question, self._sums = design, design.question, sums
        self.diagnostics: Sums = sums.get("diagnostics", {})
        self.variables: Arrays = dict(sums["cells"])
        self.cover_by_time: np.ndarray = sums["cover_by_time"]
        by_time = Moments(*sums["arms"][self.question.control]["scores"]["by_time"])
        self.mass_by_time = by_time.mass

    def arm(self, number: int) -> "ArmSums":
        seen = self._sums["seen_by_time"][[number, self.question.control]]
        return ArmSums(self, number, self._sums["arms"][number], seen)


@dataclass(frozen=True)
class ArmTotals:
    mass: Statistic
    """Σ w over the cells that have a score."""
    total: Statistic
    """Σ w·ψ"""
    seen_mass: Statistic
    """Σ w/p over the arm's outcomes."""
    seen_total: Statistic
    """Σ w·Y/p"""

    @property
    def seen_mean(self) -> Statistic:
        """The plain weighted mean, which needs no prediction."""
        return self.seen_total / self.seen_mass


class ArmSums:
    """One arm's sums beside the control's, and the estimates that many estimands start from."""

    def __init__(
        self, trial: TrialSums, number: int, sums: Mapping[str, Sums], support_by_time: np.ndarray
    ) -> None:
        self.trial, self.number, self._sums = trial, number, sums
        self.scores, self.contrasts = sums["scores"], sums.get("contrasts", {})
        """The lines of ψ and of d."""
        self.support_by_time = support_by_time
        """(2, times) outcomes in the arm and in the control."""
        totals = totals_of(sums["totals"])
        self.own, self.control = ArmTotals(*totals[:4]), ArmTotals(*totals[4:8])
        covered_mass, covered, counted, self._pair_mass, self._pair = totals[8:]
        self._lost = covered / covered_mass - counted / self.control.mass
        masses = self._pair_mass, self.own.seen_mass, self.control.seen_mass
        self.groups = min(mass.groups for mass in masses)
        """The effective number of groups behind a comparison."""
        shares = support.unsupported(trial.variables, trial.question.control)
        unsupported = (0.0 if trial.design.randomised else share[number] for share in shares)
        self.unsupported_average, self.unsupported_effect = unsupported
        """The shares for which no unit's own outcomes speak."""

    @property
    def noise_by_time(self) -> np.ndarray:
        """(times,) Σ over the groups of the squared corrections in d."""
        noise = np.asarray(self._sums["noise"])
        return noise if noise.ndim == 1 else np.square(noise).sum(axis=0)

    @cached_property
    def widening(self) -> float:
        """√(1 + (u² − 1)·s), if the design understates noise by u, and s is the noise's share."""
        if not self.contrasts:
            return 1.0
        understated = self.trial.design.understatement(self.trial.diagnostics)
        whole = (self._pair / self._pair_mass).variance(self.groups) * self._pair_mass.value**2
        share = min(self.noise_by_time.sum() / whole, 1) if whole > 0 else 1
        return float(np.sqrt(1 + (understated**2 - 1) * share))

    @property
    def shared_variance(self) -> float:
        if not self.contrasts:
            return 0.0
        return self.trial.design.shared_variance(self.number, self.contrast())

    def mean(self, side: ArmTotals) -> Statistic:
        """The mean of ψ where there are outcomes, moved by what f says of the cells without."""
        return (side.total / side.mass + self._lost).shifted(self.trial.question.centre)

    def average(self) -> Estimate:
        """An unsupported share compares unlike units, so it adds that of a plain mean's error."""
        groups = min(self.own.mass.groups, self.own.seen_mass.groups)
        between = self.unsupported_average**2 * self.own.seen_mean.variance(groups)
        return self.mean(self.own).estimate(groups).with_added(between)

    def contrast(self) -> Estimate:
        """Σ w·d/Σ w, with the error that its groups alone show."""
        return (self._pair / self._pair_mass).estimate(self._pair_mass.groups)

    def effect(self) -> Estimate:
        """The same, with the error of a `difference`."""
        return self.difference(self._pair / self._pair_mass, self.groups)

    def difference(self, statistic: Statistic, groups: float, scale: float = 1.0) -> Estimate:
        """A difference from the control over `scale`, allowing for what its groups do not show.

        That is the unsupported share of a plain difference's error, and any understated noise.
        """
        plain = self.own.seen_mean - self.control.seen_mean
        between = (self.unsupported_effect / scale) ** 2 * plain.variance(groups)
        return statistic.estimate(groups).with_added(between).scaled(self.widening)
