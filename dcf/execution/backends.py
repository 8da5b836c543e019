"""The two places in which an executor's tasks run: threads of this process, or a Dask cluster."""

import asyncio
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.local import get_async
from dask.system import CPU_COUNT

from dcf.core.errors import ClusterError
from dcf.execution.workers import LOOK_SECONDS, Workers, in_thread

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
