"""A plain numpy nearest-neighbour estimator, so that the statistics are tested on their own."""

from types import SimpleNamespace

import numpy as np
import pytest

from dcf.methods._calibration import fit, from_both, from_factors, from_neighbours, predict
from dcf.methods._heldout import HeldOut
from dcf.neighbours.search import Neighbours
from dcf.options.simulation import SimulationOptions
from dcf.simulation import prepare, simulate_rows

METHODS = {"nn": from_neighbours, "factor": from_factors, "blend": from_both}


def predicted(model, y, near, method, alpha=0.05):
    """The estimate and its interval."""
    return predict(model, y, None if method == "factor" else near, METHODS[method], alpha)[:3]


def time_means(y):
    counts = np.count_nonzero(~np.isnan(y), axis=0)
    return np.nansum(y, axis=0) / np.where(counts > 0, counts, np.nan)


def neighbours_of(targets, donors, eta):
    """Row i of `targets` is unit i of `donors`, perhaps with cells hidden."""
    seen, donor_seen = (1.0 * ~np.isnan(y) for y in (targets, donors))
    time_mean = time_means(donors)
    a, b = np.nan_to_num(targets - time_mean), np.nan_to_num(donors - time_mean)
    shared = seen @ donor_seen.T
    near = (shared > 0) & (a**2 @ donor_seen.T + seen @ (b**2).T - 2 * a @ b.T <= eta * shared)
    np.fill_diagonal(near, False)
    count = near @ donor_seen
    mean = time_mean + near @ b / np.where(count > 0, count, np.nan)
    return Neighbours(count.astype(int), mean)


@pytest.fixture(scope="session")
def analyse():
    """Fit a layer on its first `sample` units, as the tuning stage does."""

    def analyse(y, eta=0.024, sample=None):
        held = HeldOut.of(y[:sample], len(y), seed=0)
        held_out = neighbours_of(np.where(held.choosing, np.nan, held.outcome), y, eta)
        model = fit(held, held_out, time_means(y), np.sqrt(eta / 2), np.random.default_rng(0)).final
        return SimpleNamespace(y=y, near=neighbours_of(y, y, eta), model=model)

    return analyse


@pytest.fixture(scope="session")
def simulated():
    """Each arm's outcomes, NaN where unseen, and its true means."""

    def simulated(**values):
        options = SimulationOptions(**values)
        block, truth = simulate_rows(prepare(options), 0, options.units)
        return [np.where(block.treatment == a, block.outcome, np.nan) for a in (0, 1)], truth

    return simulated
