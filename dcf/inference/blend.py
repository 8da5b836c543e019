"""The neighbours beside the low-rank model: their blend, and the error to expect of each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcf.model.latent import LATENT_FIELDS, NOISE_FLOOR, Latent, Posterior

# How much of the gap between nn and blend is taken from the cell, the rest being its unit's mean
# square. The cell's alone would leave errors too even for two arms' intervals to be combined.
OWN_GAP = 0.1
# A held-out error within this many standard errors of what the model expects is put down to chance.
CHANCE = 3.0


class Neighbours(NamedTuple):
    """The paper's estimator on some units; arrays are (units, times) unless said otherwise."""

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    """NaN where there is no neighbour."""
    spread: np.ndarray | None = None
    """Standard deviation of the neighbours' outcomes, with divisor n."""
    time_mean: np.ndarray | None = None
    """(times,) mean of all units seen at the time."""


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


def estimate_with_error(
    model: Model, belief: Posterior, neighbours: Neighbours | None, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """A method's estimate and its expected squared error, each (units, times).

    With f and v the model's estimate and variance, and d = nn − f: blend = f + w·d, where
    w = nn_weight·v/(v + σ²/n), and the error of nn is that of blend plus (1 − w)·d.
    """
    variance = belief.variance + model.factor_excess
    if neighbours is None or method == "factor":
        return belief.estimate, variance
    gap = neighbours.mean - belief.estimate
    paired = ~np.isnan(gap)
    gap = np.where(paired, gap, 0.0)
    weight = model.nn_weight * _precision_share(variance, neighbours.count, model.pure_noise)
    usual = np.einsum("it,it->i", gap, gap) / np.maximum(paired.sum(axis=1), 1)
    # The best step towards the neighbours removes its own square from the error, but never more
    # than an independent estimate would.
    saved = np.minimum(weight * usual[:, None], model.nn_weight * variance)
    variance += weight * (model.blend_excess - saved)
    if method == "blend":
        estimate = belief.estimate + weight * gap
    else:
        estimate = neighbours.mean.copy()
        variance += (1 - weight) ** 2 * (OWN_GAP * gap**2 + (1 - OWN_GAP) * usual[:, None])
    # The tuning sample may hold nobody at a time where the whole trial does.
    alone = np.isnan(belief.estimate) & (neighbours.count > 0)
    estimate[alone] = neighbours.mean[alone]
    variance[alone] = model.nn_excess + model.pure_noise / neighbours.count[alone]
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
    pure_noise = max(noise - unresolved - _beyond_chance(noise - best_error**2), floor)
    expected = pure_noise + variance + unresolved
    factor_excess = unresolved + _beyond_chance(factor_error**2 - expected)
    variance = variance + factor_excess
    nn_weight, weight, blend_error = blend(variance, pure_noise)
    missed = _beyond_chance(blend_error**2 - pure_noise - (1 - nn_weight * weight) * variance)
    return {
        "pure_noise": pure_noise,
        "factor_excess": factor_excess,
        "blend_excess": missed / float(weight.mean()) if nn_weight else 0.0,
        "nn_excess": max(float(np.mean(nn_error**2)) - pure_noise, 0.0),
        "nn_weight": nn_weight,
    }


def _beyond_chance(values: np.ndarray) -> float:
    """The mean of `values` where it is clearly positive, falling to 0 as it comes within chance."""
    mean, chance = values.mean(), CHANCE * values.std() / np.sqrt(len(values))
    return float(mean - chance**2 / mean) if mean > chance else 0.0
