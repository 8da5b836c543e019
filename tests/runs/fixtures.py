"""A small table, its finished run, and ways to command and disturb one: for several folders."""

import os
import shutil
import signal
import sys
import uuid
from contextlib import closing
from typing import NamedTuple

import pytest

import dcf
from dcf.cli import main
from dcf.execution.progress import LogLines
from tests.runs.harness import SECRET, Processes


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(scope="session")
def rows():
    """A trial of 48 units and 12 times, as a long dataframe."""
    trial = dcf.simulate(units=48, times=12, ate=0.1)
    return trial[["outcome", "treatment"]].to_dataframe().reset_index()


@pytest.fixture(scope="session")
def table(rows, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "table.csv"
    rows.to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def reference(table, tmp_path_factory):
    """The folder of an undisturbed run. Making it also compiles the kernels for the processes."""
    folder = tmp_path_factory.mktemp("reference") / "results"
    dcf.run(table, folder, block_units=8, save_distances=True, quiet=True)
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results"


@pytest.fixture
def finished(reference, out):
    return shutil.copytree(reference, out)


@pytest.fixture
def cli(monkeypatch, capsys):
    """The command line, in this process, to save starting one."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["dcf", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        outcome = Outcome(stop.value.code or 0, *capsys.readouterr())
        assert "Traceback" not in outcome.err, outcome.err
        return outcome

    handler = signal.getsignal(signal.SIGTERM)
    yield call
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def at(monkeypatch):
    """`at(stage, blocks, action)` acts once, when a run in this process has got that far."""
    planned = []

    def update(self, name, step, done, total):
        blocks = 0 if total is None else done  # Rows are read before the first block.
        if planned and name == planned[0][0] and blocks >= planned[0][1]:
            planned.pop(0)[2]()

    monkeypatch.setattr(LogLines, "update", update)
    yield lambda *plan: planned.append(plan)
    assert not planned, "the run never got that far"


@pytest.fixture
def interrupt(at):
    """`interrupt(stage, blocks)` presses Ctrl-C there."""
    return lambda *point: at(*point, lambda: signal.default_int_handler(signal.SIGINT, None))


@pytest.fixture
def processes(tmp_path):
    with closing(Processes(tmp_path)) as started:
        yield started


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(endpoint, monkeypatch):
    import s3fs

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    yield s3fs.S3FileSystem(use_listings_cache=False)
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"trial-{uuid.uuid4().hex}")
    return f"s3://{name}"
