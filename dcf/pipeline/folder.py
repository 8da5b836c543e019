"""The rules of an output folder: one analysis, resumed when the same, replaced only when asked."""

from importlib.metadata import version
from platform import python_version
from typing import Any

from dcf.errors import InputError
from dcf.options.base import flag
from dcf.options.method import AFTER_TUNING, DISTANCE_OPTIONS, POPULATION_ONLY
from dcf.options.settings import Settings
from dcf.pipeline.inputs import Input, StoreInput, digest
from dcf.store import datasets
from dcf.store.files import exists, redact, remove
from dcf.store.record import OUTPUTS, WORK_FOLDER, InputRecord, Record, Stage, now
from dcf.version import __version__

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "xarray", "zarr")


def _stage_keys(source: Input, settings: Settings) -> dict[str, str]:
    """Each stage's key covers just what its output depends on.

    Options at their defaults are left out, so that a new option does not disturb old folders.
    """
    method = settings.method.changed()

    def without(names: frozenset[str]) -> dict[str, Any]:
        return {name: value for name, value in method.items() if name not in names}

    trial = digest(source.fingerprint, settings.table.changed())
    return {
        "ingest": trial,
        "tune": digest(trial, without(AFTER_TUNING)),
        "estimate": digest(trial, without(POPULATION_ONLY)),
        "population": digest(trial, method),
        "distances": digest(trial, {n: v for n, v in method.items() if n in DISTANCE_OPTIONS}),
        "report": digest(trial, method),
    }


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value)) or "unset"
    return "unset" if value is None else str(value)


class Folder:
    """An output folder, what it holds, and what this run wants it to hold."""

    def __init__(self, url: str, source: Input, settings: Settings) -> None:
        self.url, self.source = url, source
        self.old = Record.read(url)
        keys = _stage_keys(source, settings)
        old_stages = self.old.stages if self.old else {}
        unwanted = {"ingest"} if isinstance(source, StoreInput) else set()
        kept_distances = "distances" in old_stages and old_stages["distances"].state == "done"
        if not settings.execution.save_distances and not (
            kept_distances and old_stages["distances"].key == keys["distances"]
        ):
            unwanted.add("distances")
        stages = {
            name: old_stages[name].model_copy()
            if name in old_stages and old_stages[name].key == key
            else Stage(key=key)
            for name, key in keys.items()
            if name not in unwanted
        }
        store = source.name if isinstance(source, StoreInput) else None
        self.record = Record(
            input=InputRecord(source=source.name, fingerprint=source.fingerprint, store=store),
            settings={
                **settings.table.model_dump(mode="json"),
                **settings.method.model_dump(mode="json"),
            },
            versions={"dcf": __version__, "python": python_version()},
            stages=stages,
            started=now(),
        )
        if self.old and self.old.input.fingerprint == source.fingerprint:
            self.record.input.account = self.old.input.account
        for name, stage in stages.items():
            if stage.state == "done" and not self._is_intact(name):
                stage.state = "waiting"

    def output(self, stage: str) -> str:
        return f"{self.url}/{OUTPUTS[stage]}"

    def scratch(self, name: str = "") -> str:
        return f"{self.url}/{WORK_FOLDER}/{name}".rstrip("/")

    def _is_intact(self, stage: str) -> bool:
        return (exists if stage == "report" else datasets.is_whole)(self.output(stage))

    def differences(self) -> list[str]:
        """How the analysis in the folder differs from the one asked for."""
        if self.old is None:
            return []
        found = [
            f"{flag(name)} was {_shown(self.old.settings[name])} and is now {_shown(value)}"
            for name, value in self.record.settings.items()
            if self.old.settings.get(name, value) != value
        ]
        if self.old.input.fingerprint != self.source.fingerprint:
            before, after = self.old.input.source, self.source.name
            same = before == after
            found.append(
                f"the input ({after}) has changed"
                if same
                else f"the input was {before}, not {after}"
            )
        return found

    @property
    def is_complete(self) -> bool:
        return self.old is not None and not self.differences() and not self.record.unfinished()

    def refuse_conflicts(self, overwrite: bool) -> None:
        if (differences := self.differences()) and not overwrite:
            raise InputError(
                f"{redact(self.url)} holds another analysis: {'; '.join(differences)}. "
                "Use another --out, or --overwrite to replace it."
            )
        recorded = self.old.stages if self.old else {}
        for name in self.record.stages.keys() - recorded.keys():
            if exists(output := self.output(name)):
                ours = name != "report" and datasets.store_kind(output) is not None
                if not (ours and overwrite):
                    remedy = "--overwrite to replace it" if ours else "move it"
                    raise InputError(
                        f"{redact(output)} is there already, and no run in this folder wrote it. "
                        f"Use another --out, or {remedy}."
                    )

    def begin(self) -> None:
        """Remove what other input or settings produced, and record the new analysis.

        The old record first loses its claim that those stages are done, so a run killed in between
        leaves nothing that passes for finished.
        """
        old_stages, stages = self.old.stages if self.old else {}, self.record.stages
        stale = [
            name
            for name in OUTPUTS
            if (name in old_stages) != (name in stages)
            or (name in stages and old_stages[name].key != stages[name].key)
        ]
        if self.old:
            for name in old_stages.keys() & stale:
                old_stages[name].state = "waiting"
            self.old.write(self.url)
        for name in stale:
            if self.output(name) != self.source.readable:
                datasets.unseal(self.output(name))
                remove(self.output(name))
            remove(self.scratch(name))
        self.record.input.account = self.source.account or self.record.input.account
        self.record.versions |= {name: version(name) for name in _LIBRARIES}
        self.save()

    def save(self) -> None:
        self.record.write(self.url)
