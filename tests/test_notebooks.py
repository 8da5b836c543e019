import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

nbformat = pytest.importorskip("nbformat")
pytest.importorskip("nbclient")

from notebooks import refresh  # noqa: E402

NOTEBOOKS = Path(refresh.__file__).parent


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.fixture
def run_here(tmp_path, monkeypatch, capsys):
    """Run a notebook's code without a kernel, which is slow to start; give all that it printed."""

    def run(name):
        notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
        exec("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"), {})
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield run
    pyplot.close("all")


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_small_outputs(path):
    outputs = outputs_of(nbformat.read(path, as_version=4))
    assert {"image/png", "text/html"} <= {kind for out in outputs for kind in out.get("data", {})}
    assert "error" not in {output.output_type for output in outputs}
    assert path.stat().st_size < 100_000


def test_the_quick_start_runs_in_a_kernel(tmp_path):
    outputs = outputs_of(refresh.executed(NOTEBOOKS / "quick_start.ipynb", tmp_path))
    text = "".join(output.get("text", "") for output in outputs)
    assert "report: done" in text, "progress is not shown"
    assert not re.search(r"\wWarning", text)
    assert {"image/png", "text/html"} <= {kind for out in outputs for kind in out.get("data", {})}
    assert float(re.search(r"They cover (\S+)%", text)[1]) > 88


def test_the_trial_analysis_finds_what_was_planted(run_here):
    found = re.findall(
        r"active users: \S+ \(95% interval (\S+)% to (\S+)%", run_here("trial_analysis")
    )
    for (lower, upper), planted in zip(found, (15, 0), strict=True):
        assert planted - 4 < float(lower) < planted < float(upper) < planted + 4


def test_remote_cluster(run_here, monkeypatch):
    with refresh.scheduler() as address:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", address)
        assert f"Running at {address}" in run_here("remote_cluster")
