"""Population means with intervals that respect shared units and times, as a map-reduce."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]

_PRIOR_OUTCOMES = 100


class _Lines(NamedTuple):
    """The cells of each unit, or of each time, summarised; each array is (lines,)."""

    count: np.ndarray  # type: ignore[assignment]
    total: np.ndarray
    bias: np.ndarray
    """What the residuals say that the line's mean is short by."""
    variance: np.ndarray
    """Variance of the line's mean, were its cells independent."""
    support: np.ndarray
    """Observed outcomes in the line, in the arm that has fewest."""


def block_sums(
    z: np.ndarray, seen: np.ndarray, residuals: Sequence[np.ndarray] = ()
) -> dict[str, np.ndarray]:
    """Reduce a block of units. Concatenate the keys that start with "unit_"; add up the others.

    Parameters
    ----------
    z
        (units, times) completed outcomes of an arm, or a difference of two; NaN where left out.
    seen
        (units, times) whether the cell's value includes an observed outcome.
    residuals
        For each arm in `z`, (units, times) outcome − estimate, NaN where the arm is not seen, and
        negated for the arm that is subtracted: `[y - estimate]` for an average, and
        `[y - estimate, control_estimate - control_y]` for an effect. They carry the noise and bias
        that estimated cells hide; without them the intervals treat every cell as observed.
    """
    kept = ~np.isnan(z)
    layers = [_moments(z, kept), *(_moments(r, kept & ~np.isnan(r)) for r in residuals)]
    by_unit, by_time = (np.array(side) for side in zip(*layers, strict=True))
    seen = seen & kept
    units = _lines(by_unit, seen.sum(axis=1))
    return {
        **{f"unit_{name}": array for name, array in units._asdict().items()},
        "time_moments": by_time,
        "time_seen": seen.sum(axis=0),
    }


def finish(
    sums: Mapping[str, np.ndarray], alpha: float, gaps: Sequence[np.ndarray] = ()
) -> dict[str, Interval]:
    """(mean, lower, upper) "overall", per "unit" and per "time", from the combined `block_sums`.

    Overall, se² = V(units) + V(times) − V(cells) + gap², where V is the variance of the mean when
    cells are clustered that way. An interval is NaN where fewer than two outcomes support it.

    `gaps` holds, for each arm and with the sign of its residuals, the (times,) `Model.nn_gap` or
    `Model.blend_gap` of the method in use, and nothing for `factor`. Under a per-unit policy the
    neighbours have a bias that more units do not shrink and that their residuals do not show.
    """
    moments = sums["time_moments"]
    units = _Lines(*(sums[f"unit_{name}"] for name in _Lines._fields))
    times = _lines(_steadied(moments), sums["time_seen"])
    gap_totals = np.zeros(len(times.count))
    for gap, observed in zip(gaps, moments[1:, 0], strict=False):
        gap_totals += np.nan_to_num(gap) * (times.count - observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        n = times.count.sum()
        # Taken as one line, the cells have the variance that they would have if independent.
        by_cell = _lines(moments.sum(axis=2, keepdims=True), n).variance[0]
        by_unit, by_time = _clustered(units), _clustered(times)
        variance = np.max([by_unit + by_time - by_cell, by_unit, by_time, by_cell])
        variance += (gap_totals.sum() / n) ** 2
        clusters = np.min([np.count_nonzero(lines.count) for lines in (units, times)])
        time_variance = times.variance + times.bias**2 + (gap_totals / times.count) ** 2
        return {
            "overall": _interval(times.total.sum() / n, variance, clusters, alpha),
            "unit": _interval(
                units.total / units.count, units.variance + units.bias**2, units.support, alpha
            ),
            "time": _interval(times.total / times.count, time_variance, times.support, alpha),
        }


def _moments(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count, sum and sum of squares, as (3, units) and (3, times)."""
    x = np.where(present, values, 0.0)
    by_unit = [present.sum(axis=1), x.sum(axis=1), np.einsum("it,it->i", x, x)]
    by_time = [present.sum(axis=0), x.sum(axis=0), np.einsum("it,it->t", x, x)]
    return np.array(by_unit), np.array(by_time)


def _steadied(moments: np.ndarray) -> np.ndarray:
    """Moments by time, with small squared residuals drawn up towards those of all times.

    A few dozen outcomes of a rare event are often all 0, and would show no noise at all.
    """
    steadied = moments.astype(np.float64)
    for observed, _, squares in steadied[1:]:
        pooled = squares.sum() / max(observed.sum(), 1)
        drawn = observed * (squares + _PRIOR_OUTCOMES * pooled) / (observed + _PRIOR_OUTCOMES)
        np.maximum(squares, drawn, out=squares)
    return steadied


def _lines(moments: np.ndarray, seen: np.ndarray) -> _Lines:
    """Summarise (1 + arms, 3, lines) moments of the values and of each arm's residuals.

    With n cells of which nₐ = pₐ·n are seen in arm a, and residuals rₐ:
    bias = Σₐ (1 − pₐ)·mean(rₐ) and variance = var(z)/n + Σₐ (1 − pₐ²)·mean(rₐ²)/nₐ.
    """
    count, total, squares = moments[0]
    n = np.maximum(count, 1)
    variance = np.maximum(squares - total**2 / n, 0) / (n * np.maximum(n - 1, 1))
    bias, support = np.zeros(len(n)), seen
    for observed, residual_total, residual_squares in moments[1:]:
        share, n_arm = observed / n, np.maximum(observed, 1)
        bias += (1 - share) * residual_total / n_arm
        variance += (1 - share**2) * residual_squares / n_arm**2
        support = np.minimum(support, observed)
    return _Lines(count, total, bias, variance, support)


def _clustered(lines: _Lines) -> float:
    """The variance of the overall mean, were the lines independent."""
    n, clusters = lines.count.sum(), np.float64(np.count_nonzero(lines.count))
    # Estimates are shrunk, so the lines' totals vary less than the noise behind them does.
    totals = lines.total + lines.count * lines.bias
    deviations = totals - lines.count * totals.sum() / n
    return (deviations**2).sum() / n**2 * clusters / (clusters - 1)


def _interval(mean: np.ndarray, variance: np.ndarray, size: ArrayLike, alpha: float) -> Interval:
    """Student's interval for a mean that rests on `size` independent things."""
    sizes, position = np.unique(size, return_inverse=True)
    quantiles = stdtrit(np.where(sizes > 1, sizes - 1, np.nan), 1 - alpha / 2)
    half_width = quantiles[position] * np.sqrt(variance)
    return mean, mean - half_width, mean + half_width
