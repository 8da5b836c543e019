"""Choosing the thresholds of units and of times together, on the sample's choosing cells."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcf.core.cells import Source
from dcf.core.layers import Layer, others_mean
from dcf.core.reduction import Arrays
from dcf.core.trial import Donors
from dcf.methods._base import Bench
from dcf.methods._heldout import Sample
from dcf.neighbours import threshold
from dcf.neighbours.finder import Finder, Neighbours
from dcf.neighbours.times import SomeCells, Window, time_candidates

_GRID_CELLS = 2**18
"""Cells in the rows that score the thresholds; a tenth of the seen ones are choosing cells."""
_GRID_UNITS = 512
"""Fewer units would let a few odd ones choose for all."""
_PIECE_CELLS, _PIECE_UNITS = 2**16, 32
"""A task holds its cells' neighbour means at every candidate η, at about 1 kB a cell."""


class Average(NamedTuple):
    """A method's estimate at a `Window`'s cells. The fields broadcast with each other."""

    mean: np.ndarray
    """NaN where there is nothing to average."""
    neighbors: np.ndarray
    worth: np.ndarray
    """The number of outcomes whose plain mean would be as noisy."""
    source: Any


class Formula(Protocol):
    @property
    def source(self) -> Source:
        """That of the cells which need no fallback."""

    @property
    def searches(self) -> bool: ...

    def average(self, own: np.ndarray, near: Any, window: Window) -> Average:
        """From the units' own outcomes, and their `Neighbours` if the method searches."""


def _unit_candidates(sample: Sample, arm: int, percentiles: Sequence[float]) -> Arrays:
    none = np.zeros_like(sample.rule.test_times)
    split = threshold.Split(none, ~none, 1.0)
    return threshold.candidates(sample.by_arm[arm], sample.rule, arm, split, percentiles)


class Grid(NamedTuple):
    """What one arm's thresholds are chosen from."""

    etas: np.ndarray | None
    """Rising; None where the unit neighbours are settled, or not used."""
    time_etas: np.ndarray


def _scores(
    sample: Sample,
    rows: slice,
    donors: Donors,
    finder: Finder,
    layer: Layer,
    formula: Formula,
    grid: Grid,
    distance: np.ndarray,
) -> Arrays:
    """(etas, time etas) additive scores on some sampled units' choosing cells, fallbacks too."""
    held = sample.layer(layer)
    outcome, hidden, near = held.outcome[rows], held.choosing[rows], None
    seen = np.count_nonzero(~np.isnan(held.outcome), axis=0)
    if formula.searches:
        lends = finder.rule.distance_arm(layer.arm) == layer.arm
        kept = 1 - held.choosing.sum() / max(1, seen.sum()) if lends else 1.0
        targets = sample.by_arm[layer.arm].take(rows)
        search, settled = finder.search(layer, targets, donors, hidden, kept)
        near = Neighbours(*search.means(settled if grid.etas is None else grid.etas))
    window = SomeCells(distance, grid.time_etas, hidden)
    found = formula.average(np.where(hidden, np.nan, outcome), near, window)
    fallback = others_mean(np.nansum(held.outcome, axis=0) / np.maximum(seen, 1), seen, outcome)
    estimate = np.where(np.isnan(found.mean), window.at(fallback), found.mean)
    whole = ~np.isnan(found.mean) & (found.source == formula.source)
    return {
        "cells": np.array(hidden.sum()),
        "reached": np.atleast_2d(whole.sum(axis=-1)),
        "squares": np.atleast_2d(np.nansum((window.at(outcome) - estimate) ** 2, axis=-1)),
    }


def _grids(bench: Bench, formula: Formula, distance: np.ndarray) -> list[Grid]:
    options, rule = bench.setting.options, bench.setting.finder.rule
    lenders = [rule.distance_arm(arm) for arm in range(rule.arms)]
    settled = options.eta is not None or options.nearest or options.tuning == "fixed-point"
    etas: dict[int, np.ndarray] = {}
    if formula.searches and not settled:
        arms = sorted({*lenders})
        calls = [(_unit_candidates, bench.sample, arm, options.percentiles) for arm in arms]
        found = zip(arms, bench.run("unit candidates", calls), strict=True)
        etas = {arm: arrays["etas"] for arm, arrays in found if len(arrays["etas"])}
    if options.eta_time is not None:
        return [Grid(etas.get(arm), np.array([options.eta_time])) for arm in lenders]
    return [Grid(etas.get(a), time_candidates(distance[a], options.percentiles)) for a in lenders]


def _pieces(bench: Bench, arm: int, times: int) -> Iterator[slice]:
    units = min(bench.sizes[arm], max(_GRID_UNITS, _GRID_CELLS // times))
    step = max(_PIECE_UNITS, _PIECE_CELLS // times)
    for piece in bench.pieces(units):
        yield from (
            slice(a, min(a + step, piece.stop)) for a in range(piece.start, piece.stop, step)
        )


def _best(error: np.ndarray, reach: np.ndarray) -> tuple[int, ...]:
    """The paper's rule, on (etas, time etas) scores; the last place holds the widest of both."""
    places = np.arange(error.size)
    place = threshold.Curve(places, error.ravel(), reach.ravel()).best()
    return divmod(int(place), error.shape[1])


def _no_nearer(blind: np.ndarray, final: np.ndarray) -> np.ndarray:
    """`blind` distances, at which no time has a similar one sooner than at the `final` ones.

    The best threshold is often the least that gives an odd time a similar one. If that pair is a
    little further apart in the end, the time falls back in every unit, which tuning must foresee.
    """
    return np.maximum(blind, np.fmin.reduce(final, axis=-1, keepdims=True))


def thresholds(bench: Bench, formula: Formula, blind: np.ndarray, final: np.ndarray) -> Arrays:
    """`eta` and `eta_time` over arms, with the curve of `eta` at `eta_time` if it was tuned here.

    The distances are (arms, strata, times, times), and `blind` has not seen the choosing cells.
    """
    finder, grids = bench.setting.finder, _grids(bench, formula, blind)
    rule, distance, calls, arms = finder.rule, _no_nearer(blind, final), [], []
    for layer in rule.layers:
        settings = (
            finder,
            layer,
            formula,
            grids[layer.arm],
            bench.later(np.asarray, distance[layer]),
        )
        for rows in _pieces(bench, layer.arm, len(rule.test_times)):
            calls.append((_scores, bench.sample, rows, bench.donors, *settings))
            arms.append(layer.arm)
    scores = list(zip(arms, bench.run("both thresholds", calls), strict=True))
    cells, reached, squares = (
        [np.sum([s[name] for a, s in scores if a == arm], axis=0) for arm in range(rule.arms)]
        for name in ("cells", "reached", "squares")
    )
    eta, eta_time, reach = finder.eta.copy(), np.empty(rule.arms), np.empty(rule.arms)
    width = max(1 if grid.etas is None else len(grid.etas) for grid in grids)
    curves = np.full((3, rule.arms, width), np.nan)
    with np.errstate(invalid="ignore"):
        tables = [(s / c, r / c) for c, r, s in zip(cells, reached, squares, strict=True)]
    for arm, (grid, (error, share)) in enumerate(zip(grids, tables, strict=True)):
        row, column = _best(*tables[rule.distance_arm(arm)])
        eta_time[arm], reach[arm] = grid.time_etas[column], share[row, column]
        if grid.etas is not None:
            eta[arm] = grid.etas[row]
            curves[:, arm, : len(grid.etas)] = grid.etas, error[:, column], share[:, column]
    found = {"eta": eta, "eta_time": eta_time}
    if any(grid.etas is not None for grid in grids):
        names = "candidate_eta", "validation_error", "validation_reach"
        found |= {"reach": reach, **dict(zip(names, curves, strict=True))}
    return found
