"""The files of Stata, SPSS, SAS and R, in which numbers may have value labels.

rdata parses R's .rds, .rda and .RData files. Only the wanted columns are converted, so a workspace
may hold anything else.
"""

import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dcf.core.errors import InputError
from dcf.core.labels import label_text, tidy
from dcf.ingest.formats.faults import optional_reader, unwarned
from dcf.ingest.formats.frames import from_series
from dcf.ingest.formats.piece import PIECE_ROWS, Piece, Reading, repeated
from dcf.ingest.formats.sources import TableFile

_READSTAT_ROWS = 2**21
"""ReadStat finds a row by passing all those before it, so it is asked for many at once."""
_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_XPORT_RECORD = 80
_NA_INTEGER64 = np.iinfo(np.int64).min

RObject = Any
"""rdata's parsed form of any R object."""


def _value_labels(labels: Mapping[Any, str]) -> dict[str, str]:
    """A file's value labels, with each code spelled as its column's values will be."""
    spelled = {tidy(label_text(code)): tidy(label or "") for code, label in labels.items()}
    return {code: label for code, label in spelled.items() if label}


def _pieces(
    file: TableFile,
    parts: Iterator[pd.DataFrame],
    columns: Mapping[str, str],
    constants: dict[str, str | None],
    labels: Mapping[str, Mapping[Any, str]],
) -> Iterator[Piece]:
    """`columns` are by role, and `labels` by column."""
    by_role = {role: _value_labels(labels.get(name, {})) for role, name in columns.items()}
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


def _kind(node: RObject) -> str:
    return node.info.type.name


def _resolved(node: RObject) -> RObject:
    return node.referenced_object if _kind(node) == "REF" else node


class _RFile:
    def __init__(self, content: bytes, encoding: str | None) -> None:
        from rdata.parser import parse_data

        with unwarned():  # About the file's extension.
            parsed = parse_data(content)
        self.top, self._encoding = parsed.object, encoding or parsed.extra.encoding or "utf-8"

    def _text(self, char: RObject) -> str | None:
        from rdata.conversion import convert_char

        text = convert_char(char, default_encoding=self._encoding)
        return text.decode(self._encoding) if isinstance(text, bytes) else text

    def _pairs(self, node: RObject | None) -> dict[str, RObject]:
        """A pairlist, which is how R keeps attributes and the objects of a workspace."""
        pairs = {}
        while node is not None and _kind(node) == "LIST":
            if node.tag is not None:
                pairs[self._text(_resolved(node.tag).value) or ""] = _resolved(node.value[0])
            node = node.value[1]
        return pairs

    def _vector(self, node: RObject) -> Any:
        if _kind(node) == "STR":
            return [self._text(char) for char in node.value]
        return node.value

    def attribute(self, node: RObject, name: str) -> list[Any]:
        found = self._pairs(node.attributes).get(name)
        return [] if found is None or found.value is None else list(self._vector(found))

    def frames(self, name: str) -> dict[str, RObject]:
        """The data frames by name: the file's objects, and the members of those that are lists."""
        found: dict[str, RObject] = {}
        for label, node in (self._pairs(self.top) or {name: self.top}).items():
            members = {label: node}
            if _kind(node) == "VEC" and not self.attribute(node, "class"):
                names = self.attribute(node, "names") or range(1, len(node.value) + 1)
                prefix = "" if node is self.top else f"{label}$"
                members = {f"{prefix}{n}": m for n, m in zip(names, node.value, strict=True)}
            found |= {
                n: m for n, m in members.items() if "data.frame" in self.attribute(m, "class")
            }
        return found

    def labels(self, column: RObject) -> dict[str, str]:
        """The value labels that haven keeps from Stata, SPSS and SAS."""
        labels = self._pairs(column.attributes).get("labels")
        if labels is None:
            return {}
        names = self.attribute(labels, "names")
        return _value_labels(dict(zip(self.attribute(column, "labels"), names, strict=False)))

    def array(self, column: RObject) -> pa.Array | None:
        """None unless the column has one number, date or word in each row."""
        classes, shape = self.attribute(column, "class"), self.attribute(column, "dim")
        if _kind(column) not in ("STR", "LGL", "INT", "REAL") or np.prod(shape[1:]) != 1:
            return None
        if _kind(column) == "STR":
            return pa.array(self._vector(column), pa.string())
        values = np.ma.getdata(column.value)
        values = values.astype(values.dtype.newbyteorder("="))
        missing = np.ma.getmaskarray(column.value)
        if "integer64" in classes:  # bit64 keeps its integers in the bits of doubles.
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == _NA_INTEGER64)
        missing = (
            missing | (values != values) | np.isin(values, self.attribute(column, "na_values"))
        )
        if bounds := self.attribute(column, "na_range"):
            missing |= (values >= bounds[0]) & (values <= bounds[1])
        values = np.where(missing, values.dtype.type(1), values)
        if "factor" in classes:
            levels = pa.array(self.attribute(column, "levels"), pa.string())
            codes = pa.array(values - 1, mask=missing)
            return pa.DictionaryArray.from_arrays(codes, levels, ordered="ordered" in classes)
        if "Date" in classes:
            return pa.array(np.floor(values).astype(np.int32), pa.date32(), mask=missing)
        ticks = np.round(values * 1e6) if {"POSIXct", "hms"} & set(classes) else values
        if "POSIXct" in classes:
            zone = next(filter(None, self.attribute(column, "tzone")[:1]), "UTC")
            return pa.array(ticks.astype(np.int64), pa.timestamp("us", zone), mask=missing)
        if "hms" in classes:
            return pa.array(ticks.astype(np.int64), pa.time64("us"), mask=missing)
        return pa.array(values, mask=missing)


def read_r(file: TableFile, reading: Reading) -> Iterator[Piece]:
    with file.open() as stream:
        saved = _RFile(stream.read(), reading.options.encoding)
    frames = saved.frames(file.name)
    if not frames:
        raise InputError(f"{file.name} holds no data frame. Save the table with as.data.frame().")
    headers = {name: [n or "" for n in saved.attribute(f, "names")] for name, f in frames.items()}
    chosen = reading.choose_table("data frame", {n: [h] for n, h in headers.items()}, file.name)
    positions, constants = reading.locate(headers[chosen], file)
    arrays, labels = {}, {}
    for role, position in positions.items():
        column = frames[chosen].value[position]
        if (array := saved.array(column)) is None:
            raise InputError(
                f"Column {headers[chosen][position]!r} of {file.name} is a list or a matrix. It "
                "must hold one number, date or word in each row."
            )
        arrays[role], labels[role] = array, saved.labels(column)
    rows = max(map(len, arrays.values()))
    arrays |= repeated(constants, rows)
    for start in range(0, rows, PIECE_ROWS):
        part = {role: array.slice(start, PIECE_ROWS) for role, array in arrays.items()}
        yield Piece(part, file.name, start + 1, labels)
