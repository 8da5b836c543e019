"""The fitted joint model in the terms of a trial: blocks in, and means with intervals out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dcf.core.cells import z_value
from dcf.core.families import FAMILIES
from dcf.core.state import from_arrays, stored
from dcf.core.trial import Units
from dcf.methods._base import Answer, Setting
from dcf.methods._calibration import run_units
from dcf.methods._heldout import unit_folds
from dcf.methods.auto.covariates import JointEncoding
from dcf.methods.auto.model import JointParameters, JointPosterior

_LARGEST_SHIFT = 1.5
"""Of a log or a log odds. A correction is linear in the residuals, which a link is not for far."""

Posteriors = Iterable[tuple[np.ndarray, JointPosterior]]
"""A block's posterior in parts: the positions of some of its units, and theirs."""


@dataclass(frozen=True)
class JointModel:
    """The parameters, with what calibration found that they miss."""

    encoding: JointEncoding = stored("How the joint model reads a trial.")
    folds: list[JointParameters] = stored("The joint model for a fold of the units.", "fold")
    """They differ at the test times only, where each was fitted to the other folds' outcomes.
    Without test times there is one."""
    excess: float = stored("Variance of η that the model misses, for a unit of average noise.")
    untried: np.ndarray = stored(
        "Further variance of η for a unit never seen in the arm.", "model_arm"
    )

    @staticmethod
    def restored(arrays: Mapping[str, np.ndarray], setting: Setting) -> "JointModel":
        return from_arrays(
            JointModel,
            arrays,
            "joint",
            family=FAMILIES[setting.options.family],
            covariates=setting.covariates,
            test_times=setting.finder.rule.test_times,
        )

    def posteriors(self, units: Units) -> Iterator[tuple[np.ndarray, JointPosterior]]:
        step = run_units(units.block.outcome.shape[1])
        folds = unit_folds(units.ids, len(self.folds))
        for parameters, in_fold in zip(self.folds, folds, strict=True):
            members = np.flatnonzero(in_fold)
            for start in range(0, len(members), step):
                rows = members[start : start + step]
                yield rows, parameters.posterior(self.encoding.observations(units.block.take(rows)))

    def predict(
        self,
        posteriors: Posteriors,
        shape: Sequence[int],
        alpha: float,
        shift: np.ndarray | None = None,
        missed: float = 0.0,
    ) -> Answer:
        """The cells of a block of this (units, times) `shape`; NaN in arms that the model lacks.

        `shift` (units, times) moves every arm alike, in standard deviations of the noise, and
        `missed` is its mean square.
        """
        known = self.encoding.arm_numbers >= 0
        names = "estimate", "lower", "upper", "noise", "margin"
        whole = {name: np.full((len(known), *shape), np.nan) for name in names}
        for rows, posterior in posteriors:
            answer = self._answer(posterior, alpha, None if shift is None else shift[rows], missed)
            for name, array in whole.items():
                array[np.ix_(known, rows)] = getattr(answer, name)
        return Answer(**whole)

    def _answer(
        self, posterior: JointPosterior, alpha: float, shift: np.ndarray | None, missed: float
    ) -> Answer:
        """Means over (the model's arms, units, times), with the interval link⁻¹(η ± z·√v)."""
        family, data, z = posterior.parameters.family, posterior.data, z_value(alpha)
        eta, seen = posterior.eta, data.seen
        tried = np.array([(seen & (data.arm == arm)).any(axis=1) for arm in range(len(eta))])
        untried = np.where(tried, 0, self.untried[:, None])[..., None]
        variance = posterior.variance + (
            self.excess * posterior.units.noise_ratio[:, None] + untried
        )
        if shift is not None:
            eta, variance = _shifted(posterior, variance, shift, missed)
        half_width = z * np.sqrt(variance)
        lower, upper = family.mean(eta - half_width), family.mean(eta + half_width)
        mean = family.mean(eta, posterior.variance)
        slope = family.slope(mean, posterior.variance)
        contrast = posterior.contrast_variance
        if not family.linear:
            mean = mean.clip(lower, upper)
            # The delta method: the baseline's error cancels only as far as the slopes agree.
            common = slope.mean(axis=0)
            contrast = common**2 * contrast + (slope - common) ** 2 * variance
        centre, scale = self.encoding.centre, self.encoding.scale
        return Answer(
            centre + scale * mean,
            centre + scale * lower,
            centre + scale * upper,
            noise=scale**2 * posterior.noise(mean),
            margin=z * scale * np.sqrt(_margin_variance(contrast) + slope**2 * untried),
        )


def _shifted(
    posterior: JointPosterior, variance: np.ndarray, shift: np.ndarray, missed: float
) -> tuple[np.ndarray, np.ndarray]:
    """η and its variance after a correction: `missed` leaves it, but as much again remains."""
    family = posterior.parameters.family
    typical = family.mean(posterior.eta.mean(axis=0))
    noise = np.sqrt(posterior.noise(typical)) / family.slope(typical)
    most = np.inf if family.linear else _LARGEST_SHIFT
    found = np.minimum(missed * noise**2, most**2)
    return posterior.eta + (shift * noise).clip(-most, most), np.maximum(variance - found, found)


def _margin_variance(contrast: np.ndarray) -> np.ndarray:
    """m[a] such that m[a] + m[b] is the variance of the difference of arms a and b.

    `contrast` is the variance of each arm less the mean of all. The result is exact with two or
    three arms, and right on average with more.
    """
    arms = len(contrast)
    if arms <= 2:
        return 2 * contrast
    return np.maximum(arms * contrast - contrast.sum(axis=0) / (arms - 1), 0) / (arms - 2)
