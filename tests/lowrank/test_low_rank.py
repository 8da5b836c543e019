import numpy as np
import pytest

from dcf.lowrank import factor
from dcf.lowrank.posterior import COMMON_NOISE, Latent, WeightedOutcomes
from dcf.lowrank.residuals import ResidualSpectrum
from tests.layers import predicted

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


def test_the_posterior_is_the_conditional_normal():
    rng = np.random.default_rng(0)
    mean, w = rng.normal(size=9), rng.normal(size=(9, 3))
    model = Latent(mean, 0 * mean, w, 0 * w, np.zeros(3), 0, 0.3, COMMON_NOISE, 0)
    y = np.where(rng.random((6, 9)) < 0.5, rng.normal(size=(6, 9)), np.nan)
    found, prior = factor.posterior(model, WeightedOutcomes.of(y)), w @ w.T
    for i, seen in enumerate(~np.isnan(y)):
        gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + 0.3 * np.eye(seen.sum()))
        np.testing.assert_allclose(found.estimate[i], mean + gain @ (y[i] - mean)[seen])
        np.testing.assert_allclose(
            found.variance[i], np.diag(prior - gain @ prior[seen]), rtol=1e-4
        )


@pytest.mark.parametrize(
    ("values", "rank"),
    [({}, 2), ({"dim": 4}, 4), ({"main_effects": 0.3}, 3), ({"dim": 12, "epsilon": 0}, 12)],
)
def test_rank_and_noise_are_found(analyse, simulated, values, rank):
    model = analyse(simulated(**values)[0][0]).model
    assert not model.type_share.any()
    assert np.count_nonzero((model.loadings**2).mean(axis=0) > 0.025**2) == rank
    assert np.sqrt(model.noise) == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("main_effects", [0, 0.3])
def test_unit_types_are_found(analyse, simulated, main_effects):
    model = analyse(simulated(types=30, main_effects=main_effects, epsilon=0)[0][0]).model
    assert len(model.type_share) == 30 + 1
    assert np.sqrt(model.noise) == pytest.approx(0.1, rel=0.03)
    assert np.sqrt(model.offset_variance) == pytest.approx(main_effects, abs=0.04)


def test_rare_counts_keep_their_mean_and_get_fitting_intervals(analyse):
    rng = np.random.default_rng(0)
    rate = rng.gamma(1, 0.1, (600, 1)) * rng.uniform(0.5, 1.5, 60)
    y = np.where(rng.random(rate.shape) < 0.5, rng.poisson(rate), np.nan)
    estimate, _, upper = predicted(analyse(y, eta=0.1).model, y, None, "factor", 0.05)
    assert estimate.mean() == pytest.approx(np.nanmean(y), rel=0.03)
    error = np.abs(estimate - rate)
    assert np.mean(error <= upper - estimate) > 0.92
    assert np.mean(upper - estimate) < 1.25 * np.quantile(error, 0.95)


def test_a_few_units_still_get_their_own_level(analyse):
    rng = np.random.default_rng(0)
    level = np.linspace(-0.5, 0.5, 9)[:, None]
    y = np.where(rng.random((9, 90)) < 0.5, level + rng.normal(size=(9, 90)), np.nan)
    estimate = predicted(analyse(y, eta=2).model, y, None, "factor", 0.05)[0]
    assert np.corrcoef(np.nanmean(estimate, axis=1), level[:, 0])[0, 1] > 0.8


@pytest.mark.parametrize("shape", [(900, 200), (200, 900)])
def test_a_component_stands_out_of_uneven_noise(shape):
    rng = np.random.default_rng(0)
    mask = 1.0 * (rng.random(shape) < rng.uniform(0.2, 0.8, (shape[0], 1)))
    noise = rng.standard_t(3, shape) / np.sqrt(3)
    loadings = rng.normal(0, 0.2, shape[1])
    assert ResidualSpectrum(noise * mask, mask, 1, True, rng).loadings().shape[1] == 0
    signal = np.outer(rng.normal(size=shape[0]), loadings)
    found = ResidualSpectrum((noise + signal) * mask, mask, 1, True, rng).loadings()
    assert abs(np.corrcoef(found[:, 0], loadings)[0, 1]) > 0.85
