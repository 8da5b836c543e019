"""Which pairs lie within η: decided in float32 where rounding cannot matter, else in float64.

Each target runs through its own seen times only, against a panel of 64 donors in registers, with
three instructions per time. That is T steps a pair over all arms, where the matrix-product form
takes 3·T multiply-adds for each arm. It subtracts before it squares, so nothing cancels.
"""

from dataclasses import dataclass

import numpy as np

from dcf.compiled import compiled
from dcf.neighbours.distance import Histories, Metric, pair_distance, whole_words
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add,
    add_square,
    add_to,
    as_floats,
    below,
    common_bits,
    load,
    lowest_bit,
    multiply,
    splat,
    store,
    subtract,
    without_lowest_bit,
)

_ROUNDING = 2.0**-24
_EXACT_INTEGERS = 2.0**24
_UNDERFLOW = 1e-18
_TARGET_TILE = 64
_RUN = 128
"""Times of a panel that are used together: 32 kB."""
_ONE = np.uint64(1)
_FRAME_ROWS = 32


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that start on a cache line; vector loads across two lines take twice as long."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


@dataclass(frozen=True)
class Frame:
    """A shift per time and a scale that bring outcomes near 1 before they are narrowed.

    The shift is an outcome itself and the scale a power of two, so counts stay exact.
    """

    centre: np.ndarray
    scale: float

    @staticmethod
    def around(outcome: np.ndarray) -> "Frame":
        """A frame from the medians of the first rows of a (units, times) array."""
        rows = np.sort(outcome[:_FRAME_ROWS], axis=0)
        count = (~np.isnan(rows)).sum(axis=0)
        centre = rows[count // 2, np.arange(rows.shape[1])]
        if not count.all():
            centre = np.where(count > 0, centre, np.nan_to_num(np.fmin.reduce(outcome, axis=0)))
        widest = np.fmax.reduce(np.abs(rows - centre), axis=None)
        return Frame(centre, 2.0 ** np.ceil(np.log2(widest)) if widest > 0 else 1.0)


@compiled
def _narrow(parts: tuple, centre: np.ndarray, scale: float, out: np.ndarray) -> tuple:
    """Fill `out` with framed outcomes; give each row's largest, and whether all were integers."""
    outcome, seen, _ = parts
    largest = np.zeros(len(outcome))
    whole = True
    for i in range(len(outcome)):
        for word in range(seen.shape[1]):
            times = seen[i, word]
            while times:
                time = word * WIDTH + lowest_bit(times)
                times = without_lowest_bit(times)
                value = outcome[i, time] - centre[time]
                whole &= (outcome[i, time] == np.floor(outcome[i, time])) & (
                    (value == np.floor(value)) & (abs(value) < _EXACT_INTEGERS)
                )
                out[i, time] = value / scale
                largest[i] = max(largest[i], abs(value) / scale)
    return largest, whole


class Narrowed:
    """Histories in float32 within a frame, NaN where not seen."""

    def __init__(self, histories: Histories, frame: Frame) -> None:
        self.histories, self.frame, self.times = histories, frame, len(frame.centre)
        self.values = np.full(histories.outcome.shape, np.nan, np.float32)
        self.largest, self.whole = _narrow(histories.parts, frame.centre, frame.scale, self.values)
        self.heaviest = 1.0
        if histories.weight is not None:
            self.heaviest = np.max(histories.weight, where=~np.isnan(histories.outcome), initial=1)


def _as_panels(rows: np.ndarray, dtype: type) -> np.ndarray:
    """(donors, columns) as (panels, columns, 64), padded with zeros."""
    panels = aligned_zeros((whole_words(len(rows)), rows.shape[1], WIDTH), dtype)
    for panel, first in zip(panels, range(0, len(rows), WIDTH), strict=True):
        part = rows[first : first + WIDTH]
        panel[:, : len(part)] = part.T
    return panels


def _empty_steps(times: int) -> tuple[np.ndarray, ...]:
    """Room for each step's offset in a panel, outcome and √weight, and for where targets end."""
    runs = -(-times // _RUN)
    size = _TARGET_TILE * runs * (_RUN + 1) + 1
    lists = (np.zeros(size, kind) for kind in (np.uint32, np.float32, np.float32))
    return *lists, np.empty((runs, _TARGET_TILE + 1), np.uint32)


@compiled
def _list_steps(values: np.ndarray, weight: np.ndarray, steps: tuple) -> None:
    """List the seen cells of a tile of targets, run by run, in the order that they are used.

    Each target's share of a run is padded to an even length with a NaN, which adds nothing.
    """
    offsets, own, roots, ends = steps
    filled = 0
    for run in range(len(ends)):
        for row in range(len(values)):
            ends[run, row] = filled
            for time in range(run * _RUN, min((run + 1) * _RUN, values.shape[1])):
                offsets[filled], own[filled] = time * WIDTH, values[row, time]
                if weight.size:
                    roots[filled] = np.sqrt(weight[row, time])
                filled += not np.isnan(values[row, time])
            offsets[filled], own[filled] = run * _RUN * WIDTH, np.nan
            filled += filled % 2
        ends[run, len(values)] = filled


@compiled
def _sum_squares(
    steps: tuple, rows: int, panel: np.ndarray, panel_roots: np.ndarray, squares: np.ndarray
) -> None:
    """Σ (y_i − y_j)² for a tile of targets against one panel."""
    offsets, own, roots, ends = steps
    zero = splat(np.float32(0))
    for row in range(rows):
        store(squares, row * WIDTH, zero)
    # Runs outermost: a run of the panel stays in the first-level cache while all targets pass.
    for run in range(len(ends)):
        for row in range(rows):
            # Two sums, so that neither waits for its last addition.
            even = odd = zero
            k, end = np.uint64(ends[run, row]), np.uint64(ends[run, row + 1])
            if panel_roots.size:
                for step in range(k, end):
                    root = multiply(splat(roots[step]), load(panel_roots, offsets[step]))
                    difference = multiply(
                        subtract(splat(own[step]), load(panel, offsets[step])), root
                    )
                    even = add_square(even, difference)
            else:
                while k < end:
                    difference = subtract(splat(own[k]), load(panel, offsets[k]))
                    even = add_square(even, difference)
                    difference = subtract(splat(own[k + _ONE]), load(panel, offsets[k + _ONE]))
                    odd = add_square(odd, difference)
                    k += _ONE + _ONE
            add_to(squares, row * WIDTH, add(even, odd))


@compiled
def _screen(
    targets: tuple,
    first: int,
    steps: tuple,
    donors: tuple,
    panels: tuple,
    limits: tuple,
    scratch: tuple,
    within: np.ndarray,
) -> None:
    """Fill in the bits of the tile of targets from `first` on."""
    panel_values, panel_seen, panel_roots = panels
    etas, band, min_overlap, span, exact_unit = limits
    squares, shared = scratch
    seen = targets[1].view(np.uint32)
    rows = min(len(squares), len(seen) - first)
    for p in range(within.shape[2]):
        _sum_squares(steps, rows, panel_values[p], panel_roots[p], squares)
        for row in range(rows):
            i, both = first + row, splat(np.uint32(0))
            for word in range(seen.shape[1]):
                theirs = load(panel_seen, (p * seen.shape[1] + word) * WIDTH)
                both = add(both, common_bits(splat(seen[i, word]), theirs))
            count = as_floats(both)
            store(shared, 0, count)
            defined = below(splat(np.float32(min_overlap - 0.5)), count)
            divisor = splat(np.float32(span)) if span else count
            total = load(squares, row * WIDTH)
            for k in range(etas.shape[1]):
                near = defined & below(total, multiply(splat(band[i, k, 0]), divisor))
                far = below(multiply(splat(band[i, k, 1]), divisor), total)
                unsure = defined & ~near & ~far
                while unsure:
                    lane = lowest_bit(unsure)
                    unsure = without_lowest_bit(unsure)
                    exact = squares[row, lane] * exact_unit
                    if exact < _EXACT_INTEGERS:
                        distance = exact / shared[lane]
                    else:
                        j = p * WIDTH + lane
                        distance = pair_distance(targets, i, donors, j, min_overlap, span)
                    near |= np.uint64(distance <= etas[i, k]) << np.uint64(lane)
                within[k, i, p] = near


def _rounding_band(targets: Narrowed, donors: Narrowed, etas: np.ndarray) -> np.ndarray:
    """(targets, etas, 2): a float32 distance below [0] is within η, and one above [1] is not.

    Narrowing moves each d by a few roundings of |y_i| + |y_j| ≤ 2·|y_i| + |d|, and so moves √ρ
    by a few roundings of the target's largest value and of √ρ itself. Summing adds a rounding for
    each time in a run and for each run.
    """
    relative = (_RUN + targets.times / _RUN + 16) * _ROUNDING
    weight = np.sqrt(targets.heaviest * donors.heaviest)
    absolute = (8 * _ROUNDING * weight * targets.largest + _UNDERFLOW)[:, None]
    root = np.sqrt(etas) / targets.frame.scale
    low, high = np.maximum(root * (1 - relative) - absolute, 0), root * (1 + relative) + absolute
    with np.errstate(over="ignore"):
        return (np.stack([low, high], axis=-1) ** 2).astype(np.float32)


def pairs_within(
    targets: Narrowed, donors: Narrowed, etas: np.ndarray, metric: Metric
) -> np.ndarray:
    """(etas, targets, words) uint64: bit j says that ρ[i, j] ≤ η, as `pair_distance` has it.

    `etas` is (etas,), or (etas, targets) for thresholds of each target's own.
    """
    etas = np.broadcast_to(etas.T, (len(targets.values), len(etas))).astype(np.float64, order="C")
    weight = donors.histories.weight
    panels = (
        _as_panels(donors.values, np.float32),
        _as_panels(donors.histories.seen.view(np.uint32), np.uint32),
        _as_panels(donors.values[:, :0] if weight is None else np.sqrt(weight), np.float32),
    )
    # Sums of squared integers are exact in float32, which settles ties without a second look.
    whole = targets.whole and donors.whole and not metric.span
    exact_unit = targets.frame.scale**2 if whole else np.nan
    band = _rounding_band(targets, donors, etas)
    limits = etas, band, metric.min_overlap, metric.span, exact_unit
    scratch = aligned_zeros((_TARGET_TILE, WIDTH), np.float32), aligned_zeros((WIDTH,), np.float32)
    own, theirs = targets.histories.parts, donors.histories.parts
    steps = _empty_steps(targets.times)
    within = np.empty((etas.shape[1], len(targets.values), len(panels[0])), np.uint64)
    for first in range(0, len(targets.values), _TARGET_TILE):
        tile = slice(first, first + _TARGET_TILE)
        _list_steps(targets.values[tile], own[2][tile], steps)
        _screen(own, first, steps, theirs, panels, limits, scratch, within)
    return within
