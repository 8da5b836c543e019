"""Excel workbooks."""

from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from dcf.ingest.columns import HEADER_SEARCH_ROWS, further_header_rows
from dcf.ingest.formats.faults import unwarned
from dcf.ingest.formats.piece import Piece, Reading, in_groups, repeated
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.values.text import from_objects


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
