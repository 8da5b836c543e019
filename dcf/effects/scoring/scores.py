"""A cell's score under an arm: a prediction, corrected by the outcome if the arm was given.

    ψ[a,i,t] = f[a,i,t] + 1(A[i,t] = a)·(Y[i,t] − f[a,i,t]) / p[a,i,t]

(Robins, Rotnitzky and Zhao 1994). The population figures are sums of these.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcf.effects.scoring.tallies import corrected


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
    odds: Callable[[int, int], np.ndarray]
    """Of an arm against the control: the weight with which a control cell stands for the arm's."""
    within_units: "Scores | None" = None
    """The scores for each unit's own figures, if they are not these."""

    @cached_property
    def correction(self) -> np.ndarray:
        """The second term of ψ, for the arm given."""
        return self.weight * self.residual

    @cached_property
    def values(self) -> np.ndarray:
        """(arms, units, times) ψ; NaN where the cell is not counted."""
        return corrected(self.prediction, self.correction, self.counted, self.given)
