"""The best arm of each cell, and what the policy that ran lost by not giving it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.inference import policy
from dcf.neighbours.layers import Units
from dcf.stages.analysis import Analysis
from dcf.stages.blocks import Loader, Part, parts, read
from dcf.stages.estimate import finder_of
from dcf.stages.heldout import pieces
from dcf.stages.sizing import sample_units
from dcf.stages.tasks import Arrays, Blockwise, Runner, Task, shared
from dcf.store.files import Location
from dcf.studies.passes import added, opened
from dcf.studies.scoring import analysis_for_policies, score_policy
from dcf.views.results import Results

_CELL_NAMES = ("estimate", "lower", "upper", "source")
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
    `separated` says that the best arm's interval lies wholly beyond every other arm's.
    """
    results = opened(results)
    analysis = analysis_for_policies(results)
    cells = parts(results.cells, _CELL_NAMES, analysis.rows)
    tasks = [Task(_best_of_block, part, -1 if minimize else 1) for part in cells]
    frame = analysis.frame("arm", "unit", "time").drop_attrs()
    return Blockwise("best", frame, _BEST, analysis.rows, tasks).lazy()


def _tally(units: Units, part: Part, sign: int) -> Arrays:
    return policy.tally_picks(units.block, read(part), sign)


def _sample_cases(results: Results, analysis: Analysis, sign: int) -> Iterator[Delayed]:
    """Cross-fitted picks on a sample of units, so that they cost no more than sample × donors."""
    runner, size = Runner(), sample_units(*analysis.axes.shape)
    sample = runner.keep(analysis.gather(analysis.shuffled("regret")[:size]))
    donors, finder = runner.keep(analysis.donors), shared(finder_of(analysis, results.tuning))
    folds = shared(policy.time_folds(len(analysis.axes.times), analysis.options.seed))
    for rows in pieces(analysis, size):
        task = Task(Units.take, sample, rows).then(policy.blind_picks, donors, finder, folds, sign)
        yield runner.keep(task.delayed("cross-fit"))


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
        neighbours found without the cell's time, and scored as `policy_value` scores them, on
        `cells` cells of at most 4,096 random units. Picks are imperfect, so it is a lower bound on
        the regret against the truly best arms, and it can be negative. `plug_in` is the mean of
        max θ̂ − θ̂[given], which noise inflates. Over (arm), `best_share` and `separated_share` are
        `best_arm`'s shares of the available cells. Read `attrs["warnings"]` too.
    """
    results, sign = opened(results), -1 if minimize else 1
    analysis = analysis_for_policies(results)
    cells = parts(results.cells, _CELL_NAMES, analysis.rows)
    tasks = [
        Task(Loader.load, *block).then(_tally, part, sign)
        for block, part in zip(analysis.blocks(analysis.rows), cells, strict=True)
    ]
    tally = added(*Runner().results("picks", tasks))
    promised, compared = tally["promise"]

    cases = [Task(policy.Case._make, case) for case in _sample_cases(results, analysis, sign)]
    scores = score_policy(results, analysis, lambda _: [cases])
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
