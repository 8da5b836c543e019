"""Input and results on S3, played by moto's server, and the lease that stands in for a lock."""

import json

import pytest
import s3fs
import xarray as xr

import dcf
from dcf.store import files, lock
from tests.runs.harness import SECRET, assert_same_results, free_port


@pytest.fixture
def quick_lease(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)


def test_a_killed_run_resumes_on_s3(s3, bucket, processes, cli, table, reference, monkeypatch):
    s3.put(str(table), f"{bucket}/logs/table.csv")
    out = f"{bucket}/results"
    command = "run", f"{bucket}/logs", "--out", out, "--block-units", 24
    process = processes.halted("estimate", 1, *command, "--workers", 1)
    assert json.loads(cli("status", out, "--json").out)["state"] == "running"
    assert "Another run is working" in cli(*command).err
    process.kill()
    logs = process.communicate()[1]
    assert json.loads(cli("status", out, "--json").out)["state"] == "interrupted"
    with pytest.raises(dcf.InputError, match="not finished"):
        dcf.open_results(out)

    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.5)
    resumed = cli(*command)
    assert resumed.code == 0 and "finished blocks kept" in resumed.err
    assert_same_results(out, reference)
    assert xr.open_zarr(f"{out}/cells.zarr", consolidated=False).estimate.shape == (2, 48, 12)
    written = b"".join(s3.cat([f"{out}/run.json", f"{out}/report.html"]).values()).decode()
    assert SECRET not in written + logs + resumed.out + resumed.err
    assert files.children(f"{out}/.dcf") == ["read"]  # The logs, as read, for the next run.

    s3.rm(f"{out}/cells.zarr/estimate/c/0/1/0")
    with pytest.raises(dcf.DcfError, match=r"results/cells.zarr/estimate/c/0/1/0 is missing"):
        dcf.open_results(out).cells.load()


def test_a_trial_store_on_s3_is_replaced_and_used_where_it_is(s3, bucket, out):
    store = f"{bucket}/trial.zarr"
    dcf.simulate(store, units=10, times=8)
    dcf.read_trial(dcf.read_trial(store).isel(unit=slice(8)), store, overwrite=True)
    assert len(s3.ls(bucket)) == 1
    assert dcf.run(store, out).trial.sizes["unit"] == 8
    assert not (out / "trial.zarr").exists()


def test_a_path_is_never_a_pattern(s3, bucket):
    s3.pipe({f"{bucket}/run1.zarr/outcome/c/0/0": b"mine", f"{bucket}/run1.csv": b"mine"})
    others = s3.find(bucket, detail=True)
    for seed in (0, 1):
        trial = dcf.simulate(f"{bucket}/run[1].zarr", units=4, times=4, seed=seed, overwrite=True)
    xr.testing.assert_equal(trial.outcome, dcf.simulate(units=4, times=4, seed=1).outcome)
    with files.replacing(f"{bucket}/run?.csv") as file:
        file.write(b"new")
    assert files.read_file(f"{bucket}/run?.csv") == b"new"
    for name in ("run[1].zarr", "run?.csv", "*"):
        files.remove(f"{bucket}/{name}")
    assert s3.find(bucket, detail=True) == others


def test_a_signed_url_is_never_written_down(s3, bucket, endpoint, cli, table, out):
    s3.put(str(table), f"{bucket}/table.csv", ACL="public-read")
    url = f"{endpoint}/{bucket.removeprefix('s3://')}/table.csv?token={SECRET}"
    done, failed = (cli("run", url.replace("table", n), "--out", out) for n in ("table", "gone"))
    assert (done.code, failed.code) == (0, 2)
    written = "".join((out / name).read_text("utf-8") for name in ("run.json", "report.html"))
    assert "table.csv" in written
    assert SECRET not in written + done.out + done.err + failed.err + cli("status", out).out


def test_storage_that_fails_gets_a_message(s3, cli, table, monkeypatch):
    failed = cli("run", table, "--out", "s3://no-such-bucket/results")
    assert failed.code == 1 and "s3://no-such-bucket/results" in failed.err
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    s3fs.S3FileSystem.clear_instance_cache()
    for command in [("status", "s3://any/results"), ("run", "s3://any/logs", "--dry-run")]:
        failed = cli(*command)
        assert failed.code == 1 and "Could not connect" in failed.err


def test_the_lease_of_a_dead_run_on_another_machine_runs_out(s3, bucket, quick_lease, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.5)
    s3.pipe(f"{bucket}/.dcf/lease-3", json.dumps({"host": "far", "pid": 1, "beat": 0}).encode())
    assert not lock.is_locked(bucket)
    with lock.locked(bucket) as still_held:
        still_held()
        assert [path.rsplit("/", 1)[1] for path in s3.find(bucket)] == ["lease-4"]
    assert not s3.find(bucket)


def test_of_two_rivals_one_gets_the_lease(bucket, monkeypatch):
    first, second = lock.Lease(bucket), lock.Lease(bucket)
    monkeypatch.setattr(second, "latest", lambda: (0, None))  # It looked just before.
    first.acquire()
    with pytest.raises(dcf.InputError, match="Another run"):
        second.acquire()


def test_a_stalled_run_learns_that_it_was_replaced(bucket, quick_lease, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.5)
    stalled = lock.Lease(bucket)
    stalled.acquire()
    with lock.locked(bucket):
        pass
    with lock.locked(bucket) as still_held:  # This third run has the stalled one's number.
        with pytest.raises(dcf.DcfError, match="took over"):
            stalled.check()
        still_held()


@pytest.mark.parametrize("answer", [None, True], ids=["no locks", "locks on one node"])
def test_the_file_lock_never_decides_alone(answer, out, quick_lease, monkeypatch):
    monkeypatch.setattr(lock, "_try_file_lock", lambda *_, **__: answer)
    with lock.locked(str(out)):
        assert lock.is_locked(str(out))
        with pytest.raises(dcf.InputError, match="Another run"), lock.locked(str(out)):
            pass
    assert not lock.is_locked(str(out))
