"""A long table, of any size and in any row order, as blocks of a trial.

    source ─read→ coded parts ─merge→ labels, times ─sort→ bands ─check→ slabs ─→ blocks

Each part is read once, with no knowledge of the others. Labels are interpreted when all are known;
the rows are then sorted into bands of units, and each band is checked on its own. Every step but
the merge is a set of tasks, which a Crew runs in turn, on threads or on a cluster.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dcf.core.trial import Block
from dcf.ingest.cache import Cache
from dcf.ingest.census import Census
from dcf.ingest.columns import Columns
from dcf.ingest.crew import Crew
from dcf.ingest.formats.fingerprint import Contents, contents_of
from dcf.ingest.formats.piece import Reading
from dcf.ingest.gather import Gathering, Progress
from dcf.ingest.grid import sort_into_bands
from dcf.ingest.log import Remarks
from dcf.ingest.measures import Measure
from dcf.ingest.merged import Merged
from dcf.ingest.rows import Rows, read_units
from dcf.ingest.scratch import Arrays, Keeper, join
from dcf.ingest.shelf import DamagedRows
from dcf.ingest.slabs import Slab
from dcf.options.table import TableOptions

Cut = tuple[Sequence[Slab], slice]
"""Some consecutive slabs, and the units of a block among theirs."""


@dataclass(frozen=True)
class Finish:
    """Turns checked cells into a trial's."""

    measures: list[Measure]
    kept_times: np.ndarray

    def block(self, cut: Cut) -> Arrays:
        slabs, units = cut
        times = slice(None) if self.kept_times.all() else self.kept_times
        joined = join([slab.dense(len(self.kept_times)) for slab in slabs])
        dense = {role: array[units][:, times] for role, array in joined.items()}
        arrays: Arrays = {}
        for measure in self.measures:
            arrays |= measure.arrays(dense)
        return Block(**arrays).arrays()


class ScannedTable:
    """A table that has passed every check. Close it to free its scratch space."""

    def __init__(self, census: Census, keeper: Keeper) -> None:
        self.axes, self.account = census.axes, census.account()
        self.finish = Finish(census.measures, census.kept_times)
        self._slabs, self._keeper = census.slabs, keeper
        self._starts = np.cumsum([0, *(slab.kept.sum() for slab in self._slabs[:-1])])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._keeper.close()

    def cut(self, start: int, stop: int) -> Cut:
        """What `finish` needs for the units from `start` up to `stop`."""
        first, last = np.searchsorted(self._starts, [start, max(start, stop - 1)], "right") - 1
        offset = int(self._starts[first])
        return self._slabs[first : last + 1], slice(start - offset, stop - offset)

    def read(self, start: int, stop: int) -> Block:
        arrays = self.finish.block(self.cut(start, stop))
        return Block(**{name: np.require(a, requirements=["C", "W"]) for name, a in arrays.items()})


def read_parts(
    contents: Contents,
    options: TableOptions,
    crew: Crew,
    keeper: Keeper,
    cache: Cache | None = None,
    progress: Progress | None = None,
    columns: type[Columns] = Columns,
) -> Merged:
    """Every row of a table in codes, and every label that they stand for."""
    remarks = Remarks()
    reading = Reading(options, remarks, columns(options, remarks))
    parts = Gathering(contents, reading, crew, keeper, cache, progress or (lambda _: None))
    with closing(parts.in_order()) as in_order:
        return Merged(in_order, reading, keeper, cache if len(contents.files) > 1 else None)


def scan_table(
    source: Any,
    options: TableOptions,
    progress: Progress | None = None,
    crew: Crew | None = None,
    cache: Cache | None = None,
) -> ScannedTable:
    """Read and check a whole table; raise InputError if it cannot be used.

    `source` is a file, folder, glob or fsspec URL, a dataframe, or the Contents of one, which a
    `cache` needs to be identified. `progress` is told the rows read so far of a table in one part.
    """
    contents = source if isinstance(source, Contents) else contents_of(source)
    try:
        return _scan(contents, options, progress, crew or Crew(), cache)
    except DamagedRows:
        if cache is None:
            raise
    cache.suspect = True
    return _scan(contents, options, progress, crew or Crew(), cache)


def _scan(
    contents: Contents,
    options: TableOptions,
    progress: Progress | None,
    crew: Crew,
    cache: Cache | None,
) -> ScannedTable:
    with ExitStack() as on_failure, closing(crew.keeper()) as in_bands:
        with closing(crew.keeper()) as unsorted:
            merged = read_parts(contents, options, crew, unsorted, cache, progress)
            rows = Rows(merged, units := read_units(merged))
            grid = sort_into_bands(rows, units.labels, merged.chunks, crew, in_bands)
            del merged
        checked = on_failure.enter_context(closing(crew.keeper()))
        table = ScannedTable(Census(grid, rows, crew, checked), checked)
        on_failure.pop_all()
    return table
