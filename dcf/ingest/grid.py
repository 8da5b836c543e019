"""Rows in any order, sorted into bands of consecutive units that each fit in memory."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.ingest.crew import Crew
from dcf.ingest.merged import Placed
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Keeper, Stored, join
from dcf.ingest.values.spacing import time_steps

BAND_CELLS = 2**20
TASK_ROWS = 2**19
"""Small chunks share a task, up to this size."""
MIN_FILL = 0.001
SMALL_GRID_CELLS = 10_000_000
"""Up to this size a grid may be as empty as it likes."""


@dataclass(frozen=True)
class Band:
    units: np.ndarray
    times: np.ndarray
    parts: list[Stored]
    """Rows in the table's order, with their "cell" in the band."""

    @property
    def cells(self) -> int:
        return len(self.units) * len(self.times)

    def describe(self, cell: int) -> str:
        unit, time = divmod(int(cell), len(self.times))
        return f"unit {label_text(self.units[unit])!r} at time {label_text(self.times[time])!r}"


@dataclass(frozen=True)
class Grid:
    units: np.ndarray
    times: np.ndarray
    bands: list[Band]


@dataclass(frozen=True)
class _Clock:
    """Counts time from each unit's first row."""

    rows: Rows
    steps: np.ndarray
    """Each time as a number."""
    first: np.ndarray
    """Each unit's first time."""

    def elapsed(self, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
        # Rounded, because 0.3 - 0.1 must be the same time as 0.2 - 0.
        return np.round(self.steps[time] - self.steps[self.first[unit]], 9)


@dataclass(frozen=True)
class _Sorting:
    rows: Rows
    times: np.ndarray
    band_units: int
    """A power of two."""
    clock: _Clock | None
    keeper: Keeper


def _in_tasks(chunks: Sequence[Placed]) -> list[list[Placed]]:
    tasks: list[list[Placed]] = []
    for chunk in chunks:
        if not tasks or chunk.start + chunk.rows - tasks[-1][0].start > TASK_ROWS:
            tasks.append([])
        tasks[-1].append(chunk)
    return tasks


def sort_into_bands(
    rows: Rows, units: np.ndarray, chunks: Sequence[Placed], crew: Crew, keeper: Keeper
) -> Grid:
    tasks, times, clock = _in_tasks(chunks), rows.times.labels, None
    if rows.options.time_since_start and len(times):
        times, clock = _since_start(rows, len(units), tasks, crew)
    _refuse_empty_grid(len(units), len(times), rows)
    size = 1 << (max(1, BAND_CELLS // max(1, len(times))).bit_length() - 1)
    bands = [Band(units[at : at + size], times, []) for at in range(0, len(units), size)]
    tally: Counter[str] = Counter()
    for parts, counts in crew.map("sort", _sort, _Sorting(rows, times, size, clock, keeper), tasks):
        tally.update(counts)
        for band, part in parts.items():
            bands[band].parts.append(part)
    rows.account_for(tally)
    if not any(band.parts for band in bands):
        raise InputError(
            f"The table is empty: no row has both a unit in column {rows.names['unit']!r} and a "
            f"time in column {rows.names['time']!r}."
        )
    return Grid(units, times, bands)


def _sort(sorting: _Sorting, chunks: list[Placed]) -> tuple[dict[int, Stored], Counter[str]]:
    """The rows of some chunks by band, and the tally of those that have no place."""
    tally: Counter[str] = Counter()
    rows = join([sorting.rows.decode(chunk, tally) for chunk in chunks])
    unit, time = rows.pop("unit"), rows.pop("time")
    if not len(unit):
        return {}, tally
    if sorting.clock:
        time = np.searchsorted(sorting.times, sorting.clock.elapsed(unit, time)).astype(np.int32)
    band = unit >> (sorting.band_units.bit_length() - 1)
    rows["cell"] = (unit & (sorting.band_units - 1)) * len(sorting.times) + time
    if (band[1:] < band[:-1]).any():
        # NumPy sorts short integers by radix, in linear time.
        order = np.argsort(band.astype(np.min_scalar_type(band.max())), kind="stable")
        band, rows = band.take(order), {name: array.take(order) for name, array in rows.items()}
    edges = [0, *(np.flatnonzero(band[1:] != band[:-1]) + 1), len(band)]
    parts: list[Arrays] = [
        {n: a[start:stop] for n, a in rows.items()} for start, stop in pairwise(edges)
    ]
    return dict(zip(band[edges[:-1]].tolist(), sorting.keeper.put(parts), strict=True)), tally


def _first_times(rows: Rows, chunks: list[Placed]) -> tuple[np.ndarray, np.ndarray]:
    """The units of some chunks, and the first time of each there."""
    unit, time = map(np.concatenate, zip(*map(rows.positions, chunks), strict=True))
    unit, time = np.divmod(np.sort(unit.astype(np.int64) << 32 | time), 2**32)
    first = np.diff(unit, prepend=-1) != 0
    return unit[first].astype(np.int32), time[first].astype(np.int32)


def _elapsed_times(clock: _Clock, chunks: list[Placed]) -> np.ndarray:
    return np.unique(np.concatenate([clock.elapsed(*clock.rows.positions(c)) for c in chunks]))


def _since_start(
    rows: Rows, units: int, tasks: list[list[Placed]], crew: Crew
) -> tuple[np.ndarray, _Clock]:
    """The axis of times since a unit's start, and the clock that tells them."""
    steps = time_steps(rows.times, rows.options, rows.remarks)
    first = np.full(units, len(steps) - 1, np.int32)
    for unit, time in crew.map("starts", _first_times, rows, tasks):
        first[unit] = np.minimum(first[unit], time)
    clock, axis = _Clock(rows, steps, first), np.empty(0, steps.dtype)
    for elapsed in crew.map("times", _elapsed_times, clock, tasks):
        axis = np.union1d(axis, elapsed)
        _refuse_empty_grid(units, len(axis), rows)
    return (axis.astype(np.int64) if (axis == np.floor(axis)).all() else axis), clock


def _refuse_empty_grid(units: int, times: int, rows: Rows) -> None:
    cells = units * times
    if cells > SMALL_GRID_CELLS and rows.count < MIN_FILL * cells:
        raise InputError(
            f"Columns {rows.names['unit']!r} and {rows.names['time']!r} make {units:,} units × "
            f"{times:,} times, but {rows.count:,} rows fill less than {MIN_FILL:.1%} of that. "
            "Units must share times: bin raw timestamps with --time-bin (such as 1D), align "
            "them with --time-since-start, or check --unit and --time."
        )
