"""Probabilistic PCA with missing cells, fitted by variational Bayes (Ilin and Raiko, 2010).

Y[i, t] = ⟨R[t], (1, z[i])⟩ + noise, where z[i] is standard normal. The rows R share a normal prior
that is learnt from all times, so a time with few outcomes borrows from the others. A step finds z
given R, and then R given z. `methods.auto` states the objective, and takes the same steps with the
rows of several arms tied together.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcf.lowrank.posterior import (
    COMMON_NOISE,
    NOISE_FLOOR,
    CellPosterior,
    Latent,
    RowPosterior,
    UnitPosterior,
    WeightedOutcomes,
    flat,
    noise_dof,
    outer,
    own_arm,
    predictor_mean,
    predictor_variance,
    unit_posterior,
    with_one,
)
from dcf.lowrank.regression import diagonal, regress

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


def _rows_of(model: Latent) -> RowPosterior:
    return RowPosterior(model.rows[None], model.row_variance[None])


def posterior(model: Latent, cells: WeightedOutcomes) -> CellPosterior:
    """θ given each unit's outcomes."""
    rows = _rows_of(model)
    units = unit_posterior(rows, model.noise_model, cells)
    (estimate,) = predictor_mean(rows.mean, units.z)
    (variance,) = predictor_variance(rows, units)
    return CellPosterior(estimate, variance, units.z, units.noise_ratio)


def drawn_residuals(
    model: Latent,
    cells: WeightedOutcomes,
    rng: np.random.Generator,
    rows: RowPosterior | None = None,
) -> np.ndarray:
    """√weight·(outcome − a random draw of θ), 0 where unseen: noise, if the model misses nothing.

    Residuals from the estimate would not do, since fitting leaves its own pattern in them. With
    several arms, `rows` are theirs and `model` is the part that they share.
    """
    rows = rows or _rows_of(model)
    units = unit_posterior(rows, model.noise_model, cells)
    covariance = (units.noise_ratio * units.weight)[:, None, None] * units.covariance
    z_error = np.linalg.cholesky(covariance) @ rng.standard_normal((*units.z.shape, 1))
    loading_error = np.sqrt(model.loading_variance) * rng.standard_normal(model.loadings.shape)
    mean_error = np.sqrt(model.mean_variance) * rng.standard_normal(model.mean.shape)
    drawn_rows = rows.mean.copy()
    drawn_rows[..., : 1 + model.rank] += np.column_stack([mean_error, loading_error])
    drawn = own_arm(predictor_mean(drawn_rows, units.z + z_error[..., 0]), cells.arm)
    root_weight = np.sqrt(np.where(cells.weight > 0, cells.weight, 1))
    return (cells.values - cells.weight * drawn) / root_weight


def start(cells: WeightedOutcomes, weighted: bool) -> Latent:
    """The model with no factor, for outcomes of mean about 0 and variance about 1."""
    count = cells.weight.sum(axis=0) + 1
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
    )


def extend(model: Latent, loadings: np.ndarray, variance: float = 0.0) -> Latent:
    """The model with (time, component) further loadings, as a start for more steps."""
    return replace(
        model,
        loadings=np.hstack([model.loadings, loadings]),
        loading_variance=np.hstack([model.loading_variance, np.full_like(loadings, variance)]),
        type_share=np.zeros(model.rank + loadings.shape[1]),
    )


def refine(model: Latent, cells: WeightedOutcomes, rank: int | None = None) -> Latent:
    """Take steps until the noise settles; `converged` is false if MAX_STEPS came first."""
    (units, times), outcomes = cells.weight.shape, cells.weight.sum()
    for number in range(MAX_STEPS):
        previous, model = model, step(model, cells, rank)
        parameters = model.rank * units + (model.rank + 1) * times
        if number and abs(previous.noise / model.noise - 1) * outcomes < TOLERANCE * parameters:
            return replace(model, converged=True)
    return replace(model, converged=False)


def step(model: Latent, cells: WeightedOutcomes, rank: int | None = None) -> Latent:
    """Update the units, the noise and then the rows. Negligible factors are dropped.

    With `rank`, none is, and only so many vary over time: one more is the unit's level.
    """
    units, seen_times = unit_posterior(_rows_of(model), model.noise_model, cells), cells.seen_times
    model, units = standardised(
        with_noise(model, units.squares, cells.count), units, seen_times, rank
    )
    regression = RowRegression(model, units, cells, seen_times, rank)
    gram, products = regression.sums(units.weight)
    mean, covariance = regress(gram[0], products[0], regression.prior_precision)
    return regression.fitted(mean, diagonal(covariance) + prior_mean_variance(gram))


def with_noise(
    model: Latent, squares: np.ndarray, count: np.ndarray, law: NoiseLaw = NORMAL
) -> Latent:
    """σ² becomes the expected mean squared residual, as far as the `law` allows.

    `squares` holds each unit's expected sum of them, and `count` its number of outcomes.
    """
    noise = max(float(squares.sum() / count.sum()), law.least)
    dof = noise_dof(squares, count, law.kurtosis)
    return replace(model, noise=min(noise, law.most), noise_dof=dof)


def standardised(
    model: Latent, units: UnitPosterior, seen_times: np.ndarray, rank: int | None
) -> tuple[Latent, UnitPosterior]:
    """The same fit with factors of mean 0 and covariance I, the strongest first.

    Moving z's spread into the loadings saves hundreds of slow steps (Luttinen and Ilin, 2010).
    Components of z beyond the model's factors are centred, and not rotated.
    """
    size, centre = model.rank, units.z.mean(axis=0)
    z = units.z - centre
    second_moment = z.T @ z / len(z) + units.covariance.mean(axis=0)
    root = np.linalg.cholesky(second_moment[:size, :size])
    loadings = model.loadings[seen_times]
    if rank is not None:
        loadings = loadings - loadings.mean(axis=0)
    energy, axes = np.linalg.eigh(root.T @ (loadings.T @ loadings / len(loadings)) @ root)
    to_loadings, to_units = root @ axes, np.linalg.solve(root.T, axes)
    variance = model.loading_variance @ to_loadings**2
    notable = energy > NEGLIGIBLE * variance[seen_times].mean(axis=0) + NOISE_FLOOR
    kept = np.flatnonzero(notable | (rank is not None))[::-1]

    others = len(centre) - size
    rotation = np.zeros((size + others, len(kept) + others))
    rotation[:size, : len(kept)] = to_units[:, kept]
    rotation[size:, len(kept) :] = np.eye(others)
    model = replace(
        model,
        mean=model.mean + model.loadings @ centre[:size],
        loadings=model.loadings @ to_loadings[:, kept],
        loading_variance=variance[:, kept],
        type_share=np.zeros(len(kept)),
    )
    covariance = rotation.T @ units.covariance @ rotation
    return model, units._replace(z=z @ rotation, covariance=covariance)


class RowRegression:
    """Each row's regression on u = (1, factors), under the prior that the model's rows show.

    That prior is normal, with the mean and the covariance of the rows at the `seen_times`.
    """

    def __init__(
        self,
        model: Latent,
        units: UnitPosterior,
        cells: WeightedOutcomes,
        seen_times: np.ndarray,
        rank: int | None,
    ) -> None:
        self._model, self._units, self._cells = model, units, cells
        rows, variance = model.rows[seen_times], model.row_variance[seen_times]
        self.prior_mean = rows.mean(axis=0)
        rows -= self.prior_mean
        spread = rows.T @ rows / len(rows) + np.diag(variance.mean(axis=0))
        if rank is not None:
            spread[1 + rank :] = spread[:, 1 + rank :] = 0
        self.prior_precision = np.linalg.inv(spread + NOISE_FLOOR * np.eye(len(spread)))

    def sums(
        self, unit_weight: np.ndarray, fixed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over (arms, times): Σ w·E[u·uᵀ]/σ², and Σ w·E[u·(y − the prior's prediction)]/σ².

        `fixed` holds the (arms, some) loadings of any components of z beyond the factors.
        """
        z, size, arms = with_one(self._units.z), len(self.prior_mean), self._cells.arms
        precision = (unit_weight / self._model.noise)[:, None]
        second_moment = outer(z)
        second_moment[:, 1:, 1:] += self._units.covariance
        first, second = z[:, :size] * precision, flat(second_moment[:, :size]) * precision
        grams, products = [], []
        for values, weight in self._cells.by_arm():
            grams.append(weight.T @ second)
            products.append(values.T @ first)
        gram = np.reshape(grams, (arms, -1, size, z.shape[1]))
        expected = np.tile(self.prior_mean, (arms, 1))
        if fixed is not None:
            expected = np.hstack([expected, fixed])
        return gram[..., :size], np.array(products) - np.einsum("atkl,al->atk", gram, expected)

    def fitted(self, departure: np.ndarray, variance: np.ndarray) -> Latent:
        """The model whose rows are the prior's mean plus a (times, 1 + rank) `departure`."""
        return replace(
            self._model,
            mean=departure[:, 0] + self.prior_mean[0],
            mean_variance=variance[:, 0].copy(),
            loadings=departure[:, 1:] + self.prior_mean[1:],
            loading_variance=variance[:, 1:].copy(),
        )


def prior_mean_variance(gram: np.ndarray) -> float:
    """The prior's own mean is learnt from the same outcomes, and every row inherits its error."""
    return 1 / gram[..., 0, 0].sum()
