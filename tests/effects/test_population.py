"""Population averages against the plain loop."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dcf
from dcf.core.cells import Source
from dcf.core.trial import Block
from dcf.results.facts import upgraded
from tests import loop
from tests.effects.plain import regression
from tests.trials import HARD_TRIALS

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
    unweighted = dcf.population(trial.drop_vars("propensity"), cells)
    assert unweighted.effect[1] == found.effect[1] and unweighted.effect_upper[1] < 0
    assert (
        unweighted.attrs["design"] == "switching" and not unweighted.attrs["checks"]["unreactive"]
    )


def test_the_default_weights_by_the_probabilities_whatever_the_order_and_blocks(reactive):
    trial, _ = reactive
    cells = dcf.estimate(trial).compute()
    found = dcf.population(trial, cells)
    assert (found.attrs["design"], found.attrs["population_interval"]) == ("probabilities", "units")
    assert found.effect_lower[1] < 0 < found.effect_upper[1] < 0.15
    assert found.reliable.all() and not found.attrs["warnings"]
    cell_effect = float((cells.estimate[1] - cells.estimate[0]).mean())
    assert found.effect_lower[1] < cell_effect < found.effect_upper[1]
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
        assert not upgraded(found.drop_vars("reliable")).reliable[1]
    assert found.attrs["lead"] == "effect_on_treated" and abs(found.effect_on_treated[1]) < 0.3


def test_a_ratio_of_negative_outcomes_is_refused(reactive):
    with pytest.raises(dcf.InputError, match="Use --scale difference"):
        dcf.population(*reactive, scale="ratio")


def long_table(**columns):
    unit, time = np.indices(columns["outcome"].shape)
    columns = {"unit": unit, "time": time, **columns}
    return pd.DataFrame({n: np.broadcast_to(x, unit.shape).ravel() for n, x in columns.items()})


def analysed_table(table, method="auto", **roles):
    trial = dcf.read_trial(table, **roles).compute()
    return dcf.population(trial, dcf.estimate(trial, method=method).compute())


@pytest.mark.parametrize("method", ["auto", "nn"])
def test_a_rollouts_levels_are_differences_in_differences(method):
    """Half of 80 units switch at once, and the effect is 0.5 at one level and 1.5 at the other."""
    rng, unit = np.random.default_rng(0), np.arange(80)[:, None]
    arm, size = (unit >= 40) & (np.arange(12) >= 6), 0.5 + unit % 2
    y = unit / 20 + np.arange(12) / 4 + arm * size + 0.3 * rng.normal(size=arm.shape)
    table = long_table(outcome=y, treatment=1 * arm, kind=np.where(unit % 2, "b", "a"))
    found = analysed_table(table, method, moderators="kind").sel(arm=1)
    change = y[:, 6:].mean(axis=1) - y[:, :6].mean(axis=1)
    tests = [stats.ttest_ind(change[40 + k :: 2], change[:40], equal_var=False) for k in (0, 1)]
    effects = np.array([change[40 + k :: 2].mean() - change[:40].mean() for k in (0, 1)])
    np.testing.assert_allclose(found.level_effect, effects, atol=0.04)
    np.testing.assert_allclose(found.moderation, [effects[0], np.diff(effects)[0]], atol=0.05)
    errors = effects / [test.statistic for test in tests]
    assert (0.85 * errors < found.level_effect_se).all()
    assert found.level_effect.mean() == pytest.approx(float(found.effect_on_treated))
    assert abs(found.trend) < 3 * found.trend_se < 0.1
    assert found.level_difference_lower[1] < 1 < found.level_difference_upper[1]


def test_a_rollouts_trend_owes_nothing_to_a_method_that_compares_unlike_units():
    rng, unit = np.random.default_rng(2), np.arange(30)[:, None]
    arm = np.arange(16) >= 33 - unit  # The highest units switch first.
    table = long_table(outcome=unit + rng.normal(size=arm.shape), treatment=1 * arm)
    papers, default = (analysed_table(table, m, moderators="time") for m in ("nn", "auto"))
    assert papers.effect[1] > 3 and abs(papers.trend[1]) < 3 * papers.trend_se[1] < 0.3
    xr.testing.assert_allclose(papers[["trend", "moderation"]], default[["trend", "moderation"]])


@pytest.mark.parametrize("known", [True, False])
def test_contexts_and_the_trend_come_unasked_with_or_without_probabilities(known):
    rng = np.random.default_rng(1)
    arm, home = rng.integers(2, size=(2, 100, 16))
    effect = 0.6 * home - 0.05 * np.arange(16)
    y = rng.normal(size=(100, 1)) + arm * effect + 0.4 * rng.normal(size=arm.shape)
    table = long_table(outcome=y, treatment=arm, context=np.where(home, "home", "away"))
    found = analysed_table(table, **({"propensity": 0.5} if known else {})).sel(arm=1)
    assert found.attrs["design"] == ("probabilities" if known else "switching")
    assert ("moderation" in found, "running_effect" in found) == (known, known)
    assert list(found.level.values) == ["context=away", "context=home"]
    truths = {"level_effect": [-0.375, 0.225], "level_difference": [0, 0.6], "trend": -0.05}
    for name, truth in truths.items():
        assert (abs(found[name] - np.array(truth)) <= 3 * found[name + "_se"]).all(), name
    assert found.trend_p < 0.001 and found.level_difference_p[1] < 0.001
    if not known:  # The fit has absorbed some of the noise, which the interval must not lose.
        block = Block(y, arm.astype(np.int8))
        assert 0.8 < found.effect_se / regression(block)[1] < 1.2


def test_probabilities_that_are_far_out_make_the_effect_unreliable(reactive):
    trial, cells = reactive
    found = dcf.population(trial.assign(propensity=0 * trial.propensity + 0.5), cells)
    assert not found.attrs["checks"]["probabilities"] and not found.reliable[1]
    assert "depends on the unit's last outcome" in found.attrs["warnings"][0]


def test_sequences_of_arms_have_no_effect_under_a_policy_that_reacts(reactive):
    trial = reactive[0]
    found = dcf.population(trial, dcf.estimate(trial, spillover=2).compute())
    assert found.sizes["arm"] == 4 and (abs(found.effect) <= 3 * found.effect_se).all()
    assert found.effect_on_treated[1:].isnull().all() and found.effect_sd[1:].isnull().all()


def test_drink_less_has_its_published_effect_and_nn_is_warned_of(public_data):
    columns = {"unit": "ID", "time": "days_since_download", "outcome": "primary_outcome"}
    path, columns = public_data / "drinkless.csv", columns | {"propensity": 0.6}
    found = analysed_table(path, **columns).sel(arm=1)
    ends = [found["effect" + end] for end in ("", "_lower", "_upper")]
    np.testing.assert_allclose(ends, [0.090, 0.074, 0.107], atol=0.002)
    np.testing.assert_allclose(found.moderation[0], 0.0901, atol=1e-4)
    assert found.ratio == pytest.approx(3.5, abs=0.1)
    papers = analysed_table(path, "nn", **columns).sel(arm=1)
    assert papers.effect < found.effect_lower and papers.effect_upper >= found.effect_upper
    assert not papers.attrs["checks"]["agreement"]


def test_intervals_of_a_rare_events_averages_stop_at_zero():
    rng = np.random.default_rng(0)
    trial = loop.as_dataset(1.0 * (rng.random((30, 12)) < 0.05), rng.integers(2, size=(30, 12)))
    found = dcf.population(trial, dcf.estimate(trial, method="joint", rank=0))
    for name in ("average_by_unit", "average_by_time"):
        value, lower = found[name], found[f"{name}_lower"]
        assert (lower == 0).any()
        assert not ((lower < 0) & (lower < value)).any()
        assert not (lower > value).any()
