"""What the labels of arms, of other categories and of availability mean."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dcf.core.labels import INITIALS, TRUTH, label_text, listing
from dcf.core.trial import MAX_ARMS, MAX_CATEGORIES, UNASSIGNED
from dcf.ingest.log import Remarks
from dcf.ingest.values.numerals import loose_numbers
from dcf.ingest.values.sentinels import NO_ANSWER
from dcf.ingest.values.text import (
    MAX_FRACTIONAL_LEVELS,
    MISSING,
    Declaration,
    Values,
    as_text,
    fold,
    from_objects,
    natural_key,
    to_numpy,
)
from dcf.options.table import TableOptions

MAX_SPELLINGS = 1024
"""Distinct values in a column of levels at which reading stops early."""

_ORDINARY = (-1, 0, 1)
"""An outcome's code for missing must not erase an arm."""
_AVAILABILITY = {**TRUTH, **INITIALS[0], **INITIALS[1], "available": 1, "unavailable": 0}


@dataclass(frozen=True)
class Coding:
    """Sorted labels, and the position among them of each distinct value, or -1 for none."""

    labels: np.ndarray
    positions: np.ndarray
    codes: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """The label of each code, if value labels name the levels."""

    @staticmethod
    def of(keys: np.ndarray, present: np.ndarray) -> "Coding":
        """The coding by `keys`, which hold one entry for each value that is `present`."""
        labels, inverse = np.unique(keys, return_inverse=True)
        positions = np.full(len(present), UNASSIGNED, np.int32)
        positions[present] = inverse
        return Coding(labels, positions)


def blank_levels(
    values: Values, options: TableOptions, spared: Sequence[int] = _ORDINARY
) -> np.ndarray:
    """Which levels mean nothing. --missing does not reach the `spared` numbers."""
    sentinels = loose_numbers(options.missing)
    ordinary = np.isin(sentinels, spared)
    words = np.array(options.missing, object)[~ordinary]
    numbers = loose_numbers(values.text.to_pylist())
    labelled = [code for code, label in values.declared.labels.items() if label in options.missing]
    return values.among((*MISSING, *words, *labelled)) | np.isin(numbers, sentinels[~ordinary])


def level_coding(
    values: Values,
    option: str,
    options: TableOptions,
    remarks: Remarks,
    spared: Sequence[int] = _ORDINARY,
) -> Coding:
    """The arms of a "treatment" column, or another column's categories.

    Codes and the order of categories set their order. Otherwise they are sorted.
    """
    blank = blank_levels(values, options, spared)
    blanks = sorted(set(values.text.filter(blank).to_pylist()) - {""})
    coded = values.select(~blank)
    values = coded.named()
    numbers = _level_numbers(values, coded, remarks)
    if blanks:
        # Among names, NA may have been meant as one.
        say = remarks.warn if np.isnan(numbers).any() else remarks.note
        say(f"In column {values.column!r}, {listing(blanks)} was read as blank.")
    limit = MAX_ARMS if option == "treatment" else MAX_CATEGORIES
    if np.isnan(numbers).any():
        names = _level_names(values, options, remarks)
        order = sorted(set(names), key=natural_key)
        coding = Coding.of(np.array([order.index(name) for name in names]), ~blank)
        coding = Coding(np.array(order, object), coding.positions)
        if not np.isnan(numbers).all() and not values.declared.ordered:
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
        raise values.too_many(option, str(len(coding.labels)), f" ({listing(coding.labels, 4)})")
    coding = _in_declared_order(coding, values)
    codes = _codes(coding, coded, remarks)
    return Coding(coding.labels, coding.positions.astype(np.int8), codes=codes)


def _in_declared_order(coding: Coding, values: Values) -> Coding:
    """`values` are those that have a position in `coding`."""
    ranks = {word: rank for rank, word in enumerate(values.declared.level_order)}
    words = values.text.to_pylist()
    if not words or not ranks.keys() >= set(words):
        return coding
    first = np.full(len(coding.labels), len(ranks))
    np.minimum.at(first, coding.positions[coding.positions >= 0], [ranks[w] for w in words])
    order = np.argsort(first)
    return Coding(coding.labels[order], np.append(np.argsort(order), UNASSIGNED)[coding.positions])


def _codes(coding: Coding, coded: Values, remarks: Remarks) -> dict[str, str]:
    """The level that each labelled code became, where the two are spelled differently."""
    levels = coding.labels[coding.positions[coding.positions >= 0]]
    codes = dict(sorted(zip(coded.text.to_pylist(), map(label_text, levels), strict=True)))
    labels = coded.declared.labels
    for code in sorted(codes.keys() & labels.keys()):
        if NO_ANSWER.search(labels[code]):
            listed = labels[code] if code in map(str, _ORDINARY) else code
            remarks.warn(
                f"Column {coded.column!r} holds {code}, labelled {labels[code]!r}, which is a "
                f"level of its own. If that means no value, give --missing={shlex.quote(listed)}."
            )
    return {code: level for code, level in codes.items() if code in labels and code != level}


def _level_numbers(values: Values, coded: Values, remarks: Remarks) -> np.ndarray:
    """Each level as a number, or NaN. Yes and no are 1 and 0 only if there is no third level."""
    words = [word.casefold() for word in values.text.to_pylist()]
    numbers = loose_numbers(words)
    truth = next((pair for pair in INITIALS if set(words) == set(pair)), TRUTH)
    as_truth = np.array([truth.get(w, n) for w, n in zip(words, numbers, strict=True)], float)
    # Where No has the code 1, an arm called 1 would be taken for it.
    misleading = coded.declared.labels and (as_truth != loose_numbers(coded.text.to_pylist())).any()
    if np.isnan(numbers).any() and np.isin(as_truth, (0, 1)).all() and not misleading:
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
    blank = blank_levels(values, options)
    if (unknown := ~blank & ~np.isin(meaning, (0, 1))).any():
        raise values.fault(
            unknown,
            "which does not say whether the unit was available. Use 1 and 0, TRUE and FALSE, or "
            "yes and no; --available '' ignores the column.",
        )
    return np.where(blank, -1, meaning).astype(np.int8)


def dataset_coding(values: np.ndarray, name: str, option: str, declared: Declaration) -> Coding:
    """The levels among the distinct `values` of a dataset's variable."""
    distinct = Values(name, as_text(from_objects(values)), lambda _: "the dataset", declared)
    if len(distinct) > MAX_SPELLINGS:
        raise distinct.too_many(option, f"more than {MAX_SPELLINGS:,}")
    return level_coding(distinct, option, TableOptions.parse({}), Remarks())
