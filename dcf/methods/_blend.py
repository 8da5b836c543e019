"""The neighbours beside the low-rank model: their blend, and the error to expect of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcf.lowrank.latent import LATENT_FIELDS, NOISE_FLOOR, Latent, Posterior
from dcf.neighbours.finder import Neighbours

# How much of the difference between nn and blend is taken from the cell, the rest being its unit's
# mean square. The cell's alone would leave errors too even for two arms' intervals to be combined.
OWN_SHARE = 0.1
# A held-out error within this many standard errors of what the model expects is put down to chance.
CHANCE = 3.0


@dataclass(frozen=True)
class Model(Latent):
    """A layer's low-rank model and what held-out cells said of it; see MODEL_FIELDS."""

    pure_noise: float
    factor_excess: float
    nn_excess: float
    nn_weight: float
    blend_excess: float
    nn_gap: np.ndarray
    blend_gap: np.ndarray


MODEL_FIELDS = LATENT_FIELDS | {
    "pure_noise": ((), "The part of the noise that no method predicts, as a variance."),
    "factor_excess": ((), "Variance of the means that the low-rank model misses."),
    "nn_excess": ((), "Held-out squared error of the neighbours beyond pure noise."),
    "nn_weight": ((), "Largest weight of the neighbours in the blend."),
    "blend_excess": ((), "Variance added to the blend per unit of the neighbours' weight."),
    "nn_gap": (("time",), "Mean of nn less the low-rank estimate over unseen cells."),
    "blend_gap": (("time",), "Mean of blend less the low-rank estimate over unseen cells."),
}


Estimate = tuple[np.ndarray, np.ndarray]
"""An estimate and its expected squared error, each (units, times)."""
Combine = Callable[[Model, Posterior, Any], Estimate]
"""One of the three functions below; the last argument is the `Neighbours`."""


def from_factors(model: Model, belief: Posterior, _: object = None) -> Estimate:
    """The model's estimate f, and its variance v with what held-out cells said that it misses."""
    return belief.estimate, belief.variance + model.factor_excess


def from_both(model: Model, belief: Posterior, neighbours: Neighbours) -> Estimate:
    """f + w·d, where d is nn − f and w = nn_weight·v/(v + σ²/n)."""
    step = _step(model, belief, neighbours)
    estimate = belief.estimate + step.weight * step.apart
    return _where_alone(model, belief, neighbours, estimate, step.variance)


def from_neighbours(model: Model, belief: Posterior, neighbours: Neighbours) -> Estimate:
    """nn, whose error is that of the blend plus the known (1 − w)·d."""
    step = _step(model, belief, neighbours)
    squared = OWN_SHARE * step.apart**2 + (1 - OWN_SHARE) * step.usual
    variance = step.variance + (1 - step.weight) ** 2 * squared
    return _where_alone(model, belief, neighbours, neighbours.mean.copy(), variance)


class _Step(NamedTuple):
    """The step from the model towards the neighbours."""

    apart: np.ndarray
    """d, or 0 where either has no estimate."""
    usual: np.ndarray
    """(units, 1) the unit's mean d²."""
    weight: np.ndarray
    variance: np.ndarray
    """Of the blend."""


def _step(model: Model, belief: Posterior, neighbours: Neighbours) -> _Step:
    _, variance = from_factors(model, belief)
    apart = neighbours.mean - belief.estimate
    paired = ~np.isnan(apart)
    apart = np.where(paired, apart, 0.0)
    weight = model.nn_weight * _precision_share(variance, neighbours.count, model.pure_noise)
    usual = (np.einsum("it,it->i", apart, apart) / np.maximum(paired.sum(axis=1), 1))[:, None]
    # The best step towards the neighbours removes its own square from the error, but never more
    # than an independent estimate would.
    saved = np.minimum(weight * usual, model.nn_weight * variance)
    variance += weight * (model.blend_excess - saved)
    return _Step(apart, usual, weight, variance)


def _where_alone(
    model: Model, belief: Posterior, near: Neighbours, estimate: np.ndarray, variance: np.ndarray
) -> Estimate:
    """The tuning sample may hold nobody at a time where the whole trial does."""
    alone = np.isnan(belief.estimate) & (near.count > 0)
    estimate[alone] = near.mean[alone]
    variance[alone] = model.nn_excess + model.pure_noise / near.count[alone]
    return estimate, variance


def _precision_share(variance: np.ndarray, count: np.ndarray, noise: float) -> np.ndarray:
    """The neighbours' weight beside the factor model if they were unbiased and independent."""
    information = variance * count
    return information / (information + noise)


def calibrate(
    factor_error: np.ndarray,
    nn_error: np.ndarray,
    variance: np.ndarray,
    count: np.ndarray,
    noise: float,
    unresolved: float,
) -> dict[str, Any]:
    """The blend's weight, and what each method misses, as fields of a `Model`.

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
    mean, chance = values.mean(), CHANCE * values.std() / np.sqrt(len(values))
    return float(mean - chance**2 / mean) if mean > chance else 0.0
