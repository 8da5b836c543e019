"""The neighbour cap: a uniform draw of L of a cell's neighbours, made as they stream past.

Once a cell's neighbours are counted, each is taken with probability (still wanted) / (still to
come). That is exactly uniform over subsets of size L, and needs two numbers per cell. Donors come
in the order of their ids, and the random numbers depend on ids alone, so blocks do not matter.
"""

from dataclasses import dataclass

import numpy as np

from dcf.core.compiled import inner, loop
from dcf.core.draws import scramble, uniform
from dcf.neighbours.fast.lanes import WIDTH, lowest_bit, without_lowest_bit


@dataclass(frozen=True)
class Cap:
    limit: int
    key: int


@inner
def _is_drawn(pair_state: np.uint64, time: int, wanted: float, to_come: float) -> bool:
    return uniform(pair_state, time) * to_come < wanted


@loop
def _mark_drawn(
    target: int, donor_ids: np.ndarray, time: int, limit: int, key: int, out: np.ndarray
) -> None:
    target_state, wanted = scramble(np.uint64(key), target), limit
    for k in range(len(out)):
        if _is_drawn(scramble(target_state, donor_ids[k]), time, wanted, len(out) - k):
            out[k] = True
            wanted -= 1


def drawn(cap: Cap, target: int, donor_ids: np.ndarray, time: int) -> np.ndarray:
    """Which of one cell's neighbours, given in the order that they stream past, the cap takes."""
    taken = np.zeros(len(donor_ids), bool)
    _mark_drawn(target, donor_ids, time, cap.limit, cap.key, taken)
    return taken


@loop
def add_drawn(
    bits: np.ndarray,
    ids: np.ndarray,
    donor_ids: np.ndarray,
    deviations: np.ndarray,
    seen: np.ndarray,
    limit: int,
    key: int,
    to_come: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the drawn donors' moments to `out`, counting `to_come` (targets, times) down."""
    for i in range(len(bits)):
        target_state = scramble(np.uint64(key), ids[i])
        for word in range(bits.shape[1]):
            donors = bits[i, word]
            while donors:
                j = word * WIDTH + lowest_bit(donors)
                donors = without_lowest_bit(donors)
                state = scramble(target_state, donor_ids[j])
                for time_word in range(seen.shape[1]):
                    times = seen[j, time_word]
                    while times:
                        time = time_word * WIDTH + lowest_bit(times)
                        times = without_lowest_bit(times)
                        if _is_drawn(state, time, limit - out[i, 0, time], to_come[i, time]):
                            for power in range(out.shape[1]):
                                out[i, power, time] += deviations[j, time] ** power
                        to_come[i, time] -= 1
