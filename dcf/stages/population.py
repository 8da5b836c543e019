"""The population stage: averages and effects, overall, by unit, by time and by moderators."""

from dataclasses import replace

import numpy as np
import xarray as xr

from dcf import schema
from dcf.core import families
from dcf.core.cells import Source
from dcf.core.draws import stream_key
from dcf.core.errors import InputError
from dcf.core.labels import label_text
from dcf.core.reduction import Arrays
from dcf.core.trial import Units, time_values
from dcf.effects.groups import merged
from dcf.effects.population.figures import Figures
from dcf.effects.population.request import Request, block_sums
from dcf.effects.population.support import BASES, NEIGHBOR_BINS
from dcf.effects.population.totals import Plan
from dcf.execution.executor import Executor
from dcf.execution.tasks import Part, Task, parts, read, shared
from dcf.stages.analysis import Analysis, options_of
from dcf.stages.blocks import Loader
from dcf.stages.caveats import Caveats
from dcf.stages.design import Surveyed, survey
from dcf.stages.estimate import refuse_other_trial
from dcf.stages.moderation import Moderating, Step


def _reduce(units: Units, cells: Part, request: Request, step: Step | None) -> Arrays:
    arrays = read(cells)
    sums = block_sums(units, arrays, request)
    return sums if step is None else sums | step.sums(units, arrays["estimate"])


def _levels(analysis: Analysis) -> list[tuple[str, str]]:
    """Each categorical moderator's levels and then the contexts, as (column, level)."""
    levels = [(f.name, level) for f in analysis.roles.moderators for level in f.levels or ()]
    contexts = analysis.axes.categories
    return levels + [("context", label_text(c)) for c in (() if contexts is None else contexts)]


def _request(
    surveyed: Surveyed, cells: xr.Dataset, outcomes: np.ndarray, discrete: bool
) -> Request:
    analysis, basis = surveyed.analysis, surveyed.basis
    options, contexts = analysis.options, analysis.axes.categories
    time = time_values(analysis.axes.times)
    plan = Plan(
        analysis.control,
        float(outcomes.mean()) if len(outcomes) else 0.0,
        time - time.mean(),
        surveyed.clusters,
        [feature for feature in analysis.roles.moderators if feature.levels is not None],
        0 if contexts is None else len(contexts),
        options.spillover,
    )
    completed = analysis.estimator.paper_average or basis.kind == "rollout"
    interval = options.population_interval or ("two-way" if completed else "units")
    return Request(
        basis,
        plan,
        completed,
        interval,
        options.alpha,
        discrete,
        options.k_cells,
        stream_key(options.seed, "k-cell"),
        options_of(cells).alpha,
    )


def _frame(analysis: Analysis) -> xr.Dataset:
    frame = analysis.frame("arm", "unit", "time").assign_coords(
        source=np.array([source.name.lower() for source in Source], object),
        basis=np.array(BASES, object),
        neighbor_bin=NEIGHBOR_BINS,
    )
    if levels := _levels(analysis):
        frame = frame.assign_coords(level=np.array(["=".join(pair) for pair in levels], object))
        frame.attrs["level_of"] = [column for column, _ in levels]
    return frame.assign_attrs(control=label_text(analysis.arms[analysis.control]))


def population(analysis: Analysis, cells: xr.Dataset, executor: Executor) -> xr.Dataset:
    refuse_other_trial(analysis, cells, "cells")
    surveyed, options = survey(analysis, executor), analysis.options
    kind, sample = surveyed.basis.kind, surveyed.sample.block
    if options.scale == "ratio" and surveyed.counts["negative"]:
        raise InputError(
            f"--scale ratio is for 0/1 outcomes and counts, and {surveyed.counts['negative']:,} of "
            "the outcomes analysed are negative. Use --scale difference."
        )
    outcomes = sample.outcome[(sample.treatment >= 0) & ~np.isnan(sample.outcome)]
    family = cells.attrs.get("family") or families.detect(outcomes)
    discrete = family != "continuous" or options.scale == "ratio"
    frame, imputed = _frame(analysis), None
    if kind == "rollout":
        from dcf.stages.rollout import rollout  # Its libraries take a while to load.

        treated, baseline = rollout(analysis, executor, discrete)
        frame = frame.assign(treated.data_vars).assign_attrs(treated.attrs)
        imputed = {str(name): variable.values for name, variable in treated.items()}
        surveyed = replace(surveyed, basis=replace(surveyed.basis, baseline=baseline))
    request = _request(surveyed, cells, outcomes, discrete)

    moderating, ratio = None, options.scale == "ratio" and kind != "rollout"
    if kind == "probabilities" or analysis.roles.moderators or ratio:
        moderating = Moderating(surveyed, request.plan.centre, ratio)

    estimates = parts(cells, request.reads, analysis.rows)
    common = shared(request), shared(moderating.first if moderating else None)
    tasks = [
        Task(Loader.load, *block).then(_reduce, part, *common)
        for block, part in zip(surveyed.analysis.blocks(analysis.rows), estimates, strict=True)
    ]
    # As one block, whose arrays over the units are then held once and never copied.
    blocks = [merged(executor.map("population", tasks))]
    figures = Figures(blocks, request, cells["gap"].values, imputed)
    if family != "continuous" and not analysis.estimator.paper_average:
        figures.keep_averages_within(0, 1 if family == "binary" else np.inf)

    moderated = moderating.finish(blocks, cells, executor) if moderating else None
    if moderated:
        frame = frame.assign_coords(term=np.array(moderated.terms, object))
        figures.add_moderation(moderated.coefficients)

    caveats = Caveats(surveyed, blocks, figures, moderated)
    resolved = options.model_copy(update={"population_interval": request.interval})
    frame.attrs |= {
        "settings": resolved.model_dump_json(),
        "design": kind,
        "lead": "effect_on_treated" if kind == "rollout" else "effect",
        "population_interval": request.interval,
        "family": family,
        "negative_outcomes": int(surveyed.counts["negative"]),
        "scale": "ratio" if ratio else "difference",
        "trend_centre": float(time_values(analysis.axes.times).mean() + figures.mean_time),
        "assumption": caveats.assumption,
        "checks": caveats.checks,
        "warnings": [*frame.attrs.get("warnings", ()), *caveats.warnings],
    }
    return schema.dataset("population", figures.arrays | {"reliable": caveats.reliable}, frame)
