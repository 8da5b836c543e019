"""A folder through which tasks hand each other tiles of neighbour bits.

It is only a cache. No task waits for a tile, and one that is missing or damaged is computed again.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dcf.store.files import remove
from dcf.store.receipts import load_receipt, save_receipt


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
