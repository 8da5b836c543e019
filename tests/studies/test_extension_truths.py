"""Each extension on a simulation with a known truth, by the paper's estimator and the default."""

from functools import cache

import numpy as np
import pytest

import dcf
from tests.studies.extensions import CARRYOVER, CORRELATED, LAGGED, coverage, simulated, true_means

SIZE = {"units": 160, "times": 64}
NN = {"method": "nn"}
WAYS = NN, {**NN, "donors": 100}, {"method": "auto"}


def fitted(simulation, **method):
    """The cells' mean absolute error, their calibrated coverage and the bias of the mean effect."""
    trial = simulated(0, **SIZE | simulation)
    truth = true_means(trial, "spillover" in method)
    cells = dcf.estimate(trial.drop_dims("sequence", errors="ignore"), **method).compute()
    error = cells.estimate - truth
    return float(abs(error).mean()), coverage(cells, truth), float((error[-1] - error[0]).mean())


@cache
def plain_error():
    return fitted({}, **NN)[0]


@pytest.mark.parametrize(
    ("simulation", "method"),
    [(CARRYOVER, {"spillover": 2}), (LAGGED, {"lag": LAGGED["lag"]})],
    ids=["spillover", "lag"],
)
def test_ignoring_carry_over_is_biased_and_modelling_it_is_not(simulation, method):
    _, covered, bias = fitted(simulation, **NN)
    assert covered < 0.85 and abs(bias) > 0.08
    for way in WAYS:
        _, covered, bias = fitted(simulation, **method, **way)
        assert covered > 0.9 and abs(bias) < 0.02


def test_contexts_separate_two_surfaces():
    size = {"times": 128}
    mixed_error, mixed_coverage, _ = fitted({"context": "hidden", **size}, **NN)
    for way in WAYS:
        error, covered, _ = fitted({"context": "given", **size}, **way)
        assert error < 0.8 * mixed_error and mixed_coverage < 0.9 < covered


def test_shared_neighbours_help_a_rare_arm_only_if_the_arms_are_alike():
    def error(alike, **method):
        trial = simulated(0, **SIZE, epsilon=0.8, same_surface=alike)
        return float(abs(dcf.estimate(trial, **NN, **method).estimate - trial.truth)[0].mean())

    assert error(True, neighbors_from=1) < 0.9 * error(True)
    assert error(True, neighbors_from=1, donors=120) < error(True, donors=120)
    assert error(False, neighbors_from=1) > error(False)


@pytest.mark.parametrize("donors", [None, 100])
def test_one_neighbour_has_the_noise_of_one_outcome(donors):
    """With few unit types and a tight η, neighbours have the same mean, and only noise is left."""
    trial = simulated(0, **SIZE, types=4, noise=0.02)
    for cap in (1, 4):
        cells = dcf.estimate(trial, eta=0.002, min_overlap=3, max_neighbors=cap, donors=donors)
        error = (cells.estimate - trial.truth).where(cells.neighbors == cap).values
        # The median, because a few pairs of different types pass for neighbours by chance.
        assert np.nanmedian(abs(error)) == pytest.approx(0.6745 * 0.02 / cap**0.5, rel=0.15)


def test_weighted_distance_undoes_a_policy_that_favours_some_times():
    """Two units differ by 1 at the half of the times at which the arm is rarely given."""
    trial = dcf.simulate(units=2, times=4000).compute()
    rare = np.arange(4000) % 2 == 0
    chance = np.where(rare, 0.3, 0.9)
    given = np.random.default_rng(0).random((2, 4000)) < chance
    trial.outcome[:] = [0 * rare, 1 * rare]
    trial.treatment[:] = given
    trial.propensity[:] = np.where(given, chance, 1 - chance)
    plain, weighted = (dcf.distances(trial, distance=d).distance[1, 0, 1] for d in ("plain", "ipw"))
    assert float(plain) == pytest.approx(0.3**2 / (0.3**2 + 0.9**2), abs=0.03)
    assert float(weighted) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize(
    ("simulation", "method"),
    [
        (CORRELATED, {"distance": "ipw"}),
        ({}, {"split": "chronological"}),
        ({}, {"split": "none"}),
        ({}, {"tuning": "fixed-point"}),
        ({}, {"score_fallbacks": True}),
        ({}, {"percentiles": (10, 25)}),
        ({}, {"test_times": 10}),
    ],
    ids=lambda options: " ".join(options),
)
def test_options_keep_error_and_coverage_with_a_donor_pool(simulation, method):
    error, covered, bias = fitted(simulation, **NN, **method, donors=120)
    assert error < 1.5 * plain_error() and covered > 0.9 and abs(bias) < 0.02
