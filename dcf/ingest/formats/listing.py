"""The files behind a path, folder, glob or URL. None is left out because it could not be seen."""

import glob
import os
import posixpath
import re
import stat
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import unquote

from dcf.core.errors import InputError, nearest
from dcf.ingest.formats.faults import reading
from dcf.ingest.values.text import natural_key
from dcf.store.faults import is_outage, redact
from dcf.store.files import FileSystem, Location, absolute, filesystem, is_local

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
_EXPORT = "Export its current rows to Parquet or CSV, and give dcf those."
_LOGS = {
    rf"{DELTA_LOG}(/|$)": ("a Delta table", "Name that table's own folder, by itself."),
    r"metadata/[^/]*(\.metadata\.json(\.gz)?|version-hint\.text)$": ("an Iceberg table", _EXPORT),
    r"\.hoodie(/|$|_partition_metadata)": ("a Hudi table", _EXPORT),
    r"delete_delta_\d+_\d+": ("a transactional Hive table", _EXPORT),
}


@dataclass(frozen=True)
class FileListing:
    fs: FileSystem
    paths: list[str]
    """In the order in which they are read; for a Delta table, the files of its log."""
    ignored: list[str]
    root: str
    """The folder that was named, or that holds the file or the glob's first wildcard."""
    is_delta: bool = False
    is_one_file: bool = False
    """Whether a file was named, and not a folder or a pattern."""

    def name(self, path: str) -> str:
        """`path` below the root, without a URL's query, which may be a secret."""
        return re.sub(r"\?.*=.*", "", path.removeprefix(self.root)).lstrip("/")


def list_files(source: Location) -> FileListing:
    fs, path = filesystem(source)
    shown, local = redact(str(source)), is_local(source)
    with reading(shown):
        kind = _kind(fs, path, local)
        if kind == "file":
            return FileListing(
                fs, [path], [], posixpath.dirname(path.split("?")[0]), is_one_file=True
            )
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
            found = _remote_files(fs, absolute(source).split("://")[0], path, bool(pattern))
        log = sorted(p for p in found if posixpath.dirname(p) == f"{root}/{DELTA_LOG}")
        if log and not pattern:
            return FileListing(fs, log, [], root, is_delta=True)
        matched = {posixpath.dirname(file) for file in found if not file.endswith("/")}
        refuse_logged_tables(found, shown, fs, matched if pattern else [root])
    paths, ignored = choose_tables(found, root)
    if not paths:
        raise InputError(f"There are no table files in {shown}.")
    return FileListing(fs, _each_once(paths, root) if local else paths, ignored, root)


def _kind(fs: FileSystem, path: str, local: bool) -> str | None:
    """fsspec's own `isfile` and `isdir` answer no when the storage fails."""
    try:
        return str(fs.info(os.path.realpath(path) if local else path)["type"])
    except (FileNotFoundError, NotADirectoryError) as error:
        if is_outage(error):
            raise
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
    try:
        return list(fs.ls(folder, detail=False))
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        if is_outage(error):
            raise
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
