"""Picking the best arm, and scoring a policy on the outcomes that were observed.

A policy π gives each cell a probability of each arm. Its value is the mean over the cells of
Σₐ πₐ·ψₐ, with the scores ψ of `effects.scores`: the doubly robust estimate of Dudík, Langford and
Li (2011). It takes two passes, `OVERLAP` to normalise the weights and `VALUE` to add up the scores.

`sign` is 1 where higher outcomes are better, and −1 where lower ones are.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dcf.core.cells import FALLBACKS, EstimatedUnits
from dcf.core.reduction import Arrays, Reduction, Sums
from dcf.core.trial import Block, Donors, Units
from dcf.core.variance import Estimate, quotient
from dcf.effects import two_way
from dcf.effects.scores import at_arm_given, augmented
from dcf.neighbours.finder import Finder

NO_PICK = -1
_PRIOR_TIMES = 2
"""Shrinks the shares of a unit with few times towards those of all units."""


def _without_fallbacks(cells: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isin(cells["source"], FALLBACKS), np.nan, cells["estimate"])


def _is_arm(chosen: np.ndarray, arms: int) -> np.ndarray:
    """(arms, units, times) indicators of the (units, times) arms `chosen`."""
    return chosen == np.arange(arms)[:, None, None]


def _pick(estimate: np.ndarray, sign: int) -> np.ndarray:
    """The first arm with the highest `sign`·estimate; NO_PICK where fewer than two have one."""
    missing = np.isnan(estimate)
    best = np.where(missing, -np.inf, sign * estimate).argmax(axis=0)
    return np.where((~missing).sum(axis=0) > 1, best, NO_PICK).astype(np.int8)


def best_arms(cells: Mapping[str, np.ndarray], sign: int) -> Arrays:
    """Each cell's `best` arm, and whether the intervals leave it `separated` from every other.

    The `cells` are (arms, units, times), and the results (units, times).
    """
    best = _pick(_without_fallbacks(cells), sign)
    if "margin" in cells:
        ahead = sign * (at_arm_given(cells["estimate"], best) - cells["estimate"])
        beaten = ahead > np.hypot(at_arm_given(cells["margin"], best), cells["margin"])
    else:
        worst_case, best_case = (sign * cells[end] for end in ("lower", "upper")[::sign])
        beaten = best_case < at_arm_given(worst_case, best)
    beats_all = beaten.sum(axis=0) == len(beaten) - 1
    return {"best": best, "separated": (best != NO_PICK) & beats_all}


def _count_picks(estimated: EstimatedUnits, sign: int) -> Sums:
    """How `best_arms` falls on the available cells, and the `gain` Σ (max θ̂ − θ̂[given])."""
    found, estimate = best_arms(estimated.cells, sign), _without_fallbacks(estimated.cells)
    best, given = found["best"], estimated.units.block.treatment
    picked = (given >= 0) & (best != NO_PICK)
    gain = sign * (at_arm_given(estimate, best) - at_arm_given(estimate, given))
    compared = picked & ~np.isnan(gain)
    return {
        "available": (given >= 0).sum(),
        "best": np.bincount(best[picked], minlength=len(estimate)),
        "separated": np.bincount(best[picked & found["separated"]], minlength=len(estimate)),
        "compared": compared.sum(),
        "gain": gain[compared].sum(dtype=np.float64),
    }


PICKS: Reduction[Sums] = Reduction("picks", _count_picks)


@dataclass(frozen=True)
class PolicyBlock:
    """A policy on some units, with estimates that never saw their own cell's outcome."""

    block: Block
    probability: np.ndarray
    """(arms, units, times) π; NaN at cells that are left out."""
    estimate: np.ndarray
    """(arms, units, times) θ̂"""


def greedy(block: Block, estimate: np.ndarray, sign: int) -> PolicyBlock:
    """The policy that gives each cell the arm with the best (arms, units, times) estimate."""
    best = _pick(estimate, sign)
    probability = np.where(best == NO_PICK, np.nan, _is_arm(best, len(estimate)))
    return PolicyBlock(block, probability, estimate)


def cross_fitted_neighbours(
    targets: Units, donors: Donors, finder: Finder, folds: np.ndarray
) -> np.ndarray:
    """(arms, units, times) means of neighbours found without the times of the cell's own fold.

    A cell's own noise would otherwise help choose its neighbours, and so its pick. `folds` is
    (folds, times), and says which times each holds.
    """
    rule = finder.rule
    estimate = np.full((rule.arms, *targets.block.outcome.shape), np.nan)
    for layer in rule.layers:
        eta = finder.eta[[layer.arm]]
        if not eta >= 0:
            continue
        means = np.empty(estimate.shape[1:])
        for hidden in folds:
            kept = 1 - hidden[~rule.test_times].mean()
            rest = targets.without(hidden)
            search = rule.search(layer, rest, donors, finder.centre(layer), kept, hidden)
            means[:, hidden] = search.means(eta, cap=rule.cap(layer)).mean[0]
        np.copyto(estimate[layer.arm], means, where=layer.holds(targets.block))
    return estimate


def _guessed_propensity(treatment: np.ndarray, assigned: np.ndarray) -> np.ndarray:
    """(units, times) the given arm's share at the time, tilted by how often the unit got it before.

    p[a] ∝ share[a,t]·(times that the unit got a + 2) / (times that the shares would give it + 2).
    Later times are left out, because an adaptive policy chose their arms by this cell's noise.
    """
    given = _is_arm(treatment, len(assigned))
    shares = (assigned / np.maximum(assigned.sum(axis=0), 1))[:, None] * (treatment >= 0)
    got, expected = (x.cumsum(axis=2) - x + _PRIOR_TIMES for x in (given, shares))
    tilted = shares * got / expected
    return at_arm_given(tilted, treatment) / np.maximum(tilted.sum(axis=0), 1e-300)


def _scored_cells(policy: PolicyBlock) -> np.ndarray:
    """(units, times) whether a cell has an outcome, a policy, and estimates of its arms."""
    block, probability = policy.block, policy.probability
    lacking = np.isnan(probability) | ((probability > 0) & np.isnan(policy.estimate))
    return (block.treatment >= 0) & ~np.isnan(block.outcome) & ~lacking.any(axis=0)


def _odds_against(block: Block, scored: np.ndarray, assigned: np.ndarray) -> np.ndarray:
    """(units, times) (1 − p)/p for the arm given, or 0 where the cell checks no other.

    An observed cell whose arm had probability p stands for so many cells that did not get it.
    `assigned` counts the units of the whole trial by (arm, time).
    """
    chance = block.propensity
    if chance is None:
        chance = _guessed_propensity(block.treatment, assigned)
    # A unit that is alone in its arm is its own estimate, and so no check on it.
    has_peers = assigned[block.treatment, np.arange(assigned.shape[1])] > 1
    return np.divide(1 - chance, chance, np.zeros(chance.shape), where=scored & has_peers)


def _overlap_sums(policy: PolicyBlock, assigned: np.ndarray) -> Sums:
    given, arms, scored = policy.block.treatment, len(assigned), _scored_cells(policy)
    odds = _odds_against(policy.block, scored, assigned)
    weight = (at_arm_given(policy.probability, given) * odds)[scored]
    elsewhere = scored & ~_is_arm(given, arms)
    return {
        "cells": scored.sum(),
        "unseen": np.where(elsewhere, policy.probability, 0).sum(axis=(1, 2)),
        "weight": np.bincount(given[scored], weight, arms),
        "weight_squares": np.bincount(given[scored], weight**2, arms),
    }


@dataclass(frozen=True)
class Overlap:
    """How far the observed outcomes stand for those that a policy would have had."""

    cells: int
    unseen: np.ndarray
    """(arms,) the policy's probabilities of an arm, added over the cells that got another."""
    weight: np.ndarray
    """(arms,) Σw over the cells that got the arm, with w = π·(1 − p)/p. It estimates `unseen`."""
    weight_squares: np.ndarray
    """(arms,) Σw²"""

    @property
    def scale(self) -> np.ndarray:
        """(arms,) the factor that makes an arm's weights add up to what they stand for."""
        return quotient(self.unseen, self.weight)

    @property
    def effective_outcomes(self) -> np.ndarray:
        """(arms,) (Σw)²/Σw² (Kish 1965); infinite for an arm with no unseen cell to stand for."""
        effective = self.weight**2 / np.maximum(self.weight_squares, 1e-300)
        return np.where(self.unseen > 0, effective, np.inf)


OVERLAP = Reduction("overlap", _overlap_sums, finalise=lambda sums: Overlap(**sums))


def _value_sums(
    policy: PolicyBlock, assigned: np.ndarray, scale: np.ndarray, centre: float
) -> Sums:
    """Two-way sums of the policy's `value`, the `observed` outcome and the `gain` between them.

    A cell's value is Σₐ πₐ·ψₐ. The weight in ψ is 1 + scale·(1 − p)/p, which is 1/p but for the
    (arms,) `Overlap.scale`. `centre` is taken off the value and the outcome.
    """
    given, scored = policy.block.treatment, _scored_cells(policy)
    observed = np.where(scored, policy.block.outcome - centre, np.nan)
    prediction = np.nan_to_num(policy.estimate - centre)
    residual = np.where(scored, observed - at_arm_given(prediction, given), 0)
    weight = 1 + scale[given] * _odds_against(policy.block, scored, assigned)
    scores = augmented(prediction, given, residual, weight, counted=scored)
    value = np.einsum("ait,ait->it", policy.probability, scores)
    means = {"value": value, "observed": observed, "gain": value - observed}
    return {name: two_way.block_sums(values, scored) for name, values in means.items()}


def _overall_means(sums: Sums) -> dict[str, Estimate]:
    return {name: two_way.estimates(each).overall for name, each in sums.items()}


VALUE = Reduction("value", _value_sums, finalise=_overall_means)
