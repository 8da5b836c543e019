"""Checked cells, kept a few units at a time, so that a block loads little more than its own."""

from dataclasses import dataclass

import numpy as np

from dcf.core.trial import UNASSIGNED
from dcf.ingest.scratch import Arrays, Keeper, Stored

_HALVINGS = 2
"""Of a band, down to a slab. That is the size of a chunk of a trial store."""
_SPARSE = 0.25
"""A slab with less of its cells filled keeps only those."""


@dataclass(frozen=True)
class Slab:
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


def into_slabs(
    values: Arrays, cell: np.ndarray, kept: np.ndarray, times: int, keeper: Keeper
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
    return [*map(Slab, (kept[start : start + step] for start in starts), keeper.put(groups))]
