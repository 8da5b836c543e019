"""The screen in 16-bit integers: two times to a lane, and a dot product to square and add them.

Outcomes are rounded to a grid and shifted to be positive. A donor's unseen cell holds −2¹⁵, so its
difference saturates at −2¹⁵ and its square is 2³⁰. The grid keeps a run's true sum below 2³⁰, so
the low 30 bits of the total are the sum over shared times, with no mask.

A target visits only its own seen times. Where it is seen at one time of a lane's two, that half is
joined with another lane's lone half.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from dcf.core.compiled import inner, loop
from dcf.neighbours.fast.frame import RUN, TARGET_TILE, Narrowed, as_panels
from dcf.neighbours.fast.lanes import (
    WIDTH,
    add_to,
    as_floats,
    as_written,
    call_llvm,
    operation,
    splat,
    store,
)
from dcf.neighbours.fast.verdicts import PairQuery, count_shared, decide, empty_scratch

_UNSEEN = -(2**15)
_SHIFT = 2**14
"""Makes every outcome positive, so that its difference from `_UNSEEN` saturates."""
_LOW_BITS = 2**30 - 1
LARGEST_NORM = 2**14 - 2**4
"""‖a − b‖² ≤ (‖a‖ + ‖b‖)² < 2³⁰, with room for rounding, which adds up to ½·√RUN to a norm."""
_PIECE = 16
"""Lanes in the widest register."""


def _vector(bits: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(bits), count)


def _shuffled(builder: Any, left: Any, right: Any, places: Iterable[int]) -> Any:
    order = list(places)
    return builder.shuffle_vector(left, right, ir.Constant(_vector(32, len(order)), order))


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [_shuffled(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return pieces[0]


def _two_squares(builder: Any, left: Any, right: Any) -> Any:
    """LLVM knows this pattern as a dot product: vpdpwssd or pmaddwd on x86, smull on ARM."""
    difference = call_llvm(builder, f"llvm.ssub.sat.v{2 * _PIECE}i16", left, right)
    wide = builder.sext(difference, _vector(32, 2 * _PIECE))
    squares = builder.mul(wide, wide)
    pair = (_shuffled(builder, squares, squares, range(k, 2 * _PIECE, 2)) for k in (0, 1))
    return builder.add(*pair)


@operation
def _add_two_squares(_: Any, total: Any, own: Any, panel: Any, offsets: Any) -> Any:
    """total + d₁² + d₂² modulo 2³², for a panel's lanes less `own`, in int16 that saturate.

    `offsets` is a tuple of flat positions: one for both halves of the lanes, or one for each.
    The lanes are loaded and used piece by piece. All at once, they would push one of the sums out
    of AVX2's sixteen registers, and each step would wait for it to come back.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, word, array, places = arguments
        data, halves = (
            context.make_array(panel)(context, builder, array).data,
            _vector(16, 2 * _PIECE),
        )
        starts = [
            builder.gep(data, [builder.extract_value(places, k)]) for k in range(len(offsets))
        ]
        first = builder.insert_element(ir.Constant(_vector(32, 1), None), word, word.type(0))
        ours = builder.bitcast(_shuffled(builder, first, first, [0] * _PIECE), halves)
        mixed = [k + 2 * _PIECE * (k % 2) for k in range(2 * _PIECE)]
        pieces = []
        for lane in range(0, WIDTH, _PIECE):
            at = (builder.gep(start, [word.type(lane)]) for start in starts)
            loaded = [builder.load(builder.bitcast(a, halves.as_pointer()), align=4) for a in at]
            theirs = (
                loaded[0] if len(loaded) == 1 else _shuffled(builder, loaded[0], loaded[1], mixed)
            )
            old = _shuffled(builder, sums, sums, range(lane, lane + _PIECE))
            pieces.append(builder.add(old, _two_squares(builder, theirs, ours)))
        return _joined(builder, pieces)

    return total(total, types.uint32, panel, types.UniTuple(types.intp, len(offsets))), generate


@operation
def _masked(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(*arguments)

    return left(left, left), generate


@loop
def _round(values: np.ndarray, stretch: float, out: np.ndarray) -> None:
    for i in range(len(values)):
        for time in range(values.shape[1]):
            # Converting a positive number rounds it down, so a half more rounds it to the nearest.
            shifted = values[i, time] * stretch + (_SHIFT + 0.5)
            out[i, time] = np.int32(shifted if shifted == shifted else _UNSEEN)


def _rounded(units: Narrowed, spacing: float) -> np.ndarray:
    """(units, even times) int16, of which the last two are never seen."""
    out = np.full((len(units.values), units.times + units.times % 2 + 2), _UNSEEN, np.int16)
    _round(units.values, 1 / spacing, out)
    return out


@inner
def _list_steps(rounded: np.ndarray, first: int, rows: int, steps: tuple) -> None:
    """List the seen cells of a tile of targets, run by run, in the order that they are used.

    A step in `whole` is a lane's offset in a panel and the target's two outcomes. One in `joined`
    has an offset for each half; a half with no partner gets the lane that is never seen.
    """
    as_written()
    whole, whole_own, joined, joined_own, ends = steps
    lanes = rounded.shape[1] // 2 - 1
    both = lone = 0
    for run in range(len(ends)):
        for row in range(rows):
            ends[run, row, 0], ends[run, row, 1] = both, lone
            firsts = seconds = lone
            for lane in range(run * RUN // 2, min((run + 1) * RUN // 2, lanes)):
                a, b = rounded[first + row, 2 * lane], rounded[first + row, 2 * lane + 1]
                # Each list is written whether or not it advances, since arms are unpredictable.
                whole[both], whole_own[2 * both], whole_own[2 * both + 1] = lane * WIDTH, a, b
                joined[2 * firsts], joined_own[2 * firsts] = lane * WIDTH, a
                joined[2 * seconds + 1], joined_own[2 * seconds + 1] = lane * WIDTH, b
                both += (a >= 0) & (b >= 0)
                firsts += (a >= 0) & (b < 0)
                seconds += (a < 0) & (b >= 0)
            lone = max(firsts, seconds)
            for k in range(firsts, lone):
                joined[2 * k], joined_own[2 * k] = lanes * WIDTH, 0
            for k in range(seconds, lone):
                joined[2 * k + 1], joined_own[2 * k + 1] = lanes * WIDTH, 0
        ends[run, rows, 0], ends[run, rows, 1] = both, lone


@inner
def _sum_squares(steps: tuple, rows: int, panel: np.ndarray, squares: np.ndarray) -> None:
    """Σ (y_i − y_j)² for a tile of targets against one panel."""
    as_written()
    whole, whole_own, joined, joined_own, ends = steps
    for row in range(rows):
        store(squares, row * WIDTH, splat(np.float32(0)))
    for run in range(len(ends)):
        for row in range(rows):
            total = splat(np.uint32(0))
            for k in range(ends[run, row, 0], ends[run, row + 1, 0]):
                total = _add_two_squares(total, whole_own[k], panel, (whole[k],))
            for k in range(ends[run, row, 1], ends[run, row + 1, 1]):
                total = _add_two_squares(total, joined_own[k], panel, (joined[k, 0], joined[k, 1]))
            add_to(squares, row * WIDTH, as_floats(_masked(total, splat(np.uint32(_LOW_BITS)))))


@loop
def _screen(
    question: PairQuery,
    rounded: np.ndarray,
    panels: np.ndarray,
    seen: tuple,
    halves: tuple,
    steps: tuple,
    scratch: np.ndarray,
) -> None:
    for first in range(0, len(rounded), TARGET_TILE):
        last = min(first + TARGET_TILE, len(rounded))
        _list_steps(rounded, first, last - first, halves)
        for panel in range(len(panels)):
            _sum_squares(steps, last - first, panels[panel], scratch)
            count_shared(seen[0][first:last], seen[1][panel], scratch)
            decide(question, scratch, first, last, panel)


def screen(question: PairQuery, targets: Narrowed, donors: Narrowed, spacing: float) -> None:
    """Answer the question from sums in units of `spacing`."""
    rounded = _rounded(targets, spacing)
    size = TARGET_TILE * rounded.shape[1] // 2
    whole, whole_own, joined_own = np.empty((3, size), np.uint32)
    joined = np.empty((size, 2), np.uint32)
    ends = np.empty((-(-targets.times // RUN), TARGET_TILE + 1, 2), np.uint32)
    steps = whole, whole_own, joined, joined_own, ends
    halves = whole, whole_own.view(np.int16), joined.ravel(), joined_own.view(np.int16), ends
    panels = as_panels(_rounded(donors, spacing).view(np.uint32))
    seen = targets.seen, as_panels(donors.seen)
    _screen(question, rounded, panels, seen, halves, steps, empty_scratch())
