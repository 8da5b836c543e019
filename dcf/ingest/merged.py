"""The parts of a table put together, in order: one vocabulary for a column, one verdict on it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from dcf.core.errors import InputError
from dcf.ingest.books import Books, LastingBooks
from dcf.ingest.cache import Cache
from dcf.ingest.coded import CodedPart, Readers
from dcf.ingest.columns import holds, option_of
from dcf.ingest.formats.batches import Places
from dcf.ingest.formats.declarations import Declarations
from dcf.ingest.formats.encodings import warn_of_mending
from dcf.ingest.formats.piece import Reading
from dcf.ingest.scratch import Keeper, Stored
from dcf.ingest.shelf import Shelf
from dcf.ingest.values.labels import MAX_SPELLINGS, availability
from dcf.ingest.values.sightings import Fault, raise_first
from dcf.ingest.values.text import Declaration, Values, as_text
from dcf.ingest.values.vocabulary import Codebook, Vocabulary

MAX_UNITS = 20_000_000
MAX_TIME_LABELS = 5_000_000


@dataclass(frozen=True)
class Placed:
    """A chunk as one of the whole table."""

    start: int
    rows: int
    arrays: Stored
    keys: dict[str, Stored]
    """By role, the table's "codes" for the entries of the chunk's book."""


class Merged:
    """A source read to its end. Of its faults, the one in the earliest row is raised.

    With a `cache`, the merging of its units goes on from the last run's, and is kept for the next.
    """

    def __init__(
        self, parts: Iterable[CodedPart], reading: Reading, keeper: Keeper, cache: Cache | None
    ) -> None:
        self.reading, self._keeper, self._cache = reading, keeper, cache
        self.rows, self.places = 0, Places()
        self.readers = Readers({}, reading.options)
        self._books: dict[str, Books] = {}
        self._declarations: dict[str, Declarations] = {}
        chunks, start_of_source = [], 0
        for part in parts:
            if not part.span.start:
                start_of_source = self.rows
            self._describe(part, self.rows - start_of_source - part.span.skipped)
            for chunk in part.chunks:
                for role, book in chunk.books.items():
                    if role not in self.readers.features or not self._overflows(role):
                        self._books[role].add(book, self.rows)
                chunks.append((self.rows, chunk))
                self.rows += chunk.rows
            if part.fault or any(self._faults()):
                self._refuse(part.fault)
        self._refuse("" if self.rows else "The table is empty: it has no rows of data.")
        self.declared = {
            role: self._declarations[role].result(name, strict=holds(role) != "number")
            for role, name in reading.columns.names.items()
        }
        if reading.mended:
            warn_of_mending(*reading.mended, reading.remarks)
        if cache and isinstance(units := self._books["unit"], LastingBooks):
            cache.use_merger(units.merger())
        usable = {r: b.keys for r, b in self._books.items() if not self._overflows(r)}
        self.chunks = [
            Placed(at, c.rows, c.arrays, {r: keys[c.books[r].digest] for r, keys in usable.items()})
            for at, c in chunks
        ]

    def _describe(self, part: CodedPart, shift: int) -> None:
        """Take in all but the chunks. The part's numbers for its rows are too low by `shift`."""
        reading, columns = self.reading, self.reading.columns
        if part.names:
            try:
                columns.agree(part.names, part.file)
            except InputError as fault:
                self._refuse(str(fault))
            columns.same_as_time = part.same_as_time
        if part.names and not self._books:
            self.readers = Readers(part.names, reading.options)
            self._books = {n: self._new_books(n, len(r)) for n, r in self.readers.books.items()}
            self._declarations = {role: Declarations() for role in part.names}
        reading.remarks.absorb(part.remarks)
        reading.semicolons |= part.semicolons
        if part.mended and not reading.mended:
            file, number, text = part.mended
            reading.mended = file, number + shift, text
        for row, file, number in part.places.runs:
            self.places.add(self.rows + row, file, number + shift)
        for role, declarations in part.declarations.items():
            self._declarations[role].absorb(declarations)
        for role, sightings in part.sightings.items():
            self.readers.seen[role].add(sightings, self.rows)
        for role, day in part.first_days.items():
            feature = self.readers.features[role]
            feature.first_day = min(feature.first_day, day)

    def _new_books(self, role: str, columns: int) -> Books:
        if role == "unit" and self._cache:
            return LastingBooks(columns, Shelf(self._cache.folder), self._cache.find_merger())
        return Books(columns, self._keeper)

    def _refuse(self, fault: str) -> None:
        """Raise any fault of the rows so far, or else `fault`, which comes after them."""
        for books in self._books.values():
            books.flush()
        raise_first(self._faults())
        if fault:
            raise InputError(fault)

    def _overflows(self, role: str) -> bool:
        return role in self.readers.features and len(self.codebook(role).entries) > MAX_SPELLINGS

    def _faults(self) -> Iterator[Fault]:
        yield from self.readers.faults(self.places)
        for name, roles in self.readers.books.items():
            if name not in self.readers.features:
                book = self.codebook(name)
                for role, entries in [*zip(roles, book.columns, strict=True), (name, book.entries)]:
                    limit = {"id": MAX_UNITS, "time": MAX_TIME_LABELS}.get(
                        holds(role), MAX_SPELLINGS
                    )
                    if len(entries) > limit:
                        yield Fault(entries.first_rows[limit], self._too_many(role, entries, limit))

    def _too_many(self, role: str, entries: Vocabulary, limit: int) -> InputError:
        name = self.reading.columns.names[role]
        if holds(role) in ("id", "time"):
            fix = "" if holds(role) == "id" else ", and bin raw timestamps with --time-bin"
            return InputError(
                f"Column {name!r} has more than {limit:,} different values, which is the limit. "
                f"Check that --{option_of(role)} names the right column{fix}."
            )
        values = self._values(role, entries, Declaration())
        try:
            if role == "available":
                availability(values, self.reading.options)
        except InputError as fault:
            return fault
        return values.too_many(role, f"more than {limit:,}")

    def codebook(self, role: str) -> Codebook:
        return self._books[role].codebook

    def values(self, role: str) -> list[Values]:
        """The distinct values of each column that `role` has."""
        columns = zip(self.readers.books[role], self.codebook(role).columns, strict=True)
        return [self._values(role, entries, self.declared[role]) for role, entries in columns]

    def _values(self, role: str, entries: Vocabulary, declared: Declaration) -> Values:
        # How many more than the limit were seen depends on the split.
        values = entries.values[: None if holds(role) in ("id", "time") else MAX_SPELLINGS + 1]
        return Values(
            self.reading.columns.names[role],
            as_text(values),
            lambda index: self.places(entries.first_rows[index]),
            declared,
            pa.types.is_floating(values.type),
        )
