"""Stores an array of counts in the narrowest type that loses nothing.

An array of known length is a u8 type and then the elements. Type 0 has none, since all are zero.
Types 1, 2 and 3 are unsigned integers of 1, 2 and 4 bytes, and 4, 5 and 6 are signed ones. Type 7
is floats, and 8 is doubles.
"""

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.serde.stored import Reader, Writer

# No stream of allowed weights gets here, and sums of squares of such counts are still finite.
MAX_COUNT = 1e140

ALL_ZERO = 0
_TYPES = {1: "u1", 2: "<u2", 3: "<u4", 4: "i1", 5: "<i2", 6: "<i4", 7: "<f4", 8: "<f8"}
_INTEGER_RANGES = [
    (code, int(np.iinfo(_TYPES[code]).min), int(np.iinfo(_TYPES[code]).max))
    for code in (1, 4, 2, 5, 3, 6)
]
_FLOAT32, _FLOAT64 = 7, 8
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def write_counts(body: Writer, counts: NDArray[np.float64]) -> None:
    least, most = (float(counts.min()), float(counts.max())) if len(counts) else (0.0, 0.0)
    if least == most == 0:
        body.numbers("B", ALL_ZERO)
        return
    codes = [code for code, low, high in _INTEGER_RANGES if low <= least and most <= high][:1]
    if max(-least, most) <= _FLOAT32_MAX:
        codes.append(_FLOAT32)
    for code in [*codes, _FLOAT64]:
        packed = counts.astype(_TYPES[code])
        if code == _FLOAT64 or (packed == counts).all():
            body.numbers("B", code)
            body.array(packed)
            return


def read_counts(body: Reader, size: int) -> NDArray[np.float64]:
    """Finite numbers of either sign. The caller has bounded `size`."""
    (code,) = body.raw(1)
    if code == ALL_ZERO:
        return np.zeros(size)
    body.require(code in _TYPES, "an unknown type of count")
    packed = body.array(_TYPES[code], size)
    if code >= _FLOAT32:
        body.require(np.isfinite(packed).all(), "a count is not finite")
        body.require(float(np.abs(packed).max(initial=0)) <= MAX_COUNT, "a count is too large")
    return packed.astype(np.float64)
