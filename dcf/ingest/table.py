"""A long table, of any size and in any row order, as blocks of a trial.

    source ─batches→ coded rows ─labels, times→ rows ─grid→ bands ─census→ blocks

The source is read once. Labels are interpreted when all are known; the rows are then sorted
into bands of units, and each band is checked and served on its own.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, Self

import numpy as np

from dcf.ingest.account import Remarks
from dcf.ingest.census import Census
from dcf.ingest.coded import CodedRows
from dcf.ingest.columns import Columns
from dcf.ingest.formats.batches import Batches
from dcf.ingest.formats.piece import Reading
from dcf.ingest.grid import Grid, sort_into_bands
from dcf.ingest.rows import Rows
from dcf.ingest.scratch import Arrays, Scratch
from dcf.options.table import TableOptions
from dcf.trial import UNASSIGNED, Block


class ScannedTable:
    """A table that has passed every check. Close it to free its scratch space."""

    def __init__(self, grid: Grid, census: Census, scratch: Scratch) -> None:
        self.axes = census.axes
        self.account = census.account()
        self._grid, self._census, self._scratch = grid, census, scratch
        kept = np.flatnonzero(census.kept_units)
        self._band_starts = np.searchsorted(kept, np.arange(len(grid.bands)) * grid.band_units)
        self._last: tuple[int, Block] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.close()

    def read(self, start: int, stop: int) -> Block:
        """The units from `start` up to `stop`. Reading in rising order costs least."""
        first, last = np.searchsorted(self._band_starts, [start, max(start, stop - 1)], "right") - 1
        blocks = []
        for band in range(first, last + 1):
            offset = self._band_starts[band]
            blocks.append(self._band(band).take(slice(max(0, start - offset), stop - offset)))
        return Block.concatenate(blocks)

    def _band(self, band: int) -> Block:
        if self._last is None or self._last[0] != band:
            self._last = band, self._fill(band)
        return self._last[1]

    def _fill(self, band: int) -> Block:
        grid, census = self._grid, self._census
        dense: Arrays = {}
        for stored in grid.bands[band] or [self._no_rows]:
            cells = stored()
            positions = cells["cell"].astype(np.intp)
            for role in census.roles:
                if role not in dense:
                    blank = np.nan if cells[role].dtype.kind == "f" else UNASSIGNED
                    dense[role] = np.full(grid.band_cells, blank, cells[role].dtype)
                dense[role][positions] = cells[role]
        units = np.flatnonzero(census.kept_units[band * grid.band_units :][: grid.band_units])
        dense = {name: array.reshape(grid.band_units, -1)[units] for name, array in dense.items()}
        if not census.kept_times.all():
            dense = {name: array[:, census.kept_times] for name, array in dense.items()}
        arrays: Arrays = {}
        for measure in census.measures:
            arrays |= measure.arrays(dense)
        return Block(**arrays)

    def _no_rows(self) -> Arrays:
        """The types of a band's arrays, for a band whose units have no rows."""
        some = next(filter(None, self._grid.bands))[0]()
        return {name: array[:0] for name, array in some.items()}


def scan_table(
    source: Any, options: TableOptions, progress: Callable[[int], None] | None = None
) -> ScannedTable:
    """Read and check a whole table; raise InputError if it cannot be used.

    `source` is a file, folder, glob or fsspec URL, or a pandas or Dask dataframe. `progress` is
    called with the number of rows read so far. Nothing is written but anonymous scratch files.
    """
    remarks = Remarks()
    reading = Reading(options, remarks, Columns(options, remarks))
    with ExitStack() as on_failure:
        scratch = on_failure.enter_context(closing(Scratch()))
        with closing(Scratch()) as unsorted:
            coded = CodedRows(
                Batches(source, reading), reading, unsorted, progress or (lambda _: None)
            )
            rows = Rows(coded)
            grid = sort_into_bands(rows, scratch)
        table = ScannedTable(grid, Census(grid, rows, scratch), scratch)
        on_failure.pop_all()
    return table
