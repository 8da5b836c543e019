"""The tables in a source's files, unpacked, each with its format."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa

from dcf.core.errors import InputError
from dcf.core.labels import counted, listing
from dcf.ingest.formats.listing import choose_tables, hive_partitions
from dcf.ingest.formats.logs import refuse_logged_tables
from dcf.ingest.formats.signatures import HEAD_BYTES, Format, format_of, unread_format
from dcf.ingest.log import Remarks
from dcf.store.files import filesystem, is_local

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
}
_ZIPPED_DOCUMENTS = {
    "content.xml": "an OpenDocument file",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers file",
}
_ZIP = b"PK\x03\x04"
_MAX_NESTING = 4


class Span(NamedTuple):
    """A stretch of a file: row groups of Parquet, or the rows of text between two byte offsets."""

    start: int = 0
    stop: int | None = None
    skipped: int = 0
    """The rows before it, as far as they are known. Its own are numbered on from there."""


WHOLE = Span()


@dataclass(frozen=True)
class TableFile:
    name: str
    """For messages."""
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    partitions: dict[str, str | None]
    """Columns that the path holds, as in day=3/part-0.parquet."""
    local_path: str | None = None
    """Where it lies as it is, if on a disk."""
    span: Span = WHOLE

    @contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        with self.open() as stream:
            yield stream if stream.seekable() else io.BytesIO(stream.read())


def table_file(source: str, path: str, name: str, span: Span = WHOLE) -> TableFile:
    """One of the files of `source`."""
    local = is_local(source)
    opener: Any = partial(open, path, "rb") if local else partial(filesystem(source)[0].open, path)
    return TableFile(name, opener, hive_partitions(name), path if local else None, span)


def is_packed(head: bytes) -> bool:
    return any(re.match(magic, head) for magic in (*_DECOMPRESSORS, _ZIP))


def remark_on_files(tables: list[str], ignored: list[str], remarks: Remarks) -> None:
    if len(tables) > 1:
        remarks.note(f"The table is in {counted(len(tables), 'file')}.")
    if ignored:
        names = listing(map(posixpath.basename, ignored))
        remarks.warn(f"Files that are not named like tables were not read: {names}.")


def unpack(file: TableFile, remarks: Remarks, depth: int = 0) -> Iterator[tuple[TableFile, Format]]:
    if depth > _MAX_NESTING:
        raise InputError(f"{file.name} is packed too many times over. Unpack it first.")
    with file.open() as stream:
        head = stream.read(HEAD_BYTES)
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, head):
            inner = replace(file, open=partial(_decompressed, file, decompress), local_path=None)
            yield from unpack(inner, remarks, depth + 1)
            return
    if head.startswith(_ZIP):
        yield from _unzip(file, remarks, depth)
    else:
        yield file, format_of(head, file.name)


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
        for member in names & _ZIPPED_DOCUMENTS.keys():
            raise unread_format(file.name, _ZIPPED_DOCUMENTS[member])
        refuse_logged_tables(names, file.name)
        members, ignored = choose_tables(names, "")
        if not members:
            raise InputError(f"There is no table in {file.name}.")
        remark_on_files(members, ignored, remarks)
        for member in members:
            partitions = file.partitions | hive_partitions(member)
            inner = TableFile(f"{file.name}/{member}", partial(archive.open, member), partitions)
            yield from unpack(inner, remarks, depth + 1)
