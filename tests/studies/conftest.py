import dask
import pytest
from click.testing import CliRunner

import dcf
from dcf.cli import commands


@pytest.fixture(scope="package", autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def analyse(tmp_path_factory):
    def run(trial, **options):
        return dcf.run(trial, tmp_path_factory.mktemp("study") / "results", quiet=True, **options)

    return run


@pytest.fixture(scope="session")
def known(analyse, tmp_path_factory):
    """A trial with effects, in ragged blocks, and with test times."""
    store = tmp_path_factory.mktemp("known") / "trial.zarr"
    dcf.simulate(store, units=200, times=80, ate=0.05, quiet=True)
    return analyse(store, test_times=30, block_units=90)


@pytest.fixture(scope="session")
def cli():
    """The command's standard output. Errors are raised."""

    def invoke(*arguments):
        options = {"standalone_mode": False, "catch_exceptions": False}
        return CliRunner().invoke(commands, [*map(str, arguments)], **options).stdout

    return invoke
