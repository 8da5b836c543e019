"""From a screen's rough sums of squares to the bits that the float64 distance would give."""

from typing import NamedTuple

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.neighbours.distance import pair_distance
from dcf.neighbours.fast.frame import EXACT_INTEGERS, TARGET_TILE, aligned_zeros
from dcf.neighbours.fast.lanes import (
    WIDTH,
    as_written,
    below,
    divide,
    load,
    lowest_bit,
    multiply,
    nan_unless_below,
    splat,
    store,
    without_lowest_bit,
)
from dcf.neighbours.fast.sums import add_common

SHARED = TARGET_TILE * WIDTH
"""A screen's scratch holds a tile's sums against a panel, and from here their shared times."""


class PairQuery(NamedTuple):
    """Which pairs of some targets and donors lie within η, and room for the answer."""

    limits: np.ndarray
    """(etas, targets, 3): a rough distance below [0] is within, one above [1] is not; [2] is η."""
    min_overlap: int
    span: int
    exact_unit: float
    """What turns a rough sum into the exact one, if the outcomes are integers; else NaN."""
    bits: np.ndarray
    """(etas, panels, targets, 2) uint64: the pairs that are near, and those still in doubt."""
    rough: np.ndarray
    """(targets, panels · 64) float32 for the rough distances, NaN if undefined; or empty."""


def empty_scratch() -> np.ndarray:
    return aligned_zeros((2 * SHARED,), np.float32)


@inner
def count_shared(own: np.ndarray, theirs: np.ndarray, scratch: np.ndarray) -> None:
    """From the seen bits of a tile (rows, bytes) and of a panel (bytes, 64)."""
    as_written()
    for row in range(len(own)):
        store(scratch, SHARED + row * WIDTH, splat(np.float32(0)))
    add_common(own, theirs, scratch, SHARED, WIDTH)


@inner
def decide(question: PairQuery, scratch: np.ndarray, first: int, last: int, panel: int) -> None:
    """Fill in the bits of targets `first` to `last` against a panel."""
    as_written()
    all_limits, min_overlap, span, exact_unit, all_bits, rough = question
    too_few = splat(np.float32(min_overlap - 0.5))
    for row in range(last - first if len(rough) else 0):
        total, shared = load(scratch, row * WIDTH), load(scratch, SHARED + row * WIDTH)
        distance = divide(total, splat(np.float32(span)) if span else shared)
        place = (first + row) * rough.shape[1] + panel * WIDTH
        store(rough, place, nan_unless_below(too_few, shared, distance))
    for k in range(len(all_limits)):
        limits, bits = all_limits[k], all_bits[k, panel]
        for i in range(np.uint64(first), np.uint64(last)):
            place = (np.int64(i) - first) * WIDTH
            total, shared = load(scratch, place), load(scratch, SHARED + place)
            defined = below(too_few, shared)
            divisor = splat(np.float32(span)) if span else shared
            near = defined & below(total, multiply(splat(np.float32(limits[i, 0])), divisor))
            far = below(multiply(splat(np.float32(limits[i, 1])), divisor), total)
            doubt = defined & ~near & ~far
            # Sums of squared integers are exact, which settles ties without a second look.
            lanes = doubt if exact_unit > 0 else np.uint64(0)
            while lanes:
                lane = lowest_bit(lanes)
                lanes = without_lowest_bit(lanes)
                exact = scratch[place + lane] * exact_unit
                if exact < EXACT_INTEGERS:
                    within = exact / scratch[SHARED + place + lane] <= limits[i, 2]
                    near |= np.uint64(within) << np.uint64(lane)
                    doubt ^= np.uint64(1) << np.uint64(lane)
            bits[i, 0], bits[i, 1] = near, doubt


@loop
def settle(question: PairQuery, targets: tuple, donors: tuple, out: np.ndarray) -> None:
    """Write (etas, targets, panels) bits, with the doubts resolved by the float64 distance."""
    limits, min_overlap, span, _, bits, _ = question
    for k in range(len(bits)):
        for panel in range(bits.shape[1]):
            for i in range(bits.shape[2]):
                near, doubt = bits[k, panel, i, 0], bits[k, panel, i, 1]
                while doubt:
                    lane = lowest_bit(doubt)
                    doubt = without_lowest_bit(doubt)
                    j = panel * WIDTH + lane
                    distance = pair_distance(targets, i, donors, j, min_overlap, span)
                    near |= np.uint64(distance <= limits[k, i, 2]) << np.uint64(lane)
                out[k, i, panel] = near
