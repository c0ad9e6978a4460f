"""Finds what a file is from its content, and opens it with that format's reader."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from beam_moments.pipelines.files.csv.table import open_table
from beam_moments.pipelines.files.json.documents import check_records_are_lines, looks_like_json
from beam_moments.pipelines.files.json.indented import whole_documents
from beam_moments.pipelines.files.json.lines import JsonLines
from beam_moments.pipelines.files.lines import Block, blocks_of
from beam_moments.pipelines.files.list_elements import ListElements
from beam_moments.pipelines.files.log_lines import LogLines, looks_like_access_log
from beam_moments.pipelines.files.source import ReadSettings, Source
from beam_moments.pipelines.files.streams import ByteStream, open_stream
from beam_moments.transforms.decoding.batched_records import BatchedRecords
from beam_moments.transforms.decoding.lines import access_log
from beam_moments.transforms.decoding.lines.pattern import LinePattern
from beam_moments.transforms.errors import RunError, UsageError

# Text may start with the same letters, but has no control character so soon.
_BINARY = rb"(?s:.{0,12})[\x00-\x08\x0e-\x19\x1c-\x1f]"
_BINARY_FORMATS = {"parquet": rb"PAR1" + _BINARY, "avro": rb"Obj\x01"}
_UNPACK = "Unpack it into standard input"
_UNSUPPORTED = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"ORC" + _BINARY: "an ORC file. Convert it to Parquet",
    rb"PARE" + _BINARY: "encrypted Parquet. Write a copy without encryption",
    rb"ARROW1\x00|FEA1\x00|\xff{4}..\x00\x00": "an Arrow file. Convert it to Parquet",
    rb"SEQ\x06": "a Hadoop sequence file. Convert it to Parquet",
    rb"\x89HDF\r\n": "an HDF5 file. Convert it to Parquet",
    rb"\x80[\x04\x05]\x95": "a Python pickle. Write the data as Parquet",
    rb"SQLite format 3\x00": "a SQLite database. Export a table as CSV",
    rb"(?s).{8}DUCK" + _BINARY: "a DuckDB database. Export a table as Parquet",
    rb"%PDF-": "a PDF document. Export the data as CSV",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html)\b": "XML or HTML. Convert it to CSV",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
    rb"\xfd7zXZ\x00": f"compressed with xz. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
    rb"\xff\x06\x00\x00sNaPpY|\x82SNAPPY\x00": f"compressed with Snappy. {_UNPACK}",
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|BZh[1-9]1AY&SY": "compressed twice. Unpack it once",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7-Zip or RAR archive. Unpack it",
    rb"(?s).{257}ustar[\x00 ][0 ][0\x00]": "a tar archive. Unpack it",
}


@contextmanager
def open_source(
    path: str, wanted: Sequence[str], reading: ReadSettings
) -> Iterator[tuple[str, Source | None]]:
    """The file's name for messages, and its reader: None if it is empty."""
    if (records := reading.file_format.records) is None:
        with _open(path, wanted, reading) as opened:
            yield opened
        return
    batched = BatchedRecords(records, reading.warnings)
    with _open(path, [batched.path], replace(reading, group=None)) as (name, source):
        yield name, source and ListElements(source, batched)


@contextmanager
def _open(
    path: str, wanted: Sequence[str], reading: ReadSettings
) -> Iterator[tuple[str, Source | None]]:
    if not Path(path).is_file():
        # A thread that waits for a pipe could not be stopped.
        reading = replace(reading, threads=1)
    with open_stream(path, reading.on_bytes) as stream:
        kind = _binary_format(stream, reading.file_format.format)
        if kind and reading.file_format.columns:
            raise UsageError(f"{stream.name} is {kind.title()}. Leave out --columns.")
        if kind and reading.file_format.pattern is not None:
            raise UsageError(f"{stream.name} is {kind.title()}. Leave out --pattern.")
        # These two are slow to import.
        if kind == "parquet":
            from beam_moments.pipelines.files.binary.parquet import open_parquet

            with open_parquet(path, stream, reading) as source:
                yield stream.name, source
        elif kind == "avro":
            from beam_moments.pipelines.files.binary.avro import AvroFile

            yield stream.name, AvroFile(stream)
        else:
            yield stream.name, _open_text(stream, wanted, reading)


def _binary_format(stream: ByteStream, given: str) -> str | None:
    for magic, description in _UNSUPPORTED.items():
        if re.match(magic, stream.head):
            raise RunError(f"{stream.name} is {description}.")
    found = next(
        (it for it, magic in _BINARY_FORMATS.items() if re.match(magic, stream.head)), None
    )
    if found and given not in ("auto", found):
        raise RunError(f"{stream.name} is {found.title()}. Leave out --format.")
    return given if given in _BINARY_FORMATS and stream.head else found


def _open_text(stream: ByteStream, wanted: Sequence[str], reading: ReadSettings) -> Source | None:
    file_format = reading.file_format
    has_documents = file_format.records is not None and file_format.pattern is None
    cut = partial(whole_documents, stream.name, wanted[0]) if has_documents else None
    blocks = blocks_of(stream, file_format.encoding, cut)
    first = b""
    # A short first block may hold no more than a title or blank lines.
    for _ in range(2):
        if len(first) < 2**16:
            block = next(blocks, Block.of(b""))
            block.announce(reading.warnings)
            first += block.text
    if file_format.pattern is not None:
        lines = LogLines(stream.name, LinePattern(file_format.pattern), first, blocks, reading)
        return lines if first else None
    if not file_format.table_options and looks_like_access_log(first):
        return LogLines(stream.name, LinePattern(access_log.NAME), first, blocks, reading)
    if file_format.format == "auto":
        is_json = looks_like_json(stream.name, first, stream.head)
    else:
        is_json = file_format.format == "jsonl"
    if not is_json:
        return open_table(stream.name, first, blocks, wanted, reading)
    if file_format.columns:
        raise UsageError(
            f"{stream.name} is JSON. Leave out --columns, or add --format csv if it is a table."
        )
    if not has_documents:
        check_records_are_lines(stream.name, first, stream.head, wanted)
    return JsonLines(stream.name, first, blocks, reading)
