"""JSON Lines: a record on each line."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.files.columns import BATCH_RECORDS, line_places
from beam_moments.pipelines.files.json.documents import check_only_record
from beam_moments.pipelines.files.json.indented import FOLD
from beam_moments.pipelines.files.lines import Block, unreadable
from beam_moments.pipelines.files.source import ReadSettings, Source
from beam_moments.pipelines.files.spans import Scan
from beam_moments.pipelines.files.threads import map_ahead
from beam_moments.transforms.decoding.assembly import Column, Records
from beam_moments.transforms.decoding.columns.buffers import Integers, binary_array, bytes_of
from beam_moments.transforms.decoding.columns.spans import BLANK, ODD, with_odd_rows
from beam_moments.transforms.decoding.json.fields import JsonFields
from beam_moments.transforms.decoding.json.scanner import JsonScanner
from beam_moments.transforms.decoding.paths import FieldsSeen

_SAMPLED_LINES = 20


class JsonLines(Source):
    def __init__(
        self, name: str, first: bytes, blocks: Iterator[Block], reading: ReadSettings
    ) -> None:
        self._name = name
        self._first = first
        self._blocks = blocks
        self._reading = reading

    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        warnings, blocks = self._reading.warnings, self._blocks
        if b"\n" not in self._first.strip():
            second = next(blocks, None)
            if second is None:
                check_only_record(self._name, self._first, names, warnings)
            blocks = chain([second] if second else [], blocks)
        blocks = chain([Block.of(self._first)], blocks)
        fields, scanner, first_line = JsonFields(names, seen), JsonScanner(names), 1
        with closing(map_ahead(partial(_scan, scanner), blocks, self._reading.threads)) as scans:
            for scan, found in scans:
                scan.block.announce(warnings)
                for path in found:
                    seen.note_values(path, [None])
                filled = np.flatnonzero(scan.kinds != BLANK)
                if seen.unseen and scanner.paths and len(filled):
                    # This notes the fields that there are, for the message.
                    _decode(scan, filled[:: len(filled) // _SAMPLED_LINES + 1], fields)
                for start in range(0, len(filled), BATCH_RECORDS):
                    rows = filled[start : start + BATCH_RECORDS]
                    columns = _columns(scan, scanner.paths, rows, fields)
                    places = line_places(self._name, first_line + rows)
                    records = Records(columns, places, partial(_lines, scan, first_line, rows))
                    yield records
                    self._warn_of_span(records, scan, rows)
                first_line += scan.block.lines

    def _warn_of_span(self, records: Records, scan: Scan, rows: Integers) -> None:
        """Says so if one undecodable record was several lines, which may have held others."""
        warnings = self._reading.warnings
        if not (warnings.is_new("span") and records.columns and FOLD in scan.block.text):
            return
        for row in sorted(next(iter(records.columns.values())).faults):
            if folds := scan.line(rows[row]).strip().count(FOLD):
                spans = f"this undecodable record spans {folds + 1:,} lines"
                warnings.warn("span", f"{records.place(row)}: {spans}.")


class KeptLines:
    """Reads fields from the texts of `Records.lines`, just as they are read from the file."""

    def __init__(self, names: Sequence[str]) -> None:
        self._fields, self._scanner = JsonFields(names, FieldsSeen(())), JsonScanner(names)

    def read(self, lines: pa.Array) -> dict[str, Column]:
        scan, _ = _scan(self._scanner, Block.of(bytes_of(lines).tobytes()))
        return _columns(scan, self._scanner.paths, np.arange(len(lines)), self._fields)


def _lines(scan: Scan, first_line: int, rows: Integers, chosen: Integers) -> pa.Array:
    texts = binary_array(scan.offsets, scan.block.text).take(rows[chosen])
    return pa.StructArray.from_arrays([texts, first_line + rows[chosen]], ["text", "number"])


def _scan(scanner: JsonScanner, block: Block) -> tuple[Scan, list[str]]:
    spans, found = scanner.of_lines(block.text, block.lines)
    return Scan.of(block, spans), found


def _columns(
    scan: Scan, paths: Sequence[str], rows: Integers, fields: JsonFields
) -> dict[str, Column]:
    odd_rows = rows[scan.kinds[rows] == ODD]
    odd = _decode(scan, odd_rows, fields) if len(odd_rows) else {}
    if len(odd_rows) == len(rows):
        return odd
    return {
        path: with_odd_rows(values, rows, odd_rows, odd.get(path))
        for path, values in zip(paths, scan.values, strict=True)
    }


def _decode(scan: Scan, rows: Integers, fields: JsonFields) -> dict[str, Column]:
    lines = binary_array(scan.offsets, scan.block.text)
    together = rows[-1] - rows[0] + 1 == len(rows)
    values, faults = fields.read(lines.slice(rows[0], len(rows)) if together else lines.take(rows))
    columns = {path: Column.of_values(each, faults) for path, each in values.items()}
    if scan.block.is_marked:
        for path, column in columns.items():
            reasons = {
                row: unreadable(scan.line(rows[row])) or why for row, why in column.faults.items()
            }
            columns[path] = replace(column, faults=reasons)
    return columns
