"""The screen as exact products of bytes, for a processor with a matrix unit.

With q an outcome on a 16-bit grid and m = 1 where it is seen, a pair's sum is
Σ q_i²·m_j + m_i·q_j² − 2·q_i·q_j. Write q = 2⁸·h + l, and q² ≈ 2¹⁵·(2⁸·s + r), in signed bytes, and
M = 2⁶·m. Then the sum is 2⁹·(2⁸·high + low), and the shared times are Σ M_i·M_j / 2¹², where

    high = Σ s_i·M_j + M_i·s_j − h_i·h_j        low = Σ r_i·M_j + M_i·r_j − h_i·l_j − l_i·h_j.

These are integers, so nothing is lost as they cancel. Only l_i·l_j and the rounding of q² are.
"""

import numpy as np

from dcf.compiled import inner, loop
from dcf.neighbours.distance import whole_words
from dcf.neighbours.fast import matrix_unit
from dcf.neighbours.fast.frame import TARGET_TILE, Narrowed, aligned_zeros
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add,
    as_floats,
    as_written,
    load,
    multiply,
    splat,
    store,
)
from dcf.neighbours.fast.matrix_unit import ROW_BYTES, ROWS, add_products, clear_sums, store_sums
from dcf.neighbours.fast.verdicts import SHARED, Question, decide, empty_scratch

LOST = 2**16 + 2**6
"""The most that a shared time's square is off by: 2·2⁷·2⁷ for l_i·l_j, 2¹⁴ for each q², and the
rest for joining `high` and `low` in float32."""
LARGEST = 127 * 2**8
"""The largest |q|, so that h and s fit in a byte."""
LONGEST = 4096
"""Times beyond which a panel leaves the second-level cache, well before a sum leaves int32."""

_SIDE = 2 * ROWS
"""Units whose bytes lie together."""
_PLANE = _SIDE * ROW_BYTES
_H, _L, _S, _R, _M = (k * _PLANE for k in range(5))
_CHUNK = 5 * _PLANE
_DONOR_BYTES = 2**19
"""Donors that stay in the second-level cache while all targets pass."""


@loop
def _split(values: np.ndarray, stretch: float, out: np.ndarray) -> None:
    """Fill the flat (units / 32, times / 64, 5, 32, 64) bytes."""
    chunks = -(-values.shape[1] // ROW_BYTES)
    for i in range(len(values)):
        for chunk in range(chunks):
            row = values[i, chunk * ROW_BYTES : (chunk + 1) * ROW_BYTES]
            planes = out[(i // _SIDE * chunks + chunk) * _CHUNK + i % _SIDE * ROW_BYTES :]
            for k in range(len(row)):
                seen = row[k] == row[k]
                q = np.int32(np.rint(row[k] * stretch) if seen else 0.0)
                square = (q * q + 2**14) >> 15
                # A cast keeps the low byte, signed; adding 2⁷ carries its sign into the high one.
                planes[_H + k], planes[_L + k] = (q + 2**7) >> 8, np.int8(q)
                planes[_S + k], planes[_R + k] = (square + 2**7) >> 8, np.int8(square)
                planes[_M + k] = 2**6 if seen else 0


def _bytes_of(units: Narrowed, stretch: float) -> np.ndarray:
    groups = whole_words(len(units.values)) * WIDTH // _SIDE
    out = aligned_zeros((groups, -(-units.times // ROW_BYTES) * _CHUNK), np.int8)
    _split(units.values, stretch, out.ravel())
    return out


def _transposed(donors: np.ndarray) -> np.ndarray:
    """The unit wants its right factor as (times / 4, units, 4)."""
    out = aligned_zeros(donors.shape, np.int8)
    square = -1, ROWS, ROWS
    out.view(np.uint32).reshape(square)[:] = donors.view(np.uint32).reshape(square).swapaxes(1, 2)
    return out


@inner
def _multiply(own: np.ndarray, theirs: np.ndarray, sums: np.ndarray, place: int) -> None:
    """high, low and 2¹²·shared times of 32 × 32 pairs. The targets' h and l are those of −q."""
    as_written()
    clear_sums()
    for at in range(0, len(own), _CHUNK):
        add_products(own, at + _H, theirs, at + _L)
        add_products(own, at + _L, theirs, at + _H)
        add_products(own, at + _R, theirs, at + _M)
        add_products(own, at + _M, theirs, at + _R)
    store_sums(sums, SHARED + place, WIDTH)
    clear_sums()
    for at in range(0, len(own), _CHUNK):
        add_products(own, at + _H, theirs, at + _H)
        add_products(own, at + _S, theirs, at + _M)
        add_products(own, at + _M, theirs, at + _S)
    store_sums(sums, place, WIDTH)
    clear_sums()
    for at in range(0, len(own), _CHUNK):
        add_products(own, at + _M, theirs, at + _M)
    store_sums(sums, 2 * SHARED + place, WIDTH)


@loop
def _screen(
    question: Question,
    own: np.ndarray,
    theirs: np.ndarray,
    settings: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    as_written()
    _, panels, targets, _ = question.bits.shape
    together = _DONOR_BYTES // (2 * theirs.shape[1]) + 1
    matrix_unit.configure(settings)
    for start in range(0, panels, together):
        for first in range(0, targets, TARGET_TILE):
            for panel in range(start, min(start + together, panels)):
                for quarter in range(4):
                    down, across = quarter >> 1, quarter & 1
                    place = _SIDE * (down * WIDTH + across)
                    _multiply(own[first // _SIDE + down], theirs[2 * panel + across], sums, place)
                for at in range(0, SHARED, WIDTH):
                    high = multiply(as_floats(load(sums, at)), splat(np.float32(2**17)))
                    low = multiply(as_floats(load(sums, SHARED + at)), splat(np.float32(2**9)))
                    store(scratch, at, add(high, low))
                    shared = as_floats(load(sums, 2 * SHARED + at))
                    store(scratch, SHARED + at, multiply(shared, splat(np.float32(2**-12))))
                decide(question, scratch, first, min(first + TARGET_TILE, targets), panel)
    matrix_unit.release()


def screen(question: Question, targets: Narrowed, donors: Narrowed, spacing: float) -> None:
    """Answer the question from sums in units of `spacing`."""
    own, theirs = _bytes_of(targets, -1 / spacing), _transposed(_bytes_of(donors, 1 / spacing))
    sums = aligned_zeros((3 * SHARED,), np.uint32)
    _screen(question, own, theirs, matrix_unit.full_size(), sums, empty_scratch())
