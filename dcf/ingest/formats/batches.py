"""A part's pieces as batches of plain rows, with where each row is and what its files declare."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError
from dcf.ingest.columns import holds
from dcf.ingest.formats.columnar import without_views
from dcf.ingest.formats.piece import Piece, Reading
from dcf.ingest.values.text import Declaration, as_text, fold

BATCH_ROWS = 2**19


def _one_order(orders: Collection[tuple[str, ...]]) -> tuple[str, ...]:
    """The only order that agrees with every one of `orders`; empty if there is not just one."""
    steps = {step for order in orders for step in pairwise(order)}
    graph = TopologicalSorter({category: [] for order in orders for category in order})
    for earlier, later in steps:
        graph.add(later, earlier)
    try:
        merged = tuple(graph.static_order())
    except CycleError:
        return ()
    return merged if steps.issuperset(pairwise(merged)) else ()


@dataclass
class Declarations:
    """What the files of one table say about a column: categories and value labels."""

    labels: list[tuple[str, Mapping[str, str]]] = field(default_factory=list)
    """Each set of value labels, after the first file to have it."""
    orders: set[tuple[str, ...]] = field(default_factory=set)
    ordered: bool = True

    def add_labels(self, labels: Mapping[str, str], file: str) -> None:
        if all(labels != known for _, known in self.labels):
            self.labels.append((file, labels))

    def add_categories(self, array: pa.DictionaryArray) -> None:
        self.orders.add(tuple(dict.fromkeys(as_text(array.dictionary).to_pylist())))
        self.ordered &= array.type.ordered

    def absorb(self, later: "Declarations") -> None:
        for file, labels in later.labels:
            self.add_labels(labels, file)
        self.orders |= later.orders
        self.ordered &= later.ordered

    def result(self, column: str, strict: bool) -> Declaration:
        """If `strict`, a code must mean the same in every file."""
        merged: dict[str, str] = {}
        for file, labels in self.labels:
            for code, label in labels.items():
                if fold(known := merged.setdefault(code, label)) != fold(label) and strict:
                    raise InputError(
                        f"In column {column!r}, {code} is labelled {label!r} in {file} and "
                        f"{known!r} in an earlier file. Give the files the same codes."
                    )
        # Unordered categories that differ between parts were found in the rows, not chosen.
        chosen = self.ordered or len(self.orders) == 1
        categories = _one_order(self.orders) if chosen else ()
        return Declaration(bool(self.orders), categories, self.ordered and bool(categories), merged)


@dataclass
class Places:
    """Call it with a row, counted from 0 through all files, for "row 7 of log.csv"."""

    runs: list[tuple[int, str, int]] = field(default_factory=list)
    """The row at which each run of consecutive rows begins, its file, and its number there."""

    def add(self, row: int, file: str, number: int) -> None:
        if not self.runs or self._find(row) != (file, number):
            self.runs.append((row, file, number))

    def _find(self, row: int) -> tuple[str, int]:
        start, file, number = self.runs[bisect_right(self.runs, row, key=lambda run: run[0]) - 1]
        return file, number + row - start

    def __call__(self, row: int) -> str:
        file, number = self._find(int(row))
        return f"row {number:,} of {file}"


class Batches:
    """One pass over a part."""

    def __init__(self, pieces: Iterable[Piece], reading: Reading) -> None:
        self.places = Places()
        self.declarations: dict[str, Declarations] = defaultdict(Declarations)
        """By role."""
        self._pieces, self._reading = pieces, reading

    def __iter__(self) -> Iterator[pa.Table]:
        """Tables whose columns are roles. The rows above a fault are given before it is raised."""
        waiting: list[pa.RecordBatch] = []
        start = rows = 0
        fault = None
        try:
            for piece in self._pieces:
                arrays = {role: self._plain(role, a, piece) for role, a in piece.arrays.items()}
                batch = pa.record_batch(arrays)
                if waiting and (batch.schema != waiting[0].schema or rows - start >= BATCH_ROWS):
                    yield pa.Table.from_batches(waiting)
                    waiting, start = [], rows
                if len(batch):
                    waiting.append(batch)
                    self.places.add(rows, piece.file, piece.first_row)
                    rows += len(batch)
        except InputError as error:
            fault = error
        if waiting:
            yield pa.Table.from_batches(waiting)
        if fault:
            raise fault

    def _plain(self, role: str, array: pa.Array, piece: Piece) -> pa.Array:
        """`array` as numbers, truth values, dates or text."""
        types = pa.types
        if isinstance(array, pa.ExtensionArray):
            array = array.storage
        column = self._reading.columns.names[role]
        if labels := piece.labels.get(role):
            self.declarations[role].add_labels(labels, piece.file)
        if types.is_dictionary(array.type):
            array = without_views(array)
            if holds(role) not in ("number", "id"):
                self.declarations[role].add_categories(array)
            array = array.dictionary_decode()
        kind = array.type
        if types.is_float16(kind):
            return array.cast(pa.float32())
        if types.is_duration(kind):
            self._reading.remarks.note(f"Durations in column {column!r} were read as seconds.")
            per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
            return pc.divide(array.cast(pa.int64()).cast(pa.float64(), safe=False), per_second)
        if types.is_primitive(kind) and not types.is_null(kind):
            return array
        if types.is_decimal(kind):
            text = array.cast(pa.string())
            if holds(role) == "number":
                return text.cast(pa.float64())
            # Warehouses store whole numbers as decimals, with zeros after the point.
            return pc.replace_substring_regex(text, r"\.0+$|^(0)E-\d+$", r"\1")
        try:
            return array.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if types.is_nested(kind):
                raise InputError(
                    f"Column {column!r} of {piece.file} holds {kind}. "
                    "It must hold one number, date or word in each row."
                ) from None
            return pa.array([raw and raw.hex() for raw in array.to_pylist()], pa.string())
