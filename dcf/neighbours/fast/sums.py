"""Counts, sums and sums of squares over each target's neighbours, given the neighbours as bits."""

import numpy as np

from dcf.compiled import compiled
from dcf.neighbours.distance import unpack_bits, whole_words
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add_to,
    add_where,
    load,
    lowest_bit,
    multiply,
    splat,
    without_lowest_bit,
)
from dcf.neighbours.fast.screen import aligned_zeros

_DENSE_SHARE = 0.6
"""The share of pairs that are neighbours above which a matrix product beats picking rows."""
_TILE = 1024
_DONOR_WORDS = 32
"""One slab of these 2,048 donors is 512 kB of float32, which a second-level cache holds."""


@compiled
def _list_donors(bits: np.ndarray, first_word: int, picked: np.ndarray, ends: np.ndarray) -> None:
    """Target i's donors in the next words go to picked[ends[i]:ends[i + 1]], as slab offsets."""
    found = 0
    for i in range(len(bits)):
        for word in range(first_word, min(first_word + _DONOR_WORDS, bits.shape[1])):
            donors = bits[i, word]
            while donors:
                picked[found] = (word * WIDTH + lowest_bit(donors)) * WIDTH
                donors = without_lowest_bit(donors)
                found += 1
        ends[i + 1] = found


@compiled
def _add_picked_rows(
    bits: np.ndarray, slabs: np.ndarray, picked: np.ndarray, ends: np.ndarray, out: np.ndarray
) -> None:
    zero, one = splat(slabs.dtype.type(0)), splat(slabs.dtype.type(1))
    _, moments, width = out.shape
    for first_word in range(0, bits.shape[1], _DONOR_WORDS):
        _list_donors(bits, first_word, picked, ends)
        for slab in range(len(slabs)):
            source = slab * slabs.shape[1] * WIDTH
            for i in range(len(bits)):
                if ends[i] == ends[i + 1]:
                    continue
                place = i * moments * width + slab * WIDTH
                count = total = squares = zero
                for k in range(ends[i], ends[i + 1]):
                    value = load(slabs, source + picked[k])
                    count, total = add_where(count, one, value), add_where(total, value, value)
                add_to(out, place, count)
                add_to(out, place + width, total)
                if moments == 3:
                    for k in range(ends[i], ends[i + 1]):
                        value = load(slabs, source + picked[k])
                        squares = add_where(squares, multiply(value, value), value)
                    add_to(out, place + 2 * width, squares)


def empty_moments(targets: int, columns: int, moments: int) -> np.ndarray:
    """(targets, moments, columns padded to whole vectors) float64: count, Σy and perhaps Σy²."""
    return aligned_zeros((targets, moments, whole_words(columns) * WIDTH), np.float64)


class DonorRows:
    """The donors' outcomes as deviations in a frame, laid out for either way of summing."""

    def __init__(self, deviations: np.ndarray, dtype: type) -> None:
        self.count, self.columns = deviations.shape
        self.slabs = aligned_zeros((whole_words(self.columns), self.count, WIDTH), dtype)
        for slab, first in zip(self.slabs, range(0, self.columns, WIDTH), strict=True):
            part = deviations[:, first : first + WIDTH]
            slab[:, : part.shape[1]] = part
        self._powers: np.ndarray | None = None

    def add_to(self, out: np.ndarray, bits: np.ndarray) -> None:
        """Add to out[i] the moments of the donors whose bit is set in bits[i].

        Sums in the narrow type run over one tile of donors at most, so counts stay exact.
        """
        for first in range(0, len(bits), _TILE):
            tile, tile_out = bits[first : first + _TILE], out[first : first + _TILE]
            pairs = np.bitwise_count(tile).sum()
            if pairs < _DENSE_SHARE * len(tile) * self.count:
                picked, ends = np.empty(pairs, np.uint32), np.zeros(len(tile) + 1, np.uint32)
                _add_picked_rows(tile, self.slabs, picked, ends, tile_out)
            else:
                self._add_product(unpack_bits(tile, self.count), tile_out[:, :, : self.columns])

    def _add_product(self, chosen: np.ndarray, out: np.ndarray) -> None:
        if self._powers is None:
            rows = np.hstack(list(self.slabs))[:, : self.columns]
            powers = [np.nan_to_num(rows) ** power for power in range(1, out.shape[1])]
            self._powers = np.hstack([~np.isnan(rows), *powers])
        for first in range(0, self.count, _TILE):
            part = slice(first, first + _TILE)
            product = chosen[:, part].astype(self._powers.dtype) @ self._powers[part]
            out += product.reshape(out.shape)
