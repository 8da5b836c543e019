"""What every format's reader is given, and what it yields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

import pyarrow as pa

from dcf.core.errors import InputError, nearest
from dcf.core.labels import counted, label_text, listing, tidy
from dcf.ingest.columns import ColumnFinder
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.log import Remarks
from dcf.options.table import TableOptions

PIECE_ROWS = 2**17

T = TypeVar("T")


@dataclass(frozen=True)
class Piece:
    """Consecutive rows of one file, as they are stored."""

    arrays: dict[str, pa.Array]
    """By role."""
    file: str
    first_row: int
    """The number under which a user finds the first of them."""
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By role, the value label of each code."""


@dataclass
class Reading:
    """What the readers of one part of a table share."""

    options: TableOptions
    remarks: Remarks
    columns: ColumnFinder
    semicolons: bool = False
    """Whether a file is separated by semicolons, which hints at decimal commas."""
    mended: tuple[str, int, str] | None = None
    """The file, row and text of the first value that was not UTF-8."""

    def locate(
        self, header: Sequence[str], file: TableFile
    ) -> tuple[dict[str, int], dict[str, str | None]]:
        """By role, the positions of the columns in `header` and the values in the file's path."""
        in_path = [key for key in file.partitions if key not in header]
        found = self.columns.locate([*header, *in_path], file.name)
        width = len(header)
        return (
            {role: i for role, i in found.items() if i < width},
            {role: file.partitions[in_path[i - width]] for role, i in found.items() if i >= width},
        )

    def skipped_below_header(self, rows: int) -> None:
        if rows:
            self.remarks.note(
                f"Skipped {counted(rows, 'more header row')}, such as Qualtrics writes."
            )

    def choose_table(
        self, kind: str, tops: Mapping[str, Sequence[Sequence[str]]], file: str
    ) -> str:
        """The sheet or data frame (`kind`) that --sheet names, or whose first rows fit best."""
        if wanted := self.options.sheet:
            if wanted not in tops:
                raise InputError(
                    f"There is no {kind} {wanted!r} in {file}.{nearest(wanted, tops)} Its {kind}s "
                    f"are {listing(tops)}."
                )
            return wanted
        scores = {name: max(map(self.columns.score, top), default=0) for name, top in tops.items()}
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1 and scores[best[0]]:
            raise InputError(
                f"{kind.capitalize()}s {listing(best)} of {file} all fit. Choose one with --sheet."
            )
        if len(tops) > 1:
            self.remarks.note(f"{kind.capitalize()} {best[0]!r} was read.")
        return best[0]


def value_labels(labels: Mapping[Any, str]) -> dict[str, str]:
    """A file's value labels, with each code spelled as its column's values will be."""
    spelled = {tidy(label_text(code)): tidy(label or "") for code, label in labels.items()}
    return {code: label for code, label in spelled.items() if label}


def repeated(constants: dict[str, str | None], rows: int) -> dict[str, pa.Array]:
    return {role: pa.repeat(pa.scalar(text, pa.string()), rows) for role, text in constants.items()}


def in_groups(rows: Iterable[T]) -> Iterator[list[T]]:
    rows = iter(rows)
    while group := list(islice(rows, PIECE_ROWS)):
        yield group
