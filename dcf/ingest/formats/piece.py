"""What every format's reader is given, and what it yields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

import pyarrow as pa

from dcf.ingest.account import Remarks
from dcf.ingest.columns import Columns
from dcf.ingest.formats.sources import TableFile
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
    """What the readers of one table share."""

    options: TableOptions
    remarks: Remarks
    columns: Columns
    semicolons: bool = False
    """Whether a file is separated by semicolons, which hints at decimal commas."""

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


def repeated(constants: dict[str, str | None], rows: int) -> dict[str, pa.Array]:
    return {role: pa.repeat(pa.scalar(text, pa.string()), rows) for role, text in constants.items()}


def in_groups(rows: Iterable[T]) -> Iterator[list[T]]:
    rows = iter(rows)
    while group := list(islice(rows, PIECE_ROWS)):
        yield group
