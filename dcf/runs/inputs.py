"""The kinds of input, behind one face: identify it cheaply, check it, and make a trial of it."""

import hashlib
import json
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, Any

import dask
import xarray as xr

from dcf import schema
from dcf.core.errors import InputError
from dcf.core.trial import Axes
from dcf.execution.executor import Executor
from dcf.execution.executors import Backend, InOrder
from dcf.execution.progress import Progress
from dcf.execution.tasks import Blockwise, Task, shared, spans, store_rows
from dcf.ingest.cache import Cache, latest_index
from dcf.ingest.changes import changes_since, index_of
from dcf.ingest.dataset import Adopted, holds_all
from dcf.ingest.formats.fingerprint import Contents, contents_of, identified
from dcf.ingest.formats.frames import is_frame
from dcf.ingest.log import describe_log
from dcf.ingest.table import Finish, scan_table
from dcf.options.base import flag
from dcf.options.roles import RoleOptions
from dcf.options.simulation import SimulationOptions
from dcf.options.table import PROPENSITY_OPTIONS, TableOptions
from dcf.runs.crew import OnCluster, Threads
from dcf.schema.trial import variables_of
from dcf.stages.simulate import simulate, simulated_axes
from dcf.store import datasets
from dcf.store.files import absolute, redact

if TYPE_CHECKING:
    from dcf.execution.cluster import Cluster

_SECONDS_A_BYTE = 2e-8
_SECONDS_A_ROW = 3e-7
_SMALL_SECONDS = 0.04
"""To read one file or frame of less than this again costs less than to keep it."""
_ADDED_TO_A_STORE = {*RoleOptions.model_fields, *PROPENSITY_OPTIONS, "control"}
"""A store that lacks what these name is copied, as any dataset is."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


class Input(ABC):
    name: str
    account: dict[str, Any] | None = None
    readable: str | None = None
    """A store that workers must be able to read."""
    location: str | None = None
    """Where it is kept, if that is known."""
    uses_dask = False
    """Whether identifying or checking it computes on the active Dask client."""

    @cached_property
    def fingerprint(self) -> str:
        """Changes when the content does, and not when it is only moved or touched."""
        return self._fingerprint()

    @abstractmethod
    def _fingerprint(self) -> str: ...

    def recall(self, folders: Sequence[str]) -> None:  # noqa: B027
        """Say where earlier runs may have left what they read, latest first, before all else."""

    def work_in(self, folder: str, cluster: "Cluster", lasting: bool = True) -> None:  # noqa: B027
        """Let `check` use the workers, and a folder that is locked.

        Unless it is `lasting`, the folder only serves a run that resumes.
        """

    @abstractmethod
    def check(self, stack: ExitStack, progress: Progress) -> Axes:
        """Validate all of the input. What `blockwise` needs stays open until `stack` closes."""


def trial_digest(source: Input, table: TableOptions) -> str:
    """Identifies the trial that `source` gives when it is read with these options."""
    return digest(source.fingerprint, table.changed())


class CopiedInput(Input):
    """An input that is not yet a trial store."""

    needs_this_process = False
    """Whether workers cannot make its blocks."""

    @abstractmethod
    def blockwise(self) -> Blockwise: ...

    def executor(self, of_the_run: Callable[[], Backend]) -> Backend:
        """Who makes its blocks."""
        return InOrder() if self.needs_this_process else of_the_run()

    def stored(self) -> None:
        """Hear that its trial is whole."""


class TableInput(CopiedInput):
    def __init__(self, source: Any, options: TableOptions) -> None:
        self.source, self.options = source, options
        self.location = None if is_frame(source) else absolute(source)
        self.name = redact(self.location or "a dataframe")
        self.uses_dask = dask.is_dask_collection(source)
        self._contents: Contents | None = None
        self._earlier: Sequence[str] = ()
        self._last: dict[str, Any] = {}
        self._cache: Cache | None = None
        self._cluster: Cluster | None = None
        self._lasting = self._is_stored = False

    def recall(self, folders: Sequence[str]) -> None:
        if self.location:
            self._earlier, self._last = folders, latest_index(folders)

    def work_in(self, folder: str, cluster: "Cluster", lasting: bool = True) -> None:
        self._cache = Cache(folder, [earlier for earlier in self._earlier if earlier != folder])
        self._cluster, self._lasting = cluster, lasting

    def _fingerprint(self) -> str:
        self._contents = identified(contents_of(self.source), self._last.get("seals", {}))
        return self._contents.fingerprint

    def _has_changed(self, contents: Contents) -> bool:
        """Whether a file has been added, removed or written to."""
        before, now = contents.files, contents_of(self.source).files
        return [(f.path, f.stamp) for f in before] != [(f.path, f.stamp) for f in now]

    def _undo(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._cache and kind and issubclass(kind, InputError) and not self._is_stored:
            self._cache.undo()

    def check(self, stack: ExitStack, progress: Progress) -> Axes:
        def show(rows: int) -> None:
            progress.update("ingest", "read", rows, None)

        stack.push(self._undo)
        contents = self._contents or contents_of(self.source)
        work = _SECONDS_A_BYTE * sum(file.size for file in contents.files)
        work += _SECONDS_A_ROW * sum(contents.lengths)
        alone = contents.listing.is_one_file if contents.listing else len(contents.lengths) < 2
        cache = None if alone and work < _SMALL_SECONDS else self._cache
        self._crew = Threads(progress)
        if cache and self._cluster and self._cluster.has_workers_for(work, self.uses_dask):
            self._crew = OnCluster(progress, self._cluster, work, cache.folder)
        self.table = stack.enter_context(
            scan_table(contents, self.options, show, self._crew, cache)
        )
        self.account = self.table.account
        if self._contents and self._has_changed(contents):
            # Nobody knows which state was read, so no other run may take it for its own.
            self.fingerprint = uuid.uuid4().hex
            progress.say(
                f"Warning: {self.name} changed while it was being read. This run uses what it "
                "read, and the next one will count the input as changed."
            )
        if self._last and self._contents:
            trial = trial_digest(self, self.options)
            if changes := changes_since(self._last, contents, trial):
                self.account["changes"] = changes
        for line in describe_log(self.account):
            progress.note(line)
        return self.table.axes

    def executor(self, of_the_run: Callable[[], Backend]) -> Backend:
        return self._crew.executor

    def stored(self) -> None:
        """Of a folder, keep what was read. One file changes as a whole, if it changes."""
        self._is_stored, contents = True, self._contents
        if self._cache is None or contents is None:
            return
        listing = contents.listing
        several = self._lasting and listing and not (listing.is_delta or listing.is_one_file)
        index = index_of(contents, trial_digest(self, self.options), self.table.account)
        self._cache.keep(index if several else None)

    @property
    def rows(self) -> int:
        return store_rows(len(self.table.axes.times))

    def blockwise(self) -> Blockwise:
        axes, rows = self.table.axes, self.rows
        finish = self._crew.executor.keep(shared(self.table.finish))
        cuts = (shared(self.table.cut(*span)) for span in spans(len(axes.units), rows))
        tasks = [Task(Finish.block, finish, cut) for cut in cuts]
        return Blockwise("trial", schema.trial_frame(axes), variables_of(axes), rows, tasks)


class DatasetInput(CopiedInput):
    uses_dask = True

    def __init__(self, dataset: xr.Dataset, options: TableOptions, url: str | None = None) -> None:
        self.dataset, self.options, self.readable = dataset, options, url
        self.name = redact(url or "a dataset")
        self.location = url
        self.needs_this_process = not any(array.chunks for array in dataset.data_vars.values())

    @cached_property
    def adopted(self) -> Adopted:
        return Adopted(self.dataset, self.options, Executor())

    def _fingerprint(self) -> str:
        return self.adopted.fingerprint

    def check(self, stack: ExitStack, progress: Progress) -> Axes:
        for note in self.adopted.remarks.notes:
            progress.note(note)
        for warning in self.adopted.remarks.warnings:
            progress.say(f"Warning: {warning}")
        return self.adopted.axes

    def blockwise(self) -> Blockwise:
        return self.adopted.blockwise()


class SimulatedInput(CopiedInput):
    name = "a simulation"

    def __init__(self, options: SimulationOptions) -> None:
        self.options = options

    def _fingerprint(self) -> str:
        return digest(self.options.changed())

    def check(self, stack: ExitStack, progress: Progress) -> Axes:
        return simulated_axes(self.options)

    def blockwise(self) -> Blockwise:
        return simulate(self.options)


class StoreInput(Input):
    """A trial store, which is used where it is."""

    def __init__(self, url: str) -> None:
        self.url = self.readable = self.location = url
        self.name, self.trial = redact(url), datasets.open_store(url, "trial")

    def _fingerprint(self) -> str:
        return datasets.store_fingerprint(self.url)

    def check(self, stack: ExitStack, progress: Progress) -> Axes:
        if not datasets.is_whole(self.url, thorough=False):
            raise InputError(
                f"{self.name} has a missing or corrupt chunk. Repeat the command that wrote it."
            )
        return schema.axes_of(self.trial)


def _refuse_table_options(options: TableOptions, what: str, allowed: Collection[str]) -> None:
    given = [n for n, value in options.changed().items() if value != n and n not in allowed]
    if given:
        raise InputError(f"{flag(given[0])} is for reading tables, and the input is {what}.")


def classify(source: Any, options: TableOptions) -> Input:
    if isinstance(source, SimulationOptions):
        _refuse_table_options(options, "a simulation", RoleOptions.model_fields)
        return SimulatedInput(source)
    if isinstance(source, xr.Dataset):
        url = datasets.origin(source, map(str, source.data_vars))
        if url and _is_unchanged_store(source, url) and holds_all(source, options):
            return StoreInput(url)
        return DatasetInput(source, options)
    if is_frame(source):
        return TableInput(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A trial is a path, a dataframe or an xarray Dataset, not {type(source).__name__}."
        )
    url = absolute(source)
    if not datasets.is_zarr(url):
        return TableInput(source, options)
    if datasets.is_trial_store(url):
        _refuse_table_options(options, "a trial store", _ADDED_TO_A_STORE)
        store = StoreInput(url)
        return store if holds_all(store.trial, options) else DatasetInput(store.trial, options, url)
    return DatasetInput(datasets.open_any_zarr(url), options, url)


def _is_unchanged_store(trial: xr.Dataset, url: str) -> bool:
    if datasets.store_kind(url) != "trial":
        return False
    stored = datasets.open_store(url, "trial")
    return set(stored.variables) == set(trial.variables) and stored.coords.equals(trial.coords)
