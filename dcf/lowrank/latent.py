"""What the two low-rank models share: their parameters, and the form of their data and answers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcf.lowrank.arms import Arms

# Relative to the outcomes' variance. It keeps the algebra finite on data that has no noise.
NOISE_FLOOR = 1e-10
# A `noise_dof` so high that every unit keeps the common noise level.
COMMON_NOISE = 1e6
# With up to this many arms, each one's copy of the cells is kept from step to step.
_KEPT_ARMS = 3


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
    arms: Arms | None = field(default=None, kw_only=True)
    """How several arms depart from this shared part; None in the model of one."""
    settled: bool = field(default=True, kw_only=True)
    """False if fitting stopped at its cap on steps."""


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


@dataclass(frozen=True)
class Cells:
    """Outcomes in the form that matrix products need; the arrays are (units, times)."""

    values: np.ndarray
    """The outcome times its weight, or 0 where there is none."""
    mask: np.ndarray
    """The weight: 1 for a continuous outcome, and 0 where there is none."""
    arm: np.ndarray | None = None
    arms: int = 1

    @staticmethod
    def of(y: np.ndarray) -> "Cells":
        seen = ~np.isnan(y)
        return Cells(np.where(seen, y, 0.0), seen.astype(np.float64))

    @cached_property
    def count(self) -> np.ndarray:
        return np.count_nonzero(self.mask, axis=1).astype(np.float64)

    @cached_property
    def squares(self) -> np.ndarray:
        """(units,) Σ weight·outcome²."""
        outcomes = self.values / np.maximum(self.mask, np.finfo(float).tiny)
        return np.einsum("it,it->i", self.values, outcomes)

    def _of_arm(self, arm: int) -> tuple[np.ndarray, np.ndarray]:
        given = self.arm == arm
        return self.values * given, self.mask * given

    @cached_property
    def _kept(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [*map(self._of_arm, range(self.arms))]

    def by_arm(self) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Each arm's `values` and `mask`."""
        if self.arms == 1:
            return [(self.values, self.mask)]
        return self._kept if self.arms <= _KEPT_ARMS else map(self._of_arm, range(self.arms))

    def own_arm(self, by_arm: np.ndarray) -> np.ndarray:
        """Of (arms, units, times) values, each cell's under its own arm."""
        return by_arm[0] if self.arm is None else np.take_along_axis(by_arm, self.arm[None], 0)[0]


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


def noise_dof(squares: np.ndarray, count: np.ndarray, kurtosis: float = 0.0) -> float:
    """Match an inverse-gamma law to how much units' sums of squares differ beyond chance.

    A squared residual has variance 2 + `kurtosis`, which is the mean excess kurtosis of the noise.
    """
    if not squares.any() or np.isinf(kurtosis):
        return COMMON_NOISE
    squares = squares * (count.sum() / squares.sum())
    excess = ((squares - count) ** 2 - (2 + kurtosis) * count).sum() / (count**2).sum()
    return float(2 + 2 / max(excess, 2 / COMMON_NOISE))
