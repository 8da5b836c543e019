"""Each target's K nearest donors, ties included, from one pass over the donors.

A target keeps its K least distances so far, and the largest of them bounds the screen of the next
donors. Only the pairs that pass a screen have their distances taken in float64.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.neighbours.distance import Histories, Metric, pair_distance, whole_words
from dcf.neighbours.fast.lanes import WIDTH, lowest_bit, without_lowest_bit

_PAIR = np.dtype([("target", "i4"), ("donor", "i8"), ("distance", "f8")])
_MOST_PAIRS = 2**21
"""40 MB. Heavy ties can make every pair a neighbour; beyond this they are screened again."""
_LARGEST_PIECE = 2**21
"""Pairs screened at once. All may pass, so this bounds the memory likewise."""


@dataclass(frozen=True)
class Nearest:
    """Thresholds for the search that found them, with the pairs that they admit."""

    etas: np.ndarray
    """(ks, targets) the K-th least distance; infinite where fewer than K are defined."""
    pairs: np.ndarray | None
    """The pairs within the last threshold by place in the donors' stream; None if too many."""

    def __len__(self) -> int:
        return len(self.etas)

    def bits(self, start: int, stop: int) -> np.ndarray:
        """(ks, targets, words) neighbour bits for the donors from place `start` to `stop`."""
        assert self.pairs is not None
        pairs = self.pairs[slice(*np.searchsorted(self.pairs["donor"], (start, stop)))]
        bits = np.zeros((*self.etas.shape, whole_words(stop - start)), np.uint64)
        for out, eta in zip(bits, self.etas, strict=True):
            near = pairs[pairs["distance"] <= eta[pairs["target"]]]
            word, bit = np.divmod(near["donor"] - start, WIDTH)
            np.bitwise_or.at(out, (near["target"], word), np.uint64(1) << bit.astype(np.uint64))
        return bits


@inner
def _replace_largest(heap: np.ndarray, value: float) -> None:
    """In a heap with its largest value first, put `value` in place of that one."""
    place, child = 0, 1
    while child < len(heap):
        if child + 1 < len(heap) and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= value:
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = value


@loop
def _measure(
    targets: tuple,
    donors: tuple,
    bits: np.ndarray,
    min_overlap: int,
    span: int,
    heaps: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """List the pairs in `bits` with their distances, and keep each target's least in its heap."""
    found = 0
    for i in range(len(bits)):
        for word in range(bits.shape[1]):
            chosen = bits[i, word]
            while chosen:
                j = word * WIDTH + lowest_bit(chosen)
                chosen = without_lowest_bit(chosen)
                distance = pair_distance(targets, i, donors, j, min_overlap, span)
                if distance < heaps[i, 0]:
                    _replace_largest(heaps[i], distance)
                pair = pairs[found]
                pair["target"], pair["donor"], pair["distance"] = i, j, distance
                found += 1


class Shortlist:
    """The nearest donors of some targets, among those that have streamed past."""

    def __init__(self, targets: Histories, metric: Metric, most: int) -> None:
        self._targets, self._metric, self._most = targets, metric, most
        self._heaps = np.full((len(targets), 1), np.inf)
        self._pairs: np.ndarray | None = np.empty(0, _PAIR)
        self._passed = 0

    @property
    def bound(self) -> np.ndarray:
        """(targets,) the distance beyond which a further donor changes nothing."""
        if self._heaps.shape[1] < self._most:
            return np.full(len(self._heaps), np.inf)
        # With no list to keep, a tie does not matter, and there may be very many of them.
        return np.nextafter(self._heaps[:, 0], -1) if self._pairs is None else self._heaps[:, 0]

    @staticmethod
    def can_take(bits: np.ndarray) -> bool:
        """Whether these pairs are few enough to be added at once, and not in `pieces`."""
        return bool(np.bitwise_count(bits).sum() <= _LARGEST_PIECE)

    def pieces(self, donors: int) -> Iterator[slice]:
        """Split a block so that the donors at most double before the bound is tightened."""
        start, largest = 0, _LARGEST_PIECE // len(self._heaps)
        while start < donors:
            size = WIDTH * whole_words(min(max(self._passed, self._most), largest) or 1)
            yield slice(start, start + size)
            start += size

    def add(self, donors: Histories, bits: np.ndarray) -> None:
        """Take in the next donors, given (targets, words) bits that hold all of their nearest."""
        if more := self._heap_size(len(donors)) - self._heaps.shape[1]:
            grown = np.pad(self._heaps, ((0, 0), (0, more)), constant_values=np.inf)
            self._heaps = np.sort(grown, axis=1)[:, ::-1].copy()
        new = np.empty(np.bitwise_count(bits).sum(), _PAIR)
        overlap, span = self._metric.min_overlap, self._metric.span
        _measure(self._targets.parts, donors.parts, bits, overlap, span, self._heaps, new)
        self._keep(new, len(donors))

    def add_all(self, distances: np.ndarray) -> None:
        """Take in the next donors from their (targets, donors) distances, NaN for no pair."""
        donors = distances.shape[1]
        both = np.hstack([self._heaps, np.where(np.isnan(distances), np.inf, distances)])
        size = self._heap_size(donors)
        least = np.partition(both, size - 1, axis=1)[:, :size]
        self._heaps = np.sort(least, axis=1)[:, ::-1].copy()  # Falling values are a heap.
        near = distances <= self.bound[:, None]
        new = np.empty(np.count_nonzero(near), _PAIR)
        (new["target"], new["donor"]), new["distance"] = np.nonzero(near), distances[near]
        self._keep(new, donors)

    def _heap_size(self, donors: int) -> int:
        """Heaps grow with the donors, since K may be far more than there are."""
        return min(self._most, self._passed + donors + 1)

    def _keep(self, new: np.ndarray, donors: int) -> None:
        new["donor"] += self._passed
        self._passed += donors
        if self._pairs is not None:
            bound = self.bound
            kept = [p.compress(p["distance"] <= bound[p["target"]]) for p in (self._pairs, new)]
            self._pairs = np.concatenate(kept) if sum(map(len, kept)) <= _MOST_PAIRS else None

    def finish(self, ks: Sequence[int]) -> Nearest:
        rising = np.sort(self._heaps, axis=1)
        etas = rising.T[np.minimum(ks, rising.shape[1]) - 1]
        if self._pairs is None:
            return Nearest(etas, None)
        return Nearest(etas, self._pairs.take(np.argsort(self._pairs["donor"])))
