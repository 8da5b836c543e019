"""A vector of 64 floats that numba keeps in registers, and the bit tricks that go with it.

numba vectorises loops, but it will not hold an accumulator array in registers across a loop, and
the two hot loops of dcf depend on that. LLVM splits these vectors to fit the processor at hand.
Nothing here checks bounds: callers pad their arrays to whole vectors.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

WIDTH = 64
"""Lanes in a vector, and so bits in the word that a comparison gives."""
CACHE_LINE = 64

_MAY_FUSE = ("contract",)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _operation(define: Callable[..., Any]) -> Any:
    """Declare an operation; `define` maps argument types to a signature and a code generator."""
    return intrinsic(define)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """An LLVM intrinsic whose result has its first argument's type."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_operation
def as_written(_: Any) -> Any:
    """Keep LLVM from unrolling the calling function's loops, and from merging it into its callers.

    These loops are short and already as wide as the processor, so unrolling only adds branches to
    mispredict and code to compile.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return types.void(), generate


@_operation
def load(_: Any, array: Any, offset: Any) -> Any:
    """The WIDTH values from flat position `offset` of a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Lanes(array.dtype)(array, types.intp), generate


@_operation
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring the WIDTH values from flat position `offset` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        hints = [cgutils.int32_t(n) for n in (0, 3, 1)]  # To read, into every level, as data.
        kind = ir.FunctionType(ir.VoidType(), [start.type, *(hint.type for hint in hints)])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for byte in range(0, WIDTH * array.dtype.bitwidth // 8, CACHE_LINE):
            builder.call(fetch, [builder.gep(start, [cgutils.int32_t(byte)]), *hints])

    return types.void(array, types.intp), generate


@_operation
def add_to(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Add `value` to an array at flat position `offset`, widening it if the array is wider."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        old, new = builder.load(address, align=4), arguments[2]
        if isinstance(value.dtype, types.Integer):
            new = builder.uitofp(new, old.type)
        elif new.type != old.type:
            new = builder.fpext(new, old.type)
        builder.store(builder.fadd(old, new), address, align=4)

    return types.void(array, types.intp, value), generate


@_operation
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), generate


@_operation
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        return builder.shuffle_vector(first, empty, everywhere)

    return Lanes(value)(value), generate


def _arithmetic(instruction: str) -> Any:
    def define(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(left.dtype, types.Integer):
                return getattr(builder, instruction)(*arguments)
            return getattr(builder, f"f{instruction}")(*arguments, flags=_MAY_FUSE)

        return left(left, left), generate

    define.__name__ = instruction
    return _operation(define)


add = _arithmetic("add")
subtract = _arithmetic("sub")
multiply = _arithmetic("mul")


@_operation
def add_bits(_: Any, count: Any, word: Any) -> Any:
    """Add bit k of `word` to lane k of an integer vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.bitcast(arguments[1], ir.VectorType(ir.IntType(1), WIDTH))
        return builder.add(arguments[0], builder.zext(flags, arguments[0].type))

    return count(count, types.uint64), generate


@_operation
def add_in_any_order(_: Any, total: Any, term: Any) -> Any:
    """total + term for two scalars, in a sum that LLVM may spread over lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc",))

    return total(total, total), generate


@_operation
def add_square(_: Any, total: Any, value: Any) -> Any:
    """total + value², and `total` in the lanes where `value` is NaN.

    Taking the larger of the new total and the old drops a NaN in one instruction, with no mask.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, step = arguments
        grown = builder.fadd(old, builder.fmul(step, step, flags=_MAY_FUSE), flags=_MAY_FUSE)
        return builder.select(builder.fcmp_ordered(">", grown, old), grown, old)

    return total(total, total), generate


def _halves(builder: Any, words: Any) -> Any:
    return builder.bitcast(words, ir.VectorType(ir.IntType(16), 2 * words.type.count))


def _shuffled(builder: Any, left: Any, right: Any, places: Iterable[int]) -> Any:
    order = list(places)
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(left, right, indices)


@_operation
def first_and_second(_: Any, left: Any, right: Any) -> Any:
    """Of uint32 lanes that each hold two int16, the first from `left` and the second from `right`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (k + 2 * WIDTH * (k % 2) for k in range(2 * WIDTH))
        mixed = _shuffled(builder, *(_halves(builder, words) for words in arguments), places)
        return builder.bitcast(mixed, arguments[0].type)

    return left(left, left), generate


@_operation
def add_two_squares(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + d₁² + d₂² modulo 2³², for the two int16 differences in each lane, which saturate.

    LLVM knows this pattern as a dot product: vpdpwssd or pmaddwd on x86, smull on ARM.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [_halves(builder, words) for words in arguments[1:]]
        difference = _call(builder, f"llvm.ssub.sat.v{2 * WIDTH}i16", *halves)
        wide = builder.sext(difference, ir.VectorType(ir.IntType(32), 2 * WIDTH))
        squares = builder.mul(wide, wide)
        pair = (_shuffled(builder, squares, squares, range(k, 2 * WIDTH, 2)) for k in (0, 1))
        return builder.add(arguments[0], builder.add(*pair))

    return total(total, total, total), generate


@_operation
def masked(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(*arguments)

    return left(left, left), generate


@_operation
def below(_: Any, left: Any, right: Any) -> Any:
    """A word whose bit k says that left[k] < right[k]; a NaN on either side gives 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(WIDTH))

    return types.uint64(left, left), generate


@_operation
def common_bits(_: Any, left: Any, right: Any) -> Any:
    """In each lane of two uint32 vectors, how many bits both have set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.ctpop.v{WIDTH}i32", builder.and_(*arguments))

    return Lanes(types.uint32)(Lanes(types.uint32), Lanes(types.uint32)), generate


@_operation
def as_floats(_: Any, value: Any) -> Any:
    """A uint32 vector of values below 2³¹, as float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(arguments[0], context.get_value_type(signature.return_type))

    return Lanes(types.float32)(Lanes(types.uint32)), generate


@_operation
def count_bits(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@_operation
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.uint64), generate


@_operation
def without_lowest_bit(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(arguments[0], builder.sub(arguments[0], arguments[0].type(1)))

    return types.uint64(types.uint64), generate
