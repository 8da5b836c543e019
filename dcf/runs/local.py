"""Worker processes on this machine, which leave no trace in the process that starts them."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask

from dcf.runs.slurm import LOOPBACK
from dcf.stages.sizing import Resources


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
def local_cluster(resources: Resources) -> Iterator[Any]:
    from distributed import LocalCluster

    with (
        _main_module_hidden(),
        _environment_restored(),
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=resources.workers,
            threads_per_worker=resources.threads,
            processes=True,
            preload=["dcf.runs.preload"],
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
