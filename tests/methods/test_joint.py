"""The joint model against known truths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dcf
from tests.methods.trials import judged, made, rms, simulated

pytestmark = pytest.mark.filterwarnings("error")


def joint(trial, **options):
    return dcf.estimate(trial, method="joint", **options).compute()


def effects(cells):
    return dcf.cell_effects(cells).isel(arm=-1)


def test_a_constant_effect_is_the_two_way_regressions():
    trial = simulated(dim=1)
    y, arm = (trial[name].values.astype(float) for name in ("outcome", "treatment"))
    y, arm = (v - v.mean(axis=0) - v.mean(axis=1, keepdims=True) + v.mean() for v in (y, arm))
    slope = (y * arm).sum() / (arm**2).sum()
    error = (y - slope * arm).std() / np.sqrt((arm**2).sum())
    found = effects(joint(trial))
    np.testing.assert_allclose(found.effect, slope, atol=error)
    np.testing.assert_allclose(found.upper - found.effect, 1.96 * error, rtol=0.2)


@pytest.mark.parametrize(
    ("options", "spread"),
    [
        ({"effect_spread": 0.4}, 0.4),
        ({"effect_spread": 0.4, "arms": 3}, 0.55),
        ({"effect_spread": 0.4, "policy": "thompson"}, 0.4),
        ({"effect_spread": 0.4, "heavy_tails": True, "noise_spread": 0.5}, 0.4),
    ],
    ids=str,
)
def test_effects_that_vary_by_unit_are_found_and_covered(options, spread):
    trial = simulated(**options)
    found = judged(joint(trial), trial.truth)
    assert found.effect_error < 0.6 * spread
    assert 0.91 < found.mean_coverage < 0.985
    assert 0.91 < found.effect_coverage < 0.985


def test_a_fading_effect_is_followed():
    trial = simulated(ate=0.4, fade=1)
    assert judged(joint(trial), trial.truth).effect_error < 0.04  # A constant's would be 0.12.


@pytest.mark.parametrize(
    ("options", "family", "highest"),
    [
        ({"family": "binary", "intercept": -2.4}, "binary", 1),
        ({"family": "count", "intercept": 1, "noise": 0.7}, "count", np.inf),
        ({"family": "count", "intercept": -2, "noise": 0}, "count", np.inf),
    ],
    ids=str,
)
def test_families_are_detected_and_keep_their_range(options, family, highest):
    trial = simulated(**options)
    cells = joint(trial)
    assert cells.attrs["family"] == family
    assert cells.lower.min() >= 0 and cells.upper.max() <= highest
    assert ((cells.lower <= cells.estimate) & (cells.estimate <= cells.upper)).all()
    found = judged(cells, trial.truth)
    assert found.mean_error < rms(trial.outcome.mean("time") - trial.truth)
    assert found.mean_coverage > 0.88


def test_a_family_that_the_outcomes_rule_out_is_refused():
    with pytest.raises(dcf.InputError, match="between 0 and 1"):
        dcf.tune(simulated(units=20, times=8), family="binary")


def test_a_late_arm_is_not_credited_with_a_trend_in_rare_counts():
    rng = np.random.default_rng(0)
    arm = np.arange(40) >= rng.integers(5, 40, (1500, 1))
    rate = rng.gamma(2, 0.05, (1500, 1)) * np.linspace(1.6, 0.4, 40)
    found = effects(joint(made(rng.poisson(rate), arm.astype(int))))
    assert abs(found.effect.mean()) < 0.015  # Before and after differ by 0.05.
    assert ((found.lower < 0) & (found.upper > 0)).mean() > 0.9


def test_an_effect_is_found_where_all_units_switch_together():
    rng = np.random.default_rng(0)
    arm = np.tile(rng.integers(2, size=200), (30, 1))
    y = rng.normal(size=(30, 1)) + rng.normal(0, 0.3, 200) + arm + rng.normal(size=arm.shape)
    assert effects(joint(made(y, arm))).effect.mean() == pytest.approx(1, abs=0.15)


def test_covariates_enter_the_baseline_and_the_effect():
    rng = np.random.default_rng(0)
    arm, weather, group = rng.integers(2, size=(400, 8)), rng.normal(size=(400, 8)), [0, 1] * 200
    sign = 2 * np.array(group)[:, None] - 1
    truth = rng.normal(0, 0.5, (400, 1)) + weather + np.array([0, 0.4])[:, None, None] * sign
    y = np.where(arm, *truth[::-1]) + rng.normal(0, 0.5, arm.shape)
    weather[rng.random(arm.shape) < 0.02] = np.nan
    trial = made(y, arm, weather=weather, group=np.array(["a", "b"])[group])
    found = judged(joint(trial, covariates="weather,group"), truth)
    assert found.mean_error < 0.3 and found.effect_error < 0.08
    assert judged(joint(trial), truth).effect_error > 0.3


def test_rank_zero_is_unit_and_time_effects():
    trial = simulated()
    for rank in (0, 1, 2):
        means = joint(trial, rank=rank).estimate.values[0].astype(float)
        left = means - means.mean(axis=0) - means.mean(axis=1, keepdims=True) + means.mean()
        assert np.count_nonzero(np.linalg.svd(left)[1] > 0.5) == rank


@pytest.mark.parametrize("spread", [0, 0.4])
def test_a_unit_never_seen_in_an_arm_gets_a_wide_interval(spread):
    trial = simulated(effect_spread=spread)
    trial.outcome.values[:60][trial.treatment.values[:60] == 1] = np.nan
    found = effects(joint(trial))
    width, truth = (found.upper - found.lower).values, (trial.truth[1] - trial.truth[0]).values
    assert width[:60].min() > 1.5 * np.median(width[60:])
    assert ((found.lower <= truth) & (truth <= found.upper))[:60].mean() > 0.88


def test_no_outcome_at_a_test_time_reaches_its_own_unit():
    trial = simulated(units=100, times=30)
    tested = dcf.tune(trial, method="joint", test_times=5).time_role.values == 2
    changed = trial.copy(deep=True)
    changed.outcome.values[7, tested] += 5
    before, after = (joint(t, test_times=5).estimate for t in (trial, changed))
    np.testing.assert_allclose(before[:, 7], after[:, 7], atol=1e-5)
    assert abs(before - after).max() > 0.01
    assert rms((before - trial.truth)[..., tested]) < 0.35


def test_results_follow_a_change_of_the_outcomes_units():
    trial = simulated(units=80, times=24, effect_spread=0.5)
    moved = trial.assign(outcome=1e6 + 3 * trial.outcome.astype(float))
    before, after = joint(trial), joint(moved)
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose((after[name] - 1e6) / 3, before[name], atol=1e-4)


@settings(max_examples=30)
@given(
    shape=st.tuples(st.sampled_from([1, 2, 3, 12]), st.sampled_from([1, 2, 3, 15])),
    arms=st.integers(1, 4),
    kind=st.sampled_from(["normal", "binary", "count", "constant", "exact", "wild"]),
    missing=st.sampled_from([0, 0.6]),
    method=st.sampled_from(["auto", "joint"]),
    seed=st.integers(0, 99),
)
def test_tiny_and_odd_trials_get_ordered_finite_answers(shape, arms, kind, missing, method, seed):
    rng = np.random.default_rng(seed)
    arm = rng.integers(arms, size=shape)
    y = {
        "normal": rng.normal(size=shape),
        "binary": rng.random(shape) < 0.2,
        "count": rng.poisson(rng.lognormal(1, 2, (shape[0], 1)), shape),
        "constant": np.zeros(shape),
        "exact": 0.5 + arm + np.arange(shape[1]),
        "wild": rng.standard_cauchy(shape) ** 3,
    }[kind].astype(float)
    y.flat[1:][rng.random(y.size - 1) < missing] = np.nan
    cells = dcf.estimate(made(y, arm), method=method).compute()
    cells = cells.sel(arm=np.unique(arm[~np.isnan(y)]))
    assert np.isfinite(cells[["estimate", "lower", "upper", "margin"]].to_array()).all()
    assert ((cells.lower <= cells.estimate) & (cells.estimate <= cells.upper)).all()
    assert abs(cells.estimate).max() <= 20 * np.nanmax(abs(y)) + 2


def test_the_fit_settles_where_arms_barely_differ():
    trial = dcf.simulate(main_effects=0.6, noise=0.7, units=1000, times=64, seed=5).compute()
    assert dcf.tune(trial, method="joint", eta=1).attrs["notes"] == []


@pytest.mark.parametrize("names", ["place", "place,twin", "number,near,place"])
def test_covariates_that_say_the_same_are_not_both_dropped(names):
    rng = np.random.default_rng(0)
    arm, place = rng.integers(2, size=(2, 150, 20))
    truth = rng.normal(size=(150, 1)) + place + np.array([0, 0.2])[:, None, None]
    y = np.where(arm, *truth[::-1]) + rng.normal(0, 0.5, arm.shape)
    text, near = np.array(["home", "work"])[place], place + rng.normal(0, 0.01, arm.shape)
    trial = made(y, arm, place=text, twin=text, number=1.0 * place, near=near)
    found = judged(joint(trial, covariates=names), truth)
    assert found.mean_error < 0.15 and found.effect_error < 0.06


@pytest.mark.parametrize("varying", [0, 2])
def test_only_the_arm_whose_effect_varies_by_unit_is_let_vary(varying):
    rng = np.random.default_rng(0)
    arm = rng.integers(4, size=(300, 60))
    truth = rng.normal(size=(300, 1)) + 0.2 * np.arange(4)[:, None, None] + np.zeros(arm.shape)
    truth[varying] += rng.normal(0, 0.4, (300, 1))
    y = np.take_along_axis(truth, arm[None], 0)[0] + rng.normal(0, 0.5, arm.shape)
    cells = joint(made(y, arm))
    steady, varied = (judged(cells.isel(arm=[1, a]), truth[[1, a]]) for a in (3, varying))
    assert steady.effect_error < 0.06  # The two arms' means within a unit differ by 0.18.
    assert varied.effect_error < 0.2 and 0.9 < varied.effect_coverage < 0.99
