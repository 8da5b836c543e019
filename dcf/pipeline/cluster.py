"""Where tasks run: a cluster that is there, one that dcf starts, or threads for a small job."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask

from dcf.errors import ClusterError
from dcf.options.execution import CONNECT_SECONDS, QUEUE_SECONDS, START_SECONDS, ClusterOptions
from dcf.pipeline.executors import ClientExecutor, Executor
from dcf.pipeline.inputs import Input
from dcf.pipeline.slurm import LOOPBACK, SlurmJobs
from dcf.pipeline.workers import Workers, resources_of, within
from dcf.stages.sizing import Resources
from dcf.store.files import redact

if TYPE_CHECKING:
    from distributed import Client

_CLOSE_SECONDS = 3
# Seconds of work on one core below which a scheduler, or worker processes, do not pay.
_WORTH_A_SCHEDULER = 0.25
_WORTH_PROCESSES = 20
# Dask's own setting has glibc return every large temporary array to the system, page by page.
_WORKER_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}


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
    client = active_client()
    return (client and resources_of(client.scheduler_info(n_workers=-1))) or _threads()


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
def _local(resources: Resources, processes: bool) -> Iterator[Any]:
    from distributed import LocalCluster

    with (
        _main_module_hidden(),
        _environment_restored(),
        dask.config.set(
            {f"distributed.nanny.pre-spawn-environ.{n}": v for n, v in _WORKER_ENVIRONMENT.items()}
        ),
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=resources.threads,
            processes=processes,
            preload=["dcf.pipeline.preload"] if processes else [],
            # A worker in this process would count the user's own data against its limit.
            memory_limit=resources.memory if processes else 0,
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


def _hang_up(client: "Client") -> None:
    with suppress(OSError):  # A frozen scheduler does not say goodbye.
        client.close(timeout=_CLOSE_SECONDS)


class Cluster:
    """Decides where to run, and starts or connects only when there is work to do."""

    def __init__(self, options: ClusterOptions, stack: ExitStack) -> None:
        self.options, self._stack = options, stack
        self._asked_for_own = options.workers is not None or options.slurm is not None
        self._slurm = None if options.slurm is None else SlurmJobs(options.slurm, options.workers)
        self._executor: ClientExecutor | None = None

    def _timeout(self, default: float) -> float:
        return self.options.timeout or default

    def connect(self) -> ClientExecutor | None:
        """The cluster that is running already; None if dcf is to start its own."""
        if self._executor is None and not self._asked_for_own:
            client = self._dial() if self.options.scheduler else active_client()
            if client is not None:
                self._executor = ClientExecutor(Workers(client, self._timeout(CONNECT_SECONDS)))
        return self._executor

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
        self._stack.callback(_hang_up, client)
        return client

    def check_for(self, source: Input) -> None:
        """Refuse an unfit cluster before an input that uses Dask would wait on it for ever."""
        if source.uses_dask and (executor := self.connect()):
            executor.check(None, source.readable)

    def _in_process(self, work: float) -> bool:
        free_to_choose = not self._asked_for_own and self.options.memory_limit is None
        return free_to_choose and work < _WORTH_PROCESSES

    def resources(self, work: float) -> Resources:
        """The workers that the run has or will have. `work` is in seconds on one core."""
        limit = self.options.memory_limit
        if executor := self.connect():
            found = resources_of(executor.workers.wait()) or Resources()
        elif self._slurm:
            found = self._slurm.resources
        elif self._in_process(work):
            found = _threads()
        else:
            # These two respect the limits of a container or a batch job.
            from dask.system import CPU_COUNT
            from distributed.system import MEMORY_LIMIT

            fitting = max(1, min(CPU_COUNT, MEMORY_LIMIT // (limit or 2 * 10**9)))
            workers = self.options.workers or fitting
            found = Resources(workers, 1, MEMORY_LIMIT // workers)
        return Resources(found.workers, found.threads, limit or found.memory)

    def executor(self, work: float) -> Executor:
        tiny = self._in_process(work) and work < _WORTH_A_SCHEDULER
        if self.connect() is None and not tiny:
            self._executor = ClientExecutor(self._start(work))
        return self._executor or Executor()

    def _start(self, work: float) -> Workers:
        from distributed import Client

        enter: Any = self._stack.enter_context
        enter(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}))
        if self._slurm:
            client = enter(Client(enter(self._slurm.submitted()), set_as_default=False))
            return Workers(client, self._timeout(QUEUE_SECONDS), self._slurm.require_jobs)
        local = _local(self.resources(work), processes=not self._in_process(work))
        client = enter(Client(enter(local), set_as_default=False))
        return Workers(client, self._timeout(START_SECONDS))
