"""Running a list of tasks and hearing of each one's end, on threads or on a Dask cluster."""

import asyncio
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.local import get_async, get_sync

from dcf.core.errors import ClusterError
from dcf.execution.workers import LOOK_SECONDS, Workers, in_thread

_STOP_SECONDS = 2.0
"""Tasks cannot be stopped. A run that fails waits this long for them, and then leaves them."""


class Backend:
    """Threads of this process."""

    description = "in this process"

    def __init__(self, threads: int = 1) -> None:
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


class InOrder(Backend):
    """This thread, one task after another: for a source that only this process can read."""

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        results = []
        for task in tasks:
            results.append(task.compute(scheduler=get_sync, optimize_graph=False))
            on_done()
        return results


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


class ClientExecutor(Backend):
    """A Dask cluster, which is looked at every second while it works."""

    def __init__(self, workers: Workers) -> None:
        self.workers, self.client = workers, workers.client
        self.description = f"at {workers.address}"
        self._checked = time.monotonic()

    def keep(self, value: Delayed) -> Delayed:
        self.workers.require_connection()
        return self.client.persist(value, optimize_graph=False)

    def check(self, writable: str | None, readable: str | None) -> None:
        self.workers.require(writable, readable)

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        self.workers.require_connection()
        futures = self.client.compute(list(tasks), optimize_graph=False)
        loop: Any = self.client.loop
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
