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
from typing import IO, Any, Literal

import pyarrow as pa

from dcf.core.errors import InputError
from dcf.core.labels import counted, listing
from dcf.ingest.formats.listing import choose_tables, hive_partitions, refuse_logged_tables
from dcf.ingest.log import Remarks

Format = Literal[
    "text", "json", "parquet", "arrow", "xlsx", "stata", "sav", "por", "sas7bdat", "xport", "r"
]

HEAD_BYTES = 512
READABLE = "CSV, Parquet, Arrow, JSON Lines, xlsx, R, Stata, SPSS and SAS"

_READ: dict[bytes, Format] = {
    rb"PAR1": "parquet",
    rb"ARROW1\0|FEA1.*\0|\xff{4}..\0\0": "arrow",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": "stata",
    rb"\$FL[23]": "sav",
    rb".{40}ASCII SPSS PORT FILE|.*SPSSPORT": "por",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n": "r",
    rb'[\xef\xbb\xbf\xff\xfe\0\s]*(\[[\0\s]*)?\{[\0\s]*"': "json",
}
_EXPORT = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it first."
_DATASET = "In Python, open it with xarray or pandas and pass the result to dcf.run."
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": (
        "an old or password-protected Excel workbook",
        "Save it as .xlsx or CSV.",
    ),
    rb"PARE.*\0": ("an encrypted Parquet file", _EXPORT),
    rb"ORC[\0-\x08\x0a-\x1f].*\0": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb".{8}DUCK.\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _EXPORT),
    rb"\x89HDF": ("an HDF5 or NetCDF file", _DATASET),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _DATASET),
    rb"\x80[\x02-\x05]": ("a Python pickle", _DATASET),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x0b\x0e\x0a[\x0c\xc1]": ("an R qs file", "Save it with saveRDS."),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalog", "Name the .sas7bdat file."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Save it as .sas7bdat or with the XPORT engine."),
    rb".{8}ENCRYPTEDSAV": ("a password-protected SPSS file", "Save it without the password."),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image and not a table", _EXPORT),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table\b)": ("a web page (HTML)", _EXPORT),
    rb"(\xef\xbb\xbf)?\s*<\?xml": ("an XML file", _EXPORT),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("packed with LZ4", _UNPACK),
    rb"\xff\x06\0\0sNaPpY": ("packed with Snappy", _UNPACK),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull."),
}
_BY_NAME: dict[str, Format] = {".dta": "stata", ".jsonl": "json", ".ndjson": "json"}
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


def unread_format(name: str, what: str, fix: str = _EXPORT) -> InputError:
    return InputError(f"{name} is {what}, which dcf does not read. {fix}")


def format_of(head: bytes, name: str) -> Format:
    """A file's `head`, its first HEAD_BYTES, tells its format better than its name does."""
    for signature, form in _READ.items():
        if re.match(signature, head, re.DOTALL):
            return form
    for signature, (what, fix) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise unread_format(name, what, fix)
    if name.lower().endswith(".fst"):
        raise unread_format(name, "an R fst file", "Save it with saveRDS.")
    named = (form for suffix, form in _BY_NAME.items() if name.lower().endswith(suffix))
    return next(named, "text") if head else "text"


@dataclass(frozen=True)
class Span:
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


def is_packed(head: bytes) -> bool:
    return any(re.match(magic, head) for magic in (*_DECOMPRESSORS, _ZIP))


def remark_on_files(tables: int, ignored: list[str], remarks: Remarks) -> None:
    if tables > 1:
        remarks.note(f"The table is in {counted(tables, 'file')}.")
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
        remark_on_files(len(members), ignored, remarks)
        for member in members:
            partitions = file.partitions | hive_partitions(member)
            inner = TableFile(f"{file.name}/{member}", partial(archive.open, member), partitions)
            yield from unpack(inner, remarks, depth + 1)
