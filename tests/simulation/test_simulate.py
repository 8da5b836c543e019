import numpy as np
import pytest

import dcf
from dcf.core.trial import MAX_ARMS, Block
from dcf.options.simulation import MAX_SEQUENCES, SimulationOptions
from dcf.simulation import prepare, simulate_rows
from tests.simulation.arrays import noise_of, simulate

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"policy": "per-unit", "arms": 3, "surface": "nonlinear", "heavy_tails": True},
        {"types": 5, "carryover": "0.3,0.1", "lag": "0.2,0.5", "noise_spread": 0.5},
        {"policy": "thompson", "family": "count", "missing": 0.1, "effect_spread": 0.2},
        {"policy": "reactive", "family": "binary", "noise_correlation": 0.5},
        {"policy": "rollout", "surface": "shared", "dropout": 0.5, "drift": 1},
    ],
)
def test_values_do_not_depend_on_the_ranges(values):
    scenario = prepare(SimulationOptions(units=700, **values))
    whole, truth = simulate_rows(scenario, 0, 700)
    parts = [simulate_rows(scenario, a, b) for a, b in [(0, 1), (1, 256), (256, 530), (530, 700)]]
    joined = Block.concatenate([block for block, _ in parts])
    for name, array in whole.arrays().items():
        np.testing.assert_array_equal(array, getattr(joined, name))
    np.testing.assert_array_equal(truth, np.concatenate([t for _, t in parts], axis=1))
    assert whole.treatment.dtype == np.int8


@pytest.mark.parametrize("policy", ["pooled", "per-unit"])
def test_the_policy_favours_the_best_running_mean(policy):
    block, _ = simulate(units=30, times=25, policy=policy, epsilon=0.6)
    for i, t in np.ndindex(30, 25):
        rows = slice(None) if policy == "pooled" else i
        past = [block.outcome[rows, :t][block.treatment[rows, :t] == a] for a in (0, 1)]
        best = np.argmax([seen.mean() if seen.size else 0 for seen in past])
        assert block.propensity[i, t] == pytest.approx(
            0.8 if block.treatment[i, t] == best else 0.2
        )
    assert np.mean(block.propensity > 0.5) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("values", "rank"), [({"dim": 3}, 3), ({"main_effects": 0.3}, 4), ({"types": 9}, 9)]
)
def test_rank_of_the_truth(values, rank):
    assert np.linalg.matrix_rank(simulate(**values)[1][0]) == rank


def test_effect_noise_and_autoregression_have_their_stated_sizes():
    block, truth = simulate(times=1000, ate=0.1, noise=0.2, autoregression=0.9)
    assert (truth[1] - truth[0]).mean() == pytest.approx(0.1, abs=0.01)
    assert noise_of(block, truth).std() == pytest.approx(0.2, rel=0.01)
    successive = np.corrcoef(truth[0, :, 1:].ravel(), truth[0, :, :-1].ravel())[0, 1]
    assert successive == pytest.approx(0.9, abs=0.04)


def test_noise_variants():
    assert np.abs(noise_of(*simulate(heavy_tails=True))).max() > 1
    levels = noise_of(*simulate(noise_spread=0.5)).std(axis=1)
    assert np.log(levels).std() == pytest.approx(0.5, abs=0.05)


def test_carryover_and_lag_follow_their_formula():
    block, truth = simulate(units=9, times=12, noise=0, carryover=(0.3, 0.1), lag=(0.2, 0.5))
    assert truth.shape == (8, 9, 12)
    for i, t in np.ndindex(9, 10):
        oldest, previous, arm = block.treatment[i, t : t + 3]
        mean = truth[4 * oldest + 2 * previous + arm, i, t + 2]
        lagged = (0.2, 0.5)[arm] * block.outcome[i, t + 1]
        assert block.outcome[i, t + 2] == pytest.approx(mean + lagged)
    np.testing.assert_allclose(truth[0b010] - truth[0b000], 0.3)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"lag": "0.5"}, "--lag"),
        ({"lag": "0.5,2"}, "--lag"),
        ({"arms": 9, "carryover": "1"}, "--carryover"),
        ({"types": 4, "surface": "nonlinear"}, "--types"),
        ({"noise": "nan"}, "--noise"),
        ({"family": "binary", "noise": 0.7}, "--noise cannot go with --family binary"),
        ({"family": "count", "lag": "0.1,0.1"}, "--lag"),
        ({"policy": "thompson", "arms": 3}, "--arms 2"),
        ({"policy": "coin", "arms": 1}, "--arms"),
        ({"policy": "coin", "epsilon": 0.1}, "--epsilon"),
        ({"share": 0.1}, "--share"),
    ],
)
def test_senseless_options_are_refused_by_name(values, named):
    with pytest.raises(dcf.InputError, match=named):
        dcf.simulate(**values)


def test_every_simulated_sequence_fits_in_a_trial():
    assert MAX_SEQUENCES == MAX_ARMS
