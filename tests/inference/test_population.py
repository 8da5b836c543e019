"""Population averages against the plain loop."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from benchmarks.trials import HARD_TRIALS
from dcf.inference.cells import Source
from dcf.inference.population.support import upgraded
from tests import loop

T_39 = 2.022691  # Student's 97.5% point, from a table.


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


@pytest.fixture(scope="module")
def reactive():
    """A trial whose arm follows low outcomes and has no effect, with its nn cells."""
    trial = dcf.simulate(**HARD_TRIALS["reactive"] | {"units": 150, "times": 40, "ate": 0})
    trial = trial.drop_vars("truth").compute()
    return trial, dcf.estimate(trial, method="nn").compute()


def test_the_papers_effect_allows_for_its_distance_from_the_weighted_one(reactive):
    trial, cells = reactive
    found = dcf.population(trial, cells)
    assert found.effect[1] < -0.2 and found.effect_upper[1] > 0
    assert found.attrs["checks"] == {"probabilities": True, "agreement": False, "response": True}
    assert "is biased" in found.attrs["warnings"][0]
    blind = dcf.population(trial.drop_vars("propensity"), cells)
    assert blind.effect[1] == found.effect[1] and blind.effect_upper[1] < 0
    assert blind.attrs["design"] == "switching" and not blind.attrs["checks"]["unreactive"]


def test_the_default_weights_by_the_probabilities_whatever_the_order_and_blocks(reactive):
    trial, _ = reactive
    cells = dcf.estimate(trial).compute()
    found = dcf.population(trial, cells)
    assert (found.attrs["design"], found.attrs["population_interval"]) == ("probabilities", "units")
    assert found.effect_lower[1] < 0 < found.effect_upper[1] < 0.15
    assert found.reliable.all() and not found.attrs["warnings"]
    order = {"unit": np.random.default_rng(0).permutation(150)}
    again = dcf.population(trial.isel(order), cells.isel(order), block_units=16)
    xr.testing.assert_allclose(again.sortby("unit"), found, atol=1e-9)


def test_the_gap_enters_the_interval_by_the_share_of_cells_that_are_estimated(reactive):
    trial, cells = reactive
    trial, gap = trial.drop_vars("propensity"), xr.DataArray([0.1, 0.7], dims="arm")
    plain, wide = (
        dcf.population(trial, cells.assign(gap=0 * cells.gap + size)) for size in (0, gap)
    )
    stood_in = (trial.treatment != cells.arm) | (cells.source == Source.OWN_OUTCOME)
    bias = (gap * stood_in.mean(["unit", "time"])).values
    for name, expected in (("average", bias), ("effect", bias - bias[0])):
        before, after = ((x[name + "_upper"] - x[name]) / T_39 for x in (plain, wide))
        np.testing.assert_allclose(after**2 - before**2, expected**2, rtol=1e-5)


@pytest.mark.parametrize("method", ["nn", "auto"])
def test_weights_and_clusters_reach_every_figure(reactive, method):
    """Two copies of each unit in one cluster, with a unit of weight 0, are the trial itself."""
    table = reactive[0].isel(unit=slice(60))[["outcome", "treatment"]].to_dataframe().reset_index()
    table = table.assign(w=3.0, site=table.unit)
    idle = table[table.unit == 0].assign(unit=999, site=999, w=0.0, outcome=lambda t: t.outcome + 1)
    copies = pd.concat([table, table.assign(unit=table.unit + 60), idle])
    trial = dcf.read_trial(copies, weights="w", cluster="site").compute()
    cells = dcf.estimate(trial, method=method).compute()
    # The copies must have the same estimates, which held-out cells would not give them.
    cells = cells.isel(unit=[*range(60), *range(60), 120]).assign_coords(unit=trial.unit)
    options = {"population_interval": "units"}
    found = dcf.population(trial, cells, **options)
    once = {"unit": slice(60)}
    expected = dcf.population(trial.isel(once), cells.isel(once), weights="", cluster="", **options)
    for name in ("average", "effect", "effect_on_treated", "trend", "effect_by_time"):
        half = expected[name + "_upper"] - expected[name]
        assert (abs(found[name] - expected[name]) <= 0.1 * half).all(), name
        ratio = ((found[name + "_upper"] - found[name]) / half).sel(arm=1)
        assert 0.9 < ratio.median() < 1.25, name


def test_an_effect_that_compares_different_units_is_marked(reactive):
    trial = reactive[0].drop_vars("propensity")
    level = trial.outcome.mean("time")
    for start, design in ((0, "switching"), (20, "rollout")):
        treated = (level > level.quantile(0.7).item()) & (trial.time >= start)
        panel = trial.assign(treatment=trial.treatment.copy(data=treated.astype(np.int8)))
        found = dcf.population(panel, dcf.estimate(panel, method="nn"))
        assert found.attrs["design"] == design and not found.reliable[1]
        assert not upgraded({name: x.values for name, x in found.items()}, 0)["reliable"][1]
    assert found.attrs["lead"] == "effect_on_treated" and abs(found.effect_on_treated[1]) < 0.3


def test_a_ratio_of_negative_outcomes_is_refused(reactive):
    with pytest.raises(dcf.InputError, match="Use --scale difference"):
        dcf.population(*reactive, scale="ratio")
