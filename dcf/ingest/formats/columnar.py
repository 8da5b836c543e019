"""Parquet, Arrow and Delta, and whether the order of their categories was anyone's choice."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from dcf.ingest.columns import holds
from dcf.ingest.formats.faults import optional_reader
from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading, repeated, without_views
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.values.text import as_text
from dcf.store.faults import redact, storage_failed

_POLARS_ENUM = (b"_PL_ENUM_VALUES2", b"_PL_ENUM_VALUES")
_OUTAGE = re.compile(r"error sending request|after \d+ retries|timed out|status code: (5\d\d|429)")
"""deltalake has a storage client of its own, whose failures differ only in their words."""


def _as_categories(array: pa.Array, order: list[str] | None = None) -> pa.DictionaryArray:
    """`array` with categories in the given `order`, or else sorted, as when none was chosen."""
    values = (
        without_views(array).dictionary_decode() if pa.types.is_dictionary(array.type) else array
    )
    if order is None:
        distinct = pc.unique(values).drop_null()
        categories = distinct.take(pc.sort_indices(as_text(distinct)))
    else:
        values, categories = values.cast(pa.string()), pa.array(order, pa.string())
    codes = pc.index_in(values, categories)
    return pa.DictionaryArray.from_arrays(codes, categories, ordered=order is not None)


def _polars_enum(field: pa.Field) -> list[str] | None:
    """polars lists an Enum's categories beside the column, each after its length in bytes."""
    found = [value for key, value in (field.metadata or {}).items() if key in _POLARS_ENUM]
    if not found:
        return None
    rest, names = found[0], []
    while match := re.match(rb"(\d+);", rest):
        stop = match.end() + int(match[1])
        names.append(rest[match.end() : stop].decode())
        rest = rest[stop:]
    return names


def categorical(array: pa.Array, name: str, schema: pa.Schema, intact: bool = True) -> pa.Array:
    """A column of `schema`, whose categories are sorted unless the user chose their order.

    An unordered dictionary is in order of appearance, unless pandas or R wrote it. So is any
    that the file did not keep `intact`.
    """
    field, metadata = schema.field(name), schema.metadata or {}
    if (order := _polars_enum(field)) is not None:
        return _as_categories(array, order)
    if pa.types.is_dictionary(array.type):
        chosen = array.type.ordered or b"pandas" in metadata or b"r" in metadata
        return array if chosen and intact else _as_categories(array)
    # Parquet gives categories that are numbers back as plain numbers.
    columns = (schema.pandas_metadata or {}).get("columns", ())
    was = any(c["field_name"] == name and c["pandas_type"] == "categorical" for c in columns)
    return _as_categories(array) if was else array


def _pieces(
    file: TableFile,
    batches: Iterable[pa.RecordBatch],
    schema: pa.Schema,
    located: tuple[dict[str, int], dict[str, str | None]],
    without_dictionary: Iterable[str] = (),
) -> Iterator[Piece]:
    (positions, constants), row = located, 1 + file.span.skipped
    for batch in batches:
        arrays = {}
        for role, position in positions.items():
            name = schema.names[position]
            arrays[role] = batch.column(name)
            if holds(role) not in ("id", "number"):
                arrays[role] = categorical(
                    arrays[role], name, schema, name not in without_dictionary
                )
        yield Piece(arrays | repeated(constants, len(batch)), file.name, row)
        row += len(batch)


def _without_dictionary(metadata: Any) -> set[str]:
    """The columns of a Parquet file that some row group stores without a dictionary."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (g.column(i) for g in groups if g.num_rows for i in range(g.num_columns))
    return {chunk.path_in_schema for chunk in chunks if not chunk.has_dictionary_page}


def _was_ordered(schema: pa.Schema, name: str) -> bool:
    columns = (schema.pandas_metadata or {}).get("columns", ())
    about = next((c["metadata"] for c in columns if c["field_name"] == name), None) or {}
    return about.get("ordered", False) or getattr(schema.field(name).type, "ordered", False)


def row_group_cuts(file: TableFile, rows: int) -> list[int]:
    """The row groups before which to cut a Parquet file into parts of at least so many rows."""
    import pyarrow.parquet as pq

    with file.open() as stream:
        metadata = pq.read_metadata(stream)
    cuts: list[int] = []
    held = 0
    for group in range(metadata.num_row_groups):
        if held >= rows:
            cuts, held = [*cuts, group], 0
        held += metadata.row_group(group).num_rows
    return cuts


def read_parquet(file: TableFile, reading: Reading) -> Iterator[Piece]:
    import pyarrow.parquet as pq

    with file.open() as stream:
        # Without a buffer size, a whole row group is read at once, however large.
        parquet = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        schema, plain = parquet.schema_arrow, _without_dictionary(parquet.metadata)
        located = positions, _ = reading.locate(schema.names, file)
        arm = schema.names[positions["treatment"]] if "treatment" in positions else None
        if arm in plain and _was_ordered(schema, arm) and not _polars_enum(schema.field(arm)):
            reading.remarks.warn(
                f"Column {arm!r} was written without a dictionary, so the order of its categories "
                "is lost and the arms were sorted. Name the control with --control."
            )
        names = sorted({schema.names[i] for i in positions.values()})
        groups = range(parquet.num_row_groups)[file.span.start : file.span.stop]
        batches = (
            parquet.iter_batches(PIECE_ROWS, groups, names, use_threads=False) if groups else ()
        )
        yield from _pieces(file, batches, schema, located, plain)


def _arrow_batches(stream: IO[bytes]) -> tuple[pa.Schema, Iterable[pa.RecordBatch]]:
    magic = stream.read(4)
    stream.seek(0)
    if magic == b"FEA1":
        from pyarrow import feather

        table = feather.read_table(stream)
        # Only R and pandas wrote this first version of Feather.
        return table.schema.with_metadata({"r": ""}), table.to_batches()
    if magic == b"ARRO":
        whole = pa.ipc.open_file(stream)
        return whole.schema, map(whole.get_batch, range(whole.num_record_batches))
    reader = pa.ipc.open_stream(stream)
    return reader.schema, reader


def read_arrow(file: TableFile, reading: Reading) -> Iterator[Piece]:
    with file.open_seekable() as stream:
        schema, batches = _arrow_batches(stream)
        yield from _pieces(file, batches, schema, reading.locate(schema.names, file))


def read_delta(url: str, reading: Reading) -> Iterator[Piece]:
    """The current rows of a Delta table, read through its log."""
    name = redact(url)
    deltalake = optional_reader("deltalake", "delta", f"{name} is a Delta table")
    # As for every other input, an endpoint that the user set may be plain HTTP.
    plain = url.startswith("s3") and os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:")
    try:
        table = deltalake.DeltaTable(url, storage_options={"allow_http": "true"} if plain else None)
        header = [column.name for column in table.schema().fields]
        positions = reading.columns.locate(header, name)
        reading.remarks.note(f"Version {table.version()} of the Delta table was read.")
        if reading.options.duplicates in ("first", "last"):
            reading.remarks.warn(
                "A Delta table's rows have no order, so of rows with the very same time, "
                f"--duplicates {reading.options.duplicates} keeps any one."
            )
        row, wanted = 1, sorted({header[i] for i in positions.values()})
        for batch in pa.RecordBatchReader.from_stream(table.scan(columns=wanted)):
            yield Piece({role: batch.column(header[i]) for role, i in positions.items()}, name, row)
            row += len(batch)
    except Exception as error:
        if "://" in url and _OUTAGE.search(str(error)):
            raise storage_failed(url, error) from error
        raise
