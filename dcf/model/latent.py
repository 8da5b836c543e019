"""What the two low-rank models share: their parameters, and the form of their data and answers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Relative to the outcomes' variance. It keeps the algebra finite on data that has no noise.
NOISE_FLOOR = 1e-10
# A `noise_dof` so high that every unit keeps the common noise level.
COMMON_NOISE = 1e6


@dataclass(frozen=True)
class Latent:
    """θ[i, t] = mean[t] + ⟨loadings[t], z[i]⟩, where z[i] is standard normal or picks one type.

    LATENT_FIELDS describes the fields. A component that is zero in every array has no effect.
    """

    mean: np.ndarray
    mean_variance: np.ndarray
    loadings: np.ndarray
    loading_variance: np.ndarray
    type_share: np.ndarray
    offset_variance: float
    noise: float
    noise_dof: float
    weighted: float


LATENT_FIELDS: dict[str, tuple[tuple[str, ...], str]] = {
    "mean": (("time",), "Mean over units; NaN where no sampled unit was seen."),
    "mean_variance": (("time",), "Uncertainty of the mean, as a variance."),
    "loadings": (("time", "component"), "Time factors, or the profiles of the unit types."),
    "loading_variance": (("time", "component"), "Uncertainty of the loadings, as a variance."),
    "type_share": (("component",), "Share of units of each type; zeros in a model of factors."),
    "offset_variance": ((), "Variance of units' constant offsets from their type's profile."),
    "noise": ((), "Variance of outcomes around the low-rank model; NaN if none was fitted."),
    "noise_dof": ((), "Observations that the common noise level counts as beside a unit's own."),
    "weighted": ((), "1 if noisy units count for less in the estimates, else 0."),
}


class Cells(NamedTuple):
    """Outcomes in the form that matrix products need; both arrays are (units, times) float64."""

    values: np.ndarray
    """The outcome, or 0 where there is none."""
    mask: np.ndarray
    """1 where there is an outcome, else 0."""

    @staticmethod
    def of(y: np.ndarray) -> "Cells":
        seen = ~np.isnan(y)
        return Cells(np.where(seen, y, 0.0), seen.astype(np.float64))


class Posterior(NamedTuple):
    """What a model says about θ given each unit's own outcomes."""

    estimate: np.ndarray
    """(units, times)"""
    variance: np.ndarray
    """(units, times)"""
    z: np.ndarray
    """(units, components) expected factors, or the probability of each type."""
    noise_ratio: np.ndarray
    """(units,) the unit's noise variance over the model's."""


def noise_ratio(squares: np.ndarray, count: np.ndarray, dof: float) -> np.ndarray:
    """Each unit's mean squared standardised residual, shrunk towards 1 by `dof` observations."""
    return (dof + squares) / (dof + count)


def noise_dof(squares: np.ndarray, count: np.ndarray) -> float:
    """Match an inverse-gamma law to how much units' sums of squares differ beyond chance."""
    if not squares.any():
        return COMMON_NOISE
    squares = squares * (count.sum() / squares.sum())
    excess = ((squares - count) ** 2 - 2 * count).sum() / (count**2).sum()
    return float(2 + 2 / max(excess, 2 / COMMON_NOISE))
