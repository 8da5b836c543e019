"""Questions about a column of text that its bytes answer far sooner than Arrow's functions do."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

_GLANCE = 64
_HASHED_AT_ONCE = 2**14
"""So that the temporaries stay in the processor's cache."""
_LONGEST_HASHED = 128
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _buffers(array: pa.ChunkedArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each chunk, where its values begin and end, and the bytes that hold them."""
    for chunk in filter(len, array.chunks):
        _, offsets, data = chunk.buffers()
        edges = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
        yield edges, np.frombuffer(data or b"", np.uint8)


def holds_byte(array: pa.ChunkedArray, character: str) -> bool:
    """Whether any value may hold `character`. What lies under a null counts too."""
    return any((data[e[0] : e[-1]] == ord(character)).any() for e, data in _buffers(array))


def ends_in_digits(array: pa.ChunkedArray) -> bool:
    """Whether every value ends in a digit, as no word for a missing value does."""
    return all(
        (edges[1:] > edges[:-1]).all() and (data.take(edges[1:] - 1) - ord("0") < 10).all()
        for edges, data in _buffers(array)
    )


def as_integers(array: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text as int64 if it can be had back letter for letter, and else as it is."""
    if not pa.types.is_string(array.type) or array.null_count or not ends_in_digits(array):
        return array
    with suppress(pa.ArrowInvalid):
        array[:_GLANCE].cast(pa.int64())  # The cast is slow to fail.
        # It would also take 007, -0 and 0x10.
        if all(
            ((data.take(edges[:-1]) > ord("0")) | (np.diff(edges) == 1)).all()
            for edges, data in _buffers(array)
        ):
            return array.cast(pa.int64())
    return array


def hashes(array: pa.ChunkedArray) -> np.ndarray | None:
    """A uint64 for each text, which two seldom share; None if some text is too long to pay."""
    found = [np.empty(0, np.uint64)]
    for all_edges, data in _buffers(array):
        for start in range(0, len(all_edges) - 1, _HASHED_AT_ONCE):
            edges = all_edges[start : start + _HASHED_AT_ONCE + 1].astype(np.intp)
            starts, lengths = edges[:-1] - edges[0], np.diff(edges)
            if (longest := lengths.max()) > _LONGEST_HASHED:
                return None
            padded = np.append(data[edges[0] : edges[-1]], np.zeros(longest + 8, np.uint8))
            words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
            # Each word is mixed by itself, so the zeros after a short text add nothing.
            keys = lengths.astype(np.uint64)
            for at in range(0, longest, 8):
                word = words[starts + at] & _MASKS.take(lengths - at, mode="clip")
                for factor in (_MIXER, _MIXER + np.uint64(2 * at)):
                    word *= factor
                    word ^= word >> np.uint64(32)
                keys += word * _MIXER
            found.append(keys)
    return np.concatenate(found)
