"""The whole job: check everything, then run the stages that the output folder lacks."""

from contextlib import ExitStack
from functools import partial
from typing import Any

from dcf import schema
from dcf.core.compiled import on_compiling
from dcf.execution.cluster import Deployment
from dcf.execution.progress import Progress, showing
from dcf.neighbours.search import compile_kernels
from dcf.options.settings import Settings
from dcf.results.results import Results
from dcf.runs.execute import Stages, execute
from dcf.runs.folder import Folder, destination, read_folder, read_folders, recorded_in
from dcf.runs.identity import continued
from dcf.runs.inputs import CheckedInput, Input, StoreInput, Workplace, identify
from dcf.runs.plan import RunPlan, core_seconds
from dcf.stages.analysis import Specification
from dcf.store import datasets, switch
from dcf.store.faults import storage_faults
from dcf.store.files import Location, absolute
from dcf.store.lock import locked

_COMPILING = "Compiling the kernels. This takes a few seconds, once after installing."


def _read(
    folder: Folder, stack: ExitStack, progress: Progress, deployment: Deployment
) -> CheckedInput:
    """Check the input, unless the folder holds its trial already."""
    ingest = folder.record.stages.get("ingest")
    if ingest is not None and ingest.state == "done":
        return CheckedInput(schema.axes_of(datasets.open_store(folder.output("ingest"), "trial")))
    return folder.source.read(stack, progress, Workplace(deployment, read_folder(folder.url)))


def _plan(
    design: Specification, source: Input, settings: Settings, deployment: Deployment
) -> RunPlan:
    resources, execution = deployment.resources(core_seconds(design)), settings.execution
    rows = execution.block_units or design.workload.rows(resources)
    copies_trial = not isinstance(source, StoreInput)
    return RunPlan(design, resources, rows, copies_trial, execution.save_distances)


def dry_run(trial: Any, out: Location | None, settings: Settings) -> list[str]:
    """Check the input and describe the plan, without writing anything or starting a worker."""
    with storage_faults("the input"), ExitStack() as stack:
        progress = stack.enter_context(showing(settings.execution.quiet))
        deployment = Deployment(settings.execution, stack, progress)
        source = identify(trial, settings.table, deployment)
        url = destination(absolute(out), source, settings) if out else None
        settings = continued(recorded_in(url) if url else None, settings)
        design = Specification(source.read(stack, progress).axes, settings.method)
        plan = _plan(design, source, settings, deployment)
        if workers := deployment.connect():
            workers.require(None, source.readable)
    plan.refuse_if_too_large(url)
    return [*plan.lines(), *filter(None, [plan.advice()])]


def run(trial: Any, out: Location, settings: Settings) -> Results:
    with storage_faults(absolute(out)), ExitStack() as stack:
        progress = stack.enter_context(showing(settings.execution.quiet))
        # The workers stop before the folder is let go, so the lock has a place of its own.
        hold = stack.enter_context(ExitStack())
        deployment = Deployment(settings.execution, stack, progress)
        source = identify(trial, settings.table, deployment, read_folders(absolute(out)))
        url = destination(absolute(out), source, settings)
        still_held = hold.enter_context(locked(url))
        switch.complete(url)

        folder = Folder(url, source, settings)
        if folder.is_complete:
            folder.confirm()
            progress.note(f"Nothing to do: {url} holds this analysis, complete.")
            return Results(url)
        checked = _read(folder, stack, progress, deployment)
        if source.fingerprint != folder.record.input.fingerprint:  # It changed as it was read.
            folder = Folder(url, source, settings)
        design = Specification(checked.axes, folder.settings.method)
        folder.refuse_conflicts()
        plan = _plan(design, source, folder.settings, deployment)
        plan.refuse_if_too_large(url if "estimate" in folder.stale else None)
        if advice := plan.advice():
            progress.say(advice)

        stack.enter_context(on_compiling(partial(progress.note, _COMPILING)))
        if deployment.has_started or deployment.starts_workers(core_seconds(design)):
            compile_kernels()  # Once and aloud, and not by each worker in silence.
        backend = deployment.backend(core_seconds(design))
        progress.note(f"Running {backend.description}.")
        backend.check(folder.scratch(), source.readable)
        execute(Stages(folder, checked, plan), backend, progress, still_held)
        return Results(url)
