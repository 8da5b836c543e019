"""A check: a record of what was tested, its verdict, its figures and the results that it bears on.

Designs, estimands and studies make the records. `wording` alone puts them into words.
"""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np


class Verdict(Enum):
    PASSED = "passed"
    FAILED = "failed"
    """The analyst is warned."""
    UNRELIABLE = "unreliable"
    """It failed so gravely that the result is not to be quoted."""


class Check(NamedTuple):
    id: str
    """A stable name. After a dot may come the cause of a failure, as in `probabilities.time`."""
    figures: Mapping[str, Any] = {}
    arms: tuple[int, ...] = ()
    """The positions of the arms that it is about."""
    verdict: Verdict = Verdict.FAILED
    bears_on: str = "effect"
    """The name of an estimand or of a study's result, or "cells"."""

    @staticmethod
    def of(id: str, passed: bool, arms: tuple[int, ...] = ()) -> "Check":
        return Check(id, arms=arms, verdict=Verdict.PASSED if passed else Verdict.FAILED)

    @property
    def name(self) -> str:
        """The id without the cause."""
        return self.id.partition(".")[0]

    @property
    def passed(self) -> bool:
        return self.verdict is Verdict.PASSED


def reliable(checks: Iterable[Check], estimand: str, arms: int) -> np.ndarray:
    """(arms,) whether no check has found the estimand unreliable."""
    found = np.ones(arms, bool)
    for check in checks:
        if check.verdict is Verdict.UNRELIABLE and check.bears_on == estimand:
            found[list(check.arms)] = False
    return found
