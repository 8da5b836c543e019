"""A simulated trial, the paper's or a more realistic one, drawn a range of units at a time."""

import itertools
from dataclasses import replace

import numpy as np

from dcf.core.trial import UNASSIGNED, Block
from dcf.options.simulation import SimulationOptions
from dcf.simulation.policies import POLICIES, best_running_mean
from dcf.simulation.units import Scenario, correlate_times, draw_units

# The pooled policy learns from the first units only, so that the others can be drawn apart.
# So many know the better arm almost at once, and take about a second to draw.
PILOT_UNITS = 4096
PILOT_CELLS = 2_000_000


def prepare(options: SimulationOptions) -> Scenario:
    """Draw the time factors and, under the pooled policy, find the favoured arm at each time."""
    rng = np.random.default_rng([options.seed, 0])
    factors = rng.uniform(-0.5, 0.5, (options.arms, options.types or options.dim, options.times))
    correlate_times(factors, options.autoregression)
    scenario = Scenario(options, factors, options.main_effects * rng.standard_normal(options.times))
    if options.policy != "pooled":
        return scenario
    pilot = min(options.units, PILOT_UNITS, max(1, PILOT_CELLS // options.times))
    favoured = best_running_mean(options, draw_units(scenario, 0, pilot), np.zeros(pilot, np.intp))
    return replace(scenario, favoured=favoured[0])


def simulate_rows(scenario: Scenario, start: int, stop: int) -> tuple[Block, np.ndarray]:
    """Units `start` to `stop` of the trial, and their true means θ as (arm, unit, time).

    Y[t] = θ[A[t]] + Σₖ carryover[k]·A[t−k] + lag[A[t]]·Y[t−1] + noise, with arm 0 and outcome 0
    before the first time. With carryover, the truth includes it and its first axis runs over the
    sequences of the last `scenario.memory` arms, oldest first, in `itertools.product` order.
    A lost outcome's cell keeps its arm; a unit that has left has none.
    """
    options = scenario.options
    units = draw_units(scenario, start, stop)
    arm, propensity = POLICIES[options.policy](scenario, units)
    outcome = np.take_along_axis(units.outcomes, arm[:, None], axis=1)[:, 0]
    for ago, weight in enumerate(options.carryover, start=1):
        outcome[:, ago:] += weight * arm[:, :-ago]
    if options.lag:
        share = np.array(options.lag)[arm]
        for t in range(1, options.times):
            outcome[:, t] += share[:, t] * outcome[:, t - 1]

    gone = np.arange(options.times) >= units.leaves[:, None]
    outcome[gone | units.lost] = np.nan
    arm[gone] = UNASSIGNED
    if propensity is not None:
        propensity[gone] = np.nan

    sequences = np.array(list(itertools.product(range(options.arms), repeat=scenario.memory)))
    truth = units.means.transpose(1, 0, 2)[sequences[:, -1]]
    truth += (sequences[:, :-1] @ np.array(options.carryover[::-1]))[:, None, None]
    return Block(outcome, arm, propensity), truth
