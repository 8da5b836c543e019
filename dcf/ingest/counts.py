"""The last checks on the bands' cells, and the counts of which units, times and arms remain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import counted, label_text
from dcf.core.reduction import STACKED, Arrays, Sums, add
from dcf.core.trial import UNASSIGNED, Axes
from dcf.execution.executor import Executor
from dcf.ingest.bands import BandedRows, UnitBand, one_row_per_cell
from dcf.ingest.dictionaries import RowDecoder
from dcf.ingest.log import Remarks
from dcf.ingest.measures import Clusters, Features, Levels, Measure, Outcomes, Weights
from dcf.ingest.propensities import FixedPropensity, Propensities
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


def _measures(rows: RowDecoder, arms: Levels) -> list[Measure]:
    """One for each variable that the trial will have. The arms come first: others need them."""
    options, measures = rows.options, [arms, Outcomes(rows)]
    if "context" in rows.names:
        measures.append(Levels(rows, "context"))
    if "propensity" in rows.names:
        measures.append(Propensities(rows))
    elif options.fixed_propensity:
        measures.append(FixedPropensity(rows, arms))
    elif options.propensity_of:
        raise InputError("--propensity-of needs a column or a number: give it with --propensity.")
    if options.covariates or options.moderators:
        measures.append(Features(rows))
    if "weights" in rows.names:
        measures.append(Weights(rows))
    if "cluster" in rows.names:
        measures.append(Clusters(rows))
    return measures


@dataclass(frozen=True)
class CountedCells:
    """The checked cells. Labels that only dropped rows had are not part of the trial."""

    axes: Axes
    measures: list[Measure]
    kept_times: np.ndarray
    """(times in the table,) which of them are in the trial."""
    slabs: list[Slab]
    log: dict[str, Any]


def _check_band(
    common: tuple[RowDecoder, list[Measure], Spill], band: UnitBand
) -> tuple[Sums, Remarks, list[Slab]]:
    """A band's sums, what there is to say of it, and its cells."""
    rows, measures, spill = common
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


def check_and_count(
    grid: BandedRows, rows: RowDecoder, executor: Executor, spill: Spill
) -> CountedCells:
    """Visit every band once, and leave its cells in `spill`."""
    arms = Levels(rows, "treatment")
    measures = _measures(rows, arms)
    slabs: list[Slab] = []

    def sums_of_bands() -> Iterator[Sums]:
        bands = executor.stream("check", _check_band, (rows, measures, spill), grid.bands)
        for sums, remarks, slabs_of_band in bands:
            rows.remarks.absorb(remarks)
            slabs.extend(slabs_of_band)
            yield sums

    total = add(sums_of_bands())
    _refuse_nothing_left(total, rows)
    units, times = grid.units[total[STACKED]["kept_units"]], grid.times[total["kept_times"]]
    axes = Axes(units, times, np.empty(0), time_order=rows.times.order)
    for position, measure in enumerate(measures):
        axes = measure.conclude(axes, total["measures"][position])
    if total["dropped_units"]:
        rows.remarks.note(
            f"Dropped {counted(total['dropped_units'], 'unit')} with fewer than "
            f"{rows.options.min_available} available times."
        )
    log = _log(rows, axes, arms.counts, total["observed"])
    return CountedCells(axes, measures, total["kept_times"], slabs, log)


def _refuse_nothing_left(total: Sums, rows: RowDecoder) -> None:
    names, by_arm = rows.names, total["measures"][0]["counts"]
    if not total["kept_times"].any():
        most = int(max(total[STACKED]["most_available"]))
        raise InputError(
            f"--min-available {rows.options.min_available} drops every unit: none is "
            f"available at more than {counted(most, 'time')}."
        )
    if not by_arm.any():
        where = f" where column {names['available']!r} allows" if "available" in names else ""
        raise InputError(f"Column {names['treatment']!r} gives no row an arm{where}.")
    if not total["observed"]:
        raise InputError(f"Column {names['outcome']!r} has no value in any row with an arm.")


def _log(rows: RowDecoder, axes: Axes, by_arm: np.ndarray, observed: int) -> dict[str, Any]:
    """As run.json holds it, and `describe_log` words it."""
    shares = (by_arm[by_arm > 0] / by_arm.sum()).tolist()
    units, times = axes.shape
    return {
        "rows_read": rows.count,
        "rows_left_out": rows.remarks.left_out,
        "units": units,
        "times": times,
        "arms": dict(zip(map(label_text, axes.arms), shares, strict=True)),
        "fill": observed / (units * times),
        "notes": rows.remarks.notes,
        "warnings": rows.remarks.warnings,
    }
