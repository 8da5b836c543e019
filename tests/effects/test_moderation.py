"""Moderated effects against the published fits and a plain solver."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dcf
from dcf.effects import moderation

HEARTSTEPS = {
    "trial": "mimic_heartsteps.csv",
    "time": "decision_point",
    "treatment": "intervention",
    "outcome": "logstep_30min",
}
BINARY = {"trial": "data_binary.csv", "treatment": "A", "outcome": "Y", "scale": "ratio"}


@pytest.mark.parametrize(
    ("options", "moderators", "covariates", "estimates", "errors"),
    [
        (HEARTSTEPS, None, "logstep_pre30min", [0.157447], [0.062219]),
        (
            HEARTSTEPS,
            "is_at_home_or_work",
            "logstep_pre30min,logstep_30min_lag1",
            [0.109242, 0.134795],
            [0.067675, 0.147509],
        ),
        (BINARY, None, "time_var1,time_var2", [0.340563], [0.050019]),
        (BINARY, "time_var1", "time_var2", [0.081145, 0.429313], [0.131644, 0.190545]),
    ],
)
def test_the_fits_that_mrtanalysis_publishes(
    public_data, tmp_path, options, moderators, covariates, estimates, errors
):
    options = options | {"trial": public_data / options["trial"], "covariates": covariates}
    options |= {"moderators": moderators} if moderators else {}
    columns = {"unit": "userid", "available": "avail", "propensity": "rand_prob"}
    results = dcf.run(out=tmp_path, quiet=True, propensity_of="arm1", **columns, **options)
    found = results.population.sel(arm=1)
    assert list(found.term.values) == ["intercept", *filter(None, [moderators])]
    np.testing.assert_allclose(found.moderation, estimates, atol=1e-5)
    np.testing.assert_allclose(found.moderation_se, errors, atol=1e-5)


@pytest.fixture(scope="module")
def counts():
    """A table of three arms with everything that the equations take, and its trial and cells."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(120 * 10), 10)
    arm = rng.choice(3, len(unit), p=[0.5, 0.3, 0.2])
    x = rng.normal(size=len(unit))
    table = pd.DataFrame(
        {
            "unit": unit,
            "time": 2000 + time,
            "treatment": arm,
            "outcome": rng.poisson(np.exp(0.3 * x + 0.2 * arm * (unit % 2))),
            "propensity": np.array([0.5, 0.3, 0.2])[arm],
            "x": x,
            "group": np.array(["a", "b"])[unit % 2],
            "alone": np.where(unit == 0, "z", "a"),
            "twice": 2 * x,
            "w": rng.random(120)[unit],
            "site": unit // 3,
        }
    )
    roles = {"moderators": "group,time,alone,twice", "covariates": "x", "weights": "w"}
    trial = dcf.read_trial(table, cluster="site", propensity_of="given", **roles).compute()
    return table, trial, dcf.estimate(trial, eta=1).compute()


def plain_fit(table, groups, ratio, leverage):
    """Estimates and standard errors of (arms 0 and 2, terms), against arm 1."""
    s = np.column_stack([np.ones(len(table)), table.group == "b", table.time - 2000])
    z, y = np.column_stack([s, table.x]), table.outcome.to_numpy()
    arms = [(table.treatment.to_numpy() == arm)[:, None] for arm in (0, 2)]
    x, a = np.hstack([z, *((a - 1 / 3) * s for a in arms)]), np.hstack([a * s for a in arms])
    weight = (table.w / 3 / table.propensity).to_numpy()

    def mean(theta):
        return np.exp(np.hstack([z, a]) @ theta) if ratio else x @ theta

    def rows(theta):
        return x * (weight * (np.exp(-a @ theta[4:]) if ratio else 1))[:, None]

    def equations(theta):
        return rows(theta).T @ (y - mean(theta))

    theta = optimize.root(equations, np.zeros(10), tol=1e-12).x
    whole, slope = (optimize.approx_fprime(theta, f) for f in (equations, mean))
    d, r, terms = rows(theta), y - mean(theta), []
    for own in (groups == group for group in np.unique(groups)):
        terms.append(np.linalg.solve(-whole - leverage * d[own].T @ slope[own], d[own].T @ r[own]))
    to_years = np.array([[1, 0, -2000], [0, 1, 0], [0, 0, 1]])
    errors = np.linalg.norm(np.array(terms)[:, 4:].reshape(-1, 2, 3) @ to_years.T, axis=0)
    return theta[4:].reshape(2, 3) @ to_years.T, errors


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize(("cluster", "many"), [(True, False), (False, False), (False, True)])
def test_the_equations_are_solved_in_blocks_as_in_one(counts, monkeypatch, scale, cluster, many):
    table, trial, cells = counts
    if many:
        monkeypatch.setattr(moderation, "MOST_GROUPS", 10)
    monkeypatch.setattr("dcf.effects.question.SAMPLE_CELLS", 0)
    options = {"moderators": "group,time", "scale": scale} | ({} if cluster else {"cluster": ""})
    found = dcf.population(trial, cells, control=1, block_units=32, **options).sel(arm=[0, 2])
    groups = (table.site if cluster else table.unit).to_numpy()
    estimates, errors = plain_fit(table, groups, scale == "ratio", 0 if many else 1)
    assert list(found.term.values) == ["intercept", "group=b", "time"]
    np.testing.assert_allclose(
        (found.moderation - estimates) / errors, 0, atol=0.01 if many else 1e-5
    )
    np.testing.assert_allclose(found.moderation_se, errors, rtol=0.02 if many else 1e-4)
    half = stats.t.ppf(0.975, groups.max() + 1 - 10) * found.moderation_se
    np.testing.assert_allclose(found.moderation_upper, found.moderation + half)


def test_without_terms_the_fit_compares_the_arms_weighted_means(counts, monkeypatch):
    table = counts[0]
    monkeypatch.setattr("dcf.effects.question.SAMPLE_CELLS", 0)
    weight = table.w / table.propensity
    means = (weight * table.outcome).groupby(table.treatment).sum()
    means /= weight.groupby(table.treatment).sum()
    bare = dcf.read_trial(table, weights="w", propensity_of="given").compute()
    cells = dcf.estimate(bare, eta=1).compute()
    for scale, expected in (("difference", means - means[0]), ("ratio", np.log(means / means[0]))):
        found = dcf.population(bare, cells, scale=scale, block_units=32)
        np.testing.assert_allclose(found.moderation[:, 0], expected, atol=1e-6)


def test_terms_that_the_trial_cannot_decide_get_no_interval(counts):
    _, trial, cells = counts
    found = dcf.population(trial, cells, moderators="x,twice,alone").sel(arm=1)
    assert found.moderation.isnull().values.tolist() == [False, False, True, False]
    assert found.moderation_se.isnull().values.tolist() == [False, False, True, True]
    assert any("twice cannot be estimated" in text for text in found.attrs["warnings"])
