"""How far the run in an output folder has got."""

from typing import Any

from dcf.pipeline.dated import latest_folder
from dcf.pipeline.folder import is_intact
from dcf.store.files import Location, absolute, redact, storage_faults
from dcf.store.lock import is_locked
from dcf.store.record import Record
from dcf.views.text import table


def _stages(url: str, record: Record, live: bool) -> dict[str, dict[str, Any]]:
    stages = {name: stage.model_dump(exclude={"key"}) for name, stage in record.stages.items()}
    for name, stage in () if live else stages.items():
        if stage["state"] == "running":
            stage["state"] = "interrupted"
        elif stage["state"] == "done" and not is_intact(url, name):
            stage["state"] = "damaged"
    return stages


def status(out: Location) -> dict[str, Any]:
    """The run's state ("complete", "running", "failed", "interrupted" or "damaged") and stages."""
    with storage_faults(url := absolute(out)):
        url = latest_folder(url) or url
        live = is_locked(url)
        # A run holds the folder while it checks its input, before there is any record.
        record = Record.read(url) if live else Record.require(url)
        stages = _stages(url, record, live) if record else {}
    states = {stage["state"] for stage in stages.values()}
    state = next((s for s in ("failed", "damaged") if s in states), "interrupted")
    return {
        "folder": redact(url),
        "state": "running" if live else "complete" if states == {"done"} else state,
        "input": record and record.input.source,
        "stages": stages,
    }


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
    if found["state"] not in ("complete", "running"):
        lines += ["", "Repeat the command that started it to finish it."]
    return "\n".join(lines)
