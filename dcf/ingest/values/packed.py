"""Times that pack a calendar into one number, such as 201004 or 2020.10."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.ingest.log import Remarks
from dcf.ingest.values.text import Values, to_numpy

_YEARS = (1800, 2200)
_LAYOUTS = (
    # What the number is divided by to leave the year, the largest remainder, and the format.
    (10, 4, "%Y%q for quarters"),
    (100, 4, "%Y%q for quarters or %Y%m for months"),
    (100, 12, "%Y%m for months"),
    (100, 53, "%G%V for weeks"),
    (1000, 366, "%Y%j for days of the year"),
)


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


def read_dotted(values: Values, remarks: Remarks) -> np.ndarray | None:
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
