"""A vector of 64 numbers that numba keeps in registers, and the word that has a bit for each.

numba vectorises loops, but it will not hold an accumulator array in registers across a loop, and
the hot loops of dcf depend on that. LLVM splits these vectors to fit the processor at hand.
Nothing here checks bounds: callers pad their arrays to whole vectors.
"""

from collections.abc import Callable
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


def operation(define: Callable[..., Any]) -> Any:
    """Declare an operation; `define` maps argument types to a signature and a code generator."""
    return intrinsic(define)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type = signature.args[0]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def call_llvm(builder: Any, name: str, *arguments: Any) -> Any:
    """An LLVM intrinsic whose result has its first argument's type."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@operation
def as_written(_: Any) -> Any:
    """Keep LLVM from unrolling the calling function's loops, and from merging it into its callers.

    These loops are short and already as wide as the processor, so unrolling only adds branches to
    mispredict and code to compile.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return types.void(), generate


@operation
def load(_: Any, array: Any, offset: Any) -> Any:
    """The WIDTH values from flat position `offset` of a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


@operation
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


@operation
def add_to(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Add `value` to an array at flat position `offset`, widening it if the array is wider."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        old, new = builder.load(address, align=1), arguments[2]
        if isinstance(array.dtype, types.Integer):
            total = builder.add(old, builder.zext(new, old.type))
        elif isinstance(value.dtype, types.Integer):
            total = builder.fadd(old, builder.uitofp(new, old.type))
        else:
            total = builder.fadd(old, new if new.type == old.type else builder.fpext(new, old.type))
        builder.store(total, address, align=1)

    return types.void(array, types.intp, value), generate


@operation
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, types.intp, Lanes(array.dtype)), generate


@operation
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
    return operation(define)


add = _arithmetic("add")
subtract = _arithmetic("sub")
multiply = _arithmetic("mul")
divide = _arithmetic("div")


@operation
def add_in_any_order(_: Any, total: Any, term: Any) -> Any:
    """total + term for two scalars, in a sum that LLVM may spread over lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc",))

    return total(total, total), generate


@operation
def add_square(_: Any, total: Any, value: Any) -> Any:
    """total + value², and `total` in the lanes where `value` is NaN.

    Taking the larger of the new total and the old drops a NaN in one instruction, with no mask.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, step = arguments
        grown = builder.fadd(old, builder.fmul(step, step, flags=_MAY_FUSE), flags=_MAY_FUSE)
        return builder.select(builder.fcmp_ordered(">", grown, old), grown, old)

    return total(total, total), generate


@operation
def below(_: Any, left: Any, right: Any) -> Any:
    """A word whose bit k says that left[k] < right[k]; a NaN on either side gives 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(WIDTH))

    return types.uint64(left, left), generate


@operation
def nan_unless_below(_: Any, left: Any, right: Any, value: Any) -> Any:
    """`value` in the lanes where left < right, and NaN in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nan = ir.Constant(arguments[2].type, [float("nan")] * WIDTH)
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), arguments[2], nan)

    return value(left, left, value), generate


@operation
def as_floats(_: Any, value: Any) -> Any:
    """A vector of 32-bit integers, read as signed, as float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(arguments[0], context.get_value_type(signature.return_type))

    return Lanes(types.float32)(Lanes(types.uint32)), generate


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
