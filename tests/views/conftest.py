import functools
import sys

import dask
import numpy as np
import pandas as pd
import pytest

import dcf
from dcf.cli import main

PUBLIC = {
    "chicago": ("chicago_police.csv.gz", "uid", "period", "trained", "complaints"),
    "hh2019": ("hh2019.csv", "bfs", "year", "indirect", "nat_rate_ord"),
    "oralytics": ("oralytics_pilot.csv", "user_id", "user_decision_t", "action", "quality"),
    "prop99": ("california_prop99.csv", "State", "Year", "treated", "PacksPerCapita"),
}


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """More units than the report samples, in ragged blocks."""
    trial = dcf.simulate(units=700, times=40, ate=0.1)
    return dcf.run(trial, tmp_path_factory.mktemp("simulated"), block_units=256, quiet=True)


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """Dates, and labels that HTML, matplotlib or a spreadsheet would like to interpret."""
    rng = np.random.default_rng(0)
    units = ["<img src=x onerror=alert(1)>", "=1+1", "+cmd", "-2+3", "@SUM(A1)", "-7", "a$\\no$"]
    rows = pd.MultiIndex.from_product([units, pd.date_range("2024-02-25", periods=30)])
    table = rows.to_frame(index=False, name=["unit", "time"])
    table["treatment"] = rng.choice(["<b>", "$x$", "=A1"], len(table))
    table["<i>y"] = rng.normal(-3, 1, len(table))
    folder = tmp_path_factory.mktemp("awkward")
    return dcf.run(table, folder, outcome="<i>y", control="<b>", quiet=True)


@pytest.fixture(scope="session")
def public(public_data, tmp_path_factory):
    @functools.cache
    def results(name):
        file, *columns = PUBLIC[name]
        named = dict(zip(("unit", "time", "treatment", "outcome"), columns, strict=True))
        # A pool of donors keeps the largest of these trials quick.
        options = {"quiet": True, "donors": 1500, **named}
        return dcf.run(public_data / file, tmp_path_factory.mktemp(name), **options)

    return results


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
