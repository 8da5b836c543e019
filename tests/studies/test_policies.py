import json
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from dcf.core.cells import Source
from dcf.core.trial import Block
from dcf.effects.policies import OVERLAP, VALUE, PolicyBlock, best_arms, greedy
from tests import loop

NULL = {"units": 200, "times": 64, "same_surface": True}


def of_arms(values, arms):
    return np.take_along_axis(np.asarray(values), np.asarray(arms, int)[None], 0)[0]


def covers(found, name, truth):
    return found[f"{name}_lower"] <= truth <= found[f"{name}_upper"]


@pytest.fixture(
    scope="module", params=[*product(["pooled", "per-unit"], ["auto", "nn"])], ids=" ".join
)
def null(request, analyse):
    """Both arms have the same means. The per-unit trial does not record its propensities."""
    policy, method = request.param
    trial = dcf.simulate(**NULL, policy=policy).compute()
    assert (trial.truth[0] == trial.truth[1]).all()
    return analyse(trial if policy == "pooled" else trial.drop_vars("propensity"), method=method)


def test_best_arm_by_hand():
    estimate = np.array([[[1, 1, 1, 9, 9]], [[3, 2, 3, 3, 3]], [[0, 0, 0, 0, 0]]], float)
    source = np.full(estimate.shape, Source.NEIGHBORS)
    source[2, 0, 2] = source[0, 0, 3] = source[:2, 0, 4] = Source.TIME_MEAN
    half_width = np.where(source == Source.NEIGHBORS, 0.6, np.nan)
    ends = {"lower": estimate - half_width, "upper": estimate + half_width}
    cells = {"estimate": estimate, "source": source, **ends}
    highest, lowest = best_arms(cells, 1), best_arms(cells, -1)
    assert highest["best"].tolist() == [[1, 1, 1, 1, -1]]
    assert highest["separated"].tolist() == [[True, False, False, False, False]]
    assert lowest["best"].tolist() == [[2, 2, 0, 2, -1]]
    assert not lowest["separated"].any()


def test_an_arm_is_separated_just_where_its_effects_exclude_zero(analyse):
    """The arms share a baseline whose error cancels, so their own intervals mostly overlap."""
    results = analyse(dcf.simulate(units=100, times=30, arms=3, same_surface=True, ate=0.03))
    cells, found = results.cells.compute(), dcf.best_arm(results).compute()
    # (control, arm, unit, time)
    ahead = np.array([dcf.cell_effects(cells, arm).lower > 0 for arm in range(3)])
    np.testing.assert_array_equal(found.separated, of_arms(ahead.sum(axis=0), found.best) == 2)
    overlapping = cells.lower[2] < cells.upper[1]
    assert (found.separated & overlapping).mean() > 0.5 and (found.best == 2).mean() > 0.95


def test_a_value_is_the_weighted_score_of_a_loop():
    rng, shape = np.random.default_rng(0), (12, 7)
    outcome, given = rng.normal(5, 1, shape), rng.integers(3, size=shape).astype(np.int8)
    chance, estimate = rng.uniform(0.2, 0.8, shape), rng.normal(5, 1, (3, *shape))
    probability = rng.dirichlet([1, 1, 1], shape).transpose(2, 0, 1)
    outcome[0, 0], given[1, 1], probability[:, 2, 2], estimate[1, 3, 3] = np.nan, -1, np.nan, np.nan
    cells = [(i, t) for i, t in np.ndindex(shape) if not i == t < 4]

    total = 0
    for a in range(3):
        seen = [cell for cell in cells if given[cell] == a]
        # The weights of the cells that got the arm add up to its probability in those that did not.
        unseen = sum(probability[a][cell] for cell in cells if cell not in seen)
        weight = {cell: probability[a][cell] * (1 / chance[cell] - 1) for cell in seen}
        for cell in cells:
            total += probability[a][cell] * (outcome if cell in seen else estimate[a])[cell]
        for cell in seen:
            total += unseen * weight[cell] / sum(weight.values()) * (outcome - estimate[a])[cell]

    policy = PolicyBlock(Block(outcome, given, chance), probability, estimate)
    assigned = np.full((3, 7), 100)  # As if the block were one of many.
    overlap = OVERLAP.finalise(OVERLAP.chunk(policy, assigned))
    found = VALUE.finalise(VALUE.chunk(policy, assigned, overlap.scale, 4.0))
    assert overlap.cells == len(cells)
    assert found["value"].value + 4 == pytest.approx(total / len(cells))
    assert found["observed"].value + 4 == pytest.approx(np.mean([outcome[cell] for cell in cells]))


def test_a_values_interval_covers_and_is_no_wider_than_it_needs_to_be():
    """Over new assignments and noise, with estimates that are biased in both arms."""
    rng, errors, half_widths = np.random.default_rng(0), [], []
    for _ in range(400):
        truth, chance = rng.normal(0, 0.3, (2, 60, 30)), rng.uniform(0.2, 0.8, (60, 30))
        given = (rng.random(chance.shape) < chance).astype(np.int8)
        outcome = of_arms(truth, given) + rng.normal(size=chance.shape)
        block = Block(outcome, given, propensity=np.where(given, chance, 1 - chance))
        policy = greedy(block, 0.5 * truth + 0.2, 1)
        assigned = np.array([(given == arm).sum(axis=0) for arm in (0, 1)])
        overlap = OVERLAP.finalise(OVERLAP.chunk(policy, assigned))
        found = VALUE.finalise(VALUE.chunk(policy, assigned, overlap.scale, 0.0))["value"]
        errors.append(found.value - 0.3 / np.sqrt(np.pi))  # The larger of two normals, on average.
        half_widths.append(found.half_width(0.05))
    assert (np.abs(errors) <= half_widths).mean() > 0.93
    assert np.mean(half_widths) < 1.3 * 1.96 * np.std(errors)


@pytest.mark.parametrize("minimize", [False, True])
def test_regret_is_what_the_picks_would_truly_gain(either, minimize):
    known = either
    lazy = dcf.best_arm(known, minimize=minimize)
    assert lazy.best.chunks == ((90, 90, 20), (80,))
    best, separated = lazy.best.values, lazy.separated.values
    truth = known.trial.truth.values * (-1 if minimize else 1)
    assert separated.mean() > 0.03
    assert (best == truth.argmax(axis=0))[separated].mean() > 0.98

    found, given = dcf.regret(known, minimize=minimize), of_arms(truth, known.trial.treatment)
    assert covers(found, "regret", (of_arms(truth, best) - given)[best >= 0].mean())
    assert 0 < found.regret_lower < found.regret < (truth.max(axis=0) - given).mean()
    assert found.best_share[1] == (best == 1).mean()
    assert found.separated_share.sum() == pytest.approx(separated.mean())


def test_no_regret_is_found_where_there_is_none(null):
    found = dcf.regret(null)
    assert covers(found, "regret", 0)
    assert found.regret_upper - found.regret < 0.005
    if "margin" not in null.cells:  # Arms that are fitted apart differ by their noise.
        assert found.plug_in > 0.015 and found.separated_share.sum() < 0.01


def test_no_gain_is_found_where_there_is_none(null):
    """The rarer arm's estimates are shrunk more, which flatters it where the means are low."""
    low = dcf.simulate(**NULL).truth.values[0] < 0
    found = dcf.policy_value(null, np.array([low, ~low]))
    assert covers(found, "gain", 0) and found.gain_upper - found.gain_lower < 0.01


def test_a_policy_made_from_the_estimates_needs_held_out_times(analyse):
    trial = dcf.simulate(**NULL)
    results = analyse(trial, method="nn", test_times=20, donors=150)
    best = dcf.best_arm(results)
    policy = (best.best == best.arm).where(best.best >= 0)
    assert dcf.policy_value(results, policy).gain_lower > 0
    found = dcf.policy_value(results, policy, held_out=True)
    assert covers(found, "gain", 0) and 0.9 < found.cells / (200 * 20) <= 1


@pytest.fixture(scope="module")
def oracle(known):
    """A policy that leans to the truly better arm, and its value."""
    truth = known.trial.truth.compute()
    policy = xr.where(truth == truth.max("arm"), 0.875, 0.125)
    return policy, dcf.policy_value(known, policy.values)


def test_value_of_a_known_policy(known, oracle):
    policy, found = oracle
    truth = known.trial.truth.values
    gain = ((policy.values * truth).sum(axis=0) - of_arms(truth, known.trial.treatment)).mean()
    assert found.gain_lower > 0.5 * gain and covers(found, "gain", gain)
    assert found.observed == pytest.approx(known.trial.outcome.values.mean())
    assert found.value == pytest.approx(float(found.observed + found.gain))


def test_the_policy_that_ran_gains_nothing(known):
    given = known.trial.treatment.values
    assert dcf.policy_value(known, np.array([given == 0, given == 1])).gain == pytest.approx(0)


def test_every_form_of_a_policy_has_one_value(known, oracle, tmp_path, cli, monkeypatch):
    policy, expected = oracle
    monkeypatch.setattr("dcf.studies.policies._WAVE_VALUES", 1)
    table = policy.to_dataframe("probability").reset_index().sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "policy.csv", index=False)
    reordered = policy.isel(unit=slice(None, None, -1), arm=[1, 0]).transpose("time", ...)
    for form in (table, reordered.chunk(time=7), da.from_array(policy.values, 50)):
        xr.testing.assert_allclose(dcf.policy_value(known, form), expected)
    printed = cli("policy", known.path, "--table", tmp_path / "policy.csv", "--json")
    assert json.loads(printed)["value"] == pytest.approx(float(expected.value))


def test_a_policy_may_leave_out_dimensions_arms_and_cells(known):
    always = dcf.policy_value(known, xr.DataArray([1], {"arm": [1]}))
    assert covers(always, "value", known.trial.truth.values[1].mean())
    few = pd.DataFrame({"unit": range(5), "time": 3, "arm": 1, "probability": 1})
    found = dcf.policy_value(known, few)
    assert found.cells == 5 and "Arm 1: " in found.attrs["warnings"][0]


def rows(*values):
    return pd.DataFrame(values, columns=["unit", "time", "arm", "probability"])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (rows((7, 3, 0, 0.5), (7, 3, 1, 0.6)), "unit '7' at time '3' the probabilities 0.5, 0.6"),
        (rows((7, 3, 0, -1), (7, 3, 1, 2)), "must be at least 0"),
        (rows((7, 3, 0, 0.5), (7, 3, 0, 0.5)), "repeats a unit, time and arm"),
        (rows((7, 3, 0, 1), (7, 4, 1, None)), "has no arm or no probability"),
        (rows((900, 3, 0, 1)), "no unit '900'"),
        (rows((7, 3, "drug", 1)), "no arm 'drug'"),
        (rows((7, 3, 0, 1)).drop(columns="arm"), "no column 'arm'"),
        (np.ones((200, 80)), r"has shape \(200, 80\)"),
        (xr.DataArray([1, 0], dims="action"), "dimensions are arm"),
        (xr.DataArray([0.5, 0.5], {"arm": [1, 1]}), "arm '1' twice"),
    ],
)
def test_a_faulty_policy_is_refused(known, policy, message):
    with pytest.raises(dcf.InputError, match=message):
        dcf.policy_value(known, policy)


def test_an_arm_that_no_outcome_checks_gets_no_interval(analyse):
    trial = dcf.simulate(units=12, times=10).compute()[["outcome"]]
    treated = (trial.unit == 0) & (trial.time >= 5)
    results = analyse(trial.assign(treatment=treated.astype(int)), method="nn")
    found = dcf.policy_value(results, xr.DataArray([0, 1], dims="arm"))
    assert found.cells == 12 * 5 and np.isnan(found.value_lower)
    assert "there is no interval" in found.attrs["warnings"][-1]
    assert "nothing to score" in dcf.regret(results).attrs["warnings"][0]
    with pytest.raises(dcf.InputError, match="had no --test-times"):
        dcf.policy_value(results, xr.DataArray([0, 1], dims="arm"), held_out=True)


@pytest.mark.parametrize("method", ["auto", "joint", "doubly-robust"])
def test_policies_on_binary_outcomes_with_covariates_and_clusters(method, analyse):
    rng = np.random.default_rng(0)
    level, x = rng.normal(size=(150, 1)), rng.normal(size=(150, 40))
    truth = 1 / (1 + np.exp(-np.array([level + x, level + x + 1])))
    given = rng.integers(2, size=x.shape)
    columns = {"x": x, "site": np.indices(x.shape)[0] % 30, "propensity": np.full(x.shape, 0.5)}
    trial = loop.as_dataset(1.0 * (rng.random(x.shape) < of_arms(truth, given)), given, **columns)
    results = analyse(trial, method=method, covariates="x", cluster="site")
    found = dcf.policy_value(results, xr.DataArray([0, 1], dims="arm"))
    assert covers(found, "value", truth[1].mean())
    assert "--cluster does not apply" in found.attrs["warnings"][0]
    assert 0 < dcf.regret(results).regret_lower < (truth[1] - of_arms(truth, given)).mean()


def test_command(known, cli):
    found = json.loads(cli("policy", known.path, "--json"))
    assert f"that ran: {found['regret']:.4g} [" in cli("policy", known.path)
    with pytest.raises(dcf.InputError, match="--held-out needs --table"):
        cli("policy", known.path, "--held-out")
    with pytest.raises(dcf.InputError, match="--minimize picks arms"):
        cli("policy", known.path, "--minimize", "--table", "policy.csv")
