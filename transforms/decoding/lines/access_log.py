"""The common and combined access logs of Apache and nginx.

`EXPRESSION` defines them. The scanner finds the same fields several times faster in lines of the
usual shape, and marks any other line ODD, for the expression to read.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import offsets_and_bytes
from beam_moments.transforms.decoding.columns.spans import (
    NO_BYTE,
    ODD,
    PLAIN,
    Bytes,
    Positions,
    Spans,
    at,
)
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import RUN, bytes_before

NAME = "access"
FIELDS = ("ip", "user", "time", "method", "path", "status", "bytes", "referer", "agent")

_QUOTED = r'(?:[^"\\\n]|\\.)'
EXPRESSION = (
    # A log that was truncated while it was open starts with zero bytes.
    r"^[\x00 \t]*"
    # Apache's vhost_combined has host:port in front.
    r"(?:[\w.-]+:\d+ )??(?:-|(?P<ip>[^\x00- ]+)) "
    # Only after a dash may the user hold spaces, or a virtual host in front would pass for the ip.
    r"(?:- (?:-|(?P<user>[^\s-][^\[\n]*|\S+))|\S+ (?:-|(?P<user>\S+))) "
    r"\[(?P<time>[^\[\]\n]+)\] "
    rf'"(?:(?P<method>[A-Z][A-Z_-]*) (?P<path>{_QUOTED}+?)(?: HTTP/[\d.]+)?|{_QUOTED}*)" '
    r"(?:-|(?P<status>\d{3})) (?P<bytes>\d+|-)"
    # Other fields may come before and after the referer and the agent, which are the first two in
    # quotes. A quote that stays open shows a line that was cut short.
    r'(?:[ \t]+[^\s"]\S*)*[ \t]*?'
    rf'(?: "(?:-|(?P<referer>{_QUOTED}*))" "(?:-|(?P<agent>{_QUOTED}*))"(?:[ \t].*)?)?$'
)

_IP, _USER, _TIME, _METHOD, _PATH, _STATUS, _BYTES, _REFERER, _AGENT = range(len(FIELDS))
_NEWLINE, _SPACE, _QUOTE, _BACKSLASH, _DASH, _OPEN, _CLOSE, _POINT, _COLON = b'\n "\\-[].:'
_ZERO, _NINE, _A, _Z = b"09AZ"
_PROTOCOL = np.frombuffer(b" HTTP/", np.uint8)
_ASCII_END = 128
_IN_HOST = np.array([n < _ASCII_END and (chr(n).isalnum() or chr(n) in "_.-") for n in range(256)])


def scan(lines: pa.Array, names: Sequence[str]) -> tuple[Bytes, list[pa.Array]]:
    """Returns each line's kind, and for each name its values in the PLAIN lines."""
    offsets, data = offsets_and_bytes(lines)
    spans = Spans(data.data.toreadonly(), len(lines), len(FIELDS), NO_BYTE)
    _scan(spans.data, offsets, spans.kinds, spans.starts, spans.ends)
    wanted = [FIELDS.index(name) for name in names]
    spans.starts, spans.ends = spans.starts[wanted], spans.ends[wanted]
    return spans.kinds, spans.values()


def read_as(name: str) -> dict[str, str]:
    """Returns a field's `Column.read_as`."""
    return {"-": "0" if name == "bytes" else ""}


def with_zeros(sizes: pa.Array) -> pa.Array:
    """Apache writes a dash for a response of no bytes."""
    return pc.if_else(pc.equal(sizes, b"-"), b"0", sizes)


@kernel
def _scan(
    data: Bytes, offsets: Positions, kinds: Bytes, starts: Positions, ends: Positions
) -> None:
    address, size = np.intp(data.ctypes.data), len(data)

    def find(i: int, end: int, one: int, other: int) -> int:
        """Where the next of these two or a control byte is, or else `end`."""
        while i < end:
            if i + RUN <= size:
                plain = bytes_before(address + i, (one, other), _SPACE)
                # A constant step lets the processor load the next run before it has tested this.
                if plain == RUN:
                    i += RUN
                    continue
                i += plain
                if i >= end:
                    break
            byte = data[at(i)]
            if byte in (one, other) or byte < _SPACE:
                return i
            i += 1
        return end

    def until(i: int, end: int, stop: int, odd: int) -> int:
        """Where `stop` next is. `end` if it is not, or if it follows `odd` or a control byte."""
        i = find(i, end, stop, odd)
        return i if i < end and data[at(i)] == stop else end

    def closing_quote(i: int, end: int) -> int:
        """As `until`, but past escapes."""
        i = find(i, end, _QUOTE, _BACKSLASH)
        while i + 1 < end and data[at(i)] == _BACKSLASH and data[at(i + 1)] >= _SPACE:
            i = find(i + 2, end, _QUOTE, _BACKSLASH)
        return i if i < end and data[at(i)] == _QUOTE else end

    def past(i: int, end: int, least: int, most: int) -> int:
        while i < end and least <= data[at(i)] <= most:
            i += 1
        return i

    def has(i: int, end: int, first: int, second: int) -> bool:
        return bool(i + 1 < end and data[at(i)] == first and data[at(i + 1)] == second)

    def is_host_and_port(i: int, end: int) -> bool:
        j = i
        while j < end and _IN_HOST[data[at(j)]]:
            j += 1
        if j == i or j + 1 >= end or data[at(j)] != _COLON:
            return False
        return past(j + 1, end, _ZERO, _NINE) == end

    def note(field: int, line: int, i: int, end: int) -> None:
        is_dash = end == i + 1 and data[at(i)] == _DASH
        starts[field, line], ends[field, line] = i, i if is_dash else end

    for line in range(len(kinds)):
        i, end = int(offsets[line]), int(offsets[line + 1])
        if end > i and data[at(end - 1)] == _NEWLINE:
            end -= 1
        kinds[line] = ODD
        j = until(i, end, _SPACE, _BACKSLASH)
        if j < end and not has(j + 1, end, _DASH, _SPACE) and is_host_and_port(i, j):
            i = j + 1
            j = until(i, end, _SPACE, _BACKSLASH)
        if j == i or data[at(i)] >= _ASCII_END or not has(j + 1, end, _DASH, _SPACE):
            continue
        note(_IP, line, i, j)
        i = j + 3
        j = until(i, end, _SPACE, _BACKSLASH)
        if j == i or not has(j, end, _SPACE, _OPEN):
            continue
        note(_USER, line, i, j)
        i = j + 2
        j = until(i, end, _CLOSE, _OPEN)
        if j <= i + 1 or not has(j + 1, end, _SPACE, _QUOTE):
            continue
        note(_TIME, line, i, j)
        i = j + 3
        j = past(i, end, _A, _Z)
        close = until(j, end, _QUOTE, _BACKSLASH)
        protocol = close - len(_PROTOCOL) - 3
        if j == i or protocol <= j + 1 or not has(close, end, _QUOTE, _SPACE):
            continue
        usual = data[at(j)] == _SPACE and data[at(close - 2)] == _POINT
        usual &= _ZERO <= data[at(close - 3)] <= _NINE and _ZERO <= data[at(close - 1)] <= _NINE
        for k in range(len(_PROTOCOL)):
            usual &= data[at(protocol + k)] == _PROTOCOL[k]
        note(_METHOD, line, i, j)
        starts[_PATH, line], ends[_PATH, line] = j + 1, protocol
        i = close + 2
        j = past(i, end, _ZERO, _NINE)
        if not usual or j != i + 3 or j == end or data[at(j)] != _SPACE:
            continue
        note(_STATUS, line, i, j)
        i = j + 1
        j = i + 1 if i < end and data[at(i)] == _DASH else past(i, end, _ZERO, _NINE)
        if j == i:
            continue
        starts[_BYTES, line], ends[_BYTES, line] = i, j
        while j + 1 < end and data[at(j)] == _SPACE < data[at(j + 1)] != _QUOTE:
            j = find(j + 1, end, _SPACE, _SPACE)
        if j < end:
            i = j + 2
            if not has(j, end, _SPACE, _QUOTE):
                continue
            j = closing_quote(i, end)
            if not has(j + 1, end, _SPACE, _QUOTE):
                continue
            note(_REFERER, line, i, j)
            i = j + 3
            j = closing_quote(i, end)
            if j == end or (j + 1 < end and data[at(j + 1)] != _SPACE):
                continue
            if past(j, end, _SPACE, 255) < end:
                continue
            note(_AGENT, line, i, j)
        kinds[line] = PLAIN
