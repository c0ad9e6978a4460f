"""Where the scanners of CSV and JSON find the wanted values of each line, and their columns."""

# ruff: noqa: SIM109  Comparisons compile faster than `in`.

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import RUN, bytes_before, copy_run

Bytes = NDArray[np.uint8]
Positions = NDArray[np.int32]

# The kinds of line. A scanner marks ODD any line it is unsure of, for the general reader to parse.
PLAIN, BLANK, ODD = 0, 1, 2
# Stands for a quote or an escape where there is none.
NO_BYTE = 256

# An unsigned index spares compiled code the test for a negative one.
at = np.uint64


class Spans:
    """The arrays that a scanner fills. A value runs from `starts[field, line]` to its end."""

    def __init__(
        self, text: bytes | memoryview, lines: int, fields: int, quote: int, escape: int = NO_BYTE
    ) -> None:
        self._quoting = quote, escape
        self.data: Bytes = np.frombuffer(text, np.uint8)
        self.offsets: Positions = np.zeros(lines + 1, np.int32)
        self.kinds: Bytes = np.zeros(lines, np.uint8)
        self.starts: Positions = np.zeros((fields, lines), np.int32)
        self.ends: Positions = np.zeros((fields, lines), np.int32)

    def values(self) -> list[pa.Array]:
        """Returns each field's values, unquoted. An empty span is null."""
        values = []
        for starts, ends in zip(self.starts, self.ends, strict=True):
            sizes = ends - starts
            offsets = np.zeros(len(sizes) + 1, np.int32)
            text = np.empty(sizes.sum() + RUN, np.uint8)
            _gather(self.data, starts, ends, *self._quoting, offsets, text)
            valid = None if sizes.all() else pa.py_buffer(np.packbits(sizes > 0, bitorder="little"))
            buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(text)]
            values.append(pa.Array.from_buffers(pa.binary(), len(sizes), buffers))
        return values


def chosen_rows(values: pa.Array, rows: Integers, odd_rows: Integers, odd: pa.Array) -> pa.Array:
    """The values at the sorted `rows`, with `odd` in place of those at `odd_rows` among them."""
    part = values.slice(rows[0], rows[-1] - rows[0] + 1)
    if not len(odd):
        return part if len(part) == len(rows) else part.take(rows - rows[0])
    order = rows - rows[0]
    order[np.searchsorted(rows, odd_rows)] = len(part) + np.arange(len(odd))
    return pa.concat_arrays([part, odd]).take(order)


def with_odd_rows(
    values: pa.Array, rows: Integers, odd_rows: Integers, odd: Column | None
) -> Column:
    """As `chosen_rows`, where the general reader has made a column of the odd rows, if any."""
    odd, places = odd or Column(pa.array([], pa.binary())), np.searchsorted(rows, odd_rows)
    return replace(
        odd,
        values=chosen_rows(values, rows, odd_rows, as_text(odd.values)),
        faults={int(places[row]): reason for row, reason in odd.faults.items()},
    )


@kernel
def _gather(
    data: Bytes,
    starts: Positions,
    ends: Positions,
    quote: int,
    escape: int,
    offsets: Positions,
    text: Bytes,
) -> None:
    """A run may be copied past its value's end, so `text` has room for one more."""
    source, target, size = np.intp(data.ctypes.data), np.intp(text.ctypes.data), 0
    for line in range(len(starts)):
        i, end = np.int64(starts[line]), np.int64(ends[line])
        quoted = i < end and data[at(i)] == quote
        i, end = i + quoted, end - quoted
        while i < end:
            if i + RUN <= len(data):
                plain = bytes_before(source + i, (quote, escape), 0) if quoted else RUN
                copy_run(target + size, source + i)
                plain = min(plain, int(end - i))
                i, size = i + plain, size + plain
                if plain:
                    continue
            byte = data[at(i)]
            if quoted and (byte == quote or byte == escape):
                following = data[at(i + 1)]
                if following == quote or following == escape:
                    byte = following
                    i += 1
            text[at(size)] = byte
            i, size = i + 1, size + 1
        offsets[line + 1] = size
