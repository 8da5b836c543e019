"""Rows in any order, sorted into bands of units that each fit in memory, with one row a cell."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.reduction import Arrays
from dcf.core.trial import UNASSIGNED
from dcf.execution.executor import Executor
from dcf.execution.tasks import power_of_two
from dcf.ingest.dictionaries import PlacedChunk, RowDecoder
from dcf.ingest.log import Remarks
from dcf.ingest.spill import Spill, Stored, join
from dcf.ingest.values.times import time_steps

BAND_CELLS = 2**20
TASK_ROWS = 2**19
"""Small chunks share a task, up to this size."""
MIN_FILL = 0.001
SMALL_GRID_CELLS = 10_000_000
"""Up to this size a grid may be as empty as it likes."""
HELD_ROWS = 2**20
"""Of a band, at once, beside those whose repeats are resolved."""
_REPEATS_SHOWN = 3


@dataclass(frozen=True)
class UnitBand:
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
class _Clock:
    """Counts time from each unit's first row."""

    rows: RowDecoder
    steps: np.ndarray
    """Each time as a number."""
    first: np.ndarray
    """Each unit's first time."""

    def elapsed(self, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
        # Rounded, because 0.3 - 0.1 must be the same time as 0.2 - 0.
        return np.round(self.steps[time] - self.steps[self.first[unit]], 9)

    def times_in(self, chunks: list[PlacedChunk]) -> np.ndarray:
        return np.unique(np.concatenate([self.elapsed(*self.rows.positions(c)) for c in chunks]))


def _in_tasks(chunks: Sequence[PlacedChunk]) -> list[list[PlacedChunk]]:
    tasks: list[list[PlacedChunk]] = []
    for chunk in chunks:
        if not tasks or chunk.start + chunk.rows - tasks[-1][0].start > TASK_ROWS:
            tasks.append([])
        tasks[-1].append(chunk)
    return tasks


def sort_into_bands(
    rows: RowDecoder,
    units: np.ndarray,
    chunks: Sequence[PlacedChunk],
    executor: Executor,
    spill: Spill,
) -> list[UnitBand]:
    """Bands of consecutive units, which all have the same times."""
    tasks, times, clock = _in_tasks(chunks), rows.times.labels, None
    if rows.options.time_since_start and len(times):
        times, clock = _since_start(rows, len(units), tasks, executor)
    _refuse_empty_grid(len(units), len(times), rows)
    size = power_of_two(BAND_CELLS // max(1, len(times)))
    bands = [UnitBand(units[at : at + size], times, []) for at in range(0, len(units), size)]
    tally: Counter[str] = Counter()
    sort = partial(_sort, rows, times, size, clock, spill)
    for parts, counts in executor.stream("sort", sort, tasks):
        tally.update(counts)
        for band, part in parts.items():
            bands[band].parts.append(part)
    rows.log_left_out(tally)
    if not any(band.parts for band in bands):
        raise InputError(
            f"The table is empty: no row has both a unit in column {rows.names['unit']!r} and a "
            f"time in column {rows.names['time']!r}."
        )
    return bands


def _sort(
    decoder: RowDecoder,
    times: np.ndarray,
    band_units: int,
    clock: _Clock | None,
    spill: Spill,
    chunks: list[PlacedChunk],
) -> tuple[dict[int, Stored], Counter[str]]:
    """Some chunks' rows by band, of a power of two units, and the tally of those with no place."""
    tally: Counter[str] = Counter()
    rows = join([decoder.decode(chunk, tally) for chunk in chunks])
    unit, time = rows.pop("unit"), rows.pop("time")
    if not len(unit):
        return {}, tally
    if clock:
        time = np.searchsorted(times, clock.elapsed(unit, time)).astype(np.int32)
    band = unit >> (band_units.bit_length() - 1)
    rows["cell"] = (unit & (band_units - 1)) * len(times) + time
    if (band[1:] < band[:-1]).any():
        # NumPy sorts short integers by radix, in linear time.
        order = np.argsort(band.astype(np.min_scalar_type(band.max())), kind="stable")
        band, rows = band.take(order), {name: array.take(order) for name, array in rows.items()}
    edges = [0, *(np.flatnonzero(band[1:] != band[:-1]) + 1), len(band)]
    parts: list[Arrays] = [
        {n: a[start:stop] for n, a in rows.items()} for start, stop in pairwise(edges)
    ]
    return dict(zip(band[edges[:-1]].tolist(), spill.put(parts), strict=True)), tally


def _first_times(rows: RowDecoder, chunks: list[PlacedChunk]) -> tuple[np.ndarray, np.ndarray]:
    """The units of some chunks, and the first time of each there."""
    unit, time = map(np.concatenate, zip(*map(rows.positions, chunks), strict=True))
    unit, time = np.divmod(np.sort(unit.astype(np.int64) << 32 | time), 2**32)
    first = np.diff(unit, prepend=-1) != 0
    return unit[first].astype(np.int32), time[first].astype(np.int32)


def _since_start(
    rows: RowDecoder, units: int, tasks: list[list[PlacedChunk]], executor: Executor
) -> tuple[np.ndarray, _Clock]:
    """The axis of times since a unit's start, and the clock that tells them."""
    steps = time_steps(rows.times, rows.options, rows.remarks)
    first = np.full(units, len(steps) - 1, np.int32)
    for unit, time in executor.stream("starts", partial(_first_times, rows), tasks):
        first[unit] = np.minimum(first[unit], time)
    clock, axis = _Clock(rows, steps, first), np.empty(0, steps.dtype)
    for elapsed in executor.stream("times", clock.times_in, tasks):
        axis = np.union1d(axis, elapsed)
        _refuse_empty_grid(units, len(axis), rows)
    return (axis.astype(np.int64) if (axis == np.floor(axis)).all() else axis), clock


def _refuse_empty_grid(units: int, times: int, rows: RowDecoder) -> None:
    cells = units * times
    if cells > SMALL_GRID_CELLS and rows.count < MIN_FILL * cells:
        raise InputError(
            f"Columns {rows.names['unit']!r} and {rows.names['time']!r} make {units:,} units × "
            f"{times:,} times, but {rows.count:,} rows fill less than {MIN_FILL:.1%} of that. "
            "Units must share times: bin raw timestamps with --time-bin (such as 1D), align "
            "them with --time-since-start, or check --unit and --time."
        )


def _averaged(rows: RowDecoder) -> list[str]:
    return ["outcome", *(role for role, column in rows.features.items() if column.levels is None)]


def _memory_fulls(parts: Sequence[Stored]) -> Iterator[Arrays]:
    """The rows in groups of one size, so that nothing depends on how the table was split."""
    held: list[Arrays] = []
    count = 0
    for stored in parts:
        held.append(stored())
        count += len(held[-1]["cell"])
        while count > HELD_ROWS:
            joined = join(held)
            held = [{name: array[HELD_ROWS:] for name, array in joined.items()}]
            count -= HELD_ROWS
            yield {name: array[:HELD_ROWS] for name, array in joined.items()}
    last = join(held)
    held.clear()
    yield last


def one_row_per_cell(band: UnitBand, rows: RowDecoder, remarks: Remarks) -> Arrays:
    """The rows of a band, with repeats refused or resolved.

    A band can have far more rows than cells, so they are resolved a memory-full at a time.
    """
    held: Arrays = {}
    read = empty = 0
    for part in _memory_fulls(band.parts):
        if rows.options.duplicates == "mean":
            for role in _averaged(rows):
                part[f"{role} count"] = (~np.isnan(part[role])).astype(np.int64)
        read += len(part["cell"])
        held = join([held, part]) if held else part
        if _has_repeats(held, band):
            filled = _without_empty_repeats(held, rows)
            empty += len(held["cell"]) - len(filled["cell"])
            held = _resolve(filled, band, rows)
    if repeats := read - len(held["cell"]):
        policy = rows.options.duplicates
        how = "averaged" if policy == "mean" else f"kept the {policy}"
        remarks.leave_out(f"repeated unit and time, {how}", repeats - empty)
        remarks.leave_out("no arm and no outcome, beside another row", empty)
    return held


def _has_repeats(part: Arrays, band: UnitBand) -> bool:
    seen = np.zeros(band.cells, bool)
    seen[part["cell"]] = True
    return int(np.count_nonzero(seen)) < len(part["cell"])


def _without_empty_repeats(part: Arrays, rows: RowDecoder) -> Arrays:
    """A row with no arm and no outcome, such as another form's, is no repeat of a cell.

    It gives way to any other row there, and lends it the covariates that it lacks.
    """
    empty = (part["treatment"] == UNASSIGNED) & np.isnan(part["outcome"])
    if not empty.any():
        return part
    order = np.lexsort([part["row"], empty, part["cell"]])
    part, empty = {name: array[order] for name, array in part.items()}, empty[order]
    first = np.diff(part["cell"], prepend=-1) != 0
    dropped, group = empty & ~first, np.cumsum(first) - 1
    for role in rows.roles:
        if role in rows.features or role in ("weights", "cluster"):
            blank = part[role] < 0 if role == "cluster" else np.isnan(part[role])
            # Of several, the least value is lent, whatever the order of the rows.
            lenders = np.flatnonzero(empty & ~blank)
            lenders = lenders[np.lexsort([part[role][lenders], group[lenders]])]
            cells, least = np.unique(group[lenders], return_index=True)
            lender = np.full(group[-1] + 1, -1)
            lender[cells] = lenders[least]
            lacking = (blank | empty) & (lender[group] >= 0)
            for name in part.keys() & {role, f"{role} count"}:
                part[name][lacking] = part[name][lender[group[lacking]]]
    return {name: array[~dropped] for name, array in part.items()}


def _resolve(part: Arrays, band: UnitBand, rows: RowDecoder) -> Arrays:
    if not _has_repeats(part, band):
        return part
    order = np.lexsort([part[key] for key in ("row", "moment", "cell") if key in part])
    part = {name: array[order] for name, array in part.items()}
    starts = np.flatnonzero(np.diff(part["cell"], prepend=-1))
    stops = np.append(starts[1:], len(order))
    policy = rows.options.duplicates
    if policy == "error":
        raise _repeat_error(part, starts, stops, band, rows)
    kept = {name: array[stops - 1 if policy == "last" else starts] for name, array in part.items()}
    if policy == "mean":
        _refuse_disagreement(part, np.repeat(starts, stops - starts), band, rows)
        for role in _averaged(rows):
            counts = part[f"{role} count"]
            kept[f"{role} count"] = np.add.reduceat(counts, starts)
            totals = np.add.reduceat(np.nan_to_num(part[role]) * counts, starts)
            with np.errstate(invalid="ignore"):
                kept[role] = totals / kept[f"{role} count"]
            if role != "outcome":  # Rounding must not make a unit's one value vary.
                low, high = (end.reduceat(part[role], starts) for end in (np.fmin, np.fmax))
                kept[role] = np.where(low == high, low, kept[role])
    return kept


def _repeat_error(
    part: Arrays, starts: np.ndarray, stops: np.ndarray, band: UnitBand, rows: RowDecoder
) -> InputError:
    repeated = starts[stops - starts > 1]
    earliest = repeated[np.argsort(part["row"][repeated + 1])[:_REPEATS_SHOWN]]
    examples = "".join(
        f"\n  {band.describe(part['cell'][i])}: {rows.place(int(part['row'][i]))} and "
        f"{rows.place(int(part['row'][i + 1]))}"
        for i in earliest
    )
    return InputError(
        f"Rows repeat a unit and time (columns {rows.options.unit!r} and "
        f"{rows.options.time!r}), starting with:{examples}\nGive --duplicates first, last or "
        "mean, or add the column that tells them apart to the time, as in --time day,slot."
    )


def _refuse_disagreement(
    part: Arrays, leader: np.ndarray, band: UnitBand, rows: RowDecoder
) -> None:
    """Only quantities can be averaged. `leader` is the first row of each row's cell."""
    for role in rows.roles:
        if role in _averaged(rows):
            continue
        own, led = part[role], part[role][leader]
        differs = (own != led) & ~(np.isnan(own) & np.isnan(led))
        if role == "propensity":
            differs &= part["treatment"] != UNASSIGNED
        if differs.any():
            i = int(np.argmax(differs))
            what = "treatment or availability" if role == "treatment" else role
            what = repr(rows.names[role]) if role in rows.features else what
            raise InputError(
                f"--duplicates mean cannot average {band.describe(part['cell'][i])}: its "
                f"{what} differs between {rows.place(int(part['row'][leader[i]]))} and "
                f"{rows.place(int(part['row'][i]))}. Give --duplicates first or last."
            )
