"""Finished analyses that the tests of results, the report and the API share, as fixtures."""

import functools
import shutil
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import dcf
from dcf.cli import main
from tests.tables import long_table, rollout_table


@pytest.fixture(scope="session")
def planted():
    """A coin's trial. The effect fades from 0.8 to 0.2, ± 0.25 by site, ± 0.2 by unit."""
    rng, shape = np.random.default_rng(0), (700, 40)
    north = rng.random((700, 1)) < 0.5
    effect = np.linspace(0.8, 0.2, 40) + np.where(north, 0.25, -0.25) + rng.normal(0, 0.2, (700, 1))
    effect[123] += 3
    given = rng.integers(2, size=shape)
    return long_table(
        outcome=10 + rng.normal(0, 0.5, (700, 1)) + given * effect + rng.normal(0, 0.5, shape),
        treatment=given,
        site=np.where(north, "north", "south"),
        age=rng.integers(20, 70, (700, 1)),
        effect=effect,
    )


@pytest.fixture(scope="session")
def randomised(planted, tmp_path_factory):
    """More units than the report samples, in ragged blocks."""
    options = {"propensity": 0.5, "moderators": "site,age", "block_units": 256, "quiet": True}
    return dcf.run(planted, tmp_path_factory.mktemp("randomised"), **options)


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """Dates, pure noise, and labels that HTML, matplotlib or a spreadsheet would interpret."""
    rng = np.random.default_rng(0)
    units = ["<img src=x onerror=alert(1)>", "=1+1", "+cmd", "-2+3", "@SUM(A1)", "-7", "a$\\no$"]
    rows = pd.MultiIndex.from_product([units, pd.date_range("2024-02-25", periods=30)])
    table = rows.to_frame(index=False, name=["unit", "time"])
    table["treatment"] = rng.choice(["<b>", "$x$", "=A1"], len(table))
    table["<i>y"] = rng.normal(-3, 1, len(table))
    table["=g"] = rng.choice(["a|b", "50%_&"], len(table))
    options = {"outcome": "<i>y", "control": "<b>", "moderators": "=g", "method": "nn"}
    return dcf.run(table, tmp_path_factory.mktemp("awkward"), quiet=True, **options)


@pytest.fixture(scope="session")
def rollout(tmp_path_factory):
    return dcf.run(rollout_table(0), tmp_path_factory.mktemp("rollout"), rank=0, quiet=True)


@pytest.fixture(scope="session")
def drifting(tmp_path_factory):
    """A rollout whose early units were rising anyway, which `rank=0` cannot follow."""
    return dcf.run(rollout_table(0.2), tmp_path_factory.mktemp("drifting"), rank=0, quiet=True)


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    fixture = Path(__file__).parent / "fixtures" / "format-1"
    return dcf.open_results(shutil.copytree(fixture, tmp_path_factory.mktemp("old") / "results"))


@pytest.fixture(scope="session")
def prop99(public_data, tmp_path_factory):
    columns = {"unit": "State", "time": "Year", "treatment": "treated", "outcome": "PacksPerCapita"}
    file, folder = public_data / "california_prop99.csv", tmp_path_factory.mktemp("prop99")
    return dcf.run(file, folder, method="nn", quiet=True, **columns)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `dcf` in this process; give its exit code and all that it printed."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dcf", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0, "".join(capsys.readouterr())

    return run


@pytest.fixture
def no_dask():
    """Any Dask computation fails, as it might on the user's cluster."""

    def refuse(*_, **__):
        raise AssertionError("Dask was asked to compute")

    return functools.partial(dask.config.set, scheduler=refuse)
