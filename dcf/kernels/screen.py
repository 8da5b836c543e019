"""Which pairs lie within η: decided in float32 where rounding cannot matter, else in float64.

Each target runs through its own seen times only, against a panel of 64 donors in registers, with
a subtraction and a fused multiply-add per time. Over all arms that is 3·T flops a pair, where the
matrix-product form takes 6·T for each arm. It subtracts before it squares, so nothing cancels.
"""

from dataclasses import dataclass

import numpy as np

from dcf.kernels.distance import Histories, Metric, pair_distance, whole_words
from dcf.kernels.lanes import (
    WIDTH,
    add_to,
    add_where,
    below,
    compiled,
    count_bits,
    load,
    lowest_bit,
    multiply,
    splat,
    subtract,
    without_lowest_bit,
)

_ROUNDING = 2.0**-24
_EXACT_INTEGERS = 2.0**24
_UNDERFLOW = 1e-18
_TARGET_TILE = 64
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
        reach = np.fmax.reduce(np.abs(rows - centre), axis=None)
        return Frame(centre, 2.0 ** np.ceil(np.log2(reach)) if reach > 0 else 1.0)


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
        self.histories, self.frame = histories, frame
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


@compiled
def _sum_squares(
    parts: tuple,
    values: np.ndarray,
    first: int,
    panels: tuple,
    p: int,
    squares: np.ndarray,
    shared: np.ndarray,
) -> None:
    """For the targets from `first` on, against one panel: Σ (y_i − y_j)² and the shared times."""
    _, seen, weight = parts
    panel, panel_seen, panel_roots = panels[0][p], panels[1][p], panels[2][p]
    squares.fill(0)
    shared.fill(0)
    # Words outermost: 64 times of a panel stay in the first-level cache while all targets pass.
    for word in range(seen.shape[1]):
        for row in range(min(len(squares), len(values) - first)):
            i = first + row
            times = seen[i, word]
            if not times:
                continue
            for lane in range(WIDTH):
                shared[row, lane] += np.int32(count_bits(times & panel_seen[word, lane]))
            total = splat(np.float32(0))
            while times:
                time = word * WIDTH + lowest_bit(times)
                times = without_lowest_bit(times)
                gap = subtract(splat(values[i, time]), load(panel, WIDTH * time))
                if weight.size:
                    root = splat(np.float32(np.sqrt(weight[i, time])))
                    gap = multiply(gap, multiply(root, load(panel_roots, WIDTH * time)))
                total = add_where(total, multiply(gap, gap), gap)
            add_to(squares, row * WIDTH, total)


@compiled
def _screen(
    targets: tuple,
    values: np.ndarray,
    donors: tuple,
    panels: tuple,
    etas: np.ndarray,
    band: np.ndarray,
    metric: tuple,
    exact_unit: float,
    squares: np.ndarray,
    within: np.ndarray,
) -> None:
    min_overlap, span = metric
    shared = np.empty(squares.shape, np.int32)
    counts = np.empty(WIDTH, np.float32)
    for first in range(0, len(values), len(squares)):
        for p in range(within.shape[2]):
            _sum_squares(targets, values, first, panels, p, squares, shared)
            for row in range(min(len(squares), len(values) - first)):
                i = first + row
                for lane in range(WIDTH):
                    counts[lane] = shared[row, lane]
                defined = below(splat(np.float32(min_overlap - 0.5)), load(counts, 0))
                divisor = splat(np.float32(span)) if span else load(counts, 0)
                total = load(squares, row * WIDTH)
                for k in range(len(etas)):
                    near = defined & below(total, multiply(splat(band[i, k, 0]), divisor))
                    far = below(multiply(splat(band[i, k, 1]), divisor), total)
                    unsure = defined & ~near & ~far
                    while unsure:
                        lane = lowest_bit(unsure)
                        unsure = without_lowest_bit(unsure)
                        exact = squares[row, lane] * exact_unit
                        if exact < _EXACT_INTEGERS:
                            distance = exact / shared[row, lane]
                        else:
                            j = p * WIDTH + lane
                            distance = pair_distance(targets, i, donors, j, min_overlap, span)
                        near |= np.uint64(distance <= etas[k]) << np.uint64(lane)
                    within[k, i, p] = near


def _rounding_band(targets: Narrowed, donors: Narrowed, etas: np.ndarray) -> np.ndarray:
    """(targets, etas, 2): a float32 distance below [0] is within η, and one above [1] is not.

    Narrowing moves each gap by a few roundings of |y_i| + |y_j| ≤ 2·|y_i| + |gap|, and so moves √ρ
    by a few roundings of the target's largest value and of √ρ itself. Summing adds a rounding for
    each of the 64 times in a word and for each word.
    """
    relative = (WIDTH + targets.histories.seen.shape[1] + 16) * _ROUNDING
    weight = np.sqrt(targets.heaviest * donors.heaviest)
    absolute = (8 * _ROUNDING * weight * targets.largest + _UNDERFLOW)[:, None]
    root = np.sqrt(etas) / targets.frame.scale
    low, high = np.maximum(root * (1 - relative) - absolute, 0), root * (1 + relative) + absolute
    with np.errstate(over="ignore"):
        return (np.stack([low, high], axis=-1) ** 2).astype(np.float32)


def pairs_within(
    targets: Narrowed, donors: Narrowed, etas: np.ndarray, metric: Metric
) -> np.ndarray:
    """(etas, targets, words) uint64: bit j says that ρ[i, j] ≤ η, as `pair_distance` has it."""
    weight = donors.histories.weight
    panels = (
        _as_panels(donors.values, np.float32),
        _as_panels(donors.histories.seen, np.uint64),
        _as_panels(donors.values[:, :0] if weight is None else np.sqrt(weight), np.float32),
    )
    # Sums of squared integers are exact in float32, which settles ties without a second look.
    whole = targets.whole and donors.whole and not metric.span
    within = np.empty((len(etas), len(targets.values), len(panels[0])), np.uint64)
    _screen(
        targets.histories.parts,
        targets.values,
        donors.histories.parts,
        panels,
        etas,
        _rounding_band(targets, donors, etas),
        (metric.min_overlap, metric.span),
        targets.frame.scale**2 if whole else np.nan,
        aligned_zeros((_TARGET_TILE, WIDTH), np.float32),
        within,
    )
    return within
