"""Units, times and arms as users type and read them."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from dcf.core.errors import InputError, nearest
from dcf.core.trial import MAX_ARMS

TRUTH = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero"), 1),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), 0),
}

PADDING = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff"

NOTHING = "–"
INITIALS = ({"t": 1, "f": 0}, {"y": 1, "n": 0})
_SUGGESTED_FROM = 20_000
"""Labels searched for a near miss; more would keep an error message waiting."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def share(value: float) -> str:
    """A percentage that says 0% and 100% only when it is so."""
    if math.isnan(value):
        return NOTHING
    return "<0.1%" if 0 < value < 0.001 else ">99.9%" if 0.999 < value < 1 else f"{value:.1%}"


def shorten(text: str, limit: int = 60) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"


def listing(names: Iterable[object], limit: int = 8) -> str:
    shown = [repr(shorten(str(name))) for name in islice(names, limit + 1)]
    return ", ".join([*shown[:limit], "…"] if len(shown) > limit else shown)


def tidy(text: str) -> str:
    """`text` without padding, and with accents composed so that equal-looking text is equal."""
    return unicodedata.normalize("NFC", text.strip(PADDING))


def label_text(label: object) -> str:
    """A unit, time or arm as a user would type it."""
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label).isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(label, float | np.floating):
        return str(label).removesuffix(".0")
    return str(label)


def find_label(labels: np.ndarray, wanted: object, what: str) -> int:
    """The position in `labels` of the unit, time or arm (`what`) that a user typed."""
    text = tidy(label_text(wanted))
    found = np.flatnonzero(_equal(labels, text))
    if len(found) == 1:
        return int(found[0])
    known = [label_text(label) for label in labels[:_SUGGESTED_FROM]]
    raise InputError(
        f"There is no {what} {text!r}.{nearest(text, known)} The trial has {listing(known)}."
    )


def find_arm(arms: np.ndarray, codes: Mapping[str, str], wanted: object) -> int:
    """The position of the arm that a user named by its label, or else by one of its `codes`."""
    text = tidy(label_text(wanted))
    if not _equal(arms, text).any():
        text = codes.get(text, codes.get(label_text(_number(text)), text))
    return find_label(arms, text, "arm")


def _equal(labels: np.ndarray, text: str) -> np.ndarray:
    if labels.dtype.kind == "M":
        try:
            # Only year-first spellings: 01/02/2024 could be either of two days.
            moment = pd.to_datetime(text, format="ISO8601", utc=True).tz_localize(None)
        except ValueError:
            return np.zeros(len(labels), bool)
        return labels == moment.to_datetime64()
    if labels.dtype.kind in "iufb":
        if text.isascii() and text.removeprefix("-").isdigit() and len(text) <= 20:
            return labels == int(text)
        truth = {**TRUTH, **INITIALS[0], **INITIALS[1]}.get(text.casefold())
        return labels == (_number(text) if truth is None else truth)
    if (exact := labels == text).any() or len(labels) > MAX_ARMS:
        return exact
    # Arms such as 0.5 and 1 are text, but a user may well type 1.0.
    numbers = np.array([_number(str(word)) for word in (text, *labels)])
    return (numbers[1:] == numbers[0]) & ("." in text)


def _number(text: str) -> float:
    """The number that `text` spells, with a decimal point or a decimal comma; else NaN."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        text = text.replace(",", "")
    spelled = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text, re.ASCII)
    return float(text.replace(",", ".")) if spelled else np.nan


def joined(parts: Sequence[str], word: str = "and") -> str:
    """Such as "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
