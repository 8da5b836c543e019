"""How many of each target's neighbours are seen at each time: the bits that two words share."""

import numpy as np

from dcf.compiled import loop
from dcf.neighbours.distance import pack_bits, unpack_bits, whole_words
from dcf.neighbours.fast.bits import common_bits
from dcf.neighbours.fast.frame import aligned_zeros, as_panels, is_small
from dcf.neighbours.fast.lanes import WIDTH, add, as_written, load, splat, store
from dcf.neighbours.fast.mirror import transposed


def empty_counts(etas: int, targets: int, columns: int) -> np.ndarray:
    """(etas, targets, columns padded to whole vectors) uint32."""
    return aligned_zeros((etas, targets, whole_words(columns) * WIDTH), np.uint32)


@loop
def _add_common(bits: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    as_written()
    words = bits.shape[1]
    for panel in range(len(panels)):
        for i in range(len(bits)):
            place = i * out.shape[1] + panel * WIDTH
            count = load(out, place)
            for word in range(words):
                seen = load(panels, (panel * words + word) * WIDTH)
                count = add(count, common_bits(splat(bits[i, word]), seen))
            store(out, place, count)


def add_counts(counts: np.ndarray, bits: np.ndarray, outcome: np.ndarray) -> None:
    """counts[k, i, t] += Σⱼ bits[k, i, j]·1(outcome[j, t] is seen), 32 donors to a step."""
    donors, columns = outcome.shape
    if is_small(bits.shape[1], donors, columns):
        seen = (~np.isnan(outcome)).astype(np.float32)  # Exact: a small block has under 2²⁴ donors.
        for out, chosen in zip(counts, bits, strict=True):
            out[:, :columns] += (unpack_bits(chosen, donors) @ seen).astype(np.uint32)
        return
    by_time = transposed(pack_bits(~np.isnan(outcome)), columns)
    panels = as_panels(by_time.view(np.uint32))
    for out, chosen in zip(counts, bits, strict=True):
        _add_common(chosen.view(np.uint32), panels, out)
