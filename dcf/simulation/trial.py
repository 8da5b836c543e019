"""The paper's simulated trial and its variants, drawn a range of units at a time."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcf.options.simulation import SimulationOptions
from dcf.trial import Block

# Units are seeded in fixed groups of about this many cells, so any range draws the same values.
GROUP_CELLS = 32_768
# The pooled policy learns from the first units only, so that the others can be drawn apart.
PILOT_UNITS = 4096
PILOT_CELLS = 2_000_000


@dataclass(frozen=True)
class Design:
    """What all units of a simulated trial share."""

    options: SimulationOptions
    time_factors: np.ndarray
    """(arm, factor, time); with unit types, one factor per type."""
    time_effects: np.ndarray
    """(time,)"""
    favoured: np.ndarray | None = None
    """(time,) the arm that the pooled policy favours; None under the per-unit policy."""

    @property
    def memory(self) -> int:
        """How many of a unit's latest arms its mean depends on."""
        return len(self.options.carryover) + 1


class _Draws(NamedTuple):
    """All that is random about some units, before the policy acts."""

    means: np.ndarray
    """(unit, arm, time)"""
    noise: np.ndarray
    """(unit, time)"""
    explored: np.ndarray
    """(unit, time) the arm given at random, or -1 where the favoured arm is given."""


def prepare(options: SimulationOptions) -> Design:
    """Draw the time factors and, under the pooled policy, find the favoured arm at each time."""
    rng = np.random.default_rng([options.seed, 0])
    factors = rng.uniform(-0.5, 0.5, (options.arms, options.types or options.dim, options.times))
    if r := options.autoregression:
        for t in range(1, options.times):
            factors[..., t] = r * factors[..., t - 1] + np.sqrt(1 - r * r) * factors[..., t]
    design = Design(options, factors, options.main_effects * rng.standard_normal(options.times))
    if options.policy == "per-unit":
        return design
    pilot = min(options.units, PILOT_UNITS, max(1, PILOT_CELLS // options.times))
    favoured = _run_policy(_draw(design, 0, pilot), learner=np.zeros(pilot, np.intp))
    return replace(design, favoured=favoured[0])


def simulate_rows(design: Design, start: int, stop: int) -> tuple[Block, np.ndarray]:
    """Units `start` to `stop` of the trial, and their true means θ as (arm, unit, time).

    Y[t] = θ[A[t]] + Σₖ carryover[k]·A[t−k] + lag[A[t]]·Y[t−1] + noise, with arm 0 and outcome 0
    before the first time. With carryover, the truth includes it and its first axis runs over the
    sequences of the last `design.memory` arms, oldest first, in `itertools.product` order.
    """
    options = design.options
    draws = _draw(design, start, stop)
    favoured = design.favoured
    if favoured is None:
        favoured = _run_policy(draws, learner=np.arange(stop - start))
    arm = np.where(draws.explored < 0, favoured, draws.explored)
    outcome = np.take_along_axis(draws.means, arm[:, None], axis=1)[:, 0] + draws.noise
    for ago, weight in enumerate(options.carryover, start=1):
        outcome[:, ago:] += weight * arm[:, :-ago]
    if options.lag:
        share = np.array(options.lag)[arm]
        for t in range(1, options.times):
            outcome[:, t] += share[:, t] * outcome[:, t - 1]
    propensity = (1 - options.epsilon) / options.arms + options.epsilon * (arm == favoured)

    sequences = np.array(list(itertools.product(range(options.arms), repeat=design.memory)))
    truth = draws.means.transpose(1, 0, 2)[sequences[:, -1]]
    truth += (sequences[:, :-1] @ np.array(options.carryover[::-1]))[:, None, None]
    return Block(outcome, arm, propensity), truth


def _run_policy(draws: _Draws, learner: np.ndarray) -> np.ndarray:
    """The arm with the best running mean, as (learner, time); unit i informs `learner[i]`.

    The means are of outcomes net of carryover and lag, and an arm not yet tried counts as 0.
    """
    units, arms, times = draws.means.shape
    learners = learner[-1] + 1
    rewards = np.ascontiguousarray((draws.means + draws.noise[:, None]).transpose(2, 0, 1))
    explored = np.ascontiguousarray(draws.explored.T)
    totals = np.zeros(learners * arms)
    counts = np.full(learners * arms, 1e-300)
    favoured = np.empty((times, learners), np.int8)
    unit, first_slot = np.arange(units), learner * arms
    for t in range(times):
        favoured[t] = (totals / counts).reshape(learners, arms).argmax(axis=1)
        arm = np.where(explored[t] < 0, favoured[t], explored[t])
        slot = first_slot + arm
        totals += np.bincount(slot, rewards[t][unit, arm], len(totals))
        counts += np.bincount(slot, minlength=len(counts))
    return favoured.T


def _draw(design: Design, start: int, stop: int) -> _Draws:
    size = max(1, GROUP_CELLS // design.options.times)
    groups = [_draw_group(design, g, size) for g in range(start // size, -(-stop // size))]
    rows = slice(start % size, start % size + stop - start)
    return _Draws(*(np.concatenate(parts)[rows] for parts in zip(*groups, strict=True)))


def _draw_group(design: Design, group: int, size: int) -> _Draws:
    options = design.options
    rng = np.random.default_rng([options.seed, 1, group])
    shape = (size, options.times)

    surface = _surface(design, rng, size)
    means = surface[:, :1] if options.same_surface else surface
    means = means + options.ate * np.arange(options.arms)[:, None]
    means += options.main_effects * rng.standard_normal((size, 1, 1)) + design.time_effects

    # Both variants keep the noise variance, averaged over units, at noise².
    spread = options.noise_spread
    level = options.noise * np.exp(spread * rng.standard_normal((size, 1)) - spread**2)
    if options.heavy_tails:
        noise = level / np.sqrt(3) * rng.standard_t(3, shape)
    else:
        noise = level * rng.standard_normal(shape)

    explored = rng.integers(options.arms, size=shape, dtype=np.int8)
    explored[rng.random(shape) < options.epsilon] = -1
    return _Draws(means, noise, explored)


def _surface(design: Design, rng: np.random.Generator, size: int) -> np.ndarray:
    """The means of `size` new units as (unit, arm, time), before main and average effects."""
    options, v = design.options, design.time_factors
    if options.types:
        return v.transpose(1, 0, 2)[rng.integers(options.types, size=size)]
    u = rng.uniform(-0.5, 0.5, (size, options.arms, options.dim, 1))
    if options.surface == "nonlinear":
        return 0.5 - np.sqrt(((u - v) ** 2).sum(axis=2))
    return (u * v).sum(axis=2)
