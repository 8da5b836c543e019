"""The sums that all estimands share: a block's scores reduced, and the whole trial's read back.

Here w is a cell's sampling weight, ψ its score less the outcomes' centre, and d the contrast
ψ[arm] − ψ[control]. A line is the cells of one unit, or of one time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dcf.core.cells import EstimatedUnits
from dcf.core.reduction import STACKED, Arrays, Sums, T
from dcf.core.variance import Estimate, Groups, Moments, Statistic, totals_of
from dcf.effects import support
from dcf.effects.scores import Tally, by_arm

if TYPE_CHECKING:
    from dcf.effects.designs import Design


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

    def tally(self, values: np.ndarray) -> Tally:
        return Tally.of(values, self.sampling, self.question.time)

    def once(self, function: Callable[["ScoredBlock", int], T], arm: int) -> T:
        """`function(self, arm)`, computed for the first estimand that asks."""
        if (function, arm) not in self._computed:
            self._computed[function, arm] = function(self, arm)
        return self._computed[function, arm]

    def _contrast(self, arm: int) -> Tally:
        return self.tally(self.scores.values[arm] - self.scores.values[self.question.control])

    def contrast(self, arm: int) -> Tally:
        return self.once(ScoredBlock._contrast, arm)

    def _by_cluster(self, values: np.ndarray) -> np.ndarray:
        """(2, clusters, times) Σ w and Σ w·values."""
        parts = (self.sampling, self.sampling * values)
        known = [np.where(np.isnan(values), 0.0, part) for part in parts]
        return np.array([self.groups.by_cluster(part, 2 * values.shape[1]) for part in known])

    def _lines(self, tally: Tally, within_units: np.ndarray | None, seen: np.ndarray) -> Sums:
        """What `LineSums` reads. `seen` is (units,) outcomes in the arm that has fewest."""
        by_unit = (tally if within_units is None else self.tally(within_units)).by_unit
        mean, variance = by_unit.mean()
        units = {
            "mean": mean,
            # A draw that enters several cells makes them dependent.
            "variance": self.question.options.spillover * variance,
            "count": by_unit.groups.astype(np.int32),
            "support": seen.astype(np.int32),
        }
        sums = {STACKED: units, "by_time": np.array(tally.by_time)}
        if self.block.cluster is not None:
            sums["by_cluster"] = self._by_cluster(tally.values)
        return sums

    def _control_prediction(self, cells: np.ndarray) -> Tally:
        prediction = self.scores.prediction[self.question.control] - self.question.centre
        return self.tally(np.where(cells, prediction, np.nan))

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
        scores, control, centre = self.scores, self.question.control, self.question.centre
        seen_by_unit, seen_by_time = self.by_arm(np.ones(self.given.shape))
        inverse = scores.weight * self.sampling
        seen_mass, _ = self.by_arm(inverse)
        seen_total, _ = self.by_arm(inverse * (self.block.outcome - centre))
        covered = counted = self._control_prediction(scores.covered)
        if (scores.counted != scores.covered).any():
            counted = self._control_prediction(scores.counted)
        cover = covered.by_unit.mass, covered.by_unit.total, counted.by_unit.total

        arms: Sums = {}
        totals, within = {}, scores.within_units
        for arm, values in enumerate(scores.values):
            tally = self.tally(values - centre)
            own = None if within is None else within.values[arm] - centre
            arms[arm] = {"scores": self._lines(tally, own, seen_by_unit[arm])}
            totals[arm] = tally.by_unit.mass, tally.by_unit.total, seen_mass[arm], seen_total[arm]
        for arm, sums in arms.items():
            pair = [np.zeros(len(self.block))] * 2
            if arm != control:
                contrast, fewest = self.contrast(arm), seen_by_unit[[arm, control]].min(axis=0)
                own = None if within is None else within.values[arm] - within.values[control]
                sums |= {"contrasts": self._lines(contrast, own, fewest), "noise": self._noise(arm)}
                pair = [contrast.by_unit.mass, contrast.by_unit.total]
            # Each unit's, in the order in which `ArmSums` takes them.
            sums["totals"] = self.groups.sums(*totals[arm], *totals[control], *cover, *pair)
        cover_by_time = covered.by_time.mass, covered.by_time.total, counted.by_time.total
        return {
            "arms": arms,
            "seen_by_time": seen_by_time,
            "cover_by_time": np.array(cover_by_time),
            "cells": support.cell_counts(self.block, self.cells, control),
            "diagnostics": self.design.diagnose(self),
        }


class TrialSums:
    """The added `ScoredBlock.sums`, and the `variables` that have been made of them so far."""

    def __init__(self, sums: Sums, design: "Design") -> None:
        self.design, self.question, self._sums = design, design.question, sums
        self.diagnostics: Sums = sums["diagnostics"]
        self.variables: Arrays = dict(sums["cells"])
        self.mass_by_time = Moments(*sums["arms"][self.question.control]["scores"]["by_time"]).mass
        covered_mass, covered, counted = sums["cover_by_time"]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.lost_by_time = np.nan_to_num(covered / covered_mass - counted / self.mass_by_time)
            """(times,) the mean of f[control] over the covered cells, less that if counted."""

    def arm(self, number: int) -> "ArmSums":
        seen = self._sums["seen_by_time"][[number, self.question.control]]
        return ArmSums(self, number, self._sums["arms"][number], seen)


class LineSums:
    """The sums of ψ, or of d, along each unit and each time."""

    def __init__(self, sums: Sums, support_by_time: np.ndarray) -> None:
        self.units: Arrays = sums[STACKED]
        """(units,) the `mean`, its `variance`, the `count` of cells and their `support`."""
        self.support_by_time = support_by_time
        """(times,) outcomes in the arm that has fewest."""
        self.by_time = self.grouped_by_time = Moments(*sums["by_time"])
        """Over each time's cells, and over its independent groups."""
        if "by_cluster" in sums:
            self.grouped_by_time = Moments.of_groups(*sums["by_cluster"])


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

    def __init__(self, trial: TrialSums, number: int, sums: Sums, seen: np.ndarray) -> None:
        self.trial, self.number, self._sums, self.seen_by_time = trial, number, sums, seen
        """(2, times) outcomes in the arm and in the control."""
        self.scores = LineSums(sums["scores"], seen[0])
        if "contrasts" in sums:  # The control has none.
            self.contrasts = LineSums(sums["contrasts"], seen.min(axis=0))
        totals = totals_of(sums["totals"])
        self.own, self.control = ArmTotals(*totals[:4]), ArmTotals(*totals[4:8])
        covered_mass, covered, counted, self._pair_mass, pair = totals[8:]
        self._lost = covered / covered_mass - counted / self.control.mass
        self._contrast = pair / self._pair_mass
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
        noise = self._sums["noise"]
        return noise if noise.ndim == 1 else np.square(noise).sum(axis=0)

    @cached_property
    def widening(self) -> float:
        """√(1 + (u² − 1)·s), if the design understates noise by u, and s is the noise's share."""
        understated = self.trial.design.understatement(self.trial.diagnostics)
        whole = self._contrast.variance(self.groups) * self._pair_mass.value**2
        share = min(self.noise_by_time.sum() / whole, 1) if whole > 0 else 1
        return float(np.sqrt(1 + (understated**2 - 1) * share))

    @property
    def shared_variance(self) -> float:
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
        return self._contrast.estimate(self._pair_mass.groups)

    def effect(self) -> Estimate:
        """The same, with the error of a `difference`."""
        return self.difference(self._contrast, self.groups)

    def difference(self, statistic: Statistic, groups: float, scale: float = 1.0) -> Estimate:
        """A difference from the control over `scale`, allowing for what its groups do not show.

        That is the unsupported share of a plain difference's error, and any understated noise.
        """
        plain = self.own.seen_mean - self.control.seen_mean
        between = (self.unsupported_effect / scale) ** 2 * plain.variance(groups)
        return statistic.estimate(groups).with_added(between).scaled(self.widening)
