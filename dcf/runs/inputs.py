"""The way in: `identify` an input cheaply, and then `read` it once, which checks all of it.

A kind of input is one subclass of `Input`, and a line in `_classify`.
"""

import hashlib
import json
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask
import xarray as xr

from dcf import schema
from dcf.core.errors import InputError
from dcf.core.trial import Axes
from dcf.execution.cluster import Deployment
from dcf.execution.executor import Backend, Executor, Threads
from dcf.execution.progress import Progress, showing
from dcf.execution.tasks import Blockwise
from dcf.ingest.cache import PartCache, changes_since, index_of, latest_index
from dcf.ingest.dataset import ScannedDataset, holds_all
from dcf.ingest.formats.fingerprint import contents_of, identified
from dcf.ingest.formats.frames import is_frame
from dcf.ingest.formats.listing import Contents
from dcf.ingest.log import describe_log
from dcf.ingest.table import ScannedTable, scan_table
from dcf.options.base import flag
from dcf.options.execution import ClusterOptions
from dcf.options.roles import RoleOptions
from dcf.options.simulation import SimulationOptions
from dcf.options.table import PROPENSITY_OPTIONS, TableOptions
from dcf.stages.simulate import simulate, simulated_axes
from dcf.store import datasets
from dcf.store.files import absolute, redact

_SECONDS_A_BYTE = 2e-8
_SECONDS_A_ROW = 3e-7
_SMALL_SECONDS = 0.04
"""To read one file or frame of less than this again costs less than to keep it."""
_ADDED_TO_A_STORE = {*RoleOptions.model_fields, *PROPENSITY_OPTIONS, "control"}
"""A store that lacks what these name is copied, as any dataset is."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Job:
    """What one command holds open until it ends."""

    progress: Progress
    locks: ExitStack
    """Closed after `stack`: the workers stop before a folder is let go."""
    stack: ExitStack
    deployment: Deployment


@contextmanager
def new_job(options: ClusterOptions) -> Iterator[Job]:
    with showing(options.quiet) as progress, ExitStack() as locks, ExitStack() as stack:
        yield Job(progress, locks, stack, Deployment(options, stack, progress))


@dataclass(frozen=True)
class CheckedInput:
    """An input that has passed every check."""

    axes: Axes
    blockwise: Callable[[], Blockwise] | None = None
    """Gives its trial; None if that is in a store already."""
    backend: Backend | None = None
    """The only one that can make those blocks, if not any can."""
    log: dict[str, Any] | None = None
    on_stored: Callable[[], None] = lambda: None

    def store(self, executor: Executor, url: str, key: str) -> None:
        """Write its trial at `url`, or the blocks that are not there yet."""
        assert self.blockwise is not None
        Executor(self.backend or executor.backend, executor.report).fill(self.blockwise(), url, key)
        self.on_stored()


class Input(ABC):
    name: str
    location: str | None = None
    """Where it is kept, if that is known."""
    readable: str | None = None
    """A store that workers must be able to read."""
    uses_dask = False
    """Whether its fingerprint or its checks compute on the active Dask client."""

    @cached_property
    @abstractmethod
    def fingerprint(self) -> str:
        """Changes when the content does, and not when it is only moved or touched.

        `read` replaces it if the content changes meanwhile.
        """

    @abstractmethod
    def read(self, job: Job, folder: str | None = None, lasting: bool = True) -> CheckedInput:
        """Check all of the input. What its blocks need stays open until the job ends.

        What is read may be kept in `folder`, which is locked: for a run that resumes, and if it is
        `lasting` for later ones too.
        """

    def load(self) -> xr.Dataset:
        """Its trial, with nothing written, and nothing said but warnings."""
        with new_job(ClusterOptions.parse({"quiet": True})) as job:
            checked = self.read(job)
            assert checked.blockwise is not None
            return checked.blockwise().lazy()


def trial_digest(source: Input, table: TableOptions) -> str:
    """Identifies the trial that `source` gives when it is read with these options."""
    return digest(source.fingerprint, table.changed())


class TableInput(Input):
    """Files or a dataframe. Runs may have left parts of it in `earlier` folders, latest first."""

    def __init__(self, source: Any, options: TableOptions, earlier: Sequence[str]) -> None:
        self.source, self.options = source, options
        self.location = None if is_frame(source) else absolute(source)
        self.name = redact(self.location or "a dataframe")
        self.uses_dask = dask.is_dask_collection(source)
        self._earlier = earlier if self.location else ()
        self._last_index = latest_index(self._earlier)

    @cached_property
    def _identified(self) -> Contents:
        return identified(contents_of(self.source), self._last_index.get("seals", {}))

    @cached_property
    def fingerprint(self) -> str:
        return self._identified.fingerprint

    def read(self, job: Job, folder: str | None = None, lasting: bool = True) -> CheckedInput:
        executor = Executor(Threads(), partial(job.progress.report, "ingest"))
        if folder is None:  # Nothing is kept, so the pass that makes the digests is spared.
            table = scan_table(self.source, self.options, executor, progress=job.progress)
            return self._checked(job.stack.enter_context(table), executor, job.progress)

        contents = self._identified
        cache = job.stack.enter_context(PartCache(folder, self._earlier))
        work = _SECONDS_A_BYTE * sum(file.size for file in contents.files)
        work += _SECONDS_A_ROW * sum(contents.lengths)
        alone = contents.kind == "file" or len(contents.lengths) == 1
        used_cache = None if alone and work < _SMALL_SECONDS else cache
        if used_cache and job.deployment.has_workers(work, self.uses_dask):
            executor = replace(executor, backend=job.deployment.backend(work, folder))
        table = scan_table(contents, self.options, executor, used_cache, job.progress)
        job.stack.enter_context(table)
        self._note_changes(table.log, job.progress)

        # Of a folder, what was read is kept. One file changes as a whole, if it changes.
        index = None
        if lasting and contents.kind == "files":
            index = index_of(contents, trial_digest(self, self.options), table.log)
        checked = self._checked(table, executor, job.progress)
        return replace(checked, on_stored=partial(cache.keep, index))

    @staticmethod
    def _checked(table: ScannedTable, executor: Executor, progress: Progress) -> CheckedInput:
        """Say what was read. Only the backend that scanned a table can reach its spilt rows."""
        for line in describe_log(table.log):
            progress.note(line)
        return CheckedInput(table.axes, table.blockwise, executor.backend, table.log)

    def _note_changes(self, log: dict[str, Any], progress: Progress) -> None:
        """Notice what changed during the reading, and log what changed since the last run."""
        before, now = self._identified.files, contents_of(self.source).files
        if [(f.path, f.stamp) for f in before] != [(f.path, f.stamp) for f in now]:
            # Nobody knows which state was read, so no other run may take it for its own.
            self.fingerprint = uuid.uuid4().hex
            progress.say(
                f"Warning: {self.name} changed while it was being read. This run uses what it "
                "read, and the next one will count the input as changed."
            )
        trial = trial_digest(self, self.options)
        if changes := changes_since(self._last_index, self._identified, trial):
            log["changes"] = changes

    def load(self) -> xr.Dataset:
        """In memory, for the spilt rows do not outlast the call."""
        with scan_table(self.source, self.options, Executor(Threads())) as table:
            for warning in table.log["warnings"]:
                Progress().say(f"Warning: {warning}")
            cells = table.read(0, len(table.axes.units)).arrays()
        trial = schema.dataset("trial", cells, schema.trial_frame(table.axes))
        return trial.chunk(unit=table.block_units)


class DatasetInput(Input):
    """An xarray dataset that is not one of dcf's stores, or one that lacks what is asked for."""

    uses_dask = True

    def __init__(self, dataset: xr.Dataset, options: TableOptions, url: str | None = None) -> None:
        self.dataset, self.options = dataset, options
        self.location = self.readable = url
        self.name = redact(url or "a dataset")

    @cached_property
    def _scanned(self) -> ScannedDataset:
        return ScannedDataset(self.dataset, self.options)

    @cached_property
    def fingerprint(self) -> str:
        return self._scanned.fingerprint

    def read(self, job: Job, folder: str | None = None, lasting: bool = True) -> CheckedInput:
        for note in self._scanned.remarks.notes:
            job.progress.note(note)
        for warning in self._scanned.remarks.warnings:
            job.progress.say(f"Warning: {warning}")
        # Arrays in this process's memory are written from here, and not sent to workers first.
        is_lazy = any(array.chunks for array in self.dataset.data_vars.values())
        backend = None if is_lazy else Threads(1)
        return CheckedInput(self._scanned.axes, self._scanned.blockwise, backend)


class SimulatedInput(Input):
    name = "a simulation"

    def __init__(self, options: SimulationOptions) -> None:
        self.options = options

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.options.changed())

    def read(self, job: Job, folder: str | None = None, lasting: bool = True) -> CheckedInput:
        return CheckedInput(simulated_axes(self.options), partial(simulate, self.options))


class StoreInput(Input):
    """A trial store, which is used where it is."""

    def __init__(self, url: str) -> None:
        self.url = self.readable = self.location = url
        self.name, self.trial = redact(url), datasets.open_store(url, "trial")

    @cached_property
    def fingerprint(self) -> str:
        return datasets.store_fingerprint(self.url)

    def read(self, job: Job, folder: str | None = None, lasting: bool = True) -> CheckedInput:
        if not datasets.is_whole(self.url, thorough=False):
            raise InputError(
                f"{self.name} has a missing or corrupt chunk. Repeat the command that wrote it."
            )
        return CheckedInput(schema.axes_of(self.trial))

    def load(self) -> xr.Dataset:
        return self.trial


def identify(
    source: Any, options: TableOptions, job: Job | None = None, earlier: Sequence[str] = ()
) -> Input:
    """What `source` is, found without reading its cells.

    `earlier` are the folders in which runs may have left what they read, latest first.
    """
    found = _classify(source, options, earlier)
    if job and found.uses_dask:
        job.deployment.require_active_client(found.readable)
    return found


def _classify(source: Any, options: TableOptions, earlier: Sequence[str]) -> Input:
    if isinstance(source, SimulationOptions):
        _refuse_table_options(options, "a simulation", RoleOptions.model_fields)
        return SimulatedInput(source)
    if isinstance(source, xr.Dataset):
        url = datasets.origin(source, map(str, source.data_vars))
        if url and _is_unchanged_store(source, url) and holds_all(source, options):
            return StoreInput(url)
        return DatasetInput(source, options)
    if is_frame(source):
        return TableInput(source, options, earlier)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A trial is a path, a dataframe or an xarray Dataset, not {type(source).__name__}."
        )
    url = absolute(source)
    if not datasets.is_zarr(url):
        return TableInput(source, options, earlier)
    if datasets.is_trial_store(url):
        _refuse_table_options(options, "a trial store", _ADDED_TO_A_STORE)
        store = StoreInput(url)
        return store if holds_all(store.trial, options) else DatasetInput(store.trial, options, url)
    return DatasetInput(datasets.open_any_zarr(url), options, url)


def _refuse_table_options(options: TableOptions, what: str, allowed: Collection[str]) -> None:
    given = [n for n, value in options.changed().items() if value != n and n not in allowed]
    if given:
        raise InputError(f"{flag(given[0])} is for reading tables, and the input is {what}.")


def _is_unchanged_store(trial: xr.Dataset, url: str) -> bool:
    if datasets.store_kind(url) != "trial":
        return False
    stored = datasets.open_store(url, "trial")
    return set(stored.variables) == set(trial.variables) and stored.coords.equals(trial.coords)
