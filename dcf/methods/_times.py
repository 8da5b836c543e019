"""What the methods share that use similar times. Each of them adds one formula.

Their fit sums the distances of times over all units, chooses the thresholds of units and of times
together on the sample's choosing cells, and then calibrates intervals as `nn` does.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dcf.core.cells import Source
from dcf.core.draws import sample_size
from dcf.core.errors import InputError
from dcf.core.families import FAMILIES
from dcf.core.labels import counted
from dcf.core.layers import Layer
from dcf.core.reduction import Arrays, Passes, Reduction, Sums, add
from dcf.core.state import Declared
from dcf.core.trial import Donors, Units
from dcf.methods import _apart
from dcf.methods._apart import Apart, held_out_neighbours
from dcf.methods._base import Answer, Fitted, Setting, Training
from dcf.methods._calibration import from_neighbours
from dcf.methods._heldout import TuningSample, validation_times
from dcf.neighbours import threshold
from dcf.neighbours.finder import Finder, Rule, Work
from dcf.neighbours.search import Neighbours
from dcf.neighbours.threshold import Curve
from dcf.neighbours.times import (
    EveryCell,
    SomeCells,
    Window,
    shared_units,
    time_candidates,
    time_distances,
    time_sums,
    within,
)

MOST_TIME_PAIRS = 2**24
"""Layers × times × times. Every worker holds so many distances, which is 134 MB."""
_GRID_CELLS = 2**18
"""Cells in the rows that score the thresholds; a tenth of the seen ones are choosing cells."""
_GRID_UNITS = 512
"""Fewer units would let a few odd ones choose for all."""
_PIECE_CELLS, _PIECE_UNITS = 2**16, 32
"""A task holds its cells' neighbour means at every candidate η, at about 1 kB a cell."""


class TimeAverage(NamedTuple):
    """A method's estimate at a `Window`'s cells. The fields broadcast with each other."""

    mean: np.ndarray
    """NaN where there is nothing to average."""
    neighbors: np.ndarray
    worth: np.ndarray
    """The number of outcomes whose plain mean would be as noisy."""
    source: Any


Formula = type["OverTimes"]


class TimeDistances(NamedTuple):
    """Each is (arms, strata, times, times)."""

    final: np.ndarray
    without_choosing: np.ndarray
    without_scoring: np.ndarray


def _lending(rule: Rule) -> list[Layer]:
    return [layer for layer in rule.layers if rule.distance_arm(layer.arm) == layer.arm]


def _unsampled_sums(units: Units, sample: TuningSample) -> Sums:
    """The sampled units are added later, once for each set of cells that is hidden."""
    rule, sums = sample.rule, []
    for layer in _lending(rule):
        others = units.take(~np.isin(units.ids, sample.by_arm[layer.arm].ids))
        sums.append(time_sums(rule.histories(layer, others.block)))
    return {"sums": np.array(sums), "units": np.array(len(units.ids))}


def _layer_distances(
    sample: TuningSample, layer: Layer, unsampled: np.ndarray, units: int
) -> Arrays:
    rule, held, block = sample.rule, sample.layer(layer), sample.by_arm[layer.arm].block
    sums = unsampled + time_sums(rule.histories(layer, block))
    # The weighted distance divides by all units. Hidden cells count as the mean of the others.
    scale = shared_units(sums) / units if rule.weighted else 1.0
    found = {"final": time_distances(sums, rule.min_overlap) * scale}
    for name, hidden in (("without_choosing", held.choosing), ("without_scoring", held.scoring)):
        sums = unsampled + time_sums(rule.histories(layer, block.without(hidden)))
        found[name] = time_distances(sums, rule.min_overlap) * scale
    return found


def _distances(passes: Passes, training: Training) -> TimeDistances:
    rule = training.setting.finder.rule
    lending, times = _lending(rule), len(rule.test_times)
    size = 8 * len(lending) * times**2
    reduction: Reduction[Sums] = Reduction("time sums", _unsampled_sums)
    total = passes.reduce(reduction, training.sample, size=size)
    calls = [
        (_layer_distances, training.sample, layer, sums, int(total["units"]))
        for layer, sums in zip(lending, total["sums"], strict=True)
    ]
    found = dict(zip(lending, passes.run("time distances", calls), strict=True))
    lent = [found[Layer(rule.distance_arm(arm), stratum)] for arm, stratum in rule.layers]
    shape = rule.arms, rule.strata, times, times
    return TimeDistances(
        **{name: np.reshape([own[name] for own in lent], shape) for name in lent[0]}
    )


class _Thresholds(NamedTuple):
    """What one arm's thresholds are chosen from."""

    etas: np.ndarray
    """Rising; empty where the unit neighbours are settled, or not used."""
    time_etas: np.ndarray


def _candidates(
    passes: Passes, training: Training, formula: Formula, distance: np.ndarray
) -> list[_Thresholds]:
    options, rule = training.setting.options, training.setting.finder.rule
    settled = options.eta is not None or options.nearest or options.tuning == "fixed-point"
    etas = [np.empty(0)] * rule.arms
    if formula.searches and not settled:
        unsplit = validation_times(~rule.test_times, "none", rule.seed)
        found = threshold.candidates(
            passes, "unit candidates", training.by_arm, rule, unsplit, options.percentiles
        )
        etas = [arm["etas"] for arm in found]
    if options.eta_time is not None:
        return [_Thresholds(own, np.array([options.eta_time])) for own in etas]
    return [
        _Thresholds(own, time_candidates(distance[rule.distance_arm(arm)], options.percentiles))
        for arm, own in enumerate(etas)
    ]


def _scores(
    sample: TuningSample,
    rows: slice,
    donors: Donors,
    finder: Finder,
    layer: Layer,
    formula: Formula,
    tried: _Thresholds,
    distance: np.ndarray,
) -> Sums:
    """The (etas, time etas) sums of `Curve.of` on some units' choosing cells, fallbacks too."""
    whole = sample.layer(layer)
    held, near = whole.take(rows), None
    if formula.searches:
        search, settled = sample.work(finder, layer, rows, donors).search(layer)
        near = search.means(tried.etas if len(tried.etas) else settled)
    window = SomeCells(distance, tried.time_etas, held.choosing)
    found = formula.average(held.without(held.choosing), near, window)
    fallback = window.at(whole.others_mean(rows))
    errors = window.at(held.outcome) - np.where(np.isnan(found.mean), fallback, found.mean)
    reached = ~np.isnan(found.mean) & (found.source == formula.source)
    sums = {
        "cells": held.choosing.sum(),
        "scored": held.choosing.sum(),
        "reached": np.atleast_2d(reached.sum(axis=-1)),
        "squares": np.atleast_2d(np.nansum(errors**2, axis=-1)),
    }
    return {layer.arm: sums}


def _scoring_pieces(training: Training, arm: int, times: int) -> Iterator[slice]:
    units = sample_size(times, _GRID_CELLS, least=_GRID_UNITS, most=training.sizes[arm])
    step = max(_PIECE_UNITS, _PIECE_CELLS // times)
    for piece in training.pieces(units):
        for start in range(piece.start, piece.stop, step):
            yield slice(start, min(start + step, piece.stop))


def _no_nearer(held_out: np.ndarray, final: np.ndarray) -> np.ndarray:
    """`held_out` distances, at which no time has a similar one sooner than at the `final` ones.

    The best threshold is often the least that gives an odd time a similar one. If that pair is a
    little further apart in the end, the time falls back in every unit, which tuning must foresee.
    """
    return np.maximum(held_out, np.fmin.reduce(final, axis=-1, keepdims=True))


def _thresholds(
    passes: Passes, training: Training, formula: Formula, distances: TimeDistances
) -> Arrays:
    """`eta` and `eta_time` over arms, with the curve of `eta` at `eta_time` if it is tuned here."""
    finder, rule = training.setting.finder, training.setting.finder.rule
    candidates = _candidates(passes, training, formula, distances.without_choosing)
    distance, calls = _no_nearer(distances.without_choosing, distances.final), []
    for layer in rule.layers:
        own_distance = passes.later(np.asarray, distance[layer])
        settings = finder, layer, formula, candidates[layer.arm], own_distance
        for rows in _scoring_pieces(training, layer.arm, len(rule.test_times)):
            calls.append((_scores, training.sample, rows, training.donors, *settings))
    scores = add(passes.run("both thresholds", calls))
    grids = [Curve.of(tried.etas, scores[arm]) for arm, tried in enumerate(candidates)]

    eta, eta_time, reach, curves = finder.eta.copy(), np.empty(rule.arms), np.empty(rule.arms), []
    for arm, grid in enumerate(grids):
        row, column = grids[rule.distance_arm(arm)].best_place()
        eta_time[arm], reach[arm] = candidates[arm].time_etas[column], grid.reach[row, column]
        if len(grid.etas):
            eta[arm] = grid.etas[row]
        at_eta_time = slice(len(grid.etas)), column
        curves.append(Curve(grid.etas, grid.error[at_eta_time], grid.reach[at_eta_time]))
    if not any(len(curve.etas) for curve in curves):
        return {"eta": eta, "eta_time": eta_time}
    return {"eta": eta, "eta_time": eta_time, "reach": reach, **threshold.curve_variables(curves)}


def _fit_layer(
    sample: TuningSample,
    setting: Setting,
    layer: Layer,
    formula: Formula,
    distance: np.ndarray,
    eta_time: float,
    *pieces: Neighbours,
) -> Sums:
    """The layer's low-rank model, calibrated with the formula in the place of the neighbours."""
    held, near = sample.layer(layer), _apart.joined(pieces) if pieces else None
    found = formula.average(held.without(held.choosing), near, EveryCell(distance, eta_time))
    fit = _apart.calibrated(sample, setting, layer, Neighbours(found.worth, found.mean))
    # Here the model only sizes intervals, and a sampler of unclear types moves on in sound runs.
    converged = fit.final.converged or fit.final.type_share.any()
    return {**_apart.layer_arrays(fit), "converged": np.array(converged)}


class OverTimes(Apart):
    """A method whose cells draw on the other times within `eta_time` of their own.

    Its intervals are those of `nn`: the low-rank model's error, plus the known gap between them.
    """

    source: ClassVar[Source]
    """That of the cells which need no fallback."""
    paper_average = True
    # The others would be scored at an η that was tuned for this method, and not for them.
    rivals = ("factor",)
    stores = {  # noqa: RUF012
        **Apart.stores,
        "eta_time": Declared(
            ("arm",), "Largest distance of a similar time; NaN if no pair has one."
        ),
        "time_distance": Declared(
            ("arm", "stratum", "time", "other_time"),
            "Distance of two times; NaN if too few units were seen at both.",
        ),
    }

    @staticmethod
    @abstractmethod
    def average(own: np.ndarray, near: Any, window: Window) -> TimeAverage:
        """From the units' own outcomes, and their `Neighbours` if the method searches."""

    @classmethod
    def refuse(cls, layers: int, times: int) -> None:
        if layers * times**2 > MOST_TIME_PAIRS:
            raise InputError(
                f"--method {cls.name} holds the distance of every two times, for each arm and "
                f"context, and so takes at most {int((MOST_TIME_PAIRS / layers) ** 0.5):,} times "
                f"here, not {times:,}. Use coarser times, or --method auto or nn."
            )

    @classmethod
    def fit(cls, passes: Passes, training: Training) -> Fitted:
        setting, rule = training.setting, training.setting.finder.rule
        distances = _distances(passes, training)
        chosen = _thresholds(passes, training, cls, distances)
        finder, calls = replace(setting.finder, eta=chosen["eta"]), []
        for layer in rule.layers:
            near = held_out_neighbours(passes, training, finder, layer) if cls.searches else []
            similar = distances.without_choosing[layer], chosen["eta_time"][layer.arm]
            calls.append((_fit_layer, training.sample, setting, layer, cls, *similar, *near))
        models = _apart.layer_models(passes.run("model", calls), rule.arms)
        return Fitted(
            {**models.final, **chosen, "time_distance": distances.final},
            {**models.held_out, "time_distance": distances.without_scoring},
            models.notes,
        )

    def estimate_layer(self, work: Work, layer: Layer) -> Answer:
        near = work.neighbours(layer) if self.searches else None
        window = EveryCell(self.stored["time_distance"][layer], self.stored["eta_time"][layer.arm])
        found = self.average(work.known(layer), near, window)
        averaged = Neighbours(found.worth, found.mean)
        answer = self.calibrated_answer(work, layer, from_neighbours, averaged)
        # The estimate stays the method's own, even where `doubly-robust` leaves the range.
        least, most = FAMILIES[self.setting.options.family].bounds
        lower = np.maximum(answer.lower, np.minimum(least, answer.estimate))
        upper = np.minimum(answer.upper, np.maximum(most, answer.estimate))
        count = np.minimum(found.neighbors, np.iinfo(np.int32).max)
        return answer._replace(lower=lower, upper=upper, neighbors=count, source=found.source)

    def similar(self, layer: Layer, time: int, usable: np.ndarray) -> Arrays:
        """The `usable` times that are similar to `time`, nearest first, with their distances."""
        distance = self.stored["time_distance"][layer][time]
        times = np.flatnonzero(within(distance, self.stored["eta_time"][layer.arm]) & usable)
        times = times[np.argsort(distance[times], kind="stable")]
        return {"time": times, "distance": distance[times]}

    def within_words(self, count: int, arm: int) -> str:
        times = counted(count, "similar time")
        return f"{times} within eta_time = {self.stored['eta_time'][arm]:.3g}"

    def gap(self) -> np.ndarray:
        return self.stored_gap("model_nn_gap")
