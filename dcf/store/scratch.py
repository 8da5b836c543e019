"""The one format of dcf's working files: kept results, tiles, and a table's spilt rows.

    mark │ length of the header │ header │ arrays │ CRC-32C of all that

The header is JSON, and gives the nesting and each array's type, shape and offset. Nothing is ever
unpickled. What is damaged, or in an earlier release's format, counts as absent and is made again.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcf.core.reduction import Sums
from dcf.store.arrays import checksum, is_intact
from dcf.store.files import read_file, remove, write_file

_MARK = b"dcfsums1"
_HEADER_START = 16
"""The header's length lies between the mark and here."""
_ALIGNMENT = 16
"""Of the header and of each array, so that arrays can be used where they lie."""


def pack(sums: Mapping[Any, Any]) -> bytes:
    """Nested arrays or numbers, under keys that are text or integers, as checksummed bytes."""
    pieces: list[np.ndarray | bytes] = []
    size = 0

    def described(value: Any) -> Any:
        """A branch is a list of [key, description]; JSON's objects would make text of the keys."""
        nonlocal size
        if isinstance(value, Mapping):
            return [[key, described(inner)] for key, inner in value.items()]
        array = np.asarray(value)
        if array.dtype.kind in "OTV":
            raise TypeError(f"An array of {array.dtype} cannot be kept in a working file.")
        leaf = {"type": array.dtype.str, "shape": array.shape, "offset": size}
        padding = -array.nbytes % _ALIGNMENT
        pieces.extend([array.ravel().view(np.uint8), bytes(padding)])
        size += array.nbytes + padding
        return leaf

    header = json.dumps(described(sums)).encode()
    header += b" " * (-len(header) % _ALIGNMENT)
    length = len(header).to_bytes(_HEADER_START - len(_MARK), "little")
    content: list[Any] = [_MARK, length, header, *pieces]
    return b"".join([*content, checksum(*content)])


def unpack(content: bytes, writable: bool = False) -> Sums | None:
    """What `pack` was given, with numbers as arrays; None unless `content` is just what it gave."""
    if not (content.startswith(_MARK) and is_intact(content)):
        return None
    arrays_start = _HEADER_START + int.from_bytes(content[len(_MARK) : _HEADER_START], "little")
    buffer = bytearray(content) if writable else content

    def built(described: Any) -> Any:
        if isinstance(described, list):
            return {key: built(inner) for key, inner in described}
        shape, offset = described["shape"], arrays_start + described["offset"]
        return np.frombuffer(buffer, described["type"], math.prod(shape), offset).reshape(shape)

    return built(json.loads(content[_HEADER_START:arrays_start]))


def save_sums(sums: Sums, url: str) -> Sums:
    """Write the sums and pass them on, as the last call of a task."""
    write_file(url, pack(sums))
    return sums


def load_sums(url: str) -> Sums | None:
    """None for a file that cannot be read, too: to compute it again is always right."""
    with suppress(OSError):
        return unpack(read_file(url) or b"", writable=True)
    return None


@dataclass(frozen=True)
class TileFolder:
    """The `Mirror` of block number `block`: how tasks hand each other tiles of neighbour bits.

    No task waits for a tile, and one that is missing or damaged is computed again.
    """

    folder: str
    block: int

    def of_layer(self, arm: int, stratum: int) -> "TileFolder":
        return TileFolder(f"{self.folder}/{arm}-{stratum}", self.block)

    def _url(self, targets: int, donors: int) -> str:
        return f"{self.folder}/{targets}-{donors}.tile"

    def take(self, donors: int) -> np.ndarray | None:
        url = self._url(self.block, donors)
        if (tile := load_sums(url)) is None:
            return None
        with suppress(OSError):  # The same task may be running twice.
            remove(url)
        return tile["bits"]

    def leave(self, donors: int, bits: np.ndarray) -> None:
        with suppress(OSError):  # A full disk is for the results to report.
            save_sums({"bits": bits}, self._url(donors, self.block))
