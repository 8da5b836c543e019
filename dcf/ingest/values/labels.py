"""What the labels of units, arms, contexts and availability mean."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dcf.errors import InputError
from dcf.ingest.account import Remarks
from dcf.ingest.values.numerals import loose_numbers
from dcf.ingest.values.text import (
    MISSING,
    Values,
    as_text,
    fold,
    from_objects,
    natural_key,
    to_numpy,
)
from dcf.labels import INITIALS, TRUTH, label_text, listing
from dcf.options.table import TableOptions
from dcf.trial import MAX_ARMS, MAX_CATEGORIES, UNASSIGNED

MAX_FRACTIONAL_LEVELS = 16
MAX_SPELLINGS = 1024
"""Distinct values in a column of levels at which reading stops early."""

_AVAILABILITY = {**TRUTH, **INITIALS[0], **INITIALS[1], "available": 1, "unavailable": 0}
_TYPED_IDS = {
    r"0|-?[1-9]\d*": pa.int64(),
    r"\d{4}-\d\d-\d\d( 00:00:00(\.0{1,6})?)?": pa.timestamp("us"),
}


@dataclass(frozen=True)
class Coding:
    """Sorted labels, and the position among them of each distinct value, or -1 for none."""

    labels: np.ndarray
    positions: np.ndarray

    @staticmethod
    def of(keys: np.ndarray, present: np.ndarray) -> "Coding":
        """The coding by `keys`, which hold one entry for each value that is `present`."""
        labels, inverse = np.unique(keys, return_inverse=True)
        positions = np.full(len(present), UNASSIGNED, np.int32)
        positions[present] = inverse
        return Coding(labels, positions)


def unit_coding(values: Values, remarks: Remarks) -> Coding:
    """Ids are labels: only a blank is no unit, and 007 is not 7."""
    present = ~values.matches("")
    values = values.select(present)
    for pattern, kind in _TYPED_IDS.items():
        if values.matches(pattern).all():
            with suppress(pa.ArrowInvalid):  # Too long for int64, or no real date: they stay text.
                return Coding.of(to_numpy(values.text.cast(kind)), present)
    ranks = to_numpy(pc.rank(values.text, tiebreaker="dense"))
    labels = pc.unique(values.text).sort()
    _warn_of_damaged_ids(values, len(labels), remarks)
    return Coding(to_numpy(labels), Coding.of(ranks, present).positions)


def _warn_of_damaged_ids(values: Values, count: int, remarks: Remarks) -> None:
    holds = f"Column {values.column!r} holds"
    if (rounded := values.matches(r"\d[.,]\d+[eE]\+\d+")).any():
        remarks.warn(
            f"{holds} {values.show(rounded)}, which looks like a long id that lost digits; "
            "different units may have become one."
        )
    digits = values.matches(r"-?\d+")
    if 0.5 <= digits.mean() < 1:
        remarks.warn(f"{holds} {values.show(~digits)}, which was read as the name of a unit.")
    alike = pc.replace_substring_regex(pc.utf8_lower(values.text), r"^(\d+)\.0+$", r"\1")
    if len(pc.unique(alike)) < count:
        spellings = pd.DataFrame({"id": to_numpy(values.text), "alike": to_numpy(alike)})
        spellings = spellings.drop_duplicates()
        twin = spellings.alike[spellings.alike.duplicated()].iloc[0]
        twins = listing(spellings.id[spellings.alike == twin])
        remarks.warn(f"{holds} {twins}, which were read as different units.")


def _blank(values: Values, options: TableOptions) -> np.ndarray:
    """Which labels mean nothing. An outcome's sentinel of -1, 0 or 1 must not erase an arm."""
    sentinels = loose_numbers(options.missing)
    ordinary = np.isin(sentinels, (-1, 0, 1))
    words = np.array(options.missing, object)[~ordinary]
    numbers = loose_numbers(values.text.to_pylist())
    return values.among((*MISSING, *words)) | np.isin(numbers, sentinels[~ordinary])


def too_many_levels(column: str, role: str, seen: str) -> InputError:
    what, limit = ("arms", MAX_ARMS) if role == "treatment" else ("categories", MAX_CATEGORIES)
    ignore = "" if role == "treatment" else f", or give --{role} '' to do without it"
    return InputError(
        f"Column {column!r} has {seen}, too many for --{role}: the limit is {limit} {what}, or "
        f"{MAX_FRACTIONAL_LEVELS} if they are fractions. Name another column, or group a "
        f"continuous one into a few levels{ignore}."
    )


def level_coding(values: Values, role: str, options: TableOptions, remarks: Remarks) -> Coding:
    """The arms of a "treatment" column, or the categories of a "context" column."""
    blank = _blank(values, options)
    blanks = sorted(set(values.text.filter(blank).to_pylist()) - {""})
    values = values.select(~blank)
    numbers = _level_numbers(values, remarks)
    if blanks:
        # Among names, NA may have been meant as one.
        say = remarks.warn if np.isnan(numbers).any() else remarks.note
        say(f"In column {values.column!r}, {listing(blanks)} was read as blank.")
    limit = MAX_ARMS if role == "treatment" else MAX_CATEGORIES
    if np.isnan(numbers).any():
        names = _level_names(values, options, remarks)
        order = sorted(set(names), key=natural_key)
        coding = Coding.of(np.array([order.index(name) for name in names]), ~blank)
        coding = Coding(np.array(order, object), coding.positions)
        if not np.isnan(numbers).all():
            remarks.warn(
                f"Column {values.column!r} mixes numbers and words ({listing(order)}), and each "
                "is a level of its own. List any that means no value in --missing."
            )
    elif (np.abs(numbers) >= 2**53).any():  # Long ids, which a float would round.
        coding = Coding.of(to_numpy(values.text), ~blank)
    elif (numbers == np.floor(numbers)).all():
        coding = Coding.of(numbers.astype(np.int64), ~blank)
    else:
        coding, limit = Coding.of(numbers, ~blank), MAX_FRACTIONAL_LEVELS
        coding = Coding(np.array([*map(label_text, coding.labels)], object), coding.positions)
    if len(coding.labels) > limit:
        seen = f"{len(coding.labels)} different values ({listing(coding.labels, 4)})"
        raise too_many_levels(values.column, role, seen)
    return Coding(coding.labels, coding.positions.astype(np.int8))


def _level_numbers(values: Values, remarks: Remarks) -> np.ndarray:
    """Each level as a number, or NaN. Yes and no are 1 and 0 only if there is no third level."""
    words = [word.casefold() for word in values.text.to_pylist()]
    numbers = loose_numbers(words)
    truth = next((pair for pair in INITIALS if set(words) == set(pair)), TRUTH)
    as_truth = np.array([truth.get(w, n) for w, n in zip(words, numbers, strict=True)], float)
    if np.isnan(numbers).any() and np.isin(as_truth, (0, 1)).all():
        read = ", ".join(f"{word} is {truth[word]}" for word in sorted(set(words) & set(truth)))
        remarks.note(f"In column {values.column!r}, {read}.")
        return as_truth
    return numbers


def _level_names(values: Values, options: TableOptions, remarks: Remarks) -> list[str]:
    """Each level's name. Of spellings that are merged, the first in code-point order names it."""
    words = values.text.to_pylist()
    keys = {word: fold(word).rstrip(".,;") for word in words}
    chosen = {keys[word]: word for word in sorted(words, reverse=True)}
    names = [chosen[keys[word]] for word in words]
    for index, (word, name) in enumerate(zip(words, names, strict=True)):
        if word != name and not options.merge_case:
            raise values.fault(
                index,
                f"and also {values.show(words.index(name))}. They differ only by case, spaces or "
                "a final stop: give --merge-case if they are the same, or rename one.",
            )
        if word != name:
            remarks.note(f"In column {values.column!r}, {word!r} was read as {name!r}.")
    return names


def availability(values: Values, options: TableOptions) -> np.ndarray:
    """1 for each value that means available, 0 for unavailable and -1 for blank."""
    words = [word.casefold() for word in values.text.to_pylist()]
    numbers = loose_numbers(words)
    meaning = np.array([_AVAILABILITY.get(w, n) for w, n in zip(words, numbers, strict=True)])
    if not (meaning == 0).any():
        meaning[meaning == -1] = 0
    blank = _blank(values, options)
    if (unknown := ~blank & ~np.isin(meaning, (0, 1))).any():
        raise values.fault(
            unknown,
            "which does not say whether the unit was available. Use 1 and 0, TRUE and FALSE, or "
            "yes and no; --available '' ignores the column.",
        )
    return np.where(blank, -1, meaning).astype(np.int8)


def arm_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted arms among distinct treatment `values`, and each value's int8 code."""
    text = as_text(from_objects(np.asarray(values)))
    distinct = Values("treatment", text, lambda _: "the dataset")
    if len(distinct) > MAX_SPELLINGS:
        raise too_many_levels("treatment", "treatment", f"{len(distinct):,} different values")
    coding = level_coding(distinct, "treatment", TableOptions.parse({}), Remarks())
    return coding.labels, coding.positions
