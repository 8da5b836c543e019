"""Making a trial store on its own, for `dcf ingest` and `dcf simulate`."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import xarray as xr

from dcf.core.errors import InputError
from dcf.execution.cluster import Cluster
from dcf.execution.durable import fill_store, trial_key
from dcf.execution.executors import Backend
from dcf.execution.progress import Progress, showing
from dcf.ingest.cache import Cache, latest_index
from dcf.options.execution import ClusterOptions
from dcf.options.table import TableOptions
from dcf.runs.inputs import CopiedInput, classify, trial_digest
from dcf.store import datasets
from dcf.store.faults import storage_faults
from dcf.store.files import (
    WORK_FOLDER,
    Location,
    absolute,
    holds_files,
    is_local,
    is_within,
    redact,
    remove,
    remove_partial_files,
)
from dcf.store.lock import locked
from dcf.store.switch import move

_INCOMING = ".incoming"
_SECONDS_PER_CELL = 2e-7
"""Rough: it only decides whether writing a trial repays starting worker processes."""


def _has_room_beside(url: str) -> bool:
    """False for the top of a bucket, and for a folder in one that is not ours to write in."""
    if not is_local(url):
        return "/" in url.split("://", 1)[1]
    parent = os.path.dirname(os.path.realpath(url))
    return not os.path.isdir(parent) or os.access(parent, os.W_OK)


def _home(url: str, purpose: str) -> str:
    """Beside the store if possible, where it outlasts a replacement and troubles no reader."""
    if not _has_room_beside(url):
        return f"{url}/{WORK_FOLDER}" + ("" if purpose == "lock" else f"/{purpose}")
    parent, name = (absolute(os.path.realpath(url)) if is_local(url) else url).rsplit("/", 1)
    return f"{parent}/.{name}.{purpose}"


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
    if there not in (None, key) and not _has_room_beside(url):
        raise InputError(
            f"The trial in {redact(url)} must stay until its replacement is whole, and that cannot "
            "be written beside it. Use another --out."
        )
    if there is None and holds_files(url):
        raise InputError(
            f"{redact(url)} is there already, and is not a trial store. Give --out a new path, "
            "such as trial.zarr."
        )


def _write(
    source: CopiedInput,
    url: str,
    key: str,
    executor: Backend,
    progress: Progress,
    still_held: Callable[[], None],
) -> None:
    def report(step: str, done: int, total: int, _: int) -> None:
        progress.update("ingest", step, done, total)
        still_held()

    # Another trial stays until the new one is whole.
    target = url if trial_key(url) in (None, key) else url + _INCOMING
    if trial_key(target) not in (None, key):
        remove(target)
    remove_partial_files(target)
    executor.check(_home(url, "lock"), source.readable)
    fill_store(source.blockwise(), target, key, executor, report)
    if target != url:
        move(target, url)
    source.stored()
    progress.finish("ingest", "done")


def _is_switching(url: str) -> bool:
    """Whether a command was cut short as it put a whole trial in the place of another."""
    return _has_room_beside(url) and datasets.store_kind(url + _INCOMING) == "trial"


def write_trial(
    trial: Any, out: Location, table: TableOptions, options: ClusterOptions
) -> xr.Dataset:
    """Store a trial at `out`, resuming or doing nothing if it is the same as the one there."""
    with storage_faults(url := absolute(out)), ExitStack() as stack:
        # The workers stop before the store is let go, so the lock has a place of its own.
        hold = stack.enter_context(ExitStack())
        source = classify(trial, table)
        if not isinstance(source, CopiedInput):
            raise InputError(f"{source.name} is a trial store already; use it where it is.")
        progress = stack.enter_context(showing(options.quiet))
        cluster = Cluster(options, stack, progress)
        if source.uses_dask:
            cluster.require_active_client(source.readable)
        if trial_key(url):
            source.recall([_home(url, "read")])
        key = trial_digest(source, table)
        if not _is_switching(url) and trial_key(url) == key and datasets.is_whole(url):
            progress.note(f"Nothing to do: {url} holds this trial.")
            return datasets.open_store(url, "trial")
        still_held = hold.enter_context(locked(url, _home(url, "lock")))
        if _is_switching(url):
            move(url + _INCOMING, url)
        if not trial_key(url) and latest_index([_home(url, "read")]):
            Cache(_home(url, "read")).keep(None)  # Whoever deleted the store meant to start afresh.
        source.work_in(_home(url, "read"), cluster, lasting=_has_room_beside(url))
        units, times = source.check(stack, progress).shape
        key = trial_digest(source, table)  # The input may have changed as it was read.
        _refuse_occupied(url, source, key, options.overwrite)
        work = units * times * _SECONDS_PER_CELL
        executor = source.executor(lambda: cluster.executor(work))
        _write(source, url, key, executor, progress, still_held)
        return datasets.open_store(url, "trial")
