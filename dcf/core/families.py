"""The kinds of outcome: how a mean follows from the model's linear predictor."""

from typing import Any

import numpy as np

from dcf.core.errors import InputError
from dcf.core.layers import OutcomeSummary

_FAR = 25.0
"""Of η: a mean this near its bound still leaves weights that float64 can divide by."""
_LOG_LARGEST = 70.0
"""The log of the largest outcome that dcf takes."""
_WIDEST = 4.0
"""Of v: beyond it a log-normal's mean lies in a tail that no outcome has borne out."""


def detect(outcomes: np.ndarray) -> str:
    """The family of some outcomes, NaN where missing."""
    return resolve("auto", OutcomeSummary.of(outcomes[~np.isnan(outcomes)]))


def resolve(asked: str, values: OutcomeSummary) -> str:
    """The family that was asked for, if the outcomes allow it, or for "auto" the one they show."""
    if asked == "auto":
        if not values.whole or values.smallest < 0 or values.smallest == values.largest:
            return "continuous"
        if values.largest == 1:
            return "binary"
        # Whole numbers that stay far from zero are scores on some scale, with no floor to respect.
        return "count" if values.smallest <= values.mean / 3 else "continuous"
    allowed = {"binary": (1, "between 0 and 1"), "count": (np.inf, "of 0 or more")}
    if asked in allowed and (values.smallest < 0 or values.largest > allowed[asked][0]):
        raise InputError(
            f"--family {asked} needs outcomes {allowed[asked][1]}, and those analysed run from "
            f"{values.smallest:g} to {values.largest:g}. Use --family continuous, or list a code "
            "that means missing in --missing."
        )
    return asked


class Family:
    """Continuous outcomes: the mean is the linear predictor η, and the noise is alike everywhere.

    In the other families η is only known to be normal with variance v, and a mean is taken over
    that. They are fitted by reweighted least squares (Breslow and Clayton, 1993).
    """

    linear = True
    bounds = -np.inf, np.inf
    """Of a mean."""

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def mean(self, eta: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        return eta

    def slope(self, mean: np.ndarray, variance: Any = 0.0) -> Any:
        """d mean / d η."""
        return 1.0

    def variance(self, mean: np.ndarray, overdispersion: float) -> Any:
        """Of an outcome, over the model's noise level."""
        return 1.0


class Binary(Family):
    """The logit link. E σ(η) ≈ σ(η/√(1 + πv/8)) is MacKay's (1992)."""

    linear = False
    bounds = 0.0, 1.0

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean))

    def mean(self, eta: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(eta / np.sqrt(1 + np.pi / 8 * variance), -_FAR, _FAR)))

    def slope(self, mean: np.ndarray, variance: Any = 0.0) -> Any:
        return mean * (1 - mean) / np.sqrt(1 + np.pi / 8 * variance)

    def variance(self, mean: np.ndarray, overdispersion: float) -> Any:
        return mean * (1 - mean)


class Count(Family):
    """The log link, with the negative binomial's variance μ·(1 + overdispersion·μ)."""

    linear = False
    bounds = 0.0, np.inf

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, eta: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        return np.exp(np.clip(eta + np.minimum(variance, _WIDEST) / 2, -_FAR, _LOG_LARGEST))

    def slope(self, mean: np.ndarray, variance: Any = 0.0) -> Any:
        return mean

    def variance(self, mean: np.ndarray, overdispersion: float) -> Any:
        return mean * (1 + overdispersion * mean)


FAMILIES = {"continuous": Family(), "binary": Binary(), "count": Count()}
