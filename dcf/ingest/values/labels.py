"""What labels mean: those of arms, other categories and availability, and of units and clusters."""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.labels import INITIALS, TRUTH, label_text, listing
from dcf.core.trial import MAX_ARMS, MAX_CATEGORIES, UNASSIGNED
from dcf.ingest.log import Remarks
from dcf.ingest.values.numerals import loose_numbers
from dcf.ingest.values.raw import holds_byte
from dcf.ingest.values.sentinels import NO_ANSWER
from dcf.ingest.values.text import (
    MAX_FRACTIONAL_LEVELS,
    MISSING,
    Declaration,
    DistinctValues,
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
_TYPED_IDS = {
    r"0|-?[1-9]\d*": pa.int64(),
    r"\d{4}-\d\d-\d\d( 00:00:00(\.0{1,6})?)?": pa.timestamp("us"),
}


@dataclass(frozen=True)
class LabelCoding:
    """Sorted labels, and the position among them of each distinct value, or -1 for none."""

    labels: np.ndarray
    positions: np.ndarray
    codes: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """The label of each code, if value labels name the levels."""

    @classmethod
    def of(cls, keys: np.ndarray, present: np.ndarray) -> Self:
        """The coding by `keys`, which hold one entry for each value that is `present`."""
        labels, inverse = np.unique(keys, return_inverse=True)
        positions = np.full(len(present), UNASSIGNED, np.int32)
        positions[present] = inverse
        return cls(labels, positions)


def blank_levels(
    values: DistinctValues, options: TableOptions, spared: Sequence[int] = _ORDINARY
) -> np.ndarray:
    """Which levels mean nothing. --missing does not reach the `spared` numbers."""
    sentinels = loose_numbers(options.missing)
    ordinary = np.isin(sentinels, spared)
    words = np.array(options.missing, object)[~ordinary]
    numbers = loose_numbers(values.text.to_pylist())
    labelled = [code for code, label in values.declared.labels.items() if label in options.missing]
    return values.among((*MISSING, *words, *labelled)) | np.isin(numbers, sentinels[~ordinary])


def level_coding(
    values: DistinctValues,
    option: str,
    options: TableOptions,
    remarks: Remarks,
    spared: Sequence[int] = _ORDINARY,
) -> LabelCoding:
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
        coding = LabelCoding.of(np.array([order.index(name) for name in names]), ~blank)
        coding = LabelCoding(np.array(order, object), coding.positions)
        if not np.isnan(numbers).all() and not values.declared.ordered:
            remarks.warn(
                f"Column {values.column!r} mixes numbers and words ({listing(order)}), and each "
                "is a level of its own. List any that means no value in --missing."
            )
    elif (np.abs(numbers) >= 2**53).any():  # Long ids, which a float would round.
        coding = LabelCoding.of(to_numpy(values.text), ~blank)
    elif (numbers == np.floor(numbers)).all():
        coding = LabelCoding.of(numbers.astype(np.int64), ~blank)
    else:
        coding, limit = LabelCoding.of(numbers, ~blank), MAX_FRACTIONAL_LEVELS
        coding = LabelCoding(np.array([*map(label_text, coding.labels)], object), coding.positions)
    if len(coding.labels) > limit:
        raise values.too_many(option, str(len(coding.labels)), f" ({listing(coding.labels, 4)})")
    coding = _in_declared_order(coding, values)
    codes = _codes(coding, coded, remarks)
    return LabelCoding(coding.labels, coding.positions.astype(np.int8), codes=codes)


def _in_declared_order(coding: LabelCoding, values: DistinctValues) -> LabelCoding:
    """`values` are those that have a position in `coding`."""
    ranks = {word: rank for rank, word in enumerate(values.declared.level_order)}
    words = values.text.to_pylist()
    if not words or not ranks.keys() >= set(words):
        return coding
    first = np.full(len(coding.labels), len(ranks))
    np.minimum.at(first, coding.positions[coding.positions >= 0], [ranks[w] for w in words])
    order = np.argsort(first)
    return LabelCoding(
        coding.labels[order], np.append(np.argsort(order), UNASSIGNED)[coding.positions]
    )


def _codes(coding: LabelCoding, coded: DistinctValues, remarks: Remarks) -> dict[str, str]:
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


def _level_numbers(values: DistinctValues, coded: DistinctValues, remarks: Remarks) -> np.ndarray:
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


def _level_names(values: DistinctValues, options: TableOptions, remarks: Remarks) -> list[str]:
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


def availability(values: DistinctValues, options: TableOptions) -> np.ndarray:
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


def dataset_coding(
    values: np.ndarray, name: str, option: str, declared: Declaration
) -> LabelCoding:
    """The levels among the distinct `values` of a dataset's variable."""
    distinct = DistinctValues(
        name, as_text(from_objects(values)), lambda _: "the dataset", declared
    )
    if len(distinct) > MAX_SPELLINGS:
        raise distinct.too_many(option, f"more than {MAX_SPELLINGS:,}")
    return level_coding(distinct, option, TableOptions.parse({}), Remarks())


def unit_coding(values: DistinctValues, remarks: Remarks, what: str = "unit") -> LabelCoding:
    """Ids are labels: only a blank is no unit, and 007 is not 7."""
    present = to_numpy(pc.binary_length(values.text)) > 0
    values = (values if present.all() else values.select(present)).named()
    for pattern, kind in _TYPED_IDS.items():
        if all(
            some.matches(pattern).all() for some in (replace(values, text=values.text[:1]), values)
        ):
            with suppress(pa.ArrowInvalid):  # Too long for int64, or no real date: they stay text.
                return LabelCoding.of(to_numpy(values.text.cast(kind)), present)
    order = to_numpy(pc.sort_indices(values.text))
    ordered = values.text.take(order)
    leads = np.append(True, to_numpy(pc.not_equal(ordered[1:], ordered[:-1])))
    positions = np.full(len(present), UNASSIGNED, np.int32)
    positions[np.flatnonzero(present)[order]] = np.cumsum(leads) - 1
    _warn_of_damaged_ids(values, int(leads.sum()), remarks, what)
    return LabelCoding(to_numpy(ordered.filter(leads)), positions)


def _warn_of_damaged_ids(values: DistinctValues, count: int, remarks: Remarks, what: str) -> None:
    holds = f"Column {values.column!r} holds"
    text = pa.chunked_array([values.text])
    if holds_byte(text, "+") and (rounded := values.matches(r"\d[.,]\d+[eE]\+\d+")).any():
        remarks.warn(
            f"{holds} {values.show(rounded)}, which looks like a long id that lost digits; "
            f"different {what}s may have become one."
        )
    digits = values.matches(r"-?\d+")
    if 0.5 <= digits.mean() < 1:
        remarks.warn(f"{holds} {values.show(~digits)}, which was read as the name of a {what}.")
    alike = pc.utf8_lower(values.text)
    if pc.string_is_ascii(alike).false_count:
        alike = pc.utf8_normalize(alike, "NFKC")
    if holds_byte(text, "."):
        alike = pc.replace_substring_regex(alike, r"^(\d+)\.0+$|\.$", r"\1")
    if not alike.equals(values.text) and len(pc.unique(alike)) < count:
        spellings = pd.DataFrame({"id": to_numpy(values.text), "alike": to_numpy(alike)})
        spellings = spellings.drop_duplicates()
        twin = spellings.alike[spellings.alike.duplicated()].iloc[0]
        twins = listing(spellings.id[spellings.alike == twin])
        remarks.warn(f"{holds} {twins}, which were read as different {what}s.")


def cluster_coding(values: DistinctValues, options: TableOptions, remarks: Remarks) -> LabelCoding:
    """Clusters are named as units are, but a word such as NA is no cluster."""
    blank = pa.array(blank_levels(values, options))
    return unit_coding(replace(values, text=pc.if_else(blank, "", values.text)), remarks, "cluster")


def joined_ids(columns: Sequence[DistinctValues], members: Sequence[np.ndarray]) -> DistinctValues:
    """Ids such as FR/DE for the combinations of several columns' values, which `members` index.

    A part that holds the slash is quoted, so that a/b with c is not a with b/c.
    """
    parts = []
    for values, index in zip(columns, members, strict=True):
        text = values.named().text
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(pc.match_substring_regex(text, '[/"]'), quoted, text)
        parts.append(pc.if_else(pc.equal(text, ""), None, text).take(index))
    return DistinctValues(
        ",".join(values.column for values in columns),
        pc.binary_join_element_wise(*parts, "/").fill_null(""),
        lambda i: columns[0].place(int(members[0][i])),
    )
