"""Labels, numbers and tables as plain text."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import NOTHING, find_label, label_text

_MOST_DECIMALS = 8
"""Past this, a number reads better with an exponent."""
Table = tuple[list[str], list[list[str]]]
"""A header, and rows of text."""


def printable(label: object) -> str:
    """A user's label with any control character spelled out, so that a terminal shows it."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in label_text(label))


def find_labels(labels: np.ndarray, wanted: object, what: str) -> np.ndarray:
    """The rising positions of one label or several; of all for None."""
    if wanted is None:
        return np.arange(len(labels))
    if hasattr(wanted, "__array__"):
        wanted = np.ravel(np.asarray(wanted))
    several = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not (found := [find_label(labels, label, what) for label in several]):
        raise InputError(f"The list of {what}s is empty. Name some, or leave it out for all.")
    return np.unique(found)


def number(value: float, resolution: float = math.nan) -> str:
    """Four significant digits, or as many more as it takes to show two of `resolution`."""
    if math.isnan(value):
        return NOTHING
    digits = 4
    if math.isfinite(value) and value and 0 < resolution < math.inf:
        needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution)) + 2
        digits = min(12, max(digits, needed))
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def with_interval(value: float, lower: float, upper: float) -> str:
    width = upper - lower
    ends = f" [{number(lower, width)}, {number(upper, width)}]" if width >= 0 else ""
    return number(value, width) + ends


def p_value(p: float) -> str:
    return NOTHING if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"


class Quantity(NamedTuple):
    """An estimate with its interval and test, any of which may be NaN."""

    value: float
    lower: float = math.nan
    upper: float = math.nan
    se: float = math.nan
    p: float = math.nan

    @property
    def is_known(self) -> bool:
        return not math.isnan(self.value)

    @property
    def has_interval(self) -> bool:
        return self.lower <= self.upper

    @property
    def excludes_zero(self) -> bool:
        return self.lower > 0 or self.upper < 0

    def times(self, factor: float) -> "Quantity":
        """For a positive factor."""
        return Quantity._make([*(factor * part for part in self[:4]), self.p])

    def __neg__(self) -> "Quantity":
        return Quantity(-self.value, -self.upper, -self.lower, self.se, self.p)

    def spell(self, value: float, signed: bool = False) -> str:
        """A value to the place of the second digit of this interval's half-width."""
        half, plus = (self.upper - self.lower) / 2, "+" if signed and value > 0 else ""
        decimals = 1 - math.floor(math.log10(half)) if 0 < half < math.inf else math.inf
        if decimals > _MOST_DECIMALS or not abs(value) < 1e15:
            return plus + number(value)
        # Adding 0 turns -0 into 0.
        return f"{plus}{round(value, int(decimals)) + 0.0:,.{max(int(decimals), 0)}f}"

    def ends(self, between: str = " to ") -> str:
        return self.spell(self.lower) + between + self.spell(self.upper)

    def __str__(self) -> str:
        return self.spell(self.value) + (f" [{self.ends(', ')}]" if self.has_interval else "")


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
