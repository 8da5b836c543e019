"""Executing the stages that an output folder lacks, and keeping its record as they go."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property

import xarray as xr

from dcf.execution.backends import Backend
from dcf.execution.executor import Executor, Report
from dcf.execution.progress import Progress
from dcf.execution.tasks import Blockwise
from dcf.report.page import write_report
from dcf.results.results import Results
from dcf.runs.folder import Folder
from dcf.runs.identity import was_kept
from dcf.runs.inputs import CheckedInput, StoreInput
from dcf.runs.plan import RunPlan
from dcf.stages.analysis import Analysis, options_of
from dcf.stages.distances import distances
from dcf.stages.estimate import estimate
from dcf.stages.population import population
from dcf.stages.tune import tune
from dcf.store import datasets, switch, writing
from dcf.store.files import is_local, redact, remove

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


class Stages:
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
        threads = self.plan.resources.workers * self.plan.resources.threads
        in_turn = len(analysis.ids) > 2 * threads * analysis.rows
        if is_local(self.folder.url) and in_turn:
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


def execute(
    stages: Stages, backend: Backend, progress: Progress, still_held: Callable[[], None]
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
