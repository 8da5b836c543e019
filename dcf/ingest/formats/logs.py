"""Tables whose files keep deleted rows, so that only a log says which rows count."""

import posixpath
import re
from collections.abc import Collection, Iterator

from dcf.core.errors import InputError
from dcf.store.faults import is_outage
from dcf.store.files import FileSystem

DELTA_LOG = "_delta_log"
_PARTITIONS = re.compile(r"(/[^/=]*=[^/]*)+$")
_EXPORT = "Export its current rows to Parquet or CSV, and give dcf those."
_LOGS = {
    rf"{DELTA_LOG}(/|$)": ("a Delta table", "Name that table's own folder, by itself."),
    r"metadata/[^/]*(\.metadata\.json(\.gz)?|version-hint\.text)$": ("an Iceberg table", _EXPORT),
    r"\.hoodie(/|$|_partition_metadata)": ("a Hudi table", _EXPORT),
    r"delete_delta_\d+_\d+": ("a transactional Hive table", _EXPORT),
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
    """Refuse files that belong to such a table. Its log is among them, or around `folders`."""
    listed = "\n".join([*paths, *(_around(fs, folders) if fs else ())])
    for marker, (what, fix) in _LOGS.items():
        if found := re.search(f"(^|/){marker}", listed, re.MULTILINE):
            folder = listed[listed.rfind("\n", 0, found.start()) + 1 : found.start()]
            named = f" ({posixpath.basename(folder)})" if folder else ""
            raise InputError(
                f"{shown} holds files of {what}{named}, which keep rows that were deleted or "
                f"replaced. {fix}"
            )
