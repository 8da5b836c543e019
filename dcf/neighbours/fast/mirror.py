"""Distances are symmetric, so a tile of neighbour bits also answers for the tile across from it."""

from typing import Protocol

import numpy as np

from dcf.neighbours.fast.lanes import WIDTH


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


def transposed(bits: np.ndarray, donors: int) -> np.ndarray:
    """(targets, words over donors) as (donors, words over targets).

    Each square of 64 × 64 bits swaps its off-diagonal halves, then their quarters, and so on
    (Warren, Hacker's Delight, section 7-3).
    """
    padded = np.pad(bits, ((0, -len(bits) % WIDTH), (0, 0)))
    squares = padded.reshape(-1, WIDTH, bits.shape[1]).transpose(1, 2, 0).copy()
    for size in (32, 16, 8, 4, 2, 1):
        low_halves = np.uint64((2**WIDTH - 1) // (2**size + 1))
        upper, lower = squares.reshape(WIDTH // (2 * size), 2, -1).swapaxes(0, 1)
        differing = ((upper >> np.uint64(size)) ^ lower) & low_halves
        lower ^= differing
        upper ^= differing << np.uint64(size)
    return np.ascontiguousarray(squares.swapaxes(0, 1).reshape(-1, squares.shape[2])[:donors])
