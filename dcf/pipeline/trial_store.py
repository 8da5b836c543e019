"""Making a trial store on its own, for `dcf ingest` and `dcf simulate`."""

from contextlib import ExitStack
from typing import Any

import xarray as xr

from dcf.errors import InputError
from dcf.options.execution import ClusterOptions
from dcf.options.table import TableOptions
from dcf.pipeline.cluster import Cluster
from dcf.pipeline.durable import fill_store, trial_key
from dcf.pipeline.executors import Executor, InOrder
from dcf.pipeline.inputs import CopiedInput, classify, trial_digest
from dcf.pipeline.progress import Progress, showing
from dcf.store import datasets
from dcf.store.files import (
    Location,
    absolute,
    holds_files,
    is_within,
    move_store,
    redact,
    remove,
    remove_partial_files,
    storage_faults,
)

_INCOMING = ".incoming"
_SECONDS_PER_CELL = 2e-7


def _refuse_occupied(url: str, source: CopiedInput, key: str, overwrite: bool) -> None:
    place = source.location
    if place and (is_within(place, url) or is_within(url, place)):
        raise InputError(
            f"--out {redact(url)} overlaps the input {source.name}. Give it a path of its own."
        )
    if (there := trial_key(url)) not in (None, key) and not overwrite:
        raise InputError(
            f"{redact(url)} holds a trial from other input or settings. Use another --out, "
            "or --overwrite to replace it."
        )
    if there is None and holds_files(url):
        raise InputError(
            f"{redact(url)} is there already, and is not a trial store. Give --out a new path, "
            "such as trial.zarr."
        )


def _write(source: CopiedInput, url: str, key: str, executor: Executor, progress: Progress) -> None:
    # Another trial stays until the new one is whole, for the input may be a view of it.
    target = url if trial_key(url) in (None, key) else url + _INCOMING
    if trial_key(target) not in (None, key):
        remove(target)
    remove_partial_files(target)
    executor.check(target.rsplit("/", 1)[0], source.readable)
    fill_store(
        source.blockwise(),
        target,
        key,
        executor,
        lambda step, done, total, _: progress.update("ingest", step, done, total),
    )
    if target != url:
        move_store(target, url)
    progress.finish("ingest", "done")


def write_trial(
    trial: Any, out: Location, table: TableOptions, options: ClusterOptions
) -> xr.Dataset:
    """Store a trial at `out`, resuming or doing nothing if it is the same as the one there."""
    with storage_faults(url := absolute(out)), ExitStack() as stack:
        source, cluster = classify(trial, table), Cluster(options, stack)
        if not isinstance(source, CopiedInput):
            raise InputError(f"{source.name} is a trial store already; use it where it is.")
        progress = stack.enter_context(showing(options.quiet))
        cluster.check_for(source)
        key = trial_digest(source, table)
        if datasets.stamp_of(url + _INCOMING).get("dcf_key") == key:
            move_store(url + _INCOMING, url)  # An earlier command was cut short at this step.
        if trial_key(url) == key and datasets.is_whole(url):
            progress.note(f"Nothing to do: {url} holds this trial.")
        else:
            units, times = source.check(stack, progress).shape
            key = trial_digest(source, table)  # The input may have changed as it was read.
            _refuse_occupied(url, source, key, options.overwrite)
            work = units * times * _SECONDS_PER_CELL
            executor = InOrder() if source.needs_this_process else cluster.executor(work)
            _write(source, url, key, executor, progress)
        return datasets.open_store(url, "trial")
