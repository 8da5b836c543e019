"""A cell's score under an arm: a prediction, corrected by the outcome if the arm was given.

    ψ[a,i,t] = f[a,i,t] + 1(A[i,t] = a)·(Y[i,t] − f[a,i,t]) / p[a,i,t]

This is augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994). A design says
what f and p are, and every estimand is a weighted mean or a regression of ψ.

The sums along units and times are compiled: with numpy, masking cells at random takes several times
longer than adding them up. The loops tell a number from NaN by x == x, which compiles sooner.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcf.core.compiled import loop
from dcf.core.variance import Moments

_MOMENTS = len(Moments._fields)


def _places(given: np.ndarray) -> np.ndarray:
    """Where each cell's arm is in a flattened (arms, units, times); −1 counts from the end."""
    return given.astype(np.intp) * given.size + np.arange(given.size).reshape(given.shape)


def at_arm_given(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(units, times) from (arms, units, times); the last arm's value where `given` is −1."""
    return values.ravel()[_places(given)]


def augmented(
    prediction: np.ndarray,
    given: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    counted: np.ndarray | bool = True,
) -> np.ndarray:
    """(arms, units, times) ψ = f + 1(A = a)·weight·residual, and NaN at cells not `counted`.

    `prediction` is f. The others are (units, times), and the correction must be 0 where the arm
    `given` is −1.
    """
    scores = np.add(prediction, np.where(counted, 0.0, np.nan), order="C")
    scores.reshape(-1)[_places(given)] += weight * residual
    return scores


@dataclass(frozen=True)
class Scores:
    """The parts of ψ for a block of units. Arrays are (units, times) unless said."""

    prediction: np.ndarray
    """(arms, units, times) float64 f; NaN where the arm has none."""
    covered: np.ndarray
    """The cells that the averages stand for."""
    counted: np.ndarray
    """Those of them that have a score."""
    given: np.ndarray
    """The arm whose outcome is seen at a counted cell, or else −1."""
    residual: np.ndarray
    """Y − f for the arm given; 0 where `given` is −1."""
    weight: np.ndarray
    """1/p for the arm given; 0 where `given` is −1."""
    odds: Callable[[int], np.ndarray] | None = None
    """For an arm, the weight with which a control cell stands for that arm's cells, if known."""
    within_units: "Scores | None" = None
    """The scores for each unit's own estimands, if they are not these."""

    @cached_property
    def correction(self) -> np.ndarray:
        """The second term of ψ, for the arm given."""
        return self.weight * self.residual

    @cached_property
    def values(self) -> np.ndarray:
        """(arms, units, times) ψ; NaN where the cell is not counted."""
        return augmented(self.prediction, self.given, self.residual, self.weight, self.counted)


@loop
def _add_moments(
    z: np.ndarray, weight: np.ndarray, time: np.ndarray, by_unit: np.ndarray, by_time: np.ndarray
) -> None:
    for i in range(z.shape[0]):
        for t in range(z.shape[1]):
            w, wz = weight[i, t], weight[i, t] * z[i, t]
            if w > 0 and wz == wz:
                terms = (1.0, w, wz, w * w, w * wz, wz * wz)
                for k in range(_MOMENTS):
                    by_unit[i, k] += terms[k]
                    by_time[t, k] += terms[k]
                by_unit[i, _MOMENTS] += w * time[t]
                by_unit[i, _MOMENTS + 1] += w * time[t] * time[t]
                by_unit[i, _MOMENTS + 2] += wz * time[t]


class Tally(NamedTuple):
    """Values z with weights w, added up along each unit and each time."""

    values: np.ndarray
    """(units, times) z; NaN where there is none."""
    by_unit: Moments
    by_time: Moments
    with_time: np.ndarray
    """(3, units) Σ w·t, Σ w·t² and Σ w·z·t, for a regression on the time t."""

    @staticmethod
    def of(z: np.ndarray, weight: np.ndarray, time: np.ndarray) -> "Tally":
        """Over the cells whose (units, times) weight is above 0, at the (times,) times."""
        by_unit, by_time = np.zeros((len(z), _MOMENTS + 3)), np.zeros((len(time), _MOMENTS))
        _add_moments(z, weight, time, by_unit, by_time)
        return Tally(z, Moments(*by_unit.T[:_MOMENTS]), Moments(*by_time.T), by_unit.T[_MOMENTS:])


@loop
def _add_by_arm(given: np.ndarray, x: np.ndarray, by_unit: np.ndarray, by_time: np.ndarray) -> None:
    for i in range(given.shape[0]):
        for t in range(given.shape[1]):
            arm, value = given[i, t], x[i, t]
            if arm >= 0 and value == value:
                by_unit[arm, i] += value
                by_time[arm, t] += value


def by_arm(given: np.ndarray, values: np.ndarray, arms: int) -> tuple[np.ndarray, np.ndarray]:
    """(arms, units) and (arms, times) sums of `values` by the arm `given`, without −1 and NaN."""
    by_unit, by_time = (np.zeros((arms, size)) for size in given.shape)
    _add_by_arm(given, values, by_unit, by_time)
    return by_unit, by_time
