"""What each column goes through between a grid's rows and a block: outcomes, levels and weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcf.core.errors import InputError
from dcf.core.trial import UNASSIGNED, Axes
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays
from dcf.ingest.values.sentinels import Sentinels


class Measure:
    """One variable of the trial. It hears of every band's rows, concludes, and fills blocks."""

    def check(self, cells: Arrays) -> Any:
        """Refuse one band's rows, or give what `add` needs of them. This runs on a worker.

        `cells` are the rows by role, with their "row" and their "unit" in the band.
        """

    def add(self, found: Any) -> None:
        """Take in what `check` gave. Bands come in order."""

    def conclude(self, axes: Axes) -> Axes:
        """`axes` with what this variable adds to them."""
        return axes

    def arrays(self, dense: Arrays) -> Arrays:
        """Fields of a Block, from each role's (units, times) array."""
        raise NotImplementedError


class Outcomes(Measure):
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._transform = rows.options.transform
        self._offset = 1.0 if self._transform == "log1p" else rows.options.log_offset
        self._sentinels = Sentinels(rows.names["outcome"], rows.declared["outcome"], rows.remarks)

    def check(self, cells: Arrays) -> Any:
        outcome = cells["outcome"]
        if self._transform and (undefined := outcome + self._offset <= 0).any():
            i = int(np.argmax(undefined))
            raise InputError(
                f"Column {self._rows.names['outcome']!r} holds {outcome[i]:g} in "
                f"{self._rows.place(int(cells['row'][i]))}, where log(y + {self._offset:g}) is not "
                "defined. Give --transform log with a larger --log-offset, or list the value in "
                "--missing."
            )
        return self._sentinels.look(outcome)

    def add(self, found: Any) -> None:
        self._sentinels.add(*found)

    def conclude(self, axes: Axes) -> Axes:
        if self._transform:
            name = self._rows.names["outcome"]
            self._rows.remarks.note(f"The outcome is log({name} + {self._offset:g}).")
        self._sentinels.conclude()
        return axes

    def arrays(self, dense: Arrays) -> Arrays:
        outcome = dense["outcome"]
        if self._transform == "log1p":
            return {"outcome": np.log1p(outcome)}
        return {"outcome": np.log(outcome + self._offset) if self._transform else outcome}


class Levels(Measure):
    """The arms or the contexts. A level that only dropped rows had is not part of the trial."""

    def __init__(self, rows: Rows, role: str) -> None:
        self._role, self._name, self._coding = role, rows.names[role], rows.levels[role]
        self.counts = np.zeros(len(self._coding.labels), np.int64)

    def check(self, cells: Arrays) -> Any:
        return np.array(
            [np.count_nonzero(cells[self._role] == i) for i in range(len(self.counts))], int
        )

    def add(self, found: Any) -> None:
        self.counts += found

    def conclude(self, axes: Axes) -> Axes:
        labels = self._coding.labels[self.counts > 0]
        if self._role == "treatment":
            return replace(axes, arms=labels, arm_codes=self._coding.codes)
        if not len(labels):
            raise InputError(f"Column {self._name!r} is blank throughout; --context '' ignores it.")
        return replace(axes, categories=labels)

    def arrays(self, dense: Arrays) -> Arrays:
        if self.counts.all():
            return {self._role: dense[self._role]}
        # The extra entry is where UNASSIGNED, being -1, lands.
        renumbered = np.append(np.cumsum(self.counts > 0) - 1, UNASSIGNED).astype(np.int8)
        return {self._role: renumbered[dense[self._role]]}


def unit_values(unit: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, one of the values that its unit has; NaN if it has none."""
    given = ~np.isnan(values)
    by_unit = np.full(unit.max(initial=0) + 1, np.nan)
    by_unit[unit[given]] = values[given]
    return by_unit[unit]


def varies_within_units(unit: np.ndarray, values: np.ndarray) -> bool:
    return bool(((unit_values(unit, values) != values) & ~np.isnan(values)).any())


def at_every_time(values: np.ndarray) -> np.ndarray:
    """(units, times) values, of which each unit has one, with that one in its blanks too."""
    return np.repeat(np.fmax.reduce(values, axis=1, keepdims=True), values.shape[1], axis=1)


class Weights(Measure):
    """Sampling weights. If no unit has two, one row of a unit is enough to give its weight."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._by_unit, self._any_positive = True, False
        self._first_blank: int | None = None

    def check(self, cells: Arrays) -> Any:
        weight, assigned = cells["weights"], cells["treatment"] != UNASSIGNED
        if (negative := weight < 0).any():
            raise self._fault(f"holds {weight[negative][0]:g}", cells["row"][negative][0])
        shared = unit_values(cells["unit"], weight)
        if (none := assigned & np.isnan(shared)).any():
            raise self._fault("is blank", cells["row"][none][0])
        blanks = cells["row"][assigned & np.isnan(weight)]
        positive = (np.where(np.isnan(weight), shared, weight)[assigned] > 0).any()
        return blanks[:1].tolist(), varies_within_units(cells["unit"], weight), bool(positive)

    def add(self, found: Any) -> None:
        blanks, varies, positive = found
        if self._first_blank is None and blanks:
            self._first_blank = blanks[0]
        self._by_unit &= not varies
        self._any_positive |= positive

    def _fault(self, what: str, row: int) -> InputError:
        return InputError(
            f"Column {self._rows.names['weights']!r} {what} in {self._rows.place(int(row))}. "
            "--weights needs a weight of 0 or more for each unit, or for each row with an arm."
        )

    def conclude(self, axes: Axes) -> Axes:
        if self._first_blank is not None and not self._by_unit:
            raise self._fault("is blank", self._first_blank)
        if not self._any_positive:
            raise InputError(
                f"Column {self._rows.names['weights']!r} is 0 in every row with an arm. Name "
                "another column with --weights."
            )
        return replace(axes, has_weight=True, weight_column=self._rows.options.weights)

    def arrays(self, dense: Arrays) -> Arrays:
        return {"weight": at_every_time(dense["weights"]) if self._by_unit else dense["weights"]}
