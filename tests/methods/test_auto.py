"""The default: what neighbours add to the joint model, and when it gives way."""

import numpy as np
import pytest

import dcf
from dcf.core.cells import Source
from dcf.methods.auto.corrections import weighed
from tests import loop
from tests.methods.trials import judged, made, rms, simulated

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def local():
    """A baseline that no few factors hold: units come in fours that share a path of their own."""
    rng = np.random.default_rng(0)
    baseline = rng.normal(size=(240, 1)) + np.repeat(rng.normal(0, 0.7, (60, 120)), 4, axis=0)
    truth, arm = np.array([baseline, baseline + 0.2]), rng.integers(2, size=baseline.shape)
    return made(baseline + 0.2 * arm + rng.normal(0, 0.5, arm.shape), arm), truth


def test_on_a_realistic_trial_it_beats_arms_fitted_apart():
    trial = simulated()
    tuning = dcf.tune(trial)
    auto, blend = (
        judged(dcf.estimate(trial, tuning, method=method).compute(), trial.truth)
        for method in ("auto", "blend")
    )
    assert auto.mean_error < 0.85 * blend.mean_error
    assert auto.effect_error < 0.15 * blend.effect_error
    assert 0.92 < auto.mean_coverage < 0.98


def test_neighbours_mend_what_the_model_misses_and_leave_the_effect(local):
    trial, truth = local
    tuning = dcf.tune(trial, rank=2)
    auto, joint = (dcf.estimate(trial, tuning, method=m).compute() for m in ("auto", "joint"))
    assert (auto.source == Source.CORRECTED).mean() > 0.99
    assert judged(auto, truth).mean_error < 0.7 * judged(joint, truth).mean_error
    assert judged(auto, truth).mean_coverage > 0.9
    np.testing.assert_allclose(auto.estimate.diff("arm"), joint.estimate.diff("arm"), atol=1e-5)


def test_blocks_and_the_order_of_units_change_nothing(local):
    trial = local[0].assign_coords(unit=np.arange(240))
    whole = dcf.estimate(trial, rank=2, donors=150).compute()
    other = dcf.estimate(trial.isel(unit=slice(None, None, -1)), rank=2, donors=150, block_units=32)
    other = other.compute().sortby("unit")
    np.testing.assert_array_equal(whole.neighbors, other.neighbors)
    for name in ("estimate", "lower", "margin"):
        np.testing.assert_allclose(whole[name], other[name], atol=1e-4)


def test_it_counts_the_papers_neighbours():
    trial = simulated(units=60, times=24)
    tuning = dcf.tune(trial)
    cells = dcf.estimate(trial, tuning).compute()
    for arm, eta in enumerate(tuning.eta.values):
        y = loop.seen(trial.outcome.values, trial.treatment.values, arm)
        expected = loop.one_arm(y, loop.distances(y), eta)
        np.testing.assert_array_equal(
            cells.neighbors[arm], loop.stacked([expected])["neighbors"][0]
        )


@pytest.mark.parametrize("options", [{}, {"surface": "nonlinear"}, {"types": 16}], ids=str)
def test_where_arms_share_nothing_it_is_as_good_as_blend(options):
    trial = dcf.simulate(units=256, times=64, **options).compute()
    tuning = dcf.tune(trial)
    auto, blend = (
        rms(dcf.estimate(trial, tuning, method=method).estimate - trial.truth)
        for method in ("auto", "blend")
    )
    assert auto < 1.05 * blend


def test_cell_effects_follow_the_probabilities_where_the_policy_reacts_to_noise():
    trial = simulated(units=400, policy="reactive", epsilon=0.8, noise_correlation=0.7, ate=0.0)
    y, arm = trial.outcome - trial.outcome.mean("time"), trial.treatment
    assert y.where(arm == 1).mean() - y.where(arm == 0).mean() < -0.2
    assert abs(dcf.cell_effects(dcf.estimate(trial)).effect[1].mean()) < 0.04


def test_many_arms_share_one_baseline():
    trial = simulated(arms=6)
    found = judged(dcf.estimate(trial).compute(), trial.truth)
    assert found.mean_error < 0.25 and found.effect_error < 0.06


def test_sequences_of_arms_share_it_too():
    trial = simulated()
    outcome = trial.outcome + 0.3 * trial.treatment.shift(time=1, fill_value=0)
    cells = dcf.estimate(trial.assign(outcome=outcome), spillover=2)
    found = dcf.cell_effects(cells).effect.mean(["unit", "time"])
    np.testing.assert_allclose(np.sort(found), [0, 0.1, 0.3, 0.4], atol=0.05)


def test_a_context_moderates_the_effect():
    rng = np.random.default_rng(0)
    arm, context = rng.integers(2, size=(2, 200, 40))
    truth = rng.normal(size=(200, 1)) + np.array([context, context + 0.5 - context])
    y = np.where(arm, *truth[::-1]) + rng.normal(0, 0.7, arm.shape)
    cells = dcf.estimate(made(y, arm, context=context)).compute()
    assert judged(cells, truth).effect_error < 0.06


def test_only_averages_that_predict_get_a_weight():
    rng = np.random.default_rng(0)
    averages = rng.normal(size=(3000, 6))
    errors = 0.4 * averages[:, 1] - 0.2 * averages[:, 4] + rng.normal(size=3000)
    weights = weighed(averages, errors, np.arange(3000) // 10)
    assert np.flatnonzero(weights).tolist() == [1, 4]
    np.testing.assert_allclose(weights[[1, 4]], np.linalg.lstsq(averages[:, [1, 4]], errors)[0])


def test_a_trial_whose_outcomes_all_lie_at_test_times_is_refused():
    trial = dcf.simulate(units=20, times=4).compute()
    tested = dcf.tune(trial, test_times=2).time_role == 2
    trial["outcome"] = trial.outcome.where(tested)
    with pytest.raises(dcf.InputError, match="Every outcome lies at one of the --test-times"):
        dcf.tune(trial, test_times=2)
