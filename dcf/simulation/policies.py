"""How a simulated trial gives its arms.

A policy sees outcomes net of carryover and lag, and sees those that are later lost.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from dcf.options.simulation import SimulationOptions
from dcf.simulation.units import DrawnUnits, Scenario

Assignment = tuple[np.ndarray, np.ndarray | None]
"""The int8 arms given and their probabilities, each (unit, time)."""


def best_running_mean(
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
        favoured = best_running_mean(scenario.options, units, np.arange(len(units.means)))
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
