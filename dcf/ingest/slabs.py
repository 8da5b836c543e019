"""The last checks on a band's cells, and the slabs in which they then wait for their block."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcf.core.reduction import STACKED, Arrays, Sums
from dcf.core.trial import UNASSIGNED
from dcf.ingest.bands import UnitBand, one_row_per_cell
from dcf.ingest.dictionaries import RowDecoder
from dcf.ingest.log import Remarks
from dcf.ingest.measures import Measure
from dcf.ingest.spill import Spill, Stored

_HALVINGS = 2
"""Of a band, down to a slab. That is the size of a chunk of a trial store."""
_SPARSE = 0.25
"""A slab with less of its cells filled keeps only those."""


@dataclass(frozen=True)
class Slab:
    """The checked cells of a few units, so that a block loads little more than its own."""

    kept: np.ndarray
    """(units,) which of its units are in the trial."""
    stored: Stored

    def dense(self, times: int) -> Arrays:
        """By role, the (units in the trial, times) array."""
        arrays = self.stored()
        if (cell := arrays.pop("cell", None)) is not None:
            arrays = {r: _spread(a, cell, len(self.kept) * times) for r, a in arrays.items()}
        units = slice(None) if self.kept.all() else self.kept
        return {role: array.reshape(-1, times)[units] for role, array in arrays.items()}


def _spread(values: np.ndarray, cell: np.ndarray, size: int) -> np.ndarray:
    dense = np.full(size, np.nan if values.dtype.kind == "f" else UNASSIGNED, values.dtype)
    dense[cell] = values
    return dense


def _into_slabs(
    values: Arrays, cell: np.ndarray, kept: np.ndarray, times: int, spill: Spill
) -> list[Slab]:
    """The slabs of a band whose rows have `values` by role, and a `cell` each."""
    size, step = len(kept) * times, 2 ** max(0, len(kept).bit_length() - 1 - _HALVINGS)
    cell = cell.astype(np.intp)
    starts = [start for start in range(0, len(kept), step) if kept[start : start + step].any()]
    if len(cell) < _SPARSE * size:
        order = np.argsort(cell)
        cell, groups = cell[order], []
        for start in starts:
            rows = slice(*np.searchsorted(cell, [start * times, (start + step) * times]))
            group = {role: array[order[rows]] for role, array in values.items()}
            groups.append(group | {"cell": (cell[rows] - start * times).astype(np.int32)})
    else:
        dense = {role: _spread(array, cell, size) for role, array in values.items()}
        groups = [{r: a[s * times : (s + step) * times] for r, a in dense.items()} for s in starts]
    return [*map(Slab, (kept[start : start + step] for start in starts), spill.put(groups))]


def check_band(
    rows: RowDecoder, measures: list[Measure], spill: Spill, band: UnitBand
) -> tuple[Sums, Remarks, list[Slab]]:
    """A band's sums, what there is to say of it, and its cells."""
    remarks, times = Remarks(), len(band.times)
    if not band.parts:
        return {STACKED: {"kept_units": np.zeros(len(band.units), bool)}}, remarks, []
    cells = one_row_per_cell(band, rows, remarks)
    cells["unit"] = cells["cell"] // times
    most_available = dropped_units = 0
    if rows.options.min_available:
        available = np.bincount(cells["unit"], weights=cells["treatment"] != UNASSIGNED)
        kept = available[cells["unit"]] >= rows.options.min_available
        most_available, dropped_units = int(available.max()), len(np.unique(cells["unit"][~kept]))
        remarks.leave_out("unit available too rarely", np.count_nonzero(~kept))
        cells = {name: array[kept] for name, array in cells.items()}
    filled = np.zeros((len(band.units), times), bool)
    filled.reshape(-1)[cells["cell"]] = True
    kept_units: Any = filled.any(axis=1)
    assigned = cells["treatment"] != UNASSIGNED
    sums = {
        "kept_times": filled.any(axis=0),  # Truth values add up to whether any is true.
        "observed": int(np.count_nonzero(assigned & ~np.isnan(cells["outcome"]))),
        "dropped_units": dropped_units,
        "measures": {position: measure.check(cells) for position, measure in enumerate(measures)},
        STACKED: {"kept_units": kept_units, "most_available": [most_available]},
    }
    values = {role: cells[role] for role in rows.roles}
    return sums, remarks, _into_slabs(values, cells["cell"], kept_units, times, spill)
