"""A fast path for the two commonest time formats: ISO 8601, and counts since 1970.

It reads a batch only if every value is such a time, and gives the same results as `layouts`.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.buffers import Integers, Mask, offsets_and_bytes
from beam_moments.transforms.decoding.times.digits import DAY, MONTH_STARTS
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import load_word

# Fewer values than this are not worth loading compiled code for.
_WORTHWHILE_VALUES = 2000
_ZERO, _PLUS, _MINUS, _COLON, _POINT, _T, _SPACE, _Z = b"0+-:.T Z"
_NO_DIGITS = -(10**6)
_MAX_BYTES = 40

# An unsigned index spares compiled code the test for a negative one.
_at = np.uint64


@dataclass(frozen=True)
class CommonTimes:
    millis: Integers
    # The times that have no zone.
    local: Mask
    any_count: bool


def read_common_times(values: pa.Array) -> CommonTimes | None:
    """Nulls give 0."""
    if len(values) - values.null_count < _WORTHWHILE_VALUES:
        return None
    local = np.zeros(len(values), bool)
    if values.type == pa.int64():
        least, most = (each.as_py() for each in pc.min_max(values).values())
        digits = len(str(most))
        if digits not in (10, 13, 16, 19) or least < 10 ** (digits - 1):
            return None
        counts = values.fill_null(0).to_numpy()
        millis = counts * 1000 if digits == 10 else counts // 10 ** (digits - 13)
        return CommonTimes(millis, local, any_count=True)
    if values.type not in (pa.binary(), pa.string()):
        return None
    offsets, data = offsets_and_bytes(values)
    if np.count_nonzero(offsets[1:] == offsets[:-1]) != values.null_count:
        return None
    millis, data = np.zeros(len(values), np.int64), data.view()
    # One kind of array, so that there is one kernel to compile.
    data.flags.writeable = False
    counts_read = _read(data, offsets, MONTH_STARTS, millis, local)
    return CommonTimes(millis, local, counts_read > 0) if counts_read >= 0 else None


@kernel
def _read(
    data: NDArray[np.uint8],
    offsets: NDArray[np.int32],
    month_starts: Integers,
    millis: Integers,
    local: Mask,
) -> int:
    """Returns how many values were counts, or -1 at the first that has another spelling."""

    def digit(i: int) -> int:
        value: int = np.int64(data[_at(i)]) - _ZERO  # type: ignore[assignment]
        return value if 0 <= value <= 9 else _NO_DIGITS

    def pair(i: int) -> int:
        return 10 * digit(i) + digit(i + 1)

    counts, address = 0, np.intp(data.ctypes.data)
    # Most times are in the same minute as the one before. No minute is written with zero bytes.
    last_written, last_minute = (np.uint64(0), np.uint64(0)), 0
    for row in range(len(millis)):
        i, end = int(offsets[row]), int(offsets[row + 1])
        if i == end:
            continue
        if not 10 <= end - i <= _MAX_BYTES:
            return -1
        is_count = data[_at(i + 4)] != _MINUS
        if is_count:
            start, time = i, 0
            while i < end and digit(i) >= 0:
                time, i = time * 10 + digit(i) if i - start < 13 else time, i + 1
            size = i - start
            if not 1 <= digit(start) <= 8 or size < 10 or size > 19 or size % 3 != 1:
                return -1
            if size == 10:
                time *= 1000
            elif i < end:
                return -1
            counts += 1
        else:
            if end - i < 19 or data[_at(i + 16)] != _COLON:
                return -1
            written = load_word(address + i), load_word(address + i + 8)
            if written[0] != last_written[0] or written[1] != last_written[1]:
                if data[_at(i + 7)] != _MINUS or data[_at(i + 13)] != _COLON:
                    return -1
                if data[_at(i + 10)] != _T and data[_at(i + 10)] != _SPACE:
                    return -1
                year, month, day = 100 * pair(i) + pair(i + 2), pair(i + 5), pair(i + 8)
                hour, minute = pair(i + 11), pair(i + 14)
                if not (year >= 0 and 1 <= month <= 12 and day >= 1):
                    return -1
                day += month_starts[_at(year * 12 + month - 1)] - 1
                if day >= month_starts[_at(year * 12 + month)]:
                    return -1
                if not (0 <= hour < 24 and 0 <= minute < 60):
                    return -1
                last_written, last_minute = written, day * DAY + (hour * 60 + minute) * 60_000
            second = pair(i + 17)
            if not 0 <= second < 60:
                return -1
            time, i = last_minute + second * 1000, i + 19
        if i + 1 < end and data[_at(i)] == _POINT and digit(i + 1) >= 0:
            i, start = i + 1, i + 1
            while i < end and digit(i) >= 0:
                place = 100 if i == start else 10 if i == start + 1 else 1 if i == start + 2 else 0
                time, i = time + place * digit(i), i + 1
        if i == end:
            local[row] = not is_count
        elif is_count:
            return -1
        elif end - i > 1 or data[_at(i)] != _Z:
            sign, size = data[_at(i)], end - i
            if sign != _PLUS and sign != _MINUS:
                return -1
            if not (size == 3 or size == 5 or (size == 6 and data[_at(i + 3)] == _COLON)):
                return -1
            hour, minute = pair(i + 1), pair(end - 2) if size > 3 else 0
            if not (0 <= hour < 24 and 0 <= minute < 60):
                return -1
            time += (hour * 60 + minute) * (60_000 if sign == _MINUS else -60_000)
        millis[row] = time
    return counts
