"""Operations on uint32 lanes that each hold two int16."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.core import types

from dcf.neighbours.fast.lanes import WIDTH, call_llvm, operation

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
def add_two_squares(_: Any, total: Any, own: Any, panel: Any, offsets: Any) -> Any:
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
def masked(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(*arguments)

    return left(left, left), generate
