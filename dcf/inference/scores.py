"""A cell's score under an arm: a prediction, corrected by the outcome if the arm was given.

    ψ[a,i,t] = f[a,i,t] + 1(A[i,t] = a)·(Y[i,t] − f[a,i,t]) / p[a,i,t]

(Robins, Rotnitzky and Zhao 1994). Every population figure is a sum of these.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scores:
    """The parts of ψ for a block of units."""

    prediction: np.ndarray
    """(arms, units, times) f; NaN where the arm has none."""
    counted: np.ndarray
    """(units, times) whether the cell is among those averaged."""
    given: np.ndarray
    """(units, times) the arm whose outcome is seen at a counted cell, or else −1."""
    outcome: np.ndarray
    """(units, times); any number where `given` is −1."""
    weight: np.ndarray
    """(units, times) 1/p for the arm given; 0 where `given` is −1."""

    def correction(self, arm: int) -> np.ndarray:
        """(units, times) the second term of ψ."""
        return np.where(self.given == arm, self.weight * (self.outcome - self.prediction[arm]), 0.0)

    def of(self, arm: int) -> np.ndarray:
        """(units, times) ψ; NaN where the cell is not counted."""
        return np.where(self.counted, self.prediction[arm] + self.correction(arm), np.nan)
