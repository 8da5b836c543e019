"""Making a trial store on its own, for `dcf ingest` and `dcf simulate`."""

import os
from typing import Any

import xarray as xr

from dcf.core.errors import InputError
from dcf.execution.executor import Executor
from dcf.ingest.cache import PartCache, latest_index
from dcf.options.execution import ClusterOptions
from dcf.options.table import TableOptions
from dcf.runs.inputs import Input, StoreInput, identify, new_job, trial_digest
from dcf.store import datasets, switch
from dcf.store.datasets import trial_key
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


def _refuse_occupied(url: str, source: Input, key: str, overwrite: bool) -> None:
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


def _target(url: str, key: str) -> str:
    """Where to write, cleared of what cannot be resumed. Another trial stays in the meantime."""
    target = url if trial_key(url) in (None, key) else switch.staging_of_store(url)
    if trial_key(target) not in (None, key):
        remove(target)
    remove_partial_files(target)
    return target


def write_trial(
    trial: Any, out: Location, table: TableOptions, options: ClusterOptions
) -> xr.Dataset:
    """Store a trial at `out`, resuming or doing nothing if it is the same as the one there."""
    with storage_faults(url := absolute(out)), new_job(options) as job:
        read_folder, has_room = _home(url, "read"), _has_room_beside(url)
        source = identify(trial, table, job, [read_folder] if trial_key(url) else [])
        if isinstance(source, StoreInput):
            raise InputError(f"{source.name} is a trial store already; use it where it is.")
        key = trial_digest(source, table)
        is_switching = has_room and switch.is_store_committed(url)
        if not is_switching and trial_key(url) == key and datasets.is_whole(url):
            job.progress.note(f"Nothing to do: {url} holds this trial.")
            return datasets.open_store(url, "trial")

        still_held = job.locks.enter_context(locked(url, _home(url, "lock")))
        if has_room:
            switch.complete_store(url)
        if not trial_key(url) and latest_index([read_folder]):
            PartCache(read_folder).keep(None)  # Whoever deleted the store meant to start afresh.
        checked = source.read(job, read_folder, lasting=has_room)
        key = trial_digest(source, table)  # The input may have changed as it was read.
        _refuse_occupied(url, source, key, options.overwrite)

        def report(step: str, done: int, total: int, reused: int) -> None:
            job.progress.update("ingest", step, done, total)
            still_held()

        units, times = checked.axes.shape
        backend = checked.backend or job.deployment.backend(units * times * _SECONDS_PER_CELL)
        target = _target(url, key)
        backend.check(_home(url, "lock"), source.readable)
        checked.store(Executor(backend, report), target, key)
        if target != url:
            switch.complete_store(url)
        job.progress.finish("ingest", "done")
        return datasets.open_store(url, "trial")
