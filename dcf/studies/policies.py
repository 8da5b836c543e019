"""Policies: each cell's best arm, the regret of the policy that ran, and the value of another."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dcf import schema
from dcf.core.cells import interval_names
from dcf.core.draws import sample_size
from dcf.core.errors import InputError
from dcf.core.reduction import Arrays, Reduction, T
from dcf.core.trial import Units
from dcf.effects import policies, wording
from dcf.effects.checks import Check
from dcf.effects.policies import Overlap, PolicyBlock
from dcf.execution.executor import Executor
from dcf.execution.tasks import Blockwise, Part, Task, parts, read, shared, spans
from dcf.methods._base import Estimator
from dcf.methods._heldout import time_folds
from dcf.neighbours.finder import Work
from dcf.results.results import Results
from dcf.stages.analysis import Analysis
from dcf.stages.estimate import estimator_of
from dcf.stages.sizing import SAMPLE_CELLS
from dcf.store.files import Location
from dcf.studies import analysis_of, opened, passes_over
from dcf.studies.probabilities import checked, read_policy

_BEST = {
    "best": schema.Declared(
        ("unit", "time"), "Position in `arm` of the best arm.", "int8", {schema.CODES: "arm"}
    ),
    "separated": schema.Declared(("unit", "time"), "Whether the intervals single it out.", "bool"),
}
_FEW_OUTCOMES = 30
"""The usual rule of thumb for taking a mean as normal, here in effective outcomes."""
_WAVE_VALUES = 2**24
"""Probabilities that this process sends to the workers at a time."""


Waves = Iterable[Sequence[Task]]
"""Tasks that each give a `PolicyBlock`, in groups that are made and run one after another."""


def _analysis_for_policies(results: Results) -> Analysis:
    analysis = analysis_of(results).reading("propensity")
    options = analysis.options
    if options.lag is not None or options.spillover > 1:
        option, effects = ("--lag", "excursion") if options.lag else ("--spillover", "sequence")
        raise InputError(
            f"Policies are judged a cell at a time, but under {option} an arm also changes later "
            f"outcomes. Use the run's {effects} effects instead."
        )
    if len(analysis.arms) < 2:
        raise InputError("A policy chooses between arms, and this trial has only one.")
    return analysis


def _reduce(reduction: Reduction[T], waves: Waves, *arguments: Any) -> T:
    of_wave: Reduction = Reduction(reduction.name, reduction.chunk, reduction.combine)
    sums = (Executor().reduce(of_wave, wave, *arguments) for wave in waves)
    return reduction.finalise(reduction.combine(sums))


def _checks(analysis: Analysis, overlap: Overlap) -> Iterable[Check]:
    failed = {
        "policy.no_cells": not overlap.cells,
        "policy.guessed": overlap.cells and not analysis.axes.has_propensity,
        "policy.unweighted": analysis.roles.weighted,
        "policy.unclustered": analysis.roles.clustered,
    }
    yield from (Check(name, bears_on="value") for name in failed if failed[name])
    effective = overlap.effective_outcomes
    for arm in np.flatnonzero(effective < _FEW_OUTCOMES).tolist():
        name = "overlap.few" if effective[arm] else "overlap.none"
        yield Check(name, {"arm": arm, "outcomes": effective[arm]}, (arm,), bears_on="value")


def _score(
    results: Results, analysis: Analysis, to_weigh: Waves, to_score: Waves, choices: int = 1
) -> xr.Dataset:
    """`value`, `observed` and `gain`, with `_lower` and `_upper`, and the `cells` they are over.

    `to_weigh` and `to_score` give the same policy, but of the first it only matters which estimates
    exist. If the outcomes helped to choose the policy among so many `choices`, the intervals hold
    for all of those at once, by Bonferroni's inequality.
    """
    assigned, centre = results.population.assigned.values, results.cells.attrs["outcome_centre"]
    overlap = _reduce(policies.OVERLAP, to_weigh, assigned)
    means = _reduce(policies.VALUE, to_score, assigned, overlap.scale, centre)

    alpha, is_checked = analysis.options.alpha, overlap.effective_outcomes.all()
    found: dict[str, Any] = {"cells": overlap.cells}
    for name, mean in means.items():
        offset = 0 if name == "gain" else centre
        found |= {name + end: at + offset for end, at in mean.interval(alpha / choices).items()}
        if name != "observed" and not is_checked:
            found[f"{name}_lower"] = found[f"{name}_upper"] = np.nan
    warnings = wording.warnings(_checks(analysis, overlap), results._facts.labels)
    return xr.Dataset(found, attrs={"alpha": alpha, "warnings": warnings})


def _with_estimates(
    units: Units,
    probability: np.ndarray,
    labels: np.ndarray,
    times: np.ndarray,
    scored_times: np.ndarray,
    estimator: Estimator,
    folds: np.ndarray,
) -> PolicyBlock:
    """A user's probabilities for a block, checked, beside estimates from the units' other times."""
    probability = checked(probability, labels, times)
    probability[..., ~scored_times] = np.nan
    finder = estimator.setting.finder
    estimate = estimator.predict(Work(finder, units), folds)
    for layer in finder.rule.layers:
        lacking = np.isnan(estimate[layer.arm]) & layer.holds(units.block)
        np.copyto(estimate[layer.arm], finder.time_mean[layer], where=lacking)
    return PolicyBlock(units.block, probability, estimate)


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
    analysis = _analysis_for_policies(results)
    analysis = analysis.reading(*analysis.estimator.reads)
    if held_out and not analysis.options.test_times:
        raise InputError("--held-out scores the test times, and this run had no --test-times.")
    axes, rows = analysis.axes, analysis.rows
    probability = read_policy(policy, axes)
    blocks = passes_over(results, analysis).blocks()
    scored_times = analysis.rule.test_times | (not held_out)
    common = [*map(shared, (axes.times, scored_times, estimator_of(analysis, results.tuning)))]
    lazy, wave_size = None, max(1, _WAVE_VALUES // probability[:, :rows].size)
    if isinstance(probability, da.Array):
        lazy, wave_size = probability.rechunk((-1, rows, -1)).to_delayed().ravel(), len(blocks)

    def task(index: int, folds: Delayed) -> Task:
        units = slice(index * rows, (index + 1) * rows)
        chunk = np.array(probability[:, units]) if lazy is None else lazy[index]
        return blocks[index].then(_with_estimates, chunk, axes.units[units], *common, folds)

    def waves(folds: Delayed) -> Waves:
        for start, stop in spans(len(blocks), wave_size):
            yield [task(index, folds) for index in range(start, stop)]

    # Without folds nothing is fitted, and the estimates only show where there are any.
    folds = time_folds(len(axes.times), analysis.options.seed)
    return _score(results, analysis, waves(shared(())), waves(shared(folds)))


def _best_of_block(part: Part, sign: int) -> Arrays:
    return policies.best_arms(read(part), sign)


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
    analysis = _analysis_for_policies(results)
    cells = parts(results.cells, ("source", *interval_names(results.cells)), analysis.rows)
    tasks = [Task(_best_of_block, part, -1 if minimize else 1) for part in cells]
    frame = analysis.frame("arm", "unit", "time").drop_attrs()
    return Blockwise("best", frame, _BEST, analysis.rows, tasks).lazy()


def _model_estimate(units: Units, estimator: Estimator, folds: np.ndarray) -> np.ndarray:
    return estimator.predict(Work(estimator.setting.finder, units), folds)


def _greedy_on(sample: Units, rows: slice, estimate: np.ndarray, sign: int) -> PolicyBlock:
    return policies.greedy(sample.block.take(rows), estimate, sign)


def _greedy_on_sample(results: Results, analysis: Analysis, sign: int) -> Iterator[Task]:
    """Cross-fitted picks on a sample of units, so that they cost no more than sample × donors."""
    analysis = analysis.reading(*analysis.estimator.reads)
    passes, times = passes_over(results, analysis), len(analysis.axes.times)
    positions = passes.shuffled("regret")[: sample_size(times, SAMPLE_CELLS)]
    sample, keep = passes.gather(positions), passes.executor.keep
    estimator = estimator_of(analysis, results.tuning)
    cross_fit: tuple = _model_estimate, shared(estimator)
    if not estimator.shares_error:
        finder = shared(estimator.setting.finder)
        cross_fit = policies.cross_fitted_neighbours, keep(analysis.donors), finder
    folds = shared(time_folds(times, analysis.options.seed))
    for rows in analysis.pieces(len(positions)):
        estimate = Task(Units.take, sample, rows).then(*cross_fit, folds).delayed("cross-fit")
        yield Task(_greedy_on, sample, rows, keep(estimate), sign)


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
    analysis = _analysis_for_policies(results)
    names = "source", *interval_names(results.cells)
    picks = passes_over(results, analysis).reduce(policies.PICKS, sign, cells=names)

    waves = [list(_greedy_on_sample(results, analysis, sign))]
    # A model of all the arms has seen every outcome in their overall effects, and where the arms
    # are alike it picks the one that was lucky.
    choices = len(analysis.arms) if analysis.estimator.shares_error else 1
    scores = _score(results, analysis, waves, waves, choices)
    lower, upper = ("gain_lower", "gain_upper")[::sign]
    variables = {
        "regret": sign * scores.gain,
        "regret_lower": sign * scores[lower],
        "regret_upper": sign * scores[upper],
        "cells": scores.cells,
        "plug_in": picks["gain"] / picks["compared"] if picks["compared"] else np.nan,
        "best_share": ("arm", picks["best"] / picks["available"]),
        "separated_share": ("arm", picks["separated"] / picks["available"]),
    }
    return xr.Dataset(variables, {"arm": analysis.arms}, scores.attrs)
