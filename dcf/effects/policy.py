"""Picking the best arm, and scoring a policy on the outcomes that were observed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dcf.core.cells import FALLBACKS
from dcf.core.reduction import Arrays
from dcf.core.trial import Block, Donors, Units
from dcf.effects import two_way
from dcf.neighbours.finder import Finder

NO_PICK = -1
SCORES = ("value", "observed", "gain")
_PRIOR_TIMES = 2
"""Shrinks the shares of a unit with few times towards those of all units."""


def _at(values: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """Of (arms, units, times) values, those of each cell's `arm`; arbitrary where it is -1."""
    return np.take_along_axis(values, arm[None].astype(np.intp), axis=0)[0]


def _without_fallbacks(cells: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isin(cells["source"], FALLBACKS), np.nan, cells["estimate"])


def pick(estimate: np.ndarray, sign: int) -> np.ndarray:
    """The first arm with the highest `sign`·estimate; NO_PICK where fewer than two have one."""
    missing = np.isnan(estimate)
    best = np.where(missing, -np.inf, sign * estimate).argmax(axis=0)
    return np.where((~missing).sum(axis=0) > 1, best, NO_PICK).astype(np.int8)


def best_arms(cells: Mapping[str, np.ndarray], sign: int) -> Arrays:
    """Each cell's `best` arm, and whether the intervals leave it `separated` from every other."""
    best = pick(_without_fallbacks(cells), sign)
    if "margin" in cells:
        ahead = sign * (_at(cells["estimate"], best) - cells["estimate"])
        beaten = ahead > np.hypot(_at(cells["margin"], best), cells["margin"])
    else:
        worst_case, best_case = (sign * cells[end] for end in ("lower", "upper")[::sign])
        beaten = best_case < _at(worst_case, best)
    return {"best": best, "separated": (best != NO_PICK) & (beaten.sum(axis=0) == len(beaten) - 1)}


def tally_picks(block: Block, cells: Mapping[str, np.ndarray], sign: int) -> Arrays:
    """Counts of the available cells' picks, and the gain that the same estimates promise."""
    found, estimate = best_arms(cells, sign), _without_fallbacks(cells)
    best, available = found["best"], block.treatment >= 0
    picked = available & (best != NO_PICK)
    promise = sign * (_at(estimate, best) - _at(estimate, block.treatment)).astype(np.float64)
    promise = promise[picked & ~np.isnan(promise)]
    return {
        "available": np.array(available.sum()),
        "best": np.bincount(best[picked], minlength=len(estimate)),
        "separated": np.bincount(best[picked & found["separated"]], minlength=len(estimate)),
        "promise": np.array([promise.sum(), len(promise)]),
    }


class Case(NamedTuple):
    """A policy on some units, with estimates that never saw their own cell's outcome."""

    block: Block
    probability: np.ndarray
    """(arms, units, times); NaN at cells that are left out."""
    estimate: np.ndarray
    """(arms, units, times)"""


def blind_picks(
    targets: Units, donors: Donors, finder: Finder, folds: np.ndarray, sign: int
) -> Case:
    """The best arms by neighbours that were found without the times of the cell's own fold.

    A cell's own noise would otherwise help choose its neighbours, and so its pick.
    """
    rule = finder.rule
    estimate = np.full((rule.arms, *targets.block.outcome.shape), np.nan)
    for layer in rule.layers:
        if not finder.eta[layer.arm] >= 0:
            continue
        means = np.empty(estimate.shape[1:])
        for hidden in folds:
            kept = 1 - hidden[~rule.test_times].mean()
            search = rule.search(layer, targets, donors, finder.centre(layer), hidden, kept, hidden)
            means[:, hidden] = search.means(finder.eta[[layer.arm]], cap=rule.cap(layer)).mean[0]
        np.copyto(estimate[layer.arm], means, where=layer.holds(targets.block))
    return picking(targets.block, estimate, sign)


def picking(block: Block, estimate: np.ndarray, sign: int) -> Case:
    """The policy that gives each cell the arm with the best (arms, units, times) estimate."""
    best = pick(estimate, sign)
    chosen = best == np.arange(len(estimate))[:, None, None]
    return Case(block, np.where(best == NO_PICK, np.nan, chosen), estimate)


def _guessed_propensity(treatment: np.ndarray, assigned: np.ndarray) -> np.ndarray:
    """The arm's share at the time, tilted by how often the unit got it before.

    Later times are left out, because an adaptive policy chose their arms by this cell's noise.
    """
    given = treatment == np.arange(len(assigned))[:, None, None]
    shares = (assigned / np.maximum(assigned.sum(axis=0), 1))[:, None] * (treatment >= 0)
    got, expected = (x.cumsum(axis=2) - x + _PRIOR_TIMES for x in (given, shares))
    tilted = shares * got / expected
    return _at(tilted, treatment) / np.maximum(tilted.sum(axis=0), 1e-300)


def _terms(case: Case, assigned: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that are scored, the policy's probability π of the arm given, and π·(1 − p)/p.

    An observed cell whose arm had probability p stands for (1 − p)/p cells that did not get it.
    `assigned` counts the units of the whole trial by (arm, time).
    """
    block = case.block
    lacking = np.isnan(case.probability) | ((case.probability > 0) & np.isnan(case.estimate))
    scored = (block.treatment >= 0) & ~np.isnan(block.outcome) & ~lacking.any(axis=0)
    agreement = np.where(scored, _at(case.probability, block.treatment), 0.0)
    chance = block.propensity
    if chance is None:
        chance = _guessed_propensity(block.treatment, assigned)
    # A unit that is alone in its arm is its own estimate, and so no check on it.
    has_peers = assigned[block.treatment, np.arange(assigned.shape[1])] > 1
    odds = np.divide(1 - chance, chance, np.zeros(chance.shape), where=scored & has_peers)
    return scored, agreement, agreement * odds


def overlap(case: Case, assigned: np.ndarray) -> Arrays:
    """Per arm: the policy's mass on cells that got another arm, and the weights standing for it."""
    scored, _, weight = _terms(case, assigned)
    given = case.block.treatment[scored]

    def by_arm(values: np.ndarray) -> np.ndarray:
        return np.bincount(given, values[scored], len(assigned))

    elsewhere = case.block.treatment != np.arange(len(assigned))[:, None, None]
    return {
        "unseen": np.where(scored & elsewhere, case.probability, 0).sum(axis=(1, 2)),
        "weight": by_arm(weight),
        "weight_squares": by_arm(weight**2),
        "cells": np.array(scored.sum()),
    }


def score(case: Case, assigned: np.ndarray, scale: np.ndarray, centre: float) -> Arrays:
    """Two-way sums, keyed "<one of SCORES>/<name>", with `centre` taken off the two levels.

    A cell's value is Σₐ πₐ·θ̂ₐ + (π + scale·π·(1 − p)/p)·(Y − θ̂), the last term at the arm given.
    The (arms,) `scale` makes each arm's weights add up to the mass that they stand for.
    """
    scored, agreement, weight = _terms(case, assigned)
    given, observed = case.block.treatment, np.where(scored, case.block.outcome - centre, np.nan)
    estimate = np.nan_to_num(case.estimate - centre)
    value = np.einsum("ait,ait->it", case.probability, estimate)
    value += (agreement + scale[given] * weight) * (observed - _at(estimate, given))
    return {
        f"{part}/{name}": sums
        for part, z in zip(SCORES, (value, observed, value - observed), strict=True)
        for name, sums in two_way.block_sums(z, scored).items()
    }
