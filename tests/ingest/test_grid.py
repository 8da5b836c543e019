"""Whole tables against plain loops: any row order, any dialect, in memory or not."""

import csv
import io
import json
import tempfile
from datetime import datetime, timedelta
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcf.core.errors import StoreError
from dcf.core.trial import Block
from dcf.ingest.log import describe_log
from dcf.ingest.table import scan_table
from dcf.options.table import TableOptions
from tests.ingest.tables import CLEAN, assert_says, assert_trial, frame, read, refusal

UNITS = ["007", "7", "NA", "Zoë", 'a "b"', "c,d;e", "f\ng", "h|i\tj", "1234567890123456789012"]
DAYS = [datetime(2024, 1, 13) + timedelta(10 * step) for step in range(6)]
OUTCOMES = st.none() | st.integers(-(10**9), 10**9).map(lambda cents: cents / 100)
CELLS = st.dictionaries(
    st.tuples(st.sampled_from(UNITS), st.sampled_from(DAYS)),
    st.tuples(st.sampled_from([0, 1, None]), OUTCOMES),
    min_size=12,
)
DIALECTS = st.fixed_dictionaries(
    {
        name: st.sampled_from(choices)
        for name, choices in {
            "separator": ",;\t|",
            "line end": ["\n", "\r\n", "\r"],
            "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL],
            "encoding": ["utf-8", "utf-8-sig", "utf-16", "cp1252"],
            "marks": [("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")],
            "date": ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%SZ"],
            "arms": [("0", "1"), ("0.0", "1.0"), ("FALSE", "TRUE"), ("no", "yes")],
            "missing": ["", "NA", "NaN", "null", ".", "#N/A"],
            "above": [[], [["Export of 2024"], []]],
        }.items()
    }
)


def written(cells, dialect):
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["separator"], quoting=dialect["quoting"], lineterminator="\r\n"
    )
    writer.writerows([*dialect["above"], ["Outcome", "unit", "time", "treatment"]])
    marks = str.maketrans(dict(zip(",.", dialect["marks"], strict=True)))
    for (unit, day), (arm, outcome) in cells.items():
        number = dialect["missing"] if outcome is None else f"{outcome:,.2f}".translate(marks)
        treatment = "" if arm is None else dialect["arms"][arm]
        writer.writerow([number, unit, day.strftime(dialect["date"]), treatment])
    return text.getvalue().replace("\r\n", dialect["line end"]).encode(dialect["encoding"])


@settings(max_examples=60)
@given(cells=CELLS, dialect=DIALECTS)
def test_what_is_written_is_read(cells, dialect, save, tiny_buffers):
    # These last rows settle the day/month order, and make sure of both arms.
    cells = cells | {("z", DAYS[0]): (0, 1.5), ("z", DAYS[1]): (1, 2.5)}
    units, days = (sorted(set(axis)) for axis in zip(*cells, strict=True))
    grid = [[cells.get((unit, day), (None, None)) for day in days] for unit in units]
    assert_trial(
        read(save(written(cells, dialect))),
        units=units,
        times=days,
        arms=[0, 1],
        treatment=[[-1 if arm is None else arm for arm, _ in row] for row in grid],
        outcome=[[outcome for _, outcome in row] for row in grid],
    )


@pytest.mark.parametrize("policy", ["first", "last", "mean"])
@pytest.mark.parametrize("min_available", [0, 3])
def test_repeats_and_rare_units_out_of_core(policy, min_available, tiny_buffers):
    random = np.random.default_rng(1)
    unit, time = random.integers(0, 20, 200), random.integers(0, 5, 200)
    arm = random.choice([0, 1, -1], (20, 5))[unit, time]
    outcome = np.where(random.random(200) < 0.2, np.nan, random.normal(size=200))
    table = frame(unit=unit, time=time, treatment=np.where(arm < 0, np.nan, arm), outcome=outcome)

    outcomes, arms = np.full((20, 5), np.nan), np.full((20, 5), -1)
    for i, t in set(zip(unit, time, strict=True)):
        here = (unit == i) & (time == t)
        ys = outcome[here]
        if arm[here][0] < 0 and not np.isnan(ys).all():
            ys = ys[~np.isnan(ys)]  # A row with no arm and no outcome is no repeat.
        outcomes[i, t] = {"first": ys[0], "last": ys[-1], "mean": pd.Series(ys).mean()}[policy]
        arms[i, t] = arm[here][0]
    kept = np.flatnonzero((arms >= 0).sum(axis=1) >= min_available)

    options = TableOptions.parse({"duplicates": policy, "min_available": min_available})
    with scan_table(table, options) as scanned:
        assert scanned.axes.units.tolist() == kept.tolist()
        ranges = [(0, 1), (1, 6), (8, 8), (9, len(kept))]
        block = Block.concatenate([scanned.read(*span) for span in ranges])
        left_out = sum(scanned.log["rows_left_out"].values())
    wanted = np.delete(kept, [6, 7, 8])
    assert_trial(block.arrays(), outcome=outcomes[wanted], treatment=arms[wanted].tolist())
    assert 200 - left_out == len(table[table.unit.isin(kept)].drop_duplicates(["unit", "time"]))


def test_repeats_are_shown_across_files(save):
    save(CLEAN, "logs/1.csv")
    folder = save("time,unit,treatment,outcome\n1,Al,0,1\n10.0,Al,0,1\n", "logs/2.csv").parent
    rows = "row 5 of 1.csv and row 3 of 2.csv"
    assert_says(refusal(folder), "unit 'Al' at time '10'", rows, "--duplicates")
    assert_says(refusal(folder, duplicates="mean"), "treatment", rows)


def test_a_dropped_unit_takes_its_own_times_and_arms_along():
    table = frame(unit=[1, 2, 2], treatment=["a", "b", "c"])
    trial = read(table, min_available=2)
    assert_trial(trial, units=[2], times=[1, 2], arms=["b", "c"], treatment=[[0, 1]])
    assert_says(refusal(table, min_available=3), "--min-available 3", "2 times")


def test_a_grid_that_would_be_all_holes_is_refused():
    stamps = pd.date_range("2024-01-01", periods=50_000, freq="61s")
    table = frame(unit=range(50_000), time=stamps)
    assert_says(refusal(table), "50,000 units × 50,000 times", "--time-bin")
    assert read(table, time_bin="1W")["outcome"].shape == (50_000, 6)


def test_a_truly_sparse_panel_is_read():
    row = np.arange(70_000)
    table = frame(unit=row % 20_000, time=row // 100)
    with scan_table(table, TableOptions.parse({})) as scanned:
        assert scanned.axes.shape == (20_000, 700)
        assert scanned.log["fill"] == 0.005
        last = scanned.read(19_999, 20_000).outcome[0]
    assert last[[199, 399, 599]].tolist() == [19_999, 39_999, 59_999]


def test_scratch_has_no_name_and_its_failure_has_a_message(tiny_buffers, tmp_path, monkeypatch):
    table, options, seen = frame(time=range(12)), TableOptions.parse({}), []
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    progress = Mock(update=lambda stage, step, rows, total: seen.append(rows))
    with scan_table(table, options, progress=progress):
        assert not list(tmp_path.iterdir())
    assert seen == [5, 10, 12]
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(StoreError, match="TMPDIR"):
        scan_table(table, options)


def test_the_log(save):
    path = save(CLEAN.replace(",", ";") + ";;;\nAl;9;0;4\n")
    with scan_table(path, TableOptions.parse({"duplicates": "last"})) as scanned:
        log = json.loads(json.dumps(scanned.log))
    assert describe_log(log) == [
        "Read 7 rows and left out 2 (empty: 1; repeated unit and time, kept the last: 1).",
        "3 units × 2 times; 50.0% of cells have an arm and an outcome.",
        "Arms: 0 (50.0%), 1 (50.0%).",
        "Fields are separated by semicolons.",
    ]


@pytest.mark.parametrize(
    ("name", "columns", "shape"),
    [
        ("chicago_police.csv.gz", "uid period trained complaints", (7785, 72)),
        ("hh2019.csv", "bfs year indirect nat_rate_ord", (1209, 19)),
        ("oralytics_pilot.csv", "user_id user_decision_t action quality", (9, 89)),
        ("star_long.csv", "student grade class_type math", (11598, 4)),
        ("california_prop99.csv", "State Year treated PacksPerCapita", (39, 31)),
        ("mimic_heartsteps.csv", "userid decision_point intervention logstep_30min", (37, 210)),
    ],
)
def test_public_trials_equal_a_pandas_pivot(name, columns, shape, public_data):
    unit, time, treatment, outcome = columns.split()
    trial = read(public_data / name, unit=unit, time=time, treatment=treatment, outcome=outcome)
    table = pd.read_csv(public_data / name, sep=";" if "prop99" in name else ",")
    table["code"] = pd.factorize(table[treatment], sort=True)[0]
    wide = table.pivot(index=unit, columns=time, values=[outcome, "code"])
    assert trial["outcome"].shape == shape
    assert_trial(
        trial,
        units=wide.index.tolist(),
        times=wide[outcome].columns.tolist(),
        outcome=wide[outcome],
        treatment=wide["code"].fillna(-1).to_numpy().tolist(),
    )
