import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from dcf.inference.cells import Source
from dcf.inference.policy import best_arms

NULL = {"units": 200, "times": 64, "same_surface": True}


def of_arms(values, arms):
    return np.take_along_axis(np.asarray(values), np.asarray(arms, int)[None], 0)[0]


def near(found, name, truth):
    """Whether `truth` is within two half-widths, which a valid interval almost never misses."""
    return abs(found[name] - truth) < found[f"{name}_upper"] - found[f"{name}_lower"]


@pytest.fixture(scope="module", params=["pooled", "per-unit"])
def null(request, analyse):
    """Both arms have the same means. The per-unit trial does not record its propensities."""
    trial = dcf.simulate(**NULL, policy=request.param).compute()
    assert (trial.truth[0] == trial.truth[1]).all()
    return analyse(trial if request.param == "pooled" else trial.drop_vars("propensity"))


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


@pytest.mark.parametrize("minimize", [False, True])
def test_regret_is_what_the_picks_would_truly_gain(known, minimize):
    lazy = dcf.best_arm(known, minimize=minimize)
    assert lazy.best.chunks == ((90, 90, 20), (80,))
    best, separated = lazy.best.values, lazy.separated.values
    truth = known.trial.truth.values * (-1 if minimize else 1)
    assert separated.mean() > 0.03
    assert (best == truth.argmax(axis=0))[separated].mean() > 0.98

    found, given = dcf.regret(known, minimize=minimize), of_arms(truth, known.trial.treatment)
    assert near(found, "regret", (of_arms(truth, best) - given)[best >= 0].mean())
    assert 0 < found.regret_lower < found.regret < (truth.max(axis=0) - given).mean()
    assert found.best_share[1] == (best == 1).mean()
    assert found.separated_share.sum() == pytest.approx(separated.mean())


def test_no_regret_is_found_where_there_is_none(null):
    found = dcf.regret(null)
    assert near(found, "regret", 0)
    assert found.plug_in > 0.015 > 3 * found.regret_upper - 3 * found.regret
    assert found.separated_share.sum() < 0.01


def test_no_gain_is_found_where_there_is_none(null):
    """The rarer arm's estimates are shrunk more, which flatters it where the means are low."""
    low = dcf.simulate(**NULL).truth.values[0] < 0
    found = dcf.policy_value(null, np.array([low, ~low]))
    assert near(found, "gain", 0) and found.gain_upper - found.gain_lower < 0.01


def test_a_policy_made_from_the_estimates_needs_held_out_times(analyse):
    trial = dcf.simulate(**NULL)
    results = analyse(trial, test_times=20, donors=150)
    best = dcf.best_arm(results)
    policy = (best.best == best.arm).where(best.best >= 0)
    assert dcf.policy_value(results, policy).gain_lower > 0
    found = dcf.policy_value(results, policy, held_out=True)
    assert near(found, "gain", 0) and 0.9 < found.cells / (200 * 20) <= 1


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
    assert found.gain_lower > 0.5 * gain and near(found, "gain", gain)
    assert found.observed == pytest.approx(known.trial.outcome.values.mean())
    assert found.value == pytest.approx(float(found.observed + found.gain))


def test_the_policy_that_ran_gains_nothing(known):
    given = known.trial.treatment.values
    assert dcf.policy_value(known, np.array([given == 0, given == 1])).gain == pytest.approx(0)


def test_every_form_of_a_policy_has_one_value(known, oracle, tmp_path, cli, monkeypatch):
    policy, expected = oracle
    monkeypatch.setattr("dcf.studies.value._WAVE_VALUES", 1)
    table = policy.to_dataframe("probability").reset_index().sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "policy.csv", index=False)
    reordered = policy.isel(unit=slice(None, None, -1), arm=[1, 0]).transpose("time", ...)
    for form in (table, reordered.chunk(time=7), da.from_array(policy.values, 50)):
        xr.testing.assert_allclose(dcf.policy_value(known, form), expected)
    printed = cli("policy", known.path, "--table", tmp_path / "policy.csv", "--json")
    assert json.loads(printed)["value"] == pytest.approx(float(expected.value))


def test_a_policy_may_leave_out_dimensions_arms_and_cells(known):
    always = dcf.policy_value(known, xr.DataArray([1], {"arm": [1]}))
    assert near(always, "value", known.trial.truth.values[1].mean())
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
    results = analyse(trial.assign(treatment=treated.astype(int)))
    found = dcf.policy_value(results, xr.DataArray([0, 1], dims="arm"))
    assert found.cells == 12 * 5 and np.isnan(found.value_lower)
    assert "there is no interval" in found.attrs["warnings"][-1]
    assert "nothing to score" in dcf.regret(results).attrs["warnings"][0]
    with pytest.raises(dcf.InputError, match="had no --test-times"):
        dcf.policy_value(results, xr.DataArray([0, 1], dims="arm"), held_out=True)


def test_command(known, cli):
    found = json.loads(cli("policy", known.path, "--json"))
    assert f"that ran: {found['regret']:.4g} [" in cli("policy", known.path)
    with pytest.raises(dcf.InputError, match="--held-out needs --table"):
        cli("policy", known.path, "--held-out")
    with pytest.raises(dcf.InputError, match="--minimize picks arms"):
        cli("policy", known.path, "--minimize", "--table", "policy.csv")
