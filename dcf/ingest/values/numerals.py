"""Numbers written as text, with either decimal mark and any thousands separator."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.errors import InputError
from dcf.ingest.account import Remarks
from dcf.ingest.values.text import MISSING, Place, Values, as_text, to_numpy
from dcf.labels import TRUTH
from dcf.options.table import TableOptions

_SPACERS = " '’\u00a0\u202f\u2009"
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_USUAL_MISSING = pa.array(["", "NA", "NULL", "null", ".", "#N/A"])
_GLANCE = 2048


def _reading(values: Values, decimal: str) -> np.ndarray:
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


def are_numbers(values: Values) -> np.ndarray:
    """Which values are numbers under at least one decimal mark."""
    return ~(np.isnan(_reading(values, "point")) & np.isnan(_reading(values, "comma")))


def loose_numbers(words: Sequence[str]) -> np.ndarray:
    """The number that each word most likely is, or NaN; for comparing labels, not for outcomes."""
    values = Values("", as_text(pa.array(words, pa.string())), str)
    readings = (_reading(values, mark) for mark in _MARKS)
    best, other = sorted(readings, key=lambda numbers: np.isnan(numbers).sum())
    return np.where(np.isnan(best), other, best)


class DecimalMark:
    """The decimal mark of one column: the user's, or the one that its values prove.

    1.234 and 1,234 prove nothing, and the proof may come a million rows later. Until it does,
    values are kept under both readings.
    """

    def __init__(self, column: str, options: TableOptions, remarks: Remarks) -> None:
        self.mark: str | None = options.decimal
        self._column, self._remarks = column, remarks
        self._proof = f"--decimal is {options.decimal}"
        self._doubts: dict[str, str] = {}

    def read(self, values: Values) -> dict[str, np.ndarray]:
        """The values, all of which must be numbers, under each mark that is still possible."""
        readings = {mark: _reading(values, mark) for mark in _MARKS}
        invalid = {mark: np.isnan(numbers) for mark, numbers in readings.items()}
        if (neither := invalid["point"] & invalid["comma"]).any():
            raise values.fault(
                neither,
                "which is not a finite number. Correct it, or list it in --missing if it means "
                "that there is no value.",
            )
        if self.mark is None and (telling := invalid["point"] | invalid["comma"]).any():
            self.mark = "comma" if invalid["point"][np.argmax(telling)] else "point"
            self._proof = f"{values.show(telling)} has a decimal {self.mark}"
        if self.mark is None:
            for mark, (character, _) in _MARKS.items():
                if (marked := values.matches(f".*[{character}].*")).any():
                    self._doubts.setdefault(mark, values.show(marked))
            return readings
        if invalid[self.mark].any():
            raise values.fault(
                invalid[self.mark], f"but {self._proof}. Write all its numbers the same way."
            )
        if self.mark == "point" and values.matches(".*,.*").any():
            self._remarks.note(f"Commas in column {self._column!r} separate thousands.")
        return {self.mark: readings[self.mark]}

    def settle(self, semicolons: bool) -> str:
        """The mark, once every value is read. Files with `semicolons` mostly use the comma."""
        if self.mark == "comma":
            self._remarks.note(f"Column {self._column!r} was read with a decimal comma.")
        if self.mark or not self._doubts:
            return self.mark or "point"
        example = self._doubts.get("comma") or self._doubts["point"]
        doubt = (
            f"Column {self._column!r} holds {example}, and no value shows whether that mark "
            "separates decimals or thousands."
        )
        if semicolons or "comma" in self._doubts:
            raise InputError(f"{doubt} Give --decimal point or --decimal comma.")
        self._remarks.warn(f"{doubt} It was read as a decimal point; --decimal settles it.")
        return "point"


class NumberColumn:
    """Reads a numeric column batch by batch."""

    def __init__(self, name: str, options: TableOptions, remarks: Remarks) -> None:
        self.name = name
        self.decimal = DecimalMark(name, options, remarks)
        sentinels = loose_numbers(options.missing)
        self._missing_words = (*MISSING, *np.array(options.missing, object)[np.isnan(sentinels)])
        sentinels = sentinels[~np.isnan(sentinels)]
        # A sentinel such as -99.9 is another number once it has been stored as float32.
        with np.errstate(over="ignore"):
            self._sentinels = np.union1d(sentinels, sentinels.astype(np.float32))

    def read(self, array: pa.ChunkedArray, place: Place) -> dict[str, np.ndarray]:
        """One batch under each possible decimal mark, or under "any"; NaN where missing."""
        if pa.types.is_temporal(array.type):
            array = array.cast(pa.string())
        if not pa.types.is_string(array.type):
            readings = {"any": to_numpy(array.cast(pa.float64(), safe=False))}
        elif (plain := self._read_plain(array)) is not None:
            readings = {"any": plain}
        else:
            readings = self._read_spelled(array, place)
        for mark, numbers in readings.items():
            if len(self._sentinels):
                readings[mark] = np.where(np.isin(numbers, self._sentinels), np.nan, numbers)
            if (infinite := np.isinf(numbers)).any():
                infinite &= ~self._values(array, place).among(self._missing_words)
                if infinite.any():
                    raise self._values(array, place).fault(
                        infinite, "which is infinite. Correct it, or list it in --missing."
                    )
                readings[mark] = np.where(np.isinf(numbers), np.nan, readings[mark])
        return readings

    def _values(self, array: pa.ChunkedArray, place: Place) -> Values:
        return Values(self.name, as_text(array.combine_chunks()), place)

    def _read_plain(self, array: pa.ChunkedArray) -> np.ndarray | None:
        """The fast path: numbers as a program writes them, whose meaning is beyond doubt."""
        # Arrow's cast is slow to fail, so it is not tried before the blanks are out of its way.
        if pc.any(missing := pc.is_in(array, _USUAL_MISSING)).as_py():
            array = pc.if_else(missing, None, array)
        if self.decimal.mark != "point" and pc.any(pc.match_substring(array, ".")).as_py():
            return None
        if self.decimal.mark == "comma":
            array = pc.replace_substring(array, ",", ".")
        try:
            return to_numpy(array.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None

    def _read_spelled(self, array: pa.ChunkedArray, place: Place) -> dict[str, np.ndarray]:
        if self.decimal.mark is None and len(array) > _GLANCE:
            # The first rows usually prove the mark, which opens the fast path to the rest.
            self._read_spelled(array[:_GLANCE], place)
            if (plain := self._read_plain(array)) is not None:
                return {"any": plain}
        encoded = pc.dictionary_encode(array.combine_chunks(), null_encoding="encode")
        codes = to_numpy(encoded.indices)
        values = Values(
            self.name, as_text(encoded.dictionary), lambda i: place(int(np.argmax(codes == i)))
        )
        worded = np.full(len(values), np.nan)
        for truth in (0, 1):
            worded[values.among(word for word in TRUTH if TRUTH[word] == truth)] = truth
        missing = values.among(self._missing_words) | values.matches("None")
        worded[missing] = np.nan
        spelled = np.isnan(worded) & ~missing
        readings = {}
        for mark, numbers in self.decimal.read(values.select(spelled)).items():
            worded[spelled] = numbers
            readings[mark] = worded[codes]
        return readings
