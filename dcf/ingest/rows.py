"""What the rows of a source mean, once all their labels are known."""

from collections import Counter

import numpy as np
import pyarrow as pa

from dcf.core.errors import InputError
from dcf.core.reduction import Arrays
from dcf.core.trial import UNASSIGNED
from dcf.ingest.columns import holds
from dcf.ingest.merged import Merged, PlacedChunk
from dcf.ingest.values.ids import cluster_coding, joined_ids, unit_coding
from dcf.ingest.values.labels import Coding, availability, level_coding
from dcf.ingest.values.text import to_numpy
from dcf.ingest.values.times import time_coding

_EMPTY, _BLANK_AVAILABILITY = "empty", "blank availability"


def read_units(merged: Merged) -> Coding:
    """Apart from `RowDecoder`, which goes to every worker, for their labels may be many."""
    dictionary = merged.codebook("unit")
    numbers, members = dictionary.entries.values, dictionary.members()
    plain = not (members or numbers.null_count or merged.declared["unit"].labels)
    if plain and numbers.type == pa.int64():
        return Coding.of(to_numpy(numbers), np.ones(len(numbers), bool))
    ids = merged.values("unit")
    return unit_coding(joined_ids(ids, members) if members else ids[0], merged.reading.remarks)


class RowDecoder:
    """Replaces every label in a chunk by its position on a sorted axis."""

    def __init__(self, merged: Merged, units: Coding) -> None:
        reading, readers = merged.reading, merged.readers
        self.options, self.remarks = options, remarks = reading.options, reading.remarks
        self.names, self.place, self.count = reading.columns.names, merged.places, merged.rows
        self.declared, self.same_as_time = merged.declared, reading.columns.same_as_time
        members = merged.codebook("time").members()
        self.times = time_coding(
            merged.values("time"), members, reading.semicolons, options, remarks
        )
        self.levels: dict[str, Coding] = {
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
