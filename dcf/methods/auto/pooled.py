"""The joint model in the terms of a trial: blocks in, and means with intervals out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dcf.core.cells import z_value
from dcf.core.families import Family
from dcf.core.trial import Block, Feature, Units
from dcf.lowrank.covariates import Columns, Predictors
from dcf.lowrank.joint import Belief, Data, Joint
from dcf.methods._calibration import RUN_CELLS
from dcf.methods._cells import Answer

_LARGEST_SHIFT = 1.5
"""Of a log or a log odds. A correction is linear in the residuals, which a link is not for far."""


@dataclass(frozen=True)
class Coding:
    """How a block becomes the model's data."""

    predictors: Predictors
    test_times: np.ndarray
    columns: Columns
    numbers: np.ndarray
    """(arms,) the model's number of each arm; -1 for one in which nobody was seen."""
    centre: float
    scale: float

    def data(self, block: Block, at_test_times: bool = False) -> Data:
        arm = np.append(self.numbers, -1)[block.treatment]
        seen = (arm >= 0) & (at_test_times | ~self.test_times)
        y = np.where(seen, (block.outcome - self.centre) / self.scale, np.nan)
        return Data(y, np.maximum(arm, 0), self.columns.matrix(block, self.predictors))


@dataclass(frozen=True)
class Pooled:
    coding: Coding
    folds: Sequence[Joint]
    """A unit takes the one at its id modulo their number. They differ at the test times only,
    where each was fitted to the other folds' outcomes; without test times there is one."""
    excess: float
    """The variance of η that the model misses, for a unit of average noise."""
    untried: np.ndarray
    """(the model's arms,) the further variance of η for a unit that was never seen in the arm."""

    def beliefs(self, units: Units) -> Iterator[tuple[np.ndarray, Belief]]:
        """The positions of some of the units, and what the model makes of them, until all are."""
        step = max(16, RUN_CELLS // units.block.outcome.shape[1])
        for fold, model in enumerate(self.folds):
            members = np.flatnonzero(units.ids % len(self.folds) == fold)
            for start in range(0, len(members), step):
                rows = members[start : start + step]
                yield rows, model.believe(self.coding.data(units.block.take(rows)))

    def answer(
        self, belief: Belief, alpha: float, shift: np.ndarray | None = None, missed: float = 0.0
    ) -> Answer:
        """Means over (the model's arms, units, times), with the interval link⁻¹(η ± z·√v).

        `shift` (units, times) moves every arm alike, in standard deviations of the noise, and
        `missed` is its mean square: that much leaves v, but at least as much again remains.
        A margin is such that two arms' squared margins add up to z² times
        the variance of their difference: exactly with two or three arms, and on average with more.
        """
        family, eta, z = belief.model.family, belief.eta, z_value(alpha)
        spread, ratio = belief.variance, belief.units.noise_ratio(belief.model.noise)
        seen = ~np.isnan(belief.data.y)
        tried = np.array([(seen & (belief.data.arm == a)).any(axis=1) for a in range(len(eta))])
        untried = np.where(tried, 0, self.untried[:, None])[..., None]
        variance = spread + (self.excess * ratio[:, None] + untried)
        if shift is not None:
            typical = family.mean(eta.mean(axis=0))
            noise = np.sqrt(belief.noise(typical)) / family.slope(typical)
            most = np.inf if family.linear else _LARGEST_SHIFT
            eta = eta + (shift * noise).clip(-most, most)
            found = np.minimum(missed * noise**2, most**2)
            variance = np.maximum(variance - found, found)
        half_width = z * np.sqrt(variance)
        lower, upper = family.mean(eta - half_width), family.mean(eta + half_width)
        mean, own = family.mean(eta, spread), belief.contrast_variance
        slope = family.slope(mean, spread)
        if not family.linear:
            mean = mean.clip(lower, upper)
            own = slope.mean(axis=0) ** 2 * own + (slope - slope.mean(axis=0)) ** 2 * variance
        if (arms := len(eta)) > 2:
            own = np.maximum(arms * own - own.sum(axis=0) / (arms - 1), 0) / (arms - 2)
        else:
            own *= 2
        centre, scale = self.coding.centre, self.coding.scale
        return Answer(
            centre + scale * mean,
            centre + scale * lower,
            centre + scale * upper,
            noise=scale**2 * belief.noise(mean),
            margin=z * scale * np.sqrt(own + slope**2 * untried),
        )

    def assembled(self, parts: Iterator[tuple[np.ndarray, Answer]], shape: Sequence[int]) -> Answer:
        """The answers for some units at a time as one, with NaN for arms that the model lacks."""
        names, known = ("estimate", "lower", "upper", "noise", "margin"), self.coding.numbers >= 0
        whole = {name: np.full((len(known), *shape), np.nan) for name in names}
        for rows, answer in parts:
            for name, array in whole.items():
                array[np.ix_(known, rows)] = getattr(answer, name)
        return Answer(**whole)

    def arrays(self) -> dict[str, np.ndarray]:
        coding, first = self.coding, self.folds[0].arrays()
        return {
            "joint_rows": np.array([model.rows for model in self.folds]),
            "joint_slopes": first["slopes"],
            "joint_columns": np.array(coding.columns),
            "joint_arms": coding.numbers,
            "joint_untried": self.untried,
            "joint_levels": np.r_[
                coding.centre, coding.scale, self.excess, first["levels"], coding.predictors.shares
            ],
        }

    @staticmethod
    def of(
        stored: Mapping[str, np.ndarray],
        family: Family,
        covariates: Sequence[Feature],
        test_times: np.ndarray,
    ) -> "Pooled":
        """The inverse of `arrays`."""
        centre, scale, excess = stored["joint_levels"][:3]
        columns, numbers = Columns(*stored["joint_columns"]), stored["joint_arms"].astype(np.intp)
        shared = {"slopes": stored["joint_slopes"], "levels": stored["joint_levels"][3:-1]}
        folds = [Joint.of(family, {"rows": rows, **shared}) for rows in stored["joint_rows"]]
        predictors = Predictors(covariates, int(stored["joint_levels"][-1]))
        coding = Coding(predictors, test_times, columns, numbers, centre, scale)
        return Pooled(coding, folds, excess, stored["joint_untried"])
