"""The distances between times: bins, and steps since a unit's start."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.trial import TimeOrder
from dcf.ingest.log import Remarks
from dcf.ingest.values.dates import calendar_format, names_weeks
from dcf.ingest.values.labels import LabelCoding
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


def check_spacing(labels: np.ndarray, column: str, options: TableOptions, remarks: Remarks) -> None:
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


def binned(times: Times, width: str) -> Times:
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
    coding = LabelCoding.of(starts[times.positions[present]], present)
    return Times(coding.labels, coding.positions, before_binning=times.positions)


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
