"""The rules of an output folder: one analysis, resumed when the same, replaced only when asked.

A path with `{date}` in it stands for one folder a day.
"""

import datetime
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from importlib.metadata import version
from itertools import dropwhile
from platform import python_version
from typing import Any

from dcf.core.errors import InputError
from dcf.options.settings import Settings
from dcf.runs import identity
from dcf.runs.inputs import Input, StoreInput
from dcf.store import datasets, switch, writing
from dcf.store.files import (
    WORK_FOLDER,
    children,
    exists,
    is_within,
    redact,
    remove,
    remove_partial_files,
)
from dcf.store.record import OUTPUTS, InputRecord, Record, Stage, now
from dcf.version import __version__

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "xarray", "zarr")
_DATE = "{date}"
_DAYS_RECALLED = 8
"""More than one, for a run may have been killed before it had taken over the last one's parts."""


def _migrated(record: Record | None) -> Record | None:
    return record and identity.migrated(record)


def recorded_in(url: str) -> Record | None:
    return _migrated(switch.committed(url) or Record.read(url))


def is_intact(output: str, stage: str) -> bool:
    """Whether what a finished stage wrote is all there and undamaged."""
    return (exists if stage == "report" else datasets.is_whole)(output)


def _is_done(stage: Stage | None) -> bool:
    return stage is not None and stage.state == "done"


class Folder:
    """An output folder, what it holds (`old`), and what this run wants it to hold (`record`).

    A run that would replace finished output works aside, in `home`, until all of its own is whole.
    `pending` is the record of such a run that did not get that far.
    """

    def __init__(self, url: str, source: Input, given: Settings) -> None:
        self.url, self.source, self.given = url, source, given
        self.old, self.pending = recorded_in(url), _migrated(switch.pending(url))
        self._resumes = not self._holds(self.old) and self._holds(self.pending)
        self.settings = identity.continued(self.pending if self._resumes else self.old, given)
        self._old_stages = self.old.stages if self.old else {}
        store = source.name if isinstance(source, StoreInput) else None
        self.record = Record(
            input=InputRecord(source=source.name, fingerprint=source.fingerprint, store=store),
            settings=identity.recorded(self.settings),
            asked=identity.asked(given),
            versions={"dcf": __version__, "python": python_version()},
            stages={},
            started=now(),
        )
        for earlier in filter(None, (self.old, self.pending)):
            if earlier.input.fingerprint == source.fingerprint:
                self.record.input.account = earlier.input.account
        self._kept: set[str] = set()
        self._in_place: set[str] = set()
        self.home = url
        self._choose_stages()
        for earlier in filter(None, (self.old, self.pending if self.works_aside else None)):
            tuned = earlier.stages.get("tune")
            if tuned and tuned.key == self.record.stages["tune"].key:
                self.record.resolved = dict(earlier.resolved)

    def _holds(self, record: Record | None) -> bool:
        """Whether `record` is of the analysis that is asked for."""
        settings = identity.continued(record, self.given)
        return record is not None and not identity.differences(record, self.source, settings)

    @staticmethod
    def _usable(record: Record | None, folder: str, name: str, key: str) -> Stage | None:
        """The stage as an earlier run left it in `folder`, if this run can go on from there."""
        if record is None or name not in record.stages or record.stages[name].key != key:
            return None
        stage = record.stages[name].model_copy()
        if stage.state == "done" and not is_intact(f"{folder}/{OUTPUTS[name]}", name):
            stage.state = "waiting"
        # Blocks from two versions of dcf are never mixed in one store.
        return stage if stage.state == "done" or record.versions.get("dcf") == __version__ else None

    def _choose_stages(self) -> None:
        keys = identity.stage_keys(self.source.fingerprint, self.settings)
        if isinstance(self.source, StoreInput):
            del keys["ingest"]
        had = self._old_stages.get("distances")
        has_distances = had and (had.key, had.state) == (keys["distances"], "done")
        if not (self.settings.execution.save_distances or has_distances):
            del keys["distances"]
        found = {name: self._usable(self.old, self.url, name, key) for name, key in keys.items()}
        if self.old and self.old.versions.get("dcf") != __version__:
            # Another version may read or fit otherwise, so what rests on a stage goes with it.
            for name in dropwhile(lambda name: _is_done(found[name]), keys):
                found[name] = None
        replaced = {*self._old_stages, *keys} - {name for name in found if found[name]}
        if any(switch.is_finished(self.placed(name)) for name in replaced & OUTPUTS.keys()):
            self.home = switch.staging(self.url)
            self._in_place = {name for name, stage in found.items() if _is_done(stage)}
            for name in keys.keys() - self._in_place:
                found[name] = self._usable(self.pending, self.home, name, keys[name])
        self._kept = {name for name in found if found[name]}
        self.record.stages = {name: found[name] or Stage(key=key) for name, key in keys.items()}

    def placed(self, stage: str) -> str:
        """Where a stage's output is once the run is over."""
        return switch.placed(self.url, stage)

    def output(self, stage: str) -> str:
        """Where this run writes and reads a stage's output."""
        return f"{self.url if stage in self._in_place else self.home}/{OUTPUTS[stage]}"

    def scratch(self, name: str = "") -> str:
        return f"{self.url}/{WORK_FOLDER}/{name}".rstrip("/")

    @property
    def stale(self) -> list[str]:
        """The stages whose output, if there is any, has to go."""
        known = self._old_stages.keys() | self.record.stages.keys()
        return [name for name in OUTPUTS if name in known - self._kept]

    @property
    def works_aside(self) -> bool:
        return self.home != self.url

    @property
    def is_complete(self) -> bool:
        return not (self.works_aside or self.stale or self.record.unfinished())

    def _refuse_other_analysis(self) -> None:
        if self.old and (found := identity.differences(self.old, self.source, self.settings)):
            raise InputError(
                f"{redact(self.url)} holds another analysis: {'; '.join(found)}. "
                "Use another --out, or --overwrite to replace it."
            )

    def _refuse_overlap(self) -> None:
        """The results must not replace the input, nor become part of it."""
        if (place := self.source.location) is None:
            return
        matches = fnmatchcase(f"{self.url}/", f"{place}/*") and not exists(place)
        if matches or is_within(self.url, place):
            raise InputError(
                f"--out {redact(self.url)} is inside the input {self.source.name}, so the results "
                "would become part of it. Use another --out."
            )
        for output in [*map(self.placed, self.record.stages), self.scratch()]:
            if is_within(place, output):
                raise InputError(
                    f"The input {self.source.name} is where this run would write "
                    f"{redact(output)}. Move it, or use another --out."
                )

    def _may_replace(self, name: str) -> bool:
        """Whether an output that no record lists can be made again, and so is not an input."""
        if name == "ingest":
            return datasets.trial_key(self.placed(name)) == self.record.stages[name].key
        witness = self.placed("population" if name == "report" else name)
        return datasets.store_kind(witness) not in (None, "trial")

    def refuse_conflicts(self) -> None:
        overwrite = self.settings.execution.overwrite or self._resumes
        self._refuse_overlap()
        if not overwrite:
            self._refuse_other_analysis()
        for name in self.record.stages:
            if name in self._old_stages or not exists(output := self.placed(name)):
                continue
            if not ((ours := self._may_replace(name)) and overwrite):
                raise InputError(
                    f"{redact(output)} is there already, and no run in this folder wrote it. Use "
                    f"another --out, or {'--overwrite to replace it' if ours else 'move it'}."
                )

    def begin(self, log: dict[str, Any] | None) -> None:
        """Clear `home` of what other input or settings left there, and record the new analysis.

        Those stages first lose every sign of being done, so a run killed in between leaves
        nothing that passes for finished. `log` is of the input, if this run has read a table.
        """
        if self.works_aside:
            earlier, gone = self.pending, sorted(OUTPUTS.keys() - (self._kept - self._in_place))
        else:
            earlier, gone = self.old, self.stale
            switch.discard(self.url)
        if earlier and gone:
            for name in earlier.stages.keys() & gone:
                earlier.stages[name].state = "waiting"
            earlier.write(self.home)
        place, outputs = self.source.location, [f"{self.home}/{OUTPUTS[name]}" for name in gone]
        outputs = [output for output in outputs if not (place and is_within(place, output))]
        for output in outputs:
            writing.unseal(output)
        for output in [*outputs, *map(self.scratch, self.stale)]:
            remove(output)
        if earlier:
            for file in ("run.json", OUTPUTS["report"]):
                remove_partial_files(self.home, f"{file}.*")
            for name in self._kept.intersection(self.record.unfinished()):
                remove_partial_files(self.output(name))
        self.record.input.account = log or self.record.input.account
        self.record.versions |= {name: version(name) for name in _LIBRARIES}
        self.save()

    def confirm(self) -> None:
        """The folder's own analysis is the one wanted, though its trial store may have moved."""
        switch.discard(self.url)
        if self.old and self.old.input.store != self.record.input.store:
            self.old.input = self.record.input
            self.old.write(self.url)

    def save(self) -> None:
        self.record.write(self.home)


def _today() -> str:
    return datetime.datetime.now(datetime.UTC).date().isoformat()


def _todays_folder(pattern: str) -> str:
    return pattern.replace(_DATE, _today())


def _past_folders(pattern: str) -> list[str]:
    """The folders of the days up to today that there may be, latest first; none without a date."""
    if _DATE not in pattern:
        return []
    parent, prefix = pattern.split(_DATE)[0].rsplit("/", 1)
    name = re.compile(re.escape(prefix) + r"(\d{4}-\d\d-\d\d)")
    dates = {match[1] for match in map(name.match, children(parent or "/")) if match}
    return [pattern.replace(_DATE, day) for day in sorted(dates, reverse=True) if day <= _today()]


def latest_folder(pattern: str) -> str | None:
    """The last folder up to today's in which a run has begun."""
    return next((folder for folder in _past_folders(pattern) if exists(f"{folder}/run.json")), None)


def destination(out: str, source: Input, settings: Settings) -> str:
    """Today's folder, unless the latest dated one holds this very analysis, finished or not."""
    if latest := latest_folder(out):
        with suppress(InputError):  # A record that cannot be read is not this analysis.
            old = recorded_in(latest)
            if old and not identity.differences(old, source, identity.continued(old, settings)):
                return latest
    return _todays_folder(out)


def read_folder(folder: str) -> str:
    """Where a run keeps the parts of a table that it has read."""
    return f"{folder}/{WORK_FOLDER}/read"


def read_folders(pattern: str) -> list[str]:
    """Where today's run may find parts that are read already, latest first."""
    folders = dict.fromkeys([_todays_folder(pattern), *_past_folders(pattern)[:_DAYS_RECALLED]])
    return [*map(read_folder, folders)]
