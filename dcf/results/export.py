"""A table of results written to one file, a piece at a time, with users' text kept as text."""

import gzip
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from dcf.core.errors import InputError
from dcf.core.labels import NOTHING, label_text
from dcf.results.text import Quantity, p_value, printable
from dcf.results.tidy import TidyTable
from dcf.store.files import Location, absolute, exists, is_file, redact, replacing

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|~&$!@:^]")
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # After a row's end, a bracket or a star would be read as an argument of \\.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        NOTHING: "--",
    }
)


def _interval_of(column: str, row: dict[str, float]) -> Quantity:
    """The interval that says how many of a number's digits mean something."""
    stem = re.sub("_(lower|upper)$", "", column)
    own = f"{stem}_" if f"{stem}_lower" in row else ""
    return Quantity(row[column], row[f"{own}lower"], row[f"{own}upper"])


def _rows(frame: pd.DataFrame) -> Iterator[list[str]]:
    measured = set(frame.select_dtypes("floating")) - {"arm", "unit", "time"}

    def text(column: str, row: dict[str, float]) -> str:
        if column not in measured:
            return printable(row[column])
        if column == "p_value":
            return p_value(row[column])
        return _interval_of(column, row).spell(row[column])

    return ([text(column, row) for column in row] for row in frame.to_dict("records"))


def _are_numbers(frame: pd.DataFrame) -> list[bool]:
    return [dtype.kind in "if" for dtype in frame.dtypes]


def _markdown(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """The lines of one table, from its pieces."""

    def line(texts: Iterable[str]) -> str:
        return "| " + " | ".join(_MARKDOWN_SPECIAL.sub(r"\\\g<0>", t) for t in texts) + " |"

    for number, frame in enumerate(frames):
        if not number:
            yield line(frame.columns)
            yield "|" + "".join("---:|" if right else "---|" for right in _are_numbers(frame))
        yield from map(line, _rows(frame))


def _latex(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """The lines of one `tabular`, which needs no package."""

    def line(texts: Iterable[str]) -> str:
        return " & ".join(text.translate(_LATEX) for text in texts) + r" \\"

    for number, frame in enumerate(frames):
        if not number:
            columns = "".join("r" if right else "l" for right in _are_numbers(frame))
            yield rf"\begin{{tabular}}{{{columns}}}"
            yield from (r"\hline", line(frame.columns), r"\hline")
        yield from map(line, _rows(frame))
    yield from (r"\hline", r"\end{tabular}")


_MARKUPS = {".md": _markdown, ".tex": _latex}


def _harmless(text: str) -> str:
    """A spreadsheet takes what follows an apostrophe as text."""
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _for_csv(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind in "if":
        return labels
    if labels.dtype.kind == "M" and (labels != labels.astype("M8[D]")).any():
        return labels
    return np.array([_harmless(label_text(label)) for label in labels], object)


def default_table(out: Location) -> str:
    """A format that is made for reading takes the table that is."""
    return "summary" if str(out).lower().endswith(tuple(_MARKUPS)) else "cells"


def _write_columns(frames: Iterator[pd.DataFrame], sink: IO[bytes], as_csv: bool) -> None:
    with ExitStack() as stack:
        writer = None
        for frame in frames:
            batch = pa.Table.from_pandas(frame, preserve_index=False)
            if writer is None and as_csv:
                writer = stack.enter_context(csv.CSVWriter(sink, batch.schema))
            elif writer is None:
                # Estimates seldom repeat, so a dictionary of them would be wasted work.
                repeating = [f.name for f in batch.schema if not pa.types.is_floating(f.type)]
                opened = parquet.ParquetWriter(sink, batch.schema, use_dictionary=repeating)
                writer = stack.enter_context(opened)
            writer.write_table(batch)


def export(table: TidyTable, out: Location, overwrite: bool) -> int:
    """Write the table in the format that the name of `out` ends in; give the number of rows."""
    url = absolute(out)
    shown, ending = redact(url), re.search(r"\.(parquet|csv|csv\.gz|md|tex)$", url.lower())
    if ending is None:
        raise InputError(
            f"Cannot tell the format of {shown}. End it in .parquet, .csv or .csv.gz, or in .md "
            "for Markdown or .tex for LaTeX."
        )
    if exists(url) and not is_file(url):
        raise InputError(f"{shown} is a folder. Give --out the name of a file.")
    if exists(url) and not overwrite:
        raise InputError(f"{shown} is there already. Use another --out, or --overwrite.")
    as_csv, sizes = "csv" in ending[0], []

    def frames() -> Iterator[pd.DataFrame]:
        for piece in table.pieces(_for_csv) if as_csv else table.pieces():
            sizes.append(len(frame := piece()))
            yield frame

    with ExitStack() as stack:
        sink: Any = stack.enter_context(replacing(url))
        if ending[0].endswith(".gz"):
            sink = stack.enter_context(gzip.open(sink, "wb", 3))
        if ending[0] in _MARKUPS:
            for line in _MARKUPS[ending[0]](frames()):
                sink.write(f"{line}\n".encode())
        else:
            _write_columns(frames(), sink, as_csv)
    return sum(sizes)
