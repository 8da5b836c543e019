"""Where tasks run: a cluster that is there, one that dcf starts, or threads for a small job."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import dask

from dcf.errors import ClusterError
from dcf.options.execution import ClusterOptions
from dcf.pipeline.executors import ClientExecutor, Executor
from dcf.pipeline.workers import check_software, client_resources, wait_for_workers
from dcf.stages.sizing import Resources
from dcf.store.files import redact

if TYPE_CHECKING:
    from distributed import Client


def active_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _machine() -> tuple[int, int]:
    """Cores and bytes of memory, within any limits set on this process."""
    import psutil
    from dask.system import CPU_COUNT

    if "distributed" in sys.modules:
        from distributed.system import MEMORY_LIMIT

        return CPU_COUNT, MEMORY_LIMIT
    return CPU_COUNT, psutil.virtual_memory().total


def ambient_resources() -> Resources:
    """What a lazy result will most likely be computed on."""
    if (client := active_client()) is not None and (found := client_resources(client)):
        return found
    cores, memory = _machine()
    return Resources(1, cores, memory)


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new worker processes from running the user's script again, guarded or not."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(saved)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """LocalCluster leaves its workers' BLAS settings in this process's environment."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


class Cluster:
    """Decides where to run, and starts or connects only when there is work to do."""

    def __init__(self, options: ClusterOptions, stack: ExitStack) -> None:
        self.options, self._stack = options, stack
        self._asked_for_own = options.workers is not None or options.slurm is not None
        self._executor: Executor | None = None

    def connect(self) -> Executor | None:
        """The cluster that is running already, checked; None if dcf is to start its own."""
        if self._executor is None and not self._asked_for_own:
            client = self._dial() if self.options.scheduler else active_client()
            if client is not None:
                self._use(client)
        return self._executor

    def _dial(self) -> "Client":
        from distributed import Client

        address, timeout = self.options.scheduler, self.options.timeout
        try:
            return self._stack.enter_context(Client(address, timeout=timeout, set_as_default=False))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(
                redact(f"Cannot reach the scheduler at {address}: {error}. Check the address, ")
                + "that `dask scheduler` is running there, and the TLS settings if it uses TLS."
            ) from None

    def _use(self, client: "Client") -> None:
        wait_for_workers(client, self.options.timeout)
        check_software(client)
        self._executor = ClientExecutor(client, self.options.timeout)

    def _in_process(self, small: bool) -> bool:
        return small and not self._asked_for_own and self.options.memory_limit is None

    def resources(self, small: bool) -> Resources:
        """The workers that the run has or will have. A `small` job is not worth new processes."""
        limit = self.options.memory_limit
        if isinstance(executor := self.connect(), ClientExecutor):
            found = client_resources(executor.client) or Resources()
            return Resources(found.workers, found.threads, limit or found.memory)
        cores, memory = _machine()
        if self._in_process(small):
            return Resources(1, cores, memory)
        workers = self.options.workers or max(1, min(cores, memory // (limit or 2 * 10**9)))
        return Resources(workers, 1, limit or memory // workers)

    def executor(self, small: bool) -> Executor:
        if self.connect() is None and not self._in_process(small):
            self._use(self._start(self.resources(small)))
        return self._executor or Executor()

    def _start(self, resources: Resources) -> "Client":
        from distributed import Client, LocalCluster

        enter: Any = self._stack.enter_context
        enter(_main_module_hidden())
        enter(_environment_restored())
        enter(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}))
        cluster = LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=resources.threads,
            memory_limit=resources.memory,
            # The dashboard ignores `host`, and would listen on every interface.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        )
        return enter(Client(enter(cluster), set_as_default=False))
