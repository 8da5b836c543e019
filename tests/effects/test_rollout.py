"""The rollout's mathematics, against least squares with a dummy for every unit and time."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t, ttest_ind

from dcf.core.trial import Block
from dcf.effects.imputation import learning
from tests.effects.rollouts import (
    COVARIATES,
    EFFECT,
    analyse,
    imputed,
    mean,
    messy,
    simulate,
    usable,
)


@pytest.mark.parametrize("seed", range(3))
def test_rank_zero_is_least_squares(seed):
    block = messy(seed)
    found, seen, clock = analyse(block, 0, covariates=COVARIATES), usable(block), np.arange(12)
    errors = imputed(block, seen & (block.treatment == 0))
    for arm in (1, 2):
        given = block.treatment == arm
        lag = clock - given.argmax(axis=1)[:, None]
        expected = [mean(block, errors, seen & given & (lag == k)) for k in clock]
        by_lag = found.effect.by_lag("estimate")[arm - 1]
        np.testing.assert_allclose(by_lag, expected[: len(by_lag)], atol=1e-9)
        assert found.effect.whole("estimate")[arm - 1] == pytest.approx(
            mean(block, errors, seen & given)
        )
        assert found.effect.whole("cells")[arm - 1] == (seen & given & ~np.isnan(errors)).sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_placebo_is_a_refit_without_the_last_control_times(seed):
    block = messy(seed)
    seen, hidden = usable(block), np.zeros((40, 12), int)
    for unit, arms in enumerate(block.treatment):
        start = np.argmax(arms > 0)
        before = np.flatnonzero(seen[unit, :start])
        hidden[unit, before[max(1, 3 * len(before) // 4) :]] = arms[start]
    errors = imputed(block, seen & (block.treatment == 0) & (hidden == 0))
    found = analyse(block, 0, covariates=COVARIATES).placebo.whole("estimate")
    np.testing.assert_allclose(found, [mean(block, errors, hidden == arm) for arm in (1, 2)])


def test_one_switch_time_gives_welchs_error_of_the_units_changes():
    rng = np.random.default_rng(0)
    outcome = rng.normal(size=(50, 6)) * rng.uniform(0.5, 2, (50, 1))
    arm = np.zeros((50, 6), np.int8)
    arm[:15, 4:] = 1
    change = outcome[:, 4:].mean(axis=1) - outcome[:, :4].mean(axis=1)
    expected = np.sqrt(change[:15].var(ddof=1) / 15 + change[15:].var(ddof=1) / 35)
    found = analyse(Block(outcome, arm), 0)
    assert found.effect.whole("se")[0] == pytest.approx(expected)


@pytest.mark.parametrize("treated", [2, 20])
def test_copies_of_a_unit_in_one_cluster_add_nothing(treated):
    block = simulate(0, units=50, times=16, treated=treated)
    copies = np.repeat(np.arange(50), 3)
    clustered = replace(block.take(copies), cluster=copies)
    found, expected = (analyse(s, 0).effect.values for s in (clustered, block))
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)


@pytest.mark.parametrize("rank", [0, 2])
def test_the_outcomes_unit_and_origin_do_not_matter(rank):
    block = simulate(1, units=100, times=20)
    moved = replace(block, outcome=1e3 + 1e-4 * block.outcome)
    found, expected = (analyse(b, rank).effect for b in (moved, block))
    for name in ("estimate", "se"):
        assert found.whole(name) == pytest.approx(1e-4 * expected.whole(name), rel=1e-3)


def test_a_drift_fails_the_placebo_until_factors_are_fitted():
    block = simulate(0, units=1000, times=60, drift=2)
    plain, chosen = analyse(block, 0), analyse(block, None)
    assert plain.placebo.whole("p") < 1e-6
    assert plain.effect.whole("lower") > EFFECT + 0.5
    assert chosen.rank == 3
    assert abs(chosen.effect.whole("estimate") - EFFECT) < 3 * chosen.effect.whole("se") < 0.25


def test_a_drift_that_correlated_noise_hides_raises_the_rank():
    setting = {"units": 400, "times": 48, "drift": 1, "noise_correlation": 0.7}
    runs = [analyse(simulate(seed, **setting), None) for seed in range(3)]
    assert any(run.raised for run in runs)
    assert all(run.rank > 0 for run in runs)


def test_a_step_just_before_the_switch_is_not_fitted_away():
    block = simulate(0, units=400, times=48)
    early = np.roll(block.treatment, -3, axis=1) > block.treatment
    found = analyse(replace(block, outcome=block.outcome + early), None)
    assert found.placebo.whole("p") < 0.001


@pytest.mark.parametrize("ratio", [1, 4])
def test_one_treated_unit_has_the_error_of_its_donors_or_more(ratio):
    outcome = np.random.default_rng(0).normal(size=(30, 12))
    outcome[0] = outcome[1:].mean(axis=0) + (ratio - 1) * np.tile([1, -1], 6)
    arm = np.zeros((30, 12), np.int8)
    arm[0, 8:] = 1
    change = outcome[1:, 8:].mean(axis=1) - outcome[1:, :8].mean(axis=1)
    noise = (outcome[:, :8] - outcome[:, :8].mean(axis=0)).var(axis=1)
    expected = change.var() * max(1, noise[0] / noise[1:].mean()) + change.var(ddof=1) / 29
    found = analyse(Block(outcome, arm), 0).effect
    assert found.whole("se")[0] == pytest.approx(np.sqrt(expected))


def test_factors_from_a_sample_widen_the_interval(monkeypatch):
    block = simulate(0, units=2000, times=24, drift=4)
    whole = analyse(block, 3).effect
    monkeypatch.setattr(learning, "_CELLS", 0)
    sampled = analyse(block, 3).effect
    assert sampled.whole("cells") == whole.whole("cells")
    assert sampled.whole("se") > 1.5 * whole.whole("se")
    assert abs(sampled.whole("estimate") - EFFECT) < 3 * sampled.whole("se")


@pytest.mark.parametrize("treated", [1, 3])
def test_intervals_cover_with_few_treated_units_and_correlated_noise(treated):
    setting = {"units": 25, "times": 12, "treated": treated, "noise_correlation": 0.7}
    runs = [analyse(simulate(seed, **setting), 0).effect for seed in range(100)]
    assert all(run.whole("from_donors") for run in runs)
    assert np.mean([run.whole("lower") < EFFECT < run.whole("upper") for run in runs]) >= 0.89
    spread = np.std([run.whole("estimate") for run in runs])
    assert np.mean([run.whole("se") for run in runs]) < 1.5 * spread


def test_outcomes_without_noise_are_imputed_exactly():
    block = simulate(0, units=40, times=16, noise=0)
    block.outcome[np.flatnonzero(block.treatment[:, -1] == 0)[:5], 2:] = np.nan
    found = analyse(block, 2).effect
    assert found.whole("estimate")[0] == pytest.approx(EFFECT, abs=1e-3)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 9), st.sampled_from([None, 0, 2]))
@pytest.mark.filterwarnings("error")
def test_any_small_trial_has_an_answer_exactly_where_it_has_support(seed, units, times, rank):
    rng = np.random.default_rng(seed)
    shape = units, times
    arm = np.arange(times) >= rng.integers(0, 2 * times, (units, 1))
    outcome = np.where(
        rng.random(shape) < rng.random(), rng.integers(0, 1 + seed % 3, shape), np.nan
    )
    block = Block(
        outcome, arm.astype(np.int8), features=np.zeros((*shape, 2)), weight=np.ones(shape)
    )
    found = analyse(block, rank).effect
    control = usable(block) & ~arm
    expected = mean(block, imputed(block, control), arm) if control.any() else np.nan
    assert np.isnan(found.whole("estimate")[0]) == np.isnan(expected)
    if rank == 0:
        np.testing.assert_allclose(found.whole("estimate"), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("file", "columns", "estimate", "se"),
    [
        ("hh2019.csv", "bfs year indirect nat_rate_ord", 1.506416, 0.197),
        ("california_prop99.csv", "State Year treated PacksPerCapita", -27.349111, 17.7),
        ("chicago_police.csv.gz", "uid period trained complaints", 0.000342, 0.0029),
    ],
)
def test_published_effects(public_data, file, columns, estimate, se):
    unit, time, *values = columns.split()
    table = pd.read_csv(public_data / file, sep=";" if "prop99" in file else ",")
    arm, outcome = (table.pivot(index=unit, columns=time, values=v).to_numpy() for v in values)
    found = analyse(Block(outcome.astype(float), arm.astype(np.int8)), 0).effect
    assert found.whole("estimate")[0] == pytest.approx(estimate, abs=5e-7)
    # The published errors come from resampling, and have its noise.
    assert found.whole("se")[0] == pytest.approx(se, rel=0.1)


def counts_that_triple(seed, treated=50):
    rng, switched = np.random.default_rng(seed), np.arange(100)[:, None] < treated
    arm = (switched & (np.arange(12) >= 7)).astype(np.int8)
    rate = 0.3 * rng.lognormal(0, 0.4, (100, 1)) * 3.0**arm
    return Block(rng.poisson(rate).astype(float), arm)


def test_a_ratios_ends_are_where_welchs_test_of_it_just_rejects():
    block = counts_that_triple(0)
    effect = analyse(block, 0).effect
    before, after = block.outcome[:, :7].mean(axis=1), block.outcome[:, 7:].mean(axis=1)
    quantile = t.ppf(0.975, 2 * 49)  # Two equal groups of 50.
    for end, expected in (("_lower", quantile), ("", 0), ("_upper", -quantile)):
        ratio = effect.ratio[end][0]
        own, lent = (after - ratio * before)[:50], (ratio * (after - before))[50:]
        found = ttest_ind(own, lent, equal_var=False).statistic
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_ratio_has_no_upper_end_if_the_baseline_may_be_zero():
    effect = analyse(counts_that_triple(0, treated=1), 0, 0.001).effect
    assert effect.whole("upper") > effect.whole("observed")
    assert 0 <= effect.ratio["_lower"] < effect.ratio[""] < effect.ratio["_upper"] == np.inf
