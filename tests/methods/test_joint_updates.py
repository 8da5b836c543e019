"""Each update of the joint model against a dense solve or a direct optimiser, and its objective."""

from dataclasses import replace
from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from dcf.core.families import FAMILIES
from dcf.lowrank import factor
from dcf.lowrank.posterior import (
    COMMON_NOISE,
    Latent,
    Noise,
    RowPosterior,
    UnitPosterior,
    WeightedOutcomes,
    unit_posterior,
)
from dcf.methods.auto.arms import ArmTerms, Variances, rows_given
from dcf.methods.auto.covariates import Slopes
from dcf.methods.auto.fitting import Fitter
from dcf.methods.auto.model import Coefficients, JointParameters, Linearisation, Observations
from dcf.methods.auto.prediction import _margin_variance

pytestmark = pytest.mark.filterwarnings("error")

EVEN_NOISE = Noise(0.3, COMMON_NOISE, 1.0)


def known_model(family="continuous", noise=EVEN_NOISE, arms=3, components=5, overdispersion=0.0):
    """Parameters that are known exactly, and five units of rising noise drawn from them."""
    rng, shape = np.random.default_rng(0), (5, 30)
    rows, slopes = rng.normal(0, 0.5, (arms, 30, 1 + components)), rng.normal(0, 0.3, (arms, 2))
    exact = [Coefficients(mean, 0 * mean, 0 * mean) for mean in (rows, slopes)]
    parameters = JointParameters(FAMILIES[family], *exact, noise, overdispersion, 0.5)
    data = Observations(
        np.zeros(shape), rng.integers(arms, size=shape), rng.normal(size=(*shape, 2))
    )
    for unit in range(5):
        offset, loadings = design(parameters, data, unit)
        eta = offset + loadings @ rng.normal(size=components)
        data.y[unit] = {
            "continuous": rng.normal(eta, 0.2 * (1 + unit)),
            "binary": rng.random(30) < 1 / (1 + np.exp(-eta)),
            "count": rng.poisson(np.exp(eta)),
        }[family]
    return parameters, data.without(rng.random(shape) < 0.3)


def design(parameters, data, unit, arm=None):
    """η = offset + loadings·z at a unit's seen cells, or at all its cells under one arm."""
    times = np.flatnonzero(data.seen[unit]) if arm is None else np.arange(data.y.shape[1])
    arms = data.arm[unit, times] if arm is None else np.full(len(times), arm)
    rows = parameters.rows.mean[arms, times]
    return rows[:, 0] + (data.x[unit, times] * parameters.slopes.mean[arms]).sum(1), rows[:, 1:]


def conditional_normal(parameters, data, unit, noise, prior):
    """z given the unit's outcomes, from their joint normal law, and the expected squared error."""
    offset, loadings = design(parameters, data, unit)
    y = data.y[unit, data.seen[unit]] - offset
    gain = (
        prior @ loadings.T @ np.linalg.inv(loadings @ prior @ loadings.T + noise * np.eye(len(y)))
    )
    z, covariance = gain @ y, prior - gain @ loadings @ prior
    return (
        z,
        covariance,
        ((y - loadings @ z) ** 2).sum() + np.trace(loadings @ covariance @ loadings.T),
    )


def test_a_units_posterior_under_every_arm_is_the_conditional_normal():
    parameters, data = known_model()
    found = parameters.posterior(data)
    for unit in range(5):
        z, covariance, _ = conditional_normal(parameters, data, unit, 0.3, np.eye(5))
        designs = [design(parameters, data, unit, arm) for arm in range(3)]
        common = np.mean([loadings for _, loadings in designs], axis=0)
        for arm, (offset, loadings) in enumerate(designs):
            np.testing.assert_allclose(found.eta[arm, unit], offset + loadings @ z)
            for variance, weights in (
                (found.variance, loadings),
                (found.contrast_variance, loadings - common),
            ):
                expected = np.diag(weights @ covariance @ weights.T)
                np.testing.assert_allclose(variance[arm, unit], expected, rtol=1e-3)


@pytest.mark.parametrize("weighted", [1.0, 0.0])
def test_a_noisy_unit_has_a_noise_level_of_its_own(weighted):
    parameters, data = known_model(noise=Noise(0.3, 4.0, weighted))
    found = parameters.posterior(data).units
    for unit in range(5):
        *_, squares = conditional_normal(parameters, data, unit, 0.3, np.eye(5))
        ratio = (4 + squares / 0.3) / (4 + data.seen[unit].sum())
        # Without weights the two factors spread as the noise does, and the three effects do not.
        prior = np.eye(5) if weighted else np.diag([ratio, ratio, 1, 1, 1])
        z, covariance, _ = conditional_normal(parameters, data, unit, 0.3 * ratio, prior)
        np.testing.assert_allclose(found.z[unit], z)
        np.testing.assert_allclose(found.covariance[unit], covariance, atol=1e-12)
    assert found.weight[0] > 2 * found.weight[4]


def test_uncertain_loadings_count_as_further_observations_of_zero():
    parameters, data = known_model()
    variance = np.random.default_rng(1).uniform(0, 0.2, parameters.rows.mean.shape)
    parameters = replace(parameters, rows=replace(parameters.rows, variance=variance))
    found = parameters.posterior(data).units
    for unit, seen in enumerate(data.seen):
        penalty = variance[data.arm[unit, seen], np.flatnonzero(seen), 1:].sum(axis=0) / 0.3
        z, *_ = conditional_normal(parameters, data, unit, 0.3, np.diag(1 / (1 + penalty)))
        np.testing.assert_allclose(found.z[unit], z)


def test_uncertain_rows_add_their_variance_and_thrice_its_product_with_the_units():
    parameters, data = known_model()
    variance = np.random.default_rng(1).uniform(0, 0.2, parameters.rows.mean.shape)
    parameters = replace(parameters, rows=replace(parameters.rows, variance=variance))
    found = parameters.posterior(data)
    for arm, unit, time in product(range(3), range(5), (0, 17)):
        row, of_row = parameters.rows.mean[arm, time], np.diag(variance[arm, time])
        u, of_u = np.r_[1, found.units.z[unit]], block_diag(0, found.units.covariance[unit])
        expected = row @ of_u @ row + u @ of_row @ u + 3 * np.trace(of_row @ of_u)
        assert found.variance[arm, unit, time] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("arms", [2, 3])
def test_two_arms_margins_add_up_to_the_variance_of_their_difference(arms):
    errors = np.random.default_rng(0).normal(size=(arms, 10))
    margins = _margin_variance((errors - errors.mean(axis=0)).var(axis=1))
    for a, b in combinations(range(arms), 2):
        assert margins[a] + margins[b] == pytest.approx((errors[a] - errors[b]).var())


def log_posterior(z, parameters, data, unit):
    """Of (…, components) z, but for a constant: Bernoulli, Poisson or negative binomial."""
    offset, loadings = design(parameters, data, unit)
    y, eta, k = data.y[unit, data.seen[unit]], offset + z @ loadings.T, parameters.overdispersion
    if parameters.family is FAMILIES["binary"]:
        rest = np.logaddexp(0, eta)
    else:
        rest = (y + 1 / k) * np.log1p(k * np.exp(eta)) if k else np.exp(eta)
    return (y * eta - rest).sum(axis=-1) - (z**2).sum(axis=-1) / 2


@pytest.mark.parametrize(("family", "k"), [("binary", 0.0), ("count", 0.0), ("count", 0.5)])
def test_steps_on_the_working_response_reach_the_mode(family, k):
    parameters, data = known_model(family, Noise(1.0, COMMON_NOISE, 0.0), overdispersion=k)
    at = Linearisation(np.zeros(data.y.shape), 0.0)
    for _ in range(25):
        found = parameters.newton_step(data, at)
        at = at.towards(Linearisation(found.point.eta, 0.0))
    for unit in range(5):
        mode = minimize(
            lambda z, unit=unit: -log_posterior(z, parameters, data, unit), np.zeros(5)
        ).x
        np.testing.assert_allclose(found.units.z[unit], mode, atol=1e-4)
        offset, loadings = design(parameters, data, unit)
        mean = np.exp(offset + loadings @ mode)
        fisher = mean / (1 + mean) ** 2 if family == "binary" else mean / (1 + k * mean)
        laplace = np.linalg.inv(np.eye(5) + (loadings.T * fisher) @ loadings)
        np.testing.assert_allclose(found.units.covariance[unit], laplace, atol=1e-4)


@pytest.mark.parametrize("family", ["binary", "count"])
def test_the_fixed_steps_come_near_the_exact_posterior(family):
    parameters, data = known_model(family, Noise(1.0, COMMON_NOISE, 0.0), arms=2, components=2)
    found, grid = (
        parameters.posterior(data).units,
        np.array([*product(np.linspace(-5, 5, 151), repeat=2)]),
    )
    for unit in range(5):
        density = log_posterior(grid, parameters, data, unit)
        density = np.exp(density - density.max())
        mean = np.average(grid, axis=0, weights=density)
        sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=density))
        assert (np.abs(found.z[unit] - mean) < 0.1 * sd).all()
        np.testing.assert_allclose(np.sqrt(np.diag(found.covariance[unit])), sd, rtol=0.1)


def test_a_step_of_the_slopes_is_generalised_least_squares():
    parameters, data = known_model()
    coding = np.column_stack([np.ones(3), ArmTerms.alike(np.full(3, 1 / 3), 30).coding])
    prior = np.array([[1.0, 2.0], [0.5, 0.0], [0.5, 0.0]])
    start = Slopes(np.linalg.solve(coding, parameters.slopes.mean), prior, np.zeros((3, 3, 2)))
    posterior = parameters.posterior(data)
    found = start.stepped(*posterior.regression(data.x, coding, posterior.point), np.arange(2))

    x, y, noise = [], [], []
    for unit, seen in enumerate(data.seen):
        times, arms = np.flatnonzero(seen), data.arm[unit, seen]
        rows = parameters.rows.mean[arms, times]
        x += [np.kron(coding[a], data.x[unit, t]) for a, t in zip(arms, times, strict=True)]
        y += [*(data.y[unit, times] - rows[:, 0])]
        noise.append(rows[:, 1:] @ rows[:, 1:].T + 0.3 * np.eye(len(times)))
    x, prior = np.array(x), np.diag(prior.ravel())
    gain = prior @ x.T @ np.linalg.inv(x @ prior @ x.T + block_diag(*noise))
    np.testing.assert_allclose(found.mean.ravel(), gain @ y, atol=1e-10)
    by_arm = np.kron(coding, np.eye(2))
    variance = np.diag(by_arm @ (prior - gain @ x @ prior) @ by_arm.T)
    np.testing.assert_allclose(found.by_arm(coding).variance.ravel(), variance)


def test_a_unit_that_is_not_weighted_by_its_noise_still_has_the_error_of_that_noise():
    rng = np.random.default_rng(0)
    loadings, y = rng.normal(size=(9, 2)), rng.normal(size=(2, 9)) * [[0.2], [3]]
    model = Latent(*np.zeros((2, 9)), loadings, 0 * loadings, np.zeros(2), 0, 0.3, 4.0, weighted=0)
    found = factor.posterior(model, WeightedOutcomes.of(y))
    prior = loadings @ loadings.T
    gain = prior @ np.linalg.inv(prior + 0.3 * np.eye(9))
    missed = np.eye(9) - gain
    for variance, ratio in zip(found.variance, found.noise_ratio, strict=True):
        expected = missed @ prior @ missed.T + 0.3 * ratio * gain @ gain.T
        np.testing.assert_allclose(variance, np.diag(expected))
    assert found.noise_ratio[1] > 5 * found.noise_ratio[0]


def test_standardising_the_factors_leaves_the_fit_as_it_is():
    rng = np.random.default_rng(0)
    mean, loadings = rng.normal(size=9), rng.normal(size=(9, 3))
    model = Latent(mean, 0 * mean, loadings, 0 * loadings, np.zeros(3), 0, 0.3, COMMON_NOISE, 0)
    z, root = 1 + rng.normal(size=(20, 3)) @ rng.normal(size=(3, 3)), rng.normal(size=(20, 3, 3))
    units = UnitPosterior(z, root @ root.swapaxes(1, 2), None, None, None, None)
    after, standard = factor.standardised(model, units, np.ones(9, bool), None)
    np.testing.assert_allclose(after.mean + standard.z @ after.loadings.T, mean + z @ loadings.T)
    second_moment = standard.z.T @ standard.z / 20 + standard.covariance.mean(axis=0)
    np.testing.assert_allclose(second_moment, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(standard.z.mean(axis=0), 0, atol=1e-10)


def dense_rows(latent, arms, units, y, arm, flat_times=False):
    """The posterior of all the rows as one normal vector, and the bound F that it reaches.

    `flat_times` takes the prior off each time's mean.
    """
    (count, _), (times, size), chosen = arms.coding.shape, latent.rows.shape, arms.variances
    place = (np.arange(times) + 0.5) / times
    waves = [np.sqrt(2) * np.cos(np.pi * k * place) for k in range(2, 2 + min(5, times // 6))]
    trend = np.sqrt(12) * (place - 0.5)
    level = 100 + chosen.trend * np.outer(trend, trend) + chosen.time * np.eye(times)
    level += chosen.curve * sum(np.outer(wave, wave) for wave in waves)
    loading = chosen.factor + chosen.surface * np.eye(times)
    is_mean = np.diag(np.arange(size) == 0)
    effect = np.kron(level, is_mean) + np.kron(loading, np.eye(size) - is_mean)
    spread = np.atleast_2d(np.cov(latent.rows.T, bias=True)) + np.diag(latent.row_variance.mean(0))
    shared = np.kron(np.eye(times), spread + 1e5 * flat_times * is_mean)
    prior = np.kron(np.ones((count, count)), shared) + np.kron(arms.coding @ arms.coding.T, effect)

    grams, products, squares = (
        np.zeros((count, times, size, size)),
        np.zeros((count, times, size)),
        0,
    )
    own = arms.unit_loadings(latent.noise)
    for unit, time in np.argwhere(~np.isnan(y)):
        u, given = np.r_[1, units.z[unit]], arm[unit, time]
        second = np.outer(u, u) + block_diag(0, units.covariance[unit])
        fixed, precision = np.r_[latent.rows.mean(0), own[given]], units.weight[unit] / latent.noise
        grams[given, time] += precision * second[:size, :size]
        products[given, time] += precision * (y[unit, time] * u - second @ fixed)[:size]
        squares += precision * (
            y[unit, time] * (y[unit, time] - 2 * fixed @ u) + fixed @ second @ fixed
        )
    scaled = np.eye(len(prior)) + prior @ block_diag(*grams.reshape(-1, size, size))
    covariance = np.linalg.solve(scaled, prior)
    mean = covariance @ products.ravel()

    evidence = products.ravel() @ mean - squares - np.linalg.slogdet(scaled)[1]
    evidence -= np.count_nonzero(~np.isnan(y)) * np.log(2 * np.pi * latent.noise)
    divergence = np.einsum("ikk->", units.covariance) + (units.z**2).sum() - units.z.size
    divergence -= np.linalg.slogdet(units.covariance)[1].sum()
    centring = np.kron(np.eye(count) - 1 / count, np.eye(times * size))
    return SimpleNamespace(
        contrast_variance=np.diag(centring @ covariance @ centring).reshape(products.shape),
        mean=mean.reshape(products.shape) + latent.rows.mean(0),
        variance=np.diag(covariance).reshape(products.shape) + 1 / grams[..., 0, 0].sum(),
        bound=(evidence - divergence) / 2,
    )


def updated_rows(arm, count, variances):
    """One update of some rows of two factors: its result, and the arguments of `dense_rows`."""
    rng, (size, times) = np.random.default_rng(2), arm.shape
    y = np.where(rng.random(arm.shape) < 0.8, rng.normal(size=arm.shape) + arm, np.nan)
    rows, variance = rng.normal(size=(times, 3)), rng.uniform(0, 0.1, (times, 3))
    latent = Latent(
        rows[:, 0], variance[:, 0], rows[:, 1:], variance[:, 1:], np.zeros(2), 0, 0.4, 5, 1
    )
    arms = replace(ArmTerms.alike(np.full(count, 1 / count), times), variances=variances)
    own = arms.unit_loadings(latent.noise)
    z, root = (
        rng.normal(size=(size, 2 + own.shape[1])),
        rng.normal(0, 0.2, (size, 2 + own.shape[1], 6)),
    )
    weight = rng.uniform(0.5, 2, size)
    units = UnitPosterior(z, root @ root.swapaxes(1, 2), None, None, weight, None)
    cells = replace(WeightedOutcomes.of(y), arm=arm, arms=count)
    shared, fitted = rows_given(latent, arms, own, units, cells, np.ones(times, bool), None)
    found = SimpleNamespace(mean=shared.rows + fitted.departure, **vars(fitted))
    return found, (latent, arms, units, y, arm)


VARIANCES = [
    Variances(),
    Variances(0.3, 0.2, 0.1, 0.4, 0.05, 0.5),
    Variances(trend=1.0, surface=0.2),
]


@pytest.mark.parametrize("variances", VARIANCES)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_where_times_get_the_arms_the_rows_are_one_normal_regression(count, variances):
    found, problem = updated_rows(np.tile(np.arange(12) % count, (25, 1)), count, variances)
    dense = dense_rows(*problem)
    np.testing.assert_allclose(found.mean, dense.mean, atol=1e-7)
    np.testing.assert_allclose(found.variance, dense.variance, atol=1e-7)
    np.testing.assert_allclose(found.contrast_variance, dense.contrast_variance, atol=1e-7)


@pytest.mark.parametrize("count", [2, 3])
def test_where_cells_get_the_arms_the_effects_are_found_within_times(count):
    arm = np.random.default_rng(3).integers(count, size=(25, 12))
    found, problem = updated_rows(arm, count, Variances(trend=0.3, curve=0.2, factor=0.4, unit=0.5))
    dense = dense_rows(*problem, flat_times=True)
    np.testing.assert_allclose(np.diff(found.mean, axis=0), np.diff(dense.mean, axis=0), atol=1e-5)


def panel(arms, varying, seed):
    """Outcomes of two factors and even noise, with a third of the cells missing."""
    rng, shape = np.random.default_rng(seed), (60, 14)
    arm, z = rng.integers(arms, size=shape), rng.normal(size=(60, 3))
    effect = 0.5 + varying * (0.5 * z[:, 2:] + 0.3 * z[:, :1] + np.linspace(-0.4, 0.4, 14))
    y = z[:, :2] @ rng.normal(0, 0.6, (2, 14)) + rng.normal(0, 0.3, 14) + (arm == 1) * effect
    y += 0.3 * rng.choice([-1, 1], shape)
    return np.where(rng.random(shape) < 0.67, y, np.nan), arm, rng.normal(0, 0.1, (14, 2))


def assert_rises(bounds):
    """No step is exact, so one may lose a little: a likelihood ratio of 1.1."""
    assert bounds[-1] > bounds[0] + 50
    assert np.diff(bounds).min() > -0.1


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_rises_over_the_steps_of_one_arms_fit(seed):
    y, arm, loadings = panel(1, False, seed)
    cells, alone, bounds = WeightedOutcomes.of(y), ArmTerms.alike(np.ones(1), 14), []
    latent = factor.extend(factor.start(cells, weighted=False), loadings)
    for _ in range(15):
        rows = RowPosterior(latent.rows[None], latent.row_variance[None])
        bounds.append(
            dense_rows(latent, alone, unit_posterior(rows, latent.noise_model, cells), y, arm).bound
        )
        latent = factor.step(latent, cells)
    assert_rises(bounds)


@pytest.mark.parametrize(("arms", "varying"), [*product([2, 3], [False, True])])
def test_the_bound_rises_over_the_steps_of_the_joint_fit(arms, varying):
    y, arm, loadings = panel(arms, varying, seed=arms - 2)
    data, bounds = Observations(y, arm, np.zeros((*y.shape, 0))), []
    fitter = Fitter(
        FAMILIES["continuous"], np.full(arms, 1 / arms), np.zeros(0), np.zeros(0, bool), 0.0
    )
    state = fitter.start(data, weighted=True).extended(loadings[:, :1])
    for _ in range(15):
        state = state._replace(latent=replace(state.latent, noise_dof=COMMON_NOISE))
        bounds.append(
            dense_rows(state.latent, state.arms, fitter.posterior(state, data).units, y, arm).bound
        )
        state = fitter.step(state, data, Linearisation(y, 0.0))
    assert_rises(bounds)
    assert (state.arms.variances.unit > 0) == varying
