"""How many of each target's neighbours are seen at each time: the bits that two words share."""

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.neighbours.distance import pack_bits, unpack_bits, whole_words
from dcf.neighbours.fast.bits import common_bits
from dcf.neighbours.fast.frame import TARGET_TILE, aligned_zeros, as_panels
from dcf.neighbours.fast.lanes import WIDTH, add, add_to, as_written, load, splat
from dcf.neighbours.fast.mirror import transposed

_BYTES = 16
"""Their bits' count fits in a byte."""


def empty_counts(etas: int, targets: int, columns: int) -> np.ndarray:
    """(etas, targets, columns padded to whole vectors) uint32."""
    return aligned_zeros((etas, targets, whole_words(columns) * WIDTH), np.uint32)


@inner
def add_common(rows: np.ndarray, panel: np.ndarray, out: np.ndarray, first: int, step: int) -> None:
    """Add the bits that each of (rows, bytes) shares with a (bytes, 64) panel to a vector of `out`.

    Row i's vector is at the flat position first + i·step. Counting in bytes spares AVX2 a third
    of the instructions that words take.
    """
    as_written()
    for start in range(0, len(panel), _BYTES):
        for i in range(len(rows)):
            count = splat(np.uint8(0))
            for k in range(np.uint64(start), np.uint64(min(start + _BYTES, len(panel)))):
                count = add(count, common_bits(splat(rows[i, k]), load(panel, np.int64(k) * WIDTH)))
            add_to(out, first + i * step, count)


@loop
def _add_panels(bits: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    width = out.shape[1]
    for first in range(0, len(bits), TARGET_TILE):
        tile = bits[first : first + TARGET_TILE]
        for panel in range(len(panels)):
            add_common(tile, panels[panel], out, first * width + panel * WIDTH, width)


def add_counts(
    counts: np.ndarray, bits: np.ndarray, outcome: np.ndarray, small: bool = False
) -> None:
    """counts[k, i, t] += Σⱼ bits[k, i, j]·1(outcome[j, t] is seen)."""
    donors, columns = outcome.shape
    if small:
        seen = (~np.isnan(outcome)).astype(np.float32)  # Exact: a small block has under 2²⁴ donors.
        for out, chosen in zip(counts, bits, strict=True):
            out[:, :columns] += (unpack_bits(chosen, donors) @ seen).astype(np.uint32)
        return
    by_time = transposed(pack_bits(~np.isnan(outcome)), columns)
    panels = as_panels(by_time.view(np.uint8))
    for out, chosen in zip(counts, bits, strict=True):
        _add_panels(chosen.view(np.uint8), panels, out)
