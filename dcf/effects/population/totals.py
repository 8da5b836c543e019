"""A block's scores, reduced to the sums from which the averages and effects follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcf.core.reduction import Arrays
from dcf.core.trial import Block, Feature
from dcf.effects.groups import Grouping, prefixed
from dcf.effects.population import lines, variation
from dcf.effects.scoring import tallies
from dcf.effects.scoring.scores import Scores

# A unit's totals, with w the sampling weight, t the time and d the contrast ψ[arm] − ψ[control].
_OF_ARM = ("mass", "total", "seen_mass", "seen_total")
"""Σw and Σwψ; and over the arm's outcomes, Σw/p and ΣwY/p."""
_OF_COVER = ("covered_mass", "covered_prediction", "counted_prediction")
"""Σw and Σw·f[control] over the covered cells, and the second over the counted ones."""
_OF_CONTRAST = ("pair_mass", "pair", "pair_t", "pair_tt", "pair_by_t", "treated_mass", "treated")
"""Σw, Σwd, Σwt, Σwt² and Σwdt; and the two sides of the effect on the treated."""
COLUMNS = (*_OF_ARM, *(f"control_{name}" for name in _OF_ARM), *_OF_COVER, *_OF_CONTRAST)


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


class _BlockSums:
    def __init__(self, scores: Scores, block: Block, plan: Plan) -> None:
        self.scores, self.block, self.plan = scores, block, plan
        self.grouping, self.sums = Grouping(block.cluster, plan.clusters), Arrays()
        self.given, self.sampling = scores.given, np.ones(scores.given.shape)
        if block.weight is not None:
            self.sampling = np.nan_to_num(block.weight)
            self.given = np.where(self.sampling > 0, scores.given, np.int8(-1))
        self.unit_support, self.time_support = self._by_arm(np.ones(scores.given.shape))
        mass = scores.weight * self.sampling
        self.seen = [self._by_arm(x)[0] for x in (mass, mass * (block.outcome - plan.centre))]
        self.own = scores.within_units or scores

    def _by_arm(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tallies.by_arm(self.given, values, len(self.scores.prediction))

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return tallies.moments(values, self.sampling, self.plan.time)

    def _lines(
        self, values: np.ndarray, own: np.ndarray | None, support: np.ndarray
    ) -> tuple[Arrays, np.ndarray]:
        """The sums by unit and by time, and the units' moments."""
        by_unit, by_time = self._moments(values)
        of_units = by_unit if own is None else self._moments(own)[0]
        sums = lines.unit_sums(of_units, support, self.plan.overlap) | {"time_moments": by_time}
        if self.block.cluster is not None:
            sums["time_clusters"] = lines.cluster_sums(values, self.sampling, self.grouping)
        return sums, by_unit

    def average(self, arm: int) -> list[np.ndarray]:
        """Note the arm's sums by unit and by time; return its `_OF_ARM` columns."""
        own = None if self.own is self.scores else self.own.values[arm] - self.plan.centre
        values = self.scores.values[arm] - self.plan.centre
        sums, moments = self._lines(values, own, self.unit_support[arm])
        self.sums |= prefixed(f"average/{arm}", sums | {"time_support": self.time_support[arm]})
        return [*moments[1:3], *(by_arm[arm] for by_arm in self.seen)]

    def cover(self) -> list[np.ndarray]:
        """Note the `_OF_COVER` sums by time, and return them by unit."""
        scores = self.scores
        prediction = scores.prediction[self.plan.control] - self.plan.centre
        covered = counted = self._moments(np.where(scores.covered, prediction, np.nan))
        if (scores.counted != scores.covered).any():
            counted = self._moments(np.where(scores.counted, prediction, np.nan))
        self.sums["cover/by_time"] = np.array([*covered[1][1:3], counted[1][2]])
        return [*covered[0][1:3], counted[0][2]]

    def contrast(self, arm: int) -> list[np.ndarray]:
        """Note the effect's sums by unit, time and level; return its `_OF_CONTRAST` columns."""
        scores, control = self.scores, self.plan.control
        contrast = scores.values[arm] - scores.values[control]
        own = None if self.own is scores else self.own.values[arm] - self.own.values[control]
        sums, moments = self._lines(contrast, own, self.unit_support[[arm, control]].min(axis=0))
        sums["unit_mass"] = moments[1]
        seen = self.given == arm, self.given == control
        if self.block.cluster is None:
            sums["time_noise"] = self._squared_corrections[[arm, control]].sum(axis=0)
        else:
            noise = np.select(seen, [scores.correction, -scores.correction])
            sums["time_noise"] = lines.cluster_sums(noise, self.sampling, self.grouping)[1]
            sums["unit_cluster"] = self.block.cluster
        self.sums |= prefixed(f"effect/{arm}", sums)
        for index, (codes, levels) in enumerate(self._levels):
            sums = variation.level_sums(contrast, self.sampling, seen, codes, levels, self.grouping)
            self.sums |= prefixed(f"level/{arm}/{index}", sums)

        mass, above = (by_arm[arm] for by_arm in self._above_control)
        untreated = self._by_arm(scores.odds(arm, control) * scores.residual * self.sampling)[0]
        return [*moments[1:3], *moments[6:], mass, above - untreated[control]]

    @cached_property
    def _squared_corrections(self) -> np.ndarray:
        return self._by_arm(np.square(self.scores.correction * self.sampling))[1]

    @cached_property
    def _above_control(self) -> list[np.ndarray]:
        """(arms, units) Σw and Σw·(Y − f[control]) over each arm's outcomes."""
        above = (self.block.outcome - self.scores.prediction[self.plan.control]) * self.sampling
        return [self._by_arm(x)[0] for x in (np.where(np.isnan(above), 0.0, self.sampling), above)]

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
    sums = _BlockSums(scores, block, plan)
    of_control, of_cover = sums.average(plan.control), sums.cover()
    for arm in range(len(scores.prediction)):
        if arm == plan.control:
            of_arm, of_contrast = of_control, [np.zeros(len(block))] * len(_OF_CONTRAST)
        else:
            of_arm, of_contrast = sums.average(arm), sums.contrast(arm)
        columns = np.column_stack([*of_arm, *of_control, *of_cover, *of_contrast])
        sums.sums |= prefixed(f"totals/{arm}", sums.grouping.sums(columns))
    return sums.sums
