"""Population averages against the plain loop."""

import numpy as np
import pytest
import xarray as xr

import dcf
from tests import loop


@pytest.fixture(scope="module", params=[0, 1e6])
def analysed(request):
    outcome, treatment = loop.random_trial(10, arms=3)
    outcome += request.param
    treatment[treatment[:, 2] == 2, 2] = 0
    estimate = loop.cells(outcome, treatment, 0.5)["estimate"]
    own = np.array([loop.seen(outcome, treatment, arm) for arm in range(3)])
    completed = np.where(np.isnan(treatment), np.nan, np.where(np.isnan(own), estimate, own))
    trial = loop.as_dataset(outcome, treatment)
    cells = dcf.estimate(trial, eta=0.5).compute()
    return trial, cells, xr.DataArray(completed, dims=("arm", "unit", "time"))


def test_averages_and_effects_at_every_level(analysed):
    trial, cells, completed = analysed
    found = dcf.population(trial, cells, control=1, block_units=7)
    for name, values in (("average", completed), ("effect", completed - completed[1])):
        for suffix, dims in (("", ["unit", "time"]), ("_by_unit", "time"), ("_by_time", "unit")):
            np.testing.assert_allclose(found[name + suffix], values.mean(dims), rtol=0, atol=1e-5)
    left_out = (completed.isnull() & trial.treatment.notnull()).sum(["unit", "time"])
    assert left_out[2] > 0
    np.testing.assert_array_equal(found.basis_cells.sel(basis="left out"), left_out)


def test_k_cell_interval_on_all_cells_is_the_textbook_one(analysed):
    trial, cells, completed = analysed
    found = dcf.population(trial, cells, population_interval="k-cell", k_cells=1000)
    for name, values in (("average", completed), ("effect", completed - completed[0])):
        dims = ["unit", "time"]
        half_width = loop.Z95 * values.std(dims, ddof=1) / np.sqrt(values.count(dims))
        np.testing.assert_allclose(found[f"{name}_upper"], values.mean(dims) + half_width, 0, 1e-5)
        np.testing.assert_allclose(found[f"{name}_lower"], values.mean(dims) - half_width, 0, 1e-5)


def test_k_cell_interval_draws_k_cells_whatever_the_blocks(analysed):
    trial, cells, completed = analysed
    options = {"population_interval": "k-cell", "k_cells": 2}
    found = dcf.population(trial, cells, block_units=4, **options)
    xr.testing.assert_allclose(found, dcf.population(trial, cells, **options), rtol=0, atol=1e-6)
    lower, upper = float(found.average_lower[0]), float(found.average_upper[0])
    for sign in (-1, 1):  # Two cells lie at their mean ± the half-width over z.
        drawn = (lower + upper) / 2 + sign * (upper - lower) / 2 / loop.Z95
        assert np.nanmin(np.abs(completed[0] - drawn)) < 1e-5


def test_cell_effects_subtract_the_control(analysed):
    _, cells, _ = analysed
    found = dcf.cell_effects(cells, control=2)
    np.testing.assert_allclose(found.effect, cells.estimate - cells.estimate[2])
    assert ((found.upper - found.lower)[2].fillna(0) == 0).all()
