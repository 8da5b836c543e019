"""The choice of η and σ̂ against the plain loop."""

import numpy as np
import pytest

import dcf
from tests import loop

PERCENTILES = [0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 15, 25, 30, 40, 50, 75, 100]


def scored(y, training, validation, eta, fallbacks=False):
    """Mean squared error and reach on the seen cells of the validation times."""
    cells = loop.one_arm(y[:, validation], training, eta)
    held_out, errors = y[:, validation], []
    for i, t in np.argwhere(~np.isnan(held_out)):
        if cells["neighbors"][i, t]:
            errors.append(held_out[i, t] - cells["estimate"][i, t])
        elif fallbacks:
            errors.append(held_out[i, t] - np.nanmean(np.delete(held_out[:, t], i)))
    reach = (cells["neighbors"][~np.isnan(held_out)] > 0).mean()
    return np.mean(np.square(errors)) if errors else np.nan, reach


@pytest.mark.parametrize("split", ["random", "chronological", "none"])
@pytest.mark.parametrize("fallbacks", [False, True])
def test_curve_choice_and_noise(split, fallbacks):
    outcome, treatment = loop.random_trial(8, units=28, times=20)
    trial = loop.as_dataset(outcome, treatment)
    tuning = dcf.tune(trial, split=split, score_fallbacks=fallbacks, block_units=12)
    hidden = tuning.time_role.values == 1
    assert hidden.sum() == (0 if split == "none" else 4)
    assert hidden[-4:].all() == (split == "chronological")
    for arm in (0, 1):
        y, found = loop.seen(outcome, treatment, arm), tuning.sel(arm=arm)
        rho = loop.distances(y[:, ~hidden])
        etas = np.unique(np.nanpercentile(rho[np.triu_indices(len(y), 1)], PERCENTILES))
        validation = hidden if hidden.any() else ~hidden
        error, reach = np.array([scored(y, rho, validation, eta, fallbacks) for eta in etas]).T
        np.testing.assert_allclose(found.candidate_eta, etas, rtol=1e-12)
        np.testing.assert_allclose(found.validation_error, error, rtol=1e-4)
        np.testing.assert_allclose(found.validation_reach, reach)
        best = np.argmin(np.where(reach >= 0.7, error, np.inf))
        assert found.eta == pytest.approx(etas[best])
        assert found.sigma**2 == pytest.approx(min(error[best], etas[best] / 2), rel=1e-4)


def test_the_widest_is_taken_when_none_reaches_enough():
    tuning = dcf.tune(loop.as_dataset(*loop.random_trial(9)), percentiles=(0.5, 1, 2))
    assert (tuning.reach < 0.7).all()
    np.testing.assert_array_equal(tuning.eta, tuning.candidate_eta[:, -1])


def test_fixed_point_is_twice_its_own_validation_error():
    trial = dcf.simulate(units=60, times=150, arms=1).compute()
    tuning = dcf.tune(trial, tuning="fixed-point")
    y, hidden = trial.outcome.values, tuning.time_role.values == 1
    error, _ = scored(y, loop.distances(y[:, ~hidden]), hidden, float(tuning.eta[0]))
    assert tuning.eta[0] == pytest.approx(2 * error, rel=0.01)
    assert dcf.tune(trial, tuning="fixed-point", block_units=7).eta[0] == tuning.eta[0]


def test_a_rare_arm_is_tuned_on_the_units_that_have_it():
    rng = np.random.default_rng(0)
    treatment = np.zeros((30_000, 5))
    treatment[rng.choice(30_000, 4, replace=False)] = 1
    trial = loop.as_dataset(rng.normal(size=treatment.shape), treatment)
    assert np.isfinite(dcf.tune(trial, method="nn", donors=200).eta).all()
