"""Dataframes of pandas and Dask, and tables of polars and pyarrow."""

import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from dcf.ingest.formats import faults
from dcf.ingest.formats.columnar import categorical
from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading
from dcf.ingest.values.text import from_objects

_NAME = "the dataframe (counting from 0)"


def is_frame(source: object) -> bool:
    kinds = [pd.DataFrame, pa.Table, pa.RecordBatch]
    # Whoever holds a frame of Dask or polars has already paid for the import.
    if dask := sys.modules.get("dask.dataframe"):
        kinds.append(dask.DataFrame)
    if polars := sys.modules.get("polars"):
        kinds += [polars.DataFrame, polars.LazyFrame]
    return isinstance(source, tuple(kinds))


def _from_arrow(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """A pandas frame on the same memory, but for the categorical columns."""
    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        if pa.types.is_dictionary(field.type):
            whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
            columns.append(categorical(whole, field.name, table.schema).to_pandas())
        else:
            plain = (
                column.cast(pa.large_string()) if pa.types.is_string_view(field.type) else column
            )
            columns.append(pd.Series(pd.arrays.ArrowExtensionArray(plain)))
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(table.schema.names, axis=1)


def with_index_columns(frame: Any) -> Any:
    """`frame` as a pandas or Dask frame, with the named levels of its index as columns."""
    if type(frame).__module__.startswith("polars"):
        frame = frame.lazy().collect().to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return _from_arrow(frame)
    if isinstance(frame, pd.DataFrame):
        named = [name for name in frame.index.names if name and name not in frame.columns]
        return frame.reset_index(named) if named else frame
    return frame.map_partitions(with_index_columns).clear_divisions()


def from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        categories = from_series(series.cat.categories.to_series())
        indices = pa.array(codes, mask=codes < 0)
        return pa.DictionaryArray.from_arrays(indices, categories, ordered=series.cat.ordered)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    elif isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    # Arrow would force mixed objects into the first one's type: a timestamp into a date.
    untyped = series.dtype.kind in "Oc" and not isinstance(series.dtype, pd.ArrowDtype)
    if untyped and pd.api.types.infer_dtype(series) != "string":
        return from_objects(series.to_numpy(object))
    array = pa.array(series, from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def wanted_columns(frame: Any, reading: Reading) -> Any:
    """The frame with only the columns that have a role."""
    frame = with_index_columns(frame)
    positions = reading.columns.locate([str(name) for name in frame.columns], "the dataframe")
    return frame.iloc[:, sorted(set(positions.values()))]


def read_frame(frame: pd.DataFrame, positions: dict[str, int]) -> Iterator[Piece]:
    for start in range(0, len(frame), PIECE_ROWS):
        rows = frame.iloc[start : start + PIECE_ROWS]
        with faults.reading("the dataframe"):
            arrays = {role: from_series(rows.iloc[:, i]) for role, i in positions.items()}
        yield Piece(arrays, _NAME, start)
