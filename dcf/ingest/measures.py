"""Outcomes and propensities as the method needs them, and the checks on them."""

import numpy as np

from dcf.errors import InputError
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays
from dcf.labels import find_label, label_text, listing
from dcf.trial import UNASSIGNED

_USUAL_SENTINELS = (-99, -999, -9999, -99999, 999, 9999, 99999)
_CLEAR_MISFIT = 5.0
"""In standard errors."""


class Outcomes:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._transform = rows.options.transform
        self._offset = 1.0 if self._transform == "log1p" else rows.options.log_offset
        self._sentinels: set[float] = set()
        self._lowest_other = self._highest_other = 0.0

    def check(self, cells: Arrays) -> None:
        outcome = cells["outcome"]
        if self._transform and (undefined := outcome + self._offset <= 0).any():
            i = int(np.argmax(undefined))
            raise InputError(
                f"Column {self._rows.names['outcome']!r} holds {outcome[i]:g} in "
                f"{self._rows.place(int(cells['row'][i]))}, where log(y + {self._offset:g}) is not "
                "defined. Give --transform log with a larger --log-offset, or list the value in "
                "--missing."
            )
        large = np.flatnonzero(np.abs(outcome) >= 99)
        suspects = large[np.isin(outcome[large], _USUAL_SENTINELS)]
        self._sentinels.update(np.unique(outcome[suspects]).tolist())
        others = np.delete(outcome, suspects) if len(suspects) else outcome
        self._lowest_other = np.fmin.reduce(others, initial=self._lowest_other)
        self._highest_other = np.fmax.reduce(others, initial=self._highest_other)

    def conclude(self) -> None:
        name = self._rows.names["outcome"]
        if self._transform:
            self._rows.remarks.note(f"The outcome is log({name} + {self._offset:g}).")
        for value in sorted(self._sentinels):
            if value < 2 * self._lowest_other or value > 2 * self._highest_other:
                self._rows.remarks.warn(
                    f"Column {name!r} holds {value:g}, far from its other values. If that means "
                    f"no value, give --missing={value:g}."
                )

    def transformed(self, outcome: np.ndarray) -> np.ndarray:
        if self._transform == "log1p":
            return np.log1p(outcome)
        return np.log(outcome + self._offset) if self._transform else outcome


class Propensities:
    """Turns the column into P(arm given), and tests the user's word on which one it holds.

    If π is a cell's P(arm 1), then 1(arm 1) - π has mean zero. Each reading of the column implies
    a π, so each has a z-score that is large when the reading is wrong.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, self._name = rows, rows.names["propensity"]
        self._of = rows.options.propensity_of
        arms = rows.levels["treatment"].labels
        self._arm1: int | None = None
        try:
            self._arm1 = find_label(arms, rows.options.propensity_arm, "arm")
        except InputError as error:
            if self._of == "arm1":
                raise InputError(f"{error} Say which is arm 1 with --propensity-arm.") from None
        self._arms = arms
        self._sums = {"given": np.zeros(2), "arm1": np.zeros(2)}

    def of_arm_given(self, cells: Arrays) -> np.ndarray:
        written, arm = cells["propensity"], cells["treatment"]
        if self._of == "arm1":
            written = np.where(arm == self._arm1, written, 1 - written)
        return np.where(arm == UNASSIGNED, np.nan, written)

    def check(self, cells: Arrays) -> None:
        assigned = cells["treatment"] != UNASSIGNED
        given = self.of_arm_given(cells)
        if (wrong := assigned & ~((given > 0) & (given <= 1))).any():
            i = int(np.argmax(wrong))
            value = cells["propensity"][i]
            raise InputError(
                f"Column {self._name!r} {'is blank' if np.isnan(value) else f'holds {value:g}'} in "
                f"{self._rows.place(int(cells['row'][i]))}, where arm "
                f"{label_text(self._arms[cells['treatment'][i]])!r} was given. The probability of "
                "the arm given must be in (0, 1]: correct it, check --propensity-of, or give "
                "--propensity '' to ignore the column."
            )
        written, arm = cells["propensity"][assigned], cells["treatment"][assigned]
        is_arm1 = arm == (len(self._arms) - 1 if self._arm1 is None else self._arm1)
        for reading, if_other in (("given", written - 1), ("arm1", -written)):
            residuals = np.where(is_arm1, 1 - written, if_other)
            self._sums[reading] += residuals.sum(), np.square(residuals).sum()

    def conclude(self, arms: np.ndarray) -> None:
        """`arms` are those that some cell has."""
        remarks, column = self._rows.remarks, f"Column {self._name!r}"
        if self._of == "arm1" and len(arms) > 2:
            raise InputError(
                f"--propensity-of arm1 needs two arms, but there are {listing(arms)}. Give each "
                "row's probability of the arm given, with --propensity-of given."
            )
        meanings = {"given": "P(arm given)", "arm1": "P(arm 1)"}
        used = self._of or "given"
        other = "given" if used == "arm1" else "arm1"
        z = {k: abs(total) / (np.sqrt(squares) or 1) for k, (total, squares) in self._sums.items()}
        if len(arms) == 2 and z[used] > max(_CLEAR_MISFIT, 3 * z[other]):
            misfit = (
                f"{column} fits the arms far better as {meanings[other]} than {meanings[used]}."
            )
            if self._of is None:
                raise InputError(f"{misfit} Say which it is: --propensity-of arm1 or given.")
            remarks.warn(f"{misfit} Check --propensity-of.")
        if self._of is None:
            remarks.warn(
                f"{column} was read as P(arm given). Give --propensity-of given to confirm that, "
                "or --propensity-of arm1 if it is P(arm 1)."
            )
        else:
            remarks.note(f"{column} was read as {meanings[used]}.")
