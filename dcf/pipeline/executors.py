"""Running a list of tasks and hearing of each one's end, on threads or on a Dask cluster."""

import queue
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from dcf.errors import ClusterError
from dcf.pipeline.workers import check_sees, check_shares, no_workers, worker_states

if TYPE_CHECKING:
    from distributed import Client, Future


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

    def check_stores(self, writable: str, readable: str | None) -> None:
        """Raise unless the workers share the folder `writable` and can see `readable`."""


class InOrder(Executor):
    """This thread, one task after another: for a source that only this process can read."""

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        results = []
        for task in tasks:
            results.append(task.compute(scheduler="synchronous", optimize_graph=False))
            on_done()
        return results


class ClientExecutor(Executor):
    def __init__(self, client: "Client", timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self.description = f"at {client.scheduler.address}"

    def keep(self, value: Delayed) -> Delayed:
        return self.client.persist(value, optimize_graph=False)

    def check_stores(self, writable: str, readable: str | None) -> None:
        check_shares(self.client, writable)
        if readable is not None:
            check_sees(self.client, readable, f"the store {readable}")

    def compute(self, tasks: Sequence[Delayed], on_done: Callable[[], None]) -> list[Any]:
        futures = self.client.compute(list(tasks), optimize_graph=False)
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        results: dict[Any, Any] = {}
        try:
            while len(results) < len(futures):
                future = self._next(ended)
                if future.status in ("pending", "lost"):  # Its worker died with the result.
                    future.add_done_callback(ended.put)
                    continue
                results[future.key] = self._result(future)
                on_done()
            return [results[future.key] for future in futures]
        finally:
            for future in futures:
                future.release()

    def _next(self, ended: "queue.SimpleQueue[Future]") -> "Future":
        staffed = time.monotonic()
        while True:
            try:
                return ended.get(timeout=1)
            except queue.Empty:
                if self.client.status != "running":
                    raise self._lost() from None
                if any(worker["status"] == "running" for worker in worker_states(self.client)):
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > self.timeout:
                    raise no_workers(self.timeout) from None

    def _lost(self) -> ClusterError:
        return ClusterError("The scheduler was lost. Repeat the command to resume.")

    def _result(self, future: "Future") -> Any:
        from distributed import KilledWorker

        if future.cancelled():
            raise self._lost()
        try:
            return future.result()
        except KilledWorker:
            raise ClusterError(
                "Workers died again and again on one task, most likely for lack of memory. Raise "
                "--memory-limit or lower --block-units, and repeat the command to resume."
            ) from None
