"""Numbers written as text, with either decimal mark and any thousands separator."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.errors import InputError
from dcf.core.labels import TRUTH
from dcf.ingest.log import Remarks
from dcf.ingest.values.raw import ends_in_digits, holds_byte
from dcf.ingest.values.text import (
    MISSING,
    DistinctValues,
    Fault,
    Place,
    RowOf,
    Sightings,
    as_text,
    raise_first,
    to_numpy,
)

_SPACERS = " '’\u00a0\u202f\u2009"
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_USUAL_MISSING = pa.array(["", "NA", "NULL", "null", ".", "#N/A"])
_GLANCE = 2048
NO_NUMBER = (
    "which is not a finite number. Correct it, or list it in --missing if it means that there is "
    "no value."
)
INFINITE = "which is infinite. Correct it, or list it in --missing."


def _reading(values: DistinctValues, decimal: str) -> np.ndarray:
    """Each value under one decimal mark; NaN where it is no number under that mark."""
    mark, group = _MARKS[decimal]
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}{_SPACERS}]\d{{3}})+"
    if decimal == "point":
        whole += r"|[1-9]\d?(,\d\d)+,\d{3}"  # The Indian grouping, 12,34,567.
    valid = values.matches(rf"[-+−]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")
    plain = pc.replace_substring_regex(values.text.filter(valid), f"[{group}{_SPACERS}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
    numbers = np.full(len(values), np.nan)
    numbers[valid] = to_numpy(plain.cast(pa.float64()))
    return numbers


def are_numbers(values: DistinctValues) -> np.ndarray:
    """Which values are numbers under at least one decimal mark."""
    return ~(np.isnan(_reading(values, "point")) & np.isnan(_reading(values, "comma")))


def loose_numbers(words: Sequence[str]) -> np.ndarray:
    """The number that each word most likely is, or NaN; for comparing labels, not for outcomes."""
    values = DistinctValues("", as_text(pa.array(words, pa.string())), str)
    readings = (_reading(values, mark) for mark in _MARKS)
    best, other = sorted(readings, key=lambda numbers: np.isnan(numbers).sum())
    return np.where(np.isnan(best), other, best)


class DecimalMark:
    """The decimal mark of one column: the user's, or the one that its values prove.

    1.234 and 1,234 prove nothing, and the proof may come a million rows later. Until it does,
    values are kept under both readings.
    """

    def __init__(self, seen: Sightings, given: str | None) -> None:
        self._seen, self._given = seen, given

    @property
    def mark(self) -> str | None:
        proven = [mark for mark in _MARKS if f"only {mark}" in self._seen]
        return self._given or min(proven, key=lambda m: self._seen.row(f"only {m}"), default=None)

    def read(self, values: DistinctValues, row_of: RowOf) -> dict[str, np.ndarray]:
        """The values under each mark that is still possible; NaN for those that are no number."""
        readings = {mark: _reading(values, mark) for mark in _MARKS}
        point, comma = (~np.isnan(numbers) for numbers in readings.values())
        kinds = {"no number": ~(point | comma), "only point": point & ~comma}
        kinds["only comma"] = comma & ~point
        for mark, (character, _) in _MARKS.items():
            kinds[f"has {mark}"] = values.matches(f".*[{character}].*")
        for kind, which in kinds.items():
            self._seen.look(kind, values, which, row_of)
        return {self.mark: readings[self.mark]} if self.mark else readings

    def faults(self, place: Place) -> Iterator[Fault]:
        seen, mark = self._seen, self.mark
        if "no number" in seen:
            yield seen.fault("no number", place, NO_NUMBER)
        if (other := "only point" if mark == "comma" else "only comma") in seen:
            proof = f"--decimal is {mark}"
            if not self._given:
                proof = f"{seen.show(f'only {mark}', place)} has a decimal {mark}"
            yield seen.fault(other, place, f"but {proof}. Write all its numbers the same way.")

    def settle(self, place: Place, semicolons: bool, remarks: Remarks) -> str:
        """The mark, once every value is read. Files with `semicolons` mostly use the comma."""
        raise_first(self.faults(place))
        seen, column = self._seen, self._seen.column
        if self.mark == "comma":
            remarks.note(f"Column {column!r} was read with a decimal comma.")
        elif self.mark == "point" and "has comma" in seen:
            remarks.note(f"Commas in column {column!r} separate thousands.")
        doubts = [kind for kind in ("has comma", "has point") if kind in seen]
        if self.mark or not doubts:
            return self.mark or "point"
        doubt = (
            f"Column {column!r} holds {seen.show(doubts[0], place)}, and no value shows whether "
            "that mark separates decimals or thousands."
        )
        if semicolons or "has comma" in seen:
            raise InputError(f"{doubt} Give --decimal point or --decimal comma.")
        remarks.warn(f"{doubt} It was read as a decimal point; --decimal settles it.")
        return "point"


class NumberColumn:
    """Reads a numeric column batch by batch. What is wrong with it is for `faults` to say."""

    def __init__(self, name: str, decimal: str | None, missing: tuple[str, ...]) -> None:
        self.seen = Sightings(name)
        self.decimal = DecimalMark(self.seen, decimal)
        sentinels = loose_numbers(missing) if missing else np.empty(0)
        self._missing_words = (*MISSING, *np.array(missing, object)[np.isnan(sentinels)])
        sentinels = sentinels[~np.isnan(sentinels)]
        # A sentinel such as -99.9 is another number once it has been stored as float32.
        with np.errstate(over="ignore"):
            self._sentinels = np.union1d(sentinels, sentinels.astype(np.float32))

    def faults(self, place: Place) -> Iterator[Fault]:
        yield from self.decimal.faults(place)
        for kind in ("infinite", "infinite text"):
            if kind in self.seen:
                yield self.seen.fault(kind, place, INFINITE)

    def read(self, array: pa.ChunkedArray, row: int) -> dict[str, np.ndarray]:
        """A batch that starts at `row`, under each possible decimal mark or under "any"."""
        if pa.types.is_temporal(array.type):
            array = array.cast(pa.string())
        if not (is_text := pa.types.is_string(array.type)):
            readings = {"any": to_numpy(array.cast(pa.float64(), safe=False))}
        elif (plain := self._read_plain(array)) is not None:
            readings = {"any": plain}
        else:
            readings = self._read_spelled(array, row)
        for mark, numbers in readings.items():
            if len(self._sentinels):
                readings[mark] = np.where(np.isin(numbers, self._sentinels), np.nan, numbers)
            if (infinite := np.isinf(numbers)).any():
                values = DistinctValues(self.seen.column, as_text(array.combine_chunks()), str)
                wrong = infinite & ~values.among(self._missing_words)
                self.seen.look(
                    "infinite text" if is_text else "infinite", values, wrong, row.__add__
                )
                readings[mark] = np.where(infinite, np.nan, readings[mark])
        return readings

    def _read_plain(self, array: pa.ChunkedArray) -> np.ndarray | None:
        """The fast path: numbers as a program writes them, whose meaning is beyond doubt."""
        mark = self.decimal.mark
        if mark != "point" and holds_byte(array, "."):
            return None
        # Arrow's cast is slow to fail, so it is not tried before the blanks are out of its way.
        if not ends_in_digits(array):
            array = pc.if_else(pc.is_in(array, _USUAL_MISSING), None, array)
        if mark == "comma":
            array = pc.replace_substring(array, ",", ".")
        try:
            return to_numpy(array.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None

    def _read_spelled(self, array: pa.ChunkedArray, row: int) -> dict[str, np.ndarray]:
        if self.decimal.mark is None and len(array) > _GLANCE:
            # The first rows usually prove the mark, which opens the fast path to the rest.
            self._read_spelled(array[:_GLANCE], row)
            if (plain := self._read_plain(array)) is not None:
                return {"any": plain}
        encoded = pc.dictionary_encode(array.combine_chunks(), null_encoding="encode")
        codes = to_numpy(encoded.indices)
        values = DistinctValues(self.seen.column, as_text(encoded.dictionary), str)
        worded = np.full(len(values), np.nan)
        for truth in (0, 1):
            worded[values.among(word for word in TRUTH if TRUTH[word] == truth)] = truth
        # The fast path reads these too, and the result must not depend on the path.
        worded[values.matches(r"(?i)[-+]?inf(inity)?")] = np.inf
        missing = values.among(self._missing_words) | values.matches(
            r"None|(?i:[-+]?nan(\(\w*\))?)"
        )
        worded[missing] = np.nan
        spelled = np.isnan(worded) & ~missing

        def row_of(index: int) -> int:
            return row + int(np.argmax(codes == np.flatnonzero(spelled)[index]))

        readings = {}
        for mark, numbers in self.decimal.read(values.select(spelled), row_of).items():
            worded[spelled] = numbers
            readings[mark] = worded[codes]
        return readings
