"""Running a list of tasks and hearing of each one's end, on threads or on a Dask cluster."""

import asyncio
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from dcf.errors import ClusterError
from dcf.pipeline.workers import Workers

_CHECK_SECONDS = 1


class Executor:
    """Threads of this process."""

    description = "in this process"

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        keys = {task.key for task in tasks}
        watch = Callback(posttask=lambda key, *_: on_done() if key in keys else None)
        settings = {"scheduler": "threads", "optimize_graph": False, "callbacks": [watch._callback]}
        return list(dask.compute(*tasks, **settings))

    def keep(self, value: Delayed) -> Delayed:
        return dask.persist(value, scheduler="threads", optimize_graph=False)[0]

    def check(self, writable: str | None, readable: str | None) -> None:
        """Raise unless the workers have this dcf, share `writable`, and can see `readable`."""


class InOrder(Executor):
    """This thread, one task after another: for a source that only this process can read."""

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        results = []
        for task in tasks:
            results.append(task.compute(scheduler="synchronous", optimize_graph=False))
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


class ClientExecutor(Executor):
    """A Dask cluster, which is looked at whenever it has been quiet for a second."""

    def __init__(self, workers: Workers) -> None:
        self.workers, self.client = workers, workers.client
        self.description = f"at {workers.address}"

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
            try:
                return ended.get(timeout=_CHECK_SECONDS)
            except queue.Empty:
                self.workers.check()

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
