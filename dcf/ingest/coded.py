"""One part of a table, read by itself: labels as codes, numbers as float64, and what was seen.

Nothing here depends on the other parts, so it can be done anywhere, and kept for another run.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dcf.core.errors import InputError
from dcf.core.reduction import Arrays
from dcf.ingest.columns import ColumnFinder, holds, option_of
from dcf.ingest.formats.parts import TablePart
from dcf.ingest.formats.piece import Declarations, Places, Reading, in_batches
from dcf.ingest.formats.sources import Span
from dcf.ingest.log import Remarks
from dcf.ingest.spill import Spill, Stored
from dcf.ingest.values.features import FeatureColumn
from dcf.ingest.values.labels import MAX_SPELLINGS
from dcf.ingest.values.numerals import NumberColumn
from dcf.ingest.values.raw import as_integers
from dcf.ingest.values.text import Fault, Place, Sightings, raise_first, to_numpy
from dcf.ingest.values.times import drop_seconds
from dcf.ingest.values.vocabulary import Codebook
from dcf.options.table import TableOptions

_GLANCE = 4 * MAX_SPELLINGS
"""Rows in which a column of measurements shows that it has too many values to be levels."""


@dataclass
class ChunkDictionary:
    """A chunk's Codebook for one role."""

    digest: str
    entries: int
    packed: Stored


@dataclass
class Chunk:
    rows: int
    arrays: Stored
    """Numbers under "ROLE MARK". Codes under "ROLE", unless they are 0, 1, 2 and so on."""
    dictionaries: dict[str, ChunkDictionary]


@dataclass
class CodedPart:
    """Its rows are counted from 0."""

    span: Span
    chunks: list[Chunk] = field(default_factory=list)
    places: Places = field(default_factory=Places)
    file: str = ""
    names: dict[str, str] = field(default_factory=dict)
    same_as_time: list[str] = field(default_factory=list)
    remarks: Remarks = field(default_factory=Remarks)
    semicolons: bool = False
    mended: tuple[str, int, str] | None = None
    declarations: dict[str, Declarations] = field(default_factory=dict)
    sightings: dict[str, dict[str, tuple[int, str]]] = field(default_factory=dict)
    first_days: dict[str, float] = field(default_factory=dict)
    fault: str = ""
    """What stopped the reading, after the rows of `chunks`."""

    @property
    def rows(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)


class Readers:
    """What reads each column's values and notes what it sees, for a part or for all of them."""

    def __init__(self, names: dict[str, str], options: TableOptions) -> None:
        self.numbers: dict[str, NumberColumn] = {}
        self.features: dict[str, FeatureColumn] = {}
        self.seen: dict[str, Sightings] = {}
        self.dictionaries: dict[str, list[str]] = {}
        """The roles that each Codebook is for: "time" may be for "time" and "time 2"."""
        self._options = options
        self._overflowed: set[str] = set()
        """The features that have shown too many values to be levels."""
        for role, name in names.items():
            if holds(role) == "number":
                self.numbers[role] = NumberColumn(name, options.decimal, options.missing)
                self.seen[role] = self.numbers[role].seen
            elif holds(role) == "feature":
                self.features[role] = FeatureColumn(name, option_of(role), options)
                self.seen[role], self.dictionaries[role] = self.features[role].seen, [role]
            else:
                self.seen[role] = Sightings(name)
                self.dictionaries.setdefault(option_of(role), []).append(role)

    def faults(self, place: Place) -> Iterator[Fault]:
        for seen in self.seen.values():
            for kind in seen.first.keys() & {"float32", "float64"}:
                row, number = seen.first[kind]
                message = (
                    f"Column {seen.column!r} holds {number} in {place(row)}, too long for a {kind} "
                    "to keep every digit. Store ids as text or integers."
                )
                yield Fault(row, InputError(message))
        for numbers in self.numbers.values():
            yield from numbers.faults(place)
        for feature in self.features.values():
            yield from feature.faults(place)

    def chunk(self, batch: pa.Table, row: int, spill: Spill) -> Chunk:
        """Code a batch that begins at `row`, and leave its arrays in `spill`."""
        arrays: Arrays = {}
        dictionaries: dict[str, Codebook] = {}
        for name, roles in self.dictionaries.items():
            if name in self._overflowed:
                continue
            columns = [self._labels(role, batch[role], row) for role in roles]
            dictionaries[name] = Codebook(len(roles))
            if name in self.features:
                dictionaries[name].encode([columns[0][:_GLANCE]])
                if len(dictionaries[name].entries) > MAX_SPELLINGS:
                    self._overflowed.add(name)
                    continue
            codes = dictionaries[name].encode(columns)
            if len(dictionaries[name].entries) < len(batch) or (codes[1:] < codes[:-1]).any():
                arrays[name] = codes
        for role, reader in (self.numbers | self.features).items():
            arrays |= {f"{role} {mark}": x for mark, x in reader.read(batch[role], row).items()}
        packed = [dictionary.packed() for dictionary in dictionaries.values()]
        stored, *kept = spill.put([arrays, *packed])
        entries = [len(dictionary.entries) for dictionary in dictionaries.values()]
        described = map(ChunkDictionary, map(_digest, packed), entries, kept)
        return Chunk(len(batch), stored, dict(zip(dictionaries, described, strict=True)))

    def _labels(self, role: str, column: pa.ChunkedArray, row: int) -> pa.ChunkedArray:
        if role == "time":
            return drop_seconds(column, self._options)
        if holds(role) == "id" and pa.types.is_floating(column.type):
            ids = to_numpy(column)
            if (rounded := np.abs(ids) > 2.0 ** (np.finfo(ids.dtype).nmant + 1)).any():
                index = int(np.argmax(rounded))
                self.seen[role].add({str(ids.dtype): (index, f"{ids[index]}")}, row)
        return as_integers(column) if holds(role) == "id" else column


def _digest(dictionary: Arrays) -> str:
    """Of its entries alone: if they have all been seen before, their first rows do not matter."""
    arrays = {name: array for name, array in dictionary.items() if name != "rows"}
    digest = hashlib.sha256(repr([(n, a.dtype.str, len(a)) for n, a in arrays.items()]).encode())
    for array in arrays.values():
        digest.update(array.data)
    return digest.hexdigest()


def code_part(
    part: TablePart,
    options: TableOptions,
    columns: type[ColumnFinder],
    spill: Spill,
    progress: Callable[[int], None] | None,
) -> CodedPart:
    """Read up to the part's end or its first fault. `progress` is told the rows read so far."""
    reading, readers, row = Reading(options, columns), Readers({}, options), 0
    coded = CodedPart(part.span, places=reading.places, remarks=reading.remarks)
    try:
        for batch in in_batches(part.pieces(reading), reading):
            if not coded.chunks:  # Only now are the columns known.
                readers = Readers(reading.columns.names, options)
            coded.chunks.append(readers.chunk(batch, row, spill))
            row += len(batch)
            if progress:
                progress(row)
            raise_first(readers.faults(reading.places))
    except InputError as fault:
        coded.fault = str(fault)
    found = reading.columns
    coded.file, coded.names, coded.same_as_time = found.first_file, found.names, found.same_as_time
    coded.semicolons, coded.mended = reading.semicolons, reading.mended
    coded.declarations = dict(reading.declarations)
    coded.sightings = {role: seen.first for role, seen in readers.seen.items()}
    coded.first_days = {role: feature.first_day for role, feature in readers.features.items()}
    return coded
