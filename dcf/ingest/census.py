"""The last checks on a grid's cells, and the count of which units, times and arms remain."""

from typing import Any

import numpy as np

from dcf.errors import InputError
from dcf.ingest.features import Clusters, Features
from dcf.ingest.grid import Grid
from dcf.ingest.measures import Levels, Measure, Outcomes, Weights
from dcf.ingest.propensities import FixedPropensity, Propensities
from dcf.ingest.repeats import one_row_per_cell
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Scratch
from dcf.labels import counted, label_text
from dcf.trial import UNASSIGNED, Axes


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


class Census:
    """Visits every band once. Labels that only dropped rows had are not part of the trial."""

    def __init__(self, grid: Grid, rows: Rows, scratch: Scratch) -> None:
        self._grid, self._rows, self.roles = grid, rows, rows.roles
        self._arms = Levels(rows, "treatment")
        self.measures = _measures(rows, self._arms)
        self.kept_units = np.zeros(len(grid.units), bool)
        self.kept_times = np.zeros(len(grid.times), bool)
        self._observed = self._dropped_units = self._most_available = 0
        for band, parts in enumerate(grid.bands):
            if parts:
                self._count(band, one_row_per_cell(grid, band, rows, scratch))
        self._refuse_nothing_left()
        units, times = grid.units[self.kept_units], grid.times[self.kept_times]
        self.axes = Axes(units, times, np.empty(0), time_order=rows.times.order)
        for measure in self.measures:
            self.axes = measure.conclude(self.axes)
        if self._dropped_units:
            rows.remarks.note(
                f"Dropped {counted(self._dropped_units, 'unit')} with fewer than "
                f"{rows.options.min_available} available times."
            )

    def _count(self, band: int, cells: Arrays) -> None:
        grid = self._grid
        unit = cells["cell"] // len(grid.times)
        if self._rows.options.min_available:
            kept = self._often_available(unit, cells["treatment"])
            unit, cells = unit[kept], {name: array[kept] for name, array in cells.items()}
        self.kept_units[band * grid.band_units :][unit] = True
        if not self.kept_times.all():
            self.kept_times[cells["cell"] - unit * len(grid.times)] = True
        assigned = cells["treatment"] != UNASSIGNED
        self._observed += int(np.count_nonzero(assigned & ~np.isnan(cells["outcome"])))
        cells = {**cells, "unit": unit}
        for measure in self.measures:
            measure.check(cells)

    def _often_available(self, unit: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        """Which rows belong to units that --min-available keeps."""
        available = np.bincount(unit, weights=treatment != UNASSIGNED)
        self._most_available = max(self._most_available, int(available.max()))
        kept = available[unit] >= self._rows.options.min_available
        self._dropped_units += len(np.unique(unit[~kept]))
        self._rows.remarks.leave_out("unit available too rarely", np.count_nonzero(~kept))
        return kept

    def _refuse_nothing_left(self) -> None:
        names = self._rows.names
        if not self.kept_units.any():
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
