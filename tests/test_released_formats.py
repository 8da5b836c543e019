"""What a release stored opens, whole, in this one. Never remake a fixture: add one."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dcf
from dcf.cli import commands
from dcf.core.cells import Source
from dcf.version import FORMAT_VERSION
from tests import loop
from tests.fixtures.format_1_runs import PAPER_OPTIONS, SIMULATION
from tests.fixtures.format_2_runs import RUNS
from tests.fixtures.format_2_stopped import OPTIONS, STOPS
from tests.runs.harness import record, snapshot

FIXTURES = Path(__file__).parent / "fixtures"
STORES = "trial", "tuning", "cells", "population", "distances"
BLEND = {"method": "blend", "control": 1}
FINISHED = {
    "table": ("table.csv", {}),
    "store": ("trial.zarr", BLEND),
    "simulation": ("pipeline.toml", {"eta": 0.03}),
    "dataset": ("dataset.zarr", {"method": "factor"}),
}


def cli(*arguments):
    options = {"standalone_mode": False, "catch_exceptions": False}
    return CliRunner().invoke(commands, [*map(str, arguments)], **options).stdout


def state(folder):
    return json.loads(cli("status", folder, "--json"))["state"]


def plain(store):
    return xr.open_zarr(store, consolidated=False).load()


def assert_same(found, stored, atol=1e-5):
    xr.testing.assert_allclose(found[list(stored.data_vars)].compute(), stored, atol=atol)


@pytest.fixture(scope="module")
def stored_runs(tmp_path_factory):
    """The folders of every format, by name."""
    home = tmp_path_factory.mktemp("formats")
    shutil.copytree(FIXTURES / "format-1", home / "format-1")
    with tarfile.open(FIXTURES / "format-2-runs.tar.xz") as archive:
        archive.extractall(home, filter="data")
    with tarfile.open(FIXTURES / "format-3-runs.tar.xz") as archive:
        archive.extractall(home / "format-3", filter="data")
    return home


@pytest.fixture(params=["format-1", *RUNS, *(f"format-3/{name}" for name in RUNS)])
def folder(request, stored_runs):
    return stored_runs / request.param


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """`runs(name, ...)` unpacks some of format 1's runs and their inputs, and works there."""
    monkeypatch.chdir(tmp_path)

    def unpack(*names):
        wanted = {*names, *(source for source, _ in FINISHED.values())}
        with tarfile.open(FIXTURES / "format-1-runs.tar.xz") as archive:
            members = (m for m in archive if wanted & set(Path(m.name).parts[:1]))
            archive.extractall(members=members, filter="data")

    return unpack


def test_every_variable_opens_as_it_was_stored(folder):
    assert state(folder) == "complete"
    results = dcf.open_results(folder)
    for store in folder.glob("*.zarr"):
        stored = plain(store)
        xr.testing.assert_equal(getattr(results, store.stem)[list(stored.variables)].load(), stored)
    assert results.cells.unit.values[0] == "p00"
    assert results.cells.time.values[0] == np.datetime64("2024-03-01")
    assert list(results.cells.arm.values) == ["control", "nudge"]


def test_the_stored_fit_still_gives_the_stored_cells(folder):
    results = dcf.open_results(folder)
    assert_same(dcf.estimate(results.trial, results.tuning), plain(folder / "cells.zarr"))


@pytest.mark.parametrize("name", RUNS)
def test_another_layout_of_a_fit_needs_another_format(name, stored_runs):
    def layout(tuning):
        return {name: (array.dims, array.dtype) for name, array in tuning.data_vars.items()}

    results = dcf.open_results(stored_runs / f"format-{FORMAT_VERSION}" / name)
    assert record(results.path)["format_version"] == FORMAT_VERSION
    options = {n: v for n, v in RUNS[name].items() if n not in ("outcome", "save_distances")}
    assert layout(dcf.tune(results.trial, **options)) == layout(results.tuning)


@pytest.mark.parametrize("within", ["", "format-3"])
def test_the_fixtures_rest_on_every_part_of_a_fit(stored_runs, within):
    home = stored_runs / within
    sources = {name: set(plain(home / name / "cells.zarr").source.values.flat) for name in RUNS}
    assert Source.CORRECTED in sources["corrected"] and Source.BLEND in sources["apart"]
    assert Source.DOUBLY_ROBUST in sources["over-times"] and sources["binary"] == {Source.JOINT}


def test_format_1_holds_the_papers_estimates():
    results = dcf.open_results(FIXTURES / "format-1")
    outcome, treatment = results.trial.outcome.values, results.trial.treatment.values
    seen = [loop.seen(outcome, treatment, arm) for arm in (0, 1)]
    etas = results.tuning.eta.values
    arms = [loop.one_arm(y, loop.distances(y), eta) for y, eta in zip(seen, etas, strict=True)]
    loop.assert_same_cells(results.cells, loop.stacked(arms), outcome)


@pytest.mark.parametrize("name", ["format-1", "corrected"])
def test_every_view_works(name, stored_runs, tmp_path):
    folder = shutil.copytree(stored_runs / name, tmp_path / "results")
    results, cells = dcf.open_results(folder), plain(folder / "cells.zarr")
    effect = plain(folder / "population.zarr").effect.values[1]
    assert "nudge" in results.summary() and results.table().estimate[0] == effect
    why = results.explain("p03", "2024-03-05").estimates
    np.testing.assert_array_equal(why.estimate, cells.estimate[:, 3, 4])
    cli("export", folder, "--out", tmp_path / "cells.parquet")
    exported = pd.read_parquet(tmp_path / "cells.parquet")
    np.testing.assert_array_equal(exported.estimate, cells.estimate.values.ravel())
    (folder / "report.html").unlink()
    cli("report", folder)
    assert "nudge" in (folder / "report.html").read_text("utf-8")
    assert np.isfinite(json.loads(cli("policy", folder, "--json"))["regret"])


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_of_any_input_is_left_as_it_is(name, runs):
    runs(name)
    (source, options), before = FINISHED[name], snapshot(name)
    if name == "store":  # The record follows a trial store that has moved.
        del before["run.json"]
    for overwrite in (False, True):
        results = dcf.run(source, name, overwrite=overwrite, **options)
    assert before.items() <= snapshot(name).items()
    assert_same(dcf.estimate(results.trial, results.tuning), plain(f"{name}/cells.zarr"))
    assert len(results.explain(3, results.cells.time.values[5]).estimates) == 2
    assert cli("report", name)


@pytest.mark.parametrize("stage", ["in-ingest", "in-tune", "in-estimate", "in-population", "blend"])
def test_a_stopped_run_goes_on_with_its_method(stage, runs):
    out, whole = f"stopped-{stage}", "store" if stage == "blend" else "table"
    runs(out, whole)
    assert state(out) == "interrupted"
    with pytest.raises(dcf.InputError, match="not finished"):
        dcf.open_results(out)
    done = [name for name, stage in record(out)["stages"].items() if stage["state"] == "done"]
    stores = [f"{out}/{store}.zarr" for store in STORES[whole == "store" :][: len(done)]]
    before = [*map(snapshot, stores)]

    source, options = FINISHED[whole]
    results = dcf.run(source, out, **options)

    assert [*map(snapshot, stores)] == before
    assert_same(results.cells, plain(f"{whole}/cells.zarr"))
    assert_same(results.population, plain(f"{whole}/population.zarr")[["average", "effect"]])
    assert record(out)["format_version"] == FORMAT_VERSION
    finished = snapshot(out)
    dcf.run(source, out, **options)
    assert snapshot(out) == finished


def test_an_overwrite_keeps_the_method_until_another_is_named(runs, capsys):
    runs("table")
    cells = snapshot("table/cells.zarr")
    with pytest.raises(dcf.InputError, match="--method was nn and is now auto"):
        dcf.run("table.csv", "table", method="auto")
    assert dcf.run("table.csv", "table", control="nudge", overwrite=True).population.effect[1] == 0
    assert snapshot("table/cells.zarr") == cells
    assert "keeps --method nn" in capsys.readouterr().err

    pd.read_csv("table.csv")[3:].to_csv("table.csv", index=False)
    results = dcf.run("table.csv", "table", overwrite=True)
    assert_same(results.cells, dcf.estimate("table.csv", method="nn").compute())
    assert_same(results.cells, dcf.estimate(results.trial, results.tuning).compute())
    assert "margin" in dcf.run("table.csv", "table", method="auto", overwrite=True).cells


def test_what_rests_on_a_damaged_stage_is_made_again_with_it(runs):
    runs("table")
    trial, cells = snapshot("table/trial.zarr"), snapshot("table/cells.zarr")
    Path("table/tuning.zarr/eta/c/0").unlink()
    assert "margin" not in dcf.run("table.csv", "table").cells
    assert snapshot("table/trial.zarr") == trial and snapshot("table/cells.zarr") != cells


def test_a_trial_store_serves_a_new_run_which_the_release_would_refuse(runs):
    runs()
    before = snapshot("trial.zarr")
    results = dcf.run("trial.zarr", "new")
    assert record("new")["settings"]["method"] == "auto" and snapshot("trial.zarr") == before
    xr.testing.assert_equal(results.trial, plain("trial.zarr"))
    stamps = [plain(store).attrs["dcf_format"] for store in Path("new").glob("*.zarr")]
    assert {record("new")["format_version"], *stamps} == {FORMAT_VERSION} != {1}
    # A released program may ask a default run's tuning for the paper's intervals.
    later = dcf.estimate(results.trial, results.tuning, interval="adjusted")
    assert_same(later, dcf.estimate("trial.zarr", interval="adjusted").compute())


def test_an_option_of_the_papers_gives_the_released_estimates(runs):
    runs("estimates.npz")
    trial = dcf.read_trial("trial.zarr").compute()
    xr.testing.assert_allclose(dcf.simulate(**SIMULATION), trial)
    with np.load("estimates.npz") as released:
        for options in PAPER_OPTIONS:
            cells = dcf.estimate(trial, **options).compute()
            for name in ("estimate", "lower", "neighbors", "source"):
                key = f"{json.dumps(options)} {name}"
                np.testing.assert_allclose(cells[name], released[key], atol=1e-5, err_msg=key)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """Format 2's stopped runs and their tables. Each run is taken up by one test only."""
    home = tmp_path_factory.mktemp("stopped")
    with tarfile.open(FIXTURES / "format-2-stopped.tar.xz") as archive:
        archive.extractall(home, filter="data")
    return home


@pytest.fixture(scope="module")
def fresh(stopped):
    return {
        table: dcf.run(stopped / table, stopped / f"fresh-{Path(table).stem}", **options)
        for table, options in OPTIONS.items()
    }


def assert_same_analysis(found, expected):
    for name in ("trial", "cells", "population"):
        stored = getattr(found, name).compute(), getattr(expected, name).compute()
        xr.testing.assert_allclose(*stored, atol=1e-5)
    assert found.warnings == expected.warnings


@pytest.mark.parametrize("name", [name for name, stop in STOPS.items() if not stop.replaces])
def test_a_run_that_format_2_stopped_ends_as_a_fresh_one(name, stopped, fresh):
    out, stop = stopped / name, STOPS[name]
    stages = record(out)["stages"]
    assert state(out) == stages[stop.stage]["state"] == "interrupted"
    assert [*out.glob(f".dcf/{stop.stage}/*/*.npz"), *out.glob("cells.zarr/estimate/c/*")]
    finished = [out / f"{store}.zarr" for store in STORES[: [*stages].index(stop.stage)]]
    before = [*map(snapshot, finished)]

    results = dcf.run(stopped / stop.table, out, **OPTIONS[stop.table])

    assert all(before) and [*map(snapshot, finished)] == before
    assert_same_analysis(results, fresh[stop.table])
    assert state(out) == "complete"


def test_an_overwrite_that_format_2_stopped_keeps_the_old_results_until_it_ends(stopped, fresh):
    out, table = stopped / "in-overwrite", STOPS["in-overwrite"].table
    assert "margin" not in dcf.open_results(out).cells
    tuning = snapshot(out / ".dcf/next/tuning.zarr")

    results = dcf.run(stopped / table, out, method="auto", **OPTIONS[table])

    assert tuning and snapshot(out / "tuning.zarr") == tuning
    assert_same_analysis(results, fresh[table])
    assert not (out / ".dcf/next").exists()
