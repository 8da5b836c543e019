"""Where one task of an ingest leaves arrays for another, since a table may not fit in memory."""

import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain, pairwise
from typing import IO

import numpy as np

from dcf.core.errors import StoreError
from dcf.core.reduction import Arrays
from dcf.store.files import read_file, redact, remove, write_file
from dcf.store.scratch import pack, unpack

MEMORY_BYTES = 2**24

Stored = Callable[[], Arrays]
"""Call it to get the arrays back."""


class LocalSpill:
    """For the threads of one process: in memory while the arrays are few, and then in a file.

    The file has no name, so it is freed however the process ends. For the same reason nothing else
    can damage it or take it for its own, and it needs neither header nor checksum.
    """

    def __init__(self) -> None:
        self._held, self._lock = 0, threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, groups: Sequence[Arrays]) -> list[Stored]:
        with self._lock:
            self._held += sum(array.nbytes for arrays in groups for array in arrays.values())
            if self._held <= MEMORY_BYTES:
                return [arrays.copy for arrays in groups]
            try:
                return [*map(self._write, groups)]
            except OSError as error:
                raise StoreError(
                    f"Cannot write scratch data in {tempfile.gettempdir()}: {error.strerror}. Free "
                    "some space there, or set TMPDIR to another folder."
                ) from None

    def _write(self, arrays: Arrays) -> Stored:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        offset = self._file.seek(0, 2)
        for array in arrays.values():
            unwritten = np.ascontiguousarray(array).view(np.uint8).data
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        layout = {name: (array.dtype, array.nbytes) for name, array in arrays.items()}
        return partial(self._read, self._file, offset, layout)

    def _read(self, file: IO[bytes], at: int, layout: dict[str, tuple[np.dtype, int]]) -> Arrays:
        with self._lock:
            file.seek(at)
            return {name: np.frombuffer(file.read(n), dtype) for name, (dtype, n) in layout.items()}

    def close(self) -> None:
        with self._lock:
            if self._file is not None:
                self._file.close()


class DamagedRows(StoreError):
    """What was put aside has not come back as it was."""


@dataclass(frozen=True, slots=True)
class SpiltGroup:
    """One group of arrays. Call it to get them back."""

    folder: str
    file: str
    start: int
    stop: int
    checksum: str
    """Tells the group from another one that is intact, but in the wrong place."""

    def __call__(self) -> Arrays:
        url = f"{self.folder}/{self.file}"
        content = read_file(url, self.start, self.stop) or b""
        arrays = unpack(content) if content.endswith(bytes.fromhex(self.checksum)) else None
        if arrays is None:
            raise DamagedRows(
                f"The working file {redact(url)} is missing or corrupt. Check the storage, and "
                "repeat the command."
            )
        return arrays


@dataclass(frozen=True)
class SharedSpill:
    """In files of a folder that every worker sees, and that may outlast the run."""

    folder: str

    def put(self, groups: Sequence[Arrays]) -> list[SpiltGroup]:
        """One file for all `groups`. Its name is new, so that no task spoils another's."""
        file, packed = f"{uuid.uuid4().hex}.rows", [*map(pack, groups)]
        if groups:
            write_file(f"{self.folder}/{file}", b"".join(chain.from_iterable(packed)))
        sizes = (sum(map(len, pieces)) for pieces in packed)
        edges = pairwise(accumulate(sizes, initial=0))
        return [
            SpiltGroup(self.folder, file, start, stop, checksum=pieces[-1].hex())
            for pieces, (start, stop) in zip(packed, edges, strict=True)
        ]

    def close(self) -> None:
        remove(self.folder)


Spill = LocalSpill | SharedSpill
"""`put` keeps groups of flat arrays, each to be had back by itself, and `close` frees them all."""


def join(parts: Sequence[Arrays]) -> Arrays:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
