"""Any source as batches of rows with plain types, and the way back from a row to its file."""

import os
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dcf.errors import InputError
from dcf.ingest.columns import holds
from dcf.ingest.formats import faults
from dcf.ingest.formats.columnar import read_arrow, read_parquet, without_views
from dcf.ingest.formats.declarations import Declarations
from dcf.ingest.formats.delimited import read_delimited
from dcf.ingest.formats.delta import read_delta
from dcf.ingest.formats.excel import read_xlsx
from dcf.ingest.formats.frames import is_frame, read_frame
from dcf.ingest.formats.json_lines import read_json
from dcf.ingest.formats.labelled import read_readstat, read_stata
from dcf.ingest.formats.listing import list_files
from dcf.ingest.formats.piece import Piece, Reading
from dcf.ingest.formats.r import read_r
from dcf.ingest.formats.sources import TableFile, table_files
from dcf.store.files import absolute, is_local

BATCH_ROWS = 2**20

_READERS: dict[str, Callable[[TableFile, Reading], Iterator[Piece]]] = {
    "text": read_delimited,
    "parquet": read_parquet,
    "json": read_json,
    "xlsx": read_xlsx,
    "stata": read_stata,
    "arrow": read_arrow,
    "r": read_r,
    **{form: partial(read_readstat, form) for form in ("sav", "por", "sas7bdat", "xport")},
}


class Batches:
    """One pass over a source. Rows are counted from 0 through all its files."""

    def __init__(self, source: Any, reading: Reading) -> None:
        self.rows = 0
        self.declarations: dict[str, Declarations] = defaultdict(Declarations)
        """By role."""
        self._source, self._reading = source, reading
        self._starts: list[int] = []
        self._origins: list[tuple[str, int]] = []

    def place(self, row: int) -> str:
        piece = bisect_right(self._starts, row) - 1
        file, first_row = self._origins[piece]
        return f"row {first_row + row - self._starts[piece]:,} of {file}"

    def __iter__(self) -> Iterator[pa.Table]:
        """Tables whose columns are roles. Small files share one, as each has a fixed cost."""
        waiting: list[pa.RecordBatch] = []
        start = 0
        for piece in self._pieces():
            batch = pa.record_batch({r: self._plain(r, a, piece) for r, a in piece.arrays.items()})
            if waiting and (batch.schema != waiting[0].schema or self.rows - start >= BATCH_ROWS):
                yield pa.Table.from_batches(waiting)
                waiting, start = [], self.rows
            if len(batch):
                waiting.append(batch)
                self._starts.append(self.rows)
                self._origins.append((piece.file, piece.first_row))
                self.rows += len(batch)
        if waiting:
            yield pa.Table.from_batches(waiting)

    def _pieces(self) -> Iterator[Piece]:
        if is_frame(self._source):
            yield from read_frame(self._source, self._reading)
            return
        if not isinstance(self._source, str | os.PathLike):
            raise InputError(
                f"Cannot read a table from a {type(self._source).__name__}. Give a path, a URL, "
                "or a pandas, Dask, polars or pyarrow table."
            )
        files = list_files(self._source)
        if files.is_delta:
            with faults.reading(str(self._source)):
                yield from read_delta(absolute(self._source), self._reading)
            return
        for file, form in table_files(files, is_local(self._source), self._reading.remarks):
            with faults.reading(file.name):
                yield from _READERS[form](file, self._reading)

    def _plain(self, role: str, array: pa.Array, piece: Piece) -> pa.Array:
        """`array` as numbers, truth values, dates or text."""
        types = pa.types
        if isinstance(array, pa.ExtensionArray):
            array = array.storage
        column = self._reading.columns.names[role]
        if labels := piece.labels.get(role):
            self.declarations[role].add_labels(labels, column, piece.file, holds(role) != "number")
        if types.is_dictionary(array.type):
            array = without_views(array)
            if holds(role) not in ("number", "id"):
                self.declarations[role].add_categories(array)
            array = array.dictionary_decode()
        kind = array.type
        if types.is_float16(kind):
            return array.cast(pa.float32())
        if types.is_duration(kind):
            self._reading.remarks.note(f"Durations in column {column!r} were read as seconds.")
            per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
            return pc.divide(array.cast(pa.int64()).cast(pa.float64(), safe=False), per_second)
        if types.is_primitive(kind) and not types.is_null(kind):
            return array
        if types.is_decimal(kind):
            text = array.cast(pa.string())
            if holds(role) == "number":
                return text.cast(pa.float64())
            # Warehouses store whole numbers as decimals, with zeros after the point.
            return pc.replace_substring_regex(text, r"\.0+$|^(0)E-\d+$", r"\1")
        try:
            return array.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if types.is_nested(kind):
                raise InputError(
                    f"Column {column!r} of {piece.file} holds {kind}. "
                    "It must hold one number, date or word in each row."
                ) from None
            return pa.array([raw and raw.hex() for raw in array.to_pylist()], pa.string())
