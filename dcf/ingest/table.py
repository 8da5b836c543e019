"""A long table, of any size and in any row order, as blocks of a trial.

    source ─read→ coded parts ─merge→ labels, times ─sort→ bands ─check→ slabs ─→ blocks

Each part is read once, with no knowledge of the others. Labels are interpreted when all are known;
the rows are then sorted into bands of units, and each band is checked on its own. Every step but
the merge is a set of tasks, which an executor runs on threads or on a cluster.
"""

import uuid
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dcf import schema
from dcf.core.reduction import Arrays
from dcf.core.trial import Block
from dcf.execution.executor import Executor
from dcf.execution.progress import Progress
from dcf.execution.tasks import Blockwise, Task, shared, spans, store_rows
from dcf.ingest.bands import sort_into_bands
from dcf.ingest.cache import PartCache
from dcf.ingest.columns import ColumnFinder
from dcf.ingest.counts import CountedCells, Slab, check_and_count
from dcf.ingest.dictionaries import MergedParts, RowDecoder, read_units
from dcf.ingest.formats.fingerprint import Contents, contents_of
from dcf.ingest.formats.piece import Reading
from dcf.ingest.gather import Gathering
from dcf.ingest.log import Remarks
from dcf.ingest.measures import Measure
from dcf.ingest.spill import DamagedRows, LocalSpill, SharedSpill, Spill, join
from dcf.options.table import TableOptions
from dcf.schema.trial import variables_of

Cut = tuple[Sequence[Slab], slice]
"""Some consecutive slabs, and the units of a block among theirs."""


@dataclass(frozen=True)
class _Finish:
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
    """A table that has passed every check. Close it to free its spilt rows."""

    def __init__(self, counted: CountedCells, spill: Spill) -> None:
        self.axes, self.log = counted.axes, counted.log
        self.block_units = store_rows(len(self.axes.times))
        self._finish = _Finish(counted.measures, counted.kept_times)
        self._slabs, self._spill = counted.slabs, spill
        self._starts = np.cumsum([0, *(slab.kept.sum() for slab in self._slabs[:-1])])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spill.close()

    def _cut(self, start: int, stop: int) -> Cut:
        """What `_Finish` needs for the units from `start` up to `stop`."""
        first, last = np.searchsorted(self._starts, [start, max(start, stop - 1)], "right") - 1
        offset = int(self._starts[first])
        return self._slabs[first : last + 1], slice(start - offset, stop - offset)

    def read(self, start: int, stop: int) -> Block:
        arrays = self._finish.block(self._cut(start, stop))
        return Block(**{name: np.require(a, requirements=["C", "W"]) for name, a in arrays.items()})

    def blockwise(self, executor: Executor) -> Blockwise:
        """Its trial, as tasks for the executor that scanned it."""
        axes, rows = self.axes, self.block_units
        finish = executor.keep(shared(self._finish))
        cuts = (shared(self._cut(*span)) for span in spans(len(axes.units), rows))
        tasks = [Task(_Finish.block, finish, cut) for cut in cuts]
        return Blockwise("trial", schema.trial_frame(axes), variables_of(axes), rows, tasks)


def read_parts(
    contents: Contents,
    options: TableOptions,
    executor: Executor,
    spill: Spill,
    cache: PartCache | None = None,
    progress: Progress | None = None,
    columns: type[ColumnFinder] = ColumnFinder,
) -> MergedParts:
    """Every row of a table in codes, and every label that they stand for."""
    remarks = Remarks()
    reading = Reading(options, remarks, columns(options, remarks))
    parts = Gathering(contents, reading, executor, spill, cache, progress or Progress())
    with closing(parts.in_order()) as in_order:
        return MergedParts(in_order, reading, spill, cache if len(contents.files) > 1 else None)


def scan_table(
    source: Any,
    options: TableOptions,
    executor: Executor | None = None,
    cache: PartCache | None = None,
    progress: Progress | None = None,
) -> ScannedTable:
    """Read and check a whole table; raise InputError if it cannot be used.

    `source` is a file, folder, glob or fsspec URL, a dataframe, or the Contents of one, which a
    `cache` needs to be identified. A remote executor needs a cache, whose folder its workers see.
    """
    contents = source if isinstance(source, Contents) else contents_of(source)
    executor = executor or Executor()
    try:
        return _scan(contents, options, executor, cache, progress)
    except DamagedRows:
        if cache is None:
            raise
    cache.suspect = True
    return _scan(contents, options, executor, cache, progress)


def _scan(
    contents: Contents,
    options: TableOptions,
    executor: Executor,
    cache: PartCache | None,
    progress: Progress | None,
) -> ScannedTable:
    def new_spill() -> Spill:
        if cache and executor.is_remote:
            return SharedSpill(f"{cache.folder}/{uuid.uuid4().hex}.work")
        return LocalSpill()

    with ExitStack() as on_failure, closing(new_spill()) as in_bands:
        with closing(new_spill()) as unsorted:
            merged = read_parts(contents, options, executor, unsorted, cache, progress)
            rows = RowDecoder(merged, units := read_units(merged))
            grid = sort_into_bands(rows, units.labels, merged.chunks, executor, in_bands)
            del merged
        checked = on_failure.enter_context(closing(new_spill()))
        table = ScannedTable(check_and_count(grid, rows, executor, checked), checked)
        on_failure.pop_all()
    return table
