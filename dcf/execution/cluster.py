"""Where tasks run: a cluster that is there, one that dcf starts, or threads of this process."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded

from dcf.core.errors import ClusterError
from dcf.execution.executor import Backend, OnCluster, Threads
from dcf.execution.progress import Progress
from dcf.execution.slurm import LOOPBACK, SlurmJobs
from dcf.execution.workers import Resources, Workers, resources_of, within
from dcf.options.execution import CONNECT_SECONDS, QUEUE_SECONDS, START_SECONDS, ClusterOptions
from dcf.store.files import redact

if TYPE_CHECKING:
    from distributed import Client

_CLOSE_SECONDS = 3
"""A healthy scheduler says goodbye at once, and a frozen one must not hold up the exit."""
# The kernels release the GIL, so a few threads serve as well as processes do. Beyond that
# many cores, processes are used for work (in seconds on one core) that repays their start.
_MOST_THREADS = 8
_WORTH_PROCESSES = 20
_WORKER_BYTES = 2 * 10**9
"""No more workers start than get this much: room for the libraries and full-sized blocks."""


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


@contextmanager
def _local_cluster(resources: Resources) -> Iterator[Any]:
    """Worker processes on this machine, which leave no trace in the process that starts them."""
    from distributed import LocalCluster

    with (
        _main_module_hidden(),
        _environment_restored(),
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=resources.threads,
            processes=True,
            preload=["dcf.execution.startup"],
            memory_limit=resources.memory,
            # The dashboard ignores `host`, and would listen on every interface.
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=LOOPBACK,
            worker_dashboard_address=LOOPBACK,
            # A task's error is raised here; the workers need not print it too.
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def active_client() -> "Client | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _threads() -> Resources:
    """This process, without the second that it takes to import distributed."""
    import psutil
    from dask.system import CPU_COUNT

    return Resources(1, CPU_COUNT, psutil.virtual_memory().total)


def ambient_resources() -> Resources:
    """What a lazy result will most likely be computed on."""
    if (client := active_client()) is None:
        return _threads()
    Workers(client, CONNECT_SECONDS, Progress().say).require_versions()
    return resources_of(client.scheduler_info(n_workers=-1)) or _threads()


def _quieten(client: "Client") -> None:
    """Dask leaves connections half open as it closes, and asyncio would log each one's end."""

    def report(loop: Any, context: dict[str, Any]) -> None:
        unheard = context["message"].endswith("exception was never retrieved")
        if not (unheard and client.status != "running"):
            loop.default_exception_handler(context)

    loop: Any = client.loop
    loop.asyncio_loop.set_exception_handler(report)


def _hang_up(client: "Client") -> None:
    with suppress(OSError):  # A frozen scheduler does not say goodbye.
        client.close(timeout=_CLOSE_SECONDS)


class Deployment:
    """Decides where to run, and starts or connects only when there is work to do."""

    def __init__(
        self, options: ClusterOptions, stack: ExitStack, progress: Progress | None = None
    ) -> None:
        self.options, self._stack, self._say = options, stack, (progress or Progress()).say
        self._asked_for_own = options.workers is not None or options.slurm is not None
        self._slurm = None if options.slurm is None else SlurmJobs(options.slurm, options.workers)
        self._workers: Workers | None = None
        self._has_started = False

    def _timeout(self, default: float) -> float:
        return self.options.timeout or default

    def connect(self) -> Workers | None:
        """The cluster that is running already; None if dcf is to start its own."""
        if self._workers is None and not self._asked_for_own:
            client = self._dial() if self.options.scheduler else active_client()
            if client is not None:
                self._workers = self._joined(client)
        return self._workers

    def _joined(self, client: "Client") -> Workers:
        # A cluster that this process manages may be adaptive, and have its workers yet to start.
        patience = CONNECT_SECONDS if client.cluster is None else START_SECONDS
        workers = Workers(client, self._timeout(patience), self._say)
        workers.require_versions()
        return workers

    def _dial(self) -> "Client":
        from distributed import Client, Security

        options, timeout = self.options, self._timeout(CONNECT_SECONDS)
        files = {
            "tls_ca_file": options.tls_ca_file,
            "tls_client_cert": options.tls_cert,
            "tls_client_key": options.tls_key,
        }
        # What is not given comes from Dask's configuration.
        given = {name: file for name, file in files.items() if file}
        security = Security(require_encryption=True, **given) if given else None
        given_up = threading.Event()

        def dial() -> Client:
            address = options.scheduler
            client = Client(address, timeout=timeout, security=security, set_as_default=False)
            if given_up.is_set():  # A frozen scheduler has come round too late.
                _hang_up(client)
            return client

        try:
            client = within(timeout + _CLOSE_SECONDS, dial)
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            given_up.set()
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            raise ClusterError(
                redact(f"Cannot reach the scheduler at {options.scheduler}: {error}{cause}. ")
                + "Check the address, that `dask scheduler` is running there, and --tls-ca-file, "
                "--tls-cert and --tls-key if it uses TLS."
            ) from None
        _quieten(client)
        self._stack.callback(_hang_up, client)
        return client

    def require_active_client(self, readable: str | None) -> None:
        """Refuse an unfit active client, before an input that uses Dask waits on it for ever."""
        if client := active_client():
            self._joined(client).require(None, readable)

    def _in_process(self, work: float) -> bool:
        free_to_choose = not self._asked_for_own and self.options.memory_limit is None
        return free_to_choose and (work < _WORTH_PROCESSES or _threads().threads <= _MOST_THREADS)

    def resources(self, work: float) -> Resources:
        """The workers that the run has or will have. `work` is in seconds on one core."""
        limit = self.options.memory_limit
        if running := self.connect():
            found = resources_of(running.wait()) or Resources()
        elif self._slurm:
            found = self._slurm.resources
        elif self._in_process(work) and work < _WORTH_PROCESSES:
            found = _threads()
        else:
            # These two respect the limits of a container or a batch job.
            from dask.system import CPU_COUNT
            from distributed.system import MEMORY_LIMIT

            fitting = max(1, min(CPU_COUNT, MEMORY_LIMIT // (limit or _WORKER_BYTES)))
            workers = self.options.workers or fitting
            found = Resources(workers, 1, MEMORY_LIMIT // workers)
            if self._in_process(work):
                found = Resources(1, workers, MEMORY_LIMIT)
        return Resources(found.workers, found.threads, limit or found.memory)

    def has_own_workers(self, work: float) -> bool:
        """Whether it is to start some, or has done so already, as it may have to read a table."""
        return self._has_started or (self.connect() is None and not self._in_process(work))

    def has_workers(self, work: float, uses_dask: bool = False) -> bool:
        """Whether a cluster does the work. An input that `uses_dask` may be held by another."""
        running, active = self.connect(), active_client()
        if uses_dask and active and not (running and running.client is active):
            return False
        return running is not None or not self._in_process(work)

    def backend(self, work: float, shared_folder: str | None = None) -> Backend:
        """For so much work. Workers start when first needed, and must then see `shared_folder`."""
        resources = self.resources(work)
        if self.has_workers(work):
            connect = partial(self._ready_workers, work, shared_folder)
            return OnCluster(connect, resources.all_threads)
        if (
            "distributed" not in sys.modules
            and threading.current_thread() is threading.main_thread()
        ):
            # Or Dask would load that library for the first small array, only to look for a client.
            chosen = dask.config.get("scheduler", None) or dask.threaded.get
            self._stack.enter_context(dask.config.set(scheduler=chosen))
        return Threads(resources.threads)

    def _ready_workers(self, work: float, shared_folder: str | None) -> Workers:
        if self._workers is None:
            self._workers, self._has_started = self._start(work), True
        if shared_folder:
            self._workers.require(shared_folder, None)
        return self._workers

    def _start(self, work: float) -> Workers:
        from distributed import Client

        enter: Any = self._stack.enter_context
        enter(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}))
        cluster = self._slurm.submitted() if self._slurm else _local_cluster(self.resources(work))
        client = enter(Client(enter(cluster), set_as_default=False))
        _quieten(client)
        if self._slurm:
            return Workers(
                client, self._timeout(QUEUE_SECONDS), self._say, self._slurm.require_jobs
            )
        return Workers(client, self._timeout(START_SECONDS), self._say)
