"""The value of another policy."""

from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf.core.errors import InputError
from dcf.core.trial import Units
from dcf.effects.policy import Case
from dcf.execution.tasks import Task, shared, spans
from dcf.methods._base import Estimator
from dcf.methods._heldout import time_folds
from dcf.neighbours.finder import Work
from dcf.results.results import Results
from dcf.stages.blocks import Loader
from dcf.stages.estimate import estimator_of
from dcf.store.files import Location
from dcf.studies.passes import opened
from dcf.studies.probabilities import checked, read_policy
from dcf.studies.scoring import analysis_for_policies, score_policy

_WAVE_VALUES = 2**24
"""Probabilities that this process sends to the workers at a time."""


def _case(
    units: Units,
    probability: np.ndarray,
    labels: np.ndarray,
    times: np.ndarray,
    scored_times: np.ndarray,
    estimator: Estimator,
    folds: np.ndarray,
) -> Case:
    probability = checked(probability, labels, times)
    probability[..., ~scored_times] = np.nan
    finder = estimator.setting.finder
    estimate = estimator.predict(Work(finder, units), folds)
    for layer in finder.rule.layers:
        lacking = np.isnan(estimate[layer.arm]) & layer.holds(units.block)
        np.copyto(estimate[layer.arm], finder.time_mean[layer], where=lacking)
    return Case(units.block, probability, estimate)


def policy_value(results: Results | Location, policy: Any, *, held_out: bool = False) -> xr.Dataset:
    """The mean outcome that another policy would have had, beside that of the policy that ran.

    A cell's value is Σₐ πₐ·θ̂ₐ + (π/p)·(Y − θ̂), the second term at the arm given, where π is the
    policy's probability of that arm and p its propensity; each arm's weights are normalised. θ̂ is
    the run's low-rank estimate from the unit's other times. The outcomes thus correct its bias,
    but only if the policy was not made from them.

    Parameters
    ----------
    results
        A finished analysis, or its folder.
    policy
        A long table (path, URL or dataframe) with the columns unit, time, arm and probability; a
        DataArray over arm, with or without unit and time; or an (arm, unit, time) array. Cells at
        which it names no arm are left out; at the others, arms that it does not name get 0.
    held_out
        Score only the run's test times, as a policy that was made from its estimates needs.

    Returns
    -------
    xarray.Dataset
        The policy's `value`, the `observed` mean and their difference `gain`, each with `_lower`
        and `_upper`, over `cells` cells that have an outcome. Read `attrs["warnings"]` too.

    Examples
    --------
    >>> import xarray as xr
    >>> always_treat = xr.DataArray([0.0, 1.0], {"arm": [0, 1]})
    >>> bool(dcf.policy_value("results", always_treat).gain.notnull())
    True
    """
    results = opened(results)
    analysis = analysis_for_policies(results)
    analysis = analysis.reading(*analysis.estimator.reads)
    if held_out and not analysis.options.test_times:
        raise InputError("--held-out scores the test times, and this run had no --test-times.")
    axes, rows = analysis.axes, analysis.rows
    probability = read_policy(policy, axes)
    blocks = [*zip(analysis.blocks(rows), spans(len(axes.units), rows), strict=True)]
    scored_times = analysis.rule.test_times | (not held_out)
    common = [*map(shared, (axes.times, scored_times, estimator_of(analysis, results.tuning)))]
    lazy, wave = None, max(1, _WAVE_VALUES // probability[:, :rows].size)
    if isinstance(probability, da.Array):
        lazy, wave = probability.rechunk((-1, rows, -1)).to_delayed().ravel(), len(blocks)

    def task(index: int, folds: Delayed) -> Task:
        block, (start, stop) = blocks[index]
        chunk = np.array(probability[:, start:stop]) if lazy is None else lazy[index]
        return Task(Loader.load, *block).then(_case, chunk, axes.units[start:stop], *common, folds)

    def waves(fitted: bool) -> Iterator[list[Task]]:
        folds = shared(time_folds(len(axes.times), analysis.options.seed) if fitted else ())
        return ([task(i, folds) for i in range(*span)] for span in spans(len(blocks), wave))

    return score_policy(results, analysis, waves)
