"""How much of the noise a model has absorbed, when its estimates have seen their own outcomes."""

from collections.abc import Mapping

import numpy as np

from dcf.core.cells import Source, z_value
from dcf.effects.scoring.scores import Scores
from dcf.effects.scoring.tallies import at_arm_given

_SELF_FITTED = (Source.JOINT, Source.CORRECTED)
"""Estimates that have seen their own cell's outcome."""
_MOST_UNDERSTATED = 1.5
"""A third of each outcome. Intervals that imply more are allowing for misfit, not for leverage."""


def block_sums(scores: Scores, cells: Mapping[str, np.ndarray], alpha: float) -> np.ndarray:
    """Over seen cells that a model has fitted: Σ posterior variance, Σ residual², cells, units."""
    width = at_arm_given(cells["upper"] - cells["lower"], scores.given).astype(np.float64)
    source = at_arm_given(cells["source"], scores.given)
    fitted = (scores.given >= 0) & np.isin(source, _SELF_FITTED) & np.isfinite(width)
    squares = (np.square(x[fitted]).sum() for x in (width / (2 * z_value(alpha)), scores.residual))
    return np.array([*squares, fitted.sum(), fitted.any(axis=1).sum()])


def understatement(sums: np.ndarray) -> float:
    """The factor by which residuals understate the noise in an effect, from `block_sums`.

    A fit with leverage h has posterior variance h·σ² and leaves residuals of variance (1 − h)·σ².
    It absorbs as much of the arms' contrast, so the factor is 1/(1 − h), without the unit's level,
    which the contrast never had.
    """
    posterior, residual, cells, units = sums
    if not residual:
        return 1.0
    return float(np.clip((1 + posterior / residual) * (1 - units / cells), 1, _MOST_UNDERSTATED))
