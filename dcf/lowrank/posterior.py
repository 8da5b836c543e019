"""A low-rank model's parameters and data, and what a unit's own outcomes say of the unit.

    Y[i, t] = ⟨R[arm, t], (1, z[i])⟩ + noise,    z[i] standard normal

A row R[a, t] is a mean followed by loadings. Given the rows, each unit is a small regression.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcf.core.state import stored
from dcf.lowrank.regression import diagonal, regress

NOISE_FLOOR = 1e-10
"""Relative to the outcomes' variance. It keeps the algebra finite on data that has no noise."""
COMMON_NOISE = 1e6
"""A `noise_dof` so high that every unit keeps the common noise level."""
TINY = np.finfo(float).tiny
"""A divisor in place of 0, where what is divided is 0 too."""
_KEPT_ARMS = 3
"""With up to this many arms, each one's copy of the cells is worth its memory from step to step."""


@dataclass(frozen=True)
class Noise:
    """A unit's noise variance is `level` times a ratio of its own, which is shrunk towards 1."""

    level: float = stored("Its variance, for a unit of average noise.")
    dof: float = stored("Observations that this counts as beside a unit's own.")
    weighted: float = stored("1 if noisy units count for less, else 0.")


@dataclass(frozen=True)
class Latent:
    """θ[i, t] = mean[t] + ⟨loadings[t], z[i]⟩, where z[i] is standard normal or picks one type.

    A component that is zero in every array has no effect.
    """

    mean: np.ndarray = stored("Mean over units; NaN where no sampled unit was seen.", "time")
    mean_variance: np.ndarray = stored("Uncertainty of the mean, as a variance.", "time")
    loadings: np.ndarray = stored(
        "Time factors, or the profiles of the unit types.", "time", "component"
    )
    loading_variance: np.ndarray = stored(
        "Uncertainty of the loadings, as a variance.", "time", "component"
    )
    type_share: np.ndarray = stored(
        "Share of units of each type; zeros in a model of factors.", "component"
    )
    offset_variance: float = stored(
        "Variance of units' constant offsets from their type's profile."
    )
    noise: float = stored("Variance of outcomes around the low-rank model; NaN if none was fitted.")
    noise_dof: float = stored(
        "Observations that the common noise level counts as beside a unit's own."
    )
    weighted: float = stored("1 if noisy units count for less in the estimates, else 0.")
    converged: bool = field(default=True, kw_only=True)
    """False if fitting stopped at its cap on steps."""

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    @property
    def noise_model(self) -> Noise:
        return Noise(self.noise, self.noise_dof, self.weighted)

    @property
    def rows(self) -> np.ndarray:
        """(times, 1 + rank) the means beside the loadings."""
        return np.column_stack([self.mean, self.loadings])

    @property
    def row_variance(self) -> np.ndarray:
        return np.column_stack([self.mean_variance, self.loading_variance])


@dataclass(frozen=True)
class WeightedOutcomes:
    """Outcomes in the form that matrix products need; the arrays are (units, times)."""

    values: np.ndarray
    """The outcome times its weight, or 0 where there is none."""
    weight: np.ndarray
    """1 for a continuous outcome, and 0 where there is none."""
    arm: np.ndarray | None = None
    arms: int = 1

    @staticmethod
    def of(y: np.ndarray) -> "WeightedOutcomes":
        seen = ~np.isnan(y)
        return WeightedOutcomes(np.where(seen, y, 0.0), seen.astype(np.float64))

    def less(self, mean: np.ndarray) -> "WeightedOutcomes":
        """One arm's outcomes less a mean for each time, or for each cell."""
        return WeightedOutcomes(self.values - self.weight * mean, self.weight)

    @cached_property
    def count(self) -> np.ndarray:
        """(units,) outcomes seen."""
        return np.count_nonzero(self.weight, axis=1).astype(np.float64)

    @cached_property
    def squares(self) -> np.ndarray:
        """(units,) Σ weight·outcome²."""
        outcomes = self.values / np.maximum(self.weight, TINY)
        return np.einsum("it,it->i", self.values, outcomes)

    @property
    def seen_times(self) -> np.ndarray:
        """(times,) bool: whether any unit has an outcome."""
        return np.asarray(self.weight.any(axis=0))

    def _of_arm(self, arm: int) -> tuple[np.ndarray, np.ndarray]:
        given = self.arm == arm
        return self.values * given, self.weight * given

    @cached_property
    def _kept(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [*map(self._of_arm, range(self.arms))]

    def by_arm(self) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Each arm's `values` and `weight`."""
        if self.arms == 1:
            return [(self.values, self.weight)]
        return self._kept if self.arms <= _KEPT_ARMS else map(self._of_arm, range(self.arms))


class RowPosterior(NamedTuple):
    """The posterior of R; both arrays are (arms, times, 1 + components)."""

    mean: np.ndarray
    variance: np.ndarray
    unit_effects: int | None = None
    """How many of the last components are the unit's own effects; None in one arm's model."""


class UnitPosterior(NamedTuple):
    """The posterior of each unit's z, given the rows."""

    z: np.ndarray
    """(units, components)"""
    covariance: np.ndarray
    """(units, components, components)"""
    squares: np.ndarray
    """(units,) expected sum of squared residuals."""
    noise_ratio: np.ndarray
    """(units,) the unit's noise variance over the model's."""
    weight: np.ndarray
    """(units,) what each of the unit's outcomes counted for."""
    prior: np.ndarray
    """The precision of z before any outcome; it broadcasts to the shape of `covariance`."""


class CellPosterior(NamedTuple):
    """What one arm's model says about θ given each unit's own outcomes."""

    estimate: np.ndarray
    """(units, times)"""
    variance: np.ndarray
    """(units, times)"""
    z: np.ndarray
    """(units, components) expected factors, or the probability of each type."""
    noise_ratio: np.ndarray
    """(units,) the unit's noise variance over the model's."""


def unit_posterior(rows: RowPosterior, noise: Noise, cells: WeightedOutcomes) -> UnitPosterior:
    """z[i] is normal, with precision I + Σₜ w·E[L·Lᵀ]/σ² over its cells' loadings L.

    Where units differ in their noise, σ² is the unit's own. Unless the model is `weighted`, a noisy
    unit is taken to be a large one, whose factors spread as much more as its noise does; but its
    own effects do not, or they would be mostly that noise.
    """
    count, size = len(cells.weight), rows.mean.shape[2]
    second_moment = outer(rows.mean) + rows.variance[..., None] * np.eye(size)
    moments, projected = np.zeros((count, size**2)), np.zeros((count, size))
    for arm, (values, weight) in enumerate(cells.by_arm()):
        moments += weight @ flat(second_moment[arm])
        projected += values @ rows.mean[arm]
    # The sums of the regression of y − mean[t] on the loadings.
    sums = moments.reshape(count, size, size)
    gram, products = sums[:, 1:, 1:], projected[:, 1:] - sums[:, 0, 1:]
    total = cells.squares - 2 * projected[:, 0] + sums[:, 0, 0]

    def solve(weight: np.ndarray, prior: np.ndarray) -> UnitPosterior:
        precision = (weight / noise.level)[:, None]
        z, covariance = regress(gram * precision[:, None], products * precision, prior)
        explained = 2 * np.einsum("ik,ik->i", z, products)
        explained -= np.einsum("ikl,ikl->i", gram, outer(z) + covariance)
        squares = np.maximum(total - explained, 0)
        ratio = noise_ratio(squares / noise.level, cells.count, noise.dof)
        return UnitPosterior(z, covariance, squares, ratio, weight, prior)

    prior = np.eye(size - 1)
    units = solve(np.ones(count), prior)
    if noise.dof >= COMMON_NOISE or (rows.unit_effects is None and not noise.weighted):
        return units
    weight = 1 / units.noise_ratio
    if rows.unit_effects is not None and not noise.weighted:
        is_factor = np.arange(size - 1) < size - 1 - rows.unit_effects
        prior = prior * np.where(is_factor, weight[:, None], 1)[:, None]
    return solve(weight, prior)


def predictor_mean(rows: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(arms, units, times) ⟨R, (1, z)⟩."""
    return with_one(z) @ np.swapaxes(rows, 1, 2)


def predictor_variance(rows: RowPosterior, units: UnitPosterior) -> np.ndarray:
    """(arms, units, times) posterior variance of ⟨R, (1, z)⟩, from that of z and that of R."""
    # A sandwich, right whether or not the unit was weighted by its noise: Σ·prior·Σ is the error
    # from shrinkage, and the rest of Σ the error from noise.
    shrinkage = units.covariance @ units.prior @ units.covariance
    noisiness = (units.noise_ratio * units.weight)[:, None, None]
    covariance = shrinkage + noisiness * (units.covariance - shrinkage)
    # Treating z and the loadings as independent counts the product of their variances once. In a
    # large matrix the squared error of a weak component holds it three times.
    squares = with_one(units.z**2 + 3 * diagonal(covariance))
    by_unit = np.hstack([flat(covariance), squares])
    by_time = np.dstack([flat(outer(rows.mean[..., 1:])), rows.variance])
    return by_unit @ np.swapaxes(by_time, 1, 2)


def noise_ratio(squares: np.ndarray, count: np.ndarray, dof: float) -> np.ndarray:
    """Each unit's mean squared standardised residual, shrunk towards 1 by `dof` observations."""
    return (dof + squares) / (dof + count)


def noise_dof(squares: np.ndarray, count: np.ndarray, kurtosis: float = 0.0) -> float:
    """Match an inverse-gamma law to how much units' sums of squares differ beyond chance.

    A squared residual has variance 2 + `kurtosis`, which is the mean excess kurtosis of the noise.
    """
    if not squares.any() or np.isinf(kurtosis):
        return COMMON_NOISE
    squares = squares * (count.sum() / squares.sum())
    excess = ((squares - count) ** 2 - (2 + kurtosis) * count).sum() / (count**2).sum()
    return float(2 + 2 / max(excess, 2 / COMMON_NOISE))


def own_arm(by_arm: np.ndarray, arm: np.ndarray | None) -> np.ndarray:
    """Of (arms, units, times) values, each cell's under its (units, times) arm."""
    return by_arm[0] if arm is None else np.take_along_axis(by_arm, arm[None], axis=0)[0]


def with_one(z: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(z)), z])


def outer(rows: np.ndarray) -> np.ndarray:
    return rows[..., :, None] * rows[..., None, :]


def flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])
