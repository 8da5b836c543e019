"""The joint model's parameters, and the posterior of some units given them.

    η[a, i, t] = ⟨R[a, t], (1, z[i])⟩ + x[i, t]'slopes[a]

Here z holds a unit's factors and, after them, its own effects δ. `arms` has the form of R.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcf.core.families import Family
from dcf.core.state import stored
from dcf.lowrank.posterior import (
    Noise,
    RowPosterior,
    UnitPosterior,
    WeightedOutcomes,
    own_arm,
    predictor_mean,
    predictor_variance,
    unit_posterior,
)
from dcf.methods.auto.arms import unit_effects

NEWTON_STEPS = 4
"""From a start at the unit's outcomes, a fifth step moves η by under a hundredth of its error. The
number is fixed, so that no unit's answer depends on the others in its block."""
_STRIDE = 2.0
"""The most that one step moves the point at which the link is taken as straight. From far below,
a full Newton step on an exponential overshoots without bound."""
_EVEN_COUNT = 4.0
"""The mean at which a start trusts an outcome as much as its unit's mean: it is then known to half
of itself."""


class Observations(NamedTuple):
    """Some units as the model sees them."""

    y: np.ndarray
    """(units, times) outcomes, standardised if continuous; NaN where not seen."""
    arm: np.ndarray
    """(units, times) the model's number of the arm given; anything valid where `y` is NaN."""
    x: np.ndarray
    """(units, times, columns)"""

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.y)

    def take(self, rows: slice | np.ndarray) -> "Observations":
        return Observations(*(array[rows] for array in self))

    def without(self, cells: np.ndarray) -> "Observations":
        return self._replace(y=np.where(cells, np.nan, self.y))


class Linearisation(NamedTuple):
    """Where the link is taken as straight: (units, times) η and its variance in the arm given."""

    eta: np.ndarray
    variance: np.ndarray | float

    @staticmethod
    def start(data: Observations, family: Family, mean_outcome: float) -> "Linearisation":
        """Between each outcome and its unit's mean, which is drawn towards `mean_outcome`."""
        y, seen = data.y, data.seen
        if family.linear:
            return Linearisation(y, 0.0)
        level = ((np.sum(y, 1, where=seen) + mean_outcome) / (seen.sum(axis=1) + 1))[:, None]
        # A large count says more about its own mean than a 0 or a 1 does.
        trust = level / (level + _EVEN_COUNT)
        mean = np.where(seen, trust * y + (1 - trust) * level, level)
        return Linearisation(family.link(mean), 0.0)

    def towards(self, other: "Linearisation") -> "Linearisation":
        step = (other.eta - self.eta).clip(-_STRIDE, _STRIDE)
        return Linearisation(self.eta + step, other.variance)


def working_cells(
    data: Observations,
    arms: int,
    family: Family,
    at: Linearisation,
    offset: np.ndarray | float = 0.0,
    overdispersion: float = 0.0,
) -> WeightedOutcomes:
    """The outcomes on the scale of η, less `offset`: η + (y − μ)/μ′, with weight μ′²/var(y)."""
    seen = data.seen
    if family.linear:
        values = np.where(seen, data.y - offset, 0)
        return WeightedOutcomes(values, seen.astype(np.float64), data.arm, arms)
    mean = family.mean(at.eta, at.variance)
    slope = family.slope(mean, at.variance)
    weight = np.where(seen, slope**2 / family.variance(mean, overdispersion), 0)
    working = np.where(seen, at.eta - offset + (data.y - mean) / slope, 0)
    return WeightedOutcomes(weight * working, weight, data.arm, arms)


@dataclass(frozen=True)
class Coefficients:
    """The posterior of coefficients that each arm has; the arrays' first axis is the arm."""

    mean: np.ndarray = stored("Their posterior mean.")
    variance: np.ndarray = stored("Their posterior variance.")
    contrast_variance: np.ndarray = stored(
        "Their posterior variance, less their mean over the arms."
    )


@dataclass(frozen=True)
class JointParameters:
    """What all units share."""

    family: Family
    rows: Coefficients = stored("The rows R, which multiply (1, z).", "model_arm", "time", "term")
    slopes: Coefficients = stored("The covariates' slopes.", "model_arm", "column")
    noise: Noise = stored("The noise.")
    overdispersion: float = stored("k in a count's variance μ·(1 + k·μ).")
    mean_outcome: float = stored("The sample's mean outcome, as the model sees it.")

    @property
    def arms(self) -> int:
        return len(self.rows.mean)

    @property
    def row_posterior(self) -> RowPosterior:
        return RowPosterior(self.rows.mean, self.rows.variance, unit_effects(self.arms))

    def offset(self, data: Observations) -> np.ndarray | float:
        """(units, times) x'slopes under each cell's own arm."""
        return own_arm(_by_arm(data.x, self.slopes.mean), data.arm) if data.x.size else 0.0

    def cells(self, data: Observations, at: Linearisation) -> WeightedOutcomes:
        offset = self.offset(data)
        return working_cells(data, self.arms, self.family, at, offset, self.overdispersion)

    def newton_step(self, data: Observations, at: Linearisation) -> "JointPosterior":
        """The posterior if the link were straight; it is for continuous outcomes."""
        units = unit_posterior(self.row_posterior, self.noise, self.cells(data, at))
        return JointPosterior(self, data, units)

    def posterior(self, data: Observations) -> "JointPosterior":
        """What each unit's own outcomes say of it. No unit's answer depends on another's."""
        at = Linearisation.start(data, self.family, self.mean_outcome)
        for _ in range(0 if self.family.linear else NEWTON_STEPS - 1):
            at = at.towards(self.newton_step(data, at).point)
        return self.newton_step(data, at)

    def error_scale(self, fitted: np.ndarray) -> np.ndarray:
        """What held-out errors are divided by, so that large counts do not decide alone."""
        halfway = (fitted + self.mean_outcome) / 2
        return np.sqrt(self.family.variance(halfway, self.overdispersion))


def _by_arm(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(arms, units, times) from (units, times, columns) and (arms, columns)."""
    return np.moveaxis(x @ slopes.T, 2, 0)


@dataclass(frozen=True)
class JointPosterior:
    """The posterior for some units. Arrays are (arms, units, times) unless said otherwise."""

    parameters: JointParameters
    data: Observations
    units: UnitPosterior

    @cached_property
    def eta(self) -> np.ndarray:
        eta = predictor_mean(self.parameters.rows.mean, self.units.z)
        if self.data.x.size:
            eta += _by_arm(self.data.x, self.parameters.slopes.mean)
        return eta

    def _variance(self, rows: RowPosterior, of_slopes: np.ndarray) -> np.ndarray:
        variance = predictor_variance(rows, self.units)
        if self.data.x.size:
            variance += _by_arm(self.data.x**2, of_slopes)
        return variance

    @cached_property
    def variance(self) -> np.ndarray:
        return self._variance(self.parameters.row_posterior, self.parameters.slopes.variance)

    @property
    def contrast_variance(self) -> np.ndarray:
        """Of η less its mean over the arms, in which the shared baseline cancels."""
        rows = self.parameters.rows
        contrasts = RowPosterior(rows.mean - rows.mean.mean(axis=0), rows.contrast_variance)
        return self._variance(contrasts, self.parameters.slopes.contrast_variance)

    @cached_property
    def point(self) -> Linearisation:
        arm, linear = self.data.arm, self.parameters.family.linear
        return Linearisation(own_arm(self.eta, arm), 0.0 if linear else own_arm(self.variance, arm))

    @cached_property
    def fitted(self) -> np.ndarray:
        """(units, times) the mean under each cell's own arm."""
        return self.parameters.family.mean(self.point.eta, self.point.variance)

    def noise(self, mean: np.ndarray) -> np.ndarray:
        """The variance of an outcome around `mean`, whose last two axes are (units, times)."""
        parameters = self.parameters
        level = parameters.noise.level * self.units.noise_ratio[:, None]
        return level * parameters.family.variance(mean, parameters.overdispersion)

    @cached_property
    def residuals(self) -> np.ndarray:
        """(units, times) outcomes less their fit, in standard deviations; NaN where not seen."""
        return (self.data.y - self.fitted) / np.sqrt(self.noise(self.fitted))

    def regression(
        self, x: np.ndarray, coding: np.ndarray, at: Linearisation
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient of the log likelihood in further coefficients.

        They multiply each of `x` (units, times, columns) by each column of `coding` (arms, some).
        z is integrated out: XᵀWX − Σᵢ Cᵢ·Σᵢ·Cᵢᵀ, where Cᵢ = Σₜ w·X·Lᵀ. Otherwise a column that goes
        with the units' levels would creep to its slope, and seem better known than it is.
        """
        parameters, columns = self.parameters, x.shape[2]
        precision = (self.units.weight / parameters.noise.level)[:, None]
        low_rank_part = self.point.eta - parameters.offset(self.data)
        size = coding.shape[1] * columns
        gram, gradient = np.zeros((size, size)), np.zeros(size)
        with_z = np.zeros((len(x), size, self.units.z.shape[1]))
        for arm, (values, weight) in enumerate(parameters.cells(self.data, at).by_arm()):
            code, loadings = coding[arm], parameters.rows.mean[arm, :, 1:]
            weighted = x * (weight * precision)[..., None]
            arm_gram = weighted.reshape(-1, columns).T @ x.reshape(-1, columns)
            residuals = (values - weight * low_rank_part) * precision
            gram += np.kron(np.outer(code, code), arm_gram)
            gradient += np.kron(code, np.tensordot(residuals, x))
            with_z += np.kron(code[:, None], np.swapaxes(weighted, 1, 2) @ loadings)
        absorbed = np.tensordot(with_z @ self.units.covariance, with_z, ((0, 2), (0, 2)))
        return gram - absorbed, gradient
