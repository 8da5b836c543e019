"""Whatever stops an overwrite, the folder holds the old results whole, or the new ones."""

import json
import os
import shutil
from unittest.mock import Mock

import fsspec
import pytest
import xarray as xr

import dcf
from dcf.runs.status import status
from dcf.store import switch
from tests.runs.harness import BLOCKS, assert_same_results, record, snapshot

CHANGE = "--eta", 0.05, "--method", "nn"


def results_in(folder):
    return {name: stamp for name, stamp in snapshot(folder).items() if not name.startswith(".dcf")}


@pytest.fixture(scope="module")
def changed(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed") / "results"
    dcf.run(table, folder, eta=0.05, method="nn", quiet=True)
    return folder


def test_stopped_at_every_stage_and_resumed(interrupt, cli, table, finished, reference, changed):
    before = results_in(finished)
    command = "run", table, "--out", finished, *BLOCKS, *CHANGE
    for stage in ("tune", "estimate", "population", "report"):
        interrupt(stage, 0 if stage == "report" else 2)
        assert cli(*command, "--overwrite").code == 1
        assert results_in(finished) == before
        found = json.loads(cli("status", finished, "--json").out)
        assert found["state"] == found["stages"][stage]["state"] == "interrupted"
        assert (found["stages"]["ingest"]["state"], found["earlier"]["state"]) == (
            "done",
            "complete",
        )
    assert_same_results(finished, reference)
    assert "earlier analysis (complete)" in cli("status", finished).out
    assert "another analysis" in cli("run", table, "--out", finished, "--seed", 5).err

    assert cli(*command).code == 0  # Leave to overwrite was given when it began.
    assert_same_results(finished, changed)
    assert record(finished)["stages"]["estimate"]["blocks_reused"] >= 2
    assert list(snapshot(finished / ".dcf")) == ["lock"] and "earlier" not in status(finished)


def test_a_failed_overwrite_is_given_up_for_the_old_command(
    at, cli, rows, table, finished, tmp_path
):
    def fail():
        raise OSError("No space left")

    rows[1:].to_csv(other := tmp_path / "other.csv", index=False)
    before = snapshot(finished)
    at("population", 0, fail)
    assert cli("run", other, "--out", finished, "--overwrite").code == 1
    found = status(finished)
    assert (found["state"], found["input"]) == ("failed", str(other))
    assert found["earlier"] == {"state": "complete", "input": str(table)}
    (finished / ".dcf/next/run.json").write_text("")  # As a power cut may leave it.
    assert dcf.open_results(finished).cells.sizes["unit"] == 48
    assert "Nothing to do" in cli("run", table, "--out", finished).err
    assert snapshot(finished) == before and status(finished)["state"] == "complete"


def test_options_that_leave_no_cell_cost_no_results(rows, finished, reference):
    before, sparse = (
        results_in(finished),
        rows.assign(outcome=rows.outcome.where(rows.time % 2 == 0)),
    )
    with pytest.raises(dcf.InputError, match="once --lag"):
        dcf.run(sparse, finished, lag=0.5, overwrite=True)
    assert results_in(finished) == before
    assert_same_results(finished, reference)


def test_on_an_object_store_and_under_a_name_like_a_pattern(
    interrupt, cli, table, reference, changed, tmp_path, monkeypatch
):
    memory, bucket = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.put(str(reference), f"{bucket}/run1", recursive=True)
    others = memory.cat(memory.find(bucket))
    for path, content in others.items():
        memory.pipe_file(path.replace("/run1/", "/run[1]/"), content)
    command = "run", table, "--out", (out := f"{bucket}/run[1]"), *CHANGE, "--overwrite"
    interrupt("report", 0)
    assert cli(*command).code == 1
    assert_same_results(out, reference)
    with monkeypatch.context() as patch:  # The switch is cut short, with the old stores withdrawn.
        patch.setattr(type(memory), "cp_file", Mock(side_effect=ConnectionError))
        assert cli(*command).code == 1
    assert not memory.exists(f"{out}/population.zarr/zarr.json")
    assert_same_results(out, changed)
    assert "Nothing to do" in cli(*command).err and not memory.find(f"{out}/.dcf/next")
    assert_same_results(out, changed)
    assert memory.cat(memory.find(f"{bucket}/run1")) == others


def test_another_overwrite_takes_only_what_suits_it(interrupt, cli, table, finished, reference):
    interrupt("report", 0)
    cli("run", table, "--out", finished, *CHANGE, "--overwrite")
    assert cli("run", table, "--out", finished, "--control", 1, "--overwrite").code == 0
    xr.testing.assert_equal(*(dcf.open_results(folder).cells for folder in (finished, reference)))


def test_a_kill_at_any_step_of_the_switch(cli, table, finished, changed, tmp_path, monkeypatch):
    moments = []

    def copying_first(step):
        def copy_and_step(*arguments):
            if switch.committed(str(finished)) and os.path.exists(arguments[0]):
                moment = tmp_path / f"killed-{len(moments)}"
                moments.append(shutil.copytree(finished, moment, ignore=lambda *_: ["lease-1"]))
            step(*arguments)

        return copy_and_step

    with monkeypatch.context() as patch:
        for module, name in ((switch, "remove"), (switch.shutil, "move")):
            patch.setattr(module, name, copying_first(getattr(module, name)))
        cli("run", table, "--out", finished, *CHANGE, "--overwrite")
    assert len(moments) >= 8
    expected = dcf.open_results(changed)
    for moment in moments:
        assert status(moment)["state"] == "complete"
        for name in ("cells", "tuning", "population"):
            xr.testing.assert_allclose(
                getattr(dcf.open_results(moment), name), getattr(expected, name)
            )
        assert "Nothing to do" in cli("run", table, "--out", moment, *CHANGE).err
        assert snapshot(moment).keys() == snapshot(finished).keys()


def test_a_trial_store_is_held_and_stays_until_its_successor_is_whole(
    at, interrupt, cli, table, tmp_path
):
    store = tmp_path / "trial.zarr"
    simulate = "simulate", "--out", store, "--units", 20, "--overwrite"

    def rival():
        with pytest.raises(dcf.InputError, match="Another run is working"):
            dcf.read_trial(table, store)

    at("ingest", 0, rival)
    assert cli(*simulate).code == 0
    before = snapshot(store)
    interrupt("ingest", 1)
    assert cli(*simulate, "--seed", 1).code == 1
    assert snapshot(store) == before
    assert cli(*simulate, "--seed", 1).code == 0
    assert [path.name for path in tmp_path.iterdir()] == ["trial.zarr"]


@pytest.mark.parametrize("withdrawn", [False, True])
def test_a_trial_store_left_half_replaced_is_completed(withdrawn, tmp_path):
    store, successor = tmp_path / "trial.zarr", tmp_path / "other.zarr"
    dcf.simulate(store, units=20)
    expected = dcf.simulate(successor, units=20, seed=1).compute()
    successor.rename(tmp_path / "trial.zarr.incoming")  # Where every release has put it.
    if withdrawn:
        (store / "zarr.json").unlink()
    xr.testing.assert_equal(dcf.simulate(store, units=20, seed=1), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["trial.zarr"]


def test_a_run_stops_if_its_trial_is_replaced(at, cli, tmp_path, out):
    dcf.simulate(store := tmp_path / "trial.zarr", units=20, times=8)
    at("population", 0, lambda: dcf.simulate(store, units=20, times=8, seed=1, overwrite=True))
    failed = cli("run", store, "--out", out)
    assert failed.code == 1 and "was replaced" in failed.err
