"""Takes simple values from lines of JSON in compiled code, which makes no objects and holds no GIL.

A line is PLAIN if it is one valid object, and each wanted value in it is written as its key's
text is: a string without escapes, a number without an exponent, true, false or null.
"""

# ruff: noqa: SIM109  Comparisons compile faster than `in`.

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import offsets_and_bytes
from beam_moments.transforms.decoding.columns.spans import (
    BLANK,
    ODD,
    PLAIN,
    Bytes,
    Positions,
    Spans,
    at,
)
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import RUN, bytes_before

_NEWLINE, _SPACE, _TAB, _FORM_FEED, _QUOTE, _BACKSLASH, _COMMA, _COLON = b'\n \t\f"\\,:'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _U = b"-+.09eu"
_TRUE, _FALSE, _NULL = (int.from_bytes(word, "big") for word in (b"true", b"false", b"null"))
_MAX_DEPTH = 64
_MAX_NUMBER_BYTES = 40
_MAX_DOTS = 8

# What a byte can be, as bits.
_IN_STRING, _ESCAPED, _HEX, _LETTER = 1, 2, 4, 8
_ROLES = np.zeros(256, np.uint8)
_ROLES[0x20:] = _IN_STRING
_ROLES[[_QUOTE, _BACKSLASH]] = 0
_ROLES[list(b'"\\/bfnrt')] |= _ESCAPED
_ROLES[list(b"0123456789abcdefABCDEF")] |= _HEX
_ROLES[list(b"truefalsn")] |= _LETTER

# A node is the start of a wanted path, up to a dot or its end. The record itself is node 0.
# These stand for an object that no path enters, and for a list.
_UNWANTED, _LIST = -1, -2


def _can_scan(paths: Sequence[str]) -> bool:
    plain = re.compile(r'[^"\\\[\x00-\x1f\ud800-\udfff]+')
    return bool(paths) and all(plain.fullmatch(it) and it.count(".") <= _MAX_DOTS for it in paths)


class JsonScanner:
    """If some path leads into lists or needs escapes, it only finds the lines and the blanks."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.paths = paths if _can_scan(paths) else ()
        wanted = [tuple(path.split(".")) for path in self.paths]
        starts = (path[:count] for path in wanted for count in range(1, len(path) + 1))
        nodes = list(dict.fromkeys([(), *starts]))
        # A name may hold dots, so an edge leads from a node to each one below it.
        edges, names, firsts = [], b"", [0]
        for parent in nodes:
            for number, node in enumerate(nodes):
                if len(node) > len(parent) and node[: len(parent)] == parent:
                    name = ".".join(node[len(parent) :]).encode()
                    edges.append((number, len(names), len(name)))
                    names += name
            firsts.append(len(edges))
        self._tree = (
            np.array(firsts, np.int32),
            np.array(edges, np.int32).reshape(-1, 3),
            np.frombuffer(names, np.uint8),
            np.array([wanted.index(node) if node in wanted else -1 for node in nodes], np.int32),
        )

    def of_lines(self, text: bytes, lines: int) -> tuple[Spans, list[str]]:
        """Also gives the paths that some plain line has, if only as null."""
        spans = Spans(text, lines, len(self.paths), _QUOTE)
        return spans, self._fill(spans, delimited=False)

    def of_records(self, records: pa.Array) -> Spans:
        """Each counts as a line. One that is null is blank, and one of several lines is odd."""
        records = records.fill_null(b"") if records.null_count else records
        offsets, data = offsets_and_bytes(pc.binary_join_element_wise(records, b"", b"\n"))
        spans = Spans(data.data.toreadonly(), len(records), len(self.paths), _QUOTE)
        spans.offsets[:] = offsets
        self._fill(spans, delimited=True)
        return spans

    def _fill(self, spans: Spans, *, delimited: bool) -> list[str]:
        slots = self._tree[3]
        met, last_plain = np.full((2, len(slots)), -1, np.int32)
        _find(
            spans.data,
            _ROLES,
            self._tree,
            (spans.offsets, spans.kinds, spans.starts, spans.ends),
            (np.empty(_MAX_DEPTH, np.int32), met, last_plain),
            delimited,
        )
        return [self.paths[slot] for slot in slots[last_plain >= 0] if slot >= 0]


@kernel
def _find(
    data: Bytes,
    roles: Bytes,
    tree: tuple[Positions, Positions, Bytes, Positions],
    found: tuple[Positions, Bytes, Positions, Positions],
    scratch: tuple[Positions, Positions, Positions],
    delimited: bool,
) -> None:
    """`met` and `last_plain` are, for each node, the last line and plain line that had it.

    If `delimited`, the offsets are given. Every loop stops at the line's end. Each turn of the
    main one reads a name or a value.
    """
    firsts, edges, names, slots = tree
    offsets, kinds, starts, ends = found
    stack, met, last_plain = scratch
    i, address = 0, np.intp(data.ctypes.data)
    for line in range(len(kinds)):
        while data[at(i)] == _SPACE or data[at(i)] == _TAB:
            i += 1
        end = i
        while data[at(end)] == _SPACE or data[at(end)] == _TAB or data[at(end)] == _FORM_FEED:
            end += 1
        kind = BLANK if data[at(end)] == _NEWLINE else ODD
        depth, inside, node, is_name = 0, _UNWANTED, 0, False
        while depth > 0 or (len(edges) > 0 and data[at(i)] == _OPEN_OBJECT):
            while data[at(i)] == _SPACE or data[at(i)] == _TAB:
                i += 1
            start, byte, simple, null = i, data[at(i)], True, False
            if byte == _QUOTE:
                i += 1
                while True:
                    while i + RUN <= len(data):
                        plain = bytes_before(address + i, (_QUOTE, _BACKSLASH), _SPACE)
                        i += plain
                        if plain < RUN:
                            break
                    while roles[data[at(i)]] & _IN_STRING:
                        i += 1
                    if data[at(i)] != _BACKSLASH:
                        break
                    simple, digits = False, 0
                    while data[at(i + 1)] == _U and roles[data[at(i + 2 + digits)]] & _HEX:
                        digits += 1
                    if digits < 4 and not roles[data[at(i + 1)]] & _ESCAPED:
                        break
                    i += 2
                if data[at(i)] != _QUOTE:
                    break
                end = i = i + 1
                if is_name:
                    node = _UNWANTED
                    if inside >= 0:
                        for edge in range(firsts[at(inside)], firsts[at(inside + 1)]):
                            if edges[at(edge), 2] == end - start - 2:
                                shift, k = edges[at(edge), 1] - start - 1, start + 1
                                while k < end - 1 and data[at(k)] == names[at(k + shift)]:
                                    k += 1
                                if k == end - 1:
                                    node = edges[at(edge), 0]
                        if not simple or (node >= 0 and met[at(node)] == line):
                            break
                        if node >= 0:
                            met[at(node)] = line
                    while data[at(i)] == _SPACE or data[at(i)] == _TAB:
                        i += 1
                    if data[at(i)] != _COLON:
                        break
                    i, is_name = i + 1, False
                    continue
            elif is_name:
                break
            elif byte == _OPEN_OBJECT or byte == _OPEN_LIST:
                is_name = byte == _OPEN_OBJECT
                if depth == _MAX_DEPTH or (node >= 0 and (slots[at(node)] >= 0 or not is_name)):
                    break
                stack[at(depth)] = inside
                depth, inside, node = depth + 1, node if is_name else _LIST, _UNWANTED
                end = i = i + 1
                while data[at(i)] == _SPACE or data[at(i)] == _TAB:
                    i += 1
                if data[at(i)] != (_CLOSE_OBJECT if is_name else _CLOSE_LIST):
                    continue
            elif roles[byte] & _LETTER:
                word = 0
                while roles[data[at(i)]] & _LETTER and i - start < 5:
                    word, i = word << 8 | data[at(i)], i + 1
                end, null = i, word == _NULL
                if not (null or word == _TRUE or word == _FALSE):
                    break
            else:
                i = first = i + (byte == _MINUS)
                while _ZERO <= data[at(i)] <= _NINE:
                    i += 1
                if i == first or (data[at(first)] == _ZERO and i > first + 1):
                    break
                end = i
                if data[at(i)] == _POINT:
                    i += 1
                    while _ZERO <= data[at(i)] <= _NINE:
                        i += 1
                        end = end if data[at(i - 1)] == _ZERO else i
                    if data[at(i - 1)] == _POINT:
                        break
                minus_zero = byte == _MINUS and end == first + 1 and data[at(first)] == _ZERO
                simple = i - start <= _MAX_NUMBER_BYTES and not minus_zero
                if data[at(i)] | 0x20 == _E:
                    i += 2 if data[at(i + 1)] == _MINUS or data[at(i + 1)] == _PLUS else 1
                    simple, first = False, i
                    while _ZERO <= data[at(i)] <= _NINE:
                        i += 1
                    if i == first:
                        break
            if node >= 0 and not null:
                # A path that goes on from here leads into a string, which may hold JSON.
                if not simple or firsts[at(node)] < firsts[at(node + 1)]:
                    break
                starts[at(slots[at(node)]), line], ends[at(slots[at(node)]), line] = start, end
            while True:
                while data[at(i)] == _SPACE or data[at(i)] == _TAB:
                    i += 1
                closer = _CLOSE_LIST if inside == _LIST else _CLOSE_OBJECT
                if depth == 0 or data[at(i)] != closer:
                    break
                depth, i = depth - 1, i + 1
                inside = stack[at(depth)]
            if depth == 0 and data[at(i)] == _NEWLINE:
                kind = PLAIN
                for node in range(len(met)):
                    if met[node] == line:
                        last_plain[node] = line
            if depth == 0 or data[at(i)] != _COMMA:
                break
            i, node, is_name = i + 1, _UNWANTED, inside != _LIST
        if delimited:
            # The record may end in a line end of its own, before the one that was added.
            kind, i = kind if offsets[line + 1] - i <= 2 else ODD, offsets[line + 1]
        else:
            while data[at(i)] != _NEWLINE:
                i += 1
            i += 1
        offsets[line + 1], kinds[line] = i, kind
