"""Finds, without decoding them, the JSON records that may have a path which earlier ones lacked."""

# ruff: noqa: SIM109  Comparisons compile faster than `in`.

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.columns.buffers import Integers, Mask, offsets_and_bytes
from beam_moments.transforms.decoding.columns.spans import Bytes, Positions, at
from beam_moments.transforms.sketches.jit.compiling import kernel

_QUOTE, _BACKSLASH, _COLON, _SPACE, _ZERO, _NINE, _T, _F = b'"\\: 09tf'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_SLOT_BITS, _MAX_DEPTH, _MIX = 22, 64, 0x2545F4914F6CDD1D
# A path is new in this many records, since some of them may be undecodable.
_TIMES = 3


class NewPaths:
    """Remembers hashes of the paths that ended at a value other than null."""

    def __init__(self) -> None:
        self._seen = np.zeros(2**_SLOT_BITS, np.uint8)

    def among(self, records: pa.Array) -> Mask:
        """It cannot tell of a record that is no object, or has JSON in a string: those are new."""
        offsets, data = offsets_and_bytes(records)
        new, data = np.zeros(len(records), bool), np.frombuffer(data.data.toreadonly(), np.uint8)
        _find(data, offsets, self._seen, np.zeros(_MAX_DEPTH, np.int64), new)
        return new


@kernel
def _find(data: Bytes, offsets: Positions, seen: Bytes, stack: Integers, new: Mask) -> None:
    for row in range(len(new)):
        i, end, depth, path = np.int64(offsets[row]), np.int64(offsets[row + 1]), 0, 0
        new[row] = i < end and data[at(i)] != _OPEN_OBJECT
        while i < end and not new[row]:
            byte, i = data[at(i)], i + 1
            is_value = _ZERO <= byte <= _NINE or byte == _T or byte == _F
            if byte == _QUOTE:
                start = i
                while i < end and data[at(i)] != _QUOTE:
                    i += 2 if data[at(i)] == _BACKSLASH else 1
                stop, i = min(i, end), i + 1
                while i < end and data[at(i)] <= _SPACE:
                    i += 1
                is_value = i >= end or data[at(i)] != _COLON
                if not is_value:
                    path = stack[depth]
                    for k in range(start, stop):
                        path = (path + data[at(k)]) * _MIX
                elif start < stop:
                    new[row] = data[at(start)] == _OPEN_OBJECT or data[at(start)] == _OPEN_LIST
            elif byte == _OPEN_OBJECT or byte == _OPEN_LIST:
                depth, path = depth + 1, (path + 256 * byte) * _MIX
                stack[depth], new[row] = path, depth == _MAX_DEPTH - 1
            elif byte == _CLOSE_OBJECT or byte == _CLOSE_LIST:
                depth = max(depth - 1, 0)
                path = stack[depth]
            slot = at(path >> (64 - _SLOT_BITS) & (2**_SLOT_BITS - 1))
            if is_value and seen[slot] < _TIMES:
                seen[slot] += 1
                new[row] = True
