"""Parquet: only the wanted columns are read, a batch at a time."""

import os
import re
import shutil
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow.parquet import ParquetFile

from beam_moments.pipelines.files.binary.parquet_times import utc_leaves, with_zones
from beam_moments.pipelines.files.columns import BATCH_RECORDS, find_column, row_places
from beam_moments.pipelines.files.paths import STANDARD_INPUT
from beam_moments.pipelines.files.source import ReadSettings, Source
from beam_moments.pipelines.files.streams import ByteStream
from beam_moments.pipelines.files.threads import map_ahead
from beam_moments.transforms.decoding.arrow_paths import ArrowFields
from beam_moments.transforms.decoding.assembly import Column, Records
from beam_moments.transforms.decoding.columns.repeats import dictionary_bytes, runs
from beam_moments.transforms.decoding.paths import FieldsSeen
from beam_moments.transforms.errors import RunError, needing_room, temporary_folder
from beam_moments.transforms.windows.gathering import without_dictionaries

_READ_BUFFER_BYTES = 2**20
_BATCH_BYTES = 16 * 2**20
# The assumed length of a value where shared prefixes are stored once, and no length is recorded.
_PRESUMED_SHARED_BYTES = 65_536
_PROBED_ROWS = 64
# Every batch carries its dictionary, so one with more entries is no quicker than the values.
_MOST_ENTRIES = BATCH_RECORDS // 8
_TEXTS = pa.string(), pa.large_string(), pa.binary(), pa.large_binary()


class ParquetRows(Source):
    def __init__(self, source: Any, name: str, unreported: int, reading: ReadSettings) -> None:
        self._source = source
        self._file = _open(source)
        self._name = name
        self._unreported = unreported
        self._reading = reading
        self.columns = self._fields((), FieldsSeen(())).names

    def lacking(self, names: Sequence[str]) -> list[str]:
        return self._fields(names, FieldsSeen(names)).unknown

    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        by, metadata = self._group_column(names), self._file.metadata
        fields = self._fields([name for name in names if name != by], seen)
        columns = [*fields.columns, by] if by else fields.columns
        # Some writers leave 0 in the footer, so the row groups are asked.
        sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        done, total, reported = 0, sum(sizes), 0
        instants = utc_leaves(self._file, fields.columns)
        batches = self._batches(columns, [at for at, rows in enumerate(sizes) if rows], by)
        decode = partial(without_dictionaries, but=by)
        with closing(map_ahead(decode, batches, min(self._reading.threads, 2))) as ahead:
            for batch in ahead:
                absent = {
                    name: Column(pa.nulls(batch.num_rows, pa.binary())) for name in fields.unknown
                }
                found = fields.read(with_zones(batch, instants))
                if by:
                    seen.note_values(by, [None])
                    found[by] = _groups(batch.column(by))
                yield Records(absent | found, row_places(self._name, "row", done))
                done += batch.num_rows
                if self._reading.on_bytes is not None:
                    share = self._unreported * done // max(total, done, 1)
                    self._reading.on_bytes(share - reported)
                    reported = share
        if done != total or metadata.num_rows > total:
            declared = max(total, metadata.num_rows)
            raise pa.ArrowInvalid(f"it has {done} rows of the {declared} that it declares")

    def _fields(self, names: Sequence[str], seen: FieldsSeen) -> ArrowFields:
        schema = self._file.schema_arrow
        return ArrowFields(schema, names, seen, lambda it, all_: find_column(it, all_, self._name))

    def _group_column(self, names: Sequence[str]) -> str | None:
        """Returns the column that is the group, if it has text or integers and no other use."""
        name, schema = self._reading.group, self._file.schema_arrow
        others = self._fields([each for each in names if each != name], FieldsSeen(names)).columns
        if name not in names or schema.names.count(name) != 1 or name in others:
            return None
        kind = schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return name if pa.types.is_integer(kind) or kind in _TEXTS else None

    def _batches(
        self, columns: list[str], groups: list[int], by: str | None
    ) -> Iterator[pa.RecordBatch]:
        """Yields batches, small where values are long: a few stored bytes can expand into many."""
        schema, starts = self._file.schema, tuple(f"{name}." for name in columns)
        paths = [schema.column(leaf).path for leaf in range(len(schema))]
        leaves = [leaf for leaf, path in enumerate(paths) if f"{path}.".startswith(starts)]
        probe = _open(self._source, leaves, metadata=self._file.metadata)
        for leaf in leaves:
            _check_readable(probe, groups[:1], leaf)
        plans = groupby(groups, lambda group: _plan(probe, group, leaves, by))
        for (rows, kept, encoded), alike in plans:
            file = self._file
            if kept or encoded:
                file = _open(self._source, kept + encoded, metadata=self._file.metadata)
            if rows == BATCH_RECORDS and not (kept or encoded):
                yield from file.iter_batches(rows, list(alike), columns, use_threads=False)
                continue
            for group in alike:
                pieces = file.iter_batches(rows, [group], columns, use_threads=False)
                if kept:
                    for piece in pieces:
                        sizes = np.sum([*map(dictionary_bytes, piece.columns)], axis=0)
                        yield from (piece[run] for run in runs(sizes))
                else:
                    yield from pieces if encoded else _joined(map(without_dictionaries, pieces))


@contextmanager
def open_parquet(path: str, stream: ByteStream, reading: ReadSettings) -> Iterator[ParquetRows]:
    """Parquet is read from its end, so a pipe or a compressed file is first copied to disk."""
    try:
        if path != STANDARD_INPUT and stream.compression is None and Path(path).is_file():
            with pa.OSFile(os.fsencode(path)) as file:
                yield ParquetRows(file, stream.name, file.size(), reading)
        else:
            # Arrow raises OSError for a damaged file too, so only a full disk is reported here.
            place = f"a temporary file in {temporary_folder()}"
            with needing_room(place), tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(stream, copy)
                yield ParquetRows(copy, stream.name, 0, reading)
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        if re.search("encrypt|decrypt", cause, re.IGNORECASE):
            raise RunError(
                f"{stream.name} is encrypted Parquet. Write a copy without encryption."
            ) from None
        raise RunError(f"Cannot read {stream.name} as Parquet: {cause}.") from None


def _open(source: Any, dictionaries: list[int] | None = None, **options: Any) -> ParquetFile:
    return ParquetFile(
        source,
        buffer_size=_READ_BUFFER_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        read_dictionary=dictionaries,
        # Arrow decodes text faster into the large type, but gives no dictionaries of it.
        binary_type=pa.binary() if dictionaries else pa.large_binary(),
        # Spark's 96-bit times overflow as nanoseconds after the year 2262.
        coerce_int96_timestamp_unit="us",
        **options,
    )


def _check_readable(probe: ParquetFile, groups: list[int], leaf: int) -> None:
    """Raises if the column is encrypted. Reads it, as asking for metadata aborts the process."""
    try:
        next(probe.reader.iter_batches(1, groups, [leaf], use_threads=False), None)
    except OSError as error:
        # Arrow cannot read its DELTA encodings as a dictionary.
        if "Not yet implemented" not in str(error):
            raise


def _plan(
    probe: ParquetFile, group: int, leaves: list[int], by: str | None
) -> tuple[int, list[int], list[int]]:
    """How many rows of a row group to read at once, and which leaves to keep as dictionaries.

    Those are the ones that could expand too far, and the column `by` if it has few values.
    """
    rows, width, kept, encoded = probe.metadata.row_group(group), 0.0, [], []
    for leaf in leaves:
        chunk, column = rows.column(leaf), probe.schema.column(leaf)
        stored, encodings = chunk.total_uncompressed_size, " ".join(chunk.encodings)
        if chunk.physical_type != "BYTE_ARRAY":
            longest = max(8, column.length)
        elif "DELTA_BYTE_ARRAY" in encodings:
            longest = min(stored, _PRESUMED_SHARED_BYTES)
        elif "DICTIONARY" not in encodings:
            longest = 0
        elif "DELTA" in encodings or (entries := _entry_lengths(probe, group, leaf)) is None:
            longest = _PRESUMED_SHARED_BYTES
        elif (longest := int(entries.max(initial=0))) > _PRESUMED_SHARED_BYTES or (
            # Varied values are slow to read as a dictionary, and take about their stored size.
            column.max_repetition_level
            and longest > 256
            and longest * chunk.num_values > 64 * stored
        ):
            longest = 8
            kept.append(leaf)
        elif column.max_repetition_level:
            # A few rows may hold most of the elements.
            longest = _PRESUMED_SHARED_BYTES
        elif column.path == by and len(entries) <= _MOST_ENTRIES:
            encoded.append(leaf)
        width += max(longest * chunk.num_values, stored) / rows.num_rows
    at_once = int(min(BATCH_RECORDS, _BATCH_BYTES // (width + 1) + 1))
    # Short batches are joined, and small row groups are read several at a time.
    return at_once, kept, encoded if min(at_once, rows.num_rows) == BATCH_RECORDS else []


def _entry_lengths(probe: ParquetFile, group: int, leaf: int) -> NDArray[Any] | None:
    """Read as a dictionary, the first value brings every entry. None if it cannot be so read."""
    for batch in probe.reader.iter_batches(_PROBED_ROWS, [group], [leaf], use_threads=False):
        values = batch.column(0)
        while not pa.types.is_dictionary(values.type):
            if isinstance(values.type, pa.BaseExtensionType):
                values = values.storage
            elif pa.types.is_nested(values.type):
                values = values.field(0) if pa.types.is_struct(values.type) else values.values
            else:
                return None
        if len(values.dictionary):
            return np.asarray(pc.binary_length(values.dictionary))
    return np.empty(0, np.int32)


def _groups(values: pa.Array) -> Column:
    """Returns a dictionary array where that saves work: integers are then spelled once each."""
    encoded = values.dictionary_encode() if pa.types.is_integer(values.type) else values
    if pa.types.is_dictionary(encoded.type) and 8 * len(encoded.dictionary) <= len(values):
        entries = Column.of_arrow(encoded.dictionary).values
        return Column(pa.DictionaryArray.from_arrays(encoded.indices.cast(pa.int32()), entries))
    return Column.of_arrow(values)


def _joined(pieces: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Joins small batches up to the usual size, where the values prove short after all."""
    waiting, rows, size = [], 0, 0
    for piece in pieces:
        waiting.append(piece)
        rows, size = rows + piece.num_rows, size + piece.get_total_buffer_size()
        if 2 * rows >= BATCH_RECORDS or 2 * size >= _BATCH_BYTES:
            yield pa.concat_batches(waiting) if len(waiting) > 1 else piece
            waiting, rows, size = [], 0, 0
    if waiting:
        yield pa.concat_batches(waiting)
