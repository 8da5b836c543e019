"""A plain numpy nearest-neighbour estimator, so that the statistics are tested on their own."""

from types import SimpleNamespace

import numpy as np
import pytest

from dcf.inference.calibration import Neighbours, fit, hide
from dcf.options.simulation import SimulationOptions
from dcf.simulation.trial import prepare, simulate_rows


def neighbours_of(targets, donors, eta):
    """Row i of `targets` is unit i of `donors`, perhaps with cells hidden."""
    seen, donor_seen = (1.0 * ~np.isnan(y) for y in (targets, donors))
    counts = donor_seen.sum(axis=0)
    time_mean = np.nansum(donors, axis=0) / np.where(counts > 0, counts, np.nan)
    a, b = np.nan_to_num(targets - time_mean), np.nan_to_num(donors - time_mean)
    shared = seen @ donor_seen.T
    near = (shared > 0) & (a**2 @ donor_seen.T + seen @ (b**2).T - 2 * a @ b.T <= eta * shared)
    np.fill_diagonal(near, False)
    count = near @ donor_seen
    mean = time_mean + near @ b / np.where(count > 0, count, np.nan)
    return Neighbours(count.astype(int), mean, None, time_mean)


@pytest.fixture(scope="session")
def analyse():
    """Fit a layer on its first `sample` units, as the tuning stage does."""

    def analyse(y, eta=0.024, sample=None):
        rng = np.random.default_rng(0)
        hidden = hide(y[:sample], rng)
        blind = neighbours_of(np.where(hidden, np.nan, y[:sample]), y, eta)
        model, scores = fit(y[:sample], hidden, blind, np.sqrt(eta / 2), 0.05, rng)
        near = neighbours_of(y, y, eta)
        return SimpleNamespace(
            y=y, hidden=hidden, blind=blind, near=near, model=model, scores=scores
        )

    return analyse


@pytest.fixture(scope="session")
def simulated():
    """Each arm's outcomes, NaN where unseen, and its true means."""

    def simulated(**values):
        options = SimulationOptions(**values)
        block, truth = simulate_rows(prepare(options), 0, options.units)
        return [np.where(block.treatment == a, block.outcome, np.nan) for a in (0, 1)], truth

    return simulated
