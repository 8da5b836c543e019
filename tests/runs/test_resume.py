"""Runs that are killed, stopped or out of disk, and the same command again."""

import json
import subprocess
from contextlib import suppress

import psutil
import pytest
import xarray as xr

import dcf
from dcf.execution.progress import LogLines
from dcf.store.record import OUTPUTS
from tests.runs.harness import (
    BLOCKS,
    PATIENCE,
    assert_same_results,
    chunks,
    is_alive,
    record,
    released,
    snapshot,
    until,
)


def assert_not_taken_for_finished(folder, stage):
    if stage != "report":
        with pytest.raises((FileNotFoundError, ValueError, KeyError)):
            xr.open_zarr(folder / OUTPUTS[stage], consolidated=False)
    if stage not in ("distances", "report"):
        with pytest.raises(dcf.InputError, match=f"its {stage} stage is still to do"):
            dcf.open_results(folder)


def test_kill_9_at_every_stage(processes, cli, table, out, reference):
    command = "run", table, "--out", out, *BLOCKS, "--save-distances"
    written, saved = {}, {}
    for stage in OUTPUTS:
        process = processes.halted(stage, 0 if stage == "report" else 3, *command)
        process.kill()
        process.wait()
        assert_not_taken_for_finished(out, stage)
        status = json.loads(cli("status", out, "--json").out)
        assert status["state"] == status["stages"][stage]["state"] == "interrupted"
        saved[stage] = len(snapshot(out / ".dcf" / stage, "*.sums"))
        if stage in ("ingest", "estimate", "distances"):
            # The threads may have been in the middle of later blocks, which are done again.
            written[stage] = chunks(out / OUTPUTS[stage])
    (out / "run.json.1234abcd.partial").touch()
    assert cli(*command).code == 0

    assert_same_results(out, reference)
    xr.testing.assert_allclose(*(dcf.open_results(f).distances for f in (out, reference)))
    stages = record(out)["stages"]
    for stage in ("tune", "population"):
        assert stages[stage]["blocks_reused"] == saved[stage] >= 3
    for stage, before in written.items():
        after = chunks(out / OUTPUTS[stage])
        per_block = sum(name.startswith(("outcome", "estimate", "distance")) for name in after) // 6
        untouched = [name for name in before if before[name] == after[name]]
        assert stages[stage]["blocks_reused"] >= 3
        assert len(untouched) >= stages[stage]["blocks_reused"] * per_block > 0
    assert not snapshot(out, "*.partial")
    assert list(snapshot(out / ".dcf")) == ["lock"]


@pytest.mark.parametrize("method", ["auto", "nn"])
def test_a_run_stopped_in_every_step_ends_as_an_undisturbed_one(
    method, monkeypatch, table, out, tmp_path
):
    expected, stopped = dcf.run(table, tmp_path / "whole", method=method, block_units=16), set()

    def update(self, name, step, done, total):
        if total is not None and done and (name, step) not in stopped:
            stopped.add((name, step))
            raise KeyboardInterrupt

    monkeypatch.setattr(LogLines, "update", update)
    for _ in range(30):
        with suppress(KeyboardInterrupt):
            dcf.run(table, out, method=method, block_units=16)
            break
    assert {("tune", "model"), ("tune", "scores"), ("estimate", "blocks")} < stopped
    stages = record(out)["stages"]
    assert all(stages[name]["blocks_reused"] for name in ("tune", "estimate", "population"))
    assert_same_results(out, expected.path)
    xr.testing.assert_allclose(dcf.open_results(out).tuning, expected.tuning)


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_no_worker_outlives_a_stopped_run(stop, processes, cli, table, out, reference):
    process = processes.halted("estimate", 2, "run", table, "--out", out, *BLOCKS, "--workers", 1)
    family = process.children(recursive=True)
    assert family
    getattr(process, stop)()
    process.wait(PATIENCE)
    until(lambda: not any(map(is_alive, family)))
    if stop == "terminate":
        errors = process.stderr.read()
        assert process.returncode == 1
        assert "repeat the command to resume" in errors and "Traceback" not in errors
    assert "interrupted" in cli("status", out).out
    assert_not_taken_for_finished(out, "estimate")

    assert cli("run", table, "--out", out).code == 0  # The blocks stay as they were.
    assert record(out)["stages"]["estimate"]["blocks_reused"] >= 2
    assert_same_results(out, reference)


def test_a_live_run_is_private_holds_its_folder_and_survives_a_killed_worker(
    processes, cli, table, out, reference
):
    command = "run", table, "--out", out, *BLOCKS
    process = processes.halted("estimate", 1, *command, "--workers", 1)
    children = process.children(recursive=True)
    listening = {
        member: [c.laddr.ip for c in member.net_connections() if c.status == psutil.CONN_LISTEN]
        for member in [process, *children]
    }
    (worker,) = (child for child in children if listening[child])
    worker.kill()
    assert {ip for ips in listening.values() for ip in ips} == {"127.0.0.1"}

    second = cli(*command, "--overwrite")
    assert second.code == 2 and "Another run is working" in second.err
    assert json.loads(cli("status", out, "--json").out)["state"] == "running"
    code, errors = released(process)
    assert code == 0, errors
    assert_same_results(out, reference)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
    if not psutil.LINUX or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a tmpfs takes root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_full_disk_at_every_stage(small_disk, at, cli, table, reference):
    out, ballast = small_disk / "results", small_disk / "ballast"

    def fill():
        with pytest.raises(OSError, match="No space"):
            ballast.write_bytes(bytes(2**24))

    command = "run", table, "--out", out, *BLOCKS, "--save-distances"
    for stage in OUTPUTS:
        at(stage, 0 if stage == "report" else 1, fill)
        failed = cli(*command)
        assert failed.code == 1 and "No space left" in failed.err and str(out) in failed.err
        assert_not_taken_for_finished(out, stage)
        ballast.unlink()
    assert cli(*command).code == 0
    assert record(out)["stages"]["estimate"]["blocks_reused"] >= 1
    assert_same_results(out, reference)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux can set another process's limits")
def test_writes_that_start_to_fail(processes, cli, table, out, reference):
    command = "run", table, "--out", out, *BLOCKS
    process = processes.halted("estimate", 1, *command)
    process.rlimit(psutil.RLIMIT_FSIZE, (20, 20))
    code, errors = released(process)
    assert code == 1 and "File too large" in errors and "Traceback" not in errors
    assert_not_taken_for_finished(out, "estimate")
    assert cli(*command).code == 0
    assert_same_results(out, reference)


@pytest.mark.parametrize("change", ["block size", "version"])
def test_blocks_of_another_kind_are_not_mixed_in(change, interrupt, cli, table, out, reference):
    interrupt("estimate", 2)
    assert cli("run", table, "--out", out, *BLOCKS).code == 1
    if change == "version":
        content = record(out)
        content["versions"]["dcf"] = "0.0.1"
        (out / "run.json").write_text(json.dumps(content))
    tuning = snapshot(out / "tuning.zarr")
    units = 20 if change == "block size" else 8
    assert cli("run", table, "--out", out, "--block-units", units).code == 0
    assert record(out)["stages"]["estimate"]["blocks_reused"] == 0
    assert snapshot(out / "tuning.zarr") == tuning
    assert_same_results(out, reference)


def test_a_corrupt_kept_result_is_computed_again(interrupt, cli, table, out, reference):
    interrupt("population", 6)
    cli("run", table, "--out", out, *BLOCKS)
    kept = next((out / ".dcf").rglob("*.sums"))
    kept.write_bytes(kept.read_bytes()[:-30])
    assert cli("run", table, "--out", out, *BLOCKS).code == 0
    assert record(out)["stages"]["population"]["blocks_reused"] == 5
    assert_same_results(out, reference)


def test_a_script_needs_no_main_guard_and_loads_no_cluster_unasked(
    processes, table, tmp_path, out, reference
):
    script = tmp_path / "analysis.py"
    script.write_text(
        "import os, sys, dcf\n"
        "print('started')\n"
        f"dcf.run({str(table)!r}, 'on-threads')\n"
        "assert not {'distributed', 'zarr'} & sys.modules.keys()\n"
        "before = dict(os.environ)\n"
        f"dcf.run({str(table)!r}, 'results', workers=1)\n"
        "assert 'OPENBLAS_NUM_THREADS' in before or 'OPENBLAS_NUM_THREADS' not in os.environ\n"
        "print(__file__)\n"
    )
    process = processes.start(script, stdout=subprocess.PIPE)
    assert process.communicate(timeout=PATIENCE)[0].splitlines() == ["started", str(script)]
    assert_same_results(out, reference)
