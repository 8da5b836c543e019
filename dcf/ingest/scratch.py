"""A place to put arrays aside: memory while they are few, then an anonymous file."""

import tempfile
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import IO, Protocol

import numpy as np

from dcf.core.errors import StoreError

MEMORY_BYTES = 2**24

Arrays = dict[str, np.ndarray]
Stored = Callable[[], Arrays]
"""Call it to get the arrays back."""


class Keeper(Protocol):
    def put(self, groups: Sequence[Arrays]) -> Sequence[Stored]:
        """Keep groups of flat arrays, each of which can be had back by itself."""

    def close(self) -> None:
        """Free all that it keeps."""


class Scratch:
    """For the threads of one process. The file has no name, so it is freed however that ends."""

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


def join(parts: Sequence[Arrays]) -> Arrays:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
