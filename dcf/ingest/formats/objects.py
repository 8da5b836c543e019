"""Excel workbooks and JSON Lines: the formats whose rows come one by one, as Python objects."""

import io
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from typing import Any

from dcf.core.errors import InputError
from dcf.ingest.columns import HEADER_SEARCH_ROWS, further_header_rows
from dcf.ingest.formats.delimited import detect_encoding
from dcf.ingest.formats.faults import unwarned
from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading, repeated
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.values.text import fold, from_objects


def _in_groups(rows: Iterable[Any]) -> Iterator[list[Any]]:
    rows = iter(rows)
    while group := list(islice(rows, PIECE_ROWS)):
        yield group


def read_xlsx(file: TableFile, reading: Reading) -> Iterator[Piece]:
    import openpyxl

    with file.open() as stream:
        with unwarned():  # About styles, which are not read.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            tops = {sheet.title: _top_rows(sheet) for sheet in book.worksheets}
            title = reading.choose_table("sheet", tops, file.name)
            sheet, top = book[title], tops[title]
            if not any(map(any, top)):
                return
            above = reading.columns.find_header(top)
            positions, constants = reading.locate(top[above], file)
            reading.skipped_below_header(further := further_header_rows(top[above:]))
            row = above + further + 2
            for rows in _in_groups(sheet.iter_rows(row, max_col=len(top[above]), values_only=True)):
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


def read_json(file: TableFile, reading: Reading) -> Iterator[Piece]:
    """One object a line. A record may leave out keys, and a key's type may vary."""
    with file.open() as stream:
        encoding = detect_encoding(stream.read(1024), reading.options) or "utf-8-sig"
    with file.open() as stream:
        keys: dict[str, None] = {}
        row = 1
        for records in _in_groups(_records(io.TextIOWrapper(stream, encoding), file.name)):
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
