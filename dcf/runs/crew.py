"""The tasks that read a table, run on threads or on the run's cluster."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed
from dask.system import CPU_COUNT

from dcf.core.errors import InputError
from dcf.execution.executors import Backend
from dcf.execution.progress import Progress
from dcf.execution.tasks import Task, shared
from dcf.ingest.crew import C, Crew, R
from dcf.ingest.scratch import Keeper
from dcf.ingest.shelf import Shelf

if TYPE_CHECKING:
    from dcf.execution.cluster import Cluster

_TASKS_A_THREAD = 16
"""In one wave. Between waves the results are taken in, and a fault ends the work."""
_MOST_THREADS = 8
"""Each holds a chunk of rows, and more would mostly wait for Python's lock."""


def _attempt(function: Callable[[Any, Any], R], common: Any, item: Any) -> R | InputError:
    """A refusal waits for its turn, so that the message does not depend on who was quickest."""
    try:
        return function(common, item.compute() if isinstance(item, Delayed) else item)
    except InputError as fault:
        return fault


class Threads(Crew):
    """Of this process."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._threads = progress, min(CPU_COUNT, _MOST_THREADS)

    @cached_property
    def executor(self) -> Backend:
        return Backend(self._threads)

    def _tasks(self, function: Callable[[Any, Any], Any], common: Any) -> Callable[[Any], Task]:
        # Inside a partial, a Delayed is left to the user's own scheduler, which may hold its data.
        return lambda item: Task(partial(_attempt, function, common, item))

    def map(
        self, step: str, function: Callable[[C, Any], R], common: C, items: Sequence[Any]
    ) -> Iterator[R]:
        if len(items) < 2:
            yield from super().map(step, function, common, items)
            return
        done, task, wave = 0, self._tasks(function, common), _TASKS_A_THREAD * self._threads

        def on_done() -> None:
            nonlocal done
            done += 1
            self._progress.update("ingest", step, done, len(items))

        self._progress.update("ingest", step, 0, len(items))
        for start in range(0, len(items), wave):
            tasks = [task(item).delayed(step) for item in items[start : start + wave]]
            for result in self.executor.compute(tasks, on_done):
                if isinstance(result, InputError):
                    raise result
                yield result


class OnCluster(Threads):
    """Workers, which start when there is more than one task, and share nothing but `folder`."""

    def __init__(self, progress: Progress, cluster: "Cluster", work: float, folder: str) -> None:
        super().__init__(progress)
        self._cluster, self._work, self._folder = cluster, work, folder
        resources = cluster.resources(work)
        self._threads = resources.workers * resources.threads

    @cached_property
    def executor(self) -> Backend:
        executor = self._cluster.executor(self._work)
        executor.check(self._folder, None)
        return executor

    def _tasks(self, function: Callable[[Any, Any], Any], common: Any) -> Callable[[Any], Task]:
        kept = self.executor.keep(shared(common))
        return lambda item: Task(_attempt, function, kept, shared(item))

    def keeper(self) -> Keeper:
        return Shelf(f"{self._folder}/{uuid.uuid4().hex}.work")

    def at_home(self, reason: str = "") -> Crew:
        if reason:
            self._progress.note(f"{reason}, so this process reads it.")
        return Threads(self._progress)
