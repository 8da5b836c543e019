"""A layer's low-rank model, calibrated beside the neighbours, and the intervals that it gives.

Everything here works on one layer: one arm within one context category. Its outcomes `y` are
(units, times) float64, NaN where the cell is not seen in the layer.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcf.core.cells import z_value
from dcf.core.layers import others_mean
from dcf.lowrank import low_rank
from dcf.lowrank.latent import Cells, Latent, Posterior
from dcf.methods._blend import MODEL_FIELDS, Combine, Model, calibrate, from_both, from_neighbours
from dcf.methods._cells import Answer
from dcf.methods._heldout import HeldOut
from dcf.neighbours.finder import Neighbours

# Rows are predicted in runs of about this many cells, whose temporaries stay in the cache.
RUN_CELLS = 32_768


class Calibrated(NamedTuple):
    final: Model
    blind: Model
    """With the same choices, fitted without the scoring cells."""
    blend_errors: np.ndarray
    """Outcome less the blend, at each choosing cell."""


def fit(
    held: HeldOut,
    neighbours: Neighbours,
    sigma: float,
    rng: np.random.Generator,
    rank: int | None = None,
) -> Calibrated:
    """Fit and calibrate a layer's model on a sample of units.

    The distances behind `neighbours` must not have seen the choosing cells. `sigma` is the paper's
    σ̂, or NaN.
    """
    seen = ~np.isnan(held.outcome)
    if not held.choosing.any() or np.ptp(held.outcome[seen]) == 0:
        none = _no_model(seen.shape[1])
        return Calibrated(none, none, np.full(held.choosing.sum(), np.nan))
    rows = seen.any(axis=1)
    y, hidden, scoring = (array[rows] for array in held)
    training, held_out = np.where(hidden, np.nan, y), y[hidden]
    # Without a neighbour nn falls back on the time's mean, which must not hold a hidden outcome.
    counts = seen.sum(axis=0)
    others = others_mean(np.nansum(y, axis=0) / np.maximum(counts, 1), counts, y)
    fallback = np.where(hidden, others, np.asarray(neighbours.time_mean))
    count = neighbours.count[rows]
    neighbours = Neighbours(count, np.where(count > 0, neighbours.mean[rows], fallback))
    nn = neighbours.mean[hidden]

    centre, scale = np.nanmean(y), np.nanstd(y)
    nn_error = np.mean((held_out - nn) ** 2) / scale**2
    standard = (y - centre) / scale
    choice = low_rank.choose(standard, hidden, scoring, nn_error, sigma / scale, rng, rank)
    trained, final, blind = (
        _in_outcome_units(latent, centre, scale, seen.any(axis=0))
        for latent in (choice.trained, choice.final, choice.blind)
    )
    belief = _factor(trained, training)
    belief.estimate[hidden] = low_rank.held_out_estimates(trained, belief, y, hidden)
    calibration = calibrate(
        held_out - belief.estimate[hidden],
        held_out - nn,
        belief.variance[hidden],
        neighbours.count[hidden],
        trained.noise,
        choice.unresolved * scale**2,
    )

    no_gap = np.zeros(y.shape[1])
    model = Model(**vars(trained), **calibration, nn_gap=no_gap, blend_gap=no_gap)
    estimates = [combine(model, belief, neighbours)[0] for combine in (from_neighbours, from_both)]
    unseen = np.isnan(y) & ~np.isnan(belief.estimate)
    nn_gap, blend_gap = (
        np.where(unseen, estimate - belief.estimate, 0).sum(axis=0)
        / np.maximum(unseen.sum(axis=0), 1)
        for estimate in estimates
    )
    model = replace(model, nn_gap=nn_gap, blend_gap=blend_gap)
    errors = held_out - estimates[1][hidden]
    return Calibrated(replace(model, **vars(final)), replace(model, **vars(blind)), errors)


def predict(
    model: Model, y: np.ndarray, neighbours: Neighbours | None, combine: Combine, alpha: float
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
    step, z = max(16, RUN_CELLS // y.shape[1]), z_value(alpha)
    for start in range(0, len(y), step):
        rows = slice(start, start + step)
        near = neighbours and Neighbours(neighbours.count[rows], neighbours.mean[rows])
        belief = _factor(model, y[rows])
        estimate[rows], variance = combine(model, belief, near)
        noise[rows, 0] = model.pure_noise * belief.noise_ratio
        half_width = z * np.sqrt(variance)
        np.subtract(estimate[rows], half_width, out=lower[rows])
        np.add(estimate[rows], half_width, out=upper[rows])
    return Answer(estimate, lower, upper, noise=noise)


def _factor(latent: Latent, y: np.ndarray) -> Posterior:
    """The low-rank model's posterior, with a NaN estimate for units and times never seen."""
    cells = Cells.of(y - latent.mean)
    centred = replace(latent, mean=np.zeros(len(latent.mean)))
    belief = low_rank.posterior(centred, cells)
    np.add(belief.estimate, latent.mean, out=belief.estimate)
    belief.estimate[~cells.mask.any(axis=1)] = np.nan
    return belief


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
        settled=latent.settled,
    )


def _no_model(times: int) -> Model:
    sizes = {"time": times, "component": 1}
    shapes = {name: [sizes[dim] for dim in dims] for name, (dims, _) in MODEL_FIELDS.items()}
    values: dict[str, Any] = {name: np.full(shape, np.nan)[()] for name, shape in shapes.items()}
    return Model(**values)
