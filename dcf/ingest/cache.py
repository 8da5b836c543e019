"""The parts that have been read, kept in a folder for a run that resumes and for the next night's.

A part is found by a key of its content, the options and dcf's version, so none can be out of date.
Its record and each group of its arrays have checksums, and nothing here is ever unpickled.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from dcf.ingest.books import Merger, Step
from dcf.ingest.coded import Book, Chunk, CodedPart
from dcf.ingest.formats.batches import Places
from dcf.ingest.formats.declarations import Declarations
from dcf.ingest.formats.sources import Span
from dcf.ingest.log import Remarks
from dcf.ingest.shelf import DamagedRows, Shelved
from dcf.options.table import TableOptions
from dcf.store.files import children, each, filesystem, is_local, read_file, remove, write_file
from dcf.version import __version__

_LAYOUT = 2
"""Raise it when a part's coding changes."""
_INDEX, _MERGER = "index", "units"
T = TypeVar("T", CodedPart, Merger)
_OURS = re.compile(r"(index|units|[0-9a-f]{32}\.(part|rows|work))(\.\w+\.partial)?")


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


def _seal(name: str, body: bytes) -> bytes:
    return hashlib.sha256(f"{_LAYOUT} {name}".encode() + body).hexdigest().encode()


def save(folder: str, name: str, content: CodedPart | Merger | dict[str, Any]) -> None:
    body = json.dumps(content, default=_plain).encode()
    write_file(f"{folder}/{name}", _seal(name, body) + b"\n" + body)


def _load(folder: str, name: str) -> Any:
    """None unless it is there, intact, and under its own name."""
    seal, _, body = (read_file(f"{folder}/{name}") or b"").partition(b"\n")
    return json.loads(body) if seal == _seal(name, body) else None


def _part(record: dict[str, Any], folder: str) -> CodedPart:
    def chunk(rows: int, arrays: dict[str, Any], books: dict[str, Any]) -> Chunk:
        for book in books.values():
            book["packed"] = Shelved(folder, **book["packed"])
        return Chunk(rows, Shelved(folder, **arrays), {r: Book(**b) for r, b in books.items()})

    record["span"] = Span(*record["span"])
    record["chunks"] = [chunk(**described) for described in record["chunks"]]
    record["places"], record["remarks"] = Places(**record["places"]), Remarks(**record["remarks"])
    record["declarations"] = {
        role: Declarations(said["labels"], set(map(tuple, said["orders"])), said["ordered"])
        for role, said in record["declarations"].items()
    }
    return CodedPart(**record)


def _merger(record: dict[str, Any], folder: str) -> Merger:
    steps = [Step(file, start, Shelved(folder, **key)) for file, start, key in record["steps"]]
    return Merger(steps, Shelved(folder, **record["codebook"]))


def _groups(kept: CodedPart | Merger) -> Iterator[Shelved]:
    if isinstance(kept, Merger):
        groups = [kept.codebook, *(step.key for step in kept.steps)]
    else:
        books = (book.packed for chunk in kept.chunks for book in chunk.books.values())
        groups = [*(chunk.arrays for chunk in kept.chunks), *books]
    return (group for group in groups if isinstance(group, Shelved))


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
    return next(filter(None, (_load(folder, _INDEX) for folder in folders)), {})


class Cache:
    """Whoever uses it holds the lock of `folder`. Parts are taken over from `earlier` folders."""

    def __init__(self, folder: str, earlier: Sequence[str] = ()) -> None:
        self.folder, self._earlier = folder, earlier
        self.suspect = False
        """Whether damage has come to light, so that each part is to be checked before its use."""
        self._found = set(children(folder))
        self._used: set[str] = set()
        self._merger: Merger | None = None
        self._listings: dict[str, set[str]] = {}

    def begin(self) -> None:
        """Look at the folders afresh, before a pass over the parts."""
        self._listings = {folder: set(children(folder)) for folder in (self.folder, *self._earlier)}
        self._used.clear()

    def find(self, name: str) -> CodedPart | None:
        return self._find(name, _part)

    def find_merger(self) -> Merger | None:
        return self._find(_MERGER, _merger)

    def _find(self, name: str, build: Callable[[dict[str, Any], str], T]) -> T | None:
        for folder, names in self._listings.items():
            if name not in names or (record := _load(folder, name)) is None:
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

    def use(self, name: str, kept: CodedPart | Merger) -> None:
        self._used |= {name, *(group.file for group in _groups(kept))}

    def use_merger(self, merger: Merger) -> None:
        self._merger = merger
        self.use(_MERGER, merger)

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
        if index and self._merger:
            save(self.folder, _MERGER, self._merger)
        if index:
            save(self.folder, _INDEX, index)
        self._remove_all_but({_INDEX, *self._used} if index else set())
        for folder in self._earlier if not is_local(self.folder) else ():
            if _INDEX in self._listings.get(folder, ()):  # Its parts were copied, and not linked.
                Cache(folder)._remove_all_but({_INDEX})

    def undo(self) -> None:
        """The input is refused, so nothing of it is to stay."""
        self._remove_all_but(self._found)
