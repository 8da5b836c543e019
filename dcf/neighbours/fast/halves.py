"""Operations on uint32 lanes that each hold two int16."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from dcf.neighbours.fast.lanes import WIDTH, call_llvm, operation


def _halves(builder: Any, words: Any) -> Any:
    return builder.bitcast(words, ir.VectorType(ir.IntType(16), 2 * words.type.count))


def _shuffled(builder: Any, left: Any, right: Any, places: Iterable[int]) -> Any:
    order = list(places)
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(left, right, indices)


@operation
def first_and_second(_: Any, left: Any, right: Any) -> Any:
    """Each lane's first half from `left`, and its second from `right`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (k + 2 * WIDTH * (k % 2) for k in range(2 * WIDTH))
        mixed = _shuffled(builder, *(_halves(builder, words) for words in arguments), places)
        return builder.bitcast(mixed, arguments[0].type)

    return left(left, left), generate


@operation
def add_two_squares(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + d₁² + d₂² modulo 2³², for the two int16 differences in each lane, which saturate.

    LLVM knows this pattern as a dot product: vpdpwssd or pmaddwd on x86, smull on ARM.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [_halves(builder, words) for words in arguments[1:]]
        difference = call_llvm(builder, f"llvm.ssub.sat.v{2 * WIDTH}i16", *halves)
        wide = builder.sext(difference, ir.VectorType(ir.IntType(32), 2 * WIDTH))
        squares = builder.mul(wide, wide)
        pair = (_shuffled(builder, squares, squares, range(k, 2 * WIDTH, 2)) for k in (0, 1))
        return builder.add(arguments[0], builder.add(*pair))

    return total(total, total, total), generate


@operation
def masked(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(*arguments)

    return left(left, left), generate
