"""Calibrated intervals for `nn`, `factor` and `blend`, and their scores on held-out cells.

Everything here works on one layer: one arm within one context category. Its outcomes `y` are
(units, times) float64, NaN where the cell is not seen in the layer.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dcf.inference.blend import MODEL_FIELDS, Model, Neighbours, calibrate, estimate_with_error
from dcf.inference.normal import z_value
from dcf.model import low_rank
from dcf.model.latent import Cells, Latent, Posterior

METHODS = ("nn", "factor", "blend")
SCORED = (*METHODS, "time mean", "unit mean")
HIDDEN_SHARE = 0.1
# Rows are predicted in runs of about this many cells, whose temporaries stay in the cache.
RUN_CELLS = 32_768


class Scores(NamedTuple):
    """Sums over a layer's held-out cells, which add up across layers; arrays are over SCORED."""

    cells: int
    squared_error: np.ndarray
    absolute_error: np.ndarray
    covered: np.ndarray
    """Outcomes inside the predictive interval; NaN for the baselines, which have none."""
    gap_squares: np.ndarray
    """(SCORED, SCORED) squares of the per-cell difference between two squared errors."""


def hide(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A tenth of the seen cells at random, leaving every unit and every time at least one."""
    seen = ~np.isnan(y)
    rank = np.where(seen, rng.random(y.shape), -1.0)
    spare = seen & (rank < rank.max(axis=0, initial=-1))
    spare &= rank < rank.max(axis=1, keepdims=True, initial=-1)
    wanted = min(int(np.ceil(HIDDEN_SHARE * seen.sum())), int(spare.sum()))
    hidden = np.zeros(y.shape, bool)
    hidden.flat[rng.choice(np.flatnonzero(spare), wanted, replace=False)] = True
    return hidden


def fit(
    y: np.ndarray,
    hidden: np.ndarray,
    neighbours: Neighbours,
    sigma: float,
    alpha: float,
    rng: np.random.Generator,
) -> tuple[Model, Scores]:
    """Fit and calibrate a layer's model on a sample of units, and score every method.

    `y` includes the cells that `hide` chose, but the distances behind `neighbours` must not have
    seen them. `sigma` is the paper's σ̂, or NaN.
    """
    seen = ~np.isnan(y)
    if not hidden.any() or np.ptp(y[seen]) == 0:
        return _no_model(y.shape[1]), _score(np.zeros((len(SCORED), 0)), np.zeros((3, 0)))
    rows = seen.any(axis=1)
    y, hidden = y[rows], hidden[rows]
    training, held_out = np.where(hidden, np.nan, y), y[hidden]
    time_mean, unit_mean = _baselines(y, hidden)
    # Without a neighbour nn falls back on the time's mean, which must not hold a hidden outcome.
    fallback = np.full(y.shape, neighbours.time_mean, np.float64)
    fallback[hidden] = time_mean
    count = neighbours.count[rows]
    neighbours = Neighbours(count, np.where(count > 0, neighbours.mean[rows], fallback))
    nn = neighbours.mean[hidden]

    centre, scale = np.nanmean(y), np.nanstd(y)
    nn_error = np.mean((held_out - nn) ** 2) / scale**2
    choice = low_rank.choose((y - centre) / scale, hidden, nn_error, sigma / scale, rng)
    trained, final = (
        _in_outcome_units(latent, centre, scale, seen.any(axis=0))
        for latent in (choice.trained, choice.final)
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
    noise = (model.pure_noise * belief.noise_ratio)[np.nonzero(hidden)[0]]
    answers = [estimate_with_error(model, belief, neighbours, method) for method in METHODS]
    estimates = np.array([*(estimate[hidden] for estimate, _ in answers), time_mean, unit_mean])
    reach = z_value(alpha) * np.sqrt([variance[hidden] + noise for _, variance in answers])
    unseen = np.isnan(y) & ~np.isnan(belief.estimate)
    nn_gap, _, blend_gap = (
        np.where(unseen, estimate - belief.estimate, 0).sum(axis=0)
        / np.maximum(unseen.sum(axis=0), 1)
        for estimate, _ in answers
    )
    model = replace(model, **vars(final), nn_gap=nn_gap, blend_gap=blend_gap)
    return model, _score(held_out - estimates, reach)


def predict(
    model: Model, y: np.ndarray, neighbours: Neighbours | None, method: str, alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimate of θ and its 1 − `alpha` interval, each (units, times); rows are independent.

    `factor` needs no `neighbours`, and is NaN for a unit or a time that was never seen. `nn` is NaN
    without a neighbour, and `blend` where both are. Without a model, every interval is NaN.
    """
    estimate, lower, upper = (np.full(y.shape, np.nan) for _ in range(3))
    if np.isnan(model.noise):
        if neighbours is not None and method != "factor":
            estimate[:] = neighbours.mean
        return estimate, lower, upper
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
        estimate[rows], variance = estimate_with_error(model, belief, near, method)
        half_width = z * np.sqrt(variance)
        np.subtract(estimate[rows], half_width, out=lower[rows])
        np.add(estimate[rows], half_width, out=upper[rows])
    return estimate, lower, upper


def effect_interval(
    estimate: Any,
    lower: Any,
    upper: Any,
    control_estimate: Any,
    control_lower: Any,
    control_upper: Any,
) -> tuple[Any, Any, Any]:
    """An arm's effect per cell with its interval, on arrays of any kind, lazy ones included.

    Two arms are estimated from different outcomes, so their half-widths add in quadrature.
    """
    effect = estimate - control_estimate
    below = np.hypot(estimate - lower, control_upper - control_estimate)
    above = np.hypot(upper - estimate, control_estimate - control_lower)
    return effect, effect - below, effect + above


def _factor(latent: Latent, y: np.ndarray) -> Posterior:
    """The low-rank model's posterior, with a NaN estimate for units and times never seen."""
    cells = Cells.of(y - latent.mean)
    centred = replace(latent, mean=np.zeros(len(latent.mean)))
    belief = low_rank.posterior(centred, cells)
    np.add(belief.estimate, latent.mean, out=belief.estimate)
    belief.estimate[~cells.mask.any(axis=1)] = np.nan
    return belief


def _baselines(y: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each hidden cell, the mean of the others at its time and of its unit's visible cells."""
    unit, time = np.nonzero(hidden)
    values, mask = Cells.of(y)
    time_mean = (values.sum(axis=0)[time] - y[hidden]) / (mask.sum(axis=0)[time] - 1)
    values[hidden] = mask[hidden] = 0
    return time_mean, values.sum(axis=1)[unit] / mask.sum(axis=1)[unit]


def _score(errors: np.ndarray, reach: np.ndarray) -> Scores:
    """Sum (SCORED, cells) errors, given the methods' predictive half-widths."""
    squares = errors**2
    covered = np.full(len(SCORED), np.nan)
    covered[: len(METHODS)] = (np.abs(errors[: len(METHODS)]) <= reach).sum(axis=1)
    gaps = np.array([((squares - row) ** 2).sum(axis=1) for row in squares])
    return Scores(errors.shape[1], squares.sum(axis=1), np.abs(errors).sum(axis=1), covered, gaps)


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
    )


def _no_model(times: int) -> Model:
    sizes = {"time": times, "component": 1}
    shapes = {name: [sizes[dim] for dim in dims] for name, (dims, _) in MODEL_FIELDS.items()}
    values: dict[str, Any] = {name: np.full(shape, np.nan)[()] for name, shape in shapes.items()}
    return Model(**values)
