"""The one pass over the source, which leaves its rows in scratch, and what those rows mean."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from dcf.errors import InputError
from dcf.ingest.columns import NUMERIC_ROLES
from dcf.ingest.formats.batches import Batches
from dcf.ingest.formats.piece import Reading
from dcf.ingest.scratch import Arrays, Scratch, Stored
from dcf.ingest.values.labels import (
    MAX_SPELLINGS,
    Coding,
    availability,
    level_coding,
    too_many_levels,
    unit_coding,
)
from dcf.ingest.values.numerals import NumberColumn
from dcf.ingest.values.text import Values, as_text, to_numpy
from dcf.ingest.values.times import drop_seconds, time_coding
from dcf.ingest.values.vocabulary import Combinations, Vocabulary
from dcf.trial import UNASSIGNED

MAX_UNITS = 20_000_000
MAX_TIME_LABELS = 5_000_000


class CodedRows:
    """A source read to its end: labels as codes into vocabularies, numbers as float64."""

    def __init__(
        self, batches: Batches, reading: Reading, scratch: Scratch, progress: Callable[[int], None]
    ) -> None:
        self.batches, self.reading = batches, reading
        self.chunks: list[Stored] = []
        self.numbers: dict[str, NumberColumn] = {}
        self.time_roles: list[str] = []
        self.combinations = Combinations(1)
        self._vocabularies: dict[str, Vocabulary] = {}
        row = 0
        for batch in batches:
            if not row:
                self._begin()
            self.chunks.append(scratch.put(self._encode(batch, row)))
            row += len(batch)
            progress(row)
        if not row:
            raise InputError("The table is empty: it has no rows of data.")

    def _begin(self) -> None:
        for role, name in self.reading.columns.names.items():
            if role in NUMERIC_ROLES:
                self.numbers[role] = NumberColumn(name, self.reading.options, self.reading.remarks)
            else:
                self._vocabularies[role] = Vocabulary()
        self.time_roles = [role for role in self._vocabularies if role.startswith("time")]
        self.combinations = Combinations(len(self.time_roles))

    def _encode(self, batch: pa.Table, row: int) -> Arrays:
        arrays = {}
        for role, vocabulary in self._vocabularies.items():
            column = batch[role]
            if role == "time":
                column = drop_seconds(column, self.reading.options)
            elif role == "unit" and pa.types.is_floating(column.type):
                self._refuse_rounded_ids(to_numpy(column), row)
            arrays[role] = vocabulary.encode(column, row)
            self._check_size(role, len(vocabulary))
        arrays["time"] = self.combinations.encode([arrays.pop(r) for r in self.time_roles], row)
        self._check_size("time", len(self.combinations))
        for role, numbers in self.numbers.items():
            readings = numbers.read(batch[role], lambda index: self.batches.place(row + index))
            arrays |= {f"{role} {mark}": values for mark, values in readings.items()}
        return arrays

    def _refuse_rounded_ids(self, ids: np.ndarray, row: int) -> None:
        if (rounded := np.abs(ids) > 2.0 ** (np.finfo(ids.dtype).nmant + 1)).any():
            index = int(np.argmax(rounded))
            raise InputError(
                f"Column {self.reading.columns.names['unit']!r} holds {ids[index]} in "
                f"{self.batches.place(row + index)}, too long for a {ids.dtype} to keep every "
                "digit. Store ids as text or integers."
            )

    def _check_size(self, role: str, distinct: int) -> None:
        name = self.reading.columns.names[role]
        if role == "unit" or role.startswith("time"):
            limit = MAX_UNITS if role == "unit" else MAX_TIME_LABELS
            if distinct > limit:
                fix = "" if role == "unit" else ", and bin raw timestamps with --time-bin"
                raise InputError(
                    f"Column {name!r} has more than {limit:,} different values, which is the "
                    f"limit. Check that --{role.split()[0]} names the right column{fix}."
                )
        elif distinct > MAX_SPELLINGS:
            if role == "available":
                availability(self.values(role), self.reading.options)
            raise too_many_levels(name, role, f"more than {MAX_SPELLINGS:,} different values")

    def values(self, role: str) -> Values:
        vocabulary = self._vocabularies[role]
        return Values(
            self.reading.columns.names[role],
            as_text(vocabulary.values),
            lambda index: self.batches.place(int(vocabulary.first_rows[index])),
            self.batches.declared_orders.get(role, ()),
            pa.types.is_floating(vocabulary.values.type),
        )


class Rows:
    """The rows with every label replaced by its position on a sorted axis."""

    def __init__(self, coded: CodedRows) -> None:
        reading = coded.reading
        self.options, self.remarks = options, remarks = reading.options, reading.remarks
        self.names, self.place = reading.columns.names, coded.batches.place
        self.count = coded.batches.rows
        self.units = unit_coding(coded.values("unit"), remarks)
        self.times = time_coding(
            [coded.values(role) for role in coded.time_roles],
            coded.combinations.members(),
            reading.semicolons,
            options,
            remarks,
        )
        self.levels: dict[str, Coding] = {
            role: level_coding(coded.values(role), role, options, remarks)
            for role in ("treatment", "context")
            if role in self.names
        }
        self._available = None
        if "available" in self.names:
            self._available = availability(coded.values("available"), options)
        self._marks = {r: n.decimal.settle(reading.semicolons) for r, n in coded.numbers.items()}
        self._chunks = coded.chunks

    def positions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The unit and the time of the rows that have both, a chunk at a time."""
        for chunk in self._chunks:
            coded = chunk()
            unit, time = self.units.positions[coded["unit"]], self.times.positions[coded["time"]]
            placed = (unit >= 0) & (time >= 0)
            yield unit[placed], time[placed]

    def decoded(self) -> Iterator[Arrays]:
        """The rows that have a unit and a time, a chunk at a time. The others are accounted for."""
        start, counter = 0, np.min_scalar_type(self.count)
        for chunk in self._chunks:
            coded = chunk()
            rows = {
                "row": np.arange(start, start + len(coded["unit"]), dtype=counter),
                "unit": self.units.positions[coded["unit"]],
                "time": self.times.positions[coded["time"]],
            }
            start += len(coded["unit"])
            for role, coding in self.levels.items():
                rows[role] = coding.positions[coded[role]]
            for role, mark in self._marks.items():
                rows[role] = coded[f"{role} any" if f"{role} any" in coded else f"{role} {mark}"]
            if self.times.before_binning is not None:
                rows["moment"] = self.times.before_binning[coded["time"]]
            placed = self._placed(rows)
            if self._available is not None:
                self._unassign(rows["treatment"], self._available[coded["available"]])
            yield rows if placed.all() else {name: array[placed] for name, array in rows.items()}

    def _unassign(self, treatment: np.ndarray, available: np.ndarray) -> None:
        if ((available < 0) & (treatment != UNASSIGNED)).any():
            self.remarks.warn(
                f"Some rows have a treatment but a blank in column {self.names['available']!r}; "
                "they were read as unavailable."
            )
        treatment[available != 1] = UNASSIGNED

    def _placed(self, rows: Arrays) -> np.ndarray:
        lacking = {role: rows[role] < 0 for role in ("unit", "time")}
        placed = ~(lacking["unit"] | lacking["time"])
        if placed.all():
            return placed
        has_data = (rows["treatment"] != UNASSIGNED) | ~np.isnan(rows["outcome"])
        self.remarks.leave_out("empty", np.count_nonzero(~placed & ~has_data))
        for role, lacks in lacking.items():
            lost = lacks & has_data
            if lost.any() and not self.options.skip_unlabelled:
                raise InputError(
                    f"Column {self.names[role]!r} gives no {role} in "
                    f"{self.place(int(rows['row'][np.argmax(lost)]))}, which holds data. Fill it "
                    "in, or give --skip-unlabelled to leave such rows out."
                )
            self.remarks.leave_out(f"no {role}", np.count_nonzero(lost))
            has_data &= ~lost
        return placed
