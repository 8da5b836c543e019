"""A policy's value from the observed outcomes, in two passes: weigh them, then score."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xarray as xr

from dcf.core.errors import InputError
from dcf.core.reduction import Arrays
from dcf.effects import policy, two_way
from dcf.effects.groups import combine
from dcf.execution.executor import Executor
from dcf.execution.tasks import Task, shared
from dcf.results.results import Results
from dcf.results.text import printable
from dcf.stages.analysis import Analysis
from dcf.stages.fitting import added
from dcf.studies.passes import analysis_of

Waves = Callable[[bool], Iterable[Sequence[Task]]]
"""Tasks that each make a `Case`, in groups that are run one after another. The argument is False
when it only matters which of the estimates exist."""

_FEW_OUTCOMES = 30
"""The usual rule of thumb for taking a mean as normal, here in effective outcomes."""


def analysis_for_policies(results: Results) -> Analysis:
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


def _cautions(analysis: Analysis, sums: Arrays) -> Iterable[str]:
    if not sums["cells"]:
        yield "No cell has an outcome, a choice of arm and an estimate for it: nothing to score."
    elif not analysis.axes.has_propensity:
        yield (
            "The trial has no propensities, so they are guessed from the arms' shares by time and "
            "by unit. Whatever else decided the arms can bias this: run with --propensity."
        )
    if analysis.roles.weighted:
        yield "--weights does not apply here: every cell counts alike."
    if analysis.roles.clustered:
        yield "--cluster does not apply here: the intervals take the units as independent."
    effective = sums["weight"] ** 2 / np.maximum(sums["weight_squares"], 1e-300)
    for arm in np.flatnonzero((sums["unseen"] > 0) & (effective < _FEW_OUTCOMES)):
        outcomes, verdict = f"only about {effective[arm]:.0f}", "the interval is rough"
        if not effective[arm]:
            outcomes, verdict = "no", "there is no interval"
        yield (
            f"Arm {printable(analysis.arms[arm])}: {outcomes} observed outcomes check the "
            f"estimates where the policy gives it, so {verdict}."
        )


def score_policy(
    results: Results, analysis: Analysis, waves: Waves, choices: int = 1
) -> xr.Dataset:
    """Each of `policy.SCORES` with `_lower` and `_upper`, and the `cells` that they are over.

    If the outcomes helped to choose the policy among so many `choices`, the intervals hold for all
    of those at once, by Bonferroni's inequality.
    """

    def sweep(function: Callable[..., Arrays], *arguments: object) -> list[Arrays]:
        nodes = [*map(shared, arguments)]
        return [
            sums
            for wave in waves(function is policy.score)
            for sums in Executor().map("policy", [task.then(function, *nodes) for task in wave])
        ]

    assigned, centre = results.population.assigned.values, results.cells.attrs["outcome_centre"]
    sums = added(*sweep(policy.overlap, assigned))
    checked = sums["weight"] > 0
    scale = np.divide(sums["unseen"], sums["weight"], np.zeros(len(assigned)), where=checked)
    blocks = sweep(policy.score, assigned, scale, centre)

    found = {"cells": sums["cells"]}
    for name in policy.SCORES:
        interval = two_way.finish(combine(blocks, name), analysis.options.alpha / choices)[
            "overall"
        ]
        mean, lower, upper = np.array(interval) + centre * (name != "gain")
        if name != "observed" and (sums["unseen"][~checked] > 0).any():
            lower = upper = np.nan
        found |= {name: mean, f"{name}_lower": lower, f"{name}_upper": upper}
    attrs = {"alpha": analysis.options.alpha, "warnings": [*_cautions(analysis, sums)]}
    return xr.Dataset(found, attrs=attrs)
