"""A column's values as text, where they were seen, and the words that mean the same in all."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError
from dcf.core.labels import PADDING, shorten, tidy
from dcf.core.trial import MAX_ARMS, MAX_CATEGORIES

_SPECIAL = tuple(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_")
"""The missing values that Stata and SAS tell apart."""
MISSING = ("", "na", "nan", "null", ".", "#n/a", "n/a", "<na>", "nat", "\\n", *_SPECIAL)
"""In lower case. "None" is not here, because it is an ordinary name for an arm."""

MAX_FRACTIONAL_LEVELS = 16

Place = Callable[[int], str]
"""Says where the value at a position came from: "row 7 of log.csv"."""
RowOf = Callable[[int], int]
"""The row in which the value at a position was first seen."""


@dataclass(frozen=True)
class Declaration:
    """What a file says about a column, beside its values."""

    categorical: bool = False
    categories: tuple[str, ...] = ()
    """In the file's order; empty if that order is an accident."""
    ordered: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)
    """Value labels by code, as Stata and SPSS keep them."""

    @property
    def level_order(self) -> tuple[str, ...]:
        """The order that the user chose. Libraries sort categories when nobody chooses."""
        chosen = self.ordered or list(self.categories) != sorted(self.categories)
        return self.categories if chosen else ()


@dataclass(frozen=True)
class DistinctValues:
    """Some values of one column as trimmed text without nulls, and where each was first seen."""

    column: str
    text: pa.Array
    place: Place
    declared: Declaration = field(default_factory=Declaration)
    stored_as_floats: bool = False
    """If so, the text was made here, and its decimal mark is beyond doubt."""

    def __len__(self) -> int:
        return len(self.text)

    def select(self, keep: np.ndarray) -> "DistinctValues":
        kept = np.flatnonzero(keep)
        return replace(self, text=self.text.take(kept), place=lambda i: self.place(int(kept[i])))

    def named(self) -> "DistinctValues":
        """With value labels in place of codes, as categories in the order of the codes.

        Codes that share a label stay apart, as "Smith (7)" and "Smith (9)".
        """
        labels = self.declared.labels
        if not labels:
            return self
        codes = self.text.to_pylist()
        names = {code: labels.get(code, code) for code in sorted(set(codes), key=_code_key)}
        uses = Counter(names.values())
        for code, name in names.items():
            if uses[name] > 1 and code in labels:
                names[code] = f"{name} ({code})"
        return replace(
            self,
            text=pa.array([names[code] for code in codes], pa.string()),
            declared=Declaration(True, tuple(names.values()), ordered=True),
        )

    def matches(self, pattern: str) -> np.ndarray:
        """Which values match the RE2 `pattern` as a whole."""
        return to_numpy(pc.match_substring_regex(self.text, f"^(?:{pattern})$"))

    def among(self, words: Iterable[str]) -> np.ndarray:
        """Which values are one of `words`, in any case."""
        lowered = pa.array([word.lower() for word in words], self.text.type)
        return to_numpy(pc.is_in(pc.utf8_lower(self.text), lowered))

    def show(self, which: np.ndarray | int) -> str:
        """One value, or the first that a mask picks, with its place."""
        index = int(np.argmax(which)) if isinstance(which, np.ndarray) else which
        return f"{shorten(self.text[index].as_py())!r} in {self.place(index)}"

    def fault(self, which: np.ndarray | int, problem: str) -> InputError:
        return InputError(f"Column {self.column!r} holds {self.show(which)}, {problem}")

    def too_many(self, option: str, count: str, examples: str = "") -> InputError:
        arms = option == "treatment"
        what, limit = ("arms", MAX_ARMS) if arms else ("categories", MAX_CATEGORIES)
        ignore = "" if arms else f", or give --{option} '' to do without it"
        return InputError(
            f"Column {self.column!r} has {count} different values{examples}, too many for "
            f"--{option}: the limit is {limit} {what}, or {MAX_FRACTIONAL_LEVELS} if they are "
            f"fractions. Name another column, or group its values into a few levels{ignore}."
        )


def _code_key(code: str) -> tuple[float, str]:
    try:
        return float(code), code
    except ValueError:
        return np.inf, code


def to_numpy(array: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """What is left of a name when case and spaces do not count."""
    return "".join(unicodedata.normalize("NFKC", text.strip(PADDING)).casefold().split())


def natural_key(text: str) -> tuple[list[str | int], str]:
    """A sort key under which "week 10" follows "week 9"."""
    parts = re.split(r"([0-9]{1,100})", text.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def as_text(array: pa.Array) -> pa.Array:
    """Values of any scalar type as tidy text; null becomes blank."""
    if pa.types.is_floating(array.type):
        # Arrow would write large whole numbers with an exponent.
        numbers = to_numpy(array)
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**53)
        integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        array = pc.if_else(whole, integers, pa.array(numbers, from_pandas=True).cast(pa.string()))
    text = pc.utf8_trim(array.cast(pa.string()).fill_null(""), PADDING)
    accented = pc.invert(pc.string_is_ascii(text))
    if accented.true_count:
        composed = pa.array(map(tidy, text.filter(accented).to_pylist()), pa.string())
        text = pc.replace_with_mask(text, accented, composed)
    return text


def from_objects(objects: Sequence[object] | np.ndarray) -> pa.Array:
    """Python objects as numbers if that is what they all are, or else as text with every digit."""
    kinds = set(map(type, objects)) - {type(None)}
    if float in kinds and kinds <= {int, float}:
        with suppress(pa.ArrowInvalid, OverflowError):  # An integer that a float cannot hold.
            return pa.array(objects, pa.float64(), from_pandas=True)

    def spell(value: object) -> str | None:
        if isinstance(value, str):
            return value
        if isinstance(value, bytes):
            return value.decode(errors="backslashreplace")
        if pd.isna(value) is True:
            return None
        if isinstance(value, float | np.floating):
            return str(value).removesuffix(".0")
        return str(value)

    return pa.array([spell(value) for value in objects], pa.string())


class Fault(NamedTuple):
    row: int
    error: InputError


def raise_first(faults: Iterable[Fault]) -> None:
    if first := min(faults, key=lambda fault: fault.row, default=None):
        raise first.error


class Sightings:
    """The first value of each telling kind in a column, such as one that proves a decimal comma.

    The parts of a table are read apart, and a value may be a fault only beside another part's. So
    a part only notes what it sees, and the verdict on all the notes is the same however the rows
    were split.
    """

    def __init__(self, column: str) -> None:
        self.column = column
        self.first: dict[str, tuple[int, str]] = {}
        """By kind, the row and the text."""

    def __contains__(self, kind: str) -> bool:
        return kind in self.first

    def add(self, sightings: Mapping[str, tuple[int, str]], start: int = 0) -> None:
        """Take in the sightings of rows that are counted from `start`."""
        for kind, (row, text) in sightings.items():
            if kind not in self.first or start + row < self.row(kind):
                self.first[kind] = start + row, shorten(text)

    def look(self, kind: str, values: DistinctValues, which: np.ndarray, row_of: RowOf) -> None:
        if which.any():
            index = int(np.argmax(which))
            self.add({kind: (row_of(index), values.text[index].as_py())})

    def row(self, kind: str) -> int:
        return self.first[kind][0]

    def show(self, kind: str, place: Place) -> str:
        row, text = self.first[kind]
        return f"{text!r} in {place(row)}"

    def fault(self, kind: str, place: Place, problem: str) -> Fault:
        message = f"Column {self.column!r} holds {self.show(kind, place)}, {problem}"
        return Fault(self.row(kind), InputError(message))
