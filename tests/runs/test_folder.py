"""One folder holds one analysis, and dcf removes only what it wrote."""

import shutil

import pytest
import xarray as xr

import dcf
from tests.runs.harness import BLOCKS, assert_same_results, snapshot


def rewritten(folder, before):
    """The names at the top of `folder` under which anything has changed."""
    changed = snapshot(folder).items() ^ before.items()
    return {name.split("/")[0].split(".")[0] for name, _ in changed} - {"run"}


def test_a_finished_run_is_not_touched_by_the_same_input(cli, table, finished, tmp_path):
    before = snapshot(finished)
    copy = shutil.copy(table, tmp_path / "renamed.csv")
    for source, flags in [(table, ()), (table, ("--overwrite", "--workers", 2)), (copy, ())]:
        again = cli("run", source, "--out", finished, *flags)
        assert again.code == 0 and "Nothing to do" in again.err and "48 units" in again.out
    assert snapshot(finished) == before


def test_another_analysis_is_refused_by_name(cli, table, rows, finished, tmp_path):
    before = snapshot(finished)
    refused = cli("run", table, "--out", finished, "--alpha", 0.1, "--donors", 9)
    assert refused.code == 2 and "--overwrite" in refused.err
    assert "--alpha was 0.05 and is now 0.1; --donors was unset and is now 9" in refused.err
    rows[1:].to_csv(other := tmp_path / "other.csv", index=False)
    assert f"the input was {table}, not {other}" in cli("run", other, "--out", finished).err
    assert snapshot(finished) == before


@pytest.fixture(scope="module")
def by_neighbours(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nn") / "results"
    return dcf.run(table, folder, method="nn", save_distances=True, quiet=True).path


@pytest.mark.parametrize(
    ("option", "redone"),
    [
        ({"control": "1"}, {"population", "report"}),
        ({"method": "blend"}, {"cells", "population", "report"}),
        ({"eta": 0.05}, {"tuning", "cells", "population", "report"}),
        ({"min_overlap": 2}, {"tuning", "cells", "population", "report", "distances"}),
    ],
)
def test_overwrite_redoes_just_the_affected_stages(
    option, redone, table, by_neighbours, out, tmp_path
):
    finished, option = shutil.copytree(by_neighbours, out), {"method": "nn", **option}
    (finished / "notes.txt").write_text("mine")
    before = snapshot(finished)
    dcf.run(table, finished, overwrite=True, **option)
    assert rewritten(finished, before) == redone
    assert (finished / "distances.zarr").exists() == ("distances" not in redone)
    if "tuning" not in redone:  # What was kept must suit the new options.
        assert_same_results(finished, dcf.run(table, tmp_path / "fresh", **option).path)


def test_distances_can_be_added_and_given_up(interrupt, cli, table, out):
    cli("run", table, "--out", out)
    before = snapshot(out)
    interrupt("distances", 1)
    assert cli("run", table, "--out", out, *BLOCKS, "--save-distances").code == 1
    assert rewritten(out, before) == {"distances"}
    assert cli("run", table, "--out", out).code == 0
    assert "complete" in cli("status", out).out


@pytest.mark.parametrize("name", ["report.html", "cells.zarr/mine.txt", "run.json"])
def test_other_peoples_files_are_never_replaced(name, cli, table, out):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text('{"mine": true}')
    before = snapshot(out)
    refused = cli("run", table, "--out", out, "--overwrite")
    assert refused.code == 2 and name.split("/")[0] in refused.err
    assert before.items() <= snapshot(out).items()


def test_a_trial_store_inside_the_folder_stays(cli, table, out):
    store = out / "trial.zarr"
    view = dcf.simulate(store, units=20, times=8).isel(unit=slice(10))
    before = snapshot(store)
    with pytest.raises(dcf.InputError, match="move it"):
        dcf.run(view, out, overwrite=True)
    assert cli("run", store, "--out", out).code == 0
    assert cli("run", store, "--out", out, "--seed", 1, "--overwrite").code == 0
    assert "move it" in cli("run", table, "--out", out, "--overwrite").err
    assert snapshot(store) == before


def test_the_folders_own_trial_stays_when_it_becomes_the_input(cli, finished, tmp_path, reference):
    (tmp_path / "link").symlink_to(finished)
    before = snapshot(finished / "trial.zarr")
    assert cli("run", tmp_path / "link/trial.zarr", "--out", finished, "--overwrite").code == 0
    assert snapshot(finished / "trial.zarr") == before
    assert_same_results(finished, reference)


def test_a_lazy_view_of_the_folders_own_trial_is_copied_first(finished):
    view = dcf.open_results(finished).trial.isel(unit=slice(5, 30))
    expected = view.compute()
    xr.testing.assert_equal(dcf.run(view, finished, overwrite=True).trial, expected)
    assert list(snapshot(finished / ".dcf")) == ["lock"]


def test_an_input_where_results_go_is_refused(cli, table, rows, finished):
    inside = shutil.copy(table, finished / "cells.zarr")
    shutil.rmtree(finished / "trial.zarr")
    rows.set_index(["unit", "time"]).to_xarray().to_zarr(
        finished / "trial.zarr", consolidated=False
    )
    before = snapshot(finished)
    for source in (inside, finished / "trial.zarr"):
        refused = cli("run", source, "--out", finished, "--seed", 1, "--overwrite")
        assert refused.code == 2 and "is where this run would write" in refused.err
    assert snapshot(finished) == before


def test_results_cannot_become_part_of_the_input(cli, table, tmp_path, out):
    shutil.copy(table, tmp_path)
    for source in (tmp_path, tmp_path / "*"):
        refused = cli("run", source, "--out", out)
        assert refused.code == 2 and "inside the input" in refused.err
    assert not out.exists()
    assert cli("run", tmp_path / "*.csv", "--out", out).code == 0


def test_results_follow_a_moved_trial_store_and_notice_a_changed_one(tmp_path, out):
    dcf.simulate(tmp_path / "first.zarr", units=20, times=8)
    dcf.run(tmp_path / "first.zarr", out)
    moved = (tmp_path / "first.zarr").rename(tmp_path / "second.zarr")
    assert dcf.run(moved, out).trial.sizes["unit"] == 20
    dcf.simulate(moved, units=20, times=8, seed=1, overwrite=True)
    with pytest.raises(dcf.InputError, match="has changed or is gone"):
        _ = dcf.open_results(out).trial
    with pytest.raises(dcf.InputError, match="has changed"):
        dcf.run(moved, out)


def test_results_find_a_trial_store_that_has_roles(rows, tmp_path, out):
    dcf.read_trial(rows.assign(age=rows.unit % 7), tmp_path / "trial.zarr", covariates="age")
    assert "features" in dcf.run(tmp_path / "trial.zarr", out).trial
    roles = {"moderators": "age", "overwrite": True}
    dcf.read_trial(rows.assign(age=rows.unit % 7), tmp_path / "trial.zarr", **roles)
    with pytest.raises(dcf.InputError, match="has changed"):
        dcf.run(tmp_path / "trial.zarr", out)


def test_an_edited_copy_of_a_trial_store_is_not_taken_for_a_damaged_one(tmp_path):
    dcf.simulate(tmp_path / "trial.zarr", units=20, times=8)
    plain = xr.open_zarr(tmp_path / "trial.zarr", consolidated=False)
    plain.drop_vars("truth").to_zarr(tmp_path / "copy.zarr", consolidated=False)
    xr.testing.assert_equal(dcf.read_trial(tmp_path / "copy.zarr").outcome, plain.outcome)


def test_a_trial_store_follows_the_same_rules(interrupt, cli, table, tmp_path):
    store = tmp_path / "trial.zarr"
    interrupt("ingest", 1)
    assert cli("simulate", "--out", store, "--units", 20).code == 1
    assert "--overwrite" in cli("ingest", table, "--out", store).err
    assert cli("ingest", table, "--out", store, "--overwrite").code == 0
    assert set(xr.open_zarr(store, consolidated=False)) == {"outcome", "treatment"}
    before = snapshot(store)
    assert "Nothing to do" in cli("ingest", table, "--out", store).err
    assert snapshot(store) == before

    view = dcf.read_trial(store).isel(time=slice(6))
    expected = view.compute()
    xr.testing.assert_equal(dcf.read_trial(view, store, overwrite=True), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["trial.zarr"]
    assert "not a trial store" in cli("simulate", "--out", tmp_path, "--overwrite").err


@pytest.mark.parametrize("role", ["moderators", "weights", "cluster"])
def test_a_new_column_for_the_population_keeps_the_cells(role, rows, out, tmp_path):
    rows = rows.assign(group=1 + rows.unit % 12)
    rows.to_csv(table := tmp_path / "groups.csv", index=False)
    dcf.run(table, out, quiet=True)
    before = snapshot(out)
    dcf.run(table, out, overwrite=True, quiet=True, **{role: "group"})
    assert not {"tuning", "cells"} & rewritten(out, before)
    assert_same_results(out, dcf.run(table, tmp_path / "fresh", quiet=True, **{role: "group"}).path)


def test_studies_work_once_the_cells_are_in_memory(finished):
    results = dcf.open_results(finished)
    expected = dcf.best_arm(results).compute()
    results.cells.load()
    assert dcf.best_arm(results).compute().equals(expected)
