"""Covariates and moderators, which hold numbers or levels: only their last value settles which."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.labels import label_text
from dcf.ingest.log import Remarks
from dcf.ingest.values.labels import MAX_SPELLINGS, LabelCoding, blank_levels, level_coding
from dcf.ingest.values.numerals import INFINITE, NO_NUMBER, NumberColumn, are_numbers, loose_numbers
from dcf.ingest.values.sentinels import LONGEST_SCALE
from dcf.ingest.values.text import (
    MISSING,
    DistinctValues,
    Fault,
    Place,
    as_text,
    raise_first,
    to_numpy,
)
from dcf.options.table import TableOptions

_SPARED = (0, 1)
"""An outcome's code for missing must not erase half of a 0/1 covariate."""
_GLANCE = 4096
"""Rows that tell dates from numbers, so that a column of numbers is not searched through."""
_MICROSECONDS_A_DAY = 86_400e6
_DATES = {"date": None, "date with zone": "UTC"}


def _any_match(array: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(array, pattern)).as_py())


def _as_days(array: pa.ChunkedArray, missing: tuple[str, ...]) -> tuple[str, np.ndarray] | None:
    """Their form and days since 1970, if these are dates, or text that spells them year first."""
    if pa.types.is_string(array.type):
        telling = array[:_GLANCE] if _any_match(array[:_GLANCE], r"\d") else array
        if not _any_match(telling, r"^\d{4}-\d\d-\d\d"):
            return None
        words = pa.array([*MISSING, "none", *(word.lower() for word in missing)])
        array = pc.if_else(pc.is_in(pc.utf8_lower(array), words), None, array)
    elif not (pa.types.is_date(array.type) or pa.types.is_timestamp(array.type)):
        return None
    for form, zone in _DATES.items():
        with suppress(pa.ArrowInvalid):
            ticks = array.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
            return form, to_numpy(ticks.cast(pa.float64(), safe=False)) / _MICROSECONDS_A_DAY
    return None


@dataclass(frozen=True)
class FeatureReading:
    """How a column is to be understood."""

    levels: LabelCoding | None
    """If it is categorical."""
    mark: str = "any"
    first_day: float = 0.0


class FeatureColumn:
    """Reads each batch as numbers or dates, for as long as that is possible."""

    def __init__(self, name: str, option: str, options: TableOptions) -> None:
        self._missing = options.missing
        if self._missing:
            spared = np.isin(loose_numbers(options.missing), _SPARED)
            self._missing = tuple(np.array(options.missing, object)[~spared])
        self._numbers = NumberColumn(name, options.decimal, self._missing)
        self._option, self._options = option, options
        self.seen = self._numbers.seen
        self.first_day = np.inf

    def read(self, array: pa.ChunkedArray, row: int) -> dict[str, np.ndarray]:
        if dated := _as_days(array, self._missing):
            form, days = dated
            self.first_day = float(np.fmin.reduce(days, initial=self.first_day))
            self._note_first(form, array, days, row)
            return {"any": days}
        if pa.types.is_string(array.type) and any(self._faults_as_numbers(str)):
            return {}
        readings = self._numbers.read(array, row)
        self._note_first("number", array, next(iter(readings.values())), row)
        return readings

    def _note_first(self, kind: str, array: pa.ChunkedArray, read: np.ndarray, row: int) -> None:
        if kind not in self.seen and (given := ~np.isnan(read)).any():
            index = int(np.argmax(given))
            text = as_text(array.slice(index, 1).combine_chunks())[0].as_py()
            self.seen.add({kind: (index, text)}, row)

    def faults(self, place: Place) -> Iterator[Fault]:
        """Those that hold whether the column has numbers or levels."""
        if "infinite" in self.seen:
            yield self.seen.fault("infinite", place, INFINITE)

    def _faults_as_numbers(self, place: Place) -> Iterator[Fault]:
        faults = [*self._numbers.faults(place)]
        dates = [form for form in _DATES if form in self.seen]
        if len(dates) > 1 or faults or "number" in self.seen:  # Then dates are mere text.
            faults += [self.seen.fault(form, place, NO_NUMBER) for form in dates]
        return iter(faults)

    def settle(
        self, values: DistinctValues, place: Place, semicolons: bool, remarks: Remarks
    ) -> FeatureReading:
        """Decide from the distinct `values`, of which there are only the first if they are many."""
        present = values.select(~blank_levels(values, self._options, _SPARED))
        if self._is_categorical(present, [*self._faults_as_numbers(place)]):
            if len(values) > MAX_SPELLINGS:
                raise values.too_many(self._option, f"more than {MAX_SPELLINGS:,}")
            return FeatureReading(
                level_coding(values, self._option, self._options, remarks, _SPARED)
            )
        mark = self._numbers.decimal.settle(place, semicolons, remarks)
        if not np.isfinite(self.first_day):
            return FeatureReading(None, mark)
        first = np.datetime64(round(self.first_day * _MICROSECONDS_A_DAY), "us")
        remarks.note(f"Column {self.seen.column!r} counts days since {label_text(first)}.")
        return FeatureReading(None, mark, self.first_day)

    @staticmethod
    def _is_categorical(present: DistinctValues, faults: list[Fault]) -> bool:
        if faults:
            numeric = are_numbers(present)
            if not present.declared.categorical and (
                numeric.sum() > LONGEST_SCALE or numeric.all()
            ):
                raise_first(faults)
            return True
        labelled = present.among(present.declared.labels)
        if labelled.any():
            return bool(labelled.all()) or len(present) <= LONGEST_SCALE
        return present.declared.categorical
