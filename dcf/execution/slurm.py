"""Workers as Slurm jobs, through dask-jobqueue."""

import getpass
import inspect
import shutil
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask

from dcf.core.errors import ClusterError, InputError, nearest
from dcf.execution.workers import Resources
from dcf.options.settings import underscored

LOOPBACK = "127.0.0.1:0"
_QUEUE_CHECK_SECONDS = 10
"""Each check is a request to a controller that the whole site shares."""
_COMMAND_SECONDS = 60
"""Well past the 10 s after which Slurm's commands give up by default."""


def _slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, input=script, capture_output=True, text=True, timeout=_COMMAND_SECONDS
        )
    except subprocess.TimeoutExpired as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def _keywords(*classes: type) -> set[str]:
    return {name for cls in classes for name in inspect.signature(cls).parameters}


class SlurmJobs:
    """The jobs that a [slurm] table describes, enough of them for `workers`."""

    def __init__(self, table: dict[str, Any], workers: int | None) -> None:
        try:
            from dask_jobqueue.core import Job, JobQueueCluster
            from dask_jobqueue.slurm import SLURMJob
        except ImportError:
            raise InputError(
                "[slurm] needs dask-jobqueue. Install dcf with its 'slurm' extra."
            ) from None
        self.arguments = arguments = underscored(table)
        known = _keywords(Job, SLURMJob, JobQueueCluster)
        # A job that is only looked at needs no keys, and must not make its log folder.
        of_job = _keywords(Job, SLURMJob) - {"scheduler", "name", "security", "log_directory"}
        for key in arguments.keys() - known:
            raise InputError(f"[slurm] has the unknown key {key!r}.{nearest(key, known)}")
        self._secure()
        arguments.setdefault("job_name", f"dcf-{uuid.uuid4().hex[:8]}")
        in_table = arguments.pop("n_workers", None)
        try:
            job = SLURMJob("address", "0", **{k: v for k, v in arguments.items() if k in of_job})
            processes, threads = job.worker_processes, job.worker_process_threads
            self._jobs = max(1, -(-(workers or in_table or 1) // processes))
        except (ValueError, TypeError, ZeroDivisionError) as error:
            raise InputError(
                f'[slurm] needs `cores` and `memory` for each job, such as 8 and "16GB": {error}'
            ) from None
        if threads < 1:
            raise InputError("[slurm] has more `processes` than `cores`. Lower the first.")
        # Without this, dask-jobqueue does not know that one job is several workers.
        arguments["processes"] = processes
        self.resources = Resources(self._jobs * processes, threads, job.worker_memory // processes)
        self._script, self._checked = job.job_script(), time.monotonic()

    def _configured(self, name: str) -> Any:
        """The table's value, or else the one in the site's Dask configuration."""
        return self.arguments.get(name) or dask.config.get(f"jobqueue.slurm.{name}", None)

    def _secure(self) -> None:
        """Listen only where the user says; dask-jobqueue would use every interface."""
        security = self.arguments.get("security")
        if isinstance(security, str | int | float | list | dict) and security is not True:
            if security is not False:
                raise InputError(f"[slurm] `security` is true or false, not {security!r}.")
            del self.arguments["security"]  # dask-jobqueue would take False for a set of keys.
        scheduler = self._configured("scheduler_options") or {}
        if not (self._configured("interface") or {"host", "interface"} & set(scheduler)):
            raise InputError(
                "[slurm] needs `interface`: the network, such as ib0, on which the compute nodes "
                "reach this machine. `ip address` lists them."
            )
        self.arguments["scheduler_options"] = {"dashboard_address": LOOPBACK, **scheduler}
        extra = self._configured("worker_extra_args") or []
        self.arguments["worker_extra_args"] = ["--dashboard-address", LOOPBACK, *extra]

    @contextmanager
    def submitted(self) -> Iterator[Any]:
        """A scheduler in this process, with its jobs in the queue. Leaving cancels them."""
        from dask_jobqueue import SLURMCluster

        if shutil.which("sbatch") is None:
            raise ClusterError(
                "[slurm] needs the `sbatch` command, which is not here. Run on a login node."
            )
        # dask-jobqueue only logs a job that is refused, and then waits for it.
        if (trial := _slurm("sbatch", "--test-only", script=self._script)).returncode:
            raise ClusterError(f"Slurm refuses the job: {trial.stderr.strip()}. Check [slurm].")
        try:
            cluster = SLURMCluster(**self.arguments)
        except (ValueError, TypeError, RuntimeError, ImportError) as error:
            raise InputError(f"[slurm] cannot be used: {error}") from None
        with cluster:
            cluster.scale(jobs=self._jobs)
            try:
                cluster.sync(lambda: cluster)  # Awaiting a cluster waits for its submissions.
            except RuntimeError as error:
                raise ClusterError(f"Slurm refuses a job: {error}") from None
            yield cluster

    def require_jobs(self) -> None:
        """Raise if no job is left that could bring a worker."""
        if time.monotonic() - self._checked < _QUEUE_CHECK_SECONDS:
            return
        name = self.arguments["job_name"]
        queue = _slurm("squeue", "--noheader", f"--user={getpass.getuser()}", f"--name={name}")
        self._checked = time.monotonic()
        if not queue.returncode and not queue.stdout.strip():
            logs = self._configured("log_directory") or "slurm-*.out"
            raise ClusterError(
                f"The Slurm jobs named {name} have all ended: they failed, were cancelled or ran "
                f"out of time. See their logs ({logs}), and repeat the command to resume."
            )
