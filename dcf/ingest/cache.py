"""The parts that have been read, kept in a folder for a run that resumes and for the next night's.

A part is found by a key of its content, the options and dcf's version, so none can be out of date.
Beside the parts lies an index of the table's files, by which the next run says what has changed.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dcf.core.errors import InputError
from dcf.ingest.coded import Chunk, ChunkDictionary, CodedPart
from dcf.ingest.formats.listing import Contents
from dcf.ingest.formats.piece import Declarations, Places
from dcf.ingest.formats.sources import Span
from dcf.ingest.log import Remarks
from dcf.ingest.spill import DamagedRows, SpiltGroup, Stored
from dcf.options.table import TableOptions
from dcf.store.files import children, each, filesystem, is_local, read_file, remove
from dcf.store.scratch import save_sums, unpack
from dcf.version import __version__

_LAYOUT = 3
"""Raise it when a part's coding changes."""
_INDEX, HISTORY = "index", "units"
_OURS = re.compile(r"(index|units|[0-9a-f]{32}\.(part|rows|work))(\.\w+\.partial)?")
_NAMED = 5
"""Files of each kind of change that the log names."""


@dataclass
class MergeStep:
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


_OF_A_PART = CodedPart, Span, Places, Remarks, Declarations, Chunk, ChunkDictionary, SpiltGroup
_CLASSES = {kind.__name__: kind for kind in (*_OF_A_PART, MergeHistory, MergeStep)}
"""All that a record is made of. Nothing else is ever built from one."""
_CLASS = "\0class"
"""The key under which a record's object names its class. No label or file is called that."""


def part_name(content: str, start: int, options: TableOptions) -> str:
    described = json.dumps(
        [__version__, _LAYOUT, options.changed(), content, start], sort_keys=True
    )
    return f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.part"


def _plain(value: Any) -> Any:
    if not is_dataclass(value):
        return sorted(value)
    # The folder is where the record is found, which may be a copy.
    named = {f.name: getattr(value, f.name) for f in fields(value) if f.name != "folder"}
    return {_CLASS: type(value).__name__, **named}


def _built(folder: str, plain: dict[str, Any]) -> Any:
    """The inverse of `_plain`, for a record whose rows are in `folder`."""
    if _CLASS not in plain:
        return plain
    kind = _CLASSES[plain.pop(_CLASS)]
    return SpiltGroup(folder, **plain) if kind is SpiltGroup else kind(**plain)


def save_record(folder: str, name: str, content: CodedPart | MergeHistory | dict[str, Any]) -> None:
    """As JSON in a working file, under a key that tells it from a copy of another record."""
    text = json.dumps(content, default=_plain).encode()
    save_sums({f"{_LAYOUT} {name}": np.frombuffer(text, np.uint8)}, f"{folder}/{name}")


def _load_record(folder: str, name: str, rows_in: str) -> Any:
    """None unless it is there, intact, and under its own name."""
    content = read_file(f"{folder}/{name}") or b""
    if (text := (unpack(content) or {}).get(f"{_LAYOUT} {name}")) is not None:
        return json.loads(text.tobytes(), object_hook=partial(_built, rows_in))
    # Of the records that 0.2.0 wrote, the index is still of use: it tells what has changed since.
    seal, _, body = content.partition(b"\n")
    is_its_index = seal == hashlib.sha256(b"2 index" + body).hexdigest().encode()
    return json.loads(body) if name == _INDEX and is_its_index else None


def _groups(kept: CodedPart | MergeHistory) -> Iterator[SpiltGroup]:
    if isinstance(kept, MergeHistory):
        groups = [kept.codebook, *(step.key for step in kept.steps)]
    else:
        groups = [chunk.arrays for chunk in kept.chunks]
        groups += [found.packed for chunk in kept.chunks for found in chunk.dictionaries.values()]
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
    return next(filter(None, (_load_record(folder, _INDEX, folder) for folder in folders)), {})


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

    def find(self, name: str) -> Any:
        """The part or the history of this name, with its rows in our folder; or None."""
        for folder, names in self._listings.items():
            if name not in names or (kept := _load_record(folder, name, self.folder)) is None:
                continue
            files = {group.file for group in _groups(kept)}
            if not files <= names:
                continue
            with suppress(DamagedRows, FileNotFoundError):
                for file in [*files, name] if folder != self.folder else ():
                    if file in self._listings[self.folder]:
                        remove(f"{self.folder}/{file}")
                    _link(f"{folder}/{file}", f"{self.folder}/{file}")
                for group in _groups(kept) if self.suspect else ():
                    group()
                return kept
        return None

    def use(self, name: str, kept: CodedPart | MergeHistory) -> None:
        self._used |= {name, *(group.file for group in _groups(kept))}
        if isinstance(kept, MergeHistory):
            self._history = kept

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
            save_record(self.folder, HISTORY, self._history)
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
