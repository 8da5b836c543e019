"""What a unit's own outcomes say of it, once the rows of a low-rank model are known."""

from typing import NamedTuple

import numpy as np

from dcf.lowrank.latent import COMMON_NOISE, Cells, Latent, Posterior, noise_ratio
from dcf.lowrank.regression import regress


class Rows(NamedTuple):
    """R and its posterior variance, each (arms, times, 1 + components)."""

    value: np.ndarray
    variance: np.ndarray
    own: int | None = None
    """How many of the last components are the unit's own effects; None in one arm's model."""


class Noise(NamedTuple):
    """`noise`, `noise_dof` and `weighted` of a `Latent`."""

    level: float
    dof: float
    weighted: float


class Units(NamedTuple):
    """What is known of each unit, given the rows."""

    z: np.ndarray
    """(units, k)"""
    covariance: np.ndarray
    """(units, k, k)"""
    count: np.ndarray  # type: ignore[assignment]
    squares: np.ndarray
    """Expected sum of squared residuals."""
    weight: np.ndarray
    """What each of the unit's outcomes counted for."""
    prior: np.ndarray
    """(k, k) or (units, k, k) precision of z before any outcome."""

    def noise_ratio(self, noise: Noise) -> np.ndarray:
        return noise_ratio(self.squares / noise.level, self.count, noise.dof)


def noise_of(model: Latent) -> Noise:
    return Noise(model.noise, model.noise_dof, model.weighted)


def rows_of(model: Latent) -> Rows:
    """The components are the factors, and after them any effects of the unit's own."""
    shared = np.column_stack([model.mean, model.loadings])
    if (arms := model.arms) is None:
        return Rows(
            shared[None], np.column_stack([model.mean_variance, model.loading_variance])[None]
        )
    own = np.repeat(arms.unit_loadings(model.noise)[:, None], len(shared), axis=1)
    return Rows(
        np.dstack([shared + arms.departure, own]), np.dstack([arms.variance, 0 * own]), own.shape[2]
    )


def posterior(model: Latent, cells: Cells) -> Posterior:
    """θ of a single arm given each unit's outcomes."""
    rows, noise = rows_of(model), noise_of(model)
    units = units_given(rows, noise, cells)
    (estimate,), (variance,) = predicted(rows.value, units), doubt(rows, units, noise)
    return Posterior(estimate, variance, units.z, units.noise_ratio(noise))


def predicted(value: np.ndarray, units: Units) -> np.ndarray:
    """(arms, units, times) ⟨R, (1, z)⟩."""
    return with_one(units.z) @ np.swapaxes(value, 1, 2)


def doubt(rows: Rows, units: Units, noise: Noise) -> np.ndarray:
    """(arms, units, times) variance of ⟨R, (1, z)⟩, from that of z and that of R."""
    # A sandwich, right whether or not the unit was weighted by its noise: Σ·prior·Σ is the error
    # from shrinkage, and the rest of Σ the error from noise.
    shrinkage = units.covariance @ units.prior @ units.covariance
    noisiness = (units.noise_ratio(noise) * units.weight)[:, None, None]
    covariance = shrinkage + noisiness * (units.covariance - shrinkage)
    # Treating z and the loadings as independent counts the product of their variances once. In a
    # large matrix the squared error of a weak component holds it three times.
    squares = with_one(units.z**2 + 3 * np.einsum("ikk->ik", covariance))
    by_time = np.dstack([flat(outer(rows.value[..., 1:])), rows.variance])
    return np.hstack([flat(covariance), squares]) @ np.swapaxes(by_time, 1, 2)


def drawn_residuals(model: Latent, cells: Cells, rng: np.random.Generator) -> np.ndarray:
    """√weight·(outcome − a random draw of θ), 0 where unseen: noise, if the model misses nothing.

    Residuals from the estimate would not do, since fitting leaves its own pattern in them.
    """
    rows, noise = rows_of(model), noise_of(model)
    units = units_given(rows, noise, cells)
    covariance = (units.noise_ratio(noise) * units.weight)[:, None, None] * units.covariance
    draws = np.linalg.cholesky(covariance) @ rng.standard_normal((*units.z.shape, 1))
    errors = [
        np.sqrt(v) * rng.standard_normal(v.shape)
        for v in (model.loading_variance, model.mean_variance)
    ]
    value = rows.value.copy()
    value[..., : 1 + errors[0].shape[1]] += np.column_stack(errors[::-1])
    drawn = cells.own_arm(predicted(value, units._replace(z=units.z + draws[..., 0])))
    return (cells.values - cells.mask * drawn) / np.sqrt(np.where(cells.mask > 0, cells.mask, 1))


def units_given(rows: Rows, noise: Noise, cells: Cells) -> Units:
    """z[i] is normal, with precision I + Σₜ w·E[L·Lᵀ]/σ² over its cells' loadings L.

    Where units differ in their noise, σ² is the unit's own. Unless the model is `weighted`, a noisy
    unit is taken to be a large one, whose factors spread as much more as its noise does; but its
    own effects do not, or they would be mostly that noise.
    """
    size = rows.value.shape[2]
    second = outer(rows.value) + rows.variance[..., None] * np.eye(size)
    moments, projected = np.zeros((len(cells.mask), size**2)), np.zeros((len(cells.mask), size))
    for (values, mask), value, arm_second in zip(cells.by_arm(), rows.value, second, strict=True):
        moments += mask @ flat(arm_second)
        projected += values @ value
    sums = moments.reshape(-1, size, size)
    gram, products = sums[:, 1:, 1:], projected[:, 1:] - sums[:, 0, 1:]
    total = cells.squares - 2 * projected[:, 0] + sums[:, 0, 0]

    def solve(weight: np.ndarray, prior: np.ndarray) -> Units:
        precision = (weight / noise.level)[:, None]
        z, covariance = regress(gram * precision[:, None], products * precision, prior)
        explained = 2 * np.einsum("ik,ik->i", z, products)
        explained -= np.einsum("ikl,ikl->i", gram, outer(z) + covariance)
        return Units(z, covariance, cells.count, np.maximum(total - explained, 0), weight, prior)

    prior = np.eye(size - 1)
    units = solve(np.ones(len(total)), prior)
    if noise.dof >= COMMON_NOISE or (rows.own is None and not noise.weighted):
        return units
    weight = 1 / units.noise_ratio(noise)
    if rows.own is not None and not noise.weighted:
        is_factor = np.arange(size - 1) < size - 1 - rows.own
        prior = prior * np.where(is_factor, weight[:, None], 1)[:, None]
    return solve(weight, prior)


def with_one(z: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(z)), z])


def outer(rows: np.ndarray) -> np.ndarray:
    return rows[..., :, None] * rows[..., None, :]


def flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])
