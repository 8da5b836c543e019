"""Numbers that stand for no answer, such as -99, or -9 with the label Refused."""

import re

import numpy as np

from dcf.core.reduction import STACKED, Sums
from dcf.ingest.log import Remarks
from dcf.ingest.values.numerals import loose_numbers
from dcf.ingest.values.text import Declaration

NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|skip|(n.?t|not) know|no (answer|response)|prefer not"
    r"|not (applicable|asked|answered|stated|ascertained)|inapplicable|^(dk|n/?a)$",
    re.IGNORECASE,
)
LONGEST_SCALE = 12
"""Rating scales go from 0 to 10 at most. More numbers beside a word or a label are a quantity."""
_USUAL_SENTINELS = (-99, -999, -9999, -99999, 999, 9999, 99999)


class Sentinels:
    """Looks in a numeric column for values that are likely to be codes for missing."""

    def __init__(self, name: str, declared: Declaration, remarks: Remarks) -> None:
        self._name, self._remarks = name, remarks
        coded = zip(loose_numbers([*declared.labels]), declared.labels.values(), strict=True)
        self._labels = {float(code): label for code, label in coded if not np.isnan(code)}

    def look(self, values: np.ndarray) -> Sums:
        """The suspects among `values`, and the least and the greatest of the others."""
        low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
        suspects = np.empty(0)
        if self._labels or any(low <= code <= high for code in _USUAL_SENTINELS):
            suspect = np.isin(values, [*_USUAL_SENTINELS, *self._labels])
            suspects, others = np.unique(values[suspect]), values[~suspect]
            low = np.fmin.reduce(others, initial=np.inf)
            high = np.fmax.reduce(others, initial=-np.inf)
        return {STACKED: {"suspects": suspects, "low": [low], "high": [high]}}

    def conclude(self, total: Sums) -> None:
        """Warn of the suspects that look like codes, given the sum of what `look` gave."""
        seen = total[STACKED]
        self._suspects: set[float] = set(seen["suspects"].tolist())
        self._lowest_other, self._highest_other = min(seen["low"]), max(seen["high"])
        low, high = min(0, self._lowest_other), max(0, self._highest_other)
        for value in sorted(self._suspects):
            if value in self._labels:
                why = f"labelled {self._labels[value]!r}" if self._is_off_scale(value) else ""
            else:
                why = "" if 2 * low <= value <= 2 * high else "far from its other values"
            if why:
                self._remarks.warn(
                    f"Column {self._name!r} holds {value:g}, {why}. If that means no value, give "
                    f"--missing={value:g}."
                )

    def _is_off_scale(self, value: float) -> bool:
        """Whether a labelled value is other than a step of a rating scale, such as 5 for Agree."""
        if NO_ANSWER.search(self._labels[value]):
            return True
        # A scale runs in steps of one from its unlabelled values, or else from near 1.
        low, high = self._lowest_other, self._highest_other
        if np.isfinite(low) and (high - low > LONGEST_SCALE or low % 1 or high % 1):
            return value != 0  # A quantity, of which 0 may well be labelled None.
        if not np.isfinite(low):
            low = high = min(self._suspects, key=lambda step: abs(step - 1))
        while high + 1 in self._suspects:
            high += 1
        # Only a scale around zero, such as -3 to 3, goes below it.
        while low - 1 in self._suspects and (low > 0 or -high in self._suspects):
            low -= 1
        return not low <= value <= high
