"""The joint model, once fitted: one z for each unit, whatever the arm.

    θ[a, i, t] = link⁻¹(⟨R[a, t], (1, z[i])⟩ + x[i, t]'slopes[a])

`arms` has the form of R, and `fitting` finds it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcf.core.families import Family
from dcf.lowrank import beliefs
from dcf.lowrank.arms import unit_effects
from dcf.lowrank.beliefs import Noise, Rows, Units
from dcf.lowrank.latent import Cells

NEWTON_STEPS = 4
"""From a start at the unit's outcomes, a fifth step moves a mean by a hundredth of its error."""
STRIDE = 2.0
"""The most that one step moves the point at which the link is taken as straight."""


class Data(NamedTuple):
    """Some units as the model sees them."""

    y: np.ndarray
    """(units, times) outcomes, standardised if continuous; NaN where not seen."""
    arm: np.ndarray
    """(units, times) the model's number of the arm given; anything valid where `y` is NaN."""
    x: np.ndarray
    """(units, times, columns)"""

    def take(self, rows: slice | np.ndarray) -> "Data":
        return Data(*(array[rows] for array in self))

    def without(self, cells: np.ndarray) -> "Data":
        return self._replace(y=np.where(cells, np.nan, self.y))

    def own_arm(self, by_arm: np.ndarray) -> np.ndarray:
        """Of (arms, units, times) values, each cell's under its own arm."""
        return np.take_along_axis(by_arm, self.arm[None], axis=0)[0]


class Point(NamedTuple):
    """η and its variance under each cell's own arm: where the link is taken as straight."""

    eta: np.ndarray
    variance: np.ndarray | float

    @staticmethod
    def near(y: np.ndarray, family: Family, typical: float) -> "Point":
        """A start between each outcome and its unit's mean, which is drawn towards `typical`."""
        seen = ~np.isnan(y)
        level = ((np.sum(y, 1, where=seen) + typical) / (seen.sum(axis=1) + 1))[:, None]
        # A large count says more about its own mean than a 0 or a 1 does.
        own = level / (level + 4)
        return Point(family.link(np.where(seen, own * y + (1 - own) * level, level)), 0.0)

    def towards(self, other: "Point") -> "Point":
        return Point(self.eta + (other.eta - self.eta).clip(-STRIDE, STRIDE), other.variance)


def working_cells(
    data: Data, arms: int, offset: np.ndarray | float, family: Family, clumping: float, at: Point
) -> Cells:
    """The outcomes on the scale of η, less `offset`: η + (y − μ)/μ′, with weight μ′²/var(y)."""
    seen = ~np.isnan(data.y)
    if family.linear:
        return Cells(np.where(seen, data.y - offset, 0), seen.astype(np.float64), data.arm, arms)
    mean = family.mean(*at)
    slope = family.slope(mean, at.variance)
    weight = np.where(seen, slope**2 / family.variance(mean, clumping), 0)
    working = np.where(seen, at.eta - offset + (data.y - mean) / slope, 0)
    return Cells(weight * working, weight, data.arm, arms)


@dataclass(frozen=True)
class Joint:
    family: Family
    rows: np.ndarray
    """(3, arms, times, 1 + components): R, its variance, and that of R less its mean over arms."""
    slopes: np.ndarray
    """(3, arms, columns) likewise."""
    noise: Noise
    clumping: float
    typical: float
    """The mean outcome."""

    @property
    def posterior(self) -> Rows:
        return Rows(self.rows[0], self.rows[1], unit_effects(self.rows.shape[1]))

    def offset(self, data: Data) -> np.ndarray | float:
        """(units, times) x'slopes under each cell's own arm."""
        return data.own_arm(np.moveaxis(data.x @ self.slopes[0].T, 2, 0)) if data.x.size else 0.0

    def cells(self, data: Data, at: Point) -> Cells:
        arms = self.rows.shape[1]
        return working_cells(data, arms, self.offset(data), self.family, self.clumping, at)

    def given(self, data: Data, at: Point) -> "Belief":
        """One Newton step for each unit's z; exact for continuous outcomes."""
        units = beliefs.units_given(self.posterior, self.noise, self.cells(data, at))
        return Belief(self, data, units)

    def believe(self, data: Data) -> "Belief":
        """What each unit's own outcomes say of it. No unit's answer depends on another's."""
        at = Point(data.y, 0.0)
        if not self.family.linear:
            at = Point.near(data.y, self.family, self.typical)
            for _ in range(NEWTON_STEPS - 1):
                at = at.towards(self.given(data, at).point)
        return self.given(data, at)

    def arrays(self) -> dict[str, np.ndarray]:
        levels = np.array([*self.noise, self.clumping, self.typical])
        return {"rows": self.rows, "slopes": self.slopes, "levels": levels}

    @staticmethod
    def of(family: Family, arrays: Mapping[str, np.ndarray]) -> "Joint":
        *noise, clumping, typical = arrays["levels"]
        return Joint(family, arrays["rows"], arrays["slopes"], Noise(*noise), clumping, typical)


@dataclass(frozen=True)
class Belief:
    """The posterior for some units. Arrays are (arms, units, times) unless said otherwise."""

    model: Joint
    data: Data
    units: Units

    def _with_covariates(self, values: np.ndarray, x: np.ndarray, moment: int) -> np.ndarray:
        if x.size:
            values += np.moveaxis(x @ self.model.slopes[moment].T, 2, 0)
        return values

    @cached_property
    def eta(self) -> np.ndarray:
        values = beliefs.predicted(self.model.rows[0], self.units)
        return self._with_covariates(values, self.data.x, 0)

    @cached_property
    def variance(self) -> np.ndarray:
        values = beliefs.doubt(self.model.posterior, self.units, self.model.noise)
        return self._with_covariates(values, self.data.x**2, 1)

    @property
    def contrast_variance(self) -> np.ndarray:
        """Of η less its mean over the arms, in which the shared baseline cancels."""
        value, _, variance = self.model.rows
        rows = Rows(value - value.mean(axis=0), variance)
        values = beliefs.doubt(rows, self.units, self.model.noise)
        return self._with_covariates(values, self.data.x**2, 2)

    @cached_property
    def point(self) -> Point:
        variance = 0.0 if self.model.family.linear else self.data.own_arm(self.variance)
        return Point(self.data.own_arm(self.eta), variance)

    @cached_property
    def fitted(self) -> np.ndarray:
        """(units, times) the mean under each cell's own arm."""
        return self.model.family.mean(*self.point)

    def regression(
        self, x: np.ndarray, coding: np.ndarray, at: Point
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient of the log likelihood in further coefficients.

        They multiply each of `x` (units, times, columns) by each column of `coding` (arms, some).
        z is integrated out: XᵀWX − Σᵢ Cᵢ·Σᵢ·Cᵢᵀ, where Cᵢ = Σₜ w·X·Lᵀ. Otherwise a column that goes
        with the units' levels would creep to its slope, and seem better known than it is.
        """
        cells, columns = self.model.cells(self.data, at), x.shape[2]
        precision = (self.units.weight / self.model.noise.level)[:, None]
        fit = self.point.eta - self.model.offset(self.data)
        size = coding.shape[1] * columns
        gram, gradient = np.zeros((size, size)), np.zeros(size)
        shared = np.zeros((len(x), size, self.units.z.shape[1]))
        for (values, mask), weights, rows in zip(
            cells.by_arm(), coding, self.model.rows[0], strict=True
        ):
            weighted = x * (mask * precision)[..., None]
            own_gram = weighted.reshape(-1, columns).T @ x.reshape(-1, columns)
            gram += np.kron(np.outer(weights, weights), own_gram)
            gradient += np.kron(weights, np.tensordot((values - mask * fit) * precision, x))
            shared += np.kron(weights[:, None], np.swapaxes(weighted, 1, 2) @ rows[:, 1:])
        return gram - np.tensordot(
            shared @ self.units.covariance, shared, ((0, 2), (0, 2))
        ), gradient

    def noise(self, mean: np.ndarray) -> np.ndarray:
        """The variance of an outcome around `mean`, whose last two axes are (units, times)."""
        level = self.model.noise.level * self.units.noise_ratio(self.model.noise)[:, None]
        return level * self.model.family.variance(mean, self.model.clumping)

    @cached_property
    def residuals(self) -> np.ndarray:
        """(units, times) outcomes less their fit, in standard deviations; NaN where not seen."""
        return (self.data.y - self.fitted) / np.sqrt(self.noise(self.fitted))
