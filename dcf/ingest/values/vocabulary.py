"""The distinct values of a column, so that each is interpreted once and rows hold small codes."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.ingest.scratch import Arrays
from dcf.ingest.values.text import as_text, to_numpy

_SLOTS_A_VALUE = 8
"""Integers that lie this close together are looked up in a table, which beats hashing fivefold."""


class Vocabulary:
    """Numbers values in the order in which they first appear."""

    def __init__(self) -> None:
        self.values = pa.array([], pa.string())
        self.first_rows = np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self.first_rows)

    def encode(self, array: pa.ChunkedArray, rows: np.ndarray | None = None) -> np.ndarray:
        """The code of each value. They lie in `rows`, by default from 0 on."""
        if pa.types.is_signed_integer(array.type):
            array = array.cast(pa.int64())
        if not len(self):
            self.values = pa.array([], array.type)
        elif array.type != self.values.type:
            array = self._to_common_text(array)
        codes, firsts = self._look_up(array) or self._hash(array)
        if len(firsts):
            new = firsts if rows is None else rows[firsts]
            self.first_rows = np.concatenate([self.first_rows, new])
        return codes.astype(np.min_scalar_type(len(self)))

    def _hash(self, array: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
        """The codes, and the positions at which new values first appear."""
        known = len(self)
        # With the known values in front, one pass of hashing keeps their codes and adds the rest.
        joined = pa.chunked_array([self.values, *array.chunks])
        encoded = pc.dictionary_encode(joined, null_encoding="encode")
        self.values = encoded.chunks[-1].dictionary
        codes = np.concatenate([to_numpy(chunk.indices) for chunk in encoded.chunks])[known:]
        new = np.arange(known, len(self.values), dtype=codes.dtype)
        if len(new) in (0, len(codes)):
            return codes, np.arange(len(new))
        # A column of few values mostly shows them all in its first rows.
        head = codes[: 1 + np.argmax(codes == new[-1])]
        return codes, np.searchsorted(np.maximum.accumulate(head), new)

    def _look_up(self, array: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray] | None:
        """As `_hash`, for integers that lie close together."""
        if array.type != pa.int64() or array.null_count or self.values.null_count:
            return None
        known, values = to_numpy(self.values), to_numpy(array)
        low, high = int(known.min(initial=values.min())), int(known.max(initial=values.max()))
        if high - low > _SLOTS_A_VALUE * (len(known) + len(values)):
            return None
        table, slots = np.full(high - low + 1, -1, np.int32), values - low
        table[known - low] = np.arange(len(known))
        codes = table.take(slots)
        firsts = np.flatnonzero(codes < 0)
        if len(firsts):
            fresh = slots[firsts]
            table[fresh[::-1]] = firsts[::-1]  # Of repeated slots, the last assignment stays.
            firsts = firsts[table.take(fresh) == firsts]
            table[slots[firsts]] = np.arange(len(known), len(known) + len(firsts))
            self.values, codes = pa.array(np.append(known, values[firsts])), table.take(slots)
        return codes, firsts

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


class Codebook:
    """Numbers the values of a column, or the combinations of several columns' values.

    Each chunk of rows has one of its own, and the table's takes those in, in the rows' order.
    """

    def __init__(self, columns: int) -> None:
        self.columns = [Vocabulary() for _ in range(columns)]
        self._pairs = [Vocabulary() for _ in range(columns - 1)]

    @property
    def entries(self) -> Vocabulary:
        """The vocabulary whose codes the rows hold."""
        return (self._pairs or self.columns)[-1]

    def encode(self, arrays: Sequence[pa.ChunkedArray]) -> np.ndarray:
        return self._combine([v.encode(a) for v, a in zip(self.columns, arrays, strict=True)])

    def _combine(self, codes: Sequence[np.ndarray], rows: np.ndarray | None = None) -> np.ndarray:
        combined = codes[0]
        for pairs, more in zip(self._pairs, codes[1:], strict=True):
            keys = combined.astype(np.int64) << 32 | more
            combined = pairs.encode(pa.chunked_array([keys]), rows)
        return combined

    def members(self) -> list[np.ndarray]:
        """For each column, its code in each combination; nothing if there is one column."""
        members: list[np.ndarray] = []
        for pairs in self._pairs:
            earlier, last = np.divmod(to_numpy(pairs.values), 2**32)
            members = [*([codes[earlier] for codes in members] or [earlier]), last]
        return members

    def packed(self) -> Arrays:
        """For `absorb`: each column's value in each entry, and the entry's first row."""
        entries = [vocabulary.values for vocabulary in self.columns]
        if self._pairs:
            entries = [values.take(m) for values, m in zip(entries, self.members(), strict=True)]
        arrays = {str(index): _packed(values) for index, values in enumerate(entries)}
        rows = self.entries.first_rows
        if rows[-1] >= len(rows):  # Or else they are the first rows, one each.
            arrays["rows"] = rows.astype(np.min_scalar_type(rows[-1]))
        return arrays

    def absorb(self, books: Sequence[Arrays], starts: Sequence[int]) -> list[np.ndarray]:
        """For the books of chunks that begin at rows `starts`, the code here of each entry."""
        columns = [[_unpacked(book[str(i)]) for book in books] for i in range(len(self.columns))]
        rows = [
            np.add(book["rows"], start, dtype=np.int64)
            if "rows" in book
            else np.arange(start, start + len(values))
            for book, start, values in zip(books, starts, columns[0], strict=True)
        ]
        edges, all_rows = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
        codes = []
        for vocabulary, arrays in zip(self.columns, columns, strict=True):
            done, runs = 0, []
            for _, alike in groupby(arrays, lambda array: array.type):
                run = pa.chunked_array([*alike])
                runs.append(vocabulary.encode(run, all_rows[done:]))
                done += len(run)
            codes.append(np.concatenate(runs))
        return np.split(self._combine(codes, all_rows), edges[1:-1])


def _packed(values: pa.Array) -> np.ndarray:
    """Integers in a signed type that holds them, and anything else as the bytes of Arrow's form."""
    if values.type == pa.int64() and not values.null_count:
        numbers = to_numpy(values)
        return numbers.astype(np.min_scalar_type(min(int(numbers.min()), ~int(numbers.max()), -1)))
    sink, batch = pa.BufferOutputStream(), pa.record_batch([values], ["values"])
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _unpacked(packed: np.ndarray) -> pa.Array:
    if packed.dtype.kind == "i":
        return pa.array(packed.astype(np.int64))
    return pa.ipc.open_stream(pa.py_buffer(packed)).read_next_batch().column(0)
