"""Machine instructions that kernels need and numba does not offer. Callers check the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# The bytes that `bytes_before` and `copy_run` take at once.
RUN = 16
_BYTES = ir.VectorType(ir.IntType(8), RUN)


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


def _load_word(_typing: Any, _address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(builder, arguments[0]), align=1)

    return types.uint64(types.intp), generate


def _load_byte(_typing: Any, _address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        byte = builder.load(builder.inttoptr(arguments[0], ir.IntType(8).as_pointer()))
        return builder.zext(byte, ir.IntType(64))

    return types.uint64(types.intp), generate


def _store_word(_typing: Any, _address: Any, _word: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], _pointer(builder, arguments[0]), align=1)
        return context.get_dummy_value()

    return types.void(types.intp, types.uint64), generate


def _prefetch(_typing: Any, _address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, flag = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        instruction = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(instruction, [pointer, flag(0), flag(3), flag(1)])  # To read, keep, as data.
        return context.get_dummy_value()

    return types.void(types.intp), generate


def _copy_run(_typing: Any, _target: Any, _source: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, source = (builder.inttoptr(each, _BYTES.as_pointer()) for each in arguments)
        builder.store(builder.load(source, align=1), target, align=1)
        return context.get_dummy_value()

    return types.void(types.intp, types.intp), generate


def _bytes_before(_typing: Any, _address: Any, stops: Any, _least: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def repeated(number: Any) -> Any:
            byte, lane = builder.trunc(number, _BYTES.element), ir.IntType(32)
            first = builder.insert_element(_BYTES(ir.Undefined), byte, lane(0))
            return builder.shuffle_vector(first, first, ir.VectorType(lane, RUN)(None))

        run = builder.load(builder.inttoptr(arguments[0], _BYTES.as_pointer()), align=1)
        found = builder.icmp_unsigned("<", run, repeated(arguments[2]))
        for place in range(len(stops)):
            stop = repeated(builder.extract_value(arguments[1], place))
            found = builder.or_(found, builder.icmp_unsigned("==", run, stop))
        count = builder.cttz(builder.bitcast(found, ir.IntType(RUN)), ir.IntType(1)(0))
        return builder.zext(count, ir.IntType(64))

    return types.int64(types.intp, types.UniTuple(types.int64, len(stops)), types.int64), generate


def _wide_product(_typing: Any, _a: Any, _b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, wide = ir.IntType(64), ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        high = builder.trunc(builder.lshr(product, wide(64)), word)
        low = builder.trunc(product, word)
        return context.make_tuple(builder, signature.return_type, (high, low))

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), generate


def _count_trailing_zeros(_typing: Any, _word: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


# The eight bytes at an address, aligned or not. Given an array instead, numba would count
# references to it at every call.
load_word: Callable[[Any], np.uint64] = intrinsic(_load_word)
load_byte: Callable[[Any], np.uint64] = intrinsic(_load_byte)
store_word: Callable[[Any, np.uint64], None] = intrinsic(_store_word)
prefetch: Callable[[Any], None] = intrinsic(_prefetch)
# To the first address from the second.
copy_run: Callable[[Any, Any], None] = intrinsic(_copy_run)
# How many of a run's bytes come before one that is in a tuple of stops, or is less than a number.
# Only a stop's lowest byte counts.
bytes_before: Callable[[Any, tuple[int, ...], int], int] = intrinsic(_bytes_before)
# The high and the low word of a × b.
wide_product = intrinsic(_wide_product)
# Zero has 64.
count_trailing_zeros = intrinsic(_count_trailing_zeros)
