"""What the commands print and how they end."""

import json

import numpy as np
import pytest

import dcf
from dcf.runs.status import status
from tests.runs.harness import record, snapshot

pytestmark = pytest.mark.quick

BAD_TABLES = {
    "missing column": (lambda rows: rows.rename(columns={"outcome": "outcom"}), "outcom"),
    "repeated cell": (lambda rows: rows.iloc[[0, 1, 2, 1]], "--duplicates"),
    "text": (lambda rows: rows.assign(outcome=["many", *rows.outcome[1:]]), "many"),
    "infinite": (lambda rows: rows.assign(outcome=[np.inf, *rows.outcome[1:]]), "inf"),
    "no rows": (lambda rows: rows[:0], "no rows"),
    "no outcomes": (lambda rows: rows.assign(outcome=np.nan), "outcome"),
}


@pytest.mark.parametrize("fault", BAD_TABLES)
def test_a_bad_table_leaves_earlier_results_alone(fault, cli, rows, finished, tmp_path):
    spoil, named = BAD_TABLES[fault]
    spoil(rows).to_csv(bad := tmp_path / "bad.csv", index=False)
    before = snapshot(finished)
    for out in (finished, tmp_path / "new" / "results"):
        refused = cli("run", bad, "--out", out, "--overwrite")
        assert (refused.code, refused.out) == (2, "") and named in refused.err
    assert snapshot(finished) == before
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--alpha 2", "--alpha"),
        ("--control 7", "--control"),
        ("--spillover 40", "--spillover"),
        ("--distance ipw", "--propensity"),
        ("--memory-limit much", "--memory-limit"),
        ("--memory-limit 100MB --seed 1", "does not fit"),
        ("--workers 1 --scheduler tcp://127.0.0.1:1", "--scheduler"),
        ("--tls-cert nowhere.pem", "no such file"),
        ("--etta 1", "--eta"),
    ],
)
def test_bad_options_leave_earlier_results_alone(flags, named, cli, table, finished):
    before = snapshot(finished)
    refused = cli("run", table, "--out", finished, "--overwrite", *flags.split())
    assert refused.code == 2 and named in refused.err
    assert snapshot(finished) == before


def test_a_dataset_with_nothing_to_go_on_leaves_earlier_results_alone(rows, finished):
    trial = rows.set_index(["unit", "time"]).to_xarray()
    before = snapshot(finished)
    with pytest.raises(dcf.InputError, match="outcome"):
        dcf.run(trial.assign(outcome=trial.outcome * np.nan), finished, overwrite=True)
    assert snapshot(finished) == before


def test_missing_and_unusable_paths(cli, table, tmp_path, out):
    for command, named in [
        (("run", table), "--out"),
        (("run", tmp_path / "none.csv", "--out", out), "none.csv"),
        (("run", tmp_path / "none.zarr", "--out", out), "none.zarr"),
        (("run", tmp_path / "none.toml"), "none.toml"),
        (("run", table, "--out", table), "Cannot write to --out"),
        (("run", table, "--out", "nonsense://bucket/results"), "nonsense"),
        (("status", out), "holds no analysis"),
    ]:
        refused = cli(*command)
        assert refused.code == 2 and named in refused.err
    assert not out.exists()


@pytest.mark.parametrize(
    "command",
    [
        "run t.csv --outcome a --outcome=b",
        "run t.csv --out a --quiet --out b",
        "simulate --out t.zarr --units 5 --units 5",
        "explain results --time 1 --unit 1 --unit 2",
        "export results --out a.csv --table cells --table effects",
        "validate results --min-neighbors 1 --min-neighbors 2",
    ],
)
def test_a_flag_of_one_value_is_not_taken_twice(command, cli):
    refused = cli(*command.split())
    assert refused.code == 2 and "is given 2 times" in refused.err


def test_a_list_is_given_once_and_a_repeatable_flag_often(cli, reference, tmp_path):
    assert "with commas" in cli("run", "t.csv", "--covariates", "a", "--covariates", "b").err
    kept = cli("export", reference, "--out", tmp_path / "a.csv", "--unit", 1, "--unit", 2)
    assert "48 rows" in kept.out


def test_dry_run_plans_and_writes_nothing(cli, table, out):
    flags = "--workers", 3, "--memory-limit", "2GB", "--block-units", 10
    planned = cli("run", table, "--out", out, "--dry-run", *flags)
    assert planned.code == 0 and not out.exists()
    for part in ("48 units × 12 times", "Workers: 3 ×", "Tasks: 5 ", "of 2.0 GB", "Disk:", "Time:"):
        assert part in planned.out
    assert cli("run", table, "--dry-run", "--memory-limit", "100MB").code == 2


def test_flags_override_a_pipeline(cli, tmp_path, out):
    pipeline = tmp_path / "pipeline.toml"
    pipeline.write_text(
        'out = "unused"\nalpha = 0.2\nmin-overlap = 2\nsave_distances = true\nquiet = true\n'
        "[simulate]\nunits = 20\ntimes = 8\n"
    )
    done = cli("run", pipeline, "--out", out, "--alpha", 0.1, "--no-save-distances")
    assert done.code == 0 and "tune:" not in done.err
    settings = record(out)["settings"]
    assert (settings["alpha"], settings["min_overlap"]) == (0.1, 2)
    assert not (out / "distances.zarr").exists()

    pipeline.write_text('scheduler = "tcp://127.0.0.1:1"\n[simulate]\n')
    assert "Workers: 3 ×" in cli("run", pipeline, "--workers", 3, "--dry-run").out


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('input = "a.csv"\nalhpa = 0.1', "Did you mean 'alpha'"),
        ('out = "results"', "needs either"),
        ("input = 3", "`input` must be text"),
        ("min-overlap = 2\nmin_overlap = 3", "are the same option"),
        ("[simulate]\nmain-effects = 1\nmain_effects = 2", "are the same option"),
        ("input = ", "not valid TOML"),
        ("[simulate]\nunits = 0", "--units"),
    ],
)
def test_a_bad_pipeline(text, named, cli, tmp_path):
    (pipeline := tmp_path / "pipeline.toml").write_text(text)
    refused = cli("run", pipeline)
    assert refused.code == 2 and named in refused.err


def test_status_follows_a_run(at, interrupt, cli, table, out):
    seen = []
    for stage in ("ingest", "estimate"):
        at(stage, 0, lambda: seen.append(status(out)))
    interrupt("estimate", 2)
    cli("run", table, "--out", out, "--block-units", 8)
    reading, estimating = seen
    assert (reading["state"], reading["stages"]) == ("running", {})
    states = [stage["state"] for stage in estimating["stages"].values()]
    assert states == ["done", "done", "running", "waiting", "waiting"]

    shown = cli("status", out)
    assert shown.code == 0 and "blocks 2/6" in shown.out and "Repeat the command" in shown.out
    stopped = json.loads(cli("status", out, "--json").out)
    assert (stopped["state"], stopped["input"]) == ("interrupted", str(table))
