"""The one format of dcf's working files: kept results, tiles, and a table's spilt rows.

    mark │ length of the header │ header │ arrays │ CRC-32C of all that

The header is JSON, and gives the nesting and each array's type, shape and offset. Nothing is ever
unpickled. What is damaged, or in an earlier release's format, counts as absent and is made again.
"""

import json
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


def _describe(value: Any, pieces: list[Any], offsets: list[int]) -> Any:
    """The header's entry for `value`, whose bytes go to `pieces`, and their ends to `offsets`.

    A branch is a list of [key, entry], since JSON's objects would make text of the keys.
    """
    if isinstance(value, Mapping):
        return [[key, _describe(inner, pieces, offsets)] for key, inner in value.items()]
    array = np.asarray(value)
    if array.dtype.kind in "OTV":
        raise TypeError(f"An array of {array.dtype} cannot be kept in a working file.")
    offset, padding = offsets[-1], -array.nbytes % _ALIGNMENT
    pieces += [array.ravel().view(np.uint8), bytes(padding)]
    offsets.append(offset + array.nbytes + padding)
    return {"type": array.dtype.str, "shape": array.shape, "offset": offset}


def pack(sums: Mapping[Any, Any]) -> list[Any]:
    """Nested arrays or numbers, under keys that are text or integers, as pieces of a file.

    The last piece is the checksum. To join them is the caller's, so that arrays are copied once.
    """
    arrays: list[Any] = []
    header = json.dumps(_describe(sums, arrays, [0])).encode()
    header += b" " * (-len(header) % _ALIGNMENT)
    length = len(header).to_bytes(_HEADER_START - len(_MARK), "little")
    pieces = [_MARK + length + header, *arrays]
    return [*pieces, checksum(*pieces)]


def _build(entry: Any, content: bytes | bytearray, arrays_start: int) -> Any:
    if isinstance(entry, list):
        return {key: _build(inner, content, arrays_start) for key, inner in entry}
    return np.ndarray(entry["shape"], entry["type"], content, arrays_start + entry["offset"])


def unpack(content: bytes, writable: bool = False) -> Sums | None:
    """What `pack` was given, with numbers as arrays; None unless `content` is just what it gave."""
    if not (content.startswith(_MARK) and is_intact(content)):
        return None
    arrays_start = _HEADER_START + int.from_bytes(content[len(_MARK) : _HEADER_START], "little")
    header = json.loads(content[_HEADER_START:arrays_start].decode())
    return _build(header, bytearray(content) if writable else content, arrays_start)


def save_sums(sums: Sums, url: str) -> Sums:
    """Write the sums and pass them on, as the last call of a task."""
    write_file(url, b"".join(pack(sums)))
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
