"""Arrays in files of a folder that every worker sees, each group with a checksum."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np

from dcf.core.errors import StoreError
from dcf.ingest.scratch import Arrays
from dcf.store.files import read_file, redact, remove, write_file

_ALIGNMENT = 8


class DamagedRows(StoreError):
    """What was put aside has not come back as it was."""


@dataclass(frozen=True, slots=True)
class Shelved:
    """One group of arrays. Call it to get them back."""

    folder: str
    file: str
    start: int
    stop: int
    checksum: int
    layout: Sequence[tuple[str, str, int, int]]
    """Each array's name, type, length, and offset from `start`."""

    def __call__(self) -> Arrays:
        url = f"{self.folder}/{self.file}"
        content = read_file(url, self.start, self.stop) or b""
        if len(content) != self.stop - self.start or google_crc32c.value(content) != self.checksum:
            raise DamagedRows(
                f"The working file {redact(url)} is missing or corrupt. Check the storage, and "
                "repeat the command."
            )
        return {name: np.frombuffer(content, kind, n, at) for name, kind, n, at in self.layout}


@dataclass(frozen=True)
class Shelf:
    folder: str

    def put(self, groups: Sequence[Arrays]) -> list[Shelved]:
        """One file for all `groups`. Its name is new, so that no task spoils another's."""
        file, start, contents, shelved = f"{uuid.uuid4().hex}.rows", 0, [], []
        for arrays in groups:
            layout, pieces, size = [], [], 0
            for name, array in arrays.items():
                layout.append((name, array.dtype.str, len(array), size))
                padding = -array.nbytes % _ALIGNMENT
                pieces += [np.ascontiguousarray(array).data, memoryview(bytes(padding))]
                size += array.nbytes + padding
            contents.append(content := b"".join(pieces))
            checksum = google_crc32c.value(content)
            shelved.append(Shelved(self.folder, file, start, start + size, checksum, layout))
            start += size
        if groups:
            write_file(f"{self.folder}/{file}", b"".join(contents))
        return shelved

    def close(self) -> None:
        remove(self.folder)
