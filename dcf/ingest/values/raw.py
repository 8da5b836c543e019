"""Questions about a column of text that its bytes answer far sooner than Arrow's functions do."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

_GLANCE = 64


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
