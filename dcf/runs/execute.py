"""One attempt at the stages that an output folder lacks."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import xarray as xr

from dcf.execution.durable import DurableExecutor, Report, fill_store
from dcf.execution.executors import Backend
from dcf.execution.progress import Progress
from dcf.execution.tasks import Blockwise
from dcf.report.page import write_report
from dcf.results.results import Results
from dcf.runs.folder import Folder
from dcf.runs.identity import was_kept
from dcf.runs.inputs import CopiedInput, StoreInput
from dcf.runs.plan import Plan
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

    def __init__(self, folder: Folder, plan: Plan, executor: Backend) -> None:
        self.folder, self.plan, self.executor = folder, plan, executor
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

    def _fill(self, name: str, blockwise: Blockwise, report: Report) -> None:
        fill_store(blockwise, self.folder.output(name), self._key(name), self.executor, report)

    def _runner(self, name: str, analysis: Analysis, report: Report) -> DurableExecutor:
        layout = f"{self._key(name)}-{analysis.rows}-{analysis.donor_rows}"
        return DurableExecutor(self.executor, report, f"{self.folder.scratch(name)}/{layout}")

    def _note_choices(self, result: xr.Dataset) -> None:
        chosen = options_of(result).model_dump(mode="json", include={"method", "family", "donors"})
        named = result.attrs.keys() & {"design", "population_interval"}
        self.folder.record.resolved |= chosen | {name: result.attrs[name] for name in sorted(named)}

    def ingest(self, report: Report) -> None:
        source, url = self.folder.source, self.folder.output("ingest")
        assert isinstance(source, CopiedInput)
        executor = source.executor(lambda: self.executor)
        fill_store(source.blockwise(), url, self._key("ingest"), executor, report)
        source.stored()

    def tune(self, report: Report) -> None:
        analysis = self._analysis("tune")
        tuning = tune(analysis, self._runner("tune", analysis, report))
        given = self.folder.given  # `dcf.estimate` goes on from what was asked, not what it became.
        kept = {"method"} if was_kept(given, self.folder.settings) else set()
        tuning.attrs["asked"] = sorted(given.method.model_fields_set | kept)
        writing.save(self.folder.output("tune"), "tuning", tuning)
        self._in_memory["tuning"] = tuning
        self._note_choices(tuning)

    def estimate(self, report: Report) -> None:
        tuning = self._in_memory.get("tuning")
        if tuning is None:
            tuning = datasets.open_store(self.folder.output("tune"), "tuning", lazy=False)
        analysis, scratch = self._analysis("estimate"), None
        # An object store, or many workers at once, would spend more on tiles than they save.
        threads = self.plan.resources.workers * self.plan.resources.threads
        in_turn = len(analysis.ids) > 2 * threads * analysis.rows
        if is_local(self.folder.url) and in_turn:
            scratch = f"{self.folder.scratch('estimate')}/{self._key('estimate')}-{analysis.rows}"
        self._fill("estimate", estimate(analysis, tuning, scratch), report)

    def population(self, report: Report) -> None:
        analysis = self._analysis("population")
        cells = datasets.open_store(self.folder.output("estimate"), "cells")
        averages = population(analysis, cells, self._runner("population", analysis, report))
        writing.save(self.folder.output("population"), "population", averages)
        self._in_memory["population"] = averages
        self._note_choices(averages)

    def distances(self, report: Report) -> None:
        self._fill("distances", distances(self._analysis("distances")), report)

    def report(self, report: Report) -> None:
        report("page", 0, 1, 0)
        write_report(_Draft(self.folder, {"trial": self._trial, **self._in_memory}))
        report("page", 1, 1, 0)


class Attempt:
    """Runs the stages, keeping run.json and the display up to date."""

    def __init__(self, stages: Stages, progress: Progress, still_held: Callable[[], None]) -> None:
        self.stages, self.folder = stages, stages.folder
        self.progress, self.still_held = progress, still_held

    def finish(self) -> None:
        self.still_held()
        if was_kept(self.folder.given, self.folder.settings):
            self.progress.note(
                f"This folder keeps --method {self.folder.settings.method.method}, which it had. "
                "To change it, give --method and --overwrite."
            )
        self.folder.begin()
        for name in self.folder.record.unfinished():
            self._run(name)
        if self.folder.works_aside:
            self.still_held()
            switch.complete(self.folder.url)

    def _save(self) -> None:
        self.still_held()
        self.folder.save()

    def _reporter(self, name: str) -> Report:
        stage, saved = self.folder.record.stages[name], -float("inf")
        reused_by_step: dict[str, int] = {}

        def report(step: str, done: int, total: int, reused: int) -> None:
            nonlocal saved
            reused_by_step[step] = reused
            stage.step, stage.blocks_done, stage.blocks = step, done, total
            stage.blocks_reused = sum(reused_by_step.values())
            if time.monotonic() - saved > _SAVE_SECONDS:
                saved = time.monotonic()
                self._save()
            self.progress.update(name, step, done, total)
            self.still_held()

        return report

    def _run(self, name: str) -> None:
        stage, began = self.folder.record.stages[name], time.monotonic()
        stage.state, stage.error = "running", None
        try:
            getattr(self.stages, name)(self._reporter(name))
        except BaseException as error:
            if isinstance(error, Exception):
                stage.end("failed", time.monotonic() - began, redact(str(error) or repr(error)))
            else:
                stage.end("interrupted", time.monotonic() - began)
            with suppress(Exception):  # The disk may be full, or the folder no longer ours.
                self._save()
            raise
        stage.end("done", seconds := time.monotonic() - began)
        self._save()
        remove(self.folder.scratch(name))
        kept = f", {stage.blocks_reused:,} finished blocks kept" if stage.blocks_reused else ""
        self.progress.finish(name, f"done in {seconds:.1f} s{kept}")
