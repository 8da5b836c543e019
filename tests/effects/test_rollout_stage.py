"""The rollout stage: labels, blocks, and what it says when it has no answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from dcf import schema
from dcf.core.trial import Block, Feature
from dcf.effects import wording
from dcf.effects.designs.rollout import Rollout
from dcf.effects.imputation import impute, learning
from dcf.effects.question import Assignment
from tests.effects.plain import OneBlock, question_of
from tests.effects.rollouts import COVARIATES, analyse, imputed, mean, messy, simulate, usable
from tests.loop import as_dataset

pytestmark = pytest.mark.quick


def rollout(outcome, arm, arms=2, control=0, **options):
    """The design's own part of the population store, even for a trial too poor to be recognised."""
    block = Block(np.asarray(outcome), np.asarray(arm, np.int8))
    question = question_of(block, arms, control=control, **options)
    counts = Assignment.of(block, arms, control)
    found = Rollout(question, counts, impute(OneBlock(block), question)).findings(None)
    warnings = wording.warnings(found.checks, [*map(str, range(arms))])
    frame = xr.Dataset(coords=found.labels, attrs=found.attrs | {"warnings": warnings})
    return schema.dataset("population", found.variables, frame)


@pytest.mark.parametrize("treated", [2, 150])
def test_blocks_and_row_order_do_not_matter(treated, monkeypatch):
    monkeypatch.setattr(learning, "_CELLS", 0)
    block, rng = simulate(0, units=300, times=20, treated=treated), np.random.default_rng(0)
    outcome = np.where(rng.random((300, 20)) < 0.1, np.nan, block.outcome)
    trial = dcf.read_trial(as_dataset(outcome, block.treatment)).compute()
    cells = dcf.estimate(trial, method="factor", rank=2).compute()
    expected = dcf.population(trial, cells)
    monkeypatch.setattr("dcf.execution.executor._RETURNED_BYTES", 32_000)
    order = {"unit": rng.permutation(300)}
    found = dcf.population(trial.isel(order), cells.isel(order), block_units=32).sortby("unit")
    xr.testing.assert_allclose(found, expected, atol=1e-9)
    assert found.attrs == expected.attrs | {"trend_centre": pytest.approx(expected.trend_centre)}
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
    found = dcf.population(trial, dcf.estimate(trial, method="factor", rank=0), block_units=8)
    seen = usable(block)
    errors = imputed(block, seen & (block.treatment == 0))
    by_least_squares = [mean(block, errors, seen & (block.treatment == arm)) for arm in (1, 2)]
    np.testing.assert_allclose(found.effect_on_treated[1:], by_least_squares)
    in_one_block = analyse(block, 0, covariates=COVARIATES).effect
    np.testing.assert_allclose(found.effect_on_treated_lower[1:], in_one_block.whole("lower"))
    assert any("missing covariate" in warning for warning in found.attrs["warnings"])


def test_a_missing_covariate_leaves_its_cell_out_even_if_it_has_one_level():
    block, kind = simulate(0, units=40, times=12), Feature("kind", 0, ("a",))
    missing = np.random.default_rng(0).random(block.outcome.shape) < 0.2
    with_kind = replace(block, features=np.where(missing, np.nan, 0.0)[:, :, None])
    found, expected = analyse(with_kind, 0, covariates=[kind]), analyse(block.without(missing), 0)
    for name in ("estimate", "se", "cells"):
        np.testing.assert_allclose(found.effect.whole(name), expected.effect.whole(name))


def test_effects_are_against_the_control_arm_and_count_from_each_units_switch():
    start, given = np.repeat([4, 6, 99], 4)[:, None], np.tile([0, 2], 6)[:, None]
    elapsed = np.arange(8) - start
    untreated = np.add.outer(np.arange(12.0), np.arange(8) ** 2)
    outcome = untreated + np.where(elapsed >= 0, (given - 1) * (1 + elapsed), 0)
    arm = np.where(elapsed >= 0, given, 1)
    found = rollout(outcome, arm, 3, control=1)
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
    found = rollout(block.outcome, arm, rank=0)
    assert (found.units_never_in_control, found.times_without_control) == (3, 2)
    assert found.treated_cells[1] == arm[3:, :-2].sum()
    assert found.treated_cells_dropped[1] == 3 * 12 + 37 * 2
    assert "3 units never seen in the control arm and 2 times" in found.attrs["warnings"][0]


def test_a_failed_placebo_marks_the_effect():
    block = simulate(0, units=300, times=24, drift=3)
    found = rollout(block.outcome, block.treatment, rank=0)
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
    found = rollout(outcome, arm, rank=rank)
    assert np.isnan(found.effect_on_treated_lower[1])
    assert not found.effect_on_treated_reliable[1]
    assert reason in found.attrs["warnings"][0]
