"""The files behind a path, folder, glob or URL, and the bytes inside them."""

import bz2
import glob
import gzip
import lzma
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, Literal
from urllib.parse import unquote

import pyarrow as pa

from dcf.errors import DcfError, InputError, nearest
from dcf.ingest.account import Remarks
from dcf.ingest.values.text import natural_key
from dcf.labels import counted, listing
from dcf.store.files import FileSystem, Location, filesystem, is_local, redact

Format = Literal["text", "json", "parquet", "xlsx", "stata"]

_TABLE_NAME = re.compile(
    r"\.(csv|tsv|tab|psv|txt|parquet|parq|pq|jsonl|ndjson|json|xlsx|xlsm|dta|zip|gz|bz2|xz|zst)$",
    re.IGNORECASE,
)
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
}
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xff\xfe\0\s]*(\[[\0\s]*)?\{[\0\s]*"')
_MAX_NESTING = 4


@dataclass(frozen=True)
class TableFile:
    name: str
    """For messages."""
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    partitions: dict[str, str | None]
    """Columns that the path holds, as in day=3/part-0.parquet."""


@dataclass(frozen=True)
class Listing:
    fs: FileSystem
    paths: list[str]
    """In the order in which they are read."""
    ignored: list[str]
    root: str
    """The folder that was named, or that holds the file or the glob's first wildcard."""

    def name(self, path: str) -> str:
        """`path` below the root, without a URL's query, which may be a secret."""
        return re.sub(r"\?.*=.*", "", path.removeprefix(self.root)).lstrip("/")


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a failure to read `name` into a message.

    Every library has errors of its own for a damaged file or a failed request, many of them
    plain KeyError or ValueError, so no narrower net catches them.
    """
    try:
        yield
    except (DcfError, MemoryError):
        raise
    except UnicodeDecodeError as error:
        near = error.object[max(0, error.start - 20) : error.end + 20]
        raise InputError(
            redact(f"Cannot decode {name} near {near!r}. Give its encoding with --encoding.")
        ) from None
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise InputError(
            redact(f"Cannot read {name}: {reason.splitlines()[0].rstrip('.')}. ")
            + "Check that it is a complete table and that you may read it."
        ) from None


def list_files(source: Location) -> Listing:
    fs, path = filesystem(source)
    shown = redact(str(source))
    with reading(shown):
        if fs.isfile(path):
            return Listing(fs, [path], [], posixpath.dirname(path.split("?")[0]))
        if fs.isdir(path):
            root, found = path, fs.find(path, **({"followlinks": True} if is_local(source) else {}))
        elif glob.has_magic(path):
            root = posixpath.dirname(re.split(r"[*?\[]", path)[0])
            found = [file for match in fs.glob(path) for file in fs.find(match)]
        elif fs.exists(path):
            raise InputError(f"{shown} is a pipe or a device. Save the table to a file first.")
        else:
            folder, name = posixpath.split(path)
            beside = fs.ls(folder, detail=False) if is_local(source) and fs.isdir(folder) else []
            hint = nearest(name, map(posixpath.basename, beside))
            raise InputError(f"There is no file or folder {shown}.{hint}")
    paths, ignored = _choose_tables(set(found), root)
    if not paths:
        raise InputError(f"There are no table files in {shown}.")
    return Listing(fs, paths, ignored, root)


def _choose_tables(paths: set[str], root: str) -> tuple[list[str], list[str]]:
    """The tables and the other files among `paths`, without hidden files and markers."""
    visible = sorted(
        (p for p in paths if not re.search(r"(^|/)(\.|_[^/=]*(/|$)|~\$)", p.removeprefix(root))),
        key=natural_key,
    )
    # Warehouses write their parts without an extension.
    tables = [path for path in visible if _TABLE_NAME.search(path)] or visible
    return tables, sorted(set(visible) - set(tables))


def hive_partitions(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def table_files(source: Location, remarks: Remarks) -> Iterator[tuple[TableFile, Format]]:
    """Each table in `source` with its format, which its first bytes tell better than its name."""
    files = list_files(source)
    _remark_on_files(files.paths, files.ignored, remarks)
    for path in files.paths:
        name = files.name(path)
        opener: Any = (
            partial(open, path, "rb") if is_local(source) else partial(files.fs.open, path)
        )
        with reading(name):
            yield from _unpack(TableFile(name, opener, hive_partitions(name)), remarks, 0)


def _remark_on_files(tables: list[str], ignored: list[str], remarks: Remarks) -> None:
    if len(tables) > 1:
        remarks.note(f"The table is in {counted(len(tables), 'file')}.")
    if ignored:
        names = listing(map(posixpath.basename, ignored))
        remarks.warn(f"Files that are not named like tables were not read: {names}.")


def _unpack(file: TableFile, remarks: Remarks, depth: int) -> Iterator[tuple[TableFile, Format]]:
    if depth > _MAX_NESTING:
        raise InputError(f"{file.name} is packed too many times over. Unpack it first.")
    with file.open() as stream:
        head = stream.read(256)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, head):
            inner = replace(file, open=partial(_decompressed, file, decompress))
            yield from _unpack(inner, remarks, depth + 1)
            return
    if head.startswith(b"PK\x03\x04"):
        yield from _unzip(file, remarks, depth)
    elif head.startswith(b"PAR1"):
        yield file, "parquet"
    elif head.startswith(b"<stata_dta>") or file.name.lower().endswith(".dta"):
        yield file, "stata"
    elif head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{file.name} is an old or password-protected Excel workbook. Save it as .xlsx or CSV."
        )
    elif _JSON_START.match(head) or (head and file.name.lower().endswith((".jsonl", ".ndjson"))):
        yield file, "json"
    else:
        yield file, "text"


@contextmanager
def _decompressed(file: TableFile, decompress: Callable[[IO[bytes]], Any]) -> Iterator[IO[bytes]]:
    with file.open() as raw, decompress(raw) as stream:
        yield stream


def _unzip(file: TableFile, remarks: Remarks, depth: int) -> Iterator[tuple[TableFile, Format]]:
    with file.open() as raw, zipfile.ZipFile(raw) as archive:
        names = {name for name in archive.namelist() if not name.endswith("/")}
        if "xl/workbook.xml" in names:
            yield file, "xlsx"
            return
        members, ignored = _choose_tables(names, "")
        if not members or {"content.xml", "xl/workbook.bin"} & names:
            raise InputError(f"There is no CSV, Parquet or xlsx table in {file.name}.")
        _remark_on_files(members, ignored, remarks)
        for member in members:
            partitions = file.partitions | hive_partitions(member)
            inner = TableFile(f"{file.name}/{member}", partial(archive.open, member), partitions)
            yield from _unpack(inner, remarks, depth + 1)
