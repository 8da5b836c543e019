"""The population stage: averages and effects, overall, by unit, by time and by moderators."""

import xarray as xr

from dcf import schema
from dcf.core.labels import label_text
from dcf.core.trial import time_values
from dcf.effects import wording
from dcf.effects.population import analyse
from dcf.effects.question import Question
from dcf.execution.executor import Executor
from dcf.stages.analysis import Analysis, options_of
from dcf.stages.estimate import refuse_other_trial
from dcf.stages.passes import TrialPasses


def _question(analysis: Analysis, cells: xr.Dataset) -> Question:
    axes, time = analysis.axes, time_values(analysis.axes.times)
    clusters = axes.clusters if analysis.roles.clustered else None
    return Question(
        options=analysis.options,
        roles=analysis.roles,
        arms=len(analysis.arms),
        control=analysis.control,
        units=len(axes.units),
        time=time - time.mean(),
        gap=cells["gap"].values,
        clusters=0 if clusters is None else len(clusters),
        contexts=() if axes.categories is None else tuple(map(label_text, axes.categories)),
        has_propensity=axes.has_propensity,
        time_order_guessed=axes.time_order == "guessed",
        paper_average=analysis.estimator.paper_average,
        cell_alpha=options_of(cells).alpha,
        family=cells.attrs.get("family"),
    )


def population(analysis: Analysis, cells: xr.Dataset, executor: Executor) -> xr.Dataset:
    refuse_other_trial(analysis, cells, "cells")
    question, roles = _question(analysis, cells), analysis.roles
    # A block holds only the optional arrays that are used, so that their presence can say so.
    used = {"features": question.features, "weight": roles.weighted, "cluster": roles.clustered}
    reading = analysis.reading("propensity", *(name for name in used if used[name]))
    found = analyse(TrialPasses(reading, executor, analysis.rows, cells), question)

    labels = [label_text(arm) for arm in analysis.arms]
    resolved = {"population_interval": found.attrs["population_interval"]}
    frame = analysis.frame("arm", "unit", "time").assign_coords(found.labels)
    frame.attrs |= found.attrs | {
        "settings": analysis.options.model_copy(update=resolved).model_dump_json(),
        "control": labels[analysis.control],
        "checks": wording.verdicts(found.checks),
        "warnings": wording.warnings(found.checks, labels),
    }
    frame.attrs["trend_centre"] += float(time_values(analysis.axes.times).mean())
    return schema.dataset("population", found.variables, frame)
