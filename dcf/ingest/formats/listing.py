"""The files behind a path, folder, glob or URL. None is left out because it could not be seen."""

import glob
import os
import posixpath
import re
import stat
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, Literal
from urllib.parse import unquote

from dcf.core.errors import InputError, nearest
from dcf.ingest.formats.faults import reading
from dcf.ingest.values.text import natural_key
from dcf.store.faults import redact
from dcf.store.files import (
    FileSystem,
    Location,
    absolute,
    each,
    filesystem,
    is_local,
    unless_absent,
)

_TABLE_NAME = re.compile(
    r"\.(csv|tsv|tab|psv|txt|parquet|parq|pq|jsonl|ndjson|json|xlsx|xlsm|dta|zip|gz|bz2|xz|zst)$",
    re.IGNORECASE,
)
_NATIVE_NAME = re.compile(
    r"\.(rda|rdata|rds|sav|zsav|por|sas7bdat|xpt|feather|arrow|arrows|ipc)$", re.IGNORECASE
)
"""A program's own formats. Such a file often lies beside its export, which has the same stem."""
_HIDDEN = re.compile(r"(^|/)(\.|_[^/=]*(/|$)|~\$|lost\+found(/|$))")
OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "abfs", "abfss", "az")
DELTA_LOG = "_delta_log"
_PARTITIONS = re.compile(r"(/[^/=]*=[^/]*)+$")
_CONTENT_TAGS = ("ETag", "etag", "md5Hash", "crc32c")
_TIMES = ("generation", "mtime", "LastModified", "last_modified", "created")
SETTLING_SECONDS = 2.5
"""Some disks tell time in steps of 2 s, so a younger file could change and keep its times."""
_EXPORT = "Export its current rows to Parquet or CSV, and give dcf those."
_LOGS = {
    rf"{DELTA_LOG}(/|$)": ("a Delta table", "Name that table's own folder, by itself."),
    r"metadata/[^/]*(\.metadata\.json(\.gz)?|version-hint\.text)$": ("an Iceberg table", _EXPORT),
    r"\.hoodie(/|$|_partition_metadata)": ("a Hudi table", _EXPORT),
    r"delete_delta_\d+_\d+": ("a transactional Hive table", _EXPORT),
}


@dataclass(frozen=True)
class FileState:
    """A file as it was at one moment."""

    source: str
    path: str
    name: str
    size: int = 0
    stamp: str = ""
    """Any write changes it, and it is the same on every machine that shares the file."""
    seal: str = ""
    """If this is not blank, the file has the same content for as long as it has the same seal."""
    digest: str = ""

    def now(self) -> "FileState":
        """The file's state at present. It has a digest only if the storage gives one."""
        if is_local(self.source):
            found = os.stat(self.path)
            # A program can put back the time of the last write, but not that of the last change.
            stamp = f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
            settled = time.time() - max(found.st_mtime, found.st_ctime) > SETTLING_SECONDS
            seal = f"{stamp} {found.st_ino} {self.path}" if settled else ""
            return replace(self, size=found.st_size, stamp=stamp, seal=seal, digest="")
        info = filesystem(self.source)[0].info(self.path)
        tag = next((f"{info[key]} {info['size']}" for key in _CONTENT_TAGS if info.get(key)), "")
        stamp = tag or " ".join(str(info.get(key)) for key in ("size", *_TIMES))
        return replace(self, size=info.get("size") or 0, stamp=stamp, seal="", digest=tag)


@dataclass(frozen=True)
class Contents:
    source: Any
    """A dataframe, or an absolute path or URL."""
    kind: Literal["frame", "file", "files", "delta"]
    """A folder or a pattern gives "files", however few."""
    files: list[FileState] = field(default_factory=list)
    """In the order in which they are read; for a Delta table, the files of its log."""
    ignored: list[str] = field(default_factory=list)
    fingerprint: str = ""
    """Follows the content, and not its names or times. Blank until it is `identified`."""
    lengths: tuple[int, ...] = ()
    """Of a dataframe's partitions, once it is identified."""


def _states(url: str, paths: Sequence[str], root: str) -> list[FileState]:
    def state(path: str) -> FileState:
        # Below the root, and without a URL's query, which may be a secret.
        name = re.sub(r"\?.*=.*", "", path.removeprefix(root)).lstrip("/")
        with reading(name):
            return FileState(url, path, name).now()

    return each(url, state, paths)


def list_files(source: Location) -> Contents:
    fs, path = filesystem(source)
    url, shown, local = absolute(source), redact(str(source)), is_local(source)
    with reading(shown):
        kind = _kind(fs, path, local)
        if kind == "file":
            root = posixpath.dirname(path.split("?")[0])
            return Contents(url, "file", _states(url, [path], root))
        if kind == "directory":
            root, pattern = path, ""
        elif kind:
            raise InputError(f"{shown} is a pipe or a device. Save the table to a file first.")
        elif glob.has_magic(path):
            root = posixpath.dirname(re.split(r"[*?\[]", path)[0])
            pattern = path.removeprefix(root).strip("/")
        else:
            folder, name = posixpath.split(path)
            hint = nearest(name, os.listdir(folder) if local and os.path.isdir(folder) else [])
            raise InputError(f"There is no file or folder {shown}.{hint}")
        if local:
            parts = pattern.split("/") if pattern else []
            found = set(_local_files(root, parts, ()) if _kind(fs, root, local) else ())
        else:
            found = _remote_files(fs, url.split("://")[0], path, bool(pattern))
        log = sorted(p for p in found if posixpath.dirname(p) == f"{root}/{DELTA_LOG}")
        if log and not pattern:
            return Contents(url, "delta", _states(url, log, root))
        matched = {posixpath.dirname(file) for file in found if not file.endswith("/")}
        refuse_logged_tables(found, shown, fs, matched if pattern else [root])
    paths, ignored = choose_tables(found, root)
    if not paths:
        raise InputError(f"There are no table files in {shown}.")
    paths = _each_once(paths, root) if local else paths
    return Contents(url, "files", _states(url, paths, root), ignored)


def _kind(fs: FileSystem, path: str, local: bool) -> str | None:
    """fsspec's own `isfile` and `isdir` answer no when the storage fails."""
    with unless_absent():
        return str(fs.info(os.path.realpath(path) if local else path)["type"])
    return "other" if local and os.path.exists(path) else None


def _remote_files(fs: FileSystem, protocol: str, path: str, is_pattern: bool) -> set[str]:
    # Where there are real folders, fsspec would pass over those that it cannot list.
    strict = {} if protocol in OBJECT_STORES else {"on_error": "raise"}
    if not is_pattern:
        return set(fs.find(path, **strict))
    found = set()
    for match, info in fs.glob(path, detail=True, **strict).items():
        found |= set(fs.find(match, **strict)) if info["type"] == "directory" else {match}
    return found


def _local_files(folder: str, pattern: Sequence[str], above: tuple[str, ...]) -> Iterator[str]:
    """The files in `folder` that the parts of a glob match, or lie in what they match.

    Links are followed, but for those back to a folder `above`. Of a hidden folder, only the
    entries are given, for they may show a table's log.
    """
    if (real := os.path.realpath(folder)) in above:
        return
    with reading(folder):
        names = os.listdir(folder)
    if pattern and pattern[0] == "**":
        yield from _local_files(folder, pattern[1:], above)
    for name in names:
        path = posixpath.join(folder, name)
        if pattern and not fnmatchcase(name, pattern[0]):
            continue
        if _HIDDEN.search(name):
            listed = name == DELTA_LOG and os.path.isdir(path)
            yield from _local_files(path, (), (*above, real)) if listed else [f"{path}/"]
            continue
        rest = pattern if pattern and pattern[0] == "**" else pattern[1:]
        with reading(path):
            mode = os.stat(path).st_mode  # A link to nothing may stand for a share that is gone.
        if stat.S_ISDIR(mode):
            yield from _local_files(path, rest, (*above, real))
        elif not rest and stat.S_ISREG(mode):
            yield path


def _each_once(paths: list[str], root: str) -> list[str]:
    """Without a second way to a file, such as through a link named latest."""
    first: dict[tuple[str, str], str] = {}
    for path in paths:
        columns = repr(hive_partitions(path.removeprefix(root)))
        first.setdefault((os.path.realpath(path), columns), path)
    return list(first.values())


def choose_tables(paths: Collection[str], root: str) -> tuple[list[str], list[str]]:
    """The tables and the other files among `paths`, without hidden files and markers."""
    visible = sorted(
        (p for p in paths if not _HIDDEN.search(p.removeprefix(root))), key=natural_key
    )
    stems = {_TABLE_NAME.sub("", _TABLE_NAME.sub("", path)) for path in visible}

    def is_table(path: str) -> bool:
        if _NATIVE_NAME.search(path):
            return _NATIVE_NAME.sub("", path) not in stems
        return bool(_TABLE_NAME.search(path))

    # Warehouses write their parts without an extension.
    tables = list(filter(is_table, visible)) or visible
    return tables, sorted(set(visible) - set(tables))


def hive_partitions(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def _entries(fs: FileSystem, folder: str) -> list[str]:
    """What a folder beside the input holds. One that the user may not list is no fault."""
    with suppress(PermissionError), unless_absent():
        return list(fs.ls(folder, detail=False))
    return []


def _around(fs: FileSystem, folders: Collection[str]) -> Iterator[str]:
    """The entries of each folder of which one of `folders` may be the data or a partition."""
    tops = {_PARTITIONS.sub("", folder) for folder in folders}
    for top in sorted((tops | {top.removesuffix("/data") for top in tops}) - {""}):
        for entry in _entries(fs, top):
            yield entry
            if entry.rstrip("/").endswith("/metadata"):
                yield from _entries(fs, entry)


def refuse_logged_tables(
    paths: Collection[str], shown: str, fs: FileSystem | None = None, folders: Collection[str] = ()
) -> None:
    """Refuse the files of a table that keeps deleted rows, where only a log says which count.

    That log is among the `paths`, or around `folders`.
    """
    listed = "\n".join([*paths, *(_around(fs, folders) if fs else ())])
    for marker, (what, fix) in _LOGS.items():
        if found := re.search(f"(^|/){marker}", listed, re.MULTILINE):
            folder = listed[listed.rfind("\n", 0, found.start()) + 1 : found.start()]
            named = f" ({posixpath.basename(folder)})" if folder else ""
            raise InputError(
                f"{shown} holds files of {what}{named}, which keep rows that were deleted or "
                f"replaced. {fix}"
            )
