"""From a block's scores to sums, and from all blocks' sums to averages and effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcf.inference import lines, variation
from dcf.inference.groups import Arrays, Estimate, Grouping, Linear, Totals, combine, prefixed
from dcf.inference.scores import Scores
from dcf.trial import Block, Feature

_OF_ARM = ("mass", "total", "seen_mass", "seen_total")
_OF_CONTROL = tuple(f"control_{name}" for name in _OF_ARM)
_OF_COVER = ("covered_mass", "covered_prediction", "counted_prediction")
_OF_CONTRAST = ("pair_mass", "pair_t", "pair_tt", "pair", "pair_by_t", "treated_mass", "treated")
_COLUMNS = (*_OF_ARM, *_OF_CONTROL, *_OF_COVER, *_OF_CONTRAST)


@dataclass(frozen=True)
class Plan:
    """What every block's sums have in common."""

    control: int
    centre: float
    """Taken off the outcomes, so that their squares keep their digits."""
    time: np.ndarray
    """(times,) as numbers, centred for the same reason."""
    clusters: int = 0
    categories: Sequence[Feature] = ()
    """The categorical moderators."""
    contexts: int = 0
    overlap: int = 1
    """Cells of a unit that one draw of an arm enters, which makes them dependent."""

    @property
    def levels(self) -> int:
        return self.contexts + sum(len(feature.levels or ()) for feature in self.categories)


def _weighted(values: np.ndarray, sampling: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Weights and weighted values, both 0 where the value is NaN."""
    missing = np.isnan(values)
    return np.where(missing, 0.0, sampling), np.where(missing, 0.0, values * sampling)


class _BlockSums:
    def __init__(self, scores: Scores, block: Block, plan: Plan) -> None:
        self.scores, self.block, self.plan = scores, block, plan
        self.grouping = Grouping(block.cluster, plan.clusters)
        self.sampling = 1.0 if block.weight is None else np.nan_to_num(block.weight)
        self.given = np.where(self.sampling > 0, scores.given, np.int8(-1))
        self.sums: Arrays = {}
        # A unit's own figures must not carry the share by which it stands in for others.
        self.own = scores
        if scores.stand_in is not None and (scores.stand_in != 1).any():
            self.own = replace(scores, weight=scores.weight / scores.stand_in[scores.given])

    @cached_property
    def _seen(self) -> tuple[np.ndarray, np.ndarray]:
        mass = self.scores.weight * self.sampling
        return mass, np.where(self.given >= 0, mass * (self.block.outcome - self.plan.centre), 0.0)

    def average(self, arm: int, score: np.ndarray) -> list[np.ndarray]:
        """Note the arm's sums by unit and by time; return its `_OF_ARM` columns."""
        seen = self.given == arm
        own = mass, total = _weighted(score - self.plan.centre, self.sampling)
        if self.own is not self.scores:
            own = _weighted(self.own.of(arm) - self.plan.centre, self.sampling)
        sums = lines.unit_sums(*own, seen.sum(axis=1), self.plan.overlap)
        sums |= lines.time_sums(mass, total, self.grouping)
        self.sums |= prefixed(f"average/{arm}", sums | {"time_support": seen.sum(axis=0)})
        plain = [np.where(seen, x, 0.0).sum(axis=1) for x in self._seen]
        return [mass.sum(axis=1), total.sum(axis=1), *plain]

    def cover(self) -> list[np.ndarray]:
        """The `_OF_COVER` columns: the control's prediction with and without the lost outcomes."""
        prediction = self.scores.prediction[self.plan.control] - self.plan.centre
        mass, total = _weighted(np.where(self.scores.covered, prediction, np.nan), self.sampling)
        parts = mass, total, np.where(self.scores.counted, total, 0.0)
        self.sums["cover/by_time"] = np.array([x.sum(axis=0) for x in parts])
        return [x.sum(axis=1) for x in parts]

    def contrast(self, arm: int, contrast: np.ndarray) -> list[np.ndarray]:
        """Note the effect's sums by unit, time and level; return its `_OF_CONTRAST` columns."""
        scores, control, time = self.scores, self.plan.control, self.plan.time
        seen = self.given == arm, self.given == control
        own = mass, total = _weighted(contrast, self.sampling)
        if self.own is not scores:
            own = _weighted(self.own.of(arm) - self.own.of(control), self.sampling)
        support = np.minimum(seen[0].sum(axis=1), seen[1].sum(axis=1))
        sums = lines.unit_sums(*own, support, self.plan.overlap)
        sums["unit_mass"] = mass.sum(axis=1).astype(np.float32)
        if self.block.cluster is not None:
            sums["unit_cluster"] = self.block.cluster
        sums |= lines.time_sums(mass, total, self.grouping)
        sign = np.subtract(*seen, dtype=np.int8)
        sums |= lines.noise_sums(sign * scores.correction * mass, self.grouping)
        self.sums |= prefixed(f"effect/{arm}", sums)
        for index, (codes, levels) in enumerate(self._levels):
            sums = variation.level_sums(mass, total, seen, codes, levels, self.grouping)
            self.sums |= prefixed(f"level/{arm}/{index}", sums)

        above = self.block.outcome - scores.prediction[control]
        treated = _weighted(np.where(seen[0], above, np.nan), self.sampling)
        untreated = np.where(seen[1], scores.odds(arm, control) * scores.residual, 0.0)
        powers = np.array([np.ones(len(time)), time, time**2])
        on_treated = treated[0].sum(axis=1), (treated[1] - untreated * self.sampling).sum(axis=1)
        return [*powers @ mass.T, *powers[:2] @ total.T, *on_treated]

    @cached_property
    def _levels(self) -> list[tuple[np.ndarray, int]]:
        found = [
            (np.nan_to_num(feature.values(self.block), nan=-1).astype(np.intp), len(feature.levels))
            for feature in self.plan.categories
            if feature.levels is not None
        ]
        if self.block.context is not None:
            found.append((self.block.context.astype(np.intp), self.plan.contexts))
        return found


def block_sums(scores: Scores, block: Block, plan: Plan) -> Arrays:
    """What `Effects` needs of a block. The block has weights and clusters only if they are used."""
    sums, base = _BlockSums(scores, block, plan), scores.of(plan.control)
    of_control, of_cover = sums.average(plan.control, base), sums.cover()
    for arm in range(len(scores.prediction)):
        if arm == plan.control:
            of_arm, of_contrast = of_control, [np.zeros(len(block))] * len(_OF_CONTRAST)
        else:
            score = scores.of(arm)
            of_arm, of_contrast = sums.average(arm, score), sums.contrast(arm, score - base)
        columns = np.column_stack([*of_arm, *of_control, *of_cover, *of_contrast])
        sums.sums |= prefixed(f"totals/{arm}", sums.grouping.sums(columns))
    return sums.sums


class Effects:
    """One arm's figures, from every block's `block_sums`.

    `unsupported` holds the shares of its average and of its effect for which no unit's own outcomes
    speak. Those parts compare different units, so they add that share of the error of a plain mean.
    """

    def __init__(
        self,
        blocks: Sequence[Mapping[str, np.ndarray]],
        arm: int,
        plan: Plan,
        discrete: bool = False,
        unsupported: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._blocks, self._arm, self._plan = blocks, arm, plan
        self._discrete, self.unsupported = discrete, unsupported
        self._totals = Totals(combine(blocks, f"totals/{arm}"), _COLUMNS)
        self.average_sums = combine(blocks, f"average/{arm}")
        self.effect_sums = combine(blocks, f"effect/{arm}")
        base = sum(block[f"average/{plan.control}/time_support"] for block in blocks)
        self.support = np.array([self.average_sums["time_support"], base])
        self._groups = self._totals.groups("pair_mass", "seen_mass", "control_seen_mass")

    def _mean(self, side: str = "") -> Linear:
        """The mean of ψ where there are outcomes, moved by what f says of the cells without."""
        t = self._totals
        lost = t["covered_prediction"] / t["covered_mass"]
        lost -= t["counted_prediction"] / t["control_mass"]
        mean = t[side + "total"] / t[side + "mass"] + lost
        return Linear(mean.value + self._plan.centre, mean.gradient)

    def _plain(self, side: str = "") -> Linear:
        return self._totals[side + "seen_total"] / self._totals[side + "seen_mass"]

    def _estimate(self, function: Linear, groups: float, plain: Linear, share: float) -> Estimate:
        found = self._totals.estimate(function, groups)
        between = share**2 * self._totals.variance(plain, groups)
        return Estimate.of(found.value, found.se**2 + between, found.freedom)

    def _difference(self, function: Linear, groups: float, scale: float = 1.0) -> Estimate:
        plain = self._plain() - self._plain("control_")
        return self._estimate(function, groups, plain, self.unsupported[1] / scale)

    def average(self) -> Estimate:
        groups = self._totals.groups("mass", "seen_mass")
        return self._estimate(self._mean(), groups, self._plain(), self.unsupported[0])

    def effect(self) -> Estimate:
        return self._difference(self._totals["pair"] / self._totals["pair_mass"], self._groups)

    def on_treated(self) -> Estimate:
        """(Σ over the arm's cells of (Y − f₀) − Σ over control cells of odds·(Y − f₀)) / cells."""
        groups = self._totals.groups("treated_mass", "control_seen_mass")
        return self._difference(self._totals["treated"] / self._totals["treated_mass"], groups)

    def log_ratio(self) -> Estimate:
        """The log of the average over the control's; NaN unless both arms have seen an event."""
        mean, base = self._mean(), self._mean("control_")
        seen = [self._plain(side).value + self._plan.centre for side in ("", "control_")]
        # Taking the centre off and putting it back leaves a trace of it where all outcomes are 0.
        if not (mean.value > 0 and base.value > 0 and min(seen) > 1e-12 * self._plan.centre):
            return Estimate.of(np.nan, np.nan, np.nan)
        ratio = mean / base
        log = Linear(np.log(ratio.value), ratio.gradient / ratio.value)
        return self._difference(log, self._groups, base.value)

    def trend(self) -> Estimate:
        """The least-squares slope of the contrast on time."""
        t = self._totals
        if np.count_nonzero(self.effect_sums["time_moments"][0]) < 2:
            return Estimate.of(np.nan, np.nan, np.nan)
        time, mean = t["pair_t"] / t["pair_mass"], t["pair"] / t["pair_mass"]
        covariance = t["pair_by_t"] / t["pair_mass"] - time * mean
        return t.estimate(covariance / (t["pair_tt"] / t["pair_mass"] - time * time), self._groups)

    def by_unit(self, name: str) -> Estimate:
        """Of the "average" or the "effect"."""
        if name == "effect":
            return lines.by_unit(self.effect_sums, self._discrete)
        found = lines.by_unit(self.average_sums, self._discrete)
        return found._replace(value=found.value + self._plan.centre)

    def by_time(self, name: str) -> Estimate:
        if name == "effect":
            return lines.by_time(self.effect_sums, self.support.min(axis=0), self._discrete)
        found = lines.by_time(self.average_sums, self.support[0], self._discrete)
        mass, covered, counted = combine(self._blocks, "cover")["by_time"]
        base = sum(b[f"average/{self._plan.control}/time_moments"][1] for b in self._blocks)
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = np.nan_to_num(covered / mass - counted / base)
        return found._replace(value=found.value + lost + self._plan.centre)

    def levels(self) -> list[Estimate]:
        """`variation.by_level` over the moderators' levels and the contexts; empty if none."""
        count = len(self._plan.categories) + min(self._plan.contexts, 1)
        parts = (combine(self._blocks, f"level/{self._arm}/{index}") for index in range(count))
        sides = zip(*map(variation.by_level, parts), strict=True)
        return [Estimate(*np.concatenate(side, axis=1)) for side in sides]
