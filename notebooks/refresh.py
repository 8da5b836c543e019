"""Run the notebooks and save them with small outputs: `python notebooks/refresh.py`."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbformat
from distributed import LocalCluster
from nbclient import NotebookClient


@contextmanager
def scheduler() -> Iterator[str]:
    """The address of a cluster of one worker, on loopback."""
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        yield cluster.scheduler_address


def executed(path: Path, folder: str) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    settings = {"timeout": 600, "record_timing": False, "coalesce_streams": True}
    client = NotebookClient(notebook, resources={"metadata": {"path": folder}}, **settings)
    # The kernel must keep its own backend, which puts figures in the notebook.
    client.execute(env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"})
    return notebook


def refresh(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = executed(path, folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Progress goes to stderr, and is of no use afterwards.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    path.write_text(nbformat.writes(notebook).replace(f"{folder}/", "") + "\n", "utf-8")


if __name__ == "__main__":
    with scheduler() as address:
        os.environ["DASK_SCHEDULER_ADDRESS"] = address
        for found in sorted(Path(__file__).parent.glob("*.ipynb")):
            refresh(found)
