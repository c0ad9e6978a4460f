"""The rows of a table. The scanner has split the plain lines; the others are read one by one."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.files.columns import BATCH_RECORDS, line_places
from beam_moments.pipelines.files.csv.ambiguity import AmbiguityWarnings
from beam_moments.pipelines.files.csv.header import DIRECTIVE, declared_names
from beam_moments.pipelines.files.csv.layout import CsvLayout
from beam_moments.pipelines.files.csv.long_record import follow_long_record
from beam_moments.pipelines.files.csv.scanner import CONTINUED, NAMES, TableScan
from beam_moments.pipelines.files.lines import (
    MAX_RECORD_BYTES,
    TOO_LONG,
    TOO_LONG_REASON,
    Block,
    unreadable,
)
from beam_moments.pipelines.files.source import ReadSettings
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.columns.spans import BLANK, ODD, chosen_rows
from beam_moments.transforms.decoding.paths import FieldsSeen

_BAD_QUOTE = (
    "a quote that is not closed, or has text after it; if quotes are ordinary text, "
    "add --quote none"
)
_KEPT_SCANS = 4


@dataclass
class _Record:
    """What starts on a line that is not plain. With no cells and no fault, it is not a record."""

    lines: int = 1
    # The wanted cells.
    cells: list[bytes] | None = None
    fault: str | None = None
    # The names, if it is a new header.
    header: list[str] | None = None


class CsvRows:
    """Reads the text below a header, which starts on `first_line`."""

    def __init__(
        self, layout: CsvLayout, first_line: int, seen: FieldsSeen, reading: ReadSettings
    ) -> None:
        self._layout = layout
        self._layouts = {tuple(layout.header.names): layout}
        # The number of the first line of the block that is being read.
        self._first_line = first_line
        self._seen = seen
        self._warnings = reading.warnings
        self._ambiguities = AmbiguityWarnings(layout.file, layout.header, reading)

    def read(self, scans: Iterator[TableScan]) -> Iterator[Records]:
        # The start of a record whose quoted cell goes on in the next block.
        rest = b""
        while scan := next(scans, None):
            block = scan.lines.block
            block.announce(self._warnings)
            if rest:
                scan = self._layout.scan(Block.of(rest + block.text))
            rest = yield from self._read_block(scan, is_last=False)
            if len(rest) > MAX_RECORD_BYTES:
                long = follow_long_record(rest, (it.lines.block for it in scans), self._layout)
                yield self._long_record(long.lines)
                rest, scans = b"", chain(map(self._layout.scan, long.after), scans)
        if rest:
            yield from self._read_block(self._layout.scan(Block.of(rest)), is_last=True)
        self._ambiguities.check_last_row()

    def _long_record(self, lines: int) -> Records:
        if lines > 1:
            self._ambiguities.long_record(self._first_line, lines)
        faults = {0: TOO_LONG_REASON if lines > 1 else _BAD_QUOTE}
        cells = [pa.nulls(1, pa.binary())] * len(self._layout.positions)
        place = line_places(self._layout.file, np.array([self._first_line]))
        self._first_line += lines
        return Records(self._layout.columns(cells, 1, faults, self._seen), place)

    def _read_block(self, scan: TableScan, is_last: bool) -> Generator[Records, None, bytes]:
        """Yields the block's records. Returns the unread text, if it ends within a quoted cell."""
        block, offsets, scans = scan.lines.block, scan.lines.offsets, [scan]
        first, waiting = 0, False
        while first < block.lines and not waiting:
            # Joined files may go back and forth between headers.
            known = (each for each in scans if each.header is self._layout.header)
            if (scan := next(known, scan)).header is not self._layout.header:
                scans = [scan := self._layout.scan(block), *scans[:_KEPT_SCANS]]
            if scan.lines.kinds[first] == CONTINUED:
                # An odd record has ended within what the scanner took for one row.
                scans = [scan := self._layout.scan(block, joins_lines=False)]
            kinds = scan.lines.kinds
            end = min(first + BATCH_RECORDS, block.lines)
            while end < block.lines and kinds[end] == CONTINUED:
                end += 1
            is_row, taken = (kinds[first:end] != BLANK) & (kinds[first:end] != CONTINUED), first
            odd: dict[int, _Record] = {}
            header = None
            for line in (first + np.flatnonzero(kinds[first:end] == ODD)).tolist():
                if line < taken:
                    continue
                record = self._read_odd(scan, line, is_last)
                if record is None:
                    waiting, end = True, line
                    break
                taken, header = line + record.lines, record.header
                is_row[line - first : taken - first] = False
                if record.fault or record.cells is not None:
                    is_row[line - first], odd[line] = True, record
                if header is not None or (taken < block.lines and kinds[taken] == CONTINUED):
                    end = taken
                    break
            if len(rows := first + np.flatnonzero(is_row[: end - first])):
                yield self._records(scan, rows, odd)
            if header is not None:
                self._use_header(header, self._first_line + taken - 1)
            first = max(end, taken)
        self._first_line += first
        return block.text[offsets[first] :]

    def _use_header(self, names: list[str], line: int) -> None:
        layout = self._layouts.get(tuple(names)) or self._layout.under(names)
        if layout.header.has_directives:
            self._ambiguities.check_declared_fields(line, self._layout, layout)
        if len(self._layouts) <= _KEPT_SCANS:
            self._layouts[tuple(names)] = layout
        self._layout = layout

    def _read_odd(self, scan: TableScan, line: int, is_last: bool) -> _Record | None:
        """Parses a record that the scanner could not split. Returns None if it needs more text."""
        layout, text, number = self._layout, scan.lines.block.text, self._first_line + line
        syntax, width = layout.header.syntax, max(layout.header.widths)
        start, line_end = scan.lines.offsets[line : line + 2].tolist()
        if layout.header.has_directives and DIRECTIVE.match(text, start):
            declared = declared_names(text[start:line_end])
            is_new = declared and declared[0] != layout.header.names
            return _Record(header=declared[0] if declared and is_new else None)
        cells, end = syntax.split(text, start, width)
        if cells is None and end == len(text) and not is_last:
            return None
        if cells is not None and TOO_LONG in text[start:end]:
            return _Record(text.count(b"\n", start, end), fault=TOO_LONG_REASON)
        if cells is not None and scan.remarks[line] & NAMES:
            names = [cell.decode(errors="replace") for cell in cells]
            if layout.is_repeated(names):
                return _Record(text.count(b"\n", start, end), fault="the header again")
            if end == line_end and layout.is_replaced(names) and not layout.header.has_directives:
                self._ambiguities.new_header(number, names)
                return _Record(fault="another header", header=names)
        fault = _BAD_QUOTE if cells is None else layout.misfit(cells)
        if fault and syntax.quote and b"\\" + syntax.quote.encode() in text[start:line_end]:
            other, other_end = syntax.other_escapes.split(text, start, width)
            if other is not None and not layout.misfit(other):
                self._ambiguities.escapes(number, syntax.other_escapes)
                cells, end, fault = other, other_end, None
        if cells is None:
            return self._read_loosely(text[start:line_end])
        if fault:
            # If a stray quote ran on into later lines, those are still read as rows.
            return _Record(fault=unreadable(text[start:line_end]) or fault)
        lines = text.count(b"\n", start, end)
        if end - start > MAX_RECORD_BYTES + 1:
            self._ambiguities.long_record(number, lines)
            return _Record(lines, fault=TOO_LONG_REASON)
        if lines > 1:
            self._ambiguities.check_swallowed_rows(number, text[start:end], layout)
        return _checked(lines, [cells[position] for position in layout.positions])

    def _read_loosely(self, line: bytes) -> _Record:
        """Parses a line with bad quoting. Text after a closing quote spoils only its own cell."""
        cells = self._layout.header.syntax.split_loosely(line)
        if not self._layout.misfit(cells):
            wanted = [cells[position] for position in self._layout.positions]
            if None not in wanted:
                return _checked(1, [cell or b"" for cell in wanted])
        return _Record(fault=unreadable(line) or _BAD_QUOTE)

    def _records(self, scan: TableScan, rows: Integers, odd: dict[int, _Record]) -> Records:
        faults = {line: each.fault for line, each in odd.items() if each.fault}
        self._ambiguities.check_rows(scan, rows, faults, self._first_line, self._layout)
        odd_rows, cells = np.array(list(odd), np.int64), []
        for slot, values in enumerate(scan.lines.values):
            others = [(each.cells[slot] or None) if each.cells else None for each in odd.values()]
            cells.append(chosen_rows(values, rows, odd_rows, pa.array(others, pa.binary())))
        by_row = dict(
            zip(np.searchsorted(rows, list(faults)).tolist(), faults.values(), strict=True)
        )
        columns = self._layout.columns(
            cells, len(rows), by_row, self._seen, lambda row: scan.lines.line(rows[row])
        )
        return Records(columns, line_places(self._layout.file, self._first_line + rows))


def _checked(lines: int, cells: list[bytes]) -> _Record:
    fault = unreadable(b"".join(cells))
    return _Record(lines, None if fault else cells, fault)
