"""A table's parts put together in order, and what its rows mean once all their labels are known.

Each column gets one dictionary, made of its chunks' dictionaries, and one verdict.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dcf.core.errors import InputError
from dcf.core.reduction import Arrays
from dcf.core.trial import UNASSIGNED
from dcf.ingest.cache import HISTORY, MergeHistory, MergeStep, PartCache
from dcf.ingest.coded import Chunk, ChunkDictionary, CodedPart, Readers
from dcf.ingest.columns import holds, option_of
from dcf.ingest.formats.piece import Reading
from dcf.ingest.spill import SharedSpill, Spill, SpiltGroup, Stored
from dcf.ingest.values.labels import (
    MAX_SPELLINGS,
    LabelCoding,
    availability,
    cluster_coding,
    joined_ids,
    level_coding,
    unit_coding,
)
from dcf.ingest.values.text import (
    Declaration,
    DistinctValues,
    Fault,
    as_text,
    raise_first,
    to_numpy,
)
from dcf.ingest.values.times import time_coding
from dcf.ingest.values.vocabulary import Codebook, Vocabulary, entries_before

WAITING_ENTRIES = 2**19
"""Each merging has a cost for every entry known already, so several chunks' are merged at once."""
_SMALL_DICTIONARY = 256
"""Entries up to which a key stays in memory."""
_MOST_LABELS = {"id": 20_000_000, "time": 5_000_000}
_EMPTY, _BLANK_AVAILABILITY = "empty", "blank availability"


class TableDictionary:
    """A table's Codebook for one role, made of its chunks', and the key to it of each of those."""

    def __init__(self, columns: int, spill: Spill) -> None:
        self.codebook, self._spill = Codebook(columns), spill
        self.keys: dict[str, Stored] = {}
        """The "codes" of a chunk's entries, by their digest: daily files often list one set."""
        self._waiting: dict[str, tuple[ChunkDictionary, int]] = {}
        self._entries, self._held_up_to = 0, _SMALL_DICTIONARY

    def add(self, dictionary: ChunkDictionary, start: int) -> None:
        """Take in the dictionary of the next chunk, which begins at row `start`, now or later."""
        if dictionary.digest not in self.keys and dictionary.digest not in self._waiting:
            self._add_new(dictionary, start)

    def _add_new(self, dictionary: ChunkDictionary, start: int) -> None:
        self._waiting[dictionary.digest] = dictionary, start
        self._entries += dictionary.entries
        if self._entries >= max(WAITING_ENTRIES, 2 * len(self.codebook.entries)):
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        dictionaries, starts = zip(*self._waiting.values(), strict=True)
        found = self.codebook.absorb([dictionary.packed() for dictionary in dictionaries], starts)
        large = {}
        for digest, codes in zip(self._waiting, found, strict=True):
            if len(codes) > self._held_up_to:
                large[digest] = {"codes": codes}
            else:
                self.keys[digest] = {"codes": codes.copy()}.copy
        self.keys.update(zip(large, self._spill.put([*large.values()]), strict=True))
        self._waiting, self._entries = {}, 0


class ResumedDictionary(TableDictionary):
    """As far as the chunks are those of the `last` run, its work on them is not done again.

    Entries are numbered in the order of their first rows, so later chunks never change a key.
    """

    def __init__(self, columns: int, spill: Spill, last: MergeHistory | None) -> None:
        super().__init__(columns, spill)
        self._last, self._held_up_to = last, 0
        self._taken: list[tuple[str, int, str]] = []

    def _add_new(self, dictionary: ChunkDictionary, start: int) -> None:
        assert isinstance(dictionary.packed, SpiltGroup)
        done = len(self._taken)
        same = self._last.steps[done : done + 1] if self._last else []
        if same and (same[0].file, same[0].start) == (dictionary.packed.file, start):
            self.keys[dictionary.digest] = same[0].key
        else:
            self._catch_up()
            super()._add_new(dictionary, start)
        self._taken.append((dictionary.packed.file, start, dictionary.digest))

    def _catch_up(self) -> None:
        last, self._last = self._last, None
        if last and self._taken:
            known = last.codebook()
            if unused := last.steps[len(self._taken) :]:
                known = entries_before(known, unused[0].start)
            self.codebook.absorb([known], [0])

    def flush(self) -> None:
        self._catch_up()
        super().flush()

    def history(self) -> MergeHistory:
        steps = [MergeStep(file, start, self.keys[digest]) for file, start, digest in self._taken]
        return MergeHistory(steps, *self._spill.put([self.codebook.packed()]))


@dataclass(frozen=True)
class PlacedChunk:
    """A chunk as one of the whole table."""

    start: int
    rows: int
    arrays: Stored
    keys: dict[str, Stored]
    """By role, the table's "codes" for the entries of the chunk's dictionary."""


class MergedParts:
    """A source read to its end. Of its faults, the one in the earliest row is raised.

    With a `cache`, the merging of its units goes on from the last run's, and is kept for the next.
    """

    def __init__(
        self, parts: Iterable[CodedPart], reading: Reading, spill: Spill, cache: PartCache | None
    ) -> None:
        self.reading, self._spill, self._cache = reading, spill, cache
        self.rows = 0
        self.readers = Readers({}, reading.options)
        self._dictionaries: dict[str, TableDictionary] = {}
        chunks, start_of_source = [], 0
        for part in parts:
            if not part.span.start:
                start_of_source = self.rows
            self._describe(part, self.rows - start_of_source - part.span.skipped)
            for chunk in part.chunks:
                for role, dictionary in chunk.dictionaries.items():
                    if not self._overflows(role):
                        self._dictionaries[role].add(dictionary, self.rows)
                chunks.append((self.rows, chunk))
                self.rows += chunk.rows
            if part.fault or any(self._faults()):
                self._refuse(part.fault)
        self._refuse("" if self.rows else "The table is empty: it has no rows of data.")
        self.declared = {
            role: reading.declarations[role].result(name, strict=holds(role) != "number")
            for role, name in reading.columns.names.items()
        }
        if reading.mended:
            file, row, text = reading.mended
            reading.remarks.warn(
                f"Text that is not UTF-8 was read as Windows-1252, first {text!r} in row {row:,} "
                f"of {file}. Correct the row, or give --encoding, if that looks wrong."
            )
        if cache and isinstance(units := self._dictionaries["unit"], ResumedDictionary):
            cache.use(HISTORY, units.history())
        self.chunks = [
            PlacedChunk(start, chunk.rows, chunk.arrays, self._keys(chunk))
            for start, chunk in chunks
        ]

    def _keys(self, chunk: Chunk) -> dict[str, Stored]:
        return {
            role: dictionary.keys[chunk.dictionaries[role].digest]
            for role, dictionary in self._dictionaries.items()
            if not self._overflows(role)
        }

    def _describe(self, part: CodedPart, shift: int) -> None:
        """Take in all but the chunks. The part's numbers for its rows are too low by `shift`."""
        reading, columns = self.reading, self.reading.columns
        if part.names:
            try:
                columns.agree(part.names, part.file)
            except InputError as fault:
                self._refuse(str(fault))
            columns.same_as_time = part.same_as_time
        if part.names and not self._dictionaries:
            self.readers = Readers(part.names, reading.options)
            self._dictionaries = {
                n: self._new_dictionary(n, len(r)) for n, r in self.readers.dictionaries.items()
            }
        reading.remarks.absorb(part.remarks)
        reading.semicolons |= part.semicolons
        if part.mended and not reading.mended:
            file, number, text = part.mended
            reading.mended = file, number + shift, text
        for row, file, number in part.places.runs:
            reading.places.add(self.rows + row, file, number + shift)
        for role, declarations in part.declarations.items():
            reading.declarations[role].absorb(declarations)
        for role, sightings in part.sightings.items():
            self.readers.seen[role].add(sightings, self.rows)
        for role, day in part.first_days.items():
            feature = self.readers.features[role]
            feature.first_day = min(feature.first_day, day)

    def _new_dictionary(self, role: str, columns: int) -> TableDictionary:
        if role == "unit" and self._cache:
            spill, last = SharedSpill(self._cache.folder), self._cache.find(HISTORY)
            return ResumedDictionary(columns, spill, last)
        return TableDictionary(columns, self._spill)

    def _refuse(self, fault: str) -> None:
        """Raise any fault of the rows so far, or else `fault`, which comes after them."""
        for dictionary in self._dictionaries.values():
            dictionary.flush()
        raise_first(self._faults())
        if fault:
            raise InputError(fault)

    def _overflows(self, role: str) -> bool:
        return role in self.readers.features and len(self.codebook(role).entries) > MAX_SPELLINGS

    def _faults(self) -> Iterator[Fault]:
        yield from self.readers.faults(self.reading.places)
        for name, roles in self.readers.dictionaries.items():
            if name in self.readers.features:
                continue
            codebook = self.codebook(name)
            columns = zip(roles, codebook.columns, strict=True)
            for role, entries in [*columns, (name, codebook.entries)]:
                if len(entries) > (limit := _MOST_LABELS.get(holds(role), MAX_SPELLINGS)):
                    yield Fault(entries.first_rows[limit], self._too_many(role, entries, limit))

    def _too_many(self, role: str, entries: Vocabulary, limit: int) -> InputError:
        name = self.reading.columns.names[role]
        if holds(role) in _MOST_LABELS:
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
        return self._dictionaries[role].codebook

    def values(self, role: str) -> list[DistinctValues]:
        """The distinct values of each column that `role` has."""
        columns = zip(self.readers.dictionaries[role], self.codebook(role).columns, strict=True)
        return [self._values(role, entries, self.declared[role]) for role, entries in columns]

    def _values(self, role: str, entries: Vocabulary, declared: Declaration) -> DistinctValues:
        # How many more than the limit were seen depends on the split.
        values = entries.values[: None if holds(role) in _MOST_LABELS else MAX_SPELLINGS + 1]
        return DistinctValues(
            self.reading.columns.names[role],
            as_text(values),
            lambda index: self.reading.places(entries.first_rows[index]),
            declared,
            pa.types.is_floating(values.type),
        )


def read_units(merged: MergedParts) -> LabelCoding:
    """Apart from `RowDecoder`, which goes to every worker, for their labels may be many."""
    dictionary = merged.codebook("unit")
    numbers, members = dictionary.entries.values, dictionary.members()
    plain = not (members or numbers.null_count or merged.declared["unit"].labels)
    if plain and numbers.type == pa.int64():
        return LabelCoding.of(to_numpy(numbers), np.ones(len(numbers), bool))
    ids = merged.values("unit")
    return unit_coding(joined_ids(ids, members) if members else ids[0], merged.reading.remarks)


class RowDecoder:
    """Replaces every label in a chunk by its position on a sorted axis."""

    def __init__(self, merged: MergedParts, units: LabelCoding) -> None:
        reading, readers = merged.reading, merged.readers
        self.options, self.remarks = options, remarks = reading.options, reading.remarks
        self.names, self.place, self.count = reading.columns.names, reading.places, merged.rows
        self.declared, self.same_as_time = merged.declared, reading.columns.same_as_time
        members = merged.codebook("time").members()
        self.times = time_coding(
            merged.values("time"), members, reading.semicolons, options, remarks
        )
        self.levels: dict[str, LabelCoding] = {
            role: level_coding(merged.values(role)[0], role, options, remarks)
            for role in self.names
            if holds(role) == "level"
        }
        codings = dict(self.levels)
        if "cluster" in self.names:
            self.clusters = cluster_coding(merged.values("cluster")[0], options, remarks)
            codings["cluster"] = self.clusters
        settling = self.place, reading.semicolons, remarks
        self.features = {
            role: feature.settle(merged.values(role)[0], *settling)
            for role, feature in readers.features.items()
        }
        self.roles = [*codings, *readers.numbers, *self.features]
        """Those that `decode` gives, beside the row, the unit and the time."""
        codings = {"unit": units, "time": self.times, **codings}
        self._meanings = {role: coding.positions for role, coding in codings.items()}
        """By role, what each of the table's codes stands for."""
        if "available" in self.names:
            self._meanings["available"] = availability(merged.values("available")[0], options)
        for role, feature in self.features.items():
            if feature.levels is not None:
                positions = feature.levels.positions
                self._meanings[role] = np.where(positions < 0, np.nan, positions)
        self._marks = {role: n.decimal.settle(*settling) for role, n in readers.numbers.items()}
        self._marks |= {role: f.mark for role, f in self.features.items() if f.levels is None}

    @staticmethod
    def _look_up(meanings: np.ndarray, role: str, chunk: PlacedChunk, coded: Arrays) -> np.ndarray:
        by_entry = meanings.take(chunk.keys[role]()["codes"])
        if len(by_entry) == 1:
            return np.full(chunk.rows, by_entry[0])
        return by_entry.take(coded[role]) if role in coded else by_entry

    def positions(self, chunk: PlacedChunk) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the time of the rows that have both."""
        coded = chunk.arrays()
        unit, time = (self._look_up(self._meanings[r], r, chunk, coded) for r in ("unit", "time"))
        placed = (unit >= 0) & (time >= 0)
        return unit[placed], time[placed]

    def decode(self, chunk: PlacedChunk, tally: Counter[str]) -> Arrays:
        """The rows that have a unit and a time. `tally` counts the others, for `log_left_out`."""
        coded, counter = chunk.arrays(), np.min_scalar_type(self.count)
        rows = {role: self._look_up(m, role, chunk, coded) for role, m in self._meanings.items()}
        rows["row"] = np.arange(chunk.start, chunk.start + chunk.rows, dtype=counter)
        for role, mark in self._marks.items():
            rows[role] = coded[f"{role} any" if f"{role} any" in coded else f"{role} {mark}"]
            if role in self.features:
                rows[role] = rows[role] - self.features[role].first_day
        if self.times.before_binning is not None:
            rows["moment"] = self._look_up(self.times.before_binning, "time", chunk, coded)
        placed = self._placed(rows, tally)
        if (available := rows.pop("available", None)) is not None:
            treatment = rows["treatment"]
            tally[_BLANK_AVAILABILITY] += int(((available < 0) & (treatment != UNASSIGNED)).sum())
            treatment[available != 1] = UNASSIGNED
        return rows if placed is None else {name: array[placed] for name, array in rows.items()}

    def _placed(self, rows: Arrays, tally: Counter[str]) -> np.ndarray | None:
        """Which rows have a unit and a time; None if all have."""
        if min(rows["unit"].min(), rows["time"].min()) >= 0:
            return None
        no_unit = rows["unit"] < 0
        placed = ~no_unit & (rows["time"] >= 0)
        lost = ~placed & ((rows["treatment"] != UNASSIGNED) | ~np.isnan(rows["outcome"]))
        if lost.any() and not self.options.skip_unlabelled:
            first = np.argmax(lost)
            role = "unit" if no_unit[first] else "time"
            raise InputError(
                f"Column {self.names[role]!r} gives no {role} in {self.place(rows['row'][first])}, "
                "which holds data. Fill it in, or give --skip-unlabelled to leave such rows out."
            )
        kinds = {_EMPTY: ~placed & ~lost, "no unit": lost & no_unit, "no time": lost & ~no_unit}
        tally.update({reason: int(which.sum()) for reason, which in kinds.items()})
        return placed

    def log_left_out(self, tally: Counter[str]) -> None:
        for reason in (_EMPTY, "no unit", "no time"):
            self.remarks.leave_out(reason, tally[reason])
        if tally[_BLANK_AVAILABILITY]:
            self.remarks.warn(
                f"Some rows have a treatment but a blank in column {self.names['available']!r}; "
                "they were read as unavailable."
            )
