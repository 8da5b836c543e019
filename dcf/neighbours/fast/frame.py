"""Outcomes brought near 1 and narrowed to float32, and the layouts that the loops read."""

from dataclasses import dataclass

import numpy as np

from dcf.core.compiled import loop
from dcf.neighbours.distance import Histories, whole_words
from dcf.neighbours.fast.lanes import CACHE_LINE, WIDTH, add_in_any_order

EXACT_INTEGERS = 2.0**24
"""float32 holds every integer below this."""
RUN = 128
"""Times of a panel that are used together: 32 kB of float32, which a first-level cache holds."""
TARGET_TILE = 64
"""Targets that pass over a panel together: enough to repay fetching it."""
_SMALL_WORK = 2**26
"""Targets × donors × times that take a few milliseconds by any route."""
_FRAME_ROWS = 32
"""A frame decides only the speed, so rough medians do."""


def is_small(targets: int, donors: int, times: int) -> bool:
    """Whether the plain definition will do, which spares a small trial most of the compiling."""
    return targets * donors * max(times, WIDTH) <= _SMALL_WORK


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros that start on a cache line; vector loads across two lines take twice as long."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


def as_panels(rows: np.ndarray) -> np.ndarray:
    """(donors, columns) as (panels, columns, 64), padded with zeros."""
    (whole, rest), columns = divmod(len(rows), WIDTH), rows.shape[1]
    panels = aligned_zeros((whole_words(len(rows)), columns, WIDTH), rows.dtype.type)
    panels[:whole] = rows[: whole * WIDTH].reshape(whole, WIDTH, columns).transpose(0, 2, 1)
    panels[whole:, :, :rest] = rows[whole * WIDTH :].T
    return panels


@dataclass(frozen=True)
class Scaling:
    """A shift per time and a scale that bring outcomes near 1 before they are narrowed.

    The shift is an outcome itself and the scale a power of two, so counts stay exact.
    """

    centre: np.ndarray
    scale: float

    @staticmethod
    def around(outcome: np.ndarray) -> "Scaling":
        """A frame from the medians of the first rows of a (units, times) array."""
        rows = np.sort(outcome[:_FRAME_ROWS], axis=0)
        count = (~np.isnan(rows)).sum(axis=0)
        centre = rows[count // 2, np.arange(rows.shape[1])]
        if not count.all():
            centre = np.where(count > 0, centre, np.nan_to_num(np.fmin.reduce(outcome, axis=0)))
        widest = np.fmax.reduce(np.abs(rows - centre), axis=None)
        return Scaling(centre, 2.0 ** np.ceil(np.log2(widest)) if widest > 0 else 1.0)


@loop
def _narrow(
    outcome: np.ndarray, centre: np.ndarray, shrink: float, out: np.ndarray, norms: np.ndarray
) -> None:
    for i in range(len(outcome)):
        for first in range(0, len(centre), RUN):
            squares = 0.0
            for time in range(np.uint64(first), np.uint64(min(first + RUN, len(centre)))):
                value = (outcome[i, time] - centre[time]) * shrink
                out[i, time] = value
                squares = add_in_any_order(squares, value * value if value == value else 0.0)
            if squares > norms[i]:
                norms[i] = squares


def _are_whole(outcome: np.ndarray) -> bool:
    return not (outcome > np.floor(outcome)).any()


class Narrowed:
    """Histories in float32 within a frame, NaN where not seen."""

    def __init__(self, histories: Histories, frame: Scaling) -> None:
        self.histories, self.frame, self.times = histories, frame, len(frame.centre)
        outcome, squares = histories.outcome, np.zeros(len(histories))
        self.values = np.empty(outcome.shape, np.float32)
        _narrow(outcome, frame.centre, 1 / frame.scale, self.values, squares)
        self.norms = np.sqrt(squares)
        """(units,) the largest ‖y‖ over a run of times."""
        self.whole = (
            _are_whole(frame.centre)
            and self.norms.max(initial=0) * frame.scale < EXACT_INTEGERS
            and _are_whole(outcome)
        )
        """Whether `values` are integers, exactly, but for the frame's scale."""
        self.heaviest = 1.0
        if histories.weight is not None:
            self.heaviest = np.max(histories.weight, where=~np.isnan(outcome), initial=1)

    @property
    def seen(self) -> np.ndarray:
        """(units, bytes) uint8"""
        return self.histories.seen.view(np.uint8)
