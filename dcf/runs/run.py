"""The whole job: check everything, then run the stages that the output folder lacks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import xarray as xr

from dcf import schema
from dcf.core.compiled import on_compiling
from dcf.execution.cluster import Deployment
from dcf.execution.executor import Backend, Executor, Report
from dcf.execution.progress import Progress
from dcf.execution.tasks import Blockwise
from dcf.neighbours.search import compile_kernels
from dcf.options.settings import Settings
from dcf.report.page import write_report
from dcf.results.results import Results
from dcf.runs.folder import Folder, destination, read_folder, read_folders, recorded_in
from dcf.runs.identity import continued, was_kept
from dcf.runs.inputs import CheckedInput, Input, Job, StoreInput, identify, new_job
from dcf.runs.plan import RunPlan, core_seconds
from dcf.stages.analysis import Analysis, Specification, options_of
from dcf.stages.distances import distances
from dcf.stages.estimate import estimate
from dcf.stages.population import population
from dcf.stages.tune import tune
from dcf.store import datasets, switch, writing
from dcf.store.faults import storage_faults
from dcf.store.files import Location, absolute, is_local, redact, remove
from dcf.store.lock import locked

_COMPILING = "Compiling the kernels. This takes a few seconds, once after installing."
_SAVE_SECONDS = 1.0
"""Often enough for `dcf status`; on an object store each save is a request."""


class _Draft(Results):
    """The results of a run that is still at work, wherever it has put them."""

    def __init__(self, folder: Folder, in_memory: dict[str, xr.Dataset]) -> None:
        self.path, self._record, self._folder = folder.url, folder.record, folder
        # On a small trial, reading these back would take longer than writing the page.
        vars(self).update(in_memory)

    def _url(self, stage: str) -> str:
        return self._folder.output(stage)


class _Stages:
    """What the stages do; each public method is named after the stage that it runs."""

    def __init__(self, folder: Folder, checked: CheckedInput, plan: RunPlan) -> None:
        self.folder, self.checked, self.plan = folder, checked, plan
        self._in_memory: dict[str, xr.Dataset] = {}

    @cached_property
    def _trial(self) -> xr.Dataset:
        if isinstance(self.folder.source, StoreInput):
            return self.folder.source.trial
        return datasets.open_store(self.folder.output("ingest"), "trial")

    def _key(self, name: str) -> str:
        return self.folder.record.stages[name].key

    def _analysis(self, name: str) -> Analysis:
        """A stage that resumes keeps its blocks, unless they no longer fit or the user says so."""
        stage, settings = self.folder.record.stages[name], self.folder.settings
        asked = settings.execution.block_units
        largest = self.plan.design.workload.largest_rows(self.plan.resources)
        if asked or not stage.block_units or stage.block_units > largest:
            stage.block_units = self.plan.rows
        return Analysis(self._trial, settings.method, stage.block_units, asked or largest)

    def _fill(self, name: str, blockwise: Blockwise, executor: Executor) -> None:
        executor.fill(blockwise, self.folder.output(name), self._key(name))

    def _resumable(self, name: str, analysis: Analysis, executor: Executor) -> Executor:
        layout = f"{self._key(name)}-{analysis.rows}-{analysis.donor_rows}"
        return replace(executor, kept_in=f"{self.folder.scratch(name)}/{layout}")

    def _note_choices(self, result: xr.Dataset) -> None:
        chosen = options_of(result).model_dump(mode="json", include={"method", "family", "donors"})
        named = result.attrs.keys() & {"design", "population_interval"}
        self.folder.record.resolved |= chosen | {name: result.attrs[name] for name in sorted(named)}

    def ingest(self, executor: Executor) -> None:
        self.checked.store(executor, self.folder.output("ingest"), self._key("ingest"))

    def tune(self, executor: Executor) -> None:
        analysis = self._analysis("tune")
        tuning = tune(analysis, self._resumable("tune", analysis, executor))
        given = self.folder.given  # `dcf.estimate` goes on from what was asked, not what it became.
        kept = {"method"} if was_kept(given, self.folder.settings) else set()
        tuning.attrs["asked"] = sorted(given.method.model_fields_set | kept)
        writing.save(self.folder.output("tune"), "tuning", tuning)
        self._in_memory["tuning"] = tuning
        self._note_choices(tuning)

    def estimate(self, executor: Executor) -> None:
        tuning = self._in_memory.get("tuning")
        if tuning is None:
            tuning = datasets.open_store(self.folder.output("tune"), "tuning", lazy=False)
        analysis, scratch = self._analysis("estimate"), None
        # An object store, or many workers at once, would spend more on tiles than they save.
        if is_local(self.folder.url) and self.plan.blocks_take_turns(analysis.rows):
            scratch = f"{self.folder.scratch('estimate')}/{self._key('estimate')}-{analysis.rows}"
        self._fill("estimate", estimate(analysis, tuning, scratch), executor)

    def population(self, executor: Executor) -> None:
        analysis = self._analysis("population")
        cells = datasets.open_store(self.folder.output("estimate"), "cells")
        averages = population(analysis, cells, self._resumable("population", analysis, executor))
        writing.save(self.folder.output("population"), "population", averages)
        self._in_memory["population"] = averages
        self._note_choices(averages)

    def distances(self, executor: Executor) -> None:
        self._fill("distances", distances(self._analysis("distances")), executor)

    def report(self, executor: Executor) -> None:
        executor.report("page", 0, 1, 0)
        write_report(_Draft(self.folder, {"trial": self._trial, **self._in_memory}))
        executor.report("page", 1, 1, 0)


def _execute(
    stages: _Stages, backend: Backend, progress: Progress, still_held: Callable[[], None]
) -> None:
    """Run the unfinished stages. `still_held` raises once the folder's lock is lost."""
    folder = stages.folder
    still_held()
    if was_kept(folder.given, folder.settings):
        progress.note(
            f"This folder keeps --method {folder.settings.method.method}, which it had. "
            "To change it, give --method and --overwrite."
        )
    folder.begin(stages.checked.log)
    for name in folder.record.unfinished():
        with _recording(folder, name, progress, still_held) as report:
            getattr(stages, name)(Executor(backend, report))
    if folder.works_aside:
        still_held()
        switch.complete(folder.url)


@contextmanager
def _recording(
    folder: Folder, name: str, progress: Progress, still_held: Callable[[], None]
) -> Iterator[Report]:
    """Keep run.json and the display up to date while a stage runs, and however it ends."""
    stage, began, last_saved = folder.record.stages[name], time.monotonic(), -float("inf")
    reused_by_step: dict[str, int] = {}

    def save() -> None:
        still_held()
        folder.save()

    def report(step: str, done: int, total: int, reused: int) -> None:
        nonlocal last_saved
        reused_by_step[step] = reused
        stage.step, stage.blocks_done, stage.blocks = step, done, total
        stage.blocks_reused = sum(reused_by_step.values())
        if time.monotonic() - last_saved > _SAVE_SECONDS:
            last_saved = time.monotonic()
            save()
        progress.update(name, step, done, total)
        still_held()

    stage.state, stage.error = "running", None
    try:
        yield report
    except BaseException as error:
        if isinstance(error, Exception):
            stage.end("failed", time.monotonic() - began, redact(str(error) or repr(error)))
        else:
            stage.end("interrupted", time.monotonic() - began)
        with suppress(Exception):  # The disk may be full, or the folder no longer ours.
            save()
        raise
    stage.end("done", seconds := time.monotonic() - began)
    save()
    remove(folder.scratch(name))
    kept = f", {stage.blocks_reused:,} finished blocks kept" if stage.blocks_reused else ""
    progress.finish(name, f"done in {seconds:.1f} s{kept}")


def _read(folder: Folder, job: Job) -> CheckedInput:
    """Check the input, unless the folder holds its trial already."""
    ingest = folder.record.stages.get("ingest")
    if ingest is not None and ingest.state == "done":
        return CheckedInput(schema.axes_of(datasets.open_store(folder.output("ingest"), "trial")))
    return folder.source.read(job, read_folder(folder.url))


def _plan(
    design: Specification, source: Input, settings: Settings, deployment: Deployment
) -> RunPlan:
    resources, execution = deployment.resources(core_seconds(design)), settings.execution
    rows = execution.block_units or design.workload.rows(resources)
    copies_trial = not isinstance(source, StoreInput)
    return RunPlan(design, resources, rows, copies_trial, execution.save_distances)


def dry_run(trial: Any, out: Location | None, settings: Settings) -> list[str]:
    """Check the input and describe the plan, without writing anything or starting a worker."""
    with storage_faults("the input"), new_job(settings.execution) as job:
        source = identify(trial, settings.table, job)
        url = destination(absolute(out), source, settings) if out else None
        settings = continued(recorded_in(url) if url else None, settings)
        design = Specification(source.read(job).axes, settings.method)
        plan = _plan(design, source, settings, job.deployment)
        if workers := job.deployment.connect():
            workers.require(None, source.readable)
    plan.refuse_if_too_large(url)
    return [*plan.lines(), *filter(None, [plan.advice()])]


def run(trial: Any, out: Location, settings: Settings) -> Results:
    with storage_faults(absolute(out)), new_job(settings.execution) as job:
        progress, deployment = job.progress, job.deployment
        source = identify(trial, settings.table, job, read_folders(absolute(out)))
        url = destination(absolute(out), source, settings)
        still_held = job.locks.enter_context(locked(url))
        switch.complete(url)

        folder = Folder(url, source, settings)
        if folder.is_complete:
            folder.confirm()
            progress.note(f"Nothing to do: {url} holds this analysis, complete.")
            return Results(url)
        checked = _read(folder, job)
        if source.fingerprint != folder.record.input.fingerprint:  # It changed as it was read.
            folder = Folder(url, source, settings)
        design = Specification(checked.axes, folder.settings.method)
        folder.refuse_conflicts()
        plan = _plan(design, source, folder.settings, deployment)
        plan.refuse_if_too_large(url if "estimate" in folder.stale else None)
        if advice := plan.advice():
            progress.say(advice)

        job.stack.enter_context(on_compiling(partial(progress.note, _COMPILING)))
        if deployment.has_own_workers(core_seconds(design)):
            compile_kernels()  # Once and aloud, and not by each worker in silence.
        backend = deployment.backend(core_seconds(design))
        progress.note(f"Running {backend.description}.")
        backend.check(folder.scratch(), source.readable)
        _execute(_Stages(folder, checked, plan), backend, progress, still_held)
        return Results(url)
