"""Intel's matrix unit (AMX): eight registers of 16 × 64 bytes, and whether it may be used."""

import ctypes
import sys
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

ROWS, ROW_BYTES = 16, 64
# Linux's arch_prctl(ARCH_REQ_XCOMP_PERM, XFEATURE_XTILEDATA) on x86-64.
_ASK_LEAVE = 158, 0x1023, 18


@cache
def available() -> bool:
    """Whether numba compiles for the unit, and the system lets this process use it."""
    *_, features = cpu_target.target_context.codegen().magic_tuple()
    if sys.platform != "linux" or not {"+amx-tile", "+amx-int8"} <= set(features.split(",")):
        return False
    return bool(ctypes.CDLL(None).syscall(*map(ctypes.c_long, _ASK_LEAVE)) == 0)


def full_size() -> np.ndarray:
    """The settings that give every register its full size."""
    settings = np.zeros(64, np.uint8)
    settings[0], settings[16:32:2], settings[48:56] = 1, ROW_BYTES, ROWS
    return settings


def _emit(builder: Any, name: str, *arguments: Any) -> None:
    """A Python integer among the arguments is a register's number."""
    values = [ir.IntType(8)(a) if isinstance(a, int) else a for a in arguments]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}"), values)


def _start(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(data, cgutils.voidptr_t)


@intrinsic
def configure(_: Any, settings: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit(builder, "ldtilecfg", _start(context, builder, settings, arguments[0]))

    return types.void(settings), generate


@intrinsic
def release(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit(builder, "tilerelease")

    return types.void(), generate


@intrinsic
def add_products(_: Any, left: Any, at: Any, right: Any, right_at: Any) -> Any:
    """Add a 32 × 64 by 64 × 32 product of int8 to the sums that registers 0 to 3 hold.

    Each factor is two registers' worth of bytes, from a flat position of its array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fetch(register: int, argument: int, half: int) -> None:
            start = _start(context, builder, signature.args[argument], arguments[argument])
            place = builder.add(arguments[argument + 1], cgutils.intp_t(half * ROWS * ROW_BYTES))
            stride = ir.IntType(64)(ROW_BYTES)
            _emit(builder, "tileloadd64", register, builder.gep(start, [place]), stride)

        # Each product starts as soon as its factors are in, and overlaps the next fetch.
        fetch(4, 0, 0)
        fetch(6, 2, 0)
        _emit(builder, "tdpbssd", 0, 4, 6)
        fetch(7, 2, 1)
        _emit(builder, "tdpbssd", 1, 4, 7)
        fetch(5, 0, 1)
        _emit(builder, "tdpbssd", 2, 5, 6)
        _emit(builder, "tdpbssd", 3, 5, 7)

    return types.void(left, types.intp, right, types.intp), generate


@intrinsic
def clear_sums(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for register in range(4):
            _emit(builder, "tilezero", register)

    return types.void(), generate


@intrinsic
def store_sums(_: Any, out: Any, at: Any, width: Any) -> Any:
    """Store the 32 × 32 int32 sums at a flat position of an array whose rows are `width` long."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, (_, place, row) = _start(context, builder, out, arguments[0]), arguments
        number = cgutils.intp_t
        for register in range(4):
            down, across = divmod(register, 2)
            step = builder.add(builder.mul(row, number(down * ROWS)), number(across * ROWS))
            corner = builder.gep(start, [builder.mul(builder.add(place, step), number(4))])
            _emit(builder, "tilestored64", register, corner, builder.mul(row, number(4)))

    return types.void(out, types.intp, types.intp), generate
