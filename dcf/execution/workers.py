"""The workers of a Dask cluster, and the checks that they pass before they are sent any work.

Every question to a cluster is answered or fails, so that a fault is an error and not a hang.
"""

import threading
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from dcf.core.errors import ClusterError
from dcf.store.files import redact, remove, write_file
from dcf.version import __version__

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

# How many parts of each version must agree. Functions travel as bytecode, which crashes another
# minor version of Python; graphs and arrays travel as pickles of their libraries' internals.
_AGREEING_PARTS = {"python": 2, "dask": 2, "distributed": 2, "numpy": 1, "pandas": 1}
_TICK_SECONDS = 0.1
"""Short enough that a worker which joins is put to work without a noticeable wait."""
_BUSY_FACTOR = 3
"""A process that has answered before gets this many timeouts, for it may be loading libraries."""
_LONGEST_WAIT_SECONDS = 120
"""For an answer, or for a paused worker, however long one would wait in a queue."""
LOOK_SECONDS = 1.0
"""Between two questions to the scheduler, whose answer lists every worker."""
NOTICE_SECONDS = 10.0
"""Two missed reports: before that, silence is normal."""
FROZEN_SECONDS = 40.0
"""A worker reports every 5 s or sooner, even while it computes. Dask itself waits five minutes."""


def _version_fault(theirs: Mapping[str, Any]) -> str:
    """How a process differs from this one, given its answer to Dask's `versions`; or nothing."""
    from distributed.versions import get_versions

    ours = get_versions()["packages"]
    for name, parts in _AGREEING_PARTS.items():
        found, wanted = theirs["packages"].get(name), ours[name]
        if found and wanted and found.split(".")[:parts] != wanted.split(".")[:parts]:
            shown = name.replace("python", "Python")
            found, wanted = (".".join(version.split(".")[:3]) for version in (found, wanted))
            return (
                f"has {shown} {found}, and this is {shown} {wanted}. Use the same version on "
                "every machine."
            )
    return ""


def _worker_check(stores: dict[str, str]) -> Callable[[], str]:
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


@dataclass(frozen=True)
class Resources:
    workers: int = 1
    threads: int = 1
    """Per worker."""
    memory: int | None = None
    """Bytes per worker."""

    @property
    def all_threads(self) -> int:
        return self.workers * self.threads


def in_thread(call: Callable[[], T]) -> Future[T]:
    """`call` in a thread that may be left behind."""
    answer: Future[T] = Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer


def within(seconds: float, call: Callable[[], T]) -> T:
    """The result of `call`, or TimeoutError. Dask's own timeouts miss a peer that is frozen."""
    answer = in_thread(call)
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


class Workers:
    """The workers behind a client. `while_none` may raise if it knows that none will come."""

    def __init__(
        self,
        client: "Client",
        timeout: float,
        say: Callable[[str], None],
        while_none: Callable[[], None] = lambda: None,
    ) -> None:
        self.client, self.timeout, self._while_none = client, timeout, while_none
        self.address = getattr(client.scheduler, "address", "its address")
        self._writable: str | None = None
        self._readable: str | None = None
        self._checked: set[str] = set()
        self._say, self._patience = say, min(timeout, _LONGEST_WAIT_SECONDS)
        self._looked = time.monotonic()
        self._silences: dict[str, tuple[float, float]] = {}
        """For each worker, the time of its last report and the seconds waited since."""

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
            return within(_BUSY_FACTOR * self._patience, call)
        except (OSError, RuntimeError) as error:
            raise self._lost(error) from None

    def _call(self, handler: str, **arguments: Any) -> Any:
        """Call one of the scheduler's own handlers, which sends it no code."""
        return self.client.sync(getattr(self.client.scheduler, handler), **arguments)

    def _look(self) -> dict[str, Any]:
        """The scheduler's description of itself. Workers that have frozen are dropped."""
        # `scheduler_info` would answer from a cache when the scheduler is gone.
        info = self._ask(partial(self._call, "identity", n_workers=-1))
        # The cap leaves out any time for which this process was suspended or busy.
        passed = min(time.monotonic() - self._looked, 2 * LOOK_SECONDS)
        before, self._silences, self._looked = self._silences, {}, time.monotonic()
        for address, worker in info["workers"].items():
            seen, waited = before.get(address, (None, 0.0))
            silent = waited + passed if seen == worker["last_seen"] else 0.0
            self._silences[address] = worker["last_seen"], silent
            if waited < NOTICE_SECONDS <= silent:
                self._say(f"Waiting for the worker {address}, silent for {silent:.0f} s.")
        self._drop_frozen()
        return info

    def _drop_frozen(self) -> None:
        silences = {address: silent for address, (_, silent) in self._silences.items()}
        if (least := min(silences.values(), default=0)) > FROZEN_SECONDS + self._patience:
            raise ClusterError(
                f"Every worker has been silent for {least:.0f} s: {', '.join(silences)}. Restart "
                "them, and repeat the command to resume."
            )
        for address, silent in silences.items():
            if silent > FROZEN_SECONDS and least < NOTICE_SECONDS:
                self._say(f"The worker {address} seems frozen. The others take over its tasks.")
                self._ask(partial(self._call, "unregister", address=address, stimulus_id="dcf"))

    def _ask_workers(self, call: Callable[[], T]) -> T:
        """A frozen worker holds up the answer until it is dropped."""
        answer = in_thread(call)
        while not wait([answer], LOOK_SECONDS).done:
            self._look()
        return self._ask(answer.result)

    def _require_versions_of(self, workers: list[str]) -> None:
        question = {"msg": {"op": "versions"}, "workers": workers, "on_error": "ignore"}
        for address, found in self._ask_workers(
            partial(self._call, "broadcast", **question)
        ).items():
            if fault := _version_fault(found):
                raise ClusterError(f"The worker {address} {fault}")

    def require_versions(self) -> None:
        """Raise unless it is safe to send code to the scheduler and to the workers that it has."""
        if fault := _version_fault(self._ask(partial(self._call, "versions"))):
            raise ClusterError(f"The scheduler at {self.address} {fault}")
        self._require_versions_of(list(self._look()["workers"]))

    def wait(self) -> dict[str, Any]:
        """The scheduler's description of itself, as soon as one of its workers can work."""
        absent = paused = 0.0
        demand = None
        while not any(map(_is_working, (info := self._look())["workers"].values())):
            # An adaptive cluster starts no worker until a task waits for one.
            demand = demand or self.client.submit(int, key=f"demand-{uuid.uuid4().hex}")
            if absent < NOTICE_SECONDS <= absent + _TICK_SECONDS:
                self._say(f"Waiting for a worker to join the scheduler at {self.address}.")
            if any(worker["status"] == "paused" for worker in info["workers"].values()):
                paused += _TICK_SECONDS
            else:
                absent += _TICK_SECONDS
                self._while_none()
            if paused > self._patience:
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
        self._writable, self._readable, self._checked = writable, readable, set()
        self.check()
        # The scheduler needs dcf too, to unpack the tasks.
        if fault := self._ask(partial(self.client.run_on_scheduler, _worker_check({}))):
            raise ClusterError(f"The scheduler at {self.address} {fault}")

    def check(self) -> None:
        """Raise unless there are workers, and all that have joined are fit for the work."""
        if not (new := sorted(self.wait()["workers"].keys() - self._checked)):
            return
        self._require_versions_of(new)
        stores = {self._readable: self._readable} if self._readable else {}
        probe = f"{self._writable}/probe-{uuid.uuid4().hex}"
        if self._writable:
            write_file(probe, b"")
            stores[probe] = self._writable
        try:
            # A worker that leaves meanwhile is no fault.
            check = partial(self.client.run, _worker_check(stores), workers=new, on_error="ignore")
            faults = self._ask_workers(check)
        finally:
            if self._writable:
                remove(probe)
        for address, fault in faults.items():
            if fault:
                raise ClusterError(redact(f"The worker {address} {fault}"))
        self._checked.update(new)
