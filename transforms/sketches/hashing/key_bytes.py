"""The bytes that stand for one key.

This is the definition of a key's identity. `key_columns` gives the same bytes a batch at a time.
Numbers are little-endian. The forms are:

0. Strings and bytes: UTF-8, or the bytes themselves.
1. Whole numbers that fit 64 signed bits: 8 bytes, in two's complement.
2. NaN: `NAN_BITS`, as a u64.
3. The rest: 0xFF, a tag, a u32 length, and that many bytes of payload.
4. None within a tuple: no bytes.

The tags and their payloads are:

- `i`, other whole numbers: two's complement, in `bit_length // 8 + 1` bytes.
- `d`, other numbers that a double holds, and the infinities: an f64.
- `q`, other fractions: `NUMERATOR/DENOMINATOR`, in lowest terms and lower-case hexadecimal.
- `t`, tuples: for each part, its form as a u8, a u32 length, and its bytes.
"""

import math
import numbers
import struct
from decimal import Decimal
from typing import Any

import numpy as np

from beam_moments.transforms.sketches.hashing.value_text import TextualValue, text_of

# The forms of a key. A top-level key is hashed without its form, as DataSketches does.
TEXT, INTEGER, NAN, TAGGED, MISSING = range(5)
# A TAGGED key is this byte, which UTF-8 never holds, a tag, a 32-bit length and the payload.
MARK = 0xFF
TUPLE, DOUBLE, BIG_INTEGER, RATIO = b"tdiq"
TAGGED_HEAD = struct.Struct("<BBI")
# The payload of a tuple is, for each part, its form, a 32-bit length and its bytes.
PART_HEAD = struct.Struct("<BI")
NAN_BITS = 0x7FF8000000000000

_MAX_DECIMAL_EXPONENT = 10_000


def encode(key: object) -> tuple[int, bytes]:
    """The form and bytes of a key."""
    if isinstance(key, str):
        return TEXT, key.encode("utf-8", "surrogatepass")
    if isinstance(key, bytes | bytearray | memoryview):
        return TEXT, bytes(key)
    if key is None:
        return MISSING, b""
    if isinstance(key, tuple):
        parts = (PART_HEAD.pack(form, len(data)) + data for form, data in map(encode, key))
        return _tagged(TUPLE, b"".join(parts))
    if isinstance(key, numbers.Integral | np.bool_) and not isinstance(key, np.timedelta64):
        return _integer(int(key))
    if isinstance(key, float | np.floating | Decimal | numbers.Rational) and hasattr(
        key, "as_integer_ratio"
    ):
        return _real(key)
    if isinstance(key, complex | np.complexfloating) and key.imag == 0:
        return _real(key.real)
    if isinstance(key, TextualValue):
        return encode(text_of(key))
    if type(key).__name__ == "NAType":  # pandas' own None.
        return MISSING, b""
    raise TypeError(
        f"a key must be a string, bytes, a number, a date, a time, a UUID, an Enum, None or a "
        f"tuple of these, not {type(key).__name__}: convert it first, with str() or tuple() for "
        f"example"
    )


def _tagged(tag: int, payload: bytes) -> tuple[int, bytes]:
    return TAGGED, TAGGED_HEAD.pack(MARK, tag, len(payload)) + payload


def _integer(value: int) -> tuple[int, bytes]:
    if -(2**63) <= value < 2**63:
        return INTEGER, value.to_bytes(8, "little", signed=True)
    return _tagged(BIG_INTEGER, value.to_bytes(value.bit_length() // 8 + 1, "little", signed=True))


def _real(value: Any) -> tuple[int, bytes]:
    if isinstance(value, Decimal) and value and abs(value.adjusted()) > _MAX_DECIMAL_EXPONENT:
        raise ValueError(f"a Decimal key's exponent is limited to ±{_MAX_DECIMAL_EXPONENT}")
    try:
        numerator, denominator = value.as_integer_ratio()
    except ValueError:
        return NAN, NAN_BITS.to_bytes(8, "little")
    except OverflowError:
        return _tagged(DOUBLE, struct.pack("<d", math.inf if value > 0 else -math.inf))
    if denominator == 1:
        return _integer(numerator)
    if abs(numerator) < 2**53:
        nearest = numerator / denominator
        if nearest.as_integer_ratio() == (numerator, denominator):
            return _tagged(DOUBLE, struct.pack("<d", nearest))
    return _tagged(RATIO, f"{numerator:x}/{denominator:x}".encode())
