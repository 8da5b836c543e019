"""Probabilistic PCA with missing cells, fitted by variational Bayes (Ilin and Raiko, 2010).

Y[i, t] = ⟨R[arm, t], (1, z[i])⟩ + noise, where z[i] is standard normal. The rows R share a normal
prior that is learnt from all times, so a time with few outcomes borrows from the others; `arms`
ties the rows of several arms together. A step finds z given R, and then R given z.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf.lowrank.arms import Arms, tie
from dcf.lowrank.beliefs import Units, flat, noise_of, outer, rows_of, units_given, with_one
from dcf.lowrank.latent import COMMON_NOISE, NOISE_FLOOR, Cells, Latent, noise_dof
from dcf.lowrank.regression import regress

MAX_STEPS = 25
"""Past this, what still moves is a weak component, by far less than its own uncertainty."""
TOLERANCE = 0.002
"""A step that moves the fit by less than this share of its own uncertainty is the last."""
NEGLIGIBLE = 0.05
"""A component whose loadings are this small beside their uncertainty has nothing left to say."""


class NoiseLaw(NamedTuple):
    """What an outcome's family says of the noise before any is seen."""

    least: float = NOISE_FLOOR
    most: float = np.inf
    kurtosis: float = 0.0
    """Beyond the normal's. It makes units seem to differ in their noise by chance alone."""


NORMAL = NoiseLaw()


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


def step(model: Latent, cells: Cells, rank: int | None = None, law: NoiseLaw = NORMAL) -> Latent:
    """Update the units, the noise and then the rows. Negligible factors are dropped.

    With `rank`, none is, and only so many vary over time: one more is the unit's level.
    """
    units = units_given(rows_of(model), noise_of(model), cells)
    supported, size = np.asarray(cells.mask.any(axis=0)), model.loadings.shape[1]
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
    z = with_one(units.z)
    second = outer(z)
    second[:, 1:, 1:] += units.covariance
    second, first = flat(second[:, :size]) * precision[:, None], z[:, :size] * precision[:, None]
    grams, products = zip(*((m.T @ second, v.T @ first) for v, m in cells.by_arm()), strict=True)
    return np.reshape(grams, (cells.arms, -1, size, z.shape[1])), np.array(products)
