"""pipelines/nightly.toml, over several days."""

import json
import shutil
from hashlib import sha256

import pytest

import dcf
from dcf.ingest import gather
from dcf.ingest.cache import latest_index
from dcf.runs import folder
from tests.runs.harness import ROOT, assert_same_results, record, snapshot


@pytest.fixture
def deliver(rows, tmp_path, monkeypatch):
    """`deliver(first, last)` adds the log of those times."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    return lambda first, last: rows[rows.time.between(first, last)].to_csv(
        f"logs/{first}.csv", index=False
    )


@pytest.fixture
def nightly(cli, monkeypatch):
    def run(day):
        monkeypatch.setattr(folder, "_today", lambda: f"2030-01-{day:02}")
        return cli("run", ROOT / "pipelines" / "nightly.toml")

    return run


def days(tmp_path):
    return sorted(int(path.name[-2:]) for path in (tmp_path / "results").iterdir())


def test_a_folder_for_each_day_with_new_logs(deliver, nightly, cli, tmp_path, reference):
    assert nightly(1).code == 2  # No logs yet.
    deliver(0, 7)
    first = nightly(1)
    assert first.code == 0 and "estimate: done" in first.err
    assert not {"\r", "\x1b"} & set(first.err + first.out)
    before = snapshot("results")
    for day in (1, 2, 3):
        idle = nightly(day)
        assert idle.code == 0 and "Nothing to do" in idle.err and "2030-01-01" in idle.out
    assert days(tmp_path) == [1]

    deliver(8, 9)
    assert "Since the last run: 1 new file ('8.csv'); 96 more rows" in nightly(3).err
    deliver(10, 11)
    assert nightly(3).code == 0
    changes = record("results/2030-01-03")["input"]["account"]["changes"]
    assert changes["files"] == {"new": 1, "changed": 0, "removed": 0, "unchanged": 2}
    # The first day's rows were not read again, and take no more room.
    old, new = (snapshot(f"results/2030-01-0{day}/.dcf/read", "*.part") for day in (1, 3))
    assert len(new) == 3 and old and old.items() < new.items()
    assert "2030-01-03 holds this analysis" in nightly(4).err
    assert days(tmp_path) == [1, 3]
    assert before.items() <= snapshot("results").items()
    assert_same_results("results/2030-01-03", reference)
    assert "2030-01-03: complete" in cli("status", "results/{date}").out

    (tmp_path / "logs" / "12.csv").write_text("unit,time,treatment,outcome\n0,12,1,oops\n")
    assert nightly(5).code == 2 and days(tmp_path) == [1, 3]


def test_the_night_after_an_upgrade_knows_the_last_one(deliver, nightly, tmp_path):
    deliver(0, 7)
    assert nightly(1).code == 0
    read = tmp_path / "results/2030-01-01/.dcf/read"
    body = json.dumps(latest_index([str(read)])).encode()
    shutil.rmtree(read), read.mkdir()
    # As 0.2.0 wrote it.
    (read / "index").write_bytes(sha256(b"2 index" + body).hexdigest().encode() + b"\n" + body)
    deliver(8, 9)
    assert "Since the last run: 1 new file ('8.csv'); 96 more rows" in nightly(2).err


def test_a_run_cut_short_is_finished_the_next_day(deliver, nightly, interrupt, tmp_path):
    deliver(0, 11)
    interrupt("population", 0)
    assert nightly(1).code == 1
    cells = snapshot("results/2030-01-01/cells.zarr")
    assert nightly(2).code == 0
    assert days(tmp_path) == [1] and snapshot("results/2030-01-01/cells.zarr") == cells


@pytest.mark.parametrize("stage", ["ingest", "estimate"])
def test_logs_that_arrive_during_a_run_count_next_time(stage, deliver, nightly, at, reference):
    deliver(0, 7)
    at(stage, 0, lambda: deliver(8, 11))
    during = nightly(1)
    assert during.code == 0
    assert ("changed while it was being read" in during.err) == (stage == "ingest")
    assert dcf.open_results("results/2030-01-01").trial.sizes["time"] == 8
    assert nightly(2).code == 0
    assert_same_results("results/2030-01-02", reference)


def test_parts_pass_from_day_to_day_on_s3(s3, bucket, rows, reference, monkeypatch):
    parsed, code_part = [], gather.code_part
    monkeypatch.setattr(
        gather, "code_part", lambda p, *more: parsed.append(p.file.name) or code_part(p, *more)
    )
    for day, times in enumerate([range(8), range(8, 12)], 1):
        s3.pipe(f"{bucket}/logs/{day}.csv", rows[rows.time.isin(times)].to_csv().encode())
        monkeypatch.setattr(folder, "_today", lambda day=day: f"2030-01-0{day}")
        dcf.run(f"{bucket}/logs", f"{bucket}/results/{{date}}", quiet=True)
    assert parsed == ["1.csv", "2.csv"]
    assert_same_results(f"{bucket}/results/2030-01-02", reference)
    # There are no links here, so the earlier day gives up its copy.
    assert len(s3.find(f"{bucket}/results/2030-01-01/.dcf")) == 1
