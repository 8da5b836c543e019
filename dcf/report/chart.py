"""A chart as plain data, which `svg` draws for the page and `dcf.plots` for matplotlib."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dcf.results.text import number

PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b4fb0", "#8c6d31")
GREY = "#6b7280"
BLANK = "#d9dce1"
"""The colour of a cell without a value."""
OPACITY = {"band": 0.2, "bars": 0.75}


class Mark:
    """Points (x, y) drawn in one colour; NaN makes a gap. Bands and bars fill down to `base`."""

    def __init__(
        self,
        kind: Literal["line", "dashes", "dots", "specks", "band", "bars"],
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        label: str = "",
        base: ArrayLike = 0.0,
    ) -> None:
        self.kind, self.colour, self.label = kind, colour, label
        arrays = np.array(np.broadcast_arrays(np.atleast_1d(x), y, base), np.float64)
        self.x, self.y, self.base = np.where(np.isfinite(arrays).all(axis=0), arrays, np.nan)

    @property
    def is_filled(self) -> bool:
        return self.kind in OPACITY

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.y).all())


@dataclass(frozen=True)
class Image:
    """(rows, columns) values, centred on whole x and y, in colours from `low` to `high`."""

    values: np.ndarray
    colours: Sequence[str]
    low: float
    high: float
    label: str


@dataclass(frozen=True)
class Axis:
    label: str = ""
    names: Mapping[float, str] | None = None
    """The ticks, if they are not round numbers."""
    include: Sequence[float] = ()
    """Values that must be in view."""
    thousands: str = ","
    """What separates thousands in round ticks; nothing should in a year."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """Values beyond these are cut off, so that a few wide intervals do not flatten the rest."""


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark] = ()
    image: Image | None = None
    caption: str = ""
    rows: int = 0
    """Of a forest plot, whose height follows from them."""

    @property
    def drawn(self) -> list[Mark]:
        return [mark for mark in self.marks if not mark.is_empty]

    @property
    def is_empty(self) -> bool:
        """Grey marks are only guides."""
        return self.image is None and all(mark.colour == GREY for mark in self.drawn)

    def limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        if self.image is not None:
            rows, columns = self.image.values.shape
            return (-0.5, columns - 0.5), (-0.5, rows - 0.5)
        heights = [m.y for m in self.marks] + [m.base for m in self.marks if m.is_filled]
        return _span([m.x for m in self.marks], self.x, 0.02), _span(heights, self.y, 0.05)


def _span(arrays: Sequence[np.ndarray], axis: Axis, margin: float) -> tuple[float, float]:
    values = np.concatenate([*arrays, axis.include])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    room = margin * (high - low)
    if room <= 1e-13 * abs(high):
        room = max(1.0, 1e-3 * abs(high))
    return max(low - room, axis.bounds[0]), min(high + room, axis.bounds[1])


def round_ticks(low: float, high: float, most: int = 6) -> dict[float, str]:
    rough = (high - low) / most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.999)
    steps = range(math.ceil(low / step), math.floor(high / step) + 1)
    return {k * step: number(k * step, step) for k in steps}


def evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` positions, spread over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def shortened(text: str, most: int = 22) -> str:
    return text if len(text) <= most else f"{text[: most - 8]}…{text[-7:]}"


def _strokes(*corners: ArrayLike) -> np.ndarray:
    """Several arrays interleaved, with a gap after each round."""
    return np.column_stack(np.broadcast_arrays(*corners, np.nan)).ravel()


def whiskers(x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str) -> Mark:
    return Mark("line", _strokes(x, x), _strokes(lower, upper), colour)


def bars(left: ArrayLike, right: ArrayLike, height: ArrayLike, colour: str, label: str) -> Mark:
    return Mark("bars", _strokes(left, right), _strokes(height, height), colour, label)


def steps(edges: np.ndarray, height: np.ndarray, colour: str, label: str) -> list[Mark]:
    """A histogram that others can be seen through."""
    x, y = np.repeat(edges, 2), np.pad(np.repeat(height, 2), 1)
    return [Mark("band", x, y, colour), Mark("line", x, y, colour, label)]


def _alone(values: np.ndarray) -> np.ndarray:
    """The values with a gap on both sides, which a line would not show; NaN elsewhere."""
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    return np.where(gaps[:-2] & gaps[2:], values, np.nan)


def series(
    x: np.ndarray, y: np.ndarray, colour: str, label: str, ends: Sequence[np.ndarray] = ()
) -> list[Mark]:
    """A line, in a band if its lower and upper `ends` are given."""
    marks = [Mark("line", x, y, colour, label), Mark("specks", x, _alone(y), colour)]
    if len(ends):
        lower, upper = ends
        band = Mark("band", x, upper, colour, base=lower)
        marks = [band, whiskers(x, _alone(lower), _alone(upper), colour), *marks]
    return marks
