"""Population means with intervals that respect shared units and times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcf.core.reduction import STACKED, Sums
from dcf.core.variance import Estimate, by_group, sandwich

_PRIOR_OUTCOMES = 100
"""Enough to show an event of a few percent, which a time with fewer outcomes may well lack."""


class Means(NamedTuple):
    overall: Estimate
    by_unit: Estimate
    by_time: Estimate


class _LineSummary(NamedTuple):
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
    z: np.ndarray,
    seen: np.ndarray,
    residuals: Sequence[np.ndarray] = (),
    weight: np.ndarray | None = None,
    cluster: np.ndarray | None = None,
) -> Sums:
    """What `estimates` needs of a block of units.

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
    weight, cluster
        (units, times) sampling weights, and (units,) the groups in which units are dependent.
    """
    kept = ~np.isnan(z) if weight is None else ~np.isnan(z) & (weight > 0)
    layers = [_moments(x, kept & ~np.isnan(x), weight) for x in (z, *residuals)]
    by_unit, by_time = (np.array(side) for side in zip(*layers, strict=True))
    seen = seen & kept
    units = _lines(by_unit, seen.sum(axis=1))._asdict()
    if cluster is not None:
        units["cluster"] = cluster
    return {STACKED: units, "time_moments": by_time, "time_seen": seen.sum(axis=0)}


def estimates(sums: Sums, gaps: Sequence[np.ndarray] = (), over_times: bool = True) -> Means:
    """From the added `block_sums`.

    Overall, se² = V(units) + V(times) − V(cells) + gap², where V is the variance of the mean when
    cells are clustered that way; unless `over_times`, V(times) is left out with V(cells). A mean
    has no standard error where fewer than two outcomes support it.

    `gaps` holds, for each arm and with the sign of its residuals, the (times,) bias that the
    method's cells allow for. Under a per-unit policy the neighbours have a bias that more units do
    not shrink and that their residuals do not show.
    """
    moments = sums["time_moments"]
    units = _LineSummary(*(sums[STACKED][name] for name in _LineSummary._fields))
    times = _lines(_steadied(moments), sums["time_seen"])
    gap_totals = np.zeros(len(times.count))
    for gap, observed in zip(gaps, moments[1:, 0], strict=False):
        gap_totals += np.nan_to_num(gap) * (times.count - observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        n = times.count.sum()
        # Taken as one line, the cells have the variance that they would have if independent.
        by_cell = _lines(moments.sum(axis=2, keepdims=True), np.zeros(1)).variance[0]
        variance, groups = _clustered(units, sums[STACKED].get("cluster"))
        if over_times:
            by_time, count = _clustered(times)
            variance = np.max([variance + by_time - by_cell, variance, by_time])
            groups = min(groups, count)
        variance = np.maximum(variance, by_cell) + (gap_totals.sum() / n) ** 2
        unit_variance = units.variance + units.bias**2
        time_variance = times.variance + times.bias**2 + (gap_totals / times.count) ** 2
        return Means(
            Estimate.of(times.total.sum() / n, variance, groups - 1),
            Estimate.of(units.total / units.count, unit_variance, units.support - 1),
            Estimate.of(times.total / times.count, time_variance, times.support - 1),
        )


def _moments(
    values: np.ndarray, present: np.ndarray, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Σw, Σwx, Σwx² and Σw², as (4, units) and (4, times)."""
    x = np.where(present, values, 0.0)
    w = present if weight is None else np.where(present, weight, 0.0)
    wx = x if weight is None else w * x

    def along(axis: int, to: str) -> np.ndarray:
        mass = w.sum(axis)
        masses = mass if weight is None else np.einsum(f"it,it->{to}", w, w)
        return np.array([mass, wx.sum(axis), np.einsum(f"it,it->{to}", wx, x), masses])

    return along(1, "i"), along(0, "t")


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, 1)


def _steadied(moments: np.ndarray) -> np.ndarray:
    """Moments by time, with small squared residuals drawn up towards those of all times.

    A few dozen outcomes of a rare event are often all 0, and would show no noise at all.
    """
    steadied = moments.astype(np.float64)
    for mass, _, squares, masses in steadied[1:]:
        size, pooled = _over(mass**2, masses), _over(squares.sum(), mass.sum())
        drawn = (size * squares + _PRIOR_OUTCOMES * pooled * mass) / (size + _PRIOR_OUTCOMES)
        np.maximum(squares, drawn, out=squares)
    return steadied


def _lines(moments: np.ndarray, seen: np.ndarray) -> _LineSummary:
    """Summarise (1 + arms, 4, lines) moments of the values and of each arm's residuals.

    With n cells of which nₐ = pₐ·n are seen in arm a, and residuals rₐ:
    bias = Σₐ (1 − pₐ)·mean(rₐ) and variance = var(z)/n + Σₐ (1 − pₐ²)·mean(rₐ²)/nₐ.
    Under weights, means and shares are weighted, and n is (Σw)²/Σw² (Kish 1965).
    """
    count, total, squares, masses = moments[0]
    spread = _over(np.maximum(squares - _over(total**2, count), 0), count)
    variance = _over(spread, _over(count**2, masses) - 1)
    bias, support = np.zeros(len(count)), seen
    for observed, residual_total, residual_squares, masses in moments[1:]:
        share, size = _over(observed, count), _over(observed**2, masses)
        bias += (1 - share) * _over(residual_total, observed)
        variance += (1 - share**2) * _over(residual_squares, observed * size)
        support = np.minimum(support, np.rint(size))
    return _LineSummary(count, total, bias, variance, support)


def _clustered(lines: _LineSummary, cluster: np.ndarray | None = None) -> tuple[float, int]:
    """The overall mean's variance, were the lines or their clusters independent; and how many."""
    # Estimates are shrunk, so the lines' totals vary less than the noise behind them does.
    counts, totals = lines.count, lines.total + lines.count * lines.bias
    if cluster is not None:
        counts, totals = by_group(counts, cluster), by_group(totals, cluster)
    n, groups = counts.sum(), int(np.count_nonzero(counts))
    deviations = totals - counts * totals.sum() / n
    return float(sandwich(deviations / n, groups)), groups
