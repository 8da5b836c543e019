"""Covariates and moderators, which hold numbers or levels: only their last value settles which."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcf.errors import InputError
from dcf.ingest.account import Remarks
from dcf.ingest.scratch import Arrays
from dcf.ingest.values.labels import MAX_SPELLINGS, Coding, blank_levels, level_coding
from dcf.ingest.values.numerals import NumberColumn, are_numbers, loose_numbers
from dcf.ingest.values.sentinels import LONGEST_SCALE
from dcf.ingest.values.text import MISSING, Place, Values, to_numpy
from dcf.ingest.values.vocabulary import Vocabulary
from dcf.labels import label_text
from dcf.options.table import TableOptions

_SPARED = (0, 1)
"""An outcome's code for missing must not erase half of a 0/1 covariate."""
_GLANCE = 4096
"""Rows that tell dates from numbers, so that a column of numbers is not searched through."""
_MICROSECONDS_A_DAY = 86_400e6


def _any_match(array: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(array, pattern)).as_py())


def _as_days(array: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Days since 1970, if these are dates, or text that spells them year first."""
    if pa.types.is_string(array.type):
        telling = array[:_GLANCE] if _any_match(array[:_GLANCE], r"\d") else array
        if not _any_match(telling, r"^\d{4}-\d\d-\d\d"):
            return None
        array = pc.if_else(pc.is_in(pc.utf8_lower(array), pa.array(MISSING)), None, array)
    elif not (pa.types.is_date(array.type) or pa.types.is_timestamp(array.type)):
        return None
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            ticks = array.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
            return pc.divide(ticks.cast(pa.float64(), safe=False), _MICROSECONDS_A_DAY)
    return None


class FeatureColumn:
    """Reads each batch both as numbers and as levels, for as long as either is possible."""

    def __init__(self, name: str, option: str, options: TableOptions, remarks: Remarks) -> None:
        self.vocabulary = Vocabulary()
        self.levels: Coding | None = None
        """Set by `settle`, if the column is categorical."""
        spared = np.isin(loose_numbers(options.missing), _SPARED)
        missing = tuple(np.array(options.missing, object)[~spared])
        self._numbers = NumberColumn(name, options.model_copy(update={"missing": missing}), remarks)
        self._name, self._option, self._options, self._remarks = name, option, options, remarks
        self._fault: InputError | None = None
        self._first_day: float | None = None
        self._mark = "any"

    def encode(self, array: pa.ChunkedArray, row: int, place: Place) -> Arrays:
        arrays = {}
        if len(self.vocabulary) <= MAX_SPELLINGS:
            arrays["code"] = self.vocabulary.encode(array, row)
        if (days := _as_days(array)) is not None:
            earlier = np.inf if self._first_day is None else self._first_day
            array, self._first_day = days, np.fmin.reduce(to_numpy(days), initial=earlier)
        if self._fault is None:
            try:
                arrays |= self._numbers.read(array, place)
            except InputError as fault:
                if not pa.types.is_string(array.type):
                    raise
                self._fault = fault
        return arrays

    def settle(self, values: Values, semicolons: bool) -> None:
        """Decide from the distinct `values`, of which there are only the first if they are many."""
        present = values.select(~blank_levels(values, self._options, _SPARED))
        if self._is_categorical(present):
            if len(self.vocabulary) > MAX_SPELLINGS:
                raise values.too_many(self._option, f"more than {MAX_SPELLINGS:,}")
            self.levels = level_coding(values, self._option, self._options, self._remarks, _SPARED)
            return
        self._mark = self._numbers.decimal.settle(semicolons)
        if self._first_day is not None and np.isfinite(self._first_day):
            first = np.datetime64(round(self._first_day * _MICROSECONDS_A_DAY), "us")
            self._remarks.note(f"Column {self._name!r} counts days since {label_text(first)}.")

    def _is_categorical(self, present: Values) -> bool:
        numeric = are_numbers(present)
        if self._fault is not None:
            if present.declared.categorical or (
                numeric.sum() <= LONGEST_SCALE and not numeric.all()
            ):
                return True
            raise self._fault
        labelled = present.among(present.declared.labels)
        if labelled.any():
            return bool(labelled.all()) or len(present) <= LONGEST_SCALE
        return present.declared.categorical

    def decode(self, stored: Arrays, role: str) -> np.ndarray:
        """One batch as float64, from what `encode` gave, under names that begin with `role`."""
        if self.levels is not None:
            positions = self.levels.positions
            return np.where(positions < 0, np.nan, positions)[stored[f"{role} code"]]
        numbers = stored[f"{role} any" if f"{role} any" in stored else f"{role} {self._mark}"]
        return numbers - (self._first_day or 0.0)
