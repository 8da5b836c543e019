"""A place to put arrays aside: memory while they are few, then an anonymous file."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from dcf.errors import StoreError

MEMORY_BYTES = 128 * 2**20

Arrays = dict[str, np.ndarray]
Stored = Callable[[], Arrays]
"""Call it to get the arrays back."""


class Scratch:
    """The file has no name, so the system frees it however the process ends."""

    def __init__(self) -> None:
        self._held = 0
        self._file: IO[bytes] | None = None

    def put(self, arrays: Arrays) -> Stored:
        self._held += sum(array.nbytes for array in arrays.values())
        if self._held <= MEMORY_BYTES:
            return arrays.copy
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            offset = self._file.seek(0, 2)
            for array in arrays.values():
                unwritten = np.ascontiguousarray(array).view(np.uint8).data
                while unwritten:
                    unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise StoreError(
                f"Cannot write scratch data in {tempfile.gettempdir()}: {error.strerror}. Free "
                "some space there, or set TMPDIR to another folder."
            ) from None
        layout = {name: (array.dtype, array.nbytes) for name, array in arrays.items()}
        return partial(_load, self._file, offset, layout)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def _load(file: IO[bytes], offset: int, layout: dict[str, tuple[np.dtype, int]]) -> Arrays:
    file.seek(offset)
    return {name: np.frombuffer(file.read(size), dtype) for name, (dtype, size) in layout.items()}
