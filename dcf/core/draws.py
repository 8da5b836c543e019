"""Random numbers that depend on what they are for, and never on blocks or the order of work."""

import zlib

import numpy as np

from dcf.core.compiled import inner, loop


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """An independent stream for each purpose and keys."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *keys])


def stream_key(seed: int, purpose: str, *keys: int) -> int:
    return int(generator(seed, purpose, *keys).integers(2**62))


@inner
def scramble(state: np.uint64, value: int) -> np.uint64:
    """Fold `value` into a 64-bit state, with the SplitMix64 finaliser."""
    mixed = np.uint64(state) + (np.uint64(value) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@inner
def uniform(state: np.uint64, value: int) -> float:
    """A number in [0, 1) fixed by the state and the value."""
    return float(scramble(state, value) >> np.uint64(11)) * 2.0**-53


@loop
def _fill_draws(key: int, ids: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(ids)):
        state = scramble(np.uint64(key), ids[row])
        for time in range(out.shape[1]):
            out[row, time] = uniform(state, time)


def cell_draws(key: int, ids: np.ndarray, times: int) -> np.ndarray:
    """(units, times) numbers in [0, 1), fixed by the key, the unit's id and the time."""
    out = np.empty((len(ids), times))
    _fill_draws(key, ids, out)
    return out


def sample_size(times: float, cells: int, least: int = 64, most: float = 4096) -> int:
    """The units in a sample that is to hold about `cells` cells, kept from `least` to `most`.

    What is shared by the units at a time is learnt across them, hence the floor. At the ceiling it
    is known to 1/64 of one unit's noise.
    """
    return int(min(most, max(least, cells / times)))
