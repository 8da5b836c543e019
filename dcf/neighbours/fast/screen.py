"""Which pairs lie within η: decided in narrow numbers where rounding cannot matter, else exactly.

Two screens give rough sums of squares, each with a bound on its error. The faster is used where its
bound is tight enough, so the choice decides the speed alone and never a result.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dcf.neighbours.distance import Metric, pack_bits, whole_words
from dcf.neighbours.fast import floats, integers
from dcf.neighbours.fast.frame import RUN, Narrowed
from dcf.neighbours.fast.lanes import WIDTH
from dcf.neighbours.fast.verdicts import PairQuery, settle

_ROUNDING = 2.0**-24
"""The relative error of one float32 operation."""
_FLOAT32_MOST = float(np.finfo(np.float32).max)
_UNDERFLOW = 1e-18
"""Differences below this have squares that float32 rounds coarsely, or to zero."""
_FINEST = 2.0**-40
"""Keeps a grid's spacing above zero where all outcomes are alike."""
_LOOSEST = 2.0**-8
"""With an error beyond this share of √η, second looks cost more than a faster screen saves."""


class Grid(NamedTuple):
    """A screen, and what it does to outcomes in the frame's units."""

    screen: Callable[[PairQuery, Narrowed, Narrowed], None]
    spacing: float
    """The unit of its differences."""
    slack: float = 0.0
    """The most that rounding to the grid moves a difference, and so √ρ."""


def _integer_grid(targets: Narrowed, donors: Narrowed) -> Grid:
    spacing = max(targets.norms.max(), donors.norms.max(), _FINEST) / integers.LARGEST_NORM
    slack, scale = spacing, targets.frame.scale
    if targets.whole and donors.whole and spacing * scale <= 1:
        spacing, slack = 1 / scale, 0.0
    return Grid(partial(integers.screen, spacing=spacing), spacing, slack)


def _fastest(targets: Narrowed, donors: Narrowed, roots: np.ndarray, metric: Metric) -> Grid:
    # Beyond float32's range there is nothing to round.
    if not metric.span and max(targets.norms.max(), donors.norms.max()) < _FLOAT32_MOST:
        grid = _integer_grid(targets, donors)
        if np.mean(grid.slack * (roots + grid.slack) > _LOOSEST * roots**2) <= 0.5:
            return grid
    return Grid(floats.screen, spacing=1.0)


def _errors(targets: Narrowed, donors: Narrowed, grid: Grid) -> tuple[float, np.ndarray]:
    """A rough √ρ is off by at most relative·√ρ + absolute, the second of which is (targets,).

    Narrowing moves each difference d by a few roundings of |y_i| + |y_j| ≤ 2·|y_i| + |d|, and so
    moves √ρ by a few roundings of the target's norm and of √ρ itself. Summing adds a rounding for
    each time in a run and for each run.
    """
    relative = (RUN + targets.times / RUN + 16) * _ROUNDING
    weight = np.sqrt(targets.heaviest * donors.heaviest)
    return relative, 8 * _ROUNDING * weight * targets.norms + _UNDERFLOW + grid.slack


def _band(targets: Narrowed, donors: Narrowed, roots: np.ndarray, grid: Grid) -> list[np.ndarray]:
    """Like `roots`: a rough ρ below the first is within `roots`², and one above the second not."""
    relative, absolute = _errors(targets, donors, grid)
    low, high = np.fmax(roots * (1 - relative) - absolute, 0), roots * (1 + relative) + absolute
    return [(low / grid.spacing) ** 2, (high / grid.spacing) ** 2]


def pairs_within(
    targets: Narrowed, donors: Narrowed, etas: np.ndarray, metric: Metric
) -> np.ndarray:
    """(etas, targets, words) uint64: bit j says that ρ[i, j] ≤ η, as `pair_distance` has it.

    `etas` is (etas,), or (etas, targets) for thresholds of each target's own.
    """
    units, panels, scale = len(targets.values), whole_words(len(donors.values)), targets.frame.scale
    within = np.empty((len(etas), units, panels), np.uint64)
    etas = np.broadcast_to(etas.T, (units, len(etas))).T
    with np.errstate(over="ignore", invalid="ignore"):
        roots = np.sqrt(np.fmax(etas, 0), dtype=np.float64) / scale
        grid = _fastest(targets, donors, roots, metric)
        limits = np.stack([*_band(targets, donors, roots, grid), etas], axis=-1).copy()
    limits[~(etas >= 0)] = -np.inf
    exact = targets.whole and donors.whole and not metric.span and not grid.slack
    exact_unit = float(grid.spacing * scale) ** 2 if exact else np.nan
    bits = np.empty((len(etas), panels, units, 2), np.uint64)
    no_rough = np.empty((0, 0), np.float32)
    question = PairQuery(limits, metric.min_overlap, metric.span, exact_unit, bits, no_rough)
    grid.screen(question, targets, donors)
    settle(question, targets.histories.parts, donors.histories.parts, within)
    return within


def maybe_nearest(targets: Narrowed, donors: Narrowed, count: int, metric: Metric) -> np.ndarray:
    """(targets, words) bits for each target's `count` nearest and their ties, and for a few more.

    So many pairs are no further than the `count`-th least rough distance allows, so no pair that
    is surely beyond that is among the nearest. This takes 8 bytes for each pair.
    """
    shape = len(targets.values), whole_words(len(donors.values)) * WIDTH
    rough = np.empty(shape, np.float32)
    grid = _fastest(targets, donors, np.array(_FLOAT32_MOST), metric)
    no_limits, no_bits = np.empty((0, 0, 3)), np.empty((0, 0, 0, 2), np.uint64)
    question = PairQuery(no_limits, metric.min_overlap, metric.span, np.nan, no_bits, rough)
    grid.screen(question, targets, donors)
    place = min(count, shape[1]) - 1
    last = np.partition(rough, place, axis=1)[:, place].astype(np.float64)
    relative, absolute = _errors(targets, donors, grid)
    with np.errstate(over="ignore", invalid="ignore"):
        roots = (np.sqrt(last) * grid.spacing + absolute) / (1 - relative)
        high = _band(targets, donors, roots, grid)[1]
        # Too few pairs are defined, or a sum within the bound may have overflowed.
        high[~(high * max(targets.times, metric.span) < _FLOAT32_MOST)] = np.inf
    return pack_bits(rough <= high.astype(np.float32)[:, None])
