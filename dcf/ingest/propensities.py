"""The probability of the arm given, from a column or from one number."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import find_arm, label_text, listing
from dcf.core.reduction import Arrays, Sums
from dcf.core.trial import UNASSIGNED, Axes
from dcf.ingest.dictionaries import RowDecoder
from dcf.ingest.log import Remarks
from dcf.ingest.measures import ColumnMeasure, Levels, Measure
from dcf.options.table import ControlledOptions, TableOptions

_CLEAR_MISFIT = 5.0
"""In standard errors."""
_ROUNDING = 0.0051
"""1/3 is often written to two places."""


def arm_one(arms: np.ndarray, codes: Mapping[str, str], options: TableOptions) -> int:
    """The position of the arm that --propensity-of arm1 stands for."""
    try:
        return find_arm(arms, codes, options.propensity_arm)
    except InputError as error:
        raise InputError(f"{error} Say which is arm 1 with --propensity-arm.") from None


def refuse_third_arm(arms: np.ndarray) -> None:
    if len(arms) > 2:
        raise InputError(
            f"--propensity-of arm1 needs two arms, but there are {listing(arms)}. Give each "
            "row's probability of the arm given, with --propensity-of given."
        )


def fixed_probabilities(
    axes: Axes, counts: np.ndarray, options: TableOptions, remarks: Remarks
) -> np.ndarray:
    """(arms,) the probabilities that --propensity NUMBER stands for, checked against `counts`."""
    number, arms, given = options.fixed_propensity, axes.arms, f"--propensity {options.propensity}"
    assert number is not None
    equal = number == 0.5 if len(arms) == 2 else abs(number - 1 / len(arms)) <= _ROUNDING
    if options.propensity_of == "arm1":
        refuse_third_arm(arms)
    if equal:
        probabilities = np.full(len(arms), 1 / len(arms))
        remarks.note(f"{given} was read as the probability of every arm.")
    elif len(arms) != 2 or options.propensity_of == "given":
        other = "--propensity-of arm1 if it is P(arm 1)" if len(arms) == 2 else "a column"
        raise InputError(
            f"{given} cannot be the probability of each of the arms {listing(arms)}, for those "
            f"add up to 1. Give 1/{len(arms)} if they were equally likely, or {other}."
        )
    else:
        arm, why = _arm_of_number(axes, options)
        probabilities = np.where(np.arange(2) == arm, number, 1 - number)
        remarks.note(f"{given} was read as the probability of arm {label_text(arms[arm])!r}{why}.")
    misfit = _misfit(counts, probabilities)
    if misfit > _CLEAR_MISFIT:
        shares = ", ".join(
            f"{label_text(arm)!r} {count / counts.sum():.1%}"
            for arm, count in zip(arms, counts, strict=True)
        )
        fault = f"{given} does not fit the shares of the arms given ({shares})."
        if not options.propensity_of and misfit > 3 * _misfit(counts, probabilities[::-1]):
            raise InputError(
                f"{fault} Say which arm it is the probability of, with --propensity-of arm1 "
                "--propensity-arm ARM."
            )
        if not options.cluster:  # Sites may share their draws, which the later checks allow for.
            remarks.warn(f"{fault} Check it, or give a column of probabilities.")
    return probabilities


def _arm_of_number(axes: Axes, options: TableOptions) -> tuple[int, str]:
    """Which of two arms a number is the probability of, and the reason if the user gave none."""
    if options.propensity_of == "arm1":
        return arm_one(axes.arms, axes.arm_codes, options), ""
    control = 0
    if isinstance(options, ControlledOptions):
        try:
            # With spillover the control may be a sequence, such as 0>0.
            named = options.control in map(label_text, axes.arms)
            wanted = options.control if named else options.control.split(">")[-1]
            control = find_arm(axes.arms, axes.arm_codes, wanted)
        except InputError as error:
            raise InputError(f"--control: {error}") from None
    return 1 - control, ", which is not the control"


def _misfit(counts: np.ndarray, probabilities: np.ndarray) -> float:
    """The largest binomial z-score of an arm's count: |n[a] − N·p[a]| / √(N·p[a]·(1 − p[a]))."""
    expected = counts.sum() * probabilities
    spread = np.sqrt(expected * (1 - probabilities))
    return float(np.max(np.abs(counts - expected) / np.maximum(spread, 1)))


class FixedPropensity(Measure):
    def __init__(self, rows: RowDecoder, arms: Levels) -> None:
        self._rows, self._arms = rows, arms

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        counts, rows = self._arms.counts, self._rows
        # The extra entry is where UNASSIGNED, being -1, lands.
        self._by_arm = np.full(len(counts) + 1, np.nan)
        self._by_arm[np.flatnonzero(counts)] = fixed_probabilities(
            axes, counts[counts > 0], rows.options, rows.remarks
        )
        return replace(axes, has_propensity=True)

    def arrays(self, dense: Arrays) -> Arrays:
        return {"propensity": self._by_arm[dense["treatment"]]}


class Propensities(ColumnMeasure):
    """Turns the column into P(arm given), and tests the user's word on which one it holds.

    If π is a cell's P(arm 1), then 1(arm 1) - π has mean zero. Each reading of the column implies
    a π, so each has a z-score that is large when the reading is wrong.
    """

    def __init__(self, rows: RowDecoder) -> None:
        super().__init__(rows, "propensity")
        self._of = rows.options.propensity_of
        self._arms = rows.levels["treatment"].labels
        self._arm1: int | None = None
        try:
            self._arm1 = arm_one(self._arms, rows.levels["treatment"].codes, rows.options)
        except InputError:
            if self._of == "arm1":
                raise

    def _of_arm_given(self, cells: Arrays) -> np.ndarray:
        written, arm = cells["propensity"], cells["treatment"]
        if self._of == "arm1":
            written = np.where(arm == self._arm1, written, 1 - written)
        return np.where(arm == UNASSIGNED, np.nan, written)

    def check(self, cells: Arrays) -> Sums:
        assigned = cells["treatment"] != UNASSIGNED
        given = self._of_arm_given(cells)
        if (wrong := assigned & ~((given > 0) & (given <= 1))).any():
            i = int(np.argmax(wrong))
            rest = (
                f", where arm {label_text(self._arms[cells['treatment'][i]])!r} was given. The "
                "probability of the arm given must be in (0, 1]: correct it, check "
                "--propensity-of, or give --propensity '' to ignore the column."
            )
            raise self._fault(cells["propensity"][i], cells["row"][i], rest)
        written, arm = cells["propensity"][assigned], cells["treatment"][assigned]
        is_arm1 = arm == (len(self._arms) - 1 if self._arm1 is None else self._arm1)
        sums = {}
        for reading, if_other in (("given", written - 1), ("arm1", -written)):
            residuals = np.where(is_arm1, 1 - written, if_other)
            sums[reading] = {"sum": residuals.sum(), "squares": np.square(residuals).sum()}
        return sums

    def conclude(self, axes: Axes, total: Sums) -> Axes:
        arms, remarks, column = axes.arms, self._rows.remarks, f"Column {self._name!r}"
        if self._of == "arm1":
            refuse_third_arm(arms)
        meanings = {"given": "P(arm given)", "arm1": "P(arm 1)"}
        used = self._of or "given"
        other = "given" if used == "arm1" else "arm1"
        z = {
            reading: abs(sums["sum"]) / (np.sqrt(sums["squares"]) or 1)
            for reading, sums in total.items()
        }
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
        if self._of == "arm1" and axes.arm_codes:
            remarks.note(f"Arm 1 is {label_text(self._arms[self._arm1])!r}.")
        return replace(axes, has_propensity=True)

    def arrays(self, dense: Arrays) -> Arrays:
        return {"propensity": self._of_arm_given(dense)}
