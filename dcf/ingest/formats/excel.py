"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from dcf.errors import InputError, nearest
from dcf.ingest.columns import HEADER_SEARCH_ROWS
from dcf.ingest.formats.piece import Piece, Reading, in_groups, repeated
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.values.text import from_objects
from dcf.labels import listing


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
