"""How far the run in an output folder has got."""

from collections.abc import Callable
from functools import partial
from typing import Any

from dcf.results.text import table
from dcf.runs.folder import is_intact, latest_folder
from dcf.store import switch
from dcf.store.faults import storage_faults
from dcf.store.files import Location, absolute, redact
from dcf.store.lock import is_locked
from dcf.store.record import Record


def _stages(record: Record, outputs: Callable[[str], str], live: bool) -> dict[str, dict[str, Any]]:
    stages = {name: stage.model_dump(exclude={"key"}) for name, stage in record.stages.items()}
    for name, stage in () if live else stages.items():
        if stage["state"] == "running":
            stage["state"] = "interrupted"
        elif stage["state"] == "done" and not is_intact(outputs(name), name):
            stage["state"] = "damaged"
    return stages


def _state(stages: dict[str, dict[str, Any]]) -> str:
    states = {stage["state"] for stage in stages.values()}
    if states == {"done"}:
        return "complete"
    return next((state for state in ("failed", "damaged") if state in states), "interrupted")


def status(out: Location) -> dict[str, Any]:
    """The run's state ("complete", "running", "failed", "interrupted" or "damaged") and stages.

    While it has yet to replace an earlier analysis, `earlier` gives the state of that one.
    """
    with storage_faults(url := absolute(out)):
        url = latest_folder(url) or url
        live, pending = is_locked(url), switch.pending(url)
        # A run holds the folder while it checks its input, before there is any record.
        record = pending or (Record.read(url) if live else Record.require(url))
        outputs = partial(switch.newest if pending else switch.placed, url)
        stages = _stages(record, outputs, live) if record else {}
        found: dict[str, Any] = {
            "folder": redact(url),
            "state": "running" if live else _state(stages),
            "input": record and record.input.source,
            "stages": stages,
        }
        if pending and pending.unfinished() and (old := Record.read(url)):
            state = _state(_stages(old, partial(switch.placed, url), live))
            found["earlier"] = {"state": state, "input": old.input.source}
    return found


def status_text(found: dict[str, Any]) -> str:
    stages = found["stages"]
    rows = [
        [
            name,
            stage["state"],
            f"{stage['step']} {stage['blocks_done']:,}/{stage['blocks']:,}"
            if stage["step"]
            else "",
            f"{stage['seconds']:.1f}" if stage["seconds"] else "",
        ]
        for name, stage in stages.items()
    ]
    lines = [
        f"{found['folder']}: {found['state']}",
        "",
        *table(["stage", "state", "progress", "seconds"], rows),
    ]
    lines += [
        f"{name} failed: {stage['error']}" for name, stage in stages.items() if stage["error"]
    ]
    if earlier := found.get("earlier"):
        lines += ["", f"The earlier analysis ({earlier['state']}) stays until this one is whole."]
    if found["state"] not in ("complete", "running"):
        lines += ["", "Repeat the command that started it to finish it."]
    return "\n".join(lines)
