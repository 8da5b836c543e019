"""Operations on the bits of a word, and of vectors of words."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from dcf.neighbours.fast.lanes import WIDTH, Lanes, call_llvm, operation


@operation
def add_bits(_: Any, count: Any, word: Any) -> Any:
    """Add bit k of `word` to lane k of an integer vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(arguments[1], ir.VectorType(ir.IntType(1), WIDTH))
        return builder.add(arguments[0], builder.zext(flags, arguments[0].type))

    return count(count, types.uint64), generate


@operation
def common_bits(_: Any, left: Any, right: Any) -> Any:
    """In each lane of two uint8 vectors, how many bits both have set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call_llvm(builder, f"llvm.ctpop.v{WIDTH}i8", builder.and_(*arguments))

    return Lanes(types.uint8)(Lanes(types.uint8), Lanes(types.uint8)), generate


@operation
def count_bits(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@operation
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.uint64), generate


@operation
def without_lowest_bit(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(arguments[0], builder.sub(arguments[0], arguments[0].type(1)))

    return types.uint64(types.uint64), generate
