"""How far the run in an output folder has got."""

from typing import Any

from dcf.store.datasets import is_whole
from dcf.store.files import Location, absolute, exists, redact
from dcf.store.lock import is_locked
from dcf.store.record import OUTPUTS, Record
from dcf.views.text import table


def status(out: Location) -> dict[str, Any]:
    """The run's state ("complete", "running", "failed", "interrupted" or "damaged") and stages."""
    url = absolute(out)
    live = is_locked(url)
    record = Record.require(url)
    stages = {name: stage.model_dump(exclude={"key"}) for name, stage in record.stages.items()}
    for name, stage in stages.items():
        intact = exists if name == "report" else is_whole
        if stage["state"] == "running" and not live:
            stage["state"] = "interrupted"
        elif stage["state"] == "done" and not live and not intact(f"{url}/{OUTPUTS[name]}"):
            stage["state"] = "damaged"
    states = {stage["state"] for stage in stages.values()}
    state = next((s for s in ("failed", "damaged") if s in states), "interrupted")
    return {
        "folder": redact(url),
        "state": "complete" if states == {"done"} else "running" if live else state,
        "input": record.input.source,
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
