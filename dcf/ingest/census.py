"""The last checks on a grid's cells, and the count of which units, times and arms remain."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import counted, label_text
from dcf.core.trial import UNASSIGNED, Axes
from dcf.ingest.crew import Crew
from dcf.ingest.features import Clusters, Features
from dcf.ingest.grid import Band, Grid
from dcf.ingest.log import Remarks
from dcf.ingest.measures import Levels, Measure, Outcomes, Weights
from dcf.ingest.propensities import FixedPropensity, Propensities
from dcf.ingest.repeats import one_row_per_cell
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Keeper
from dcf.ingest.slabs import Slab, into_slabs


def _measures(rows: Rows, arms: Levels) -> list[Measure]:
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


@dataclass
class _Count:
    """Of one band."""

    remarks: Remarks
    kept_units: np.ndarray
    kept_times: np.ndarray
    observed: int = 0
    dropped_units: int = 0
    most_available: int = 0
    found: list[Any] = field(default_factory=list)
    """By each measure."""
    slabs: list[Slab] = field(default_factory=list)


def _count(common: tuple[Rows, list[Measure], Keeper], band: Band) -> _Count:
    (rows, measures, keeper), times = common, len(band.times)
    count = _Count(Remarks(), np.zeros(len(band.units), bool), np.zeros(times, bool))
    if not band.parts:
        return count
    cells = one_row_per_cell(band, rows, count.remarks)
    cells["unit"] = cells["cell"] // times
    if rows.options.min_available:
        kept = _often_available(cells, rows.options.min_available, count)
        cells = {name: array[kept] for name, array in cells.items()}
    filled = np.zeros((len(band.units), times), bool)
    filled.reshape(-1)[cells["cell"]] = True
    count.kept_units[:], count.kept_times[:] = filled.any(axis=1), filled.any(axis=0)
    assigned = cells["treatment"] != UNASSIGNED
    count.observed = int(np.count_nonzero(assigned & ~np.isnan(cells["outcome"])))
    count.found = [measure.check(cells) for measure in measures]
    values = {role: cells[role] for role in rows.roles}
    count.slabs = into_slabs(values, cells["cell"], count.kept_units, times, keeper)
    return count


def _often_available(cells: Arrays, least: int, count: _Count) -> np.ndarray:
    """Which rows belong to units that --min-available keeps."""
    unit = cells["unit"]
    available = np.bincount(unit, weights=cells["treatment"] != UNASSIGNED)
    kept = available[unit] >= least
    count.most_available, count.dropped_units = int(available.max()), len(np.unique(unit[~kept]))
    count.remarks.leave_out("unit available too rarely", np.count_nonzero(~kept))
    return kept


class Census:
    """Visits every band once. Labels that only dropped rows had are not part of the trial."""

    def __init__(self, grid: Grid, rows: Rows, crew: Crew, keeper: Keeper) -> None:
        self._rows = rows
        self._arms = Levels(rows, "treatment")
        self.measures = _measures(rows, self._arms)
        self.slabs: list[Slab] = []
        self.kept_times = np.zeros(len(grid.times), bool)
        self._observed = self._most_available = dropped = 0
        kept_units = []
        for count in crew.map("check", _count, (rows, self.measures, keeper), grid.bands):
            rows.remarks.absorb(count.remarks)
            kept_units.append(count.kept_units)
            self.kept_times |= count.kept_times
            self.slabs += count.slabs
            self._observed += count.observed
            self._most_available = max(self._most_available, count.most_available)
            dropped += count.dropped_units
            for measure, found in zip(self.measures, count.found, strict=False):
                measure.add(found)
        self._refuse_nothing_left()
        units, times = grid.units[np.concatenate(kept_units)], grid.times[self.kept_times]
        self.axes = Axes(units, times, np.empty(0), time_order=rows.times.order)
        for measure in self.measures:
            self.axes = measure.conclude(self.axes)
        if dropped:
            rows.remarks.note(
                f"Dropped {counted(dropped, 'unit')} with fewer than "
                f"{rows.options.min_available} available times."
            )

    def _refuse_nothing_left(self) -> None:
        names = self._rows.names
        if not self.slabs:
            raise InputError(
                f"--min-available {self._rows.options.min_available} drops every unit: none is "
                f"available at more than {counted(self._most_available, 'time')}."
            )
        if not self._arms.counts.any():
            where = f" where column {names['available']!r} allows" if "available" in names else ""
            raise InputError(f"Column {names['treatment']!r} gives no row an arm{where}.")
        if not self._observed:
            raise InputError(f"Column {names['outcome']!r} has no value in any row with an arm.")

    def account(self) -> dict[str, Any]:
        counts, remarks = self._arms.counts, self._rows.remarks
        shares = (counts[counts > 0] / counts.sum()).tolist()
        units, times = self.axes.shape
        return {
            "rows_read": self._rows.count,
            "rows_left_out": remarks.left_out,
            "units": units,
            "times": times,
            "arms": dict(zip(map(label_text, self.axes.arms), shares, strict=True)),
            "fill": self._observed / (units * times),
            "notes": remarks.notes,
            "warnings": remarks.warnings,
        }
