"""The time axis: numbers, dates or text, from one column or several; its bins and its steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError, nearest
from dcf.core.labels import label_text, listing
from dcf.core.trial import TimeOrder
from dcf.ingest.log import Remarks
from dcf.ingest.values.dates import (
    calendar_format,
    names_weeks,
    read_clocks,
    read_dates,
    read_dotted,
    read_formatted,
)
from dcf.ingest.values.labels import LabelCoding
from dcf.ingest.values.numerals import DecimalMark, are_numbers
from dcf.ingest.values.text import MISSING, DistinctValues, Sightings, fold, natural_key, to_numpy
from dcf.options.roles import TIME
from dcf.options.table import TableOptions, split_bin

_PLACEHOLDER_YEARS = (1, 1753, 2999, 4712, 8888, 9998, 9999)
"""Databases write their first or last date where there is none."""
_FIRST_MONDAY = np.datetime64("1970-01-05", "us")


@dataclass(frozen=True)
class Times(LabelCoding):
    order: TimeOrder = "natural"
    before_binning: np.ndarray | None = None
    """Each distinct value's position before binning, which orders the rows of one bin."""


def time_coding(
    columns: Sequence[DistinctValues],
    combinations: Sequence[np.ndarray],
    semicolons: bool,
    options: TableOptions,
    remarks: Remarks,
) -> Times:
    """The position on the time axis of each combination of the time columns' distinct values.

    `combinations` holds, for each column, the index of its value in each combination.
    """
    parts = [
        _one_column(values, index == 0, len(columns) == 1, semicolons, options, remarks)
        for index, values in enumerate(columns)
    ]
    if options.time_order and all(part.order != "given" for part in parts):
        raise InputError(
            f"--time-order lists {listing(options.time_order)}, but the time columns "
            f"{listing(values.column for values in columns)} hold no text to put in that order."
        )
    times = parts[0] if len(parts) == 1 else _combine(parts, combinations)
    if times.labels.dtype.kind == "m":
        times = replace(times, labels=_as_names(times.labels))
    _check_gaps(times.labels, columns[0].column, options, remarks)
    return _binned(times, options.time_bin) if options.time_bin and len(times.labels) else times


def _one_column(
    values: DistinctValues,
    first: bool,
    alone: bool,
    semicolons: bool,
    options: TableOptions,
    remarks: Remarks,
) -> Times:
    listed = {fold(word) for word in options.time_order}
    present = ~values.among(word for word in MISSING if word not in listed)
    values = values.select(present).named()
    if not len(values):
        return Times.of(np.empty(0, np.int64), present)
    if options.time_order and alone:
        return _in_order(values, present, options.time_order)
    keys: np.ndarray | None
    if first and options.date_format:
        keys = read_formatted(values, options, remarks)
    elif are_numbers(values).all():
        keys = None if options.decimal else read_dotted(values, remarks)
        keys = _numbers(values, semicolons, options, remarks) if keys is None else keys
    elif (keys := read_clocks(values)) is None:
        keys = read_dates(values, options, remarks)
    if keys is not None:
        return Times.of(keys, present)
    named = values.among(options.time_order).any()
    declared = values.declared.categories if values.declared.ordered else ()
    if order := (options.time_order if named else declared):
        return _in_order(values, present, order)
    return _in_guessed_order(values, present, options, remarks)


def _numbers(
    values: DistinctValues, semicolons: bool, options: TableOptions, remarks: Remarks
) -> np.ndarray:
    if values.matches(r"-?\d+").all():
        try:
            return to_numpy(values.text.cast(pa.int64()))
        except pa.ArrowInvalid:
            raise values.fault(values.matches(r"-?\d{19,}"), "which is too large.") from None
    given = "point" if values.stored_as_floats else options.decimal
    decimal = DecimalMark(Sightings(values.column), given)
    numbers = decimal.read(values, int)[decimal.settle(values.place, semicolons, remarks)]
    if (huge := np.abs(numbers) >= 2**53).any():
        raise values.fault(huge, "which is too large to be exact. Write times as whole numbers.")
    if (numbers == np.floor(numbers)).all():
        return numbers.astype(np.int64)
    fractional = numbers != np.floor(numbers)
    if len(np.unique(numbers[fractional])) < len(pc.unique(values.text.filter(fractional))):
        remarks.warn(
            f"Column {values.column!r} spells one number in two ways, like 1.1 and 1.10, and "
            "they were read as one time. Give --time-order or --date-format if they differ."
        )
    return numbers


def _in_order(values: DistinctValues, present: np.ndarray, order: Sequence[str]) -> Times:
    exact = {word: rank for rank, word in enumerate(order)}
    folded = {fold(word): rank for word, rank in exact.items()}
    words = values.text.to_pylist()
    ranks = np.array([exact.get(word, folded.get(fold(word), -1)) for word in words])
    if (unlisted := ranks < 0).any():
        hint = nearest(words[int(np.argmax(unlisted))], order)
        raise values.fault(unlisted, f"which --time-order does not list.{hint}")
    coding = LabelCoding.of(ranks, present)
    return Times(np.array(order, object)[coding.labels], coding.positions, "given")


def _in_guessed_order(
    values: DistinctValues, present: np.ndarray, options: TableOptions, remarks: Remarks
) -> Times:
    order = sorted(set(values.text.to_pylist()), key=natural_key)
    spellings: dict[str, str] = {}
    for word in order:
        if (twin := spellings.setdefault(fold(word), word)) != word:
            raise values.fault(
                to_numpy(pc.equal(values.text, word)),
                f"and also {twin!r}. They differ only by case or spaces: list the times in "
                "--time-order, once each, to say whether they are the same.",
            )
    if options.time_since_start:
        raise InputError(
            f"--time-since-start needs the order of the times in column {values.column!r} "
            f"({listing(order)}). Give --time-order."
        )
    remarks.warn(
        f"Times in column {values.column!r} are text, so their order is a guess: "
        f"{listing(order)}. Give --time-order to set it."
    )
    return replace(_in_order(values, present, order), order="guessed")


def _as_names(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "m":
        clocks = (np.datetime64(0, "us") + labels).astype(object)
        names = [f"{clock:%H:%M:%S.%f}".removesuffix(".000000") for clock in clocks]
        return np.array([n.removesuffix(":00") for n in names], object)
    return np.array([label_text(label) for label in labels], object)


def _combine(parts: Sequence[Times], combinations: Sequence[np.ndarray]) -> Times:
    positions = np.stack([p.positions[c] for p, c in zip(parts, combinations, strict=True)])
    present = positions.min(axis=0) >= 0
    positions = positions[:, present]
    if [part.labels.dtype.kind for part in parts] == ["M", "m"]:
        moments = parts[0].labels[positions[0]] + parts[1].labels[positions[1]]
        return Times.of(moments, present)
    distinct, inverse = np.unique(positions, axis=1, return_inverse=True)
    names = [_as_names(part.labels)[row] for part, row in zip(parts, distinct, strict=True)]
    orders = {part.order for part in parts}
    return Times(
        np.array(["/".join(words) for words in zip(*names, strict=True)], object),
        LabelCoding.of(inverse.ravel(), present).positions,
        "guessed" if "guessed" in orders else "given" if "given" in orders else "natural",
    )


def drop_seconds(array: pa.ChunkedArray, options: TableOptions) -> pa.ChunkedArray:
    """Timestamps cut to the minute where the bins make that harmless, so that few are distinct."""
    if not options.time_bin or options.date_format or options.duplicates in ("first", "last"):
        return array
    if split_bin(options.time_bin)[1] in ("", "s"):
        return array
    if pa.types.is_timestamp(array.type):
        in_utc = array.cast(pa.timestamp(array.type.unit))
        return pc.floor_temporal(in_utc, unit="minute").cast(array.type)
    if pa.types.is_string(array.type):
        return pc.replace_substring_regex(array, r"([ T]\d?\d:\d\d):[0-5]\d([.,]\d+)?", r"\1")
    return array


def _check_gaps(labels: np.ndarray, column: str, options: TableOptions, remarks: Remarks) -> None:
    """Mind the times whose order is right but whose distances are not."""
    if labels.dtype.kind == "M":
        years = labels.astype("datetime64[Y]").astype(np.int64) + 1970
        if (far := np.isin(years, _PLACEHOLDER_YEARS)).any() and not far.all():
            remarks.warn(
                f"Column {column!r} holds {label_text(labels[far][0])}, which was read as a date. "
                "If it stands for none, remove those rows."
            )
    features = (*(options.covariates or ()), *(options.moderators or ()))
    measured = options.time_since_start or options.time_bin or {TIME, column} & set(features)
    if measured and (advice := calendar_format(labels)):
        fault = (
            f"Times in column {column!r}, such as {label_text(labels[0])} and "
            f"{label_text(labels[-1])}, look like calendar periods packed into numbers, which jump "
            f"when a year or a month ends. Give --date-format {advice}"
        )
        if options.time_since_start and not options.time_bin:
            raise InputError(f"{fault}; or --time-bin 1 if they are plain numbers.")
        remarks.warn(f"{fault}.")


def _bin_numbers(labels: np.ndarray, width: str) -> np.ndarray:
    """The number of the bin that holds each label. Weeks begin on Monday."""
    count, unit = split_bin(width)
    if not unit:
        return (labels // count).astype(np.int64)
    if unit == "W":
        return (labels - _FIRST_MONDAY) // np.timedelta64(7 * count, "D")
    return labels.astype(f"datetime64[{unit}]").astype(np.int64) // count


def _binned(times: Times, width: str) -> Times:
    count, unit = split_bin(width)
    kind = times.labels.dtype.kind
    if kind not in ("M" if unit else "if"):
        fix = {
            "M": "dates. Give the width a unit, as in 1D.",
            "O": "text. If they are dates, give --date-format.",
        }.get(kind, "numbers. Give a plain width such as 7, or --date-format if they are dates.")
        example = label_text(times.labels[0])
        raise InputError(f"--time-bin cannot be {width}: times such as {example!r} are {fix}")
    starts = _bin_numbers(times.labels, width) * count
    if unit == "W":
        starts = _FIRST_MONDAY + starts * np.timedelta64(7, "D")
    elif unit:
        starts = starts.astype(f"datetime64[{unit}]").astype("datetime64[us]")
    present = times.positions >= 0
    by_bin = Times.of(starts[times.positions[present]], present)
    return replace(by_bin, before_binning=times.positions)


def time_steps(times: Times, options: TableOptions, remarks: Remarks) -> np.ndarray:
    """Each time as a number, on the scale in which time since a unit's start is counted."""
    labels = times.labels
    if options.time_bin:
        steps, scale = _bin_numbers(labels, options.time_bin), f"bins of {options.time_bin}"
    elif labels.dtype.kind == "O":
        # A listed time at which nobody has a row is a step all the same.
        ranks = {time: rank for rank, time in enumerate(options.time_order)}
        steps = np.array([ranks.get(time, rank) for rank, time in enumerate(labels)])
        scale = "steps along the order of times"
    elif labels.dtype.kind != "M":
        steps, scale = labels, "the time column's own units"
    elif "%q" in (options.date_format or ""):
        steps, scale = _bin_numbers(labels, "3M"), "quarters"
    elif names_weeks(options.date_format or ""):
        steps, scale = _bin_numbers(labels, "1W"), "weeks"
    elif (labels == labels.astype("datetime64[M]")).all():
        steps, scale = _bin_numbers(labels, "1M"), "months"
    elif (labels == labels.astype("datetime64[D]")).all():
        steps, scale = _bin_numbers(labels, "1D"), "days"
    else:
        raise InputError("--time-since-start needs --time-bin, such as 1h, to count timestamps.")
    remarks.note(f"Time is counted from each unit's first row, in {scale}.")
    return steps
