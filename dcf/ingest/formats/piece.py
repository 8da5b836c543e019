"""What every format's reader is given, the pieces that it yields, and their joining in batches."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError, nearest
from dcf.core.labels import counted, listing
from dcf.ingest.columns import ColumnFinder, holds
from dcf.ingest.formats.sources import TableFile
from dcf.ingest.log import Remarks
from dcf.ingest.values.text import Declaration, as_text, fold
from dcf.options.table import TableOptions

PIECE_ROWS = 2**17
BATCH_ROWS = 2**19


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
        self.orders.update(map(tuple, later.orders))  # A kept record has lists for them.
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


class Reading:
    """What the readers of a table, or of one part of it, share and find beside the values."""

    def __init__(self, options: TableOptions, finder: type[ColumnFinder]) -> None:
        self.options, self.remarks, self.places = options, Remarks(), Places()
        self.columns = finder(options, self.remarks)
        self.declarations: dict[str, Declarations] = defaultdict(Declarations)
        """By role."""
        self.semicolons = False
        """Whether a file is separated by semicolons, which hints at decimal commas."""
        self.mended: tuple[str, int, str] | None = None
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


def repeated(constants: dict[str, str | None], rows: int) -> dict[str, pa.Array]:
    return {role: pa.repeat(pa.scalar(text, pa.string()), rows) for role, text in constants.items()}


def without_views(array: pa.DictionaryArray) -> pa.DictionaryArray:
    """Few of Arrow's functions take the string views that polars writes."""
    if not pa.types.is_string_view(array.dictionary.type):
        return array
    categories = array.dictionary.cast(pa.string())
    return pa.DictionaryArray.from_arrays(array.indices, categories, ordered=array.type.ordered)


def in_batches(pieces: Iterable[Piece], reading: Reading) -> Iterator[pa.Table]:
    """Tables whose columns are roles. The rows above a fault are given before it is raised."""
    waiting: list[pa.RecordBatch] = []
    start = rows = 0
    fault = None
    try:
        for piece in pieces:
            arrays = {role: _plain(role, a, piece, reading) for role, a in piece.arrays.items()}
            batch = pa.record_batch(arrays)
            if waiting and (batch.schema != waiting[0].schema or rows - start >= BATCH_ROWS):
                yield pa.Table.from_batches(waiting)
                waiting, start = [], rows
            if len(batch):
                waiting.append(batch)
                reading.places.add(rows, piece.file, piece.first_row)
                rows += len(batch)
    except InputError as error:
        fault = error
    if waiting:
        yield pa.Table.from_batches(waiting)
    if fault:
        raise fault


def _plain(role: str, array: pa.Array, piece: Piece, reading: Reading) -> pa.Array:
    """`array` as numbers, truth values, dates or text."""
    types = pa.types
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    column = reading.columns.names[role]
    if labels := piece.labels.get(role):
        reading.declarations[role].add_labels(labels, piece.file)
    if types.is_dictionary(array.type):
        array = without_views(array)
        if holds(role) not in ("number", "id"):
            reading.declarations[role].add_categories(array)
        array = array.dictionary_decode()
    kind = array.type
    if types.is_float16(kind):
        return array.cast(pa.float32())
    if types.is_duration(kind):
        reading.remarks.note(f"Durations in column {column!r} were read as seconds.")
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
