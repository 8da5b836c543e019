"""The small results of finished tasks, kept until their stage is done so that it can resume."""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcf.core.reduction import Sums
from dcf.store.files import read_file, remove, write_file


def _leaves(sums: Mapping[Any, Any], *path: Any) -> Iterator[tuple[str, Any]]:
    for key, value in sums.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, *path, key)
        else:
            yield json.dumps([*path, key]), value


def save_receipt(sums: Sums, url: str) -> Sums:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **dict(_leaves(sums)))
    write_file(url, buffer.getvalue())
    return sums


def load_receipt(url: str) -> Sums | None:
    """The sums, or None if the file is missing, fails its checksums or is an earlier release's."""
    sums: Sums = {}
    try:
        with np.load(io.BytesIO(read_file(url) or b""), allow_pickle=False) as archive:
            for name, array in archive.items():
                *path, last = json.loads(name)
                branch = sums
                for key in path:
                    branch = branch.setdefault(key, {})
                branch[last] = array
    except (OSError, ValueError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile):
        return None
    return sums


@dataclass(frozen=True)
class TileFolder:
    """The `Mirror` of block number `block`."""

    folder: str
    block: int

    def of_layer(self, arm: int, stratum: int) -> "TileFolder":
        return TileFolder(f"{self.folder}/{arm}-{stratum}", self.block)

    def _url(self, targets: int, donors: int) -> str:
        return f"{self.folder}/{targets}-{donors}.npz"

    def take(self, donors: int) -> np.ndarray | None:
        url = self._url(self.block, donors)
        if (tile := load_receipt(url)) is None:
            return None
        with suppress(OSError):  # The same task may be running twice.
            remove(url)
        return tile["bits"]

    def leave(self, donors: int, bits: np.ndarray) -> None:
        with suppress(OSError):  # A full disk is for the results to report.
            save_receipt({"bits": bits}, self._url(donors, self.block))
