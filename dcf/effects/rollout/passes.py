"""A rollout's analysis in order: three passes over all units, and two steps on a sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dcf.core.reduction import Arrays
from dcf.effects.rollout import sample
from dcf.effects.rollout.imputation import MOST_GROUPS, Fit, Solution, by_cluster
from dcf.effects.rollout.intervals import are_few, intervals, moments, ratios
from dcf.effects.rollout.panel import FITS, Layout, Panel, survey

Step = Callable[..., Arrays]
"""Takes a `Panel`, and then the step's arguments."""


class Source(Protocol):
    """Where the units are."""

    arms: int
    clusters: int
    """0 if each unit is its own."""

    def shuffled(self) -> np.ndarray:
        """The units' positions in a seeded random order."""

    def over_all(self, name: str, size: int, step: Step, *arguments: Any) -> Arrays:
        """The step's results on every block, of about `size` numbers each, joined by `combine`."""

    def on_sample(self, name: str, positions: np.ndarray, step: Step, *arguments: Any) -> Arrays:
        """The step's result on the units at `positions`, which are the same in every call."""


@dataclass(frozen=True)
class Estimates:
    """The results of one fit. Arrays are over the layout's columns, and NaN without targets."""

    layout: Layout
    values: Arrays
    """`estimate`, the mean `observed` outcome, the number of `cells`, and the `intervals`."""
    ratio: Arrays
    """(treated arms,) the `ratios`."""
    units: np.ndarray
    """(treated arms,) units with a target."""
    factors: np.ndarray
    theta: np.ndarray

    def whole(self, name: str) -> np.ndarray:
        """(treated arms,)"""
        return self.values[name][self.layout.width :]

    def by_lag(self, name: str) -> np.ndarray:
        """(treated arms, lags)"""
        layout = self.layout
        return self.values[name][: layout.width].reshape(layout.treated_arms, layout.lags)


@dataclass(frozen=True)
class Rollout:
    effect: Estimates
    placebo: Estimates
    surveyed: Arrays
    rank: int
    converged: bool
    raised: bool
    """Whether the rank was raised because the placebo test failed at a lower one."""


def _of(fit: str, arrays: Arrays) -> Arrays:
    return {k.removeprefix(f"{fit}/"): v for k, v in arrays.items() if k.startswith(f"{fit}/")}


def _sums(panel: Panel, layouts: dict[str, Layout], factors: Arrays) -> Arrays:
    return {
        f"{fit}/{name}": values
        for fit, layout in layouts.items()
        for name, values in Fit(panel, layout).sums(factors[fit]).items()
    }


def _scores(
    panel: Panel,
    layouts: dict[str, Layout],
    factors: Arrays,
    solutions: dict[str, Solution],
    clusters: int,
) -> Arrays:
    found: Arrays = {}
    for fit, layout in layouts.items():
        scores = Fit(panel, layout).scores(factors[fit], solutions[fit])
        cluster = panel.cluster
        sums = moments(scores) if cluster is None else by_cluster(scores, cluster, clusters)
        found |= {f"{fit}/{name}": values for name, values in sums.items()}
    return found


def analyse(source: Source, rank: int | None, alpha: float) -> Rollout:
    """The effects on the treated and their placebos, with `rank` factors or as many as help."""
    surveyed = source.over_all("survey", 0, survey, source.arms)
    layouts = {fit: Layout.of(surveyed, fit) for fit in FITS}
    times, columns = len(surveyed["seen_times"]), sum(one.width for one in layouts.values())
    positions = sample.positions(surveyed, source.shuffled())

    learnt: Arrays = {}
    factors = dict.fromkeys(FITS, np.empty((times, 0)))
    if rank != 0 and len(positions):
        learnt = source.on_sample("factors", positions, sample.learn, layouts, rank)
        factors = {f: sample.scaled_factors(_of(f, learnt)) for f in FITS}

    sums = source.over_all("fit", 2 * times * (times + columns), _sums, layouts, factors)
    solutions = {fit: Solution.of(_of(fit, sums)) for fit in FITS}
    size = 4 * columns * min(source.clusters, MOST_GROUPS)
    scores = source.over_all("errors", size, _scores, layouts, factors, solutions, source.clusters)

    estimates = []
    for fit, layout in layouts.items():
        totals, solution = _of(fit, sums), solutions[fit]
        errors = moments(_of(fit, scores)) if source.clusters else _of(fit, scores)
        few = bool(are_few(errors)[layout.width :].any())
        if totals["cells"].any() and (few or factors[fit].size):
            arguments = layout, _of(fit, learnt) if factors[fit].size else None, few
            errors |= source.on_sample(f"{fit} errors", positions, sample.resample, *arguments)
        estimate, observed = (
            np.where(totals["cells"] > 0, values, np.nan)
            for values in (solution.effect, solution.observed)
        )
        values = {"estimate": estimate, "observed": observed, "cells": totals["cells"]}
        values |= intervals(estimate, errors, alpha)
        ratio = ratios({name: found[layout.width :] for name, found in values.items()}, errors)
        fitted = factors[fit], solution.theta
        estimates.append(Estimates(layout, values, ratio, totals["units"], *fitted))
    converged, raised = bool(learnt.get("effect/converged", True)), bool(learnt.get("raised"))
    effect, placebo = estimates
    return Rollout(effect, placebo, surveyed, factors["effect"].shape[1], converged, raised)
