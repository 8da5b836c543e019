from functools import cache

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
def known_by(analyse, tmp_path_factory):
    """A method's results on a trial with effects, in ragged blocks, and with test times."""
    store = tmp_path_factory.mktemp("known") / "trial.zarr"
    dcf.simulate(store, units=200, times=80, ate=0.05, quiet=True)
    return cache(lambda method: analyse(store, method=method, test_times=30, block_units=90))


@pytest.fixture(scope="session")
def known(known_by):
    return known_by("auto")


@pytest.fixture(scope="session", params=["auto", "nn"])
def either(request, known_by):
    return known_by(request.param)


@pytest.fixture(scope="session")
def cli():
    """The command's standard output. Errors are raised."""

    def invoke(*arguments):
        options = {"standalone_mode": False, "catch_exceptions": False}
        return CliRunner().invoke(commands, [*map(str, arguments)], **options).stdout

    return invoke
