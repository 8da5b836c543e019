"""Questions to a cluster that are answered or fail, so that a fault is an error and not a hang."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from dcf.errors import ClusterError
from dcf.stages.sizing import Resources
from dcf.store.files import redact, remove, write_file
from dcf.version import __version__

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_TICK_SECONDS = 0.1
_BUSY_FACTOR = 3
"""A process that has answered before gets this many timeouts, for it may be loading libraries."""
_LONGEST_PAUSE_SECONDS = 120


def within(seconds: float, call: Callable[[], T]) -> T:
    """The result of `call`, or TimeoutError. Dask's own timeouts miss a peer that is frozen."""
    answer: Future[T] = Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    # Counting ticks leaves out the time for which this process itself was suspended.
    for _ in range(max(1, round(seconds / _TICK_SECONDS))):
        if wait([answer], _TICK_SECONDS).done:
            return answer.result()
    raise TimeoutError(f"it gave no answer in {seconds:g} s")


def resources_of(info: dict[str, Any]) -> Resources | None:
    """The most threads and the least memory of any worker of a scheduler; None without workers."""
    if not (workers := list(info.get("workers", {}).values())):
        return None
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    return Resources(len(workers), max(w["nthreads"] for w in workers), min(limits, default=None))


def _is_working(worker: dict[str, Any]) -> bool:
    """A paused worker starts no task, but still finishes those that it has."""
    executing = worker["metrics"].get("task_counts", {}).get("executing")
    return bool(worker["status"] == "running" or executing)


def _examination(stores: dict[str, str]) -> Callable[[], str]:
    """A function that says what is wrong with the process that calls it.

    `stores` maps a file that it must see to the name of its store. The function is nested, so
    that it is sent whole to a process without dcf.
    """
    wanted = __version__

    def fault() -> str:
        try:
            from dcf.version import __version__ as found

            if found != wanted:
                return f"has dcf {found}, and this is dcf {wanted}. Install the same version there."
            from dcf.store.files import exists
        except ImportError as error:
            return f"has no working dcf ({error}). Install dcf {wanted} there."
        for url, store in stores.items():
            try:
                reason = "" if exists(url) else "it is not there"
            except Exception as error:  # Each file system has errors of its own.
                reason = str(error) or type(error).__name__
            if reason:
                return (
                    f"cannot see the store {store}: {reason}. Use a shared file system or an "
                    "object store, and give the workers the same credentials."
                )
        return ""

    return fault


class Workers:
    """The workers behind a client. `while_none` may raise if it knows that none will come."""

    def __init__(
        self, client: "Client", timeout: float, while_none: Callable[[], None] = lambda: None
    ) -> None:
        self.client, self.timeout, self._while_none = client, timeout, while_none
        self.address = getattr(client.scheduler, "address", "its address")
        self._writable: str | None = None
        self._readable: str | None = None
        self._examined: set[str] = set()

    def _lost(self, reason: object) -> ClusterError:
        return ClusterError(
            f"The scheduler at {self.address} was lost: {reason}. Finished blocks are kept: "
            "restart it, and repeat the command to resume."
        )

    def require_connection(self) -> None:
        if self.client.status != "running":
            raise self._lost("the connection closed")

    def _ask(self, call: Callable[[], T]) -> T:
        self.require_connection()
        try:
            return within(_BUSY_FACTOR * self.timeout, call)
        except (OSError, RuntimeError) as error:
            raise self._lost(error) from None

    def _info(self) -> dict[str, Any]:
        # `scheduler_info` would answer from a cache when the scheduler is gone.
        return self._ask(lambda: self.client.sync(self.client.scheduler.identity, n_workers=-1))

    def wait(self) -> dict[str, Any]:
        """The scheduler's account of itself, as soon as one of its workers can work."""
        absent = paused = 0.0
        while not any(map(_is_working, (info := self._info())["workers"].values())):
            if any(worker["status"] == "paused" for worker in info["workers"].values()):
                paused += _TICK_SECONDS
            else:
                absent += _TICK_SECONDS
                self._while_none()
            if paused > min(self.timeout, _LONGEST_PAUSE_SECONDS):
                raise ClusterError(
                    f"Every worker has been paused for {paused:.0f} s, for lack of memory. Give "
                    "them a higher --memory-limit or restart them, and repeat the command."
                )
            if absent > self.timeout:
                raise ClusterError(
                    f"The scheduler at {self.address} has had no workers for {self.timeout:g} s. "
                    "Start some with `dask worker`, with dcf installed, or raise --timeout if "
                    "they are slow to come."
                )
            time.sleep(_TICK_SECONDS)
        return info

    def require(self, writable: str | None, readable: str | None) -> None:
        """From now on, workers must share the folder `writable` and see the store `readable`."""
        self._writable, self._readable, self._examined = writable, readable, set()
        self.check()
        # The scheduler needs dcf too, to unpack the tasks.
        if fault := self._ask(partial(self.client.run_on_scheduler, _examination({}))):
            raise ClusterError(f"The scheduler at {self.address} {fault}")

    def check(self) -> None:
        """Raise unless there are workers, and all that have joined are fit for the work."""
        if not (new := sorted(self.wait()["workers"].keys() - self._examined)):
            return
        stores = {self._readable: self._readable} if self._readable else {}
        probe = f"{self._writable}/probe-{uuid.uuid4().hex}"
        if self._writable:
            write_file(probe, b"")
            stores[probe] = self._writable
        try:
            # A worker that leaves meanwhile is no fault.
            examine = partial(self.client.run, _examination(stores), workers=new, on_error="ignore")
            faults = self._ask(examine)
        finally:
            if self._writable:
                remove(probe)
        for address, fault in faults.items():
            if fault:
                raise ClusterError(redact(f"The worker {address} {fault}"))
        self._examined.update(new)
