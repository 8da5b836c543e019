"""Rows that share a unit and a time."""

from collections.abc import Sequence

import numpy as np

from dcf.errors import InputError
from dcf.ingest.grid import BAND_CELLS, Grid
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Scratch
from dcf.trial import UNASSIGNED

_SHOWN = 3


def join(parts: Sequence[Arrays]) -> Arrays:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def one_row_per_cell(grid: Grid, band: int, rows: Rows, scratch: Scratch) -> Arrays:
    """The rows of a band, with repeats refused or resolved. The band is updated to match.

    A band can have far more rows than cells, so they are resolved a memory-full at a time.
    """
    held: list[Arrays] = []
    waiting = read = 0
    parts = grid.bands[band]
    for stored in parts:
        part = stored()
        if rows.options.duplicates == "mean":
            part["weight"] = (~np.isnan(part["outcome"])).astype(np.int64)
        held.append(part)
        read += len(part["cell"])
        waiting += len(part["cell"])
        if waiting > BAND_CELLS or stored is parts[-1]:
            held, waiting = [_resolve(join(held), grid, band, rows)], 0
    if repeats := read - len(held[0]["cell"]):
        policy = rows.options.duplicates
        how = "averaged" if policy == "mean" else f"kept the {policy}"
        rows.remarks.leave_out(f"repeated unit and time, {how}", repeats)
        parts[:] = [scratch.put(held[0])]
    return held[0]


def _resolve(part: Arrays, grid: Grid, band: int, rows: Rows) -> Arrays:
    seen = np.zeros(grid.band_cells, bool)
    seen[part["cell"]] = True
    if np.count_nonzero(seen) == len(part["cell"]):
        return part
    order = np.lexsort([part[key] for key in ("row", "moment", "cell") if key in part])
    part = {name: array[order] for name, array in part.items()}
    starts = np.flatnonzero(np.diff(part["cell"], prepend=-1))
    stops = np.append(starts[1:], len(order))
    policy = rows.options.duplicates
    if policy == "error":
        raise _repeat_error(part, starts, stops, grid, band, rows)
    kept = {name: array[stops - 1 if policy == "last" else starts] for name, array in part.items()}
    if policy == "mean":
        _refuse_disagreement(part, np.repeat(starts, stops - starts), grid, band, rows)
        kept["weight"] = np.add.reduceat(part["weight"], starts)
        totals = np.add.reduceat(np.nan_to_num(part["outcome"]) * part["weight"], starts)
        with np.errstate(invalid="ignore"):
            kept["outcome"] = totals / kept["weight"]
    return kept


def _repeat_error(
    part: Arrays, starts: np.ndarray, stops: np.ndarray, grid: Grid, band: int, rows: Rows
) -> InputError:
    repeated = starts[stops - starts > 1]
    earliest = repeated[np.argsort(part["row"][repeated + 1])[:_SHOWN]]
    examples = "".join(
        f"\n  {grid.describe(band, part['cell'][i])}: {rows.place(int(part['row'][i]))} and "
        f"{rows.place(int(part['row'][i + 1]))}"
        for i in earliest
    )
    return InputError(
        f"Rows repeat a unit and time (columns {rows.names['unit']!r} and "
        f"{rows.options.time!r}), starting with:{examples}\nGive --duplicates first, last or "
        "mean, or add the column that tells them apart to the time, as in --time day,slot."
    )


def _refuse_disagreement(
    part: Arrays, leader: np.ndarray, grid: Grid, band: int, rows: Rows
) -> None:
    """Only outcomes can be averaged. `leader` is the first row of each row's cell."""
    for role in ("treatment", "context", "propensity"):
        if role not in part:
            continue
        differs = (part[role] != part[role][leader]) & (leader != np.arange(len(leader)))
        if role == "propensity":
            differs &= part["treatment"] != UNASSIGNED
        if differs.any():
            i = int(np.argmax(differs))
            what = "treatment or availability" if role == "treatment" else role
            raise InputError(
                f"--duplicates mean cannot average {grid.describe(band, part['cell'][i])}: its "
                f"{what} differs between {rows.place(int(part['row'][leader[i]]))} and "
                f"{rows.place(int(part['row'][i]))}. Give --duplicates first or last."
            )
