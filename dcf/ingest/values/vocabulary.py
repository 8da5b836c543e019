"""The distinct values of a column, so that each is interpreted once and rows hold small codes."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.ingest.values.text import as_text, to_numpy


class Vocabulary:
    """Numbers values in the order in which they first appear."""

    def __init__(self) -> None:
        self.values = pa.array([], pa.string())
        self.first_rows = np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self.first_rows)

    def encode(self, array: pa.ChunkedArray, first_row: int) -> np.ndarray:
        """The code of each value of a batch that starts at `first_row`."""
        known = len(self)
        if not known:
            self.values = pa.array([], array.type)
        elif array.type != self.values.type:
            array = self._to_common_text(array)
        # With the known values in front, one pass of hashing keeps their codes and adds the rest.
        joined = pa.chunked_array([self.values, *array.chunks])
        encoded = pc.dictionary_encode(joined, null_encoding="encode")
        self.values = encoded.chunks[-1].dictionary
        codes = np.concatenate([to_numpy(chunk.indices) for chunk in encoded.chunks])[known:]
        if len(self.values) > known:
            new = np.arange(known, len(self.values), dtype=codes.dtype)
            firsts = np.searchsorted(np.maximum.accumulate(codes), new)
            self.first_rows = np.concatenate([self.first_rows, first_row + firsts])
        return codes.astype(np.min_scalar_type(len(self)))

    def _to_common_text(self, array: pa.ChunkedArray) -> pa.ChunkedArray:
        """Files disagree on the column's type, so from here on it is text."""
        if self.values.type != pa.string():
            # Null and NaN are both blank, but must keep their codes. Padding is trimmed later.
            seen: dict[str, int] = {}
            words = as_text(self.values).to_pylist()
            for index, word in enumerate(words):
                seen[word] = seen.get(word, -1) + 1
                words[index] += " " * seen[word]
            self.values = pa.array(words, pa.string())
        if array.type == pa.string():
            return array
        return pa.chunked_array([as_text(chunk) for chunk in array.chunks], pa.string())


class Combinations:
    """Numbers the combinations of several columns' codes."""

    def __init__(self, columns: int) -> None:
        self._pairs = [Vocabulary() for _ in range(columns - 1)]

    def __len__(self) -> int:
        return len(self._pairs[-1]) if self._pairs else 0

    def encode(self, codes: Sequence[np.ndarray], first_row: int) -> np.ndarray:
        combined = codes[0]
        for pairs, more in zip(self._pairs, codes[1:], strict=True):
            keys = combined.astype(np.int64) << 32 | more
            combined = pairs.encode(pa.chunked_array([keys]), first_row)
        return combined

    def members(self) -> list[np.ndarray]:
        """For each column, its code in each combination; nothing if there is one column."""
        members: list[np.ndarray] = []
        for pairs in self._pairs:
            earlier, last = np.divmod(to_numpy(pairs.values), 2**32)
            members = [*([codes[earlier] for codes in members] or [earlier]), last]
        return members
