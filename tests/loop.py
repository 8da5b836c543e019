"""The method as a plain float64 loop. It shares no code with dcf."""

import itertools
import math

import numpy as np
import xarray as xr

Z95 = 1.959963984540054


def as_dataset(outcome, treatment, **others):
    """A foreign dataset; `treatment` holds arm numbers, and NaN for none."""
    variables = {"outcome": outcome, "treatment": treatment, **others}
    return xr.Dataset({name: (("unit", "time"), values) for name, values in variables.items()})


def distance(y, i, j, min_overlap=1, propensity=None, span=None):
    """`y` is NaN where not seen."""
    shared = [s for s in range(y.shape[1]) if not math.isnan(y[i, s] + y[j, s])]
    if len(shared) < min_overlap:
        return math.nan
    total = 0.0
    for s in shared:
        square = (y[i, s] - y[j, s]) ** 2
        total += square if propensity is None else square / (propensity[i, s] * propensity[j, s])
    return total / (len(shared) if propensity is None else span or y.shape[1])


def distances(y, **options):
    return np.array([[distance(y, i, j, **options) for j in range(len(y))] for i in range(len(y))])


def seen(outcome, treatment, arm):
    return np.where(treatment == arm, outcome, np.nan)


def one_arm(y, rho, eta, donors=None):
    """Estimate, neighbour count, source and the neighbours' standard deviation, per cell."""
    estimate, spread = np.full(y.shape, np.nan), np.full(y.shape, np.nan)
    count, source = np.zeros(y.shape, int), np.full(y.shape, 3)
    donors = range(len(y)) if donors is None else donors
    for i, t in itertools.product(*map(range, y.shape)):
        values = [
            y[j, t] for j in donors if j != i and rho[i, j] <= eta and not math.isnan(y[j, t])
        ]
        everyone = [value for value in y[:, t] if not math.isnan(value)]
        count[i, t] = len(values)
        if values:
            estimate[i, t], spread[i, t], source[i, t] = np.mean(values), np.std(values), 0
        elif not math.isnan(y[i, t]):
            estimate[i, t], source[i, t] = y[i, t], 1
        elif everyone:
            estimate[i, t], source[i, t] = np.mean(everyone), 2
    return {"estimate": estimate, "neighbors": count, "source": source, "spread": spread}


def stacked(arms):
    return {name: np.array([arm[name] for arm in arms]) for name in arms[0]}


def cells(outcome, treatment, eta, arms=None, donors=None, lender=None, **options):
    arms = np.unique(treatment[~np.isnan(treatment)]) if arms is None else arms
    found = []
    for arm in arms:
        rho = distances(seen(outcome, treatment, arm if lender is None else lender), **options)
        found.append(one_arm(seen(outcome, treatment, arm), rho, eta, donors))
    return stacked(found)


def assert_same_cells(found, expected, outcome):
    np.testing.assert_array_equal(found.neighbors, expected["neighbors"])
    np.testing.assert_array_equal(found.source, expected["source"])
    tolerance = 1e-4 * np.nanstd(outcome) + 1e-14 * np.nanmax(np.abs(outcome))
    np.testing.assert_allclose(found.estimate, expected["estimate"], rtol=0, atol=tolerance)


def random_trial(seed, units=30, times=12, arms=2, missing=0.15):
    rng = np.random.default_rng(seed)
    outcome = rng.normal(size=(units, 1)) * rng.normal(size=times)
    outcome += 0.3 * rng.normal(size=(units, times))
    treatment = rng.integers(arms, size=(units, times)).astype(float)
    outcome[rng.random(outcome.shape) < missing] = np.nan
    treatment[rng.random(outcome.shape) < missing] = np.nan
    return outcome, treatment
