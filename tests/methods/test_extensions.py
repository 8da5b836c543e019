"""The paper's extensions against the plain loop."""

import itertools

import numpy as np
import pytest

import dcf
from tests import loop

ETA = 0.45


@pytest.fixture
def trial():
    return loop.random_trial(7, units=26, times=16, missing=0.1)


def estimated(dataset, eta=ETA, **options):
    return dcf.estimate(dataset, eta=eta, block_units=11, **options).compute()


def test_donor_pool(trial):
    dataset = loop.as_dataset(*trial)
    pool = dcf.distances(dataset, donors=9).other.values
    assert len(set(pool)) == 9
    assert set(pool) != set(dcf.distances(dataset, donors=9, seed=1).other.values)
    loop.assert_same_cells(
        estimated(dataset, donors=9), loop.cells(*trial, ETA, donors=pool), trial[0]
    )
    loop.assert_same_cells(estimated(dataset, donors=99), loop.cells(*trial, ETA), trial[0])


def test_cap_averages_that_many_true_neighbours(trial):
    found, full = estimated(loop.as_dataset(*trial), max_neighbors=2), loop.cells(*trial, ETA)
    np.testing.assert_array_equal(found.neighbors, np.minimum(full["neighbors"], 2))
    under = full["neighbors"] <= 2
    np.testing.assert_allclose(found.estimate.values[under], full["estimate"][under], atol=1e-5)
    y = loop.seen(*trial, 0)
    rho = loop.distances(y)
    for i, t in np.argwhere(~under[0]):
        values = [y[j, t] for j in range(len(y)) if j != i and rho[i, j] <= ETA]
        means = np.array([(a + b) / 2 for a, b in itertools.combinations(values, 2)])
        assert np.nanmin(np.abs(means - found.estimate.values[0, i, t])) < 1e-5


def test_propensity_weighted_distance(trial):
    propensity = np.random.default_rng(0).uniform(0.1, 1, trial[0].shape)
    found = estimated(loop.as_dataset(*trial, propensity=propensity), distance="ipw")
    loop.assert_same_cells(found, loop.cells(*trial, ETA, propensity=propensity), trial[0])


def test_shared_neighbours(trial):
    dataset = loop.as_dataset(*trial)
    found = estimated(dataset, neighbors_from=1)
    loop.assert_same_cells(found, loop.cells(*trial, ETA, lender=1), trial[0])
    own = dcf.tune(dataset, method="nn").eta
    assert list(dcf.tune(dataset, neighbors_from=1).eta) == [own[1]] * 2


def test_contexts(trial):
    outcome, treatment = trial
    context = np.random.default_rng(0).choice(
        ["home", "work", ""], outcome.shape, p=[0.5, 0.4, 0.1]
    )
    found = estimated(loop.as_dataset(*trial, context=context))
    home, work, none = (
        loop.cells(np.where(context == name, outcome, np.nan), treatment, ETA)
        for name in ("home", "work", "no such")
    )
    expected = {
        name: np.select(
            [context == "home", context == "work"], [home[name], work[name]], none[name]
        )
        for name in home
    }
    loop.assert_same_cells(found, expected, outcome)


@pytest.mark.parametrize("length", [2, 3])
def test_spillover(trial, length):
    outcome, treatment = trial
    sequences = list(itertools.product((0, 1), repeat=length))
    recoded = np.full(treatment.shape, np.nan)
    for i, t in np.ndindex(treatment.shape):
        window = tuple(treatment[i, t - length + 1 : t + 1]) if t >= length - 1 else ()
        if window in sequences:
            recoded[i, t] = sequences.index(window)
    found = estimated(loop.as_dataset(*trial), spillover=length)
    assert list(found.arm.values) == [">".join(map(str, sequence)) for sequence in sequences]
    loop.assert_same_cells(found, loop.cells(outcome, recoded, ETA, range(2**length)), outcome)


def test_lagged_outcome(trial):
    outcome, treatment = trial
    adjusted = np.full(outcome.shape, np.nan)
    for i, t in np.ndindex(outcome.shape):
        if t and not np.isnan(treatment[i, t]):
            adjusted[i, t] = outcome[i, t] - (0.2, -0.6)[int(treatment[i, t])] * outcome[i, t - 1]
    found = estimated(loop.as_dataset(*trial), lag=(0.2, -0.6))
    loop.assert_same_cells(found, loop.cells(adjusted, treatment, ETA), outcome)


def test_a_units_own_test_outcomes_never_reach_its_estimates(trial):
    outcome, treatment = trial
    tuning = dcf.tune(loop.as_dataset(*trial), method="nn", test_times=4)
    tested = tuning.time_role.values == 2
    assert tested.sum() == 4
    changed = outcome.copy()
    changed[5, tested] += 100
    retuned = dcf.tune(loop.as_dataset(changed, treatment), method="nn", test_times=4)
    np.testing.assert_allclose([retuned.eta, retuned.sigma], [tuning.eta, tuning.sigma], rtol=1e-4)
    found = dcf.estimate(loop.as_dataset(changed, treatment), retuned).compute()
    y = loop.seen(*trial, 0)
    expected = loop.one_arm(y, loop.distances(y[:, ~tested]), float(tuning.eta[0]))
    np.testing.assert_array_equal(found.neighbors[0], expected["neighbors"])
    reached = expected["neighbors"][5] > 0
    np.testing.assert_allclose(
        found.estimate[0, 5, reached], expected["estimate"][5, reached], atol=1e-4
    )


def test_nor_do_they_under_the_joint_model(trial):
    outcome, treatment = trial
    tuning = dcf.tune(loop.as_dataset(*trial), test_times=4)
    changed = outcome.copy()
    changed[5, tuning.time_role.values == 2] += 1
    before = dcf.estimate(loop.as_dataset(*trial), tuning).estimate.values
    after = dcf.estimate(loop.as_dataset(changed, treatment), test_times=4).estimate.values
    np.testing.assert_allclose(after[:, 5], before[:, 5], atol=1e-4)
    assert np.abs(after - before).max() > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": "ipw"}, "--distance ipw needs propensities"),
        ({"neighbors_from": 5}, "--neighbors-from: There is no arm '5'"),
        ({"control": "x"}, "--control: There is no arm 'x'"),
        ({"spillover": 7}, "more than 64 sequences"),
        ({"lag": (0.1, 0.2, 0.3)}, "one for each of the 2 arms"),
        ({"lag": 0.5, "spillover": 2}, "--lag and --spillover"),
        ({"method": "factor", "interval": "adjusted"}, "--interval adjusted .* nn, not factor"),
        ({"method": "factor", "max_neighbors": 2}, "--max-neighbors 2 is for .*, not factor"),
        ({"eta": 1, "tuning": "fixed-point"}, "--eta.*--tuning"),
        ({"eta": float("nan")}, "--eta cannot be"),
        ({"test_times": 16}, "--test-times"),
        ({"donor": 3}, "Did you mean 'donors'"),
    ],
)
def test_nonsense_is_refused_by_name(trial, options, message):
    with pytest.raises(dcf.InputError, match=message):
        dcf.tune(loop.as_dataset(*trial), **options)


@pytest.mark.parametrize("options", [{"spillover": 2}, {"lag": 0.5}, {"split": "chronological"}])
def test_order_is_never_guessed(trial, options):
    dataset = loop.as_dataset(*trial).assign_coords(time=np.roll(np.arange(16), 3))
    with pytest.raises(dcf.InputError, match="depends on the order of the times"):
        dcf.tune(dataset, **options)
