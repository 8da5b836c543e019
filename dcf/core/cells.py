"""A method's estimates as later stages take them: what each rests on, and an effect's interval."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from dcf.core.trial import Units


class Source(IntEnum):
    """What an estimate rests on. Fallbacks carry no guarantee, and so no interval."""

    NEIGHBORS = 0
    OWN_OUTCOME = 1
    TIME_MEAN = 2
    NONE = 3
    FACTOR = 4
    BLEND = 5
    JOINT = 6
    CORRECTED = 7
    SIMILAR_TIMES = 8
    TWO_SIDED = 9
    DOUBLY_ROBUST = 10


FALLBACKS = (Source.OWN_OUTCOME, Source.TIME_MEAN, Source.NONE)


class EstimatedUnits(NamedTuple):
    """A block of units beside a method's estimates for them."""

    units: Units
    cells: Mapping[str, np.ndarray]
    """Variables of the cells store, each (arms, units, times)."""

    def take(self, rows: slice) -> "EstimatedUnits":
        cells = {name: values[:, rows] for name, values in self.cells.items()}
        return EstimatedUnits(self.units.take(rows), cells)


def z_value(alpha: float) -> float:
    """Standard errors on each side of a 1 − `alpha` interval."""
    return -NormalDist().inv_cdf(alpha / 2)


def interval_names(stored: Iterable[Any]) -> tuple[str, ...]:
    """Those of the cells' variables that `effect_interval` needs."""
    return ("estimate", "lower", "upper", *({"margin"} & set(stored)))


def effect_interval(
    arm: Mapping[Any, Any], control: Mapping[Any, Any], family: str | None = None
) -> tuple[Any, Any, Any]:
    """An arm's effect per cell with its interval, on arrays of any kind, lazy ones included.

    Arms that are estimated from different outcomes add their half-widths in quadrature. Where
    they share a baseline, its error cancels, and only their margins add.
    """
    effect = arm["estimate"] - control["estimate"]
    if "margin" in arm:
        below = above = np.hypot(arm["margin"], control["margin"])
        if family == "binary":
            return effect, (effect - below).clip(-1, 1), (effect + above).clip(-1, 1)
    else:
        below = np.hypot(arm["estimate"] - arm["lower"], control["upper"] - control["estimate"])
        above = np.hypot(arm["upper"] - arm["estimate"], control["estimate"] - control["lower"])
    return effect, effect - below, effect + above
