"""Regressions from their sums, and their prior variances, against the outcomes' own normal law."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from dcf.lowrank.regression import EVIDENCE, chosen_variance, solve_apart

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


def covariance_of_outcomes(x, variances):
    return (x * variances) @ x.T + np.eye(len(x))


def test_the_posterior_and_each_coefficients_own_evidence():
    rng = np.random.default_rng(0)
    x, y, variances = rng.normal(size=(20, 5)), rng.normal(size=20), np.array([1, 0, 0.1, 3, 0])
    found = solve_apart(x.T @ x, x.T @ y, variances)

    precision = np.linalg.inv(covariance_of_outcomes(x, variances))
    gain = (x * variances).T @ precision
    np.testing.assert_allclose(found.mean, gain @ y)
    np.testing.assert_allclose(
        found.covariance, np.diag(variances) - gain @ x * variances, atol=1e-12
    )
    np.testing.assert_allclose(found.gram, x.T @ precision @ x)
    np.testing.assert_allclose(found.products, x.T @ precision @ y)
    for k, column in enumerate(x.T):
        others = np.linalg.inv(covariance_of_outcomes(x, variances * (np.arange(5) != k)))
        assert found.information[k] == pytest.approx(column @ others @ column)
        assert found.score[k] == pytest.approx(column @ others @ y)


def groups(variance, seed):
    """Forty groups of unequal sizes, whose means have this variance: their sums, and likelihood."""
    rng = np.random.default_rng(seed)
    x = np.repeat(np.eye(40), rng.integers(1, 6, 40), axis=0)
    y = x @ rng.normal(0, np.sqrt(variance), 40) + rng.normal(size=len(x))

    def deviance(s):
        return -2 * multivariate_normal.logpdf(y, cov=covariance_of_outcomes(x, s))

    best = minimize_scalar(deviance, bounds=(0, 200), method="bounded")
    return x.sum(axis=0), x.T @ y, best.x, deviance(0) - best.fun


@pytest.mark.parametrize("variance", [1, 5, 50])
def test_the_chosen_variance_is_the_likeliest_to_within_its_grid(variance):
    information, score, likeliest, _ = groups(variance, 0)
    assert chosen_variance(information, score, 0) == pytest.approx(likeliest, rel=0.05)


def test_weak_evidence_keeps_a_variance_but_does_not_bring_one_in():
    information, score, likeliest, evidence = groups(0.2, 1)
    assert 2 < evidence < EVIDENCE
    assert chosen_variance(information, score, before=0) == 0
    assert chosen_variance(information, score, before=0.2) == pytest.approx(likeliest, rel=0.05)


def test_chance_seldom_gives_a_variance():
    scores = np.random.default_rng(0).normal(size=(1000, 30))
    assert sum(chosen_variance(np.ones(30), score, 0) > 0 for score in scores) <= 10
