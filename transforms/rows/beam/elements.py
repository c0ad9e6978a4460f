"""From the elements of a PCollection, records or tables of them, to decoded batches."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.metrics import Metrics

from beam_moments.transforms.decoding.arrow_paths import ArrowFields
from beam_moments.transforms.decoding.assembly import Assembler, Records
from beam_moments.transforms.decoding.batched_records import BatchedRecords
from beam_moments.transforms.decoding.columns.buffers import list_offsets, mask_of, owners
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.repeats import dictionary_bytes, runs
from beam_moments.transforms.decoding.columns.values import (
    ABSENT,
    BadValue,
    FieldFault,
    as_container,
    as_text,
)
from beam_moments.transforms.decoding.decode_fields import UNDECODABLE_FIELDS
from beam_moments.transforms.decoding.decoded import FILTERED_COLUMN, PARENT_COLUMN
from beam_moments.transforms.decoding.input_warnings import InputWarnings, describe_unseen
from beam_moments.transforms.decoding.lines.pattern import LinePattern
from beam_moments.transforms.decoding.paths import (
    EACH,
    FieldsSeen,
    list_of,
    opened,
    record_columns,
    steps,
)
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.beam import frames
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE

_BATCH_RECORDS = 65_536
_ARROW = (pa.RecordBatch, pa.Table)
# What Beam YAML's ReadFromText calls its one field.
_LINE = "line"
_NOT_JSON = BadValue(FieldFault("is in text that is not JSON"))

Columns = dict[str, Column]


def top_names(path: str) -> list[str]:
    """The names in a record by which a path may start."""
    return [name for name, _ in steps(path)]


class ElementDecoder:
    """Of the formats it uses `pattern` and `records`."""

    def __init__(self, selection: Selection, formats: RecordFormats = RecordFormats()) -> None:  # noqa: B008 (it is frozen)
        self._names, self._warnings = selection.names, InputWarnings()
        self._names_seen = FieldsSeen(self._names)
        # What is read from each element: the fields, or else the list of records that have them.
        self._paths, self._seen, self._batched = self._names, self._names_seen, None
        if formats.records is not None:
            self._batched = BatchedRecords(formats.records, self._warnings)
            self._paths, self._seen = (self._batched.path,), self._batched.seen
        self._pattern = None if formats.pattern is None else LinePattern(formats.pattern)
        if self._pattern:
            self._pattern.require(self._paths, selection)
        tops = [name for path in self._paths for name in top_names(path)]
        self._tops = tuple(dict.fromkeys([*tops, UNDECODABLE_FIELDS]))
        self._assemble = Assembler(
            selection, self._warnings, one_writer=False, offers_settings=False
        )
        self._sampled = False

    def record(self, element: Any) -> Any:
        """The wanted part of a record, which is all that need wait in memory. None for a table."""
        if self._pattern:
            return _as_line(element)
        if self._batched:
            if not isinstance(element, str | bytes | list | None):
                if (element := _as_record(element)) is None:
                    return None
                if self._is_line(element) and isinstance(element[_LINE], str | bytes | None):
                    element = element[_LINE]
            if element is None:
                return ABSENT
            element = opened(element)
            if type(element) is not dict:
                self._sampled = True
                return element if type(element) is list else _NOT_JSON
        record = element if type(element) is dict else _as_record(element)
        if record is None:
            return None
        if not self._sampled:
            self._sampled = bool(record)
            self._seen.note_record(record)
        wanted = {}
        for name in self._tops:  # A comprehension would cost a call.
            if name in record:
                wanted[name] = record[name]
        return wanted

    def of_records(self, records: list[Any]) -> pa.RecordBatch:
        if self._pattern:
            lines = pa.array([None if it is ABSENT else it for it in records], pa.binary())
            return self._of_texts(self._pattern, lines)
        names = set().union(
            *(records if self._batched is None else (it for it in records if type(it) is dict))
        )
        return self._decoded(names, lambda paths: record_columns(records, paths, self._seen))

    def of_table(self, table: Any) -> Iterator[pa.RecordBatch]:
        is_arrow = isinstance(table, _ARROW)
        if self._pattern or self._is_line(table.schema.names if is_arrow else [*table.columns]):
            yield from self._of_lines(table)
            return
        if is_arrow:
            schema = table.schema
            columns = {name: table.column(name) for name in self._tops if name in schema.names}
            names = ArrowFields(schema, (), self._seen).names if self._seen.unseen else []
        else:
            columns = frames.read_columns(table, self._tops, self._warnings)
            names = frames.column_names(table)
        if len(table) and not self._sampled:
            self._sampled = True
            self._seen.names.update(dict.fromkeys(names))
        for start in range(0, len(table), _BATCH_RECORDS):
            size = min(_BATCH_RECORDS, len(table) - start)
            part = {name: values[start : start + size] for name, values in columns.items()}
            typed = (each for each in part.values() if not isinstance(each, list))
            for run in runs(sum(map(dictionary_bytes, typed), np.zeros(size, np.int64))):
                few = {name: values[run] for name, values in part.items()}
                if len(
                    batch := self._decoded(few, partial(self._follow, few, run.stop - run.start))
                ):
                    yield batch

    def warn_of_unseen(self) -> None:
        seen = self._names_seen
        if self._sampled and seen.unseen and self._warnings.is_new("unseen"):
            message = describe_unseen("No record so far has", seen.unseen, seen.names)
            self._warnings.warn("unseen", message)

    def _is_line(self, names: Collection[str]) -> bool:
        """Whether a record of these fields only wraps the JSON text that has the list."""
        return bool(self._batched) and [*names] == [_LINE] and _LINE not in self._tops

    def _of_lines(self, table: Any) -> Iterator[pa.RecordBatch]:
        if not isinstance(table, _ARROW):
            lines = frames.read_columns(table, [_LINE], self._warnings).get(_LINE)
        else:
            lines = table.column(_LINE) if _LINE in table.schema.names else None
        if lines is None:
            raise _not_a_line(table)
        for start in range(0, len(lines), _BATCH_RECORDS):
            part = lines[start : start + _BATCH_RECORDS]
            if self._pattern and not isinstance(part, list):
                texts = Column.of_arrow(_in_one(part)).values
                yield self._of_texts(self._pattern, as_text(texts))
                continue
            part = part if isinstance(part, list) else part.to_pylist()
            if len(batch := self.of_records([self.record({_LINE: each}) for each in part])):
                yield batch

    def _of_texts(self, pattern: LinePattern, texts: pa.Array) -> pa.RecordBatch:
        return self._decoded((), partial(pattern.read, texts, seen=self._seen))

    def _follow(self, columns: dict[str, Any], size: int, paths: Iterable[str]) -> Columns:
        objects = {name: each for name, each in columns.items() if isinstance(each, list)}
        typed = {name: _in_one(each) for name, each in columns.items() if name not in objects}
        batch = pa.RecordBatch.from_pydict(typed)
        fields = ArrowFields(batch.schema, paths, self._seen)
        found = fields.read(batch)
        if fields.unknown:
            records: list[Any] = [None] * size
            if objects:
                rows = zip(*objects.values(), strict=True)
                records = [dict(zip(objects, row, strict=True)) for row in rows]
            found |= record_columns(records, fields.unknown, self._seen)
        return found

    def _decoded(
        self, names: Collection[str], read: Callable[[Sequence[str]], Columns]
    ) -> pa.RecordBatch:
        columns = read(self._paths)
        for path in self._paths:
            # DecodeFields names a column after the whole path, and leaves the elements in lists.
            if path in names and list_of(path):
                elements = read([path + EACH])[path + EACH]
                columns[path] = elements if elements.each else columns[path]
        if UNDECODABLE_FIELDS in names:
            (spoiled,) = read([UNDECODABLE_FIELDS + EACH]).values()
            for path, column in columns.items():
                name = next((name for name in top_names(path) if name in names), None)
                if name is None:
                    raise ValueError(
                        f"the field {path!r} was left out of DecodeFields, so no record has it. "
                        "Name it there too, or give it to every record in a step between."
                    )
                columns[path] = _with_faults(column, name, spoiled)
        records = Records(columns, lambda _: "A record")
        if self._batched:
            lists = columns[self._batched.path]
            records = self._batched.split(lists, records.place, self._names, self._names_seen)
        decoded = self._assemble(records)
        if records.parents is not None:
            decoded[PARENT_COLUMN] = pa.array(records.parents)
        if FILTERED_COLUMN in decoded:
            Metrics.counter(METRICS_NAMESPACE, "filtered").inc(decoded[FILTERED_COLUMN].true_count)
        return pa.RecordBatch.from_pydict(decoded)


def _as_line(element: Any) -> Any:
    """Returns bytes, ABSENT for a null line, or None for a table."""
    if isinstance(element, str):
        return element.encode(errors="surrogatepass")
    if isinstance(element, bytes):
        return element
    if element is None:
        return ABSENT
    if isinstance(element, _ARROW) or frames.is_frame(element):
        return None
    is_dict = isinstance(element, Mapping)
    line = element.get(_LINE, ABSENT) if is_dict else getattr(element, _LINE, ABSENT)
    if isinstance(line, str | bytes | None):
        return _as_line(line)
    raise _not_a_line(element)


def _not_a_line(element: Any) -> TypeError:
    return TypeError(
        "With pattern, MomentsFn and FrequencyMoments.Of take lines as str or bytes, not this "
        f"{type(element).__name__}. A dict, row or table must have them in a field named "
        f"{_LINE!r}. For Kafka records, give the pattern to DecodeFields."
    )


def _as_record(element: Any) -> dict[str, Any] | None:
    if type(element) is beam.Row:
        fields: dict[str, Any] = vars(element)
        return fields
    if isinstance(element, _ARROW):
        return None
    record = {} if element is None else as_container(element)
    if isinstance(record, dict):
        return record
    if frames.is_frame(element):
        return None
    raise TypeError(
        "MomentsFn and FrequencyMoments.Of take dicts, rows with a Beam schema, Arrow batches and "
        f"tables, and pandas and polars frames, not this {type(element).__name__}. Decode it "
        "first, or give lines a pattern; or, if it is a key or a batch of keys, use ProfileFn or "
        "FrequencyMoments.Globally."
    )


def _in_one(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _with_faults(column: Column, name: str, spoiled: Column) -> Column:
    """`spoiled` lists, for each record, the fields that DecodeFields could not decode."""
    if not spoiled.each or not len(names := spoiled.values.flatten()):
        return column
    rows = owners(list_offsets(spoiled.values))[mask_of(pc.equal(names, name.encode()))]
    faults = dict.fromkeys(rows.tolist(), f"DecodeFields could not decode {name!r}")
    return replace(column, faults={**column.faults, **faults})
