"""The executor, through which every task of dcf is run.

Its backend says where: on threads of this process, or on a Dask cluster.
"""

import asyncio
import queue
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.local import get_async
from dask.system import CPU_COUNT

from dcf.core.errors import ClusterError, InputError
from dcf.core.reduction import Reduction, Sums, T
from dcf.execution.tasks import Blockwise, Task, shared, spans
from dcf.execution.workers import LOOK_SECONDS, Workers, in_thread
from dcf.store import writing
from dcf.store.files import children
from dcf.store.scratch import load_sums, save_sums

Report = Callable[[str, int, int, int], None]
"""Takes a step's name, and its tasks done, in all, and found finished."""

_RETURNED_BYTES = 2**28
"""All tasks' sums come back at once, so a task adds up several blocks to keep them within this."""
_TASKS_A_THREAD = 16
"""In one wave of a stream. Between waves the results are taken in, and a refusal ends the work."""
_STOP_SECONDS = 2.0
"""Tasks cannot be stopped. A run that fails waits this long for them, and then leaves them."""
_MOST_THREADS = 8
"""By default, as for reading: each holds a chunk of rows, and more would wait for Python's lock."""


class Threads:
    """Of this process."""

    description = "in this process"

    def __init__(self, threads: int = min(CPU_COUNT, _MOST_THREADS)) -> None:
        self.threads = threads

    @contextmanager
    def _scheduler(self) -> Iterator[Callable[..., Any]]:
        """Dask's own threads would load `distributed`, and hold up an exit while they work."""
        running: list[Future[Any]] = []

        def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
            running[:] = [task for task in running if not task.done()]
            running.append(in_thread(partial(function, *arguments)))
            return running[-1]

        try:
            yield partial(get_async, submit, self.threads)
        finally:
            wait(running, _STOP_SECONDS)

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        """Each task's result, in order. `on_done` is called in this thread as each one ends."""
        keys = {task.key for task in tasks}
        watch = Callback(posttask=lambda key, *_: on_done() if key in keys else None)
        with self._scheduler() as scheduler:
            settings = {"optimize_graph": False, "callbacks": [watch._callback]}
            return list(dask.compute(*tasks, scheduler=scheduler, **settings))

    def keep(self, value: Delayed) -> Delayed:
        with self._scheduler() as scheduler:
            return dask.persist(value, scheduler=scheduler, optimize_graph=False)[0]

    def check(self, writable: str | None, readable: str | None) -> None:
        """Raise unless the workers have this dcf, share `writable`, and can see `readable`."""


async def _fetch(future: Any) -> Any:
    """Once a task is released, the death of its worker no longer has it computed again."""
    try:
        return await future
    except CancelledError as error:  # asyncio would take it for the end of this coroutine.
        raise ClusterError(
            f"The scheduler was lost or restarted, or cancelled a task ({error}). Finished blocks "
            "are kept: repeat the command to resume."
        ) from None
    finally:
        future.release()


class OnCluster:
    """A Dask cluster of about so many `threads`, which is looked at every second while it works.

    `connect` is called when the workers are first needed, so a refused input starts none.
    """

    def __init__(self, connect: Callable[[], Workers], threads: int) -> None:
        self._connect, self.threads = connect, threads
        self._checked = time.monotonic()

    @cached_property
    def workers(self) -> Workers:
        return self._connect()

    @property
    def description(self) -> str:
        return f"at {self.workers.address}"

    def keep(self, value: Delayed) -> Delayed:
        self.workers.require_connection()
        return self.workers.client.persist(value, optimize_graph=False)

    def check(self, writable: str | None, readable: str | None) -> None:
        self.workers.require(writable, readable)

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        self.workers.require_connection()
        futures = self.workers.client.compute(list(tasks), optimize_graph=False)
        loop: Any = self.workers.client.loop
        fetches = [asyncio.run_coroutine_threadsafe(_fetch(f), loop.asyncio_loop) for f in futures]
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            for fetch in fetches:
                fetch.add_done_callback(ended.put)
            for _ in fetches:
                if (error := self._next(ended).exception()) is not None:
                    raise self._explained(error)
                on_done()
            return [fetch.result() for fetch in fetches]
        finally:
            for fetch, future in zip(fetches, futures, strict=True):
                fetch.cancel()
                future.release()

    def _next(self, ended: "queue.SimpleQueue[Future[Any]]") -> Future[Any]:
        while True:
            if time.monotonic() - self._checked >= LOOK_SECONDS:
                self.workers.check()
                self._checked = time.monotonic()
            with suppress(queue.Empty):
                return ended.get(timeout=LOOK_SECONDS)

    def _explained(self, error: BaseException) -> BaseException:
        from distributed import KilledWorker

        # A lost scheduler, or a newcomer that is unfit, shows itself in errors of any kind.
        self.workers.check()
        if isinstance(error, KilledWorker):
            return ClusterError(
                "Workers died again and again on one task, most likely for lack of memory. Raise "
                "--memory-limit or lower --block-units, and repeat the command to resume. A "
                "worker that joins without dcf dies too; its log says so."
            )
        return error


Backend = Threads | OnCluster


def _say_nothing(step: str, done: int, total: int, reused: int) -> None:
    pass


def _result_or_refusal(function: Callable[[Any], T], item: Any) -> T | InputError:
    """A refusal waits for its turn, so that the message does not depend on who was quickest."""
    try:
        return function(item)
    except InputError as refusal:
        return refusal


@dataclass(frozen=True)
class Executor:
    """Runs tasks: by default on the active Dask client, or on threads if there is none."""

    backend: Backend | None = None
    report: Report = _say_nothing
    """Hears of each step's start, and of each task's end on the `backend`. It may raise."""
    kept_in: str | None = None
    """A folder in which `map` and `reduce` keep each task's result, and look for it first."""

    @property
    def is_remote(self) -> bool:
        """Whether the backend's tasks share no memory with this process."""
        return isinstance(self.backend, OnCluster)

    def keep(self, value: Delayed) -> Delayed:
        """Compute `value` once for the several steps that take it."""
        if self.backend is None:
            return dask.persist(value, optimize_graph=False)[0]
        return self.backend.keep(value)

    def map(self, step: str, tasks: Sequence[Task]) -> list[Sums]:
        """Each task's result, in order."""
        results: dict[int, Sums] = {}
        missing = dict(enumerate(tasks))
        if self.kept_in is not None:
            saved = set(children(self.kept_in))
            for index, task in enumerate(tasks):
                name = f"{step.replace(' ', '-')}-{index}-of-{len(tasks)}.sums"
                url = f"{self.kept_in}/{name}"
                if name in saved and (sums := load_sums(url)) is not None:
                    results[index] = sums
                    del missing[index]
                else:
                    missing[index] = task.then(save_sums, url)
        results |= self._run_missing(step, missing, len(tasks))
        return [results[index] for index in range(len(tasks))]

    def reduce(
        self, reduction: Reduction[T], blocks: Sequence[Task], *arguments: Any, size: int = 0
    ) -> T:
        """Reduce the blocks that these tasks give. The sums of one take about `size` bytes."""
        nodes = [shared(argument) for argument in arguments]
        tasks = [block.then(reduction.chunk, *nodes) for block in blocks]
        if (together := 1 + len(tasks) * size // _RETURNED_BYTES) > 1:
            batches = (tasks[start:stop] for start, stop in spans(len(tasks), together))
            tasks = [Task.in_turn(batch, reduction.combine) for batch in batches]
        return reduction.finalise(reduction.combine(self.map(reduction.name, tasks)))

    def fill(self, blockwise: Blockwise, url: str, key: str) -> None:
        """Write the blocks that the store at `url` lacks, and then mark it as finished."""
        writing.unseal(url)
        owner, blocks = writing.owner_of(key, blockwise.rows), blockwise.spans
        lacking = writing.prepare_blocks(url, blockwise.templates(), blockwise.rows, owner)
        tasks = {
            index: blockwise.tasks[index].then(writing.write_block, url, *blocks[index], owner)
            for index in sorted(lacking)
        }
        self._run_missing("blocks", tasks, len(blocks))
        writing.write_whole(url, blockwise.frame)
        names = [*blockwise.frame.variables, *blockwise.declared]
        writing.seal(url, blockwise.kind, names, {**blockwise.frame.attrs, "dcf_key": key})

    def stream(self, step: str, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """`function(item)` for each item, in order, with few results in memory at once.

        Of tasks that refuse their input, the first in order is heard. Without a backend, and for a
        lone item, the calls are made in this thread. On a cluster the function, with all that it
        holds, travels once, and an item may be Delayed.
        """
        if self.backend is None or len(items) < 2:
            yield from map(function, items)
            return
        if self.is_remote:
            node = self.keep(shared(function))
            tasks = [Task(_result_or_refusal, node, shared(item)) for item in items]
        else:
            # Inside a partial, an item is hidden from Dask, which would search it for collections.
            tasks = [Task(partial(_result_or_refusal, function, item)) for item in items]
        on_done = self._counter(step, len(tasks), reused=0)
        for start, stop in spans(len(tasks), _TASKS_A_THREAD * self.backend.threads):
            for result in self._compute(step, tasks[start:stop], on_done):
                if isinstance(result, InputError):
                    raise result
                yield result

    def _run_missing(self, step: str, tasks: Mapping[int, Task], total: int) -> dict[int, Any]:
        """By position, the results of those of a step's `total` tasks that are still to do."""
        on_done = self._counter(step, total, reused=total - len(tasks))
        results = self._compute(step, [*tasks.values()], on_done) if tasks else []
        return dict(zip(tasks, results, strict=True))

    def _counter(self, step: str, total: int, reused: int) -> Callable[[], None]:
        """Report the start of a step, and give the function that reports one more task's end."""
        self.report(step, reused, total, reused)
        counts = iter(range(reused + 1, total + 1))
        return lambda: self.report(step, next(counts), total, reused)

    def _compute(self, step: str, tasks: Sequence[Task], on_done: Callable[[], None]) -> list[Any]:
        nodes = [task.delayed(step) for task in tasks]
        if self.backend is None:
            return list(dask.compute(*nodes, optimize_graph=False))
        return self.backend.compute(nodes, on_done)
