"""A source as parts that can be read apart: files, stretches of large files, and partitions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from dask.delayed import Delayed

from dcf.core.errors import DcfError
from dcf.ingest.formats import faults
from dcf.ingest.formats.columnar import read_arrow, read_delta, read_parquet, row_group_cuts
from dcf.ingest.formats.delimited import byte_cuts, read_delimited
from dcf.ingest.formats.frames import read_frame, wanted_columns
from dcf.ingest.formats.labelled import read_r, read_readstat, read_stata
from dcf.ingest.formats.listing import OBJECT_STORES, FileState, hive_partitions
from dcf.ingest.formats.objects import read_json, read_xlsx
from dcf.ingest.formats.piece import Piece, Reading
from dcf.ingest.formats.sources import (
    HEAD_BYTES,
    WHOLE,
    Span,
    TableFile,
    format_of,
    is_packed,
    unpack,
)
from dcf.options.table import TableOptions
from dcf.store.files import filesystem, is_local

PART_BYTES = 2**25
PART_ROWS = 2**20
_PACKING = 16
"""Parquet may hold this many times more rows in a byte than text does."""

_READERS: dict[str, Callable[[TableFile, Reading], Iterator[Piece]]] = {
    "text": read_delimited,
    "parquet": read_parquet,
    "json": read_json,
    "xlsx": read_xlsx,
    "stata": read_stata,
    "arrow": read_arrow,
    "r": read_r,
    **{form: partial(read_readstat, form) for form in ("sav", "por", "sas7bdat", "xport")},
}


@dataclass(frozen=True, kw_only=True)
class TablePart(ABC):
    content: str
    """Stands for all that the part is a span of; blank if nothing does."""
    span: Span = WHOLE
    size: int = PART_BYTES
    """Roughly, in bytes."""

    @abstractmethod
    def pieces(self, reading: Reading) -> Iterator[Piece]: ...

    def is_as_found(self) -> bool:
        """Whether this process sees what `content` stands for."""
        return True

    def split(self, options: TableOptions) -> list["TablePart"]:
        return [self]


@dataclass(frozen=True, kw_only=True)
class FilePart(TablePart):
    file: FileState

    @staticmethod
    def whole(file: FileState) -> "FilePart":
        # The name is in its messages, and may hold columns or tell the format.
        content = file.digest and f"{file.digest} {file.name}"
        return FilePart(content=content, size=file.size, file=file)

    def _table_file(self) -> TableFile:
        file, local = self.file, is_local(self.file.source)
        opener: Any = partial(open if local else filesystem(file.source)[0].open, file.path, "rb")
        partitions = hive_partitions(file.name)
        return TableFile(file.name, opener, partitions, file.path if local else None, self.span)

    def pieces(self, reading: Reading) -> Iterator[Piece]:
        with faults.reading(self.file.name):
            for file, form in unpack(self._table_file(), reading.remarks):
                with faults.reading(file.name):
                    yield from _READERS[form](file, reading)

    def is_as_found(self) -> bool:
        with suppress(DcfError), faults.reading(self.file.name):
            return self.file.now().stamp == self.file.stamp
        return False

    def split(self, options: TableOptions) -> list[TablePart]:
        """The cuts follow from the file alone, and not from the workers."""
        cuts: Sequence[int] = ()
        if self.size > PART_BYTES // _PACKING:
            # What is wrong with the file is said when its turn comes.
            with suppress(DcfError), faults.reading(self.file.name):
                cuts = self._cuts(options)
        spans, size = map(Span, [0, *cuts], [*cuts, None]), self.size // (len(cuts) + 1)
        return [replace(self, span=span, size=size) for span in spans]

    def _cuts(self, options: TableOptions) -> Sequence[int]:
        file, source = self._table_file(), self.file.source
        with file.open() as stream:
            head = stream.read(2 * HEAD_BYTES)
        form = None if is_packed(head) else format_of(head[:HEAD_BYTES], file.name)
        if form == "text" and (is_local(source) or source.split("://")[0] in OBJECT_STORES):
            return byte_cuts(head, self.size, PART_BYTES, options)
        return row_group_cuts(file, PART_ROWS) if form == "parquet" else ()


@dataclass(frozen=True, kw_only=True)
class DeltaPart(TablePart):
    url: str

    def pieces(self, reading: Reading) -> Iterator[Piece]:
        with faults.reading(self.url):
            yield from read_delta(self.url, reading)


@dataclass(frozen=True, kw_only=True)
class FramePart(TablePart):
    """Its span counts partitions, or slices of a pandas frame."""

    frame: Any
    """Of pandas; for a partition of Dask, Delayed, and left to the user's scheduler."""
    header: list[str]

    def pieces(self, reading: Reading) -> Iterator[Piece]:
        frame = self.frame.compute() if isinstance(self.frame, Delayed) else self.frame
        return read_frame(frame, reading.columns.locate(self.header, "the dataframe"))


def frame_parts(frame: Any, content: str, reading: Reading) -> list[TablePart]:
    frame = wanted_columns(frame, reading)
    if isinstance(frame, pd.DataFrame):
        slices = [frame.iloc[at : at + PART_ROWS] for at in range(0, len(frame) or 1, PART_ROWS)]
    else:
        slices = frame.to_delayed()
    content = content and f"{content} {PART_ROWS}"
    header, cuts = [*map(str, frame.columns)], range(1, len(slices))
    return [
        FramePart(content=content, span=span, frame=rows, header=header)
        for rows, span in zip(slices, map(Span, [0, *cuts], [*cuts, None]), strict=True)
    ]
