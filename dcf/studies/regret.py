"""The best arm of each cell, and what the policy that ran lost by not giving it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.core.cells import interval_names
from dcf.core.reduction import Arrays
from dcf.core.trial import Units
from dcf.effects import policy
from dcf.execution.executor import Executor
from dcf.execution.tasks import Blockwise, Part, Task, parts, read, shared
from dcf.methods._base import Estimator
from dcf.methods._heldout import time_folds
from dcf.neighbours.finder import Work
from dcf.results.results import Results
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader
from dcf.stages.estimate import estimator_of
from dcf.stages.fitting import added, pieces
from dcf.stages.sizing import sample_units
from dcf.store.files import Location
from dcf.studies.passes import opened
from dcf.studies.scoring import analysis_for_policies, score_policy

_BEST = {
    "best": schema.Declared(
        ("unit", "time"), "int8", "Position in `arm` of the best arm.", {schema.CODES: "arm"}
    ),
    "separated": schema.Declared(("unit", "time"), "bool", "Whether the intervals single it out."),
}


def _best_of_block(part: Part, sign: int) -> Arrays:
    return policy.best_arms(read(part), sign)


def best_arm(results: Results | Location, *, minimize: bool = False) -> xr.Dataset:
    """Lazy `best` and `separated` over (unit, time).

    `best` is the position in the `arm` coordinate of the highest estimate, or of the lowest with
    `minimize`. Fallback estimates do not compete, and it is -1 where fewer than two arms do.
    `separated` says that the interval of its effect against every other arm excludes 0; under
    methods that fit arms apart, that its interval lies wholly beyond every other arm's.

    Examples
    --------
    >>> dcf.best_arm("results").best.dims
    ('unit', 'time')
    """
    results = opened(results)
    analysis = analysis_for_policies(results)
    cells = parts(results.cells, ("source", *interval_names(results.cells)), analysis.rows)
    tasks = [Task(_best_of_block, part, -1 if minimize else 1) for part in cells]
    frame = analysis.frame("arm", "unit", "time").drop_attrs()
    return Blockwise("best", frame, _BEST, analysis.rows, tasks).lazy()


def _tally(units: Units, part: Part, sign: int) -> Arrays:
    return policy.tally_picks(units.block, read(part), sign)


def _model_picks(units: Units, estimator: Estimator, folds: np.ndarray, sign: int) -> policy.Case:
    estimate = estimator.predict(Work(estimator.setting.finder, units), folds)
    return policy.picking(units.block, estimate, sign)


def _sample_cases(results: Results, analysis: Analysis, sign: int) -> Iterator[Delayed]:
    """Cross-fitted picks on a sample of units, so that they cost no more than sample × donors."""
    executor, size = Executor(), sample_units(*analysis.axes.shape)
    analysis = analysis.reading(*analysis.estimator.reads)
    sample = executor.keep(analysis.gather(analysis.shuffled("regret")[:size]))
    folds = shared(time_folds(len(analysis.axes.times), analysis.options.seed))
    estimator = estimator_of(analysis, results.tuning)
    picks: tuple = (_model_picks, shared(estimator))
    if not estimator.shares_error:
        picks = policy.blind_picks, executor.keep(analysis.donors), shared(estimator.setting.finder)
    for rows in pieces(analysis, size):
        task = Task(Units.take, sample, rows).then(*picks, folds, sign)
        yield executor.keep(task.delayed("cross-fit"))


def regret(results: Results | Location, *, minimize: bool = False) -> xr.Dataset:
    """What the policy that ran lost per cell, against giving each cell its estimated best arm.

    Parameters
    ----------
    results
        A finished analysis, or its folder.
    minimize
        Whether lower outcomes are better.

    Returns
    -------
    xarray.Dataset
        `regret`, with `_lower` and `_upper`: the mean of θ[picked] − θ[given]. Arms are picked by
        estimates made from the unit's other times, and scored as `policy_value` scores them, on
        `cells` cells of at most 4,096 random units. Picks are imperfect, so it is a lower bound on
        the regret against the truly best arms, and it can be negative. `plug_in` is the mean of
        max θ̂ − θ̂[given], which noise inflates. Over (arm), `best_share` and `separated_share` are
        `best_arm`'s shares of the available cells. Read `attrs["warnings"]` too.

    Examples
    --------
    >>> dcf.regret("results").best_share.dims
    ('arm',)
    """
    results, sign = opened(results), -1 if minimize else 1
    analysis = analysis_for_policies(results)
    cells = parts(results.cells, ("source", *interval_names(results.cells)), analysis.rows)
    tasks = [
        Task(Loader.load, *block).then(_tally, part, sign)
        for block, part in zip(analysis.blocks(analysis.rows), cells, strict=True)
    ]
    tally = added(*Executor().map("picks", tasks))
    promised, compared = tally["promise"]

    cases = [Task(policy.Case._make, case) for case in _sample_cases(results, analysis, sign)]
    # A model of all the arms has seen every outcome in their overall effects, and where the arms
    # are alike it picks the one that was lucky.
    choices = len(analysis.arms) if analysis.estimator.shares_error else 1
    scores = score_policy(results, analysis, lambda _: [cases], choices)
    lower, upper = ("gain_lower", "gain_upper")[::sign]
    variables = {
        "regret": sign * scores.gain,
        "regret_lower": sign * scores[lower],
        "regret_upper": sign * scores[upper],
        "cells": scores.cells,
        "plug_in": promised / compared if compared else np.nan,
        "best_share": ("arm", tally["best"] / tally["available"]),
        "separated_share": ("arm", tally["separated"] / tally["available"]),
    }
    return xr.Dataset(variables, {"arm": analysis.arms}, scores.attrs)
