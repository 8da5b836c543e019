"""Dates and timestamps written as text, or packed into one number such as 201004 or 2020.10."""

import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError
from dcf.ingest.log import Remarks
from dcf.ingest.values.text import DistinctValues, to_numpy
from dcf.options.table import TableOptions

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}

_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r"\s*(?P<half>[ap]\.?m\.?)?"
)
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?\s+)?(?P<date>.*?)"
    rf"(?:(?:,?\s+|[t:_]){_CLOCK}\s*(?P<zone>[a-z]*\s*(?:[-+]\d[\d:]*)?))?$"
)
_DAY, _NAME, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})", r"(?P<y>\d{4}|\d\d)"
_CLEAR_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?|[a-z]{3,9})\2(?P<d>\d\d?)",
        r"(?P<y>[12]\d{3})[-/m](?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>[12]\d{3})",
        r"(?P<y>[12]\d{3})(?P<m>\d\d)(?P<d>\d\d)",
        rf"{_DAY}[-/. ]*{_NAME}[-/., ]*{_YEAR}",
        rf"{_NAME}[-/. ]+{_DAY}[-/, ]+{_YEAR}",
        rf"{_NAME}[-/., ]*(?P<y>\d{{4}})",
    )
]
_NUMERIC_DATE = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}

Fields = dict[str, str]
_YEARS = (1800, 2200)
_LAYOUTS = (
    # What the number is divided by to leave the year, the largest remainder, and the format.
    (10, 4, "%Y%q for quarters"),
    (100, 4, "%Y%q for quarters or %Y%m for months"),
    (100, 12, "%Y%m for months"),
    (100, 53, "%G%V for weeks"),
    (1000, 366, "%Y%j for days of the year"),
)


def read_dates(
    values: DistinctValues, options: TableOptions, remarks: Remarks
) -> np.ndarray | None:
    """The values as datetime64[us] without a zone, or None if they are not dates."""
    parts = pc.extract_regex(pc.utf8_lower(values.text), "(?s)" + _STAMP)
    # However many timestamps there are, they fall on few days.
    days = pc.dictionary_encode(parts.field("date"))
    day_of = to_numpy(days.indices)
    spellings = [_fields_by_order(text) for text in days.dictionary.to_pylist()]
    dated = np.array([bool(fields) for fields in spellings])[day_of]
    # Among school years or weeks, 2011-12 and 2024-05 are not months.
    if not dated.any() or (not dated.all() and values.matches(r"\d{4}[-/]\d\d").all()):
        return None
    if not dated.all():
        raise values.fault(
            ~dated,
            f"which is not a date, unlike {values.show(dated)}. Correct it, or give --date-format "
            "or --time-order.",
        )
    midnights = _choose_order(values, spellings, day_of, options, remarks)
    moments = midnights + _since_midnight(values, parts)
    zones = pc.dictionary_encode(parts.field("zone"))
    minutes = np.array([_zone_minutes(zone) for zone in zones.dictionary.to_pylist()])
    minutes = minutes[to_numpy(zones.indices)]
    zoned = to_numpy(pc.not_equal(parts.field("zone"), ""))
    if (unknown := zoned & np.isnan(minutes)).any():
        if len(zones.dictionary) > 1:
            raise values.fault(unknown, "whose zone is not clear. Write it as an offset: -05:00.")
        remarks.note(f"Times in column {values.column!r} share one zone and were kept as written.")
        return moments
    moments[zoned] -= (minutes[zoned] * 60).astype("timedelta64[s]")
    return _on_one_clock(values, moments, zoned, options, remarks)


def read_clocks(values: DistinctValues) -> np.ndarray | None:
    """Times of day as timedelta64[us], or None if they are something else."""
    parts = pc.extract_regex(pc.utf8_lower(values.text), f"^{_CLOCK}$")
    return None if parts.null_count else _since_midnight(values, parts)


def _fields_by_order(text: str) -> dict[str, Fields]:
    """A date's year, month and day under each order that its shape allows; empty if no date."""
    if numeric := _NUMERIC_DATE.fullmatch(text):
        numbers = numeric[1], numeric[3], numeric[4]
        return {order: dict(zip(order, numbers, strict=True)) for order in _ORDER_NAMES}
    for pattern in _CLEAR_DATES:
        if (match := pattern.fullmatch(text)) and (match["m"].isdigit() or match["m"] in _MONTHS):
            fields = match.groupdict()
            if "d" in fields or _date(fields):
                return dict.fromkeys(_ORDER_NAMES, fields)
    return {}


def _date(fields: Fields) -> datetime.date | None:
    year, month = int(fields["y"]), _MONTHS.get(fields["m"]) or int(fields["m"])
    if len(fields["y"]) <= 2:
        year += 2000 if year < 69 else 1900
    try:
        return datetime.date(year, month, int(fields.get("d", 1)))
    except ValueError:
        return None


def _choose_order(
    values: DistinctValues,
    spellings: list[dict[str, Fields]],
    day_of: np.ndarray,
    options: TableOptions,
    remarks: Remarks,
) -> np.ndarray:
    """Each value's day under the user's order, or under the only one that fits them all."""
    readings = {
        order: np.array([_date(fields[order]) for fields in spellings], "datetime64[us]")[day_of]
        for order in ([options.date_order] if options.date_order else _ORDER_NAMES)
    }
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        best = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        varies = any(fields["dmy"] != fields["mdy"] for fields in spellings)
        under = f" as {_ORDER_NAMES[best]}. Correct it, or check --date-order" if varies else ""
        raise values.fault(np.isnat(readings[best]), f"which is not a real date{under}.")
    # Nearly every dd/mm/yy is also a yy/mm/dd, but of days scattered over decades.
    if "ymd" in valid and np.ptp(valid["ymd"]) >= min(
        (np.ptp(days) for order, days in valid.items() if order != "ymd"),
        default=np.timedelta64(2**62, "us"),
    ):
        del valid["ymd"]
    (order, days), *others = valid.items()
    for other, other_days in others:
        if (differ := days != other_days).any():
            raise values.fault(
                differ,
                f"which can be {_ORDER_NAMES[order]} or {_ORDER_NAMES[other]}, and no other date "
                f"settles it. Give --date-order {order} or --date-order {other}.",
            )
    if any(fields["dmy"] != fields["mdy"] for fields in spellings):
        remarks.note(f"Dates in column {values.column!r} were read as {_ORDER_NAMES[order]}.")
    return days


def _since_midnight(values: DistinctValues, parts: pa.StructArray) -> np.ndarray:
    def integers(text: pa.Array) -> np.ndarray:
        return to_numpy(pc.utf8_lpad(text, 1, "0").cast(pa.int64()))

    hour, minute, second = (integers(parts.field(name)) for name in ("hour", "minute", "second"))
    microsecond = integers(pc.utf8_rpad(parts.field("fraction"), 9, "0")) // 1000
    am, pm = (to_numpy(pc.starts_with(parts.field("half"), letter)) for letter in "ap")
    if (wrong := (hour > np.where(am | pm, 12, 24)) | (minute > 59) | (second > 60)).any():
        raise values.fault(wrong, "which is not a real time of day.")
    hour = np.where(am | pm, hour % 12 + 12 * pm, hour)
    return (((hour * 60 + minute) * 60 + second) * 10**6 + microsecond).astype("timedelta64[us]")


def _zone_minutes(zone: str) -> float:
    """Minutes east of UTC. NaN for a name such as CST, which several zones share."""
    if match := re.fullmatch(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?", zone):
        return int(match[1] + "1") * (int(match[2]) * 60 + int(match[3] or 0))
    return 0 if zone in ("z", "utc", "gmt") else np.nan


def _on_one_clock(
    values: DistinctValues,
    moments: np.ndarray,
    zoned: np.ndarray,
    options: TableOptions,
    remarks: Remarks,
) -> np.ndarray:
    """Move the `zoned` moments, which are in UTC, to the clock of the user's zone."""
    if not zoned.any():
        return moments
    said = f"Times in column {values.column!r} were converted to {options.time_zone or 'UTC'}"
    if options.time_zone:
        local = pd.DatetimeIndex(moments[zoned], tz="UTC").tz_convert(options.time_zone)
        moments[zoned] = local.tz_localize(None).to_numpy()
        remarks.note(f"{said}.")
    elif not zoned.all():
        raise values.fault(
            ~zoned,
            f"which has no zone, unlike {values.show(zoned)}. Give --time-zone to say which "
            "zone it is in.",
        )
    elif options.time_bin:
        remarks.warn(f"{said} before binning; give --time-zone for bins that follow local days.")
    else:
        remarks.note(f"{said}.")
    return moments


def names_weeks(spelling: str) -> bool:
    """Whether a date format gives a week and no day in it."""
    return bool(re.search("%[UVW]", spelling)) and not re.search("%[aAuw]", spelling)


def _parse_periods(text: pd.Series, spelling: str) -> pd.Series:
    """As strptime, with the first day for a week, and for a quarter, which is %q."""
    if names_weeks(spelling):
        text, spelling = text + " 1", spelling + " %u"
    parsed = pd.to_datetime(text, format=spelling.replace("%q", "%m"), errors="coerce", utc=True)
    if "%q" not in spelling:
        return parsed
    parsed = parsed.where(parsed.dt.month <= 4)
    months = parsed.dt.tz_localize(None).to_numpy().astype("datetime64[M]")
    later = 2 * (parsed.dt.month.fillna(1).to_numpy(np.int64) - 1)
    return pd.Series((months + later.astype("m8[M]")).astype("datetime64[us]")).dt.tz_localize(
        "UTC"
    )


def read_formatted(values: DistinctValues, options: TableOptions, remarks: Remarks) -> np.ndarray:
    """The values as datetime64[us] without a zone, spelled as --date-format says."""
    spelling = options.date_format or ""
    text = pd.Series(to_numpy(values.text))
    if values.stored_as_floats and spelling.endswith(".%m") and values.matches(r".*\.0\d").any():
        text = text.str.replace(r"\.1$", ".10", regex=True)  # Beside 2020.09, 2020.1 is October.
    try:
        if epoch := spelling in ("epoch-s", "epoch-ms"):
            count = pd.to_numeric(text, errors="coerce") * (10**6 if spelling == "epoch-s" else 1e3)
            parsed = pd.to_datetime(count.where(count.abs() < 9e15), unit="us", utc=True)
        else:
            parsed = _parse_periods(text, spelling)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format cannot be {spelling!r}: {error}.") from None
    if (unread := parsed.isna().to_numpy()).any():
        raise values.fault(unread, f"which does not fit --date-format {spelling!r}.")
    moments = parsed.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    zoned = np.full(len(values), epoch or "%z" in spelling.lower())
    return _on_one_clock(values, moments, zoned, options, remarks)


def _are_years(numbers: np.ndarray) -> bool:
    return bool(((numbers >= _YEARS[0]) & (numbers <= _YEARS[1])).all())


def calendar_format(times: np.ndarray) -> str | None:
    """Advice on --date-format, if the sorted `times` jump where a year or a month ends."""
    if times.dtype.kind not in "if" or len(times) < 2:
        return None
    if times.dtype.kind == "f":
        for scale in (10, 100) if _are_years(times) else ():
            packed = np.round(times * scale, 6)
            if (packed == np.floor(packed)).all():
                advice = calendar_format(packed.astype(np.int64)) or ""
                # Fractions up to 0.53 are as likely to be true ones as to be weeks.
                return advice.replace("%Y", "%Y.") if "%Y" in advice else None
        return None
    month, day = times // 100 % 100, times % 100
    if (
        _are_years(times // 10_000)
        and ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
    ):
        return "%Y%m%d for days" if np.ptp(times // 100) else None
    for divisor, last, advice in _LAYOUTS:
        year, part = np.divmod(times, divisor)
        if _are_years(year) and np.ptp(year) and ((part >= 1) & (part <= last)).all():
            return advice
    return None


def read_dotted(values: DistinctValues, remarks: Remarks) -> np.ndarray | None:
    """2020.9, 2020.10 as months; None for true decimals. Others like them are refused.

    A writer of decimals keeps all its trailing zeros or none, so 1.9 beside 1.10 counts on.
    """
    if not values.matches(r"\d{1,9}[.,](0|[1-9]\d{0,8})").all():
        return None
    parts = pc.extract_regex(values.text, r"(?P<major>\d+).(?P<minor>\d+)")
    major, minor = (to_numpy(parts.field(n).cast(pa.int64())) for n in ("major", "minor"))
    as_decimals = major + minor / 10.0 ** to_numpy(pc.utf8_length(parts.field("minor")))
    order = np.lexsort([minor, major])
    steps = np.diff(as_decimals[order])
    padded = (minor >= 10) & (minor % 10 == 0)
    months = _are_years(major) and ((minor >= 1) & (minor <= 12)).all()
    if months and padded.any() and (minor < 10).any():
        remarks.note(f"Times in column {values.column!r} were read as year.month.")
        return ((major - 1970) * 12 + minor - 1).astype("datetime64[M]").astype("datetime64[us]")
    # Where 1.10 was stored as a number it is 1.1 already, and only 1.11 beside 1.9 shows it.
    counted_on = (minor == 11).any() and (minor == 9).any() and minor.max() <= 53
    if (steps < 0).any() and (months or padded.any() or counted_on):
        back = int(np.argmax(steps < 0))
        raise values.fault(
            int(order[back + 1]),
            f"which as a decimal number comes before {values.show(int(order[back]))}. "
            "If the part after the point counts on, as months do, write it with two digits or "
            "give --time-order. If these are decimals, give --decimal point or comma.",
        )
    return None
