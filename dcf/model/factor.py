"""Probabilistic PCA with missing cells, fitted by variational Bayes.

Unit factors z[i] are standard normal. Each time's mean and loadings share a normal prior that is
learnt from all times, so a time with few outcomes borrows from the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf.model.latent import (
    COMMON_NOISE,
    NOISE_FLOOR,
    Cells,
    Latent,
    Posterior,
    noise_dof,
    noise_ratio,
)

MAX_STEPS = 25
# A step that moves the fit by less than this share of its own uncertainty is the last.
TOLERANCE = 0.002
# A component whose loadings are this small beside their uncertainty has nothing left to say.
NEGLIGIBLE = 0.05


class _Units(NamedTuple):
    """What is known of each unit, given the times' means and loadings."""

    z: np.ndarray
    """(units, k)"""
    covariance: np.ndarray
    """(units, k, k)"""
    count: np.ndarray  # type: ignore[assignment]
    squares: np.ndarray
    """Expected sum of squared residuals."""
    weight: np.ndarray
    """What each of the unit's outcomes counted for."""


def start(cells: Cells, weighted: bool) -> Latent:
    """The model with no factor, for outcomes scaled to mean 0 and variance 1."""
    count = cells.mask.sum(axis=0) + 1
    none = np.zeros((len(count), 0))
    model = Latent(
        mean=cells.values.sum(axis=0) / count,
        mean_variance=1 / count,
        loadings=none,
        loading_variance=none,
        type_share=np.zeros(0),
        offset_variance=0.0,
        noise=1.0,
        noise_dof=COMMON_NOISE,
        weighted=float(weighted),
    )
    return refine(model, cells)


def extend(model: Latent, loadings: np.ndarray) -> Latent:
    """The model with (time, component) further loadings, as a start for `refine`."""
    return replace(
        model,
        loadings=np.hstack([model.loadings, loadings]),
        loading_variance=np.hstack([model.loading_variance, np.zeros_like(loadings)]),
        type_share=np.zeros(model.loadings.shape[1] + loadings.shape[1]),
    )


def refine(model: Latent, cells: Cells) -> Latent:
    """Iterate to convergence, dropping the components that the data do not bear out."""
    counts = cells.mask.sum(axis=0)
    for step in range(MAX_STEPS):
        previous, model = model, _step(model, cells, counts > 0)
        rank = model.loadings.shape[1]
        parameters = rank * len(cells.mask) + (rank + 1) * len(counts)
        if step and abs(previous.noise / model.noise - 1) * counts.sum() < TOLERANCE * parameters:
            break
    return model


def posterior(model: Latent, cells: Cells) -> Posterior:
    """θ given each unit's outcomes; its variance counts the doubt in z and in the loadings."""
    units = _units(model, cells)
    estimate = units.z @ model.loadings.T
    estimate += model.mean

    # A sandwich, right whether or not the unit was weighted by its noise: Σ² is the error from
    # shrinkage, and the rest of Σ the error from noise.
    ratio = noise_ratio(units.squares / model.noise, units.count, model.noise_dof)
    shrinkage = units.covariance @ units.covariance
    covariance = shrinkage + (ratio * units.weight)[:, None, None] * (units.covariance - shrinkage)
    # Treating z and the loadings as independent counts the product of their variances once. In a
    # large matrix the squared error of a weak component holds it three times.
    by_unit = np.hstack([_flat(covariance), units.z**2 + 3 * np.einsum("ikk->ik", covariance)])
    by_time = np.hstack([_flat(_outer(model.loadings)), model.loading_variance])
    variance = by_unit @ by_time.T
    variance += model.mean_variance
    return Posterior(estimate, variance, units.z, ratio)


def drawn_residuals(model: Latent, cells: Cells, rng: np.random.Generator) -> np.ndarray:
    """Outcomes less a random draw of θ, 0 where unseen: pure noise if the model misses nothing.

    Residuals from the estimate would not do, since fitting leaves its own pattern in them.
    """
    units = _units(model, cells)
    ratio = noise_ratio(units.squares / model.noise, units.count, model.noise_dof)
    covariance = (ratio * units.weight)[:, None, None] * units.covariance
    draws = np.linalg.cholesky(covariance) @ rng.standard_normal((*units.z.shape, 1))
    loadings = rng.normal(model.loadings, np.sqrt(model.loading_variance))
    mean = rng.normal(model.mean, np.sqrt(model.mean_variance))
    return (cells.values - mean - (units.z + draws[..., 0]) @ loadings.T) * cells.mask


def _units(model: Latent, cells: Cells) -> _Units:
    w, mean, rank = model.loadings, model.mean, model.loadings.shape[1]
    second = _outer(w) + model.loading_variance[:, :, None] * np.eye(rank)
    by_time = [np.ones(len(w)), mean**2 + model.mean_variance, mean[:, None] * w, _flat(second)]
    sums = cells.mask @ np.column_stack(by_time)
    count, gram = sums[:, 0], sums[:, 2 + rank :].reshape(len(sums), rank, rank)
    projected = cells.values @ np.column_stack([mean, w])
    products = projected[:, 1:] - sums[:, 2 : 2 + rank]
    total = np.einsum("it,it->i", cells.values, cells.values) - 2 * projected[:, 0] + sums[:, 1]

    def solve(weight: np.ndarray) -> _Units:
        precision = (weight / model.noise)[:, None]
        z, covariance = _regress(gram * precision[:, None], products * precision, np.eye(rank))
        explained = 2 * np.einsum("ik,ik->i", z, products)
        explained -= np.einsum("ikl,ikl->i", gram, _outer(z) + covariance)
        return _Units(z, covariance, count, np.maximum(total - explained, 0), weight)

    units = solve(np.ones(len(count)))
    if model.weighted and model.noise_dof < COMMON_NOISE:
        units = solve(1 / noise_ratio(units.squares / model.noise, count, model.noise_dof))
    return units


def _step(model: Latent, cells: Cells, supported: np.ndarray) -> Latent:
    """Update the unit factors, then the noise, the prior of the times and their loadings."""
    units = _units(model, cells)
    noise = max(float(units.squares.sum() / units.count.sum()), NOISE_FLOOR)

    # Moving z's spread into the loadings changes no fit, and saves hundreds of slow steps.
    centre = units.z.mean(axis=0)
    z = units.z - centre
    root = np.linalg.cholesky(z.T @ z / len(z) + units.covariance.mean(axis=0))
    w = model.loadings[supported]
    energy, axes = np.linalg.eigh(root.T @ (w.T @ w / len(w)) @ root)
    to_loadings, to_units = root @ axes, np.linalg.solve(root.T, axes)
    doubt = model.loading_variance[supported].mean(axis=0) @ to_loadings**2
    kept = np.flatnonzero(energy > NEGLIGIBLE * doubt + NOISE_FLOOR)[::-1]
    to_loadings, to_units = to_loadings[:, kept], to_units[:, kept]

    # From here on the mean is the loading of a factor that is 1 for every unit.
    rows = np.column_stack([model.mean[supported] + w @ centre, w @ to_loadings])
    prior_mean = rows.mean(axis=0)
    rows -= prior_mean
    doubt = np.r_[model.mean_variance[supported].mean(), doubt[kept]]
    prior = np.linalg.inv(rows.T @ rows / len(rows) + np.diag(doubt + NOISE_FLOOR))

    z = np.column_stack([np.ones(len(z)), z @ to_units])
    second = _outer(z)
    second[:, 1:, 1:] += to_units.T @ units.covariance @ to_units
    precision = (units.weight / noise)[:, None]
    gram = (cells.mask.T @ (_flat(second) * precision)).reshape(-1, *prior.shape)
    rows, covariance = _regress(gram, cells.values.T @ (z * precision) - gram @ prior_mean, prior)
    rows += prior_mean
    # The prior's own mean is learnt from the same outcomes, and every time inherits its error.
    variance = np.einsum("tkk->tk", covariance) + 1 / gram[:, 0, 0].sum()
    return replace(
        model,
        mean=rows[:, 0],
        mean_variance=variance[:, 0],
        loadings=rows[:, 1:],
        loading_variance=variance[:, 1:],
        type_share=np.zeros(len(kept)),
        noise=noise,
        noise_dof=noise_dof(units.squares, units.count),
    )


def _regress(
    gram: np.ndarray, products: np.ndarray, prior_precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and covariances of a stack of Bayesian regressions with prior mean 0."""
    covariance = np.linalg.inv(gram + prior_precision)
    return np.einsum("ikl,il->ik", covariance, products), covariance


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None, :]


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), matrices.shape[1] ** 2)
