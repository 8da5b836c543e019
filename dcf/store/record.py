"""run.json: what was analysed, with which settings, and how far each stage has got."""

import datetime
import json
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from dcf.core.errors import InputError
from dcf.store.datasets import refuse_newer
from dcf.store.files import exists, read_json, redact, write_file
from dcf.version import FORMAT_VERSION

OUTPUTS = {
    "ingest": "trial.zarr",
    "tune": "tuning.zarr",
    "estimate": "cells.zarr",
    "population": "population.zarr",
    "distances": "distances.zarr",
    "report": "report.html",
}
"""The stages in order, and what each writes in the output folder."""


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


class Stage(BaseModel):
    key: str
    """A digest of the input and of the settings that this stage's output depends on."""
    state: Literal["waiting", "running", "interrupted", "failed", "done"] = "waiting"
    step: str = ""
    blocks: int = 0
    blocks_done: int = 0
    blocks_reused: int = 0
    """Blocks that the last run found finished."""
    block_units: int | None = None
    seconds: float = 0.0
    finished: str | None = None
    error: str | None = None

    def end(
        self,
        state: Literal["interrupted", "failed", "done"],
        seconds: float,
        error: str | None = None,
    ) -> None:
        self.state, self.error, self.seconds = state, error, round(self.seconds + seconds, 3)
        self.finished = now() if state == "done" else None


class InputRecord(BaseModel):
    source: str
    fingerprint: str
    store: str | None = None
    """Where the trial is, if it was a trial store already and so was not copied."""
    account: dict[str, Any] | None = None
    """The log of a table's ingest, under the key that releases have written."""


class Record(BaseModel):
    format_version: int = FORMAT_VERSION
    input: InputRecord
    settings: dict[str, Any]
    asked: list[str] | None = None
    """The settings that the user gave; format 1 does not say."""
    resolved: dict[str, Any] = {}
    """What the run chose where the settings left it free."""
    versions: dict[str, str]
    stages: dict[str, Stage]
    started: str

    @staticmethod
    def read(folder: str) -> "Record | None":
        url = f"{folder}/run.json"
        content = read_json(url)
        if content is None and not exists(url):
            return None
        if content and "format_version" in content:
            refuse_newer(folder, content["format_version"])
        try:
            return Record.model_validate(content)
        except ValidationError:
            raise InputError(
                f"{redact(url)} is damaged, or is not from dcf. Move it, or use another folder."
            ) from None

    @staticmethod
    def require(folder: str) -> "Record":
        if (record := Record.read(folder)) is None:
            raise InputError(f"{redact(folder)} holds no analysis: it has no run.json.")
        return record

    def write(self, folder: str) -> None:
        text = json.dumps(self.model_dump(mode="json"), indent=2, ensure_ascii=False)
        write_file(f"{folder}/run.json", text.encode(errors="backslashreplace") + b"\n")

    def unfinished(self) -> list[str]:
        return [name for name, stage in self.stages.items() if stage.state != "done"]
