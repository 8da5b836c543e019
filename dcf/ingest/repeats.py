"""Rows that share a unit and a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from dcf.core.errors import InputError
from dcf.core.trial import UNASSIGNED
from dcf.ingest.grid import BAND_CELLS, Band
from dcf.ingest.log import Remarks
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Stored, join

_SHOWN = 3


def _averaged(rows: Rows) -> list[str]:
    return ["outcome", *(role for role, column in rows.features.items() if column.levels is None)]


def _memory_fulls(parts: Sequence[Stored]) -> Iterator[Arrays]:
    """The rows in groups of one size, so that nothing depends on how the table was split."""
    held: list[Arrays] = []
    count = 0
    for stored in parts:
        held.append(stored())
        count += len(held[-1]["cell"])
        while count > BAND_CELLS:
            joined = join(held)
            held = [{name: array[BAND_CELLS:] for name, array in joined.items()}]
            count -= BAND_CELLS
            yield {name: array[:BAND_CELLS] for name, array in joined.items()}
    last = join(held)
    held.clear()
    yield last


def one_row_per_cell(band: Band, rows: Rows, remarks: Remarks) -> Arrays:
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


def _has_repeats(part: Arrays, band: Band) -> bool:
    seen = np.zeros(band.cells, bool)
    seen[part["cell"]] = True
    return int(np.count_nonzero(seen)) < len(part["cell"])


def _without_empty_repeats(part: Arrays, rows: Rows) -> Arrays:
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


def _resolve(part: Arrays, band: Band, rows: Rows) -> Arrays:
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
    part: Arrays, starts: np.ndarray, stops: np.ndarray, band: Band, rows: Rows
) -> InputError:
    repeated = starts[stops - starts > 1]
    earliest = repeated[np.argsort(part["row"][repeated + 1])[:_SHOWN]]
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


def _refuse_disagreement(part: Arrays, leader: np.ndarray, band: Band, rows: Rows) -> None:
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
