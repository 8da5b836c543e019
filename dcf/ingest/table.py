"""A long table, of any size and in any row order, as blocks of a trial.

    source ─read→ coded parts ─merge→ labels, times ─sort→ bands ─check→ slabs ─→ blocks

Each part is read once, with no knowledge of the others. Labels are interpreted when all are known;
the rows are then sorted into bands of units, and each band is checked on its own. Every step but
the merge is a set of tasks, which an executor runs on threads or on a cluster.
"""

import operator
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any, Self

import numpy as np

from dcf.core.errors import InputError
from dcf.core.labels import counted, label_text
from dcf.core.reduction import STACKED, Arrays, Sums, add
from dcf.core.trial import Axes, Block
from dcf.execution.executor import Executor
from dcf.execution.progress import Progress
from dcf.execution.tasks import Blockwise, Task, shared, spans, store_rows
from dcf.ingest.bands import UnitBand, sort_into_bands
from dcf.ingest.cache import PartCache
from dcf.ingest.columns import ColumnFinder
from dcf.ingest.dictionaries import MergedParts, RowDecoder, read_units
from dcf.ingest.formats.fingerprint import contents_of
from dcf.ingest.formats.listing import Contents
from dcf.ingest.formats.piece import Reading
from dcf.ingest.gather import Gathering
from dcf.ingest.measures import Clusters, Features, Levels, Measure, Outcomes, Weights
from dcf.ingest.propensities import FixedPropensity, Propensities
from dcf.ingest.slabs import Slab, check_band
from dcf.ingest.spill import DamagedRows, LocalSpill, SharedSpill, Spill, join
from dcf.options.table import TableOptions

Cut = tuple[Sequence[Slab], slice]
"""Some consecutive slabs, and the units of a block among theirs."""


def _measures(rows: RowDecoder, arms: Levels) -> list[Measure]:
    """One for each variable that the trial will have. The arms come first: others need them."""
    options = rows.options
    measures: list[Measure] = [arms, Outcomes(rows)]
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
        measures.append(Weights(rows, "weights"))
    if "cluster" in rows.names:
        measures.append(Clusters(rows, "cluster"))
    return measures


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


def _block(measures: list[Measure], kept_times: np.ndarray, cut: Cut) -> Arrays:
    """Checked cells as a trial's. `kept_times` says which of the table's times that has."""
    slabs, units = cut
    times = slice(None) if kept_times.all() else kept_times
    joined = join([slab.dense(len(kept_times)) for slab in slabs])
    dense = {role: array[units][:, times] for role, array in joined.items()}
    arrays: Arrays = {}
    for measure in measures:
        arrays |= measure.arrays(dense)
    return Block(**arrays).arrays()


class ScannedTable:
    """A table that has passed every check. Labels that only dropped rows had are not its trial's.

    Making it visits every band once, and leaves the cells in `spill`. Close it to free them.
    """

    def __init__(
        self, bands: list[UnitBand], rows: RowDecoder, executor: Executor, spill: Spill
    ) -> None:
        self._executor, self._spill, arms = executor, spill, Levels(rows, "treatment")
        self._measures = _measures(rows, arms)
        self._slabs: list[Slab] = []
        total = add(self._check(bands, rows))
        _refuse_nothing_left(total, rows)
        self._kept_times = total["kept_times"]
        self._starts = np.cumsum([0, *(slab.kept.sum() for slab in self._slabs[:-1])])

        units = np.concatenate([band.units for band in bands])[total[STACKED]["kept_units"]]
        times = bands[0].times[self._kept_times]
        self.block_units = store_rows(len(times))
        self.axes = Axes(units, times, np.empty(0), time_order=rows.times.order)
        for position, measure in enumerate(self._measures):
            self.axes = measure.conclude(self.axes, total["measures"][position])
        if total["dropped_units"]:
            rows.remarks.note(
                f"Dropped {counted(total['dropped_units'], 'unit')} with fewer than "
                f"{rows.options.min_available} available times."
            )
        self.log = _log(rows, self.axes, arms.counts, total["observed"])

    def _check(self, bands: list[UnitBand], rows: RowDecoder) -> Iterator[Sums]:
        check = partial(check_band, rows, self._measures, self._spill)
        for sums, remarks, slabs in self._executor.stream("check", check, bands):
            rows.remarks.absorb(remarks)
            self._slabs += slabs
            yield sums

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spill.close()

    def _cut(self, start: int, stop: int) -> Cut:
        """What `_block` needs for the units from `start` up to `stop`."""
        first, last = np.searchsorted(self._starts, [start, max(start, stop - 1)], "right") - 1
        offset = int(self._starts[first])
        return self._slabs[first : last + 1], slice(start - offset, stop - offset)

    def read(self, start: int, stop: int) -> Block:
        arrays = _block(self._measures, self._kept_times, self._cut(start, stop))
        return Block(**{name: np.require(a, requirements=["C", "W"]) for name, a in arrays.items()})

    def blockwise(self) -> Blockwise:
        """Its trial, as tasks that only the executor which scanned it can run."""
        axes, rows = self.axes, self.block_units
        block = self._executor.keep(shared(partial(_block, self._measures, self._kept_times)))
        cuts = (shared(self._cut(*span)) for span in spans(len(axes.units), rows))
        return Blockwise.of_trial(axes, rows, [Task(operator.call, block, cut) for cut in cuts])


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
    reading = Reading(options, columns)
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

    def new_spill() -> Spill:
        if cache and executor.is_remote:
            return SharedSpill(f"{cache.folder}/{uuid.uuid4().hex}.work")
        return LocalSpill()

    def scan() -> ScannedTable:
        with ExitStack() as on_failure, closing(new_spill()) as in_bands:
            with closing(new_spill()) as unsorted:
                merged = read_parts(contents, options, executor, unsorted, cache, progress)
                rows = RowDecoder(merged, units := read_units(merged))
                bands = sort_into_bands(rows, units.labels, merged.chunks, executor, in_bands)
                del merged
            checked = on_failure.enter_context(closing(new_spill()))
            table = ScannedTable(bands, rows, executor, checked)
            on_failure.pop_all()
        return table

    if cache:
        with suppress(DamagedRows):
            return scan()
        cache.suspect = True
    return scan()
