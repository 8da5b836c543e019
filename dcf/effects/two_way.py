"""Population means with intervals that respect shared units and times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcf.core import variance
from dcf.core.reduction import STACKED, Sums
from dcf.core.variance import Estimate, by_group, quotient, sandwich

_PRIOR_OUTCOMES = 100
"""Enough to show an event of a few percent, which a time with fewer outcomes may well lack."""


class Means(NamedTuple):
    overall: Estimate
    by_unit: Estimate
    by_time: Estimate


class _WeightedSums(NamedTuple):
    """Of values x with weights w, along each unit or each time."""

    mass: np.ndarray
    """Σ w"""
    total: np.ndarray
    """Σ w·x"""
    squares: np.ndarray
    """Σ w·x²"""
    mass_squares: np.ndarray
    """Σ w²"""

    @property
    def size(self) -> np.ndarray:
        """The effective number of cells, (Σ w)²/Σ w² (Kish 1965)."""
        return quotient(self.mass**2, self.mass_squares)


def _weighted_sums(
    values: np.ndarray, kept: np.ndarray, weight: np.ndarray | None
) -> tuple[_WeightedSums, _WeightedSums]:
    """Of the (units, times) cells that are kept, by unit and by time."""
    present = kept & ~np.isnan(values)
    x = np.where(present, values, 0.0)
    w = present if weight is None else np.where(present, weight, 0.0)
    wx = x if weight is None else w * x

    def along(axis: int, to: str) -> _WeightedSums:
        mass, squares = w.sum(axis), np.einsum(f"it,it->{to}", wx, x)
        mass_squares = mass if weight is None else np.einsum(f"it,it->{to}", w, w)
        return _WeightedSums(mass, wx.sum(axis), squares, mass_squares)

    return along(1, "i"), along(0, "t")


class _LineSummary(NamedTuple):
    """The cells of each unit, or of each time, summarised; each array is (lines,)."""

    mass: np.ndarray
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
    by_unit, by_time = zip(*(_weighted_sums(x, kept, weight) for x in (z, *residuals)), strict=True)
    seen = seen & kept
    units = _summarised(seen.sum(axis=1), *by_unit)._asdict()
    if cluster is not None:
        units["cluster"] = cluster
    return {STACKED: units, "by_time": np.array(by_time), "seen_by_time": seen.sum(axis=0)}


def estimates(sums: Sums, gaps: Sequence[np.ndarray] = (), over_times: bool = True) -> Means:
    """From the added `block_sums`.

    Overall, se² = V(units) + V(times) − V(cells) + gap², where V is the variance of the mean when
    cells are clustered that way; unless `over_times`, V(times) is left out with V(cells). A mean
    has no standard error where fewer than two outcomes support it.

    `gaps` holds, for each arm and with the sign of its residuals, the (times,) bias that the
    method's cells allow for. Under a per-unit policy the neighbours have a bias that more units do
    not shrink and that their residuals do not show.
    """
    values, *residuals = (_WeightedSums(*by_time) for by_time in sums["by_time"])
    units = _LineSummary(*(sums[STACKED][name] for name in _LineSummary._fields))
    times = _summarised(sums["seen_by_time"], values, *map(_steadied, residuals))
    # Taken as one line, the cells have the variance that they would have if independent.
    cells = _summarised(np.array(0), *(_WeightedSums(*whole) for whole in sums["by_time"].sum(2)))
    gap_totals = np.zeros(len(times.mass))
    for gap, arm in zip(gaps, residuals, strict=False):
        gap_totals += np.nan_to_num(gap) * (times.mass - arm.mass)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_units, groups = _clustered(units, sums[STACKED].get("cluster"))
        of_times, seen_times = _clustered(times) if over_times else (cells.variance, groups)
        overall = variance.two_way(of_units, of_times, cells.variance)
        overall += (gap_totals.sum() / cells.mass) ** 2
        unit_variance = units.variance + units.bias**2
        time_variance = times.variance + times.bias**2 + (gap_totals / times.mass) ** 2
        return Means(
            Estimate.of(cells.total / cells.mass, overall, min(groups, seen_times) - 1),
            Estimate.of(units.total / units.mass, unit_variance, units.support - 1),
            Estimate.of(times.total / times.mass, time_variance, times.support - 1),
        )


def _steadied(residuals: _WeightedSums) -> _WeightedSums:
    """Their sums by time, with small mean squares drawn up towards that of all times.

    A few dozen outcomes of a rare event are often all 0, and would show no noise at all.
    """
    common = residuals.mass * quotient(residuals.squares.sum(), residuals.mass.sum())
    drawn = variance.shrunk(residuals.squares, residuals.size, common, _PRIOR_OUTCOMES)
    return residuals._replace(squares=np.maximum(residuals.squares, drawn))


def _summarised(seen: np.ndarray, z: _WeightedSums, *residuals: _WeightedSums) -> _LineSummary:
    """From the (lines,) sums of the values z and of each arm's residuals.

    With n cells of which nₐ = pₐ·n are seen in arm a, and residuals rₐ:
    bias = Σₐ (1 − pₐ)·mean(rₐ) and variance = var(z)/n + Σₐ (1 − pₐ²)·mean(rₐ²)/nₐ.
    Under weights, means and shares are weighted, and n is the effective `size`.
    """
    spread = quotient(np.maximum(z.squares - quotient(z.total**2, z.mass), 0), z.mass)
    of_mean, bias, support = quotient(spread, z.size - 1), np.zeros(seen.shape), seen
    for arm in residuals:
        share = quotient(arm.mass, z.mass)
        bias += (1 - share) * quotient(arm.total, arm.mass)
        of_mean += (1 - share**2) * quotient(arm.squares, arm.mass * arm.size)
        support = np.minimum(support, np.rint(arm.size))
    return _LineSummary(z.mass, z.total, bias, of_mean, support)


def _clustered(lines: _LineSummary, cluster: np.ndarray | None = None) -> tuple[float, int]:
    """The overall mean's variance, were the lines or their clusters independent; and how many."""
    # Estimates are shrunk, so the lines' totals vary less than the noise behind them does.
    mass, totals = lines.mass, lines.total + lines.mass * lines.bias
    if cluster is not None:
        mass, totals = by_group(mass, cluster), by_group(totals, cluster)
    groups, deviations = int(np.count_nonzero(mass)), totals - mass * totals.sum() / mass.sum()
    return float(sandwich(deviations / mass.sum(), groups)), groups
