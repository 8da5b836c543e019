"""Counts, sums and sums of squares over each target's neighbours, given the neighbours as bits.

A count alone is quicker: the bits that a target's neighbours share with the units seen at a time.
"""

from functools import cached_property

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.neighbours.distance import pack_bits, transposed, unpack_bits, whole_words
from dcf.neighbours.fast.frame import TARGET_TILE, aligned_zeros, as_panels
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add,
    add_bits,
    add_to,
    as_written,
    common_bits,
    count_bits,
    load,
    lowest_bit,
    multiply,
    prefetch,
    splat,
    without_lowest_bit,
)

_DENSE_SHARE = 0.6
"""The share of pairs that are neighbours above which a matrix product beats picking rows."""
_TILE = 1024
"""Targets summed together: enough to repay fetching a slab, few enough for a short list."""
_DONOR_WORDS = 32
"""One slab of these 2,048 donors is 512 kB of float32, which a second-level cache holds."""
_BURST = 8
"""Donors listed between branches: at the usual shares, all of a word's."""
_LAST_BIT = np.uint64(2**63)
_BYTES = 16
"""Their bits' count fits in a byte."""


@inner
def _list_donors(
    bits: np.ndarray, first: int, last: int, picked: np.ndarray, ends: np.ndarray
) -> None:
    """Target i's donors in words `first` to `last` go to picked[ends[i]:ends[i + 1]]."""
    found = 0
    for i in range(len(bits)):
        for word in range(first, last):
            donors, place = bits[i, word], found
            found += count_bits(donors)
            # What a burst writes past the word's last donor, the next word overwrites.
            while place < found:
                for k in range(_BURST):
                    picked[np.uint64(place + k)] = word * WIDTH + lowest_bit(donors | _LAST_BIT)
                    donors = without_lowest_bit(donors)
                place += _BURST
        ends[i + 1] = found


@inner
def _add_slab(
    slab: np.ndarray, seen: np.ndarray, lists: tuple, column: int, out: np.ndarray
) -> None:
    as_written()
    picked, ends = lists
    targets, moments, width = out.shape
    for i in range(targets):
        if ends[i] == ends[i + 1]:
            continue
        place = i * moments * width + column
        prefetch(out, place)
        prefetch(out, place + width)
        count, total = splat(np.uint16(0)), splat(slab.dtype.type(0))
        squares = total
        for k in range(ends[i], ends[i + 1]):
            count = add_bits(count, seen[picked[k]])
            total = add(total, load(slab, picked[k] * WIDTH))
        add_to(out, place, count)
        add_to(out, place + width, total)
        if moments == 3:
            for k in range(ends[i], ends[i + 1]):
                value = load(slab, picked[k] * WIDTH)
                squares = add(squares, multiply(value, value))
            add_to(out, place + 2 * width, squares)


@loop
def _add_picked_rows(
    bits: np.ndarray, slabs: np.ndarray, seen: np.ndarray, lists: tuple, out: np.ndarray
) -> None:
    for first in range(0, bits.shape[1], _DONOR_WORDS):
        _list_donors(bits, first, min(first + _DONOR_WORDS, bits.shape[1]), lists[0], lists[1])
        for slab in range(len(slabs)):
            _add_slab(slabs[slab], seen[slab], lists, slab * WIDTH, out)


@loop
def _fill_slabs(
    outcome: np.ndarray, centre: np.ndarray, slabs: np.ndarray, seen: np.ndarray
) -> None:
    for j in range(len(outcome)):
        for slab in range(len(slabs)):
            first, word = np.uint64(slab * WIDTH), np.uint64(0)
            for lane in range(np.uint64(min(WIDTH, len(centre) - slab * WIDTH))):
                deviation = outcome[j, first + lane] - centre[first + lane]
                slabs[slab, j, lane] = deviation if deviation == deviation else 0.0
                word |= np.uint64(deviation == deviation) << lane
            seen[slab, j] = word


def empty_moments(targets: int, columns: int, moments: int) -> np.ndarray:
    """(targets, moments, columns padded to whole vectors) float64: count, Σy and perhaps Σy²."""
    return aligned_zeros((targets, moments, whole_words(columns) * WIDTH), np.float64)


class DonorRows:
    """The donors' outcomes less `centre`, laid out on demand for either way of summing."""

    def __init__(self, outcome: np.ndarray, centre: np.ndarray, dtype: type) -> None:
        self._outcome, self._centre = (np.ascontiguousarray(a, float) for a in (outcome, centre))
        self._dtype = dtype
        self._powers: np.ndarray | None = None

    @cached_property
    def _slabs(self) -> tuple[np.ndarray, np.ndarray]:
        """(slabs, donors, 64 columns) with 0 where not seen, and (slabs, donors) seen bits."""
        shape = whole_words(len(self._centre)), len(self._outcome)
        slabs, seen = aligned_zeros((*shape, WIDTH), self._dtype), np.empty(shape, np.uint64)
        _fill_slabs(self._outcome, self._centre, slabs, seen)
        return slabs, seen

    def add_to(self, out: np.ndarray, bits: np.ndarray, small: bool = False) -> None:
        """Add to out[i] the moments of the donors whose bit is set in bits[i].

        Sums in the narrow type run over one tile of donors at most, so counts stay exact.
        """
        donors, columns = self._outcome.shape
        for first in range(0, len(bits), _TILE):
            tile, tile_out = bits[first : first + _TILE], out[first : first + _TILE]
            pairs = np.bitwise_count(tile).sum()
            if small or pairs >= _DENSE_SHARE * len(tile) * donors:
                self._add_product(unpack_bits(tile, donors), tile_out[:, :, :columns])
            else:
                lists = np.empty(pairs + _BURST, np.uint32), np.zeros(len(tile) + 1, np.uint32)
                _add_picked_rows(tile, *self._slabs, lists, tile_out)

    def _add_product(self, chosen: np.ndarray, out: np.ndarray) -> None:
        if self._powers is None:
            rows = (self._outcome - self._centre).astype(self._dtype)
            filled = np.nan_to_num(rows)
            powers = [filled**power for power in range(1, out.shape[1])]
            self._powers = np.hstack([~np.isnan(rows), *powers])
        for first in range(0, len(self._powers), _TILE):
            part = slice(first, first + _TILE)
            product = chosen[:, part].astype(self._dtype) @ self._powers[part]
            out += product.reshape(out.shape)


def empty_counts(etas: int, targets: int, columns: int) -> np.ndarray:
    """(etas, targets, columns padded to whole vectors) uint32."""
    return aligned_zeros((etas, targets, whole_words(columns) * WIDTH), np.uint32)


@inner
def add_common(rows: np.ndarray, panel: np.ndarray, out: np.ndarray, first: int, step: int) -> None:
    """Add the bits that each of (rows, bytes) shares with a (bytes, 64) panel to a vector of `out`.

    Row i's vector is at the flat position first + i·step. Counting in bytes spares AVX2 a third
    of the instructions that words take.
    """
    as_written()
    for start in range(0, len(panel), _BYTES):
        for i in range(len(rows)):
            count = splat(np.uint8(0))
            for k in range(np.uint64(start), np.uint64(min(start + _BYTES, len(panel)))):
                count = add(count, common_bits(splat(rows[i, k]), load(panel, np.int64(k) * WIDTH)))
            add_to(out, first + i * step, count)


@loop
def _add_panels(bits: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    width = out.shape[1]
    for first in range(0, len(bits), TARGET_TILE):
        tile = bits[first : first + TARGET_TILE]
        for panel in range(len(panels)):
            add_common(tile, panels[panel], out, first * width + panel * WIDTH, width)


def add_counts(
    counts: np.ndarray, bits: np.ndarray, outcome: np.ndarray, small: bool = False
) -> None:
    """counts[k, i, t] += Σⱼ bits[k, i, j]·1(outcome[j, t] is seen)."""
    donors, columns = outcome.shape
    if small:
        seen = (~np.isnan(outcome)).astype(np.float32)  # Exact: a small block has under 2²⁴ donors.
        for out, chosen in zip(counts, bits, strict=True):
            out[:, :columns] += (unpack_bits(chosen, donors) @ seen).astype(np.uint32)
        return
    by_time = transposed(pack_bits(~np.isnan(outcome)), columns)
    panels = as_panels(by_time.view(np.uint8))
    for out, chosen in zip(counts, bits, strict=True):
        _add_panels(chosen.view(np.uint8), panels, out)
