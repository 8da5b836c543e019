"""Probabilistic PCA with missing cells, fitted by variational Bayes (Ilin and Raiko, 2010).

Y[i, t] = ⟨R[arm, t], (1, z[i])⟩ + noise, where z[i] is standard normal. The rows R share a normal
prior that is learnt from all times, so a time with few outcomes borrows from the others; `arms`
ties the rows of several arms together. A step finds z given R, and then R given z.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf.model.arms import Arms, tie
from dcf.model.latent import (
    COMMON_NOISE,
    NOISE_FLOOR,
    Cells,
    Latent,
    Posterior,
    noise_dof,
    noise_ratio,
)
from dcf.model.regression import regress

MAX_STEPS = 25
"""Past this, what still moves is a weak component, by far less than its own uncertainty."""
TOLERANCE = 0.002
"""A step that moves the fit by less than this share of its own uncertainty is the last."""
NEGLIGIBLE = 0.05
"""A component whose loadings are this small beside their uncertainty has nothing left to say."""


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


class NoiseLaw(NamedTuple):
    """What an outcome's family says of the noise before any is seen."""

    least: float = NOISE_FLOOR
    most: float = np.inf
    kurtosis: float = 0.0
    """Beyond the normal's. Units seem to differ in their noise by that much through chance alone."""


NORMAL = NoiseLaw()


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


def start(cells: Cells, weighted: bool, arms: Arms | None = None) -> Latent:
    """The model with no factor, for outcomes of mean about 0 and variance about 1."""
    count = cells.mask.sum(axis=0) + 1
    none = np.zeros((len(count), 0))
    return Latent(
        mean=cells.values.sum(axis=0) / count,
        mean_variance=1 / count,
        loadings=none,
        loading_variance=none,
        type_share=np.zeros(0),
        offset_variance=0.0,
        noise=1.0,
        noise_dof=COMMON_NOISE,
        weighted=float(weighted),
        arms=arms,
    )


def extend(model: Latent, loadings: np.ndarray, variance: float = 0.0) -> Latent:
    """The model with (time, component) further loadings, as a start for more steps."""
    return replace(
        model,
        loadings=np.hstack([model.loadings, loadings]),
        loading_variance=np.hstack([model.loading_variance, np.full_like(loadings, variance)]),
        type_share=np.zeros(model.loadings.shape[1] + loadings.shape[1]),
        arms=model.arms and model.arms.widened(loadings.shape[1]),
    )


def refine(model: Latent, cells: Cells, rank: int | None = None) -> Latent:
    """Take steps until the noise settles; `settled` is false if MAX_STEPS came first."""
    counts = cells.mask.sum(axis=0)
    for number in range(MAX_STEPS):
        previous, model = model, step(model, cells, rank)
        size = model.loadings.shape[1]
        parameters = size * len(cells.mask) + (size + 1) * len(counts)
        if number and abs(previous.noise / model.noise - 1) * counts.sum() < TOLERANCE * parameters:
            return replace(model, settled=True)
    return replace(model, settled=False)


def posterior(model: Latent, cells: Cells) -> Posterior:
    """θ of a single arm given each unit's outcomes."""
    rows, noise = rows_of(model), noise_of(model)
    units = units_given(rows, noise, cells)
    (estimate,), (variance,) = predicted(rows.value, units), doubt(rows, units, noise)
    return Posterior(estimate, variance, units.z, units.noise_ratio(noise))


def predicted(value: np.ndarray, units: Units) -> np.ndarray:
    """(arms, units, times) ⟨R, (1, z)⟩."""
    return _with_one(units.z) @ np.swapaxes(value, 1, 2)


def doubt(rows: Rows, units: Units, noise: Noise) -> np.ndarray:
    """(arms, units, times) variance of ⟨R, (1, z)⟩, from that of z and that of R."""
    # A sandwich, right whether or not the unit was weighted by its noise: Σ·prior·Σ is the error
    # from shrinkage, and the rest of Σ the error from noise.
    shrinkage = units.covariance @ units.prior @ units.covariance
    noisiness = (units.noise_ratio(noise) * units.weight)[:, None, None]
    covariance = shrinkage + noisiness * (units.covariance - shrinkage)
    # Treating z and the loadings as independent counts the product of their variances once. In a
    # large matrix the squared error of a weak component holds it three times.
    squares = _with_one(units.z**2 + 3 * np.einsum("ikk->ik", covariance))
    by_time = np.dstack([_flat(_outer(rows.value[..., 1:])), rows.variance])
    return np.hstack([_flat(covariance), squares]) @ np.swapaxes(by_time, 1, 2)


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
    second = _outer(rows.value) + rows.variance[..., None] * np.eye(size)
    moments, projected = np.zeros((len(cells.mask), size**2)), np.zeros((len(cells.mask), size))
    for (values, mask), value, arm_second in zip(cells.by_arm(), rows.value, second, strict=True):
        moments += mask @ _flat(arm_second)
        projected += values @ value
    sums = moments.reshape(-1, size, size)
    gram, products = sums[:, 1:, 1:], projected[:, 1:] - sums[:, 0, 1:]
    total = cells.squares - 2 * projected[:, 0] + sums[:, 0, 0]

    def solve(weight: np.ndarray, prior: np.ndarray) -> Units:
        precision = (weight / noise.level)[:, None]
        z, covariance = regress(gram * precision[:, None], products * precision, prior)
        explained = 2 * np.einsum("ik,ik->i", z, products)
        explained -= np.einsum("ikl,ikl->i", gram, _outer(z) + covariance)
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


def step(model: Latent, cells: Cells, rank: int | None = None, law: NoiseLaw = NORMAL) -> Latent:
    """Update the units, the noise and then the rows. Negligible factors are dropped.

    With `rank`, none is, and only so many vary over time: one more is the unit's level.
    """
    units = units_given(rows_of(model), noise_of(model), cells)
    supported, size = cells.mask.any(axis=0), model.loadings.shape[1]
    noise = max(float(units.squares.sum() / units.count.sum()), law.least)
    turned, standard = _standardised(model, units, supported, rank)
    dof = noise_dof(units.squares, units.count, law.kurtosis)
    turned = replace(turned, noise=min(noise, law.most), noise_dof=dof)
    own = None if model.arms is None else model.arms.unit_loadings(model.noise)
    fitted = rows_given(turned, standard, cells, supported, own, rank)
    if fitted.arms is None:
        return fitted
    variance = np.einsum("ikk->ik", units.covariance)[:, size:]
    arms = fitted.arms.with_unit_variance(units.z[:, size:], variance, model.noise)
    return replace(fitted, arms=arms)


def _standardised(
    model: Latent, units: Units, supported: np.ndarray, rank: int | None
) -> tuple[Latent, Units]:
    """The same fit with factors of mean 0 and covariance I, the strongest first.

    Moving z's spread into the loadings saves hundreds of slow steps (Luttinen and Ilin, 2010).
    """
    size, centre = model.loadings.shape[1], units.z.mean(axis=0)
    z = units.z - centre
    root = np.linalg.cholesky((z.T @ z / len(z) + units.covariance.mean(axis=0))[:size, :size])
    w = model.loadings[supported]
    if rank is not None:
        w = w - w.mean(axis=0)
    energy, axes = np.linalg.eigh(root.T @ (w.T @ w / len(w)) @ root)
    to_loadings, to_units = root @ axes, np.linalg.solve(root.T, axes)
    variance = model.loading_variance @ to_loadings**2
    notable = energy > NEGLIGIBLE * variance[supported].mean(axis=0) + NOISE_FLOOR
    kept = np.flatnonzero(notable | (rank is not None))[::-1]

    turn = np.zeros((len(centre), len(centre) - size + len(kept)))
    turn[:size, : len(kept)], turn[size:, len(kept) :] = to_units[:, kept], np.eye(len(turn) - size)
    model = replace(
        model,
        mean=model.mean + model.loadings @ centre[:size],
        loadings=model.loadings @ to_loadings[:, kept],
        loading_variance=variance[:, kept],
        type_share=np.zeros(len(kept)),
    )
    return model, units._replace(z=z @ turn, covariance=turn.T @ units.covariance @ turn)


def rows_given(
    model: Latent,
    units: Units,
    cells: Cells,
    supported: np.ndarray,
    own: np.ndarray | None,
    rank: int | None = None,
) -> Latent:
    """Each row's regression on (1, z), under the prior that the `supported` times' rows show.

    `own` holds the (arms, components) loadings of the last components of z, which stay as they are.
    """
    shared = np.column_stack([model.mean, model.loadings])[supported]
    variance = np.column_stack([model.mean_variance, model.loading_variance])[supported]
    prior_mean, size = shared.mean(axis=0), shared.shape[1]
    shared -= prior_mean
    spread = shared.T @ shared / len(shared) + np.diag(variance.mean(axis=0))
    if rank is not None:
        spread[1 + rank :] = spread[:, 1 + rank :] = 0
    prior = np.linalg.inv(spread + NOISE_FLOOR * np.eye(size))

    def sums(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram, products = _row_sums(units, cells, weight / model.noise, size)
        fixed = np.tile(prior_mean, (cells.arms, 1))
        fixed = fixed if own is None else np.hstack([fixed, own])
        return gram[..., :size], products - np.einsum("atkl,al->atk", gram, fixed)

    gram, products = sums(units.weight)
    arms = model.arms or Arms.alike(np.ones(1), len(model.mean))
    second = np.einsum("ikk->ik", units.covariance) + units.z**2
    known = np.r_[1, (units.weight @ units.z**2 / (units.weight @ second))[: size - 1]]
    shared, variance, arms = tie(arms, gram, products, prior, known)
    if not model.weighted and (units.weight != 1).any():
        # Weights pull a skewed mean aside. They do so alike in all arms, whose terms keep them.
        gram, products = sums(np.ones(len(units.z)))
        products -= np.einsum("atkl,atl->atk", gram, arms.departure)
        shared, covariance = regress(gram.sum(axis=0), products.sum(axis=0), prior)
        variance = np.einsum("tkk->tk", covariance)
        arms = replace(arms, variance=variance + arms.contrast_variance)
    # The prior's own mean is learnt from the same outcomes, and every time inherits its error.
    inherited = 1 / gram[..., 0, 0].sum()
    return replace(
        model,
        mean=shared[:, 0] + prior_mean[0],
        mean_variance=variance[:, 0] + inherited,
        loadings=shared[:, 1:] + prior_mean[1:],
        loading_variance=variance[:, 1:] + inherited,
        arms=model.arms and replace(arms, variance=arms.variance + inherited),
    )


def _row_sums(
    units: Units, cells: Cells, precision: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Over (arms, times): Σ w·E[u·(1, z)ᵀ] and Σ w·y·u, where u is the first `size` of (1, z)."""
    z = _with_one(units.z)
    second = _outer(z)
    second[:, 1:, 1:] += units.covariance
    second, first = _flat(second[:, :size]) * precision[:, None], z[:, :size] * precision[:, None]
    grams, products = zip(*((m.T @ second, v.T @ first) for v, m in cells.by_arm()), strict=True)
    return np.reshape(grams, (cells.arms, -1, size, z.shape[1])), np.array(products)


def _with_one(z: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(z)), z])


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[..., :, None] * rows[..., None, :]


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])
