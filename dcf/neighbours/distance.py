"""The distance between two units, in float64. This is the definition; `fast` is the quick way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.neighbours.fast.lanes import WIDTH, count_bits, lowest_bit, without_lowest_bit

_TOGETHER = 256
"""Units compared at once: at the usual lengths they stay in the second-level cache."""


@dataclass(frozen=True)
class Metric:
    """Which distance is meant.

    Plain: the mean of (Y[i,s] − Y[j,s])² over shared times s. With `span` > 0, the propensity-
    weighted one: the sum of (Y[i,s] − Y[j,s])² / (π[i,s]·π[j,s]), divided by `span`.
    """

    min_overlap: int = 1
    span: int = 0


@dataclass(frozen=True)
class Histories:
    """What some units showed under one arm."""

    outcome: np.ndarray
    """(units, times) float64, C-contiguous; NaN where not seen."""
    weight: np.ndarray | None = None
    """(units, times) 1/π, for the propensity-weighted distance."""

    def __len__(self) -> int:
        return len(self.outcome)

    @cached_property
    def seen(self) -> np.ndarray:
        """(units, words) uint64: bit s says that the unit is seen at time s."""
        return pack_bits(~np.isnan(self.outcome))

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Outcome, seen bits and weight for compiled code, where no weight is an empty array."""
        return self.outcome, self.seen, np.empty((0, 0)) if self.weight is None else self.weight

    def take(self, rows: slice | np.ndarray) -> "Histories":
        return Histories(self.outcome[rows], None if self.weight is None else self.weight[rows])


def whole_words(count: int) -> int:
    return -(-count // WIDTH)


def pack_bits(flags: np.ndarray) -> np.ndarray:
    """(rows, columns) bool as (rows, words) uint64, lowest bit first."""
    packed = np.zeros((len(flags), whole_words(flags.shape[1]) * 8), np.uint8)
    packed[:, : -(-flags.shape[1] // 8)] = np.packbits(flags, axis=1, bitorder="little")
    return packed.view("<u8")


def unpack_bits(words: np.ndarray, columns: int) -> np.ndarray:
    """The inverse of `pack_bits`, as uint8."""
    as_bytes = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(as_bytes, axis=1, count=columns, bitorder="little")


def transposed(bits: np.ndarray, donors: int) -> np.ndarray:
    """(targets, words over donors) as (donors, words over targets).

    Each square of 64 × 64 bits swaps its off-diagonal halves, then their quarters, and so on
    (Warren, Hacker's Delight, section 7-3).
    """
    padded = np.pad(bits, ((0, -len(bits) % WIDTH), (0, 0)))
    squares = padded.reshape(-1, WIDTH, bits.shape[1]).transpose(1, 2, 0).copy()
    for size in (32, 16, 8, 4, 2, 1):
        low_halves = np.uint64((2**WIDTH - 1) // (2**size + 1))
        upper, lower = squares.reshape(WIDTH // (2 * size), 2, -1).swapaxes(0, 1)
        differing = ((upper >> np.uint64(size)) ^ lower) & low_halves
        lower ^= differing
        upper ^= differing << np.uint64(size)
    return np.ascontiguousarray(squares.swapaxes(0, 1).reshape(-1, squares.shape[2])[:donors])


@inner
def pair_distance(left: tuple, i: int, right: tuple, j: int, min_overlap: int, span: int) -> float:
    """ρ between unit i of `left` and unit j of `right` (`Histories.parts`); NaN if undefined."""
    left_outcome, left_seen, left_weight = left
    right_outcome, right_seen, right_weight = right
    total, shared = 0.0, 0
    for word in range(left_seen.shape[1]):
        both = left_seen[i, word] & right_seen[j, word]
        shared += count_bits(both)
        while both:
            time = word * WIDTH + lowest_bit(both)
            both = without_lowest_bit(both)
            difference = left_outcome[i, time] - right_outcome[j, time]
            square = difference * difference
            total += square * (left_weight[i, time] * right_weight[j, time]) if span else square
    return total / (span if span else shared) if shared >= min_overlap else np.nan


@loop
def _add_squares(
    own: np.ndarray,
    own_weight: np.ndarray,
    theirs: np.ndarray,
    their_weight: np.ndarray,
    total: np.ndarray,
    shared: np.ndarray,
) -> None:
    """`pair_distance`'s sums, term for term, for (left, times) against (times, right)."""
    for i in range(len(own)):
        for time in range(len(theirs)):
            value = own[i, time]
            if value != value:
                continue
            for j in range(theirs.shape[1]):
                square = (value - theirs[time, j]) * (value - theirs[time, j])
                if len(own_weight):
                    square *= own_weight[i, time] * their_weight[time, j]
                seen = theirs[time, j] == theirs[time, j]
                total[i, j] += square if seen else 0.0
                shared[i, j] += 1.0 if seen else 0.0


def pairwise_distances(left: Histories, right: Histories, metric: Metric) -> np.ndarray:
    """(left, right) float64 distances; NaN for pairs with too few shared times."""
    out = np.full((len(left), len(right)), np.nan)
    own = left.outcome, left.parts[2] if metric.span else np.empty((0, 0))
    for first in range(0, len(right), _TOGETHER):
        part = slice(first, first + _TOGETHER)
        outcome, _, weight = right.take(part).parts
        total, shared = np.zeros((2, len(left), len(outcome)))
        _add_squares(*own, outcome.T.copy(), weight.T.copy(), total, shared)
        np.divide(total, metric.span or shared, out[:, part], where=shared >= metric.min_overlap)
    return out
