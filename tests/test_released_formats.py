"""What a release stored opens, whole, in this one. Never remake a fixture: add one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dcf
from dcf.pipeline.status import status
from dcf.report.page import write_report
from dcf.version import FORMAT_VERSION
from tests import loop

STORES = "trial", "tuning", "cells", "population", "distances"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    fixture = Path(__file__).parent / "fixtures" / f"format-{request.param}"
    return shutil.copytree(fixture, tmp_path / "results")


def test_every_variable_opens_as_it_was_stored(folder):
    assert status(folder)["state"] == "complete"
    results = dcf.open_results(folder)
    for name in STORES:
        stored = xr.open_zarr(folder / f"{name}.zarr", consolidated=False).load()
        xr.testing.assert_equal(getattr(results, name)[list(stored.variables)].load(), stored)
    assert results.cells.unit.values[0] == "p00"
    assert results.cells.time.values[0] == np.datetime64("2024-03-01")
    assert list(results.cells.arm.values) == ["control", "nudge"]


def test_the_numbers_still_mean_the_same(folder):
    results = dcf.open_results(folder)
    outcome, treatment = results.trial.outcome.values, results.trial.treatment.values
    seen = [loop.seen(outcome, treatment, arm) for arm in (0, 1)]
    etas = results.tuning.eta.values
    arms = [loop.one_arm(y, loop.distances(y), eta) for y, eta in zip(seen, etas, strict=True)]
    loop.assert_same_cells(results.cells, loop.stacked(arms), outcome)
    again = dcf.estimate(results.trial, results.tuning)
    loop.assert_same_cells(again, loop.stacked(arms), outcome)


def test_every_view_works(folder):
    results = dcf.open_results(folder)
    assert "effect vs control" in results.summary()
    assert len(results.to_dataframe().compute()) == 2 * 12 * 16
    assert len(results.explain("p03", "2024-03-05").estimates) == 2
    (folder / "report.html").unlink()
    assert "nudge" in Path(write_report(results)).read_text("utf-8")
