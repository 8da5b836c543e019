"""The parts that have been read, kept in a folder for a run that resumes and for the next night's.

A part is found by a key of its content, the options and dcf's version, so none can be out of date.
Beside the parts lies an index of the table's files, by which the next run says what has changed.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dcf.core.errors import InputError
from dcf.ingest.coded import Chunk, ChunkDictionary, CodedPart
from dcf.ingest.formats.batches import Declarations, Places
from dcf.ingest.formats.fingerprint import Contents
from dcf.ingest.formats.sources import Span
from dcf.ingest.log import Remarks
from dcf.ingest.spill import DamagedRows, SpiltGroup, Stored
from dcf.options.table import TableOptions
from dcf.store.files import children, each, filesystem, is_local, read_file, remove
from dcf.store.scratch import save_sums, unpack
from dcf.version import __version__

_LAYOUT = 3
"""Raise it when a part's coding changes."""
_INDEX, _HISTORY = "index", "units"
_OURS = re.compile(r"(index|units|[0-9a-f]{32}\.(part|rows|work))(\.\w+\.partial)?")
_NAMED = 5
"""Files of each kind of change that the log names."""


class MergeStep(NamedTuple):
    """How one chunk's dictionary was merged into the table's."""

    file: str
    """Where the chunk's lies. No two files ever have one name."""
    start: int
    key: Stored


@dataclass
class MergeHistory:
    """How a run merged the dictionaries of its units."""

    steps: list[MergeStep]
    codebook: Stored


T = TypeVar("T", CodedPart, MergeHistory)


def part_name(content: str, start: int, options: TableOptions) -> str:
    described = json.dumps(
        [__version__, _LAYOUT, options.changed(), content, start], sort_keys=True
    )
    return f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.part"


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        # The folder is where the record is found, which may be a copy.
        return {f.name: getattr(value, f.name) for f in fields(value) if f.name != "folder"}
    return sorted(value)


def save_record(folder: str, name: str, content: CodedPart | MergeHistory | dict[str, Any]) -> None:
    """As JSON in a working file, under a key that tells it from a copy of another record."""
    text = json.dumps(content, default=_plain).encode()
    save_sums({f"{_LAYOUT} {name}": np.frombuffer(text, np.uint8)}, f"{folder}/{name}")


def _load_record(folder: str, name: str) -> Any:
    """None unless it is there, intact, and under its own name."""
    content = read_file(f"{folder}/{name}") or b""
    # Release 0.2.0 wrote a digest and then JSON. Its index still says what the last night read.
    seal, _, body = content.partition(b"\n") if name == _INDEX else (b"", b"", b"")
    if seal and seal == hashlib.sha256(b"2 index" + body).hexdigest().encode():
        return json.loads(body)
    text = (unpack(content) or {}).get(f"{_LAYOUT} {name}")
    return None if text is None else json.loads(text.tobytes())


def _part(record: dict[str, Any], folder: str) -> CodedPart:
    def chunk(rows: int, arrays: dict[str, Any], dictionaries: dict[str, Any]) -> Chunk:
        for dictionary in dictionaries.values():
            dictionary["packed"] = SpiltGroup(folder, **dictionary["packed"])
        return Chunk(
            rows,
            SpiltGroup(folder, **arrays),
            {r: ChunkDictionary(**b) for r, b in dictionaries.items()},
        )

    record["span"] = Span(*record["span"])
    record["chunks"] = [chunk(**described) for described in record["chunks"]]
    record["places"], record["remarks"] = Places(**record["places"]), Remarks(**record["remarks"])
    record["declarations"] = {
        role: Declarations(said["labels"], set(map(tuple, said["orders"])), said["ordered"])
        for role, said in record["declarations"].items()
    }
    return CodedPart(**record)


def _history(record: dict[str, Any], folder: str) -> MergeHistory:
    steps = [
        MergeStep(file, start, SpiltGroup(folder, **key)) for file, start, key in record["steps"]
    ]
    return MergeHistory(steps, SpiltGroup(folder, **record["codebook"]))


def _groups(kept: CodedPart | MergeHistory) -> Iterator[SpiltGroup]:
    if isinstance(kept, MergeHistory):
        groups = [kept.codebook, *(step.key for step in kept.steps)]
    else:
        dictionaries = (
            dictionary.packed for chunk in kept.chunks for dictionary in chunk.dictionaries.values()
        )
        groups = [*(chunk.arrays for chunk in kept.chunks), *dictionaries]
    return (group for group in groups if isinstance(group, SpiltGroup))


def _link(source: str, target: str) -> None:
    """Give a file a second name, or where that cannot be, a copy."""
    (fs, old), (_, new) = filesystem(source), filesystem(target)
    if is_local(target):
        os.makedirs(os.path.dirname(new), exist_ok=True)
        with suppress(OSError):
            return os.link(old, new)
    fs.cp_file(old, new)


def latest_index(folders: Iterable[str]) -> dict[str, Any]:
    """What the last run noted of its input, in the first of `folders` to have that."""
    return next(filter(None, (_load_record(folder, _INDEX) for folder in folders)), {})


class PartCache:
    """Whoever uses it holds the lock of `folder`. Parts are taken over from `earlier` folders.

    As a context, it leaves nothing behind of an input that is refused before it is stored.
    """

    def __init__(self, folder: str, earlier: Sequence[str] = ()) -> None:
        self.folder, self._earlier = folder, [other for other in earlier if other != folder]
        self._is_kept = False
        self.suspect = False
        """Whether damage has come to light, so that each part is to be checked before its use."""
        self._found = set(children(folder))
        self._used: set[str] = set()
        self._history: MergeHistory | None = None
        self._listings: dict[str, set[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError) and not self._is_kept:
            self._remove_all_but(self._found)

    def begin(self) -> None:
        """Look at the folders afresh, before a pass over the parts."""
        self._listings = {folder: set(children(folder)) for folder in (self.folder, *self._earlier)}
        self._used.clear()

    def find(self, name: str) -> CodedPart | None:
        return self._find(name, _part)

    def find_history(self) -> MergeHistory | None:
        return self._find(_HISTORY, _history)

    def _find(self, name: str, build: Callable[[dict[str, Any], str], T]) -> T | None:
        for folder, names in self._listings.items():
            if name not in names or (record := _load_record(folder, name)) is None:
                continue
            part = build(record, self.folder)
            files: set[str] = {group.file for group in _groups(part)}
            if not files <= names:
                continue
            with suppress(DamagedRows, FileNotFoundError):
                for file in [*files, name] if folder != self.folder else ():
                    if file in self._listings[self.folder]:
                        remove(f"{self.folder}/{file}")
                    _link(f"{folder}/{file}", f"{self.folder}/{file}")
                for group in _groups(part) if self.suspect else ():
                    group()
                return part
        return None

    def use(self, name: str, kept: CodedPart | MergeHistory) -> None:
        self._used |= {name, *(group.file for group in _groups(kept))}

    def use_history(self, history: MergeHistory) -> None:
        self._history = history
        self.use(_HISTORY, history)

    def _remove_all_but(self, kept: set[str]) -> None:
        gone = [
            name for name in children(self.folder) if name not in kept and _OURS.fullmatch(name)
        ]
        each(self.folder, remove, [f"{self.folder}/{name}" for name in gone])
        if is_local(self.folder):
            with suppress(OSError):
                os.rmdir(self.folder)

    def keep(self, index: dict[str, Any] | None) -> None:
        """Leave `index` and the parts in use for the next run, and no more; without it, nothing."""
        self._is_kept = True
        if index and self._history:
            save_record(self.folder, _HISTORY, self._history)
        if index:
            save_record(self.folder, _INDEX, index)
        self._remove_all_but({_INDEX, *self._used} if index else set())
        for folder in self._earlier if not is_local(self.folder) else ():
            if _INDEX in self._listings.get(folder, ()):  # Its parts were copied, and not linked.
                PartCache(folder)._remove_all_but({_INDEX})


def index_of(contents: Contents, trial: str, log: Mapping[str, Any]) -> dict[str, Any]:
    """`trial` identifies the content together with the options."""
    totals = {key: log[key] for key in ("rows_read", "units", "times")}
    return {
        "trial": trial,
        "files": {file.name: file.digest for file in contents.files},
        "seals": {file.seal: file.digest for file in contents.files if file.seal},
        "totals": totals | {"arms": [*log["arms"]]},
        "changes": log.get("changes"),
    }


def changes_since(last: Mapping[str, Any], contents: Contents, trial: str) -> dict[str, Any] | None:
    """For the log. `last` is the index of the run before, or empty."""
    if not last or last["trial"] == trial:  # This is that run again, mending its trial.
        return last.get("changes")
    before, now = last["files"], {file.name: file.digest for file in contents.files}
    if before == now or not now:
        return None
    names = {
        "new": [name for name in now if name not in before],
        "changed": [name for name in now if before.get(name, now[name]) != now[name]],
        "removed": [name for name in before if name not in now],
    }
    counts = {kind: len(found) for kind, found in names.items()}
    return {
        "files": counts | {"unchanged": len(now) - counts["new"] - counts["changed"]},
        "names": {kind: found[:_NAMED] for kind, found in names.items()},
        "before": last["totals"],
    }
