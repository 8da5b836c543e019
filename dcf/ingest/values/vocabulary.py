"""The distinct values of a column, so that each is interpreted once and rows hold small codes."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.reduction import Arrays
from dcf.ingest.values.raw import hashes
from dcf.ingest.values.text import as_text, to_numpy

_SLOTS_A_VALUE = 8
"""Integers that lie this close together are looked up in a table."""
MANY_VALUES = 2**14
"""From here on Arrow's table of hashes outgrows the processor's cache, and sorting is quicker."""
_GLANCE = 2**10


class Vocabulary:
    """Numbers distinct values. Many of them get an order that does not depend on the rows'."""

    def __init__(self) -> None:
        self.values = pa.array([], pa.string())
        self.first_rows = np.empty(0, np.int64)
        self._keys, self._key_codes = np.empty(0, np.uint64), np.empty(0, np.intp)

    def __len__(self) -> int:
        return len(self.first_rows)

    def encode(self, array: pa.ChunkedArray) -> np.ndarray:
        """The code of each value of a column, whose rows are counted from 0."""
        known, codes = len(self), self._codes(array)
        first = np.empty(len(self.values), np.int64)
        # If there are few values, they mostly all show in the first rows.
        head = codes[:_GLANCE] if len(np.unique(codes[:_GLANCE])) == len(first) else codes
        first[head[::-1]] = np.arange(len(head))[::-1]  # The last assignment to a place stays.
        self.first_rows = np.append(self.first_rows, first[known:])
        return codes.astype(np.min_scalar_type(len(self)))

    def merge(self, array: pa.ChunkedArray, rows: np.ndarray) -> np.ndarray:
        """The codes of values that lie in `rows`. New ones are numbered in the order of those."""
        known, codes = len(self), self._codes(array)
        if count := len(self.values) - known:
            fresh = np.flatnonzero(codes >= known)
            first, new = np.full(count, np.iinfo(np.int64).max), codes[fresh] - known
            np.minimum.at(first, new, rows[fresh])
            order, renumbered = np.argsort(first), np.empty(count, codes.dtype)
            renumbered[order] = np.arange(known, known + count)
            codes[fresh] = renumbered[new]
            self.values = pa.concat_arrays([self.values[:known], self.values[known:].take(order)])
            self.first_rows = np.append(self.first_rows, first[order])
        return codes.astype(np.min_scalar_type(len(self)))

    def _codes(self, array: pa.ChunkedArray) -> np.ndarray:
        """Add the new values to `values`, by the first way that suits them."""
        if pa.types.is_signed_integer(array.type):
            array = array.cast(pa.int64())
        if not len(self):
            self.values = pa.array([], array.type)
        elif array.type != self.values.type:
            array = self._to_common_text(array)
        if len(array) > 1 and array[1:].equals(array[:-1]):
            return np.full(len(array), self._by_arrow(array[:1])[0])
        if not (array.null_count or self.values.null_count):
            for way in (self._by_table, self._by_sorting):
                if (codes := way(array)) is not None:
                    return codes
        return self._by_arrow(array)

    def _by_arrow(self, array: pa.ChunkedArray) -> np.ndarray:
        # With the known values in front, one pass of hashing keeps their codes and adds the rest.
        joined = pa.chunked_array([self.values, *array.chunks])
        encoded = pc.dictionary_encode(joined, null_encoding="encode")
        self.values = encoded.chunks[-1].dictionary
        return np.concatenate([to_numpy(chunk.indices) for chunk in encoded.chunks])[len(self) :]

    def _by_table(self, array: pa.ChunkedArray) -> np.ndarray | None:
        if array.type != pa.int64():
            return None
        known, values = to_numpy(self.values), to_numpy(array)
        low, high = int(known.min(initial=values.min())), int(known.max(initial=values.max()))
        if high - low > _SLOTS_A_VALUE * (len(known) + len(values)):
            return None
        slots, is_new = values - low, np.zeros(high - low + 1, bool)
        is_new[slots], is_new[known - low] = True, False
        every, table = (
            np.append(known, np.flatnonzero(is_new) + low),
            np.empty(len(is_new), np.int32),
        )
        table[every - low] = np.arange(len(every), dtype=np.int32)
        self.values = pa.array(every)
        return table.take(slots)

    def _by_sorting(self, array: pa.ChunkedArray) -> np.ndarray | None:
        """Values are matched by keys, and then compared, in case two share a key."""
        known = len(self)
        many = len(array) >= MANY_VALUES and 4 * len(pc.unique(array[:_GLANCE])) > _GLANCE
        if not (many or known >= MANY_VALUES) or (keys := _keys(array)) is None:
            return None
        codes = np.full(len(keys), -1, np.int32)
        if len(self._keys) < known:
            if (own := _keys(pa.chunked_array([self.values]))) is None:
                return None
            self._key_codes = np.argsort(own)
            self._keys = own[self._key_codes]
        if known:
            at = np.searchsorted(self._keys, keys).clip(max=known - 1)
            np.copyto(codes, self._key_codes[at], where=self._keys[at] == keys)
        fresh = np.flatnonzero(codes < 0)
        fresh = fresh[np.argsort(keys[fresh])]
        ordered, leads = keys[fresh], np.ones(len(fresh), bool)
        leads[1:] = ordered[1:] != ordered[:-1]
        codes[fresh] = known - 1 + np.cumsum(leads)
        whole = array.combine_chunks()
        values = pa.concat_arrays([self.values, whole.take(fresh[leads])])
        if len(values) < known + len(whole) and not values.take(codes).equals(whole):
            return None
        self.values = values
        return codes

    def _to_common_text(self, array: pa.ChunkedArray) -> pa.ChunkedArray:
        """Files disagree on the column's type, so from here on it is text."""
        if self.values.type != pa.string():
            # Null and NaN are both blank, but must keep their codes. Padding is trimmed later.
            seen: dict[str, int] = {}
            words = as_text(self.values).to_pylist()
            for index, word in enumerate(words):
                seen[word] = seen.get(word, -1) + 1
                words[index] += " " * seen[word]
            self.values, self._keys = pa.array(words, pa.string()), self._keys[:0]
        if array.type == pa.string():
            return array
        return pa.chunked_array([as_text(chunk) for chunk in array.chunks], pa.string())


def _keys(array: pa.ChunkedArray) -> np.ndarray | None:
    if array.type == pa.int64():
        return to_numpy(array).view(np.uint64)
    return hashes(array) if array.type == pa.string() else None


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
            keys = pa.chunked_array([combined.astype(np.int64) << 32 | more])
            combined = pairs.encode(keys) if rows is None else pairs.merge(keys, rows)
        return combined

    def members(self) -> list[np.ndarray]:
        """For each column, its code in each combination; nothing if there is one column."""
        members: list[np.ndarray] = []
        for pairs in self._pairs:
            earlier, last = np.divmod(to_numpy(pairs.values), 2**32)
            members = [*([codes[earlier] for codes in members] or [earlier]), last]
        return members

    def packed(self) -> Arrays:
        """For `absorb`: each entry's value in each column, and their first rows unless 0, 1, …"""
        entries = [vocabulary.values for vocabulary in self.columns]
        if self._pairs:
            entries = [values.take(m) for values, m in zip(entries, self.members(), strict=True)]
        arrays = {str(index): _packed(values) for index, values in enumerate(entries)}
        rows = self.entries.first_rows
        if (rows != np.arange(len(rows))).any():
            arrays["rows"] = rows.astype(np.min_scalar_type(rows.max()))
        return arrays

    def absorb(self, chunks: Sequence[Arrays], starts: Sequence[int]) -> list[np.ndarray]:
        """For packed Codebooks of chunks that begin at rows `starts`, each entry's code here."""
        columns = [
            [_unpacked(packed[str(i)]) for packed in chunks] for i in range(len(self.columns))
        ]
        rows = [
            np.add(packed["rows"], start, dtype=np.int64)
            if "rows" in packed
            else np.arange(start, start + len(values))
            for packed, start, values in zip(chunks, starts, columns[0], strict=True)
        ]
        edges, all_rows = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
        codes = []
        for vocabulary, arrays in zip(self.columns, columns, strict=True):
            done, runs = 0, []
            for _, alike in groupby(arrays, lambda array: array.type):
                run = pa.chunked_array([*alike])
                runs.append(vocabulary.merge(run, all_rows[done:]))
                done += len(run)
            codes.append(np.concatenate(runs))
        return np.split(self._combine(codes, all_rows), edges[1:-1])


def entries_before(packed: Arrays, row: int) -> Arrays:
    """Of a packed Codebook in the order of first rows, the entries that are seen above `row`."""
    count = int(np.count_nonzero(packed["rows"] < row)) if "rows" in packed else row
    return {
        n: a[:count] if n == "rows" else _packed(_unpacked(a)[:count]) for n, a in packed.items()
    }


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
