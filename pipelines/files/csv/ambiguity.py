"""Warnings about ambiguous tables, which could plausibly be parsed in another way."""

import re
from collections.abc import Container, Sequence

import numpy as np

from beam_moments.pipelines.files.csv.header import Header
from beam_moments.pipelines.files.csv.layout import CsvLayout
from beam_moments.pipelines.files.csv.scanner import (
    CONTINUED,
    NAMES,
    NEEDLESS_QUOTES,
    SWALLOWS,
    TableScan,
)
from beam_moments.pipelines.files.csv.syntax import Syntax
from beam_moments.pipelines.files.lines import TOO_LONG_REASON
from beam_moments.pipelines.files.source import ReadSettings
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.input_warnings import quoted

_TOTALS = re.compile(rb'[\s,;|"]*(?:grand )?(?:totals?|sum):?"? *[,;|\t]', re.IGNORECASE)
_CHECKED_PER_BATCH = 20


class AmbiguityWarnings:
    def __init__(self, file: str, header: Header, reading: ReadSettings) -> None:
        self._file = file
        self._warnings, self._hidden = reading.warnings, reading.hides_values
        self._last_row = b""
        # Many programs that write tabs, or one column, quote nothing. Those that quote all text
        # quote names too.
        self._may_be_unquoted = (
            (header.syntax.delimiter == "\t" or len(header.names) == 1)
            and reading.file_format.quote is None
            and not header.is_quoted
        )
        if header.syntax.backslashes:
            self.escapes(None, header.syntax)

    def escapes(self, line: int | None, syntax: Syntax) -> None:
        pair = f"\\{syntax.quote}"
        reading = "a quote, as Spark writes it" if syntax.backslashes else "the end of a cell"
        self._warn(
            f"escapes {syntax.backslashes}",
            line,
            f"{pair} is read as {reading}, since the cells do not fit otherwise. "
            "If quotes are ordinary text, add --quote none.",
        )

    def new_header(self, line: int, names: Sequence[str]) -> None:
        header = quoted(",".join(names).encode(), self._hidden)
        self._warn(
            "new header",
            line,
            f"another header, {header}, as if files were joined. "
            "The rows below it are read by its names.",
        )

    def check_declared_fields(self, line: int, above: CsvLayout, below: CsvLayout) -> None:
        for name in sorted(above.routes.keys() ^ below.routes.keys()):
            side = "below" if name in above.routes else "above"
            self._warn(
                f"lacks {name}",
                line,
                f"the log's fields change here, and the records just {side} lack {name!r}.",
            )

    def long_record(self, line: int, lines: int) -> None:
        self._warn(
            "long record",
            line,
            f"a quoted cell runs to line {line + lines - 1} and makes {TOO_LONG_REASON}. "
            "If those lines are rows, mend the quotes or add --quote none.",
        )

    def check_swallowed_rows(self, line: int, record: bytes, layout: CsvLayout) -> None:
        """Two stray quotes can make one valid record of several rows."""
        if self._warnings.is_new("swallowed"):
            lines, mark = record.splitlines(), layout.header.syntax.delimiter.encode()
            named = len(layout.header.names)
            if all(each.count(mark) + 1 >= named for each in lines):
                self._warn(
                    "swallowed",
                    line,
                    f"a quoted cell runs over {len(lines)} lines that each look like a row. They "
                    "are read as one record; if they are not, mend the quotes or add --quote none.",
                )

    def check_rows(
        self,
        scan: TableScan,
        rows: Integers,
        bad: Container[int],
        first_line: int,
        layout: CsvLayout,
    ) -> None:
        self._last_row = scan.lines.line(rows[-1])
        if not scan.remarks[rows[0] : rows[-1] + 1].any():
            return
        for row in _remarked(scan, rows, SWALLOWS, bad)[:1]:
            end = (
                row + 1 + int(np.argmax(np.append(scan.lines.kinds[row + 1 :] != CONTINUED, True)))
            )
            record = scan.lines.block.text[scan.lines.offsets[row] : scan.lines.offsets[end]]
            self.check_swallowed_rows(first_line + row, record, layout)
        if self._may_be_unquoted:
            for row in _remarked(scan, rows, NEEDLESS_QUOTES, bad)[:1]:
                self._warn(
                    "needless quotes",
                    first_line + row,
                    "the quotes around a cell are not read as part of it. "
                    "If they are ordinary text, as in many tab-separated files, add --quote none.",
                )
        for row in _remarked(scan, rows, NAMES, bad):
            line = scan.lines.line(row)
            cells = layout.header.syntax.split(line, 0, len(layout.header.names))[0] or []
            if layout.is_echoed([cell.decode(errors="replace") for cell in cells]):
                self._warn(
                    "header-like",
                    first_line + row,
                    f"{quoted(line.rstrip(), self._hidden)} looks like a header, and is counted "
                    "as a record. If files were joined, scan them as separate files. "
                    "If the file has no header, name its columns with --columns.",
                )

    def check_last_row(self) -> None:
        if _TOTALS.match(self._last_row):
            self._warn(
                "totals",
                None,
                "the last row looks like a row of totals, and is counted like the others. "
                "If it is one, remove it.",
            )

    def _warn(self, kind: str, line: int | None, message: str) -> None:
        place = self._file if line is None else f"{self._file}, line {line}"
        self._warnings.warn(kind, f"{place}: {message}")


def _remarked(scan: TableScan, rows: Integers, remark: int, bad: Container[int]) -> list[int]:
    found = rows[np.flatnonzero(scan.remarks[rows] & remark)[:_CHECKED_PER_BATCH]]
    return [row for row in found.tolist() if row not in bad]
