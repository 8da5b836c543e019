"""The rollout stage: labels, blocks, and what it says when it has no answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from dcf import schema
from dcf.core.trial import Axes
from dcf.effects.rollout import sample
from dcf.effects.rollout.passes import analyse
from dcf.execution.executor import Executor
from dcf.options.method import MethodOptions
from dcf.stages import rollout as stage
from dcf.stages.analysis import Analysis
from tests.effects.rollouts import InMemory, simulate
from tests.effects.test_rollout import ROLES, messy


def trial_of(outcome, arm, arms=2):
    axes = Axes(*map(np.arange, (*np.shape(outcome), arms)))
    return schema.dataset("trial", {"outcome": outcome, "treatment": arm}, schema.trial_frame(axes))


def rollout(trial, rows=512, **options):
    return stage.rollout(Analysis(trial, MethodOptions.parse(options), rows, rows), Executor())[0]


@pytest.mark.parametrize("treated", [2, 150])
def test_blocks_and_row_order_do_not_matter(treated, monkeypatch):
    monkeypatch.setattr(sample, "_CELLS", 0)
    block, rng = simulate(0, units=300, times=20, treated=treated), np.random.default_rng(0)
    trial = trial_of(np.where(rng.random((300, 20)) < 0.1, np.nan, block.outcome), block.treatment)
    expected = rollout(trial, rank=2)
    monkeypatch.setattr(stage, "_RETURNED_NUMBERS", 4000)
    found = rollout(trial.isel(unit=rng.permutation(300)), rows=32, rank=2)
    xr.testing.assert_allclose(found, expected, atol=1e-9)
    assert found.attrs == expected.attrs
    assert found.rollout_interval == ("placebo" if treated == 2 else "units")


def test_a_tables_covariates_weights_and_clusters_are_used_across_blocks():
    block = replace(messy(0), cluster=np.arange(40) % 13)
    unit, time = np.indices(block.outcome.shape)
    columns = {
        "unit": unit,
        "time": time,
        "treatment": block.treatment,
        "outcome": block.outcome,
        "x": block.features[:, :, 0],
        "kind": block.features[:, :, 1],
        "w": block.weight,
        "site": block.cluster[unit],
    }
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["kind"] = table.kind.map({0: "a", 1: "b", 2: "c"})
    trial = dcf.read_trial(
        table[table.treatment >= 0], covariates="x,kind", weights="w", cluster="site"
    )
    found = rollout(trial, rows=8, rank=0)
    expected = analyse(InMemory(block, replace(ROLES, clustered=True)), 0, 0.05).effect
    np.testing.assert_allclose(found.effect_on_treated[1:], expected.whole("estimate"))
    np.testing.assert_allclose(found.effect_on_treated_lower[1:], expected.whole("lower"))
    assert any("missing covariate" in warning for warning in found.attrs["warnings"])


def test_effects_are_against_the_control_arm_and_count_from_each_units_switch():
    start, given = np.repeat([4, 6, 99], 4)[:, None], np.tile([0, 2], 6)[:, None]
    elapsed = np.arange(8) - start
    untreated = np.add.outer(np.arange(12.0), np.arange(8) ** 2)
    outcome = untreated + np.where(elapsed >= 0, (given - 1) * (1 + elapsed), 0)
    arm = np.where(elapsed >= 0, given, 1)
    found = rollout(trial_of(outcome, arm, 3), control="1")
    assert found.elapsed.values.tolist() == [-2, -1, 0, 1, 2, 3]
    expected = np.outer([-1, 0, 1], [0, 0, 1, 2, 3, 4])
    np.testing.assert_allclose(found.effect_since_start, expected, atol=1e-8)
    assert found.effect_since_start_cells.sel(arm=2).values.tolist() == [2, 4, 4, 4, 2, 2]
    np.testing.assert_allclose(found.effect_on_treated, [-13 / 6, 0, 13 / 6])
    assert found.treated_baseline[0] == pytest.approx(untreated[arm == 0].mean())
    assert found.treated_units.values.tolist() == [4, 0, 4]
    assert found.attrs["warnings"] == []


def test_cells_without_support_are_counted():
    block = simulate(0, units=40, times=12)
    arm = block.treatment.copy()
    arm[:3], arm[:, -2:] = 1, 1
    found = rollout(trial_of(block.outcome, arm), rank=0)
    assert (found.units_never_in_control, found.times_without_control) == (3, 2)
    assert found.treated_cells[1] == arm[3:, :-2].sum()
    assert found.treated_cells_dropped[1] == 3 * 12 + 37 * 2
    assert "3 units never seen in the control arm and 2 times" in found.attrs["warnings"][0]


def test_a_failed_placebo_marks_the_effect():
    block = simulate(0, units=300, times=24, drift=3)
    found = rollout(trial_of(block.outcome, block.treatment), rank=0)
    assert found.effect_on_treated_reliable.values.tolist() == [True, False]
    assert "fails the placebo test" in found.attrs["warnings"][0]


@pytest.mark.parametrize("rank", [None, 0, 3])
@pytest.mark.parametrize(
    ("arm", "reason"),
    [
        ([[0, 0, 1, 1]] * 5, "2 times with no unit seen in the control arm"),
        ([[1, 1, 1], [0, 0, 0], [0, 0, 0]], "1 unit never seen in the control arm"),
        ([[1], [0], [0]], "1 unit never seen in the control arm"),
        ([[1, 1], [1, 1]], "2 units never seen in the control arm"),
        ([[0, 0], [0, 0]], "no cell of it has an outcome"),
        ([[0, 0, 1, 1], [-1, -1, 0, 0]], "no control cells that link"),
        ([[0, 0, 1, 1], [0, 0, 0, 0]], "has no interval"),
        ([[0, 0, 1, 1]] * 20 + [[0, 0, 0, 0]], "has no interval"),
    ],
)
def test_a_degenerate_rollout_says_why_it_has_no_interval(arm, reason, rank):
    outcome = np.random.default_rng(0).normal(size=np.shape(arm))
    found = rollout(trial_of(outcome, arm), rank=rank)
    assert np.isnan(found.effect_on_treated_lower[1])
    assert not found.effect_on_treated_reliable[1]
    assert reason in found.attrs["warnings"][0]
