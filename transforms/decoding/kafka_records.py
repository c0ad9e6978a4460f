"""From batches of Kafka records to decoded batches."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.arrow_paths import follow_column
from beam_moments.transforms.decoding.assembly import Assembler, Records
from beam_moments.transforms.decoding.batched_records import BatchedRecords
from beam_moments.transforms.decoding.columns.buffers import (
    bytes_of,
    keep_where,
    list_offsets,
    mask_of,
)
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import ABSENT
from beam_moments.transforms.decoding.decoded import (
    LOG_KEY_COLUMN,
    OFFSET_COLUMN,
    PARENT_COLUMN,
    SIZE_COLUMN,
    TIMESTAMP_COLUMN,
)
from beam_moments.transforms.decoding.formats.payloads import UNSTRUCTURED, PayloadReader
from beam_moments.transforms.decoding.formats.registry import Registry
from beam_moments.transforms.decoding.formats.signatures import are_integers, format_setting
from beam_moments.transforms.decoding.input_warnings import InputWarnings, describe_unseen, quoted
from beam_moments.transforms.decoding.lines.pattern import LinePattern
from beam_moments.transforms.decoding.paths import EACH, WHOLE, FieldsSeen, sample
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import SettingsError, UsageError
from beam_moments.transforms.text.messages import Setting

__all__ = ["KafkaDecoder", "RecordFormats"]

_SIDES = ("key", "value")
_PLACE = ("topic", "partition", "offset")
_SIZE = "@size"
_PREFIXES = {"key": "@key.", "value": "", "headers": "@header."}


class KafkaDecoder:
    """Decodes batches that have the `columns` it names. A pickled copy starts afresh.

    It also uses `topic`, `partition` and `offset` where a batch has them: to say where a bad record
    is, and to name the subject to the registry. With a registry, `columns` has `headers`, where
    schemas' ids may be. A batch can do without those of `columns` that are not in `needed`.

    With `records` in the formats, each element of a value's list gives a row.
    """

    def __init__(
        self, selection: Selection, formats: RecordFormats, warnings: InputWarnings | None = None
    ) -> None:
        self._selection = selection
        self._formats = formats
        self._sources = {name: _source_of(name) for name in selection.names}
        self._warnings = warnings or InputWarnings()
        self._wanted = list(dict.fromkeys(column for column, _ in self._sources.values()))
        self._batched = None
        if formats.records is not None:
            _check_batched(selection)
            self._batched = BatchedRecords(formats.records, self._warnings)
            self._wanted = list(dict.fromkeys([*self._wanted, "value"]))
        needed: list[Sequence[str]] = [_SIDES if at == _SIZE else [at] for at in self._wanted]
        if selection.last_records:
            needed += [_PLACE, _SIDES]
        self.needed = tuple(dict.fromkeys(chain.from_iterable(needed)))
        self._seen = {column: FieldsSeen(filter(None, self._paths(column))) for column in _PREFIXES}
        self._has_read = False
        self._assemble = Assembler(selection, self._warnings, one_writer=False)
        registry = None if formats.schema_registry is None else Registry(formats.schema_registry)
        self._readers = {}
        self._pattern = (
            None if formats.pattern is None else LinePattern(formats.pattern, self._warnings)
        )
        if self._pattern:
            self._pattern.require(self._own_paths("value")[0], selection)
        for side in ("key",) if self._pattern else _SIDES:
            name, (paths, seen) = formats.format_of(side), self._own_paths(side)
            if name in UNSTRUCTURED and seen.unseen:
                raise UsageError(
                    f"With {format_setting(side, name)} a {side} has no field {seen.unseen[0]!r}. "
                    f"Use @{side} for the whole {side}, or another format."
                )
            if paths:
                self._readers[side] = PayloadReader(
                    side, formats, paths, seen, registry, self._warnings
                )
        self._own_sizes = None
        if _SIZE in self._wanted and formats.value_format not in UNSTRUCTURED and not self._pattern:
            self._own_sizes = PayloadReader(
                "value", formats, [_SIZE], FieldsSeen(()), registry, self._warnings
            )
        readers = filter(None, [*self._readers.values(), self._own_sizes])
        headers = ["headers" for reader in readers if reader.uses_headers]
        self.columns = tuple(dict.fromkeys([*self.needed, *headers]))

    def __reduce__(self) -> tuple[Any, ...]:
        return KafkaDecoder, (self._selection, self._formats)

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """While the registry is down this raises DecodeLaterError, and may be called again."""
        records = self.records(batch)
        decoded = self._assemble(records)
        if self._selection.time_field is None and "timestamp" in batch.schema.names:
            decoded[TIMESTAMP_COLUMN] = records.of_parents(batch.column("timestamp"))
        if records.parents is not None:
            decoded[PARENT_COLUMN] = pa.array(records.parents)
        if self._selection.last_records:
            decoded.update(_log_columns(batch))
        return pa.RecordBatch.from_arrays(list(decoded.values()), list(decoded))

    def records(self, batch: pa.RecordBatch) -> Records:
        """The fields as they were read, before any record is judged."""
        read = {column: self._read(column, batch) for column in self._wanted}
        place, sources = partial(_place, batch), self._sources.items()
        if self._batched is None:
            self._has_read |= batch.num_rows > 0
            return Records({name: read[column][path] for name, (column, path) in sources}, place)
        lists, paths = read["value"][self._batched.path], self._paths("value")
        records = self._batched.split(lists, place, paths, self._seen["value"])
        self._has_read |= bool(lists.lengths().any())
        columns = {
            name: records.columns[path]
            if column == "value"
            else self._batched.share(read[column][path], lists)
            for name, (column, path) in sources
        }
        return replace(records, columns=columns)

    def unseen(self) -> str | None:
        """A message of one line, if records were read and none of them had one of the fields."""
        if self._batched and self._batched.seen.names and (no := self._batched.describe_unseen()):
            return f"No record {no}".replace("\n", " ", 1)
        unseen = [_name(at, path) for at, seen in self._seen.items() for path in seen.unseen]
        unseen = self._selection.needed(unseen)
        if not (self._has_read and unseen):
            return None
        names = [_name(at, path) for at, seen in self._seen.items() for path in seen.names]
        message = describe_unseen("No record has", unseen, names).replace("\n", " ", 1)
        if self._selection.weight in unseen:
            message += f" To weigh each record by its bytes, use {Setting('weight', _SIZE)}."
        return message

    def _paths(self, column: str) -> list[str]:
        return list(dict.fromkeys(path for at, path in self._sources.values() if at == column))

    def _own_paths(self, side: str) -> tuple[list[str], FieldsSeen]:
        """What is read from the key or the value itself, as opposed to its list's elements."""
        if side == "value" and self._batched:
            return [self._batched.path], self._batched.seen
        return self._paths(side), self._seen[side]

    def _read(self, column: str, batch: pa.RecordBatch) -> dict[str, Column]:
        if column == "value" and self._pattern:
            values, (paths, seen) = batch.column(column).cast(pa.binary()), self._own_paths(column)
            return self._pattern.read(values, list(filter(None, paths)), seen) | {
                WHOLE: Column(values)
            }
        if column in self._readers:
            return self._readers[column].read(batch)
        if column == "headers":
            return {path: self._header(batch.column(column), path) for path in self._paths(column)}
        if column == _SIZE:
            return {WHOLE: self._size_field(batch)}
        return {WHOLE: Column.of_arrow(batch.column(column))}

    def _size_field(self, batch: pa.RecordBatch) -> Column:
        """The bytes of each key and value, or else the value's own field of that name."""
        sizes, values = _sizes(batch), batch.column("value").cast(pa.binary())
        # Looking for the name is far quicker than decoding every value.
        name = _SIZE.encode()
        if self._own_sizes is None or name not in bytes_of(values).tobytes():
            return Column(sizes)
        rows = np.flatnonzero(mask_of(pc.match_substring(values, name)))
        found, _ = self._own_sizes.values(batch.take(rows))
        merged = sizes.to_pylist()
        for row, own in zip(rows.tolist(), found[_SIZE], strict=True):
            if own is not ABSENT:
                merged[row] = own
        return Column.of_values(merged, {})

    def _header(self, headers: pa.Array, path: str) -> Column:
        """Of several headers with one name the last is taken, as in Kafka's own clients."""
        seen = self._seen["headers"]
        is_new = path in seen.unseen
        offsets = pa.array(list_offsets(headers), pa.int32())
        by_name = pa.MapArray.from_arrays(offsets, *headers.flatten().flatten())
        column = follow_column(by_name, path, path, seen)
        if is_new and column.values.type == pa.binary():
            some = sample(column.values.drop_null()).to_pylist()
            if are_integers(some):
                example = ""
                if not self._selection.hides_values:
                    number = int.from_bytes(some[0], signed=True)
                    example = f": {quoted(some[0], hidden=False)} would be {number}"
                self._warnings.warn(
                    f"header {path}",
                    f"The header {path!r} looks like a big-endian integer{example}. Headers are "
                    "taken as their bytes, which serves for a key or a group. A weight or a time "
                    "must be text.",
                )
        return column


def _check_batched(selection: Selection) -> None:
    records = Setting("records")
    if selection.last_records:
        raise SettingsError(
            f"{Setting('live_keys', True)} cannot go with {records}: compaction keeps or removes "
            "a Kafka record whole. Leave out one of them."
        )
    if _SIZE in selection.names:
        raise SettingsError(
            f"{_SIZE} cannot go with {records}: each element would get the bytes of the whole "
            "Kafka record. Leave out one of them."
        )


def _source_of(name: str) -> tuple[str, str]:
    """The column that holds a field, and the path within it."""
    head, _, path = name.partition(".")
    if name == _SIZE:
        return _SIZE, WHOLE
    for side in _SIDES:
        if name.startswith(f"@{side}{EACH}"):
            return side, name.removeprefix(f"@{side}")
    if head in ("@key", "@value") or name in ("@topic", "@partition"):
        return head[1:], path
    if head == "@header":
        if not path:
            raise UsageError("@header needs the header's name, as in @header.trace-id.")
        return "headers", path
    # Other names may start with @ too, as Logstash's @timestamp does.
    return "value", name


def _sizes(batch: pa.RecordBatch) -> pa.Array:
    lengths = (pc.binary_length(batch.column(side).cast(pa.binary())) for side in _SIDES)
    return pc.add(*(each.fill_null(0).cast(pa.int64()) for each in lengths))


def _log_columns(batch: pa.RecordBatch) -> dict[str, pa.Array]:
    kinds = {"topic": pa.string(), "partition": pa.int32(), "key": pa.binary()}
    parts = [batch.column(name).cast(kind) for name, kind in kinds.items()]
    return {
        LOG_KEY_COLUMN: pa.StructArray.from_arrays(parts, list(kinds), mask=parts[-1].is_null()),
        OFFSET_COLUMN: batch.column("offset"),
        SIZE_COLUMN: keep_where(_sizes(batch), mask_of(batch.column("value").is_valid())),
    }


def _name(column: str, path: str) -> str:
    """How the user writes a path within a column."""
    prefix = _PREFIXES[column]
    return (prefix.rstrip(".") if path.startswith(EACH) else prefix) + path


def _place(batch: pa.RecordBatch, row: int) -> str:
    known = [name for name in _PLACE if name in batch.schema.names]
    return ", ".join(f"{name} {batch.column(name)[row]}" for name in known) or "A record"
