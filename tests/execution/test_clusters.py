"""`dask scheduler` and `dask worker` as processes of their own, in health and in trouble."""

import asyncio
import os
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple
from unittest.mock import Mock

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, Security
from distributed.core import Status

import dcf
from dcf.execution import workers
from dcf.execution.cluster import Deployment, _quieten
from dcf.execution.executor import Executor
from dcf.execution.tasks import Task
from dcf.options.execution import ClusterOptions
from tests.runs.harness import (
    BLOCKS,
    PATIENCE,
    Processes,
    assert_same_results,
    chunks,
    free_port,
    record,
    snapshot,
    until,
)

SOON = ("--timeout", 2)


class Running(NamedTuple):
    scheduler: psutil.Process
    worker: psutil.Process
    address: str
    client: Client
    processes: Processes

    def workers(self):
        return self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]

    def set_status(self, status):
        self.client.run(lambda dask_worker: setattr(dask_worker, "status", status))
        until(lambda: all(w["status"] == status.name for w in self.workers().values()))


@contextmanager
def running(processes, *flags, security=None):
    scheduler, address = processes.scheduler(*flags)
    worker = processes.worker(address, *flags)
    with Client(address, security=security, set_as_default=False, timeout=PATIENCE) as client:
        client.wait_for_workers(1, PATIENCE)
        # Loading libraries later would eat into the short timeouts of these tests.
        for run_there in (client.run, client.run_on_scheduler):
            run_there(lambda: bool(__import__("dcf.api")))
        yield Running(scheduler, worker, address, client, processes)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory, reference):
    with closing(Processes(tmp_path_factory.mktemp("cluster"))) as started, running(started) as it:
        yield it


@pytest.fixture
def cluster(shared_cluster):
    yield shared_cluster
    shared_cluster.scheduler.resume()
    until(lambda: len(shared_cluster.workers()) == 1)
    shared_cluster.set_status(Status.running)


def test_a_scheduler_by_address(cluster, cli, table, out, reference):
    command = "run", table, "--out", out, *BLOCKS, "--scheduler", cluster.address
    assert "Workers: 1 × 1" in cli(*command, "--dry-run").out
    done = cli(*command)
    assert done.code == 0 and f"Running at {cluster.address}" in done.err
    assert_same_results(out, reference)


def test_the_active_client_is_used_and_left_as_it_was(cluster, rows, out, reference):
    def tasks_run():
        (count,) = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        return count

    before = tasks_run()
    with Client(cluster.address, timeout=PATIENCE) as client:
        dcf.run(rows.set_index(["unit", "time"]).to_xarray().chunk(unit=20), out)
        assert client.status == "running" and tasks_run() > before
        until(lambda: not client.who_has())
    assert_same_results(out, reference)


@pytest.mark.parametrize("who", ["scheduler", "worker"])
@pytest.mark.parametrize("name", ["python", "dask"])
def test_no_code_goes_to_another_version(who, name, cluster, cli, table, reference, monkeypatch):
    def pretend(**server):
        (handlers,) = (each.handlers for each in server.values())
        handlers["true versions"] = handlers["versions"]
        handlers["versions"] = lambda: {"packages": {name: "2.7.18"}}

    def confess(**server):
        (handlers,) = (each.handlers for each in server.values())
        handlers["versions"] = handlers.pop("true versions")

    def there(action):
        if who == "worker":
            cluster.client.run(lambda dask_worker: action(server=dask_worker))
        else:
            cluster.client.run_on_scheduler(lambda dask_scheduler: action(server=dask_scheduler))

    there(pretend)
    try:
        with monkeypatch.context() as patch:
            for sends_code in ("run", "run_on_scheduler", "submit", "compute", "get"):
                patch.setattr(Client, sends_code, Mock(side_effect=AssertionError))
            for command in [("run", table, "--dry-run"), ("policy", reference)]:
                failed = cli(*command, "--scheduler", cluster.address)
                assert failed.code == 1 and f"The {who}" in failed.err and "2.7.18" in failed.err
    finally:
        there(confess)


def test_an_adaptive_cluster_starts_from_no_workers(table, out, reference):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(0, processes=False, worker_dashboard_address="127.0.0.1:0", **local) as idle,
        Client(idle),
    ):
        idle.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
        dcf.run(table, out)
    assert_same_results(out, reference)


@pytest.mark.parametrize("stage", ["ingest", "estimate"])
def test_the_others_finish_for_a_frozen_worker(
    stage, cluster, processes, at, cli, table, out, reference, monkeypatch
):
    monkeypatch.setattr(workers, "NOTICE_SECONDS", 2)
    monkeypatch.setattr(workers, "FROZEN_SECONDS", 3)
    known = set(cluster.workers())
    frozen = processes.worker(cluster.address)
    (address,) = until(lambda: cluster.workers().keys() - known)
    at(stage, 0, frozen.suspend)
    done = cli("run", table, "--out", out, *BLOCKS, "--scheduler", cluster.address)
    assert done.code == 0 and f"Waiting for the worker {address}" in done.err
    assert_same_results(out, reference)


def test_nothing_at_the_address(cli, table, out):
    address = f"tcp://127.0.0.1:{free_port()}"
    for wrong in (address, "nonsense://127.0.0.1:1"):
        failed = cli("run", table, "--out", out, "--scheduler", wrong, *SOON)
        assert failed.code == 1 and f"Cannot reach the scheduler at {wrong}" in failed.err
    assert not out.exists()


def test_no_workers(processes, cli, table, out):
    _, address = processes.scheduler()
    with Client(address, timeout=PATIENCE):
        failed = cli("run", table, "--out", out, *SOON)
        assert failed.code == 1 and "no workers for 2 s" in failed.err
        with pytest.raises(dcf.DcfError, match="no workers"):
            dcf.run(dcf.simulate(units=8), out, timeout=1)
    assert not out.exists()


def test_a_frozen_scheduler(cluster, at, cli, table, finished, monkeypatch):
    monkeypatch.setattr("dcf.execution.cluster._CLOSE_SECONDS", 0.5)
    at("population", 0, cluster.scheduler.suspend)
    flags = "--scheduler", cluster.address, *SOON, "--control", 1, "--overwrite"
    for message in ("was lost: it gave no answer", "Cannot reach the scheduler"):
        failed = cli("run", table, "--out", finished, *flags)
        assert failed.code == 1 and message in failed.err


def test_every_worker_paused(cluster, at, cli, table, finished):
    at("population", 0, lambda: cluster.set_status(Status.paused))
    flags = "--scheduler", cluster.address, *SOON, "--control", 1, "--overwrite"
    failed = cli("run", table, "--out", finished, *flags)
    assert failed.code == 1 and "Every worker has been paused" in failed.err


UNFIT = {
    "has dcf 0.0.1": "import dcf.version; dcf.version.__version__ = '0.0.1'",
    "cannot see the store": "import os; os.chdir('/')",
}


@pytest.mark.skipif(not psutil.LINUX, reason="uses /proc")
@pytest.mark.parametrize("fault", UNFIT)
def test_an_unfit_worker_early_or_late(
    fault, cluster, processes, at, cli, table, tmp_path, monkeypatch
):
    (preload := tmp_path / "unfit.py").write_text(UNFIT[fault])
    # Only processes in the same working directory mean the same folder by this path.
    monkeypatch.chdir(cluster.processes.folder)
    out = f"/proc/self/cwd/{tmp_path.name}"
    command = "run", table, "--out", out, *BLOCKS, "--scheduler", cluster.address

    def join():
        cluster.set_status(Status.paused)
        processes.worker(cluster.address, "--preload", preload, cwd=cluster.processes.folder)
        until(lambda: len(cluster.workers()) == 2)

    at("estimate", 0, join)
    late = cli(*command)
    assert late.code == 1 and fault in late.err
    assert not chunks(f"{out}/cells.zarr")

    before = snapshot(out)
    early = cli(*command)
    assert early.code == 1 and fault in early.err
    assert snapshot(out) == before


def test_a_worker_without_dcf_early_or_late(
    cluster, processes, at, cli, table, tmp_path, out, reference
):
    (preload := tmp_path / "unfit.py").write_text("import sys; sys.modules['dcf'] = None")
    worker = processes.worker(cluster.address, "--preload", preload)
    until(lambda: len(cluster.workers()) == 2)
    command = "run", table, "--out", out, *BLOCKS, "--scheduler", cluster.address
    early = cli(*command)
    assert early.code == 1 and "has no working dcf" in early.err and not out.exists()
    worker.kill()
    until(lambda: len(cluster.workers()) == 1)

    def join():
        processes.worker(cluster.address, "--preload", preload)
        until(lambda: len(cluster.workers()) == 2)

    at("estimate", 0, join)
    late = cli(*command)
    # Dask ends a worker that cannot unpack a task, and that may come before dcf's look at it.
    if late.code == 0:
        assert_same_results(out, reference)
    else:
        assert "has no working dcf" in late.err


def test_a_dying_worker_and_then_a_dying_scheduler(processes, at, cli, table, out, reference):
    with running(processes) as cluster:
        command = "run", table, "--out", out, *BLOCKS, "--scheduler", cluster.address
    at("estimate", 2, cluster.worker.kill)
    failed = cli(*command, *SOON)
    assert failed.code == 1 and "no workers" in failed.err

    at("population", 0, cluster.scheduler.kill)
    processes.worker(cluster.address)
    failed = cli(*command, "--timeout", PATIENCE)
    assert failed.code == 1 and "scheduler" in failed.err and "lost" in failed.err
    assert record(out)["stages"]["estimate"]["blocks_reused"] >= 2
    assert cli("run", table, "--out", out).code == 0
    assert_same_results(out, reference)


def test_a_task_that_keeps_killing_its_worker():
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), ExitStack() as stack:
        executor = Executor(Deployment(ClusterOptions(workers=1), stack).backend(work=0))
        with pytest.raises(dcf.DcfError, match="Workers died again and again"):
            executor.map("exit", [Task(os._exit, 1)])


@pytest.mark.parametrize("status", ["running", "closed"])
def test_only_a_closed_clients_unheard_errors_go_unlogged(status, caplog):
    with closing(asyncio.new_event_loop()) as loop:
        _quieten(Mock(status=status, loop=Mock(asyncio_loop=loop)))
        loop.create_future().set_exception(OSError("the stream is closed"))
    assert ("never retrieved" in caplog.text) == (status == "running")


def certificate(path):
    """A self-signed certificate, and its key beside it."""
    made = Security.temporary()
    path.write_text(made.tls_client_cert)
    path.with_suffix(".key").write_text(made.tls_client_key)
    return str(path), str(path.with_suffix(".key"))


def test_tls(processes, cli, table, tmp_path, out, reference):
    (cert, key), stranger = (certificate(tmp_path / name) for name in ("ours.pem", "other.pem"))
    flags = "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key
    security = Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key)
    with running(processes, *flags, security=security) as cluster:
        assert cluster.address.startswith("tls://")
        command = "run", table, "--out", out, "--scheduler", cluster.address
        for wrong in [(), (*flags[:2], "--tls-cert", stranger[0], "--tls-key", stranger[1])]:
            failed = cli(*command, *wrong, *SOON)
            assert failed.code == 1 and "--tls-cert" in failed.err
        assert cli(*command, *flags).code == 0
        assert_same_results(out, reference)

        configured = {"ca-file": cert, "client.cert": cert, "client.key": key}
        with dask.config.set({f"distributed.comm.tls.{k}": v for k, v in configured.items()}):
            assert "Workers: 1 × 1" in cli(*command, "--dry-run").out
    unencrypted = cli("run", table, "--out", out, "--scheduler", "127.0.0.1:1", *flags)
    assert unencrypted.code == 2 and "tls://" in unencrypted.err
