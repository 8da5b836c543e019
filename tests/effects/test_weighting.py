"""Scores from known probabilities, and the figures that follow from them, on plain arrays."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dcf.core.trial import Block, Feature, Units
from dcf.effects import forecast, weighting
from dcf.effects.estimands.contrasts import confidence_sequence
from dcf.effects.population import analyse
from tests.effects.plain import OneBlock, figures, question_of, regression
from tests.trials import BASE, COVARIATE, HARD_TRIALS, TRIALS, arrays, lost_unevenly, on_a_covariate

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


def holds(found, name, truth, arm=1):
    return found[name + "_lower"][arm] < truth < found[name + "_upper"][arm]


@pytest.mark.parametrize(("delay", "together"), [(1, 1), (2, 1), (1, 3)])
def test_a_forecast_has_seen_nothing_from_its_own_time_or_later(delay, together):
    block, _ = arrays(BASE, units=30, times=20, noise_correlation=0.7)
    block, outcome = replace(block, cluster=np.arange(30) // together), block.outcome.copy()
    outcome[:together, 8:] += 50
    trials = (Units(np.arange(30), each) for each in (block, replace(block, outcome=outcome)))
    before, after = (
        weighting.fit(units, 2, delay=delay).scores(units).prediction[:, :together]
        for units in trials
    )
    np.testing.assert_array_equal(before[..., : 8 + delay], after[..., : 8 + delay])
    assert (before[..., 8 + delay] != after[..., 8 + delay]).all()


def test_the_filter_is_the_posterior_mean_given_the_past():
    rng = np.random.default_rng(0)
    loading, residual = rng.normal(size=(9, 3)), rng.normal(size=(1, 9))
    residual[0, 3] = np.nan
    found = forecast.signals(residual, np.zeros((1, 9), np.int8), 1, loading, 1)[0][0, 0]
    for time in range(9):
        past = [t for t in range(time) if t != 3]
        x = loading[past]
        mean = np.linalg.solve(np.eye(3) + x.T @ x, x.T @ residual[0, past])
        assert found[time] == pytest.approx(loading[time] @ mean)


def test_weighted_and_clustered_figures_are_the_textbook_ones():
    rng = np.random.default_rng(1)
    block, _ = arrays(BASE, units=60, times=16, arms=3, dropout=0.3)
    cluster, level = np.arange(60, dtype=np.int32) % 12, rng.integers(2, size=(60, 16))
    weight = np.repeat(rng.random((60, 1)), 16, axis=1)
    block = replace(block, weight=weight, cluster=cluster, features=1.0 * level[..., None])
    found, _ = figures(block, 3, categories=[Feature("g", 0, ("a", "b"))])
    units = Units(np.arange(60), block)
    f = weighting.fit(units, 3, [Feature("g", 0, ("a", "b"))]).scores(units).prediction
    given = block.treatment == np.arange(3)[:, None, None]
    psi = f + given * (block.outcome - f) / block.propensity
    kept = block.treatment >= 0
    (unit, time), w, d = np.nonzero(kept), weight[kept], (psi[2] - psi[0])[kept]

    def fit(*columns):
        x = np.column_stack([np.ones(len(d)), *columns])
        bread = np.linalg.inv(x.T @ (w[:, None] * x))
        slopes = bread @ x.T @ (w * d)
        terms = (w * (d - x @ slopes)) * (x @ bread[-1])
        return slopes[-1], np.linalg.norm(np.bincount(cluster[unit], terms))

    for name, place, (value, se) in [
        ("effect", 2, fit()),
        ("trend", 2, fit(time)),
        ("level_difference", (2, 1), fit(level[kept])),
    ]:
        assert found[name][place] == pytest.approx(value)
        assert 12 / 11 < (found[name + "_se"][place] / se) ** 2 < 9 / 8  # G/(G − 1)
    assert found["average"][2] == pytest.approx(np.average(psi[2][kept], weights=w))
    by_time = np.bincount(time, w * d), np.bincount(time, w)
    np.testing.assert_allclose(found["effect_by_time"][2], np.divide(*by_time))
    np.testing.assert_allclose(found["running_effect"][2], np.divide(*np.cumsum(by_time, axis=1)))
    test = stats.ttest_1samp(d[unit == 5], 0)
    ends = [found[f"effect_by_unit_{end}"][2, 5] for end in ("lower", "upper")]
    support = np.bincount(block.treatment[5][kept[5]], minlength=3)[[0, 2]].min()
    half = stats.t.ppf(0.975, support - 1) * d[unit == 5].mean() / test.statistic
    np.testing.assert_allclose(ends, d[unit == 5].mean() + np.array([-half, half]))


def test_the_reactive_policy_misleads_a_regression_and_not_the_scores():
    block, _ = arrays(HARD_TRIALS["reactive"], units=500, times=48)
    found, failed = figures(block)
    assert regression(block)[0] < -0.1
    assert holds(found, "effect", 0.1) and holds(found, "effect_on_treated", 0.1)
    assert found["effect_se"][1] < 0.02 and not failed


def test_under_a_coin_the_interval_is_as_narrow_as_a_regressions():
    block, _ = arrays(BASE, units=500, times=48)
    assert figures(block)[0]["effect_se"][1] < 1.1 * regression(block)[1]


def test_the_effect_on_the_treated_is_theirs():
    rng = np.random.default_rng(2)
    keen = np.arange(600)[:, None] % 2 * np.ones(20)
    chance = 0.2 + 0.6 * keen
    arm = (rng.random(keen.shape) < chance).astype(np.int8)
    block = Block(arm * keen + rng.normal(size=arm.shape), arm, np.where(arm, chance, 1 - chance))
    unknown = replace(block, propensity=None)
    for found, _ in (figures(block), figures(unknown, estimate=regression(block)[2])):
        assert found["effect"][1] == pytest.approx(0.5, abs=0.07)
        assert found["effect_on_treated"][1] == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize("varies", [False, True])
def test_with_three_arms_the_effect_on_the_treated_needs_probabilities_that_units_share(varies):
    rng = np.random.default_rng(5)
    x = rng.integers(2, size=(300, 20))
    chances = np.array([[0.3, 0.1, 0.6], [0.3, 0.6, 0.1]])[x if varies else 0 * x]
    arm = (rng.random((300, 20, 1)) > chances.cumsum(axis=2)).sum(axis=2).astype(np.int8)
    given = np.take_along_axis(chances, arm[..., None], 2)[..., 0]
    found, _ = figures(Block(2 * x + rng.normal(size=x.shape), arm, given), 3)
    assert abs(found["effect"][1]) < 3 * found["effect_se"][1]
    on_treated, se = found["effect_on_treated"][1], found["effect_on_treated_se"][1]
    assert np.isnan(on_treated) if varies else abs(on_treated) < 3 * se


def test_averages_stand_for_cells_whose_outcomes_were_lost():
    block, truth = arrays(BASE, units=1000, times=24)
    rng = np.random.default_rng(3)
    low = truth[0].mean(axis=1, keepdims=True) < np.median(truth[0])
    lost = low & (np.arange(24) > 7) & (rng.random(block.outcome.shape) < 0.8)
    block = replace(block, outcome=np.where(lost, np.nan, block.outcome))
    assert truth[0][~lost].mean() > truth[0].mean() + 0.1
    found, failed = figures(block)
    np.testing.assert_allclose(found["average"], truth.mean(axis=(1, 2)), atol=0.05)
    assert "response" not in failed
    found, failed = figures(lost_unevenly(block, truth, rng))
    assert "response" in failed and holds(found, "effect", 0.1)


def test_cells_that_were_all_but_certain_of_their_arm_are_left_out():
    block, _ = arrays(BASE, units=200, times=20)
    block.treatment[:, 15:], block.outcome[:, 15:] = 1, 9
    block.propensity[:, 15:] = [1, 1, 0.9999, 0.9999, np.nan]
    found, _ = figures(block)
    assert found["effect_cells"][1] == 200 * 15 and holds(found, "effect", 0.1)


@pytest.mark.parametrize("chances", [[1 - 0.99, np.nextafter(0.99, 1)], [0.005, 0.5, 0.495]])
def test_no_cell_is_left_out_for_the_arm_that_it_happened_to_take(chances):
    rng = np.random.default_rng(6)
    order = (np.arange(len(chances)) + np.arange(12)[:, None]) % len(chances)
    place = rng.choice(len(chances), (400, 12), p=chances)
    arm = order[np.arange(12), place].astype(np.int8)
    found, _ = figures(
        Block(rng.normal(size=arm.shape), arm, np.array(chances)[place]), len(chances)
    )
    assert found["effect_cells"][1] == arm.size


@pytest.mark.parametrize("spread", [0, 0.4])
def test_the_spread_of_units_effects_is_found_and_their_effects_are_shrunk(spread):
    block, truth = arrays(BASE, units=1500, times=24, effect_spread=spread)
    true, unknown = (truth[1] - truth[0]).mean(axis=1), replace(block, propensity=None)
    for found, _ in (figures(block), figures(unknown, estimate=regression(block)[2])):
        assert found["effect_sd"][1] ** 2 == pytest.approx(spread**2, abs=0.02)
        assert (found["effect_sd_p"][1] < 0.01) == (spread > 0)
        raw, shrunk = (np.std(found["effect_by_unit" + s][1] - true) for s in ("", "_shrunk"))
        assert shrunk < 0.85 * raw


def test_the_running_interval_holds_at_every_look():
    rng, misses = np.random.default_rng(4), []
    for z in rng.normal(size=(400, 200, 20)):
        found = confidence_sequence(
            z.sum(axis=1), np.full(200, 20), (z**2).sum(axis=1), np.ones(200, bool), 0.05
        )
        misses.append(((found["_lower"] > 0) | (found["_upper"] < 0)).any())
    assert 0 < np.mean(misses) <= 0.05
    assert 1.3 < (found["_upper"] - found[""])[-1] / (1.96 / np.sqrt(4000)) < 2


def test_probabilities_that_cannot_be_right_are_noticed():
    def doubts(block, propensity, features=()):
        block = replace(block, propensity=np.broadcast_to(propensity, block.outcome.shape))
        fitted = weighting.fit(Units(np.arange(len(block)), block), 2, features)
        return {found.kind for found in fitted.imbalances}

    coin, truth = arrays(BASE, units=200, times=24)
    assert doubts(coin, 0.5) == set()
    assert doubts(coin, np.where(coin.treatment, 0.3, 0.7)) == {"share"}
    assert "outcome" in doubts(arrays(HARD_TRIALS["reactive"], units=200, times=24)[0], 0.5)
    followed = on_a_covariate(coin, truth, np.random.default_rng(0))
    assert doubts(followed, 0.5, [COVARIATE]) == {"feature"}


def test_units_randomised_once_are_not_forecast_from_their_own_past():
    block, truth = arrays(BASE, units=800, times=12, ate=1)
    arm = np.repeat(block.treatment[:, :1], 12, axis=1)
    found, _ = figures(Block(np.where(arm, truth[1], truth[0]), arm, block.propensity))
    means = np.where(arm, truth[1], truth[0]).mean(axis=1)
    plain = stats.ttest_ind(means[arm[:, 0] == 1], means[arm[:, 0] == 0])
    assert np.isnan(found["running_effect_lower"][1]).all()
    assert found["effect"][1] == pytest.approx(1, abs=0.15)
    assert found["effect"][1] / found["effect_se"][1] == pytest.approx(plain.statistic, rel=0.05)


@pytest.mark.parametrize(
    ("rows", "randomised", "expected"),
    [
        (["0101", "1.00"], True, "probabilities"),
        (["0101", "1.00"], False, "switching"),
        (["0000", "1111"], False, "switching"),
        (["0.01", "0000", "1111"], False, "rollout"),
        (["0" + "1" * 12, "0" * 13], True, "rollout"),
        (["0011100", "0000000", "0000000"], False, "rollout"),
        (["0010010", "0000000", "0000000"], False, "switching"),
    ],
)
def test_designs_are_told_apart(rows, randomised, expected):
    arm = np.array([[".01".index(sign) - 1 for sign in row] for row in rows], np.int8)
    outcome = np.random.default_rng(0).normal(size=arm.shape)
    block = Block(outcome, arm, np.full(arm.shape, 0.5) if randomised else None)
    assert analyse(OneBlock(block), question_of(block)).attrs["design"] == expected


def test_the_ratio_is_that_of_the_averages_with_an_interval_on_the_log_scale():
    block, truth = arrays(TRIALS["binary"], units=400, times=40, ate=0.7)
    found, _ = figures(block, discrete=True)
    assert found["ratio"][1] == pytest.approx(found["average"][1] / found["average"][0])
    assert found["ratio_lower"][1] * found["ratio_upper"][1] == pytest.approx(
        found["ratio"][1] ** 2
    )
    assert holds(found, "ratio", truth[1].mean() / truth[0].mean())
    events = [block.outcome[block.treatment == arm].sum() for arm in (0, 1)]
    assert found["ratio_se"][1] == pytest.approx(np.sqrt(sum(1 / n for n in events)), rel=0.2)
