"""A layer's low-rank model beside the neighbours: their blend, and the error to expect of each.

Everything here works on one layer: one arm within one context category. Its outcomes `y` are
(units, times) float64, NaN where the cell is not seen in the layer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcf.core.cells import z_value
from dcf.core.draws import sample_size
from dcf.core.state import declared, from_arrays, stored
from dcf.lowrank import choice
from dcf.lowrank.posterior import NOISE_FLOOR, CellPosterior, Latent, WeightedOutcomes
from dcf.methods._base import Answer
from dcf.methods._heldout import HeldOut
from dcf.neighbours.search import Neighbours

_OWN_SHARE = 0.1
"""How much of the difference between nn and blend is taken from the cell, the rest being its unit's
mean square. The cell's alone would leave errors too even for two arms' intervals to be combined."""
_CHANCE = 3.0
"""Standard errors within which a held-out error is put down to chance, as in 699 runs of 700."""
_RUN_CELLS = 32_768
"""Rows are predicted in runs of about this many cells, whose temporaries stay in the cache."""


@dataclass(frozen=True)
class LayerModel(Latent):
    """A layer's low-rank model, and what held-out cells said of it."""

    pure_noise: float = stored("The part of the noise that no method predicts, as a variance.")
    factor_excess: float = stored("Variance of the means that the low-rank model misses.")
    nn_excess: float = stored("Held-out squared error of the neighbours beyond pure noise.")
    nn_weight: float = stored("Largest weight of the neighbours in the blend.")
    blend_excess: float = stored("Variance added to the blend per unit of the neighbours' weight.")
    nn_gap: np.ndarray = stored("Mean of nn less the low-rank estimate over unseen cells.", "time")
    blend_gap: np.ndarray = stored(
        "Mean of blend less the low-rank estimate over unseen cells.", "time"
    )


LAYER_MODELS = declared(LayerModel, "model", ("arm", "stratum"))
"""The variables of the tuning store that hold every layer's model."""

WithVariance = tuple[np.ndarray, np.ndarray]
"""An estimate and its expected squared error, each (units, times)."""
Combine = Callable[[LayerModel, CellPosterior, Any], WithVariance]
"""One of the three functions below; the last argument is the `Neighbours`."""


def from_factors(model: LayerModel, posterior: CellPosterior, _: object = None) -> WithVariance:
    """The model's estimate f, and its variance v with what held-out cells said that it misses."""
    return posterior.estimate, posterior.variance + model.factor_excess


def from_both(model: LayerModel, posterior: CellPosterior, neighbours: Neighbours) -> WithVariance:
    """f + w·d, where d is nn − f and w = nn_weight·v/(v + σ²/n)."""
    step = _blending(model, posterior, neighbours)
    return posterior.estimate + step.weight * step.apart, step.variance


def from_neighbours(
    model: LayerModel, posterior: CellPosterior, neighbours: Neighbours
) -> WithVariance:
    """nn, whose error is that of the blend plus the known (1 − w)·d."""
    step = _blending(model, posterior, neighbours)
    squared = _OWN_SHARE * step.apart**2 + (1 - _OWN_SHARE) * step.usual
    return neighbours.mean, step.variance + (1 - step.weight) ** 2 * squared


class _Blending(NamedTuple):
    """The step from the model towards the neighbours."""

    apart: np.ndarray
    """d, or 0 where either has no estimate."""
    usual: np.ndarray
    """(units, 1) the unit's mean d²."""
    weight: np.ndarray
    variance: np.ndarray
    """Of the blend."""


def _blending(model: LayerModel, posterior: CellPosterior, neighbours: Neighbours) -> _Blending:
    _, variance = from_factors(model, posterior)
    apart = neighbours.mean - posterior.estimate
    paired = ~np.isnan(apart)
    apart = np.where(paired, apart, 0.0)
    weight = model.nn_weight * _precision_share(variance, neighbours.count, model.pure_noise)
    usual = (np.einsum("it,it->i", apart, apart) / np.maximum(paired.sum(axis=1), 1))[:, None]
    # The best step towards the neighbours removes its own square from the error, but never more
    # than an independent estimate would.
    saved = np.minimum(weight * usual, model.nn_weight * variance)
    variance += weight * (model.blend_excess - saved)
    return _Blending(apart, usual, weight, variance)


def _precision_share(variance: np.ndarray, count: np.ndarray, noise: float) -> np.ndarray:
    """The neighbours' weight beside the factor model if they were unbiased and independent."""
    information = variance * count
    return information / (information + noise)


def _calibrate(
    factor_error: np.ndarray,
    nn_error: np.ndarray,
    variance: np.ndarray,
    count: np.ndarray,
    noise: float,
    unresolved: float,
) -> dict[str, Any]:
    """The blend's weight, and what each method misses, as fields of a `LayerModel`.

    The arrays are over held-out cells: outcome less each estimate, the model's posterior variance
    and the neighbour count. `noise` and `unresolved` are the model's own variances.
    """

    def blend(variance: np.ndarray, noise: float) -> tuple[float, np.ndarray, np.ndarray]:
        share = _precision_share(variance, count, noise)
        step = share * (factor_error - nn_error)
        most = float(np.clip(step @ factor_error / (step @ step), 0, 1)) if step.any() else 0.0
        return most, most * share, factor_error - most * step

    # What the neighbours predict better than the model does was not noise after all.
    floor = NOISE_FLOOR * noise
    _, _, best_error = blend(variance + unresolved, min(noise, np.mean(nn_error**2) + floor))
    pure_noise = max(noise - unresolved - beyond_chance(noise - best_error**2), floor)
    expected = pure_noise + variance + unresolved
    factor_excess = unresolved + beyond_chance(factor_error**2 - expected)
    variance = variance + factor_excess
    nn_weight, weight, blend_error = blend(variance, pure_noise)
    missed = beyond_chance(blend_error**2 - pure_noise - (1 - nn_weight * weight) * variance)
    return {
        "pure_noise": pure_noise,
        "factor_excess": factor_excess,
        "blend_excess": missed / float(weight.mean()) if nn_weight else 0.0,
        "nn_excess": max(float(np.mean(nn_error**2)) - pure_noise, 0.0),
        "nn_weight": nn_weight,
    }


def beyond_chance(values: np.ndarray) -> float:
    """The mean of `values` where it is clearly positive, falling to 0 as it comes within chance."""
    mean, chance = values.mean(), _CHANCE * values.std() / np.sqrt(len(values))
    return float(mean - chance**2 / mean) if mean > chance else 0.0


class Calibrated(NamedTuple):
    final: LayerModel
    held_out: LayerModel
    """With the same choices, fitted without the scoring cells."""
    blend_errors: np.ndarray
    """Outcome less the blend, at each choosing cell."""


def fit(
    held: HeldOut,
    neighbours: Neighbours,
    time_mean: np.ndarray,
    sigma: float,
    rng: np.random.Generator,
    rank: int | None = None,
) -> Calibrated:
    """Fit and calibrate a layer's model on a sample of units.

    The distances behind `neighbours` must not have seen the choosing cells. `time_mean` is the
    whole trial's, and `sigma` is the paper's σ̂, or NaN.
    """
    seen = ~np.isnan(held.outcome)
    if not held.choosing.any() or np.ptp(held.outcome[seen]) == 0:
        none = _no_model(seen.shape[1])
        return Calibrated(none, none, np.full(held.choosing.sum(), np.nan))
    rows = seen.any(axis=1)
    y, hidden, scoring = held.take(rows)
    training, held_out = np.where(hidden, np.nan, y), y[hidden]
    # Without a neighbour nn falls back on the time's mean, which must not hold a hidden outcome.
    fallback = np.where(held.choosing, held.others_mean(), time_mean)
    mean = np.where(neighbours.count > 0, neighbours.mean, fallback)
    neighbours = Neighbours(neighbours.count, mean).take(rows)
    nn = neighbours.mean[hidden]

    centre, scale = np.nanmean(y), np.nanstd(y)
    nn_error = np.mean((held_out - nn) ** 2) / scale**2
    standard = (y - centre) / scale
    chosen = choice.choose(standard, hidden, scoring, nn_error, sigma / scale, rng, rank)
    trained, final, unscored = (
        _in_outcome_units(latent, centre, scale, seen.any(axis=0))
        for latent in (chosen.trained, chosen.final, chosen.held_out)
    )
    posterior = _factor(trained, training)
    posterior.estimate[hidden] = choice.held_out_estimates(trained, posterior, y, hidden)
    calibration = _calibrate(
        held_out - posterior.estimate[hidden],
        held_out - nn,
        posterior.variance[hidden],
        neighbours.count[hidden],
        trained.noise,
        chosen.unresolved * scale**2,
    )

    no_gap = np.zeros(y.shape[1])
    model = LayerModel(**vars(trained), **calibration, nn_gap=no_gap, blend_gap=no_gap)
    blend, _ = from_both(model, posterior, neighbours)
    unseen = np.isnan(y) & ~np.isnan(posterior.estimate)

    def gap(estimate: np.ndarray) -> np.ndarray:
        total = np.where(unseen, estimate - posterior.estimate, 0).sum(axis=0)
        return total / np.maximum(unseen.sum(axis=0), 1)

    model = replace(model, nn_gap=gap(neighbours.mean), blend_gap=gap(blend))
    errors = held_out - blend[hidden]
    return Calibrated(replace(model, **vars(final)), replace(model, **vars(unscored)), errors)


def run_units(times: int) -> int:
    """Units that are predicted at once; with fewer than 16, Python would take most of the time."""
    return sample_size(times, _RUN_CELLS, least=16, most=np.inf)


def predict(
    model: LayerModel, y: np.ndarray, neighbours: Neighbours | None, combine: Combine, alpha: float
) -> Answer:
    """θ̂ ± z·√(expected squared error), as `combine` has them; rows are independent.

    The model has no estimate for a unit or a time that was never seen. Without a model, the
    estimate is the neighbours' and every interval is NaN.
    """
    estimate, lower, upper = (np.full(y.shape, np.nan) for _ in range(3))
    noise = np.full((len(y), 1), np.nan)
    if np.isnan(model.noise):
        if neighbours is not None:
            estimate[:] = neighbours.mean
        return Answer(estimate, lower, upper)
    if (present := model.type_share > 0).any():  # Types of no share are padding.
        model = replace(
            model,
            loadings=model.loadings[:, present],
            loading_variance=model.loading_variance[:, present],
            type_share=model.type_share[present],
        )
    step, z = run_units(y.shape[1]), z_value(alpha)
    for start in range(0, len(y), step):
        rows = slice(start, start + step)
        near = neighbours and neighbours.take(rows)
        posterior = _factor(model, y[rows])
        estimate[rows], variance = combine(model, posterior, near)
        if near:  # The tuning sample may hold nobody at a time where the whole trial does.
            alone = np.isnan(posterior.estimate) & (near.count > 0)
            estimate[rows][alone] = near.mean[alone]
            variance[alone] = model.nn_excess + model.pure_noise / near.count[alone]
        noise[rows, 0] = model.pure_noise * posterior.noise_ratio
        half_width = z * np.sqrt(variance)
        np.subtract(estimate[rows], half_width, out=lower[rows])
        np.add(estimate[rows], half_width, out=upper[rows])
    return Answer(estimate, lower, upper, noise=noise)


def _factor(latent: Latent, y: np.ndarray) -> CellPosterior:
    """The low-rank model's posterior, with a NaN estimate for units and times never seen."""
    cells = WeightedOutcomes.of(y - latent.mean)
    centred = replace(latent, mean=np.zeros(len(latent.mean)))
    posterior = choice.posterior(centred, cells)
    np.add(posterior.estimate, latent.mean, out=posterior.estimate)
    posterior.estimate[~cells.weight.any(axis=1)] = np.nan
    return posterior


def _in_outcome_units(latent: Latent, centre: float, scale: float, seen: np.ndarray) -> Latent:
    """Undo the standardisation; a model of no component gets one of zeros, for ease of storage."""
    pad = int(not latent.type_share.size)
    return Latent(
        np.where(seen, centre + scale * latent.mean, np.nan),
        scale**2 * latent.mean_variance,
        np.pad(scale * latent.loadings, ((0, 0), (0, pad))),
        np.pad(scale**2 * latent.loading_variance, ((0, 0), (0, pad))),
        np.pad(latent.type_share, (0, pad)),
        scale**2 * latent.offset_variance,
        scale**2 * latent.noise,
        latent.noise_dof,
        latent.weighted,
        converged=latent.converged,
    )


def _no_model(times: int) -> LayerModel:
    sizes = {"time": times, "component": 1}
    arrays = {
        name: np.full([sizes[dim] for dim in variable.dims], np.nan)
        for name, variable in declared(LayerModel, "model").items()
    }
    return from_arrays(LayerModel, arrays, "model")
