"""The last checks on a grid's cells, and the count of which units, times and arms remain."""

from typing import Any

import numpy as np

from dcf.errors import InputError
from dcf.ingest.grid import Grid
from dcf.ingest.measures import Outcomes, Propensities
from dcf.ingest.repeats import one_row_per_cell
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Scratch
from dcf.labels import counted, label_text
from dcf.trial import UNASSIGNED, Axes


class Census:
    """Visits every band once. Labels that only dropped rows had are not part of the trial."""

    def __init__(self, grid: Grid, rows: Rows, scratch: Scratch) -> None:
        self._grid, self._rows = grid, rows
        self.outcomes = Outcomes(rows)
        self.propensities = Propensities(rows) if "propensity" in rows.names else None
        if self.propensities is None and rows.options.propensity_of:
            raise InputError("--propensity-of needs a column: name it with --propensity.")
        self.kept_units = np.zeros(len(grid.units), bool)
        self.kept_times = np.zeros(len(grid.times), bool)
        self.level_counts = {r: np.zeros(len(c.labels), np.int64) for r, c in rows.levels.items()}
        self._observed = self._dropped_units = self._most_available = 0
        for band, parts in enumerate(grid.bands):
            if parts:
                self._count(band, one_row_per_cell(grid, band, rows, scratch))
        self._refuse_nothing_left()
        self.axes = self._axes()
        self.outcomes.conclude()
        if self.propensities:
            self.propensities.conclude(self.axes.arms)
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
        for role, counts in self.level_counts.items():
            counts += np.bincount(cells[role] + 1, minlength=len(counts) + 1)[1:]
        assigned = cells["treatment"] != UNASSIGNED
        self._observed += int(np.count_nonzero(assigned & ~np.isnan(cells["outcome"])))
        self.outcomes.check(cells)
        if self.propensities:
            self.propensities.check(cells)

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
        if not self.level_counts["treatment"].any():
            where = f" where column {names['available']!r} allows" if "available" in names else ""
            raise InputError(f"Column {names['treatment']!r} gives no row an arm{where}.")
        if not self._observed:
            raise InputError(f"Column {names['outcome']!r} has no value in any row with an arm.")
        if "context" in names and not self.level_counts["context"].any():
            raise InputError(
                f"Column {names['context']!r} is blank throughout; --context '' ignores it."
            )

    def _axes(self) -> Axes:
        levels = {r: c.labels[self.level_counts[r] > 0] for r, c in self._rows.levels.items()}
        return Axes(
            units=self._grid.units[self.kept_units],
            times=self._grid.times[self.kept_times],
            arms=levels["treatment"],
            categories=levels.get("context"),
            has_propensity=self.propensities is not None,
            time_order=self._rows.times.order,
        )

    def account(self) -> dict[str, Any]:
        counts, remarks = self.level_counts["treatment"], self._rows.remarks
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
