"""Machine instructions that kernels need and numba does not offer. Callers check the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), ir.IntType(64).as_pointer())


def _load_word(_typing: Any, data: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return types.uint64(data, offset), generate


def _store_word(_typing: Any, data: Any, offset: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(data, offset, types.uint64), generate


# The eight bytes at any offset of a byte array, aligned or not.
load_word: Callable[[NDArray[np.uint8], Any], np.uint64] = intrinsic(_load_word)
store_word: Callable[[NDArray[np.uint8], Any, np.uint64], None] = intrinsic(_store_word)
