"""The posterior under unit types against a plain loop over units and types."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_t

from dcf.lowrank import unit_types
from dcf.lowrank.posterior import COMMON_NOISE, Latent, WeightedOutcomes


@pytest.mark.parametrize("dof", [5.0, COMMON_NOISE])
@pytest.mark.parametrize("offset_variance", [0.0, 0.4])
def test_the_posterior_is_a_mixture_over_the_types(offset_variance, dof):
    rng = np.random.default_rng(0)
    mean, profiles, shares = (
        rng.normal(size=8),
        rng.normal(0, 0.5, (8, 3)),
        np.array([0.5, 0.3, 0.2]),
    )
    variances = rng.uniform(0, 0.1, (8, 3))
    model = Latent(mean, 0 * mean, profiles, variances, shares, offset_variance, 0.5, dof, 1.0)
    y = np.where(rng.random((6, 8)) < 0.7, mean + rng.normal(size=(6, 8)), np.nan)
    found = unit_types.posterior(model, WeightedOutcomes.of(y))

    for unit, seen in enumerate(~np.isnan(y)):
        log_weights, means, spreads, squares = [], [], [], []
        for profile, variance, share in zip(profiles.T, variances.T, shares, strict=True):
            residual = (y[unit] - mean - profile)[seen]
            covariance = np.diag(0.5 + variance[seen]) + offset_variance
            log_weights.append(
                np.log(share) + multivariate_t.logpdf(residual, shape=covariance, df=dof)
            )
            gain = offset_variance * np.linalg.inv(covariance).sum(axis=0)
            means.append(mean + profile + gain @ residual)
            spreads.append(variance + offset_variance * (1 - gain.sum()))
            squares.append(residual @ np.linalg.solve(covariance, residual))
        weights = softmax(log_weights)
        estimate = weights @ means
        np.testing.assert_allclose(found.z[unit], weights, rtol=1e-6)
        np.testing.assert_allclose(found.estimate[unit], estimate, rtol=1e-6)
        variance = weights @ (spreads + (means - estimate) ** 2)
        np.testing.assert_allclose(found.variance[unit], variance, rtol=1e-6)
        assert found.noise_ratio[unit] == pytest.approx(
            (dof + weights @ squares) / (dof + seen.sum())
        )
