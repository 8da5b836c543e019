"""Stata, SPSS and SAS files, in which numbers may have value labels."""

import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import pandas as pd

from dcf.core.errors import InputError
from dcf.ingest.formats.faults import optional_reader
from dcf.ingest.formats.frames import from_series
from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading, repeated, value_labels
from dcf.ingest.formats.sources import TableFile

_READSTAT_ROWS = 2**21
"""ReadStat finds a row by passing all those before it, so it is asked for many at once."""
_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_XPORT_RECORD = 80


def _pieces(
    file: TableFile,
    parts: Iterator[pd.DataFrame],
    columns: Mapping[str, str],
    constants: dict[str, str | None],
    labels: Mapping[str, Mapping[Any, str]],
) -> Iterator[Piece]:
    """`columns` are by role, and `labels` by column."""
    by_role = {role: value_labels(labels.get(name, {})) for role, name in columns.items()}
    row = 1
    for part in parts:
        arrays = {role: from_series(part[name]) for role, name in columns.items()}
        yield Piece(arrays | repeated(constants, len(part)), file.name, row, by_role)
        row += len(part)


def read_stata(file: TableFile, reading: Reading) -> Iterator[Piece]:
    # A reader that has been asked for labels no longer reads long strings, so each has its own.
    with file.open() as stream, pd.read_stata(stream, iterator=True) as reader:
        header, label_sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to ask which set of labels a column uses.
        used = zip(header, reader._lbllist, strict=True)
        labels = {column: label_sets.get(name, {}) for column, name in used}
    with (
        file.open() as stream,
        pd.read_stata(stream, chunksize=PIECE_ROWS, convert_categoricals=False) as reader,
    ):
        positions, constants = reading.locate(header, file)
        columns = {role: header[i] for role, i in positions.items()}
        yield from _pieces(file, reader, columns, constants, labels)


def read_readstat(form: str, file: TableFile, reading: Reading) -> Iterator[Piece]:
    """Values that the file declares to be missing are missing."""
    program = _PROGRAMS[form]
    library = optional_reader("pyreadstat", program.lower(), f"{file.name} was saved by {program}")
    read = getattr(library, f"read_{form}")
    encoding = {"encoding": reading.options.encoding} if form != "por" else {}
    with ExitStack() as stack:
        path = file.local_path or _local_copy(file, stack)
        if form == "xport":
            _refuse_faulty_transport(path, file.name)
        about = read(path, metadataonly=True, **encoding)[1]
        positions, constants = reading.locate(about.column_names, file)
        columns = {role: about.column_names[i] for role, i in positions.items()}

        def parts() -> Iterator[pd.DataFrame]:
            wanted, done = sorted(set(columns.values())), 0
            while about.number_rows is None or about.number_rows < 0 or done < about.number_rows:
                rows = {"row_offset": done, "row_limit": _READSTAT_ROWS}
                yield (part := read(path, usecols=wanted, **rows, **encoding)[0])
                if len(part) < _READSTAT_ROWS:
                    break
                done += len(part)

        yield from _pieces(file, parts(), columns, constants, about.variable_value_labels)


def _local_copy(file: TableFile, stack: ExitStack) -> str:
    """ReadStat would take a stream's failure for the end of the file."""
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "table")
    with file.open() as stream, open(path, "wb") as copy:
        shutil.copyfileobj(stream, copy)
    return path


def _refuse_faulty_transport(path: str, name: str) -> None:
    """A transport file does not count its rows, so whatever follows them would be read as more."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        member = b"HEADER RECORD*******MEMB"
        if content.find(member) != content.rfind(member):
            raise InputError(f"{name} holds several SAS data sets. Save the trial's by itself.")
        if len(content) % _XPORT_RECORD:
            raise InputError(f"{name} ends in the middle of a record. Copy it again, whole.")
