"""Scoring methods and plain baselines on held-out outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np

from dcf.core.layers import Survey
from dcf.methods._heldout import Sample

BASELINES = ("time mean", "unit mean", "unit + time")
_SWEEPS = 30
"""Of the two-way fit. Only a baseline: on a full grid it is exact after two or three."""


def _line_means(values: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    total = np.sum(values, axis, where=seen, keepdims=True)
    return total / np.maximum(seen.sum(axis, keepdims=True), 1)


def _two_way(y: np.ndarray, arm: np.ndarray, arms: int) -> np.ndarray:
    """The least-squares fit of unit + time + arm effects to the cells of `y` that are not NaN."""
    seen = ~np.isnan(y)
    centre, given = np.mean(y[seen]), arm[seen]
    y, fit = np.where(seen, y - centre, 0), np.zeros(y.shape)
    counts, error = np.maximum(np.bincount(given, minlength=arms), 1), np.inf
    for _ in range(_SWEEPS):
        fit += _line_means(y - fit, seen, 1)
        fit += _line_means(y - fit, seen, 0)
        left = (y - fit)[seen]
        fit += (np.bincount(given, left, arms) / counts)[arm]
        before, error = error, left @ left
        if error >= before * (1 - 1e-5):
            break
    return centre + fit


def baselines(sample: Sample, survey: Survey) -> dict[str, np.ndarray]:
    """Each baseline's estimate at the pooled sample's scoring cells, and those cells' outcomes.

    The time mean is of all other units in the layer, and the unit mean of its other cells there.
    """
    held, block = sample.held, sample.pooled.block
    visible = np.where(held.scoring, np.nan, held.outcome)
    time_mean, unit_mean = np.zeros((2, *visible.shape))
    for layer in sample.rule.layers:
        ours = ~np.isnan(layer.outcome(block))
        np.copyto(time_mean, survey.others_mean(layer, held.outcome), where=ours)
        np.copyto(unit_mean, _line_means(visible, ours & ~np.isnan(visible), 1), where=ours)
    two_way = (
        _two_way(visible, block.treatment, sample.rule.arms) if held.scoring.any() else visible
    )
    found = dict(zip(BASELINES, (time_mean, unit_mean, two_way), strict=True))
    found |= {"outcome": held.outcome, "arm": block.treatment}
    return {name: values[held.scoring] for name, values in found.items()}


def tally(
    errors: np.ndarray, half_widths: np.ndarray, arm: np.ndarray, arms: int
) -> Mapping[str, np.ndarray]:
    """The `heldout_*` variables, from (methods, cells) errors and predictive half-widths.

    A method's lead over a rival is the sum of the cells' differences in squared error, over its
    standard error.
    """

    def of_arm(cells: np.ndarray) -> Sequence[np.ndarray]:
        error, count = errors[:, cells], np.float64(cells.sum())
        squares, widths = error**2, half_widths[:, cells]
        gain = squares.sum(axis=1) - squares.sum(axis=1)[:, None]
        scatter = np.array([((squares - row) ** 2).sum(axis=1) for row in squares])
        scatter = np.sqrt(np.maximum(scatter - gain**2 / count, 0))
        return (
            np.asarray(count),
            np.sqrt(squares.sum(axis=1) / count),
            np.abs(error).sum(axis=1) / count,
            (np.abs(error) <= widths).sum(axis=1) / (~np.isnan(widths)).sum(axis=1),
            np.where(scatter > 0, gain / scatter, 0),
        )

    with np.errstate(divide="ignore", invalid="ignore"):
        columns = zip(*(of_arm(arm == a) for a in range(arms)), strict=True)
        names = ("cells", "rmse", "mae", "coverage", "lead")
        return {f"heldout_{n}": np.array(c) for n, c in zip(names, columns, strict=True)}
