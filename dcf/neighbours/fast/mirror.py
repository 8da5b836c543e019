"""Distances are symmetric, so a tile of neighbour bits also answers for the tile across from it."""

from typing import Protocol

import numpy as np

from dcf.compiled import compiled
from dcf.neighbours.distance import whole_words
from dcf.neighbours.fast.lanes import WIDTH, lowest_bit, without_lowest_bit


class Mirror(Protocol):
    """One block's end of an exchange of tiles. Donor blocks are numbered as they stream past."""

    @property
    def block(self) -> int:
        """The targets' own number among them."""

    def of_layer(self, arm: int, stratum: int) -> "Mirror": ...

    def take(self, donors: int) -> np.ndarray | None:
        """The bits that the donors' own task left for these targets, if it has."""

    def leave(self, donors: int, bits: np.ndarray) -> None:
        """Offer the donors' own task its bits against these targets."""


@compiled
def _scatter(bits: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(bits)):
        for word in range(bits.shape[1]):
            donors = bits[i, word]
            while donors:
                j = word * WIDTH + lowest_bit(donors)
                donors = without_lowest_bit(donors)
                out[j, i // WIDTH] |= np.uint64(1) << np.uint64(i % WIDTH)


def transposed(bits: np.ndarray, donors: int) -> np.ndarray:
    """(targets, words over donors) as (donors, words over targets)."""
    out = np.zeros((donors, whole_words(len(bits))), np.uint64)
    _scatter(bits, out)
    return out
