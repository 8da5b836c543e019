"""The whole job: check everything, then run the stages that the output folder lacks."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from typing import Any

import xarray as xr

from dcf import schema
from dcf.options.settings import Settings, dated
from dcf.pipeline.cluster import Cluster
from dcf.pipeline.durable import DurableRunner, Report, fill_store
from dcf.pipeline.executors import Executor, InOrder
from dcf.pipeline.folder import Folder
from dcf.pipeline.inputs import CopiedInput, DatasetInput, StoreInput, classify
from dcf.pipeline.plan import Plan, is_small
from dcf.pipeline.progress import Progress, showing
from dcf.report.page import write_report
from dcf.stages.analysis import Analysis, Design
from dcf.stages.distances import distances
from dcf.stages.estimate import estimate
from dcf.stages.population import population
from dcf.stages.tasks import Blockwise
from dcf.stages.tune import tune
from dcf.store import datasets
from dcf.store.files import Location, absolute, exists, move, redact, remove
from dcf.store.lock import locked
from dcf.trial import Axes
from dcf.views.results import Results

_SAVE_SECONDS = 1.0


class Stages:
    """The stages of one run; each method is named after the stage that it runs."""

    def __init__(self, folder: Folder, plan: Plan, executor: Executor, settings: Settings) -> None:
        self.folder, self.plan, self.executor, self.settings = folder, plan, executor, settings

    @cached_property
    def trial(self) -> xr.Dataset:
        if isinstance(self.folder.source, StoreInput):
            return self.folder.source.trial
        return datasets.open_store(self.folder.output("ingest"), "trial")

    def _analysis(self, name: str) -> Analysis:
        """A stage that resumes keeps its blocks, unless they no longer fit or the user says so."""
        stage, asked = self.folder.record.stages[name], self.settings.execution.block_units
        largest = self.plan.design.workload.largest_rows(self.plan.resources)
        if asked or not stage.block_units or stage.block_units > largest:
            if stage.block_units != self.plan.rows:
                remove(self.folder.scratch(name))
            stage.block_units = self.plan.rows
        return Analysis(self.trial, self.settings.method, stage.block_units, asked or largest)

    def _fill(self, name: str, blockwise: Blockwise, report: Report) -> None:
        key = self.folder.record.stages[name].key
        fill_store(blockwise, self.folder.output(name), key, self.executor, report)

    def _runner(self, name: str, analysis: Analysis, report: Report) -> DurableRunner:
        layout = f"{self.folder.record.stages[name].key}-{analysis.rows}-{analysis.donor_rows}"
        return DurableRunner(self.executor, report, f"{self.folder.scratch(name)}/{layout}")

    def copy_input(self, url: str, report: Report) -> None:
        source = self.folder.source
        assert isinstance(source, CopiedInput)
        executor = InOrder() if source.needs_this_process else self.executor
        fill_store(
            source.blockwise(), url, self.folder.record.stages["ingest"].key, executor, report
        )

    def ingest(self, report: Report) -> None:
        incoming, output = self.folder.scratch("incoming.zarr"), self.folder.output("ingest")
        if datasets.stamp_of(incoming).get("dcf_key") == self.folder.record.stages["ingest"].key:
            remove(output)
            move(incoming, output)
        else:
            self.copy_input(output, report)

    def tune(self, report: Report) -> None:
        analysis = self._analysis("tune")
        tuning = tune(analysis, self._runner("tune", analysis, report))
        datasets.save(self.folder.output("tune"), "tuning", tuning)

    def estimate(self, report: Report) -> None:
        tuning = datasets.open_store(self.folder.output("tune"), "tuning", lazy=False)
        self._fill("estimate", estimate(self._analysis("estimate"), tuning), report)

    def population(self, report: Report) -> None:
        analysis = self._analysis("population")
        cells = datasets.open_store(self.folder.output("estimate"), "cells")
        averages = population(analysis, cells, self._runner("population", analysis, report))
        datasets.save(self.folder.output("population"), "population", averages)

    def distances(self, report: Report) -> None:
        self._fill("distances", distances(self._analysis("distances")), report)

    def report(self, report: Report) -> None:
        report("page", 0, 1, 0)
        write_report(Results(self.folder.url))
        report("page", 1, 1, 0)


def _run_stage(
    name: str, stages: Stages, progress: Progress, still_held: Callable[[], None]
) -> None:
    """Run one stage, keeping run.json and the display up to date."""
    folder = stages.folder
    stage, began, saved = folder.record.stages[name], time.monotonic(), 0.0
    reused_by_step: dict[str, int] = {}

    def report(step: str, done: int, total: int, reused: int) -> None:
        nonlocal saved
        still_held()
        reused_by_step[step] = reused
        stage.step, stage.blocks_done, stage.blocks = step, done, total
        stage.blocks_reused = sum(reused_by_step.values())
        progress.update(name, step, done, total)
        if time.monotonic() - saved > _SAVE_SECONDS:
            saved = time.monotonic()
            folder.save()

    stage.state, stage.error = "running", None
    try:
        getattr(stages, name)(report)
    except BaseException as error:
        stage.end("failed", time.monotonic() - began, redact(str(error) or type(error).__name__))
        with suppress(Exception):  # The disk may be full, or the folder no longer ours.
            still_held()
            folder.save()
        raise
    still_held()
    stage.end("done", time.monotonic() - began)
    folder.save()
    remove(folder.scratch(name))
    kept = f", {stage.blocks_reused:,} finished blocks kept" if stage.blocks_reused else ""
    progress.finish(name, f"done in {time.monotonic() - began:.1f} s{kept}")


def _plan(axes: Axes, settings: Settings, cluster: Cluster, copies: bool) -> Plan:
    design = Design(axes, settings.method)
    resources = cluster.resources(is_small(design))
    rows = settings.execution.block_units or design.workload.rows(resources)
    return Plan(design, resources, rows, copies, settings.execution.save_distances)


def _checked_axes(folder: Folder, stack: ExitStack, progress: Progress) -> Axes:
    ingest = folder.record.stages.get("ingest")
    if ingest is not None and ingest.state == "done":
        return schema.axes_of(datasets.open_store(folder.output("ingest"), "trial"))
    return folder.source.check(stack, progress)


def dry_run(trial: Any, out: Location | None, settings: Settings) -> list[str]:
    """Check the input and describe the plan, without writing anything."""
    source = classify(trial, settings.table)
    with ExitStack() as stack:
        axes = source.check(stack, stack.enter_context(showing(settings.execution.quiet)))
        cluster = Cluster(settings.execution, stack)
        plan = _plan(axes, settings, cluster, isinstance(source, CopiedInput))
    plan.refuse_if_too_large(None if out is None else dated(absolute(out)))
    return [*plan.lines(), *filter(None, [plan.advice()])]


def run(trial: Any, out: Location, settings: Settings) -> Results:
    url, source = dated(absolute(out)), classify(trial, settings.table)
    with ExitStack() as stack:
        progress = stack.enter_context(showing(settings.execution.quiet))
        still_held = stack.enter_context(locked(url))
        folder = Folder(url, source, settings)
        if folder.is_complete:
            if folder.old and folder.old.input.store != folder.record.input.store:
                folder.old.input = folder.record.input
                folder.old.write(url)
            progress.note(f"Nothing to do: {url} holds this analysis, complete.")
            return Results(url)

        axes = _checked_axes(folder, stack, progress)
        cluster = Cluster(settings.execution, stack)
        plan = _plan(axes, settings, cluster, isinstance(source, CopiedInput))
        folder.refuse_conflicts(settings.execution.overwrite)
        plan.refuse_if_too_large(url if folder.old is None else None)
        if advice := plan.advice():
            progress.say(advice)
        executor = cluster.executor(is_small(plan.design))
        executor.check_stores(folder.scratch(), source.readable)
        progress.note(f"Running {executor.description}.")

        stages = Stages(folder, plan, executor, settings)
        replaces_trial = folder.differences() and exists(folder.output("ingest"))
        if (
            isinstance(source, DatasetInput)
            and replaces_trial
            and "ingest" in folder.record.unfinished()
        ):
            # A lazy dataset may be a view of the very stores that are about to be removed.
            stages.copy_input(folder.scratch("incoming.zarr"), partial(_show_copy, progress))
        folder.begin()
        for name in folder.record.unfinished():
            _run_stage(name, stages, progress, still_held)
    return Results(url)


def _show_copy(progress: Progress, step: str, done: int, total: int, reused: int) -> None:
    progress.update("ingest", step, done, total)
