"""Rows in any order, sorted into bands of consecutive units that each fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dcf.errors import InputError
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Scratch, Stored
from dcf.ingest.values.spacing import time_steps
from dcf.labels import label_text

BAND_CELLS = 2**20
MIN_FILL = 0.001
SMALL_GRID_CELLS = 10_000_000
"""Up to this size a grid may be as empty as it likes."""


@dataclass(frozen=True)
class Grid:
    """Each band is a list of parts: rows in the table's order, with their "cell" in the band."""

    units: np.ndarray
    times: np.ndarray
    band_units: int
    bands: list[list[Stored]]

    @property
    def band_cells(self) -> int:
        return self.band_units * len(self.times)

    def describe(self, band: int, cell: int) -> str:
        unit, time = divmod(band * self.band_cells + int(cell), len(self.times))
        return f"unit {label_text(self.units[unit])!r} at time {label_text(self.times[time])!r}"


def sort_into_bands(rows: Rows, scratch: Scratch) -> Grid:
    units, times = rows.units.labels, rows.times.labels
    realign = None
    if rows.options.time_since_start and len(times):
        times, realign = _since_start(rows)
    _refuse_empty_grid(len(units), len(times), rows)
    band_units = max(1, min(len(units), BAND_CELLS // max(1, len(times))))
    grid = Grid(units, times, band_units, [[] for _ in range(0, len(units), band_units)])
    for chunk in rows.decoded():
        unit, time = chunk.pop("unit"), chunk.pop("time")
        band = unit // band_units
        time = realign(unit, time) if realign else time
        chunk["cell"] = (unit - band * band_units) * len(times) + time
        _distribute(chunk, band, grid, scratch)
    if not any(grid.bands):
        raise InputError(
            f"The table is empty: no row has both a unit in column {rows.names['unit']!r} and a "
            f"time in column {rows.names['time']!r}."
        )
    return grid


def _distribute(chunk: Arrays, band: np.ndarray, grid: Grid, scratch: Scratch) -> None:
    if (band[1:] < band[:-1]).any():
        # NumPy sorts short integers by radix, in linear time.
        order = np.argsort(band.astype(np.min_scalar_type(len(grid.bands))), kind="stable")
        band, chunk = band[order], {name: array[order] for name, array in chunk.items()}
    edges = np.searchsorted(band, np.arange(len(grid.bands) + 1, dtype=band.dtype))
    for parts, (start, stop) in zip(grid.bands, pairwise(edges), strict=True):
        if stop > start:
            parts.append(scratch.put({name: array[start:stop] for name, array in chunk.items()}))


def _since_start(rows: Rows) -> tuple[np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The axis of times since a unit's start, and the position on it of given units and times."""
    steps = time_steps(rows.times, rows.options, rows.remarks)
    first = np.full(len(rows.units.labels), len(steps) - 1, np.int32)
    for unit, time in rows.positions():
        np.minimum.at(first, unit, time)

    def elapsed(unit: np.ndarray, time: np.ndarray) -> np.ndarray:
        # Rounded, because 0.3 - 0.1 must be the same time as 0.2 - 0.
        return np.round(steps[time] - steps[first[unit]], 9)

    axis = np.empty(0, steps.dtype)
    for unit, time in rows.positions():
        axis = np.union1d(axis, elapsed(unit, time))
        _refuse_empty_grid(len(first), len(axis), rows)
    labels = axis.astype(np.int64) if (axis == np.floor(axis)).all() else axis
    return labels, lambda unit, time: np.searchsorted(axis, elapsed(unit, time)).astype(np.int32)


def _refuse_empty_grid(units: int, times: int, rows: Rows) -> None:
    cells = units * times
    if cells > SMALL_GRID_CELLS and rows.count < MIN_FILL * cells:
        raise InputError(
            f"Columns {rows.names['unit']!r} and {rows.names['time']!r} make {units:,} units × "
            f"{times:,} times, but {rows.count:,} rows fill less than {MIN_FILL:.1%} of that. "
            "Units must share times: bin raw timestamps with --time-bin (such as 1D), align "
            "them with --time-since-start, or check --unit and --time."
        )
