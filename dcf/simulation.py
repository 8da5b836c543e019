"""A simulated trial with a known truth, the paper's or a more realistic one.

`prepare` draws what all units share. For any range of units, `simulate_rows` then draws their means
and their outcome under every arm, and lets a policy give the arms. A policy sees outcomes net of
carryover and lag, and sees those that are later lost.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from dcf.core.draws import generator
from dcf.core.errors import InputError
from dcf.core.trial import UNASSIGNED, Block
from dcf.options.simulation import SimulationOptions

# Units are seeded in fixed groups of about this many cells, so any range draws the same values.
GROUP_CELLS = 32_768
# The shared surface is shaped like mobile-health trials, where units differ more than times do.
LEVEL_SD, FACTOR_SD, CYCLE_HEIGHT, TREND_RISE, WEEK = 0.6, 0.25, 0.3, 0.3, 7
# Nobody switches or leaves in this first share of the times, so that every unit has a past.
SETTLED = 0.25
# A unit's turn follows its level this closely: enough to confound, yet like units differ in turn.
TURN_CORRELATION = 0.8
# Counts beyond e³⁶ are not whole numbers in float64.
LARGEST_LOG_RATE = 36
# The pooled policy learns from the first units only, so that the others can be drawn apart.
# So many know the better arm almost at once, and take about a second to draw.
PILOT_UNITS = 4096
PILOT_CELLS = 2_000_000


@dataclass(frozen=True)
class Scenario:
    """What all units of a simulated trial share."""

    options: SimulationOptions
    time_factors: np.ndarray
    """(arm, factor, time); with unit types, one factor per type."""
    time_effects: np.ndarray
    """(time,)"""
    favoured: np.ndarray | None = None
    """(time,) the arm that the pooled policy favours; None under the other policies."""

    @property
    def memory(self) -> int:
        """How many of a unit's latest arms its mean depends on."""
        return len(self.options.carryover) + 1


class DrawnUnits(NamedTuple):
    """All that is random about some units, before the policy acts."""

    means: np.ndarray
    """(unit, arm, time) on the outcome's scale."""
    outcomes: np.ndarray
    """(unit, arm, time) what each arm would give, before carryover and lag."""
    random_arm: np.ndarray
    """(unit, time) int8, each arm as likely as any other."""
    chance: np.ndarray
    """(unit, time) uniform numbers for the policy's own choice."""
    switches: np.ndarray
    """(unit,) the time at which a rollout reaches the unit; past the last time if never."""
    leaves: np.ndarray
    """(unit,) the first time at which the unit is gone, likewise."""
    lost: np.ndarray
    """(unit, time) whether the outcome goes unrecorded."""


def _correlate_times(values: np.ndarray, r: float) -> None:
    """Make independent values AR(1) along the last axis: x[t] ← r·x[t−1] + √(1 − r²)·x[t]."""
    if r:
        for t in range(1, values.shape[-1]):
            values[..., t] = r * values[..., t - 1] + np.sqrt(1 - r * r) * values[..., t]


def _draw_units(scenario: Scenario, start: int, stop: int) -> DrawnUnits:
    size = max(1, GROUP_CELLS // scenario.options.times)
    groups = [_draw_group(scenario, g, size) for g in range(start // size, -(-stop // size))]
    rows = slice(start % size, start % size + stop - start)
    return DrawnUnits(*(np.concatenate(parts)[rows] for parts in zip(*groups, strict=True)))


def _draw_group(scenario: Scenario, group: int, size: int) -> DrawnUnits:
    options = scenario.options
    shape = (size, options.times)
    # The order of the draws from `rng` fixes every seed's trial. Anything more takes a stream.
    rng = np.random.default_rng([options.seed, 1, group])

    def stream(purpose: str) -> np.random.Generator:
        return generator(options.seed, purpose, group)

    surface = _surface(scenario, rng, size)
    level = rng.standard_normal(size)
    linear = _linear_means(scenario, surface, level, stream("effects"))

    # Both variants keep the noise variance, averaged over units, at noise².
    spread = options.noise_spread
    scale = options.noise * np.exp(spread * rng.standard_normal((size, 1)) - spread**2)
    if options.heavy_tails:
        scale, shocks = scale / np.sqrt(3), rng.standard_t(3, shape)
    else:
        shocks = rng.standard_normal(shape)
    _correlate_times(shocks, options.noise_correlation)

    return DrawnUnits(
        *_observe(options.family, linear, scale[:, None], shocks[:, None], stream("counts")),
        random_arm=rng.integers(options.arms, size=shape, dtype=np.int8),
        chance=rng.random(shape),
        switches=_turns(level, options.share, options.times, stream("switches")),
        leaves=_turns(-level, options.dropout, options.times, stream("leaves")),
        lost=stream("lost").random(shape) < options.missing,
    )


def _surface(scenario: Scenario, rng: np.random.Generator, size: int) -> np.ndarray:
    """The factors' part of `size` new units' means, as (unit, arm or 1, time)."""
    options, v = scenario.options, scenario.time_factors
    if options.types:
        return v.transpose(1, 0, 2)[rng.integers(options.types, size=size)]
    if options.surface == "shared":
        u = rng.standard_normal((size, 1, options.dim, 1))
        return FACTOR_SD * np.sqrt(12) * (u * v[0]).sum(axis=2)  # v has variance 1/12.
    u = rng.uniform(-0.5, 0.5, (size, options.arms, options.dim, 1))
    if options.surface == "nonlinear":
        return 0.5 - np.sqrt(((u - v) ** 2).sum(axis=2))
    return (u * v).sum(axis=2)


def _linear_means(
    scenario: Scenario, surface: np.ndarray, level: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(unit, arm, time) means on the link's scale, for units of standard normal `level` z.

    surface + (ate·a + spread·e[i,a])·(1 − fade·s) + main effects + intercept + drift·z·s,
    where s runs from 0 to 1 over the trial, and e is standard normal, but 0 for the first arm.
    """
    options, z = scenario.options, level[:, None, None]
    elapsed = np.linspace(0, 1, options.times)
    own = options.effect_spread * rng.standard_normal((len(level), options.arms, 1))
    own[:, 0] = 0
    effects = (options.ate * np.arange(options.arms)[:, None] + own) * (1 - options.fade * elapsed)
    means = (surface[:, :1] if options.same_surface else surface) + effects
    means += options.main_effects * z + scenario.time_effects
    means += options.intercept + options.drift * z * elapsed
    if options.surface == "shared":
        cycle = CYCLE_HEIGHT * np.sin(2 * np.pi * np.arange(options.times) / WEEK)
        means += LEVEL_SD * z + cycle + TREND_RISE * (elapsed - 0.5)
    return means


def _observe(
    family: str, linear: np.ndarray, scale: np.ndarray, shocks: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The means θ and the outcomes Y, with E[Y] = θ, from the link's η, the noise's σ and its ε.

    continuous: θ = η and Y = θ + σ·ε.
    binary:     θ = 1/(1 + exp(−η)) and Y = 1(Φ(−ε) < θ), so correlated ε give correlated Y.
    count:      θ = exp(η) and Y ~ Poisson(θ·exp(σ·ε − σ²/2)), of variance θ + θ²·(exp(σ²) − 1).
    """
    if family == "continuous":
        return linear, linear + scale * shocks
    if family == "binary":
        means = expit(linear)
        return means, (ndtr(-shocks) < means).astype(np.float64)
    log_rate = linear + scale * shocks - scale**2 / 2
    if max(linear.max(), log_rate.max()) > LARGEST_LOG_RATE:
        raise InputError(
            "The simulated counts are too large to store. With --family count, --intercept and "
            "the effects are logs: make them smaller."
        )
    return np.exp(linear), rng.poisson(np.exp(log_rate)).astype(np.float64)


def _turns(level: np.ndarray, share: float, times: int, rng: np.random.Generator) -> np.ndarray:
    """(unit,) times, even over the unsettled ones, for `share` of the units: high levels first."""
    if not share:
        return np.full(len(level), times)
    r, first = TURN_CORRELATION, np.ceil(SETTLED * times)
    place = ndtr(-r * level + np.sqrt(1 - r * r) * rng.standard_normal(len(level)))
    return np.where(place < share, first + (times - first) * place / share, times).astype(int)


Assignment = tuple[np.ndarray, np.ndarray | None]
"""The int8 arms given and their probabilities, each (unit, time)."""


def _best_running_mean(
    options: SimulationOptions, units: DrawnUnits, learner: np.ndarray
) -> np.ndarray:
    """The arm with the best running mean, as (learner, time); unit i informs `learner[i]`.

    An arm not yet tried counts as 0.
    """
    arms, learners = options.arms, learner[-1] + 1
    rewards = np.ascontiguousarray(units.outcomes.transpose(2, 0, 1))
    explored = np.where(units.chance < options.epsilon, -1, units.random_arm).T.copy()
    totals = np.zeros(learners * arms)
    counts = np.full(learners * arms, 1e-300)
    favoured = np.empty((options.times, learners), np.int8)
    unit, first_slot = np.arange(len(learner)), learner * arms
    for t in range(options.times):
        favoured[t] = (totals / counts).reshape(learners, arms).argmax(axis=1)
        arm = np.where(explored[t] < 0, favoured[t], explored[t])
        slot = first_slot + arm
        totals += np.bincount(slot, rewards[t][unit, arm], len(totals))
        counts += np.bincount(slot, minlength=len(counts))
    return favoured.T


def _favouring(options: SimulationOptions, units: DrawnUnits, favoured: np.ndarray) -> Assignment:
    """The favoured arm with chance ε, or else any arm: p = (1 − ε)/arms + ε·1(favoured)."""
    arm = np.where(units.chance < options.epsilon, favoured, units.random_arm)
    least = (1 - options.epsilon) / options.arms
    return arm, np.where(arm == favoured, least + options.epsilon, least)


def _greedy(scenario: Scenario, units: DrawnUnits) -> Assignment:
    favoured = scenario.favoured
    if favoured is None:
        favoured = _best_running_mean(scenario.options, units, np.arange(len(units.means)))
    return _favouring(scenario.options, units, favoured)


def _reactive(scenario: Scenario, units: DrawnUnits) -> Assignment:
    """Favours the last arm after an outcome no higher than the unit's mean so far, else arm 0."""
    options, unit = scenario.options, np.arange(len(units.means))
    favoured = np.zeros(units.chance.shape, np.int8)
    total = np.zeros(len(unit))
    for t in range(options.times - 1):
        arm = np.where(units.chance[:, t] < options.epsilon, favoured[:, t], units.random_arm[:, t])
        outcome = units.outcomes[unit, arm, t]
        total += outcome
        favoured[outcome <= total / (t + 1), t + 1] = options.arms - 1
    return _favouring(options, units, favoured)


def _thompson(scenario: Scenario, units: DrawnUnits) -> Assignment:
    """Arm 1 with its posterior chance of being the better, clipped to (1 ± ε)/2 (Thompson 1933).

    That is Φ((m₁ − m₀) / (s·√(1/n₁ + 1/n₀))), with s the standard deviation of the unit's outcomes
    so far. Each arm's mean m and count n include one prior outcome at the unit's overall mean.
    """
    options, unit = scenario.options, np.arange(len(units.means))
    arm, chance_of_one = np.empty(units.chance.shape, np.int8), np.empty(units.chance.shape)
    totals, counts = np.zeros((2, len(unit))), np.ones((2, len(unit)))
    mean, squares = np.zeros(len(unit)), np.zeros(len(unit))
    for t in range(options.times):
        m = (totals + mean) / counts
        error = np.sqrt(squares / max(t, 1) * (1 / counts).sum(axis=0))
        p = ndtr(np.divide(m[1] - m[0], error, out=np.zeros(len(unit)), where=error > 0))
        chance_of_one[:, t] = np.clip(p, (1 - options.epsilon) / 2, (1 + options.epsilon) / 2)
        arm[:, t] = units.chance[:, t] < chance_of_one[:, t]
        outcome = units.outcomes[unit, arm[:, t], t]
        totals[arm[:, t], unit] += outcome
        counts[arm[:, t], unit] += 1
        step = outcome - mean
        mean += step / (t + 1)
        squares += step * (outcome - mean)
    return arm, np.where(arm == 1, chance_of_one, 1 - chance_of_one)


def _coin(scenario: Scenario, units: DrawnUnits) -> Assignment:
    share, others = scenario.options.share, scenario.options.arms - 1
    arm = np.where(units.chance < share, 1 + units.chance / share * others, 0).astype(np.int8)
    return arm, np.where(arm == 0, 1 - share, share / others)


def _rollout(scenario: Scenario, units: DrawnUnits) -> Assignment:
    """Arm 0 until the unit's turn, and then one of the others for good."""
    later = (1 + units.chance[:, :1] * (scenario.options.arms - 1)).astype(np.int8)
    return np.where(np.arange(scenario.options.times) < units.switches[:, None], 0, later), None


POLICIES: dict[str, Callable[[Scenario, DrawnUnits], Assignment]] = {
    "pooled": _greedy,
    "per-unit": _greedy,
    "coin": _coin,
    "thompson": _thompson,
    "reactive": _reactive,
    "rollout": _rollout,
}


def prepare(options: SimulationOptions) -> Scenario:
    """Draw the time factors and, under the pooled policy, find the favoured arm at each time."""
    rng = np.random.default_rng([options.seed, 0])
    factors = rng.uniform(-0.5, 0.5, (options.arms, options.types or options.dim, options.times))
    _correlate_times(factors, options.autoregression)
    scenario = Scenario(options, factors, options.main_effects * rng.standard_normal(options.times))
    if options.policy != "pooled":
        return scenario
    pilot = min(options.units, PILOT_UNITS, max(1, PILOT_CELLS // options.times))
    favoured = _best_running_mean(
        options, _draw_units(scenario, 0, pilot), np.zeros(pilot, np.intp)
    )
    return replace(scenario, favoured=favoured[0])


def simulate_rows(scenario: Scenario, start: int, stop: int) -> tuple[Block, np.ndarray]:
    """Units `start` to `stop` of the trial, and their true means θ as (arm, unit, time).

    Y[t] = θ[A[t]] + Σₖ carryover[k]·A[t−k] + lag[A[t]]·Y[t−1] + noise, with arm 0 and outcome 0
    before the first time. With carryover, the truth includes it and its first axis runs over the
    sequences of the last `scenario.memory` arms, oldest first, in `itertools.product` order.
    A lost outcome's cell keeps its arm; a unit that has left has none.
    """
    options = scenario.options
    units = _draw_units(scenario, start, stop)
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
