"""The rules of an output folder: one analysis, resumed when the same, replaced only when asked."""

from fnmatch import fnmatchcase
from importlib.metadata import version
from platform import python_version

from dcf.errors import InputError
from dcf.options.settings import Settings
from dcf.pipeline import identity
from dcf.pipeline.durable import trial_key
from dcf.pipeline.inputs import Input, StoreInput
from dcf.store import datasets, writing
from dcf.store.files import exists, is_within, redact, remove, remove_partial_files
from dcf.store.record import OUTPUTS, WORK_FOLDER, InputRecord, Record, Stage, now
from dcf.version import __version__

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "xarray", "zarr")


def recorded_in(url: str) -> Record | None:
    record = Record.read(url)
    return record and identity.migrated(record)


def is_intact(folder: str, stage: str) -> bool:
    """Whether what a finished stage wrote is all there and undamaged."""
    return (exists if stage == "report" else datasets.is_whole)(f"{folder}/{OUTPUTS[stage]}")


class Folder:
    """An output folder, what it holds (`old`), and what this run wants it to hold (`record`)."""

    def __init__(self, url: str, source: Input, given: Settings) -> None:
        self.url, self.source, self.given = url, source, given
        self.old = recorded_in(url)
        self.settings = settings = identity.continued(self.old, given)
        self._old_stages = self.old.stages if self.old else {}
        store = source.name if isinstance(source, StoreInput) else None
        self.record = Record(
            input=InputRecord(source=source.name, fingerprint=source.fingerprint, store=store),
            settings=identity.recorded(settings),
            asked=identity.asked(given),
            versions={"dcf": __version__, "python": python_version()},
            stages={},
            started=now(),
        )
        if self.old and self.old.input.fingerprint == source.fingerprint:
            self.record.input.account = self.old.input.account
        self._kept: set[str] = set()
        for name, key in identity.stage_keys(source.fingerprint, settings).items():
            self._add_stage(name, key)

    def _add_stage(self, name: str, key: str) -> None:
        old = self._old_stages.get(name)
        stage = old.model_copy() if old and old.key == key else None
        done = stage is not None and stage.state == "done"
        if name == "ingest" and isinstance(self.source, StoreInput):
            return
        if name == "distances" and not (self.settings.execution.save_distances or done):
            return
        if stage and done and not is_intact(self.url, name):
            stage.state = "waiting"
        # Blocks from two versions of dcf are never mixed in one store.
        same_dcf = self.old is not None and self.old.versions.get("dcf") == __version__
        if stage and (stage.state == "done" or same_dcf):
            self._kept.add(name)
        else:
            stage = Stage(key=key)
        self.record.stages[name] = stage

    def output(self, stage: str) -> str:
        return f"{self.url}/{OUTPUTS[stage]}"

    def scratch(self, name: str = "") -> str:
        return f"{self.url}/{WORK_FOLDER}/{name}".rstrip("/")

    @property
    def stale(self) -> list[str]:
        """The stages whose output, if there is any, has to go."""
        known = self._old_stages.keys() | self.record.stages.keys()
        return [name for name in OUTPUTS if name in known - self._kept]

    @property
    def is_complete(self) -> bool:
        return not (self.stale or self.record.unfinished())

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
        if is_within(self.url, place) or fnmatchcase(f"{self.url}/", f"{place}/*"):
            raise InputError(
                f"--out {redact(self.url)} is inside the input {self.source.name}, so the results "
                "would become part of it. Use another --out."
            )
        for output in [*map(self.output, self.record.stages), self.scratch()]:
            if is_within(place, output):
                raise InputError(
                    f"The input {self.source.name} is where this run would write "
                    f"{redact(output)}. Move it, or use another --out."
                )

    def _may_replace(self, name: str) -> bool:
        """Whether an output that no record lists can be made again, and so is not an input."""
        if name == "ingest":
            return trial_key(self.output(name)) == self.record.stages[name].key
        witness = self.output("population" if name == "report" else name)
        return datasets.store_kind(witness) not in (None, "trial")

    def refuse_conflicts(self) -> None:
        overwrite = self.settings.execution.overwrite
        self._refuse_overlap()
        if not overwrite:
            self._refuse_other_analysis()
        for name in self.record.stages:
            if name in self._old_stages or not exists(output := self.output(name)):
                continue
            if not ((ours := self._may_replace(name)) and overwrite):
                raise InputError(
                    f"{redact(output)} is there already, and no run in this folder wrote it. Use "
                    f"another --out, or {'--overwrite to replace it' if ours else 'move it'}."
                )

    def begin(self) -> None:
        """Remove what other input or settings produced, and record the new analysis.

        Those stages first lose every sign of being done, so a run killed in between leaves
        nothing that passes for finished.
        """
        if self.old and self.stale:
            for name in self._old_stages.keys() & self.stale:
                self._old_stages[name].state = "waiting"
            self.old.write(self.url)
        place = self.source.location
        outputs = [o for o in map(self.output, self.stale) if not (place and is_within(place, o))]
        for output in outputs:
            writing.unseal(output)
        for output in [*outputs, *map(self.scratch, self.stale)]:
            remove(output)
        if self.old:
            for file in ("run.json", OUTPUTS["report"]):
                remove_partial_files(self.url, f"{file}.*")
            for name in self._kept.intersection(self.record.unfinished()):
                remove_partial_files(self.output(name))
        self.record.input.account = self.source.account or self.record.input.account
        self.record.versions |= {name: version(name) for name in _LIBRARIES}
        self.save()

    def note_moved_trial(self) -> None:
        """The results of a trial store find it again through the record."""
        if self.old and self.old.input.store != self.record.input.store:
            self.old.input = self.record.input
            self.old.write(self.url)

    def save(self) -> None:
        self.record.write(self.url)
