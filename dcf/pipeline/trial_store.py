"""Making a trial store on its own, for `dcf ingest` and `dcf simulate`."""

from contextlib import ExitStack
from typing import Any

import xarray as xr

from dcf.errors import InputError
from dcf.options.execution import ClusterOptions
from dcf.options.table import TableOptions
from dcf.pipeline.cluster import Cluster
from dcf.pipeline.durable import fill_store
from dcf.pipeline.executors import InOrder
from dcf.pipeline.inputs import CopiedInput, classify, digest
from dcf.pipeline.progress import showing
from dcf.store import datasets
from dcf.store.files import Location, absolute, children, exists, is_file, move, redact, remove

_THREADED_CELLS = 2**25
"""Up to here, threads finish before worker processes would have paid for their start."""


def _refuse_occupied(url: str, key: str, overwrite: bool) -> None:
    stamp = datasets.stamp_of(url)
    if stamp.get("dcf_store") == "trial":
        if stamp.get("dcf_key") != key and not overwrite:
            raise InputError(
                f"{redact(url)} holds a trial from other input or settings. Use another --out, "
                "or --overwrite to replace it."
            )
    elif is_file(url) or (children(url) and not datasets.is_begun(url)):
        raise InputError(
            f"{redact(url)} is there already, and is not a trial store. Give --out a new path, "
            "such as trial.zarr."
        )


def write_trial(
    trial: Any, out: Location, table: TableOptions, options: ClusterOptions
) -> xr.Dataset:
    """Store a trial at `out`, resuming or doing nothing if it is the same as the one there."""
    url, source = absolute(out), classify(trial, table)
    if not isinstance(source, CopiedInput):
        raise InputError(f"{source.name} is a trial store already; use it where it is.")
    key = digest(source.fingerprint, table.changed())
    with ExitStack() as stack:
        progress = stack.enter_context(showing(options.quiet))
        there = datasets.stamp_of(url).get("dcf_key")
        if there == key and datasets.is_whole(url):
            progress.note(f"Nothing to do: {url} holds this trial.")
            return datasets.open_store(url, "trial")
        units, times = source.check(stack, progress).shape
        _refuse_occupied(url, key, options.overwrite)
        executor = (
            InOrder()
            if source.needs_this_process
            else Cluster(options, stack).executor(units * times <= _THREADED_CELLS)
        )
        # The old trial stays until the new one is whole, for the input may be a view of it.
        replacing = there != key and exists(f"{url}/zarr.json")
        target = f"{url}.incoming" if replacing else url
        executor.check_stores(target.rsplit("/", 1)[0], source.readable)
        fill_store(
            source.blockwise(),
            target,
            key,
            executor,
            lambda step, done, total, _: progress.update("ingest", step, done, total),
        )
        if replacing:
            datasets.unseal(url)
            remove(url)
            move(target, url)
        progress.finish("ingest", "done")
    return datasets.open_store(url, "trial")
