"""What the rows of a source mean, once all their labels are known."""

from collections.abc import Iterator

import numpy as np

from dcf.errors import InputError
from dcf.ingest.coded import CodedRows
from dcf.ingest.columns import holds
from dcf.ingest.scratch import Arrays
from dcf.ingest.values.ids import cluster_coding, joined_ids, unit_coding
from dcf.ingest.values.labels import Coding, availability, level_coding
from dcf.ingest.values.times import time_coding
from dcf.trial import UNASSIGNED


class Rows:
    """The rows with every label replaced by its position on a sorted axis."""

    def __init__(self, coded: CodedRows) -> None:
        reading = coded.reading
        self.options, self.remarks = options, remarks = reading.options, reading.remarks
        self.names, self.place = reading.columns.names, coded.batches.place
        self.count = coded.batches.rows
        self.declared, self.same_as_time = coded.declared, reading.columns.same_as_time
        ids = [coded.values(role) for role in coded.roles("unit")]
        members = coded.combinations["unit"].members()
        self.units = unit_coding(joined_ids(ids, members) if members else ids[0], remarks)
        self.times = time_coding(
            [coded.values(role) for role in coded.roles("time")],
            coded.combinations["time"].members(),
            reading.semicolons,
            options,
            remarks,
        )
        self.levels: dict[str, Coding] = {
            role: level_coding(coded.values(role), role, options, remarks)
            for role in self.names
            if holds(role) == "level"
        }
        self._codings = dict(self.levels)
        if "cluster" in self.names:
            self.clusters = cluster_coding(coded.values("cluster"), options, remarks)
            self._codings["cluster"] = self.clusters
        self.features = coded.features
        for role, feature in self.features.items():
            feature.settle(coded.values(role), reading.semicolons)
        self.roles = [*self._codings, *coded.numbers, *self.features]
        """Those that `decoded` gives, beside the unit and the time."""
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
            for role, coding in self._codings.items():
                rows[role] = coding.positions[coded[role]]
            for role, mark in self._marks.items():
                rows[role] = coded[f"{role} any" if f"{role} any" in coded else f"{role} {mark}"]
            for role, feature in self.features.items():
                rows[role] = feature.decode(coded, role)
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
