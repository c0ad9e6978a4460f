"""A file of delimited text as a source of records."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import chain

from beam_moments.pipelines.files.csv.header import Header, find_header
from beam_moments.pipelines.files.csv.layout import CsvLayout
from beam_moments.pipelines.files.csv.numbers import SpreadsheetNumbers
from beam_moments.pipelines.files.csv.rows import CsvRows
from beam_moments.pipelines.files.csv.syntax import MAX_COLUMNS
from beam_moments.pipelines.files.lines import Block, unreadable
from beam_moments.pipelines.files.source import ReadSettings, Source
from beam_moments.pipelines.files.threads import map_ahead
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.input_warnings import HIDDEN
from beam_moments.transforms.decoding.paths import FieldsSeen
from beam_moments.transforms.errors import RunError, UsageError


class CsvTable(Source):
    def __init__(
        self,
        name: str,
        header: Header,
        first: bytes,
        blocks: Iterator[Block],
        wanted: Sequence[str],
        reading: ReadSettings,
    ) -> None:
        self._name = name
        self._header = header
        self._first = first
        self._blocks = blocks
        self._reading = reading
        self.columns = [each.strip() for each in header.names if each.strip()]
        # Semicolons separate cells where the comma is the decimal mark, so 1.234 may be 1234 there.
        presumed = None if header.syntax.delimiter == ";" else "."
        self.numbers = SpreadsheetNumbers(reading.file_format.decimal, presumed)
        if not (reading.file_format.columns or header.has_directives):
            example = ",".join("abc"[: len(self.columns)]) + ",…" * (len(self.columns) > 3)
            self.remedy = (
                "\nIf it is a log, name the parts of a line with --pattern REGEX, or add "
                "--pattern access for a web server's. "
                f"If the file has no header, name its columns: --columns {example}"
            )
            # A first line with none of the wanted names may well be a record.
            if reading.hides_values and not CsvLayout(name, header, wanted).routes:
                self.columns = [HIDDEN]

    def lacking(self, names: Sequence[str]) -> list[str]:
        if self._header.is_w3c:
            # A server that is told to log another field declares it in the middle of the file.
            return []
        routes = CsvLayout(self._name, self._header, names).routes
        return [name for name in names if name not in routes]

    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        header, reading = self._header, self._reading
        if header.has_title:
            number = self._first.count(b"\n", 0, header.start) + 1
            reading.warnings.warn(
                "title", f"{self._name}: the header is on line {number}; what is above is skipped."
            )
        layout = CsvLayout(self._name, header, names)
        for name, (_, rest) in layout.routes.items():
            if rest is None:
                seen.note_values(name, [None])
        rows = CsvRows(layout, self._first.count(b"\n", 0, header.end) + 1, seen, reading)
        blocks = chain([Block.of(self._first[header.end :])], self._blocks)
        with closing(map_ahead(layout.scan, blocks, reading.threads)) as scans:
            yield from rows.read(scans)


def open_table(
    name: str, first: bytes, blocks: Iterator[Block], wanted: Sequence[str], reading: ReadSettings
) -> CsvTable | None:
    """Opens a file of delimited text, or returns None if it is empty."""
    header = find_header(first, reading.file_format, wanted)
    if header is None:
        if first.strip() or any(block.text.strip() for block in blocks):
            raise RunError(f"{name} has no header near its start, only blank rows. Remove them.")
        return None
    line = first[header.start : header.end]
    if fault := unreadable(line):
        raise RunError(f"The header of {name} cannot be read: {fault}.")
    if b"\0" in (line or first[: first.find(b"\n")]):
        raise RunError(
            f"{name} is not CSV, JSON Lines, Parquet or Avro. If it is text, give --encoding."
        )
    if len(header.names) > MAX_COLUMNS:
        raise RunError(f"{name} has more columns than the limit of {MAX_COLUMNS:,}.")
    if not header.fits:
        raise UsageError(
            f"Most rows of {name} do not have the {len(header.names)} cells that --columns names. "
            "Name every column, and check --delimiter and --quote."
        )
    if len(header.names) == 1 and reading.file_format.columns:
        _warn_of_unnamed_columns(name, first, header, reading)
    return CsvTable(name, header, first, blocks, wanted, reading)


def _warn_of_unnamed_columns(
    name: str, first: bytes, header: Header, reading: ReadSettings
) -> None:
    """A single column may hold any delimiter, so no row shows that it is one of several."""
    lines = first[header.end : header.end + 4096].split(b"\n")[:-1]
    for mark in (
        () if reading.file_format.delimiter else ",\t;|".replace(header.syntax.delimiter, "")
    ):
        if lines and all(mark.encode() in line for line in lines if line):
            reading.warnings.warn(
                "one column",
                f"{name}: each whole line is one cell, though the first lines all hold {mark!r}. "
                "If that separates cells, name every column in --columns.",
            )
