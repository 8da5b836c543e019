"""Parquet, JSON Lines, Excel and Stata files."""

import io
import json
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from typing import Any

import pandas as pd

from dcf.errors import InputError, nearest
from dcf.ingest.columns import HEADER_SEARCH_ROWS, NUMERIC_ROLES
from dcf.ingest.delimited import detect_encoding
from dcf.ingest.frames import from_series
from dcf.ingest.piece import PIECE_ROWS, Piece, Reading, in_groups, repeated
from dcf.ingest.sources import TableFile
from dcf.ingest.text import fold, from_objects
from dcf.labels import listing


def read_parquet(file: TableFile, reading: Reading) -> Iterator[Piece]:
    import pyarrow.parquet as pq

    with file.open() as stream:
        # Without a buffer size, a whole row group is read at once, however large.
        parquet = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        header = parquet.schema_arrow.names
        positions, constants = reading.locate(header, file)
        names = sorted({header[i] for i in positions.values()})
        row = 1
        for batch in parquet.iter_batches(PIECE_ROWS, columns=names, use_threads=False):
            arrays = {role: batch.column(header[i]) for role, i in positions.items()}
            yield Piece(arrays | repeated(constants, len(batch)), file.name, row)
            row += len(batch)


def read_json(file: TableFile, reading: Reading) -> Iterator[Piece]:
    """One object a line. A record may leave out keys, and a key's type may vary."""
    with file.open() as stream:
        encoding = detect_encoding(stream.read(1024), reading.options) or "utf-8-sig"
    with file.open() as stream:
        keys: dict[str, None] = {}
        row = 1
        for records in in_groups(_records(io.TextIOWrapper(stream, encoding), file.name)):
            keys |= dict.fromkeys(chain.from_iterable(records))
            header = list(keys)
            positions, constants = reading.locate(header, file)
            arrays = {}
            for role, i in positions.items():
                if twins := [k for k in header if k != header[i] and fold(k) == fold(header[i])]:
                    _refuse_respelled_key(records, header[i], twins[0], file.name, row)
                arrays[role] = from_objects([record.get(header[i]) for record in records])
            yield Piece(arrays | repeated(constants, len(records)), file.name, row)
            row += len(records)


def _refuse_respelled_key(records: list[dict], key: str, twin: str, name: str, row: int) -> None:
    for number, record in enumerate(records, row):
        if twin in record and key not in record:
            raise InputError(
                f"Row {number:,} of {name} has {twin!r} for {key!r}. Spell keys alike."
            )


def _records(lines: io.TextIOWrapper, name: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines, 1):
        try:
            if number == 1 and line.lstrip().startswith("["):
                records = json.loads(line + lines.read())
            else:
                records = [json.loads(line) if line.strip() else {}]
        except json.JSONDecodeError as error:
            raise InputError(
                f"Row {number + error.doc.count(chr(10), 0, error.pos - 1):,} of {name} is not "
                f"valid JSON: {error.msg}. Each line must hold one complete object."
            ) from None
        if not all(isinstance(record, dict) for record in records):
            raise InputError(f"Row {number:,} of {name} is not a JSON object.")
        yield from records


def read_xlsx(file: TableFile, reading: Reading) -> Iterator[Piece]:
    import openpyxl

    with file.open() as stream:
        with warnings.catch_warnings(action="ignore"):  # About styles, which are not read.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            sheet = _choose_sheet(book.worksheets, file.name, reading)
            top = _top_rows(sheet)
            if not any(map(any, top)):
                return
            above = reading.columns.find_header(top)
            positions, constants = reading.locate(top[above], file)
            row = above + 2
            for rows in in_groups(sheet.iter_rows(row, max_col=len(top[above]), values_only=True)):
                arrays = {
                    r: from_objects([cells[i] for cells in rows]) for r, i in positions.items()
                }
                yield Piece(arrays | repeated(constants, len(rows)), file.name, row)
                row += len(rows)


def _top_rows(sheet: Any) -> list[list[str]]:
    # Some programs record too small a size, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows = islice(sheet.iter_rows(values_only=True), HEADER_SEARCH_ROWS)
    return [["" if cell is None else str(cell) for cell in row] for row in rows]


def _choose_sheet(sheets: list[Any], name: str, reading: Reading) -> Any:
    by_title = {sheet.title: sheet for sheet in sheets}
    if wanted := reading.options.sheet:
        if wanted not in by_title:
            raise InputError(
                f"There is no sheet {wanted!r} in {name}.{nearest(wanted, by_title)} Its sheets "
                f"are {listing(by_title)}."
            )
        return by_title[wanted]
    scores = {
        title: max(map(reading.columns.score, _top_rows(sheet)), default=0)
        for title, sheet in by_title.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(f"Sheets {listing(best)} of {name} all fit. Choose one with --sheet.")
    if len(sheets) > 1:
        reading.remarks.note(f"Sheet {best[0]!r} was read.")
    return by_title[best[0]]


def read_stata(file: TableFile, reading: Reading) -> Iterator[Piece]:
    """Value labels name units, times, arms and contexts; other columns keep their numbers."""
    with (
        file.open() as first,
        file.open() as second,
        pd.read_stata(first, chunksize=PIECE_ROWS, convert_categoricals=False) as coded,
        pd.read_stata(second, chunksize=PIECE_ROWS) as labelled,
    ):
        header = list(coded.variable_labels())
        positions, constants = reading.locate(header, file)
        numeric = {*NUMERIC_ROLES, "available"}
        named = sorted({header[i] for role, i in positions.items() if role not in numeric})
        row = 1
        for numbers in coded:
            with warnings.catch_warnings(action="ignore"):  # That categories vary by chunk.
                names = labelled.read(len(numbers), columns=named)
            arrays = {
                role: from_series((numbers if role in numeric else names)[header[i]])
                for role, i in positions.items()
            }
            yield Piece(arrays | repeated(constants, len(numbers)), file.name, row)
            row += len(numbers)
