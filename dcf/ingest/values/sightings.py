"""The first value of each telling kind in a column, such as one that proves a decimal comma.

The parts of a table are read apart, and a value may be a fault only beside another part's. So a
part only notes what it sees, and the verdict on all the notes is the same however the rows were
split.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import shorten
from dcf.ingest.values.text import DistinctValues, Place

RowOf = Callable[[int], int]
"""The row in which the value at a position was first seen."""


class Fault(NamedTuple):
    row: int
    error: InputError


def raise_first(faults: Iterable[Fault]) -> None:
    if first := min(faults, key=lambda fault: fault.row, default=None):
        raise first.error


class Sightings:
    def __init__(self, column: str) -> None:
        self.column = column
        self.first: dict[str, tuple[int, str]] = {}
        """By kind, the row and the text."""

    def __contains__(self, kind: str) -> bool:
        return kind in self.first

    def add(self, sightings: Mapping[str, tuple[int, str]], start: int = 0) -> None:
        """Take in the sightings of rows that are counted from `start`."""
        for kind, (row, text) in sightings.items():
            if kind not in self.first or start + row < self.row(kind):
                self.first[kind] = start + row, shorten(text)

    def look(self, kind: str, values: DistinctValues, which: np.ndarray, row_of: RowOf) -> None:
        if which.any():
            index = int(np.argmax(which))
            self.add({kind: (row_of(index), values.text[index].as_py())})

    def row(self, kind: str) -> int:
        return self.first[kind][0]

    def show(self, kind: str, place: Place) -> str:
        row, text = self.first[kind]
        return f"{text!r} in {place(row)}"

    def fault(self, kind: str, place: Place, problem: str) -> Fault:
        message = f"Column {self.column!r} holds {self.show(kind, place)}, {problem}"
        return Fault(self.row(kind), InputError(message))
