import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[2]


def execute(name, folder):
    """Run a notebook in `folder`; give its printed text and the kinds of its rich outputs."""
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "store it without outputs"
    client = nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": folder}}
    )
    client.execute(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert re.search(r"estimate: blocks \d+/\d+", text), "progress is not shown"
    assert "report: done" in text
    assert not re.search(r"\wWarning", text)
    assert {"image/png", "text/html"} <= {kind for out in outputs for kind in out.get("data", {})}
    return text


@pytest.fixture
def scheduler(tmp_path):
    """The address of a `dask scheduler` with one worker, each a process on loopback."""
    file = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    with ExitStack() as stack:
        processes = []
        for role in (["scheduler", "--port", "0"], ["worker", "--no-nanny", "--nthreads", "1"]):
            arguments = [sys.executable, "-m", "dask", *role, *local]
            processes.append(stack.enter_context(subprocess.Popen(arguments, cwd=tmp_path)))
            stack.callback(processes[-1].kill)
        while not (file.exists() and file.read_text().endswith("}")):
            assert all(process.poll() is None for process in processes)
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"]


def test_quick_start(tmp_path):
    execute("quick_start", tmp_path)
    assert (tmp_path / "quick-start" / "report.html").exists()


def test_the_trial_analysis_finds_what_was_planted(tmp_path):
    text = execute("trial_analysis", tmp_path)
    less, more = map(float, re.findall(r"active half: (\S+)%", text))
    assert less == pytest.approx(15, abs=4)
    assert more == pytest.approx(0, abs=4)


def test_remote_cluster(scheduler, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", scheduler)
    assert f"Running at {scheduler}" in execute("remote_cluster", tmp_path)
