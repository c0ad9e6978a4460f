"""Splits the regular rows of a table in compiled code."""

# ruff: noqa: SIM109  Comparisons compile faster than `in`.

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_moments.pipelines.files.csv.header import Header
from beam_moments.pipelines.files.lines import MAX_RECORD_BYTES, Block
from beam_moments.pipelines.files.spans import Scan
from beam_moments.transforms.decoding.columns.spans import (
    BLANK,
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

# A further kind of line: it goes on with a quoted cell of the plain row above.
CONTINUED = 3
# Flags for a row: it has names of columns in half of its cells, or half of the names; a
# wanted cell is in quotes that it does not need; it has several lines, which each look like a row.
NAMES, NEEDLESS_QUOTES, SWALLOWS = 1, 2, 4

_NEWLINE, _SPACE, _TAB, _FEED = b"\n \t\f"
# Setting this bit makes an ASCII letter lower case.
_SMALL = 0x20


@dataclass(frozen=True)
class TableScan:
    header: Header
    lines: Scan
    remarks: Bytes


class CsvScanner:
    """Takes the cells at `positions` from the rows below one header."""

    def __init__(self, header: Header, positions: Sequence[int]) -> None:
        self._header = header
        self._fields = len(positions)
        self._slots = np.full(max(header.widths), -1, np.int32)
        self._slots[list(positions)] = np.arange(len(positions))
        quote = header.syntax.quote
        names = [it.strip().replace(quote, 2 * quote).encode() for it in header.names if it.strip()]
        self._names = np.frombuffer(b"".join(names), np.uint8) | np.uint8(_SMALL)
        self._name_offsets = np.cumsum([0, *map(len, names)]).astype(np.int32)
        # By first byte and length, whether a cell could be a name. Few cells need comparing.
        self._could_be_name = np.zeros((256, 256), bool)
        for name in names:
            self._could_be_name[name[0] | _SMALL, len(name) % 256] = True

    def __call__(self, block: Block, joins_lines: bool = True) -> TableScan:
        """Splits a block into rows. Without `joins_lines`, a multi-line row is marked ODD."""
        header, syntax = self._header, self._header.syntax
        joins_lines &= len(block.text) <= MAX_RECORD_BYTES and not header.has_directives
        joins_lines &= not block.is_marked
        quote = ord(syntax.quote) if syntax.quote else NO_BYTE
        escape = ord("\\") if syntax.backslashes else NO_BYTE
        spans = Spans(block.text, block.lines, self._fields, quote, escape)
        remarks = np.zeros(block.lines, np.uint8)
        _split(
            spans.data,
            (ord(syntax.delimiter), quote, escape, header.widths[0], len(header.names)),
            self._slots,
            (self._could_be_name, self._names, self._name_offsets),
            (spans.offsets, spans.kinds, spans.starts, spans.ends),
            remarks,
            joins_lines,
        )
        if header.has_directives:
            spans.kinds[spans.data[spans.offsets[:-1]] == ord("#")] = ODD
        return TableScan(header, Scan.of(block, spans), remarks)


@kernel
def _split(
    data: Bytes,
    table: tuple[int, int, int, int, int],
    slots: Positions,
    header: tuple[NDArray[np.bool_], Bytes, Positions],
    found: tuple[Positions, Bytes, Positions, Positions],
    remarks: Bytes,
    joins_lines: bool,
) -> None:
    """The grammar is that of Syntax. No loop passes the line end with which `data` ends."""
    delimiter, quote, escape, width, named = table
    could_be_name, names, name_offsets = header
    offsets, kinds, starts, ends = found
    name_count = len(name_offsets) - 1
    address = np.intp(data.ctypes.data)

    def passed(i: int, stops: tuple[int, ...]) -> int:
        """Skips what surely is none of these bytes."""
        while i + RUN <= len(data):
            plain = bytes_before(address + i, stops, 0)
            i += plain
            if plain < RUN:
                break
        return i

    i = line = 0
    while line < len(kinds):
        kind, cells, hits, remark, last_line = PLAIN, 0, 0, 0, line
        j, byte = i, data[at(i)]
        while byte == delimiter or byte == _SPACE or byte == _TAB or byte == _FEED:
            j, byte = j + 1, data[at(j + 1)]
        blank = byte == _NEWLINE
        # The bytes of the line that are delimiters or empty quotes, and its end.
        hollow = 0
        while True:
            start = j = i
            while data[at(j)] == _SPACE and delimiter != _SPACE:
                j += 1
            if data[at(j)] == quote:
                start, i, needless = j, j + 1, True
                while True:
                    i = passed(i, (quote, escape, delimiter, _NEWLINE))
                    byte = data[at(i)]
                    if byte == _NEWLINE:
                        if not joins_lines or cells >= width or last_line + 1 == len(kinds):
                            break
                        last_line, needless = last_line + 1, False
                    elif byte == quote or byte == escape:
                        following = data[at(i + 1)]
                        if following == quote or (following == escape and byte == escape):
                            i, needless = i + 1, False
                        elif byte == quote:
                            break
                    elif byte == delimiter:
                        needless = False
                    i += 1
                if data[at(i)] == _NEWLINE:
                    kind = ODD
                    break
                first, last = start + 1, i
                end = i = i + 1
                while data[at(i)] == _SPACE and delimiter != _SPACE:
                    i += 1
                if data[at(i)] != delimiter and data[at(i)] != _NEWLINE:
                    kind = ODD
                    break
            else:
                i, needless = passed(j, (delimiter, _NEWLINE)), False
                while data[at(i)] != delimiter and data[at(i)] != _NEWLINE:
                    i += 1
                first, last, end = j, i, i
            trimmed = last
            while trimmed > first and data[at(trimmed - 1)] == _SPACE:
                trimmed -= 1
            if first == last:
                hollow += 1 + end - j
                end = start if j == start else end
            elif could_be_name[data[at(first)] | _SMALL, (trimmed - first) & 255]:
                for name in range(name_count):
                    shift, k = name_offsets[name] - first, first
                    if name_offsets[name + 1] - shift == trimmed:
                        while k < trimmed and data[at(k)] | _SMALL == names[at(k + shift)]:
                            k += 1
                        if k == trimmed:
                            hits += 1
                            break
            if cells >= named and first < last:
                kind = ODD
            elif cells < width and slots[at(cells)] >= 0:
                starts[at(slots[at(cells)]), line] = start
                ends[at(slots[at(cells)]), line] = end
                if needless and first < last:
                    remark = NEEDLESS_QUOTES
            cells += 1
            if data[at(i)] == _NEWLINE:
                break
            i += 1
        has_names = hits > 0 and 2 * hits >= min(cells, name_count)
        if blank or (kind == PLAIN and cells > 1 and hollow == i + 1 - offsets[line]):
            kind = BLANK
        elif cells != width or (has_names and cells > 1 and hits >= min(2, name_count)):
            kind = ODD
        if last_line > line:
            i, fewest = int(offsets[line]), named
            last_line = last_line if kind == PLAIN else line
            for inner in range(line, last_line + 1):
                pieces = 1
                while data[at(i)] != _NEWLINE:
                    pieces, i = pieces + (data[at(i)] == delimiter), i + 1
                i, fewest = i + 1, min(fewest, pieces)
                offsets[inner + 1], kinds[inner] = i, CONTINUED
            remark |= SWALLOWS if kind == PLAIN and fewest == named else 0
        else:
            while data[at(i)] != _NEWLINE:
                i += 1
            offsets[line + 1] = i = i + 1
        kinds[line], remarks[line] = kind, remark | (NAMES if has_names else 0)
        line = last_line + 1
