"""A table's parts: read by workers, kept when a run is killed, and not read again next night."""

import os
import shutil

import dask.dataframe as dd
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client

import dcf
from dcf.ingest import gather
from dcf.ingest.formats import fingerprint, listing
from tests.runs.harness import PATIENCE, Processes, snapshot

HEADER = "unit,time,treatment,outcome\n"


@pytest.fixture
def logs(rows, tmp_path):
    (tmp_path / "logs").mkdir()
    for time, day in rows.groupby("time"):
        day.to_csv(tmp_path / f"logs/{time}.csv", index=False)
    return tmp_path / "logs"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "trial.zarr"


@pytest.fixture
def parsed(monkeypatch):
    """The files that this process parses; None for a part of a dataframe."""
    names, code_part = [], gather.code_part

    def spy(part, *more):
        names.append(part.file.name if hasattr(part, "file") else None)
        return code_part(part, *more)

    monkeypatch.setattr(gather, "code_part", spy)
    return names


@pytest.fixture
def ingest(cli, logs, store, parsed):
    """`dcf ingest` into the same store, held to a fresh one. It gives the files that it parsed."""

    def said(outcome):
        timeless = (line for line in outcome.err.splitlines() if " ingest: " not in line)
        return outcome.code, [line for line in timeless if "Since the last run" not in line]

    def run(*flags):
        shutil.rmtree(store.with_name("fresh.zarr"), ignore_errors=True)
        fresh = cli("ingest", logs, "--out", store.with_name("fresh.zarr"), *flags)
        parsed.clear()
        run.outcome = cli("ingest", logs, "--out", store, "--overwrite", *flags)
        assert said(run.outcome) == said(fresh)
        if not fresh.code:
            trials = dcf.read_trial(store), dcf.read_trial(store.with_name("fresh.zarr"))
            xr.testing.assert_identical(*trials)
        return sorted(parsed)

    return run


def test_only_new_and_changed_files_are_read(ingest, logs, tmp_path):
    def size_of(cache):
        return sum(path.stat().st_size for path in (tmp_path / cache).iterdir())

    assert len(ingest()) == 12 and "Since" not in ingest.outcome.err
    (logs / "12.csv").write_text(f"{HEADER}48,12,2,0.5\n")
    (logs / "3.csv").write_text(f"{HEADER}0,3,1,0.5\n")
    (logs / "4.csv").unlink()
    (logs / "5.csv").touch()
    assert ingest() == ["12.csv", "3.csv"]
    assert (
        "Since the last run: 1 new file ('12.csv'), 1 changed file ('3.csv'), 1 removed file "
        "('4.csv'); 94 fewer rows, 1 more unit, the arms were '0', '1'.\n"
    ) in ingest.outcome.err
    assert len(snapshot(tmp_path / ".trial.zarr.read", "*.part")) == 12
    assert size_of(".trial.zarr.read") < 1.1 * size_of(".fresh.zarr.read")
    assert len(ingest("--missing", "0.5")) == 12


@pytest.mark.parametrize(
    ("row", "shown"),
    [
        ("007,01/02/2024,0,1", lambda trial: trial.unit.values.tolist() == ["007", "7", "8"]),
        ('9,01/02/2024,0,"0,5"', lambda trial: trial.outcome[0, 0] == 1234),
        ("9,01/02/2024,maybe,1", lambda trial: "yes" in trial.arm),
        ("9,soon,0,1", None),
        ("9,02/14/2024,0,1", None),
        ("7,01/02/2024,0,1", None),
    ],
    ids=["ids", "decimal mark", "arms", "text time", "day and month", "repeat"],
)
def test_a_new_file_changes_what_the_old_ones_mean(row, shown, ingest, logs, store):
    shutil.rmtree(logs), logs.mkdir()
    (logs / "a.csv").write_text(f"{HEADER}7,01/02/2024,no,1.234\n8,13/02/2024,yes,2\n")
    ingest()
    assert dcf.read_trial(store).outcome[0, 0] == 1.234
    (logs / "b.csv").write_text(f"{HEADER}{row}\n")
    assert ingest() == ["b.csv"]
    assert shown(dcf.read_trial(store)) if shown else ingest.outcome.code == 2
    (logs / "b.csv").write_text(HEADER)
    assert ingest() == ["b.csv"] and dcf.read_trial(store).outcome[0, 0] == 1.234


@pytest.mark.parametrize("unit", ["unit", "site,unit"])
def test_units_come_and_go_over_many_nights(unit, ingest, logs, tmp_path):
    random = np.random.default_rng(0)
    shutil.rmtree(logs), logs.mkdir()
    for night, day in enumerate([0, 1, 2, 3, 3, 1, 4, 5, 0, 6]):
        # Ids turn from integers into text, and one draws a warning that names its first row.
        ids = [*random.choice(8 + 2 * night, 6, replace=False), *["1.2E+18"] * (night in (3, 6, 7))]
        rows = "".join(f"{len(str(i))},{i},{day},0,{random.random()}\n" for i in ids)
        (logs / f"{day}.csv").write_text(f"site,{HEADER}{rows}")
        if night == 7:
            (logs / "4.csv").unlink()
        if night == 9:  # The smallest files hold no rows, but what was learnt of the units.
            flip(min(tmp_path.glob(".trial.zarr.read/*.rows"), key=os.path.getsize), None)
        assert ingest("--unit", unit) == [f"{day}.csv"]


def test_old_files_are_not_even_hashed_until_they_are_written(ingest, logs, store, monkeypatch):
    monkeypatch.setattr(listing, "SETTLING_SECONDS", -1)
    ingest()
    path, hashed, digest = logs / "3.csv", [], fingerprint._digest
    before = path.stat()
    path.write_text(path.read_text().replace("0.", "1."))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    monkeypatch.setattr(fingerprint, "_digest", lambda f: hashed.append(f.name) or digest(f))
    assert ingest() == ["3.csv"]
    assert hashed[12:] == ["3.csv"]  # The first twelve are the fresh ingest's.


def flip(path, other):
    path.write_bytes(bytes(byte ^ (i % 8 == 0) for i, byte in enumerate(path.read_bytes())))


DAMAGE = {
    "flipped": flip,
    "cut short": lambda path, other: path.write_bytes(path.read_bytes()[:100]),
    "gone": lambda path, other: path.unlink(),
    "another's": lambda path, other: shutil.copy(other, path),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_read_again(damage, ingest, logs, tmp_path):
    ingest()
    cache = tmp_path / ".trial.zarr.read"
    for day, pattern in enumerate(["*.rows", "*.part"], 12):
        other, *spoilt = sorted(cache.glob(pattern), key=os.path.getsize)
        for path in [*spoilt[-2:], cache / "index"]:
            DAMAGE[damage](path, other)
        (logs / f"{day}.csv").write_text(f"{HEADER}0,{day},1,0.5\n")
        assert len(ingest()) == 3


def test_a_refused_table_leaves_nothing_and_a_deleted_store_starts_afresh(ingest, logs, store):
    ingest()
    before = snapshot(store.parent / ".trial.zarr.read")
    for day, value in [(12, "1"), (13, "oops")]:
        (logs / f"{day}.csv").write_text(f"{HEADER}0,{day},1,{value}\n")
    ingest()
    assert ingest.outcome.code == 2 and snapshot(store.parent / ".trial.zarr.read") == before
    assert not (store.parent / ".fresh.zarr.read").exists()
    (logs / "13.csv").unlink(), shutil.rmtree(store)
    assert len(ingest()) == 13


def test_a_file_that_changes_as_it_is_read_is_not_kept(at, cli, ingest, logs, store):
    content = (logs / "3.csv").read_text()
    at("ingest", 0, lambda: (logs / "3.csv").write_text(f"{HEADER}0,3,1,99\n"))
    assert "changed while it was being read" in cli("ingest", logs, "--out", store).err
    (logs / "3.csv").write_text(content)
    assert ingest() == ["3.csv"]


def test_a_killed_ingest_resumes(processes, ingest, logs, store):
    process = processes.halted("ingest", 5, "ingest", logs, "--out", store)
    process.kill(), process.wait()
    kept = len(snapshot(store.parent / ".trial.zarr.read", "*.part"))
    assert len(ingest()) == 12 - kept and 5 <= kept < 12
    assert not snapshot(store.parent, "*.partial")


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """A scheduler's address, and the working directory of its worker."""
    processes = Processes(folder := tmp_path_factory.mktemp("remote"))
    try:
        _, address = processes.scheduler()
        processes.worker(address)
        yield address, folder
    finally:
        processes.close()


def test_workers_read_and_refuse_as_this_process_does(remote, cli, logs, store, parsed, tmp_path):
    flags = "--scheduler", remote[0], "--timeout", PATIENCE, "--overwrite"
    assert cli("ingest", logs, "--out", store, *flags).code == 0 and not parsed
    xr.testing.assert_equal(dcf.read_trial(store), dcf.read_trial(logs))
    assert not [*tmp_path.glob(".trial.zarr.read/*.work")]
    for day in (12, 13):
        (logs / f"{day}.csv").write_text(f"{HEADER}0,{day},1,1\n0,{day},1,oops\n")
    refused = cli("ingest", logs, "--out", store, *flags)
    assert refused.code == 2 and "'oops' in row 3 of 12.csv" in refused.err


@pytest.mark.skipif(not psutil.LINUX, reason="uses /proc")
def test_workers_that_see_other_files_or_none(remote, cli, logs, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (remote[1] / "logs").mkdir()
    (remote[1] / "logs/0.csv").write_text(f"{HEADER}0,0,1,99\n")
    flags = "--scheduler", remote[0], "--timeout", PATIENCE
    # Each process means a folder of its own by this path.
    done = cli("ingest", "/proc/self/cwd/logs", "--out", store, *flags)
    assert done.code == 0 and "so this process reads it" in done.err
    xr.testing.assert_equal(dcf.read_trial(store), dcf.read_trial(logs))


def test_partitions_are_read_where_they_are(remote, rows, store, parsed, tmp_path, monkeypatch):
    # Several tasks for every step, and a column for each kind of check.
    monkeypatch.setattr("dcf.ingest.bands.BAND_CELLS", 200)
    monkeypatch.setattr("dcf.ingest.bands.TASK_ROWS", 200)
    rows = rows.assign(site=rows.unit % 5, age=rows.unit, kind="a", propensity=0.5, w=rows.unit + 1)
    options = {
        "cluster": "site",
        "covariates": "age,kind",
        "weights": "w",
        "time_since_start": True,
    }
    with Client(remote[0], timeout=PATIENCE):
        held = dd.from_pandas(rows, npartitions=4).persist()
        trial = dcf.read_trial(held, store, quiet=True, **options).compute()
    assert not parsed and [path.name for path in tmp_path.iterdir()] == ["trial.zarr"]
    xr.testing.assert_equal(trial, dcf.read_trial(rows, **options))
