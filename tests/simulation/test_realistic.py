import numpy as np
import pytest
from scipy import special, stats

import dcf
from tests.simulation.arrays import noise_of, simulate

pytestmark = pytest.mark.quick


def shared(**values):
    return simulate(**{"units": 2000, "times": 48, "surface": "shared", "policy": "coin"} | values)


def successive_correlation(values):
    return np.corrcoef(values[:, 1:].ravel(), values[:, :-1].ravel())[0, 1]


def test_the_shared_surface_has_its_stated_parts():
    _, truth = shared(times=140, ate=0.1)
    np.testing.assert_allclose(truth[1] - truth[0], 0.1)
    levels, by_time = truth[0].mean(axis=1), truth[0].mean(axis=0)
    rest = truth[0] - levels[:, None] - by_time + levels.mean()
    assert levels.std() == pytest.approx(0.6, rel=0.05)
    assert np.linalg.matrix_rank(rest) == 2
    assert rest.std() == pytest.approx(0.25 * np.sqrt(2), rel=0.1)
    assert np.abs(np.fft.rfft(by_time))[1:].argmax() + 1 == 140 / 7


def test_effects_vary_by_unit_and_fade():
    _, truth = shared(ate=0.3, effect_spread=0.25, fade=1)
    effect = truth[1] - truth[0]
    assert (effect[:, 0].mean(), effect[:, 0].std()) == pytest.approx((0.3, 0.25), abs=0.02)
    np.testing.assert_allclose(effect, effect[:, :1] * np.linspace(1, 0, 48), atol=1e-12)


def test_correlated_noise_keeps_its_size():
    noise = noise_of(*shared(noise=0.7, noise_correlation=0.6))
    assert (noise.std(), successive_correlation(noise)) == pytest.approx((0.7, 0.6), abs=0.02)


def test_binary_outcomes_have_the_truth_as_their_mean():
    block, truth = shared(family="binary", intercept=-2, ate=0.5, noise_correlation=0.6)
    assert set(np.unique(block.outcome)) == {0, 1}
    np.testing.assert_allclose(np.diff(special.logit(truth), axis=0), 0.5)
    noise = noise_of(block, truth)
    for high in (truth[0] > 0.15, truth[0] <= 0.15):
        assert noise[high].mean() == pytest.approx(0, abs=0.01)
    assert successive_correlation(noise) > 0.2


@pytest.mark.parametrize("noise", [0, 0.5])
def test_counts_have_the_stated_mean_and_variance(noise):
    block, truth = shared(family="count", intercept=1, noise=noise)
    errors = noise_of(block, truth)
    mean = block.outcome - errors
    standard = errors / np.sqrt(mean + mean**2 * np.expm1(noise**2))
    assert (standard.mean(), standard.std()) == pytest.approx((0, 1), abs=0.02)
    assert (block.outcome == np.abs(np.round(block.outcome))).all()


def test_counts_too_large_to_store_are_refused():
    with pytest.raises(dcf.InputError, match="--intercept"):
        shared(family="count", intercept=100)


@pytest.mark.parametrize(
    "values",
    [
        {"share": 0.2, "arms": 3},
        {"policy": "thompson", "epsilon": 0.8, "ate": 0.1},
        {"policy": "reactive", "arms": 3},
    ],
)
def test_inverse_probabilities_count_every_cell_once_for_each_arm(values):
    block, truth = shared(**values)
    for arm in range(len(truth)):
        assert np.mean((block.treatment == arm) / block.propensity) == pytest.approx(1, abs=0.04)


def test_thompson_sampling_follows_its_posterior():
    block, _ = shared(units=6, times=30, policy="thompson", epsilon=0.8, noise=0.7, ate=0.3)
    for i, t in np.ndindex(6, 28):
        past, arms = block.outcome[i, : t + 2], block.treatment[i, : t + 2]
        zero, one = (np.append(past[arms == a], past.mean()) for a in (0, 1))
        error = past.std() * np.sqrt(1 / len(zero) + 1 / len(one))
        p = np.clip(stats.norm.sf(0, one.mean() - zero.mean(), error), 0.1, 0.9)
        given = p if block.treatment[i, t + 2] else 1 - p
        assert block.propensity[i, t + 2] == pytest.approx(given)


def test_the_reactive_policy_favours_the_arm_after_a_low_outcome():
    block, _ = shared(units=50, policy="reactive", epsilon=0.8)
    low = block.outcome <= block.outcome.cumsum(axis=1) / np.arange(1, 49)
    chance_of_one = np.where(block.treatment == 1, block.propensity, 1 - block.propensity)
    np.testing.assert_allclose(chance_of_one[:, 1:], np.where(low[:, :-1], 0.9, 0.1))


def test_a_rollout_reaches_high_units_first_and_for_good():
    block, truth = shared(policy="rollout", share=0.4, drift=1)
    assert (np.diff(block.treatment) >= 0).all()
    assert not block.treatment[:, :12].any()
    assert block.treatment[:, -1].mean() == pytest.approx(0.4, abs=0.04)
    level, rise = truth[0, :, 0], truth[0, :, -1] - truth[0, :, 0]
    assert np.corrcoef(block.treatment.sum(axis=1), [level, rise])[0, 1:].min() > 0.4
    assert "propensity" not in dcf.simulate(units=5, times=8, policy="rollout").compute()


def test_low_units_leave_for_good_and_lost_outcomes_keep_their_arm():
    block, truth = shared(dropout=0.6, missing=0.3)
    gone = block.treatment < 0
    assert (np.diff(gone.astype(int)) >= 0).all()
    assert gone[:, -1].mean() == pytest.approx(0.6, abs=0.04)
    assert np.corrcoef(gone.sum(axis=1), truth[0].mean(axis=1))[0, 1] < -0.5
    assert np.isnan(block.outcome[gone]).all()
    np.testing.assert_array_equal(np.isnan(block.propensity), gone)
    assert np.isnan(block.outcome[~gone]).mean() == pytest.approx(0.3, abs=0.01)
