"""A table of results written to one Parquet or CSV file, a piece at a time."""

import gzip
import re
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from dcf.errors import InputError
from dcf.labels import label_text
from dcf.store.files import Location, absolute, exists, is_file, redact, replacing
from dcf.views.tidy import TidyTable

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _harmless(text: str) -> str:
    """A spreadsheet takes what follows an apostrophe as text."""
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _for_csv(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind in "if":
        return labels
    if labels.dtype.kind == "M" and (labels != labels.astype("M8[D]")).any():
        return labels
    return np.array([_harmless(label_text(label)) for label in labels], object)


def export(table: TidyTable, out: Location, overwrite: bool) -> int:
    """Write the table in the format that the name of `out` ends in; give the number of rows."""
    url = absolute(out)
    name, shown = url.lower(), redact(url)
    if not name.endswith((".parquet", ".csv", ".csv.gz")):
        raise InputError(f"Cannot tell the format of {shown}. End it in .parquet, .csv or .csv.gz.")
    if exists(url) and not is_file(url):
        raise InputError(f"{shown} is a folder. Give --out the name of a file.")
    if exists(url) and not overwrite:
        raise InputError(f"{shown} is there already. Use another --out, or --overwrite.")
    as_csv, rows, writer = not name.endswith(".parquet"), 0, None
    with ExitStack() as stack:
        file = stack.enter_context(replacing(url))
        sink = stack.enter_context(gzip.open(file, "wb", 3)) if name.endswith(".gz") else file
        for piece in table.pieces(_for_csv) if as_csv else table.pieces():
            batch = pa.Table.from_pandas(piece(), preserve_index=False)
            if writer is None and as_csv:
                writer = stack.enter_context(csv.CSVWriter(sink, batch.schema))
            elif writer is None:
                # Estimates seldom repeat, so a dictionary of them would be wasted work.
                repeating = [f.name for f in batch.schema if not pa.types.is_floating(f.type)]
                opened = parquet.ParquetWriter(sink, batch.schema, use_dictionary=repeating)
                writer = stack.enter_context(opened)
            writer.write_table(batch)
            rows += len(batch)
    return rows
