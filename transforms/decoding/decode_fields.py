"""DecodeFields: from Kafka records to their fields."""

import copy
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import length_hint
from typing import Any, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.utils.windowed_value import WindowedValue

from beam_moments.transforms.decoding.assembly import Assembler, Records
from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    Mask,
    keep_where,
    list_array,
    list_offsets,
)
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import as_text, describe_fault
from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.decoded import FILTERED, UNDECODABLE
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.paths import list_of
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.decoding.single_records import Record, as_record, to_batch
from beam_moments.transforms.kafka.arguments import as_tuple
from beam_moments.transforms.kafka.errors import DecodeLaterError
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE

# The column that lists, for each record, the fields that could not be decoded.
UNDECODABLE_FIELDS = "@undecodable"

_REGISTRY_PATIENCE_SECONDS = 300
_RETRY_SECONDS = 1
_REJECTS = "undecodable"
_NAMES = pa.list_(pa.string())
_ARROW = (pa.RecordBatch, pa.Table)
# Single records wait until there are this many, or their keys and values are this large.
_WAITING_RECORDS, _WAITING_BYTES = 8192, 16 * 2**20


def field_names(taker: str, names: Sequence[Any]) -> tuple[str, ...]:
    """The names once each, if there are some and all are text."""
    if not names:
        raise TypeError(f'{taker} needs the name of a field, such as "user" or "customer.id"')
    for name in names:
        if not isinstance(name, str):
            raise TypeError(
                f'{taker} takes a field\'s name as a string, such as "user", "customer.id" or '
                f'"user+page", not {name!r}'
            )
        if not name:
            raise ValueError(f"{taker} was given an empty name for a field")
    return tuple(dict.fromkeys(names))


class DecodeFields(beam.PTransform):
    """From Kafka records to the text of their fields.

    A batch of `ReadKafkaBatches` gives a batch with a column for each field. Columns are strings,
    or lists of strings for a path with `[]`. `@partition` is an integer, and a column is binary in
    a batch where it is not UTF-8. Name every field that a later `FrequencyMoments.Of` uses, `by`
    and `weight` too.

    A single record gives a dict with the same names, and keeps its timestamp and windows. Up to
    8,192 are decoded together, but batches are faster. A single record is one of these:

    - a `(key, value)` pair of Beam's `ReadFromKafka`, which also has `@key` and `@size`;
    - a row with a `value`, as `with_metadata=True` gives, which may also have `@topic`,
      `@partition` and `@header.NAME`;
    - a bare value, as bytes, text or None, or a row with a `payload`, as Beam YAML's `RAW` gives.

    Each record that `where` does not leave out keeps its row. A field that it lacks is null. So is
    one that cannot be decoded, which is also listed in the column `@undecodable`. Keep that column
    if you filter or convert the batches, since `Of` counts by it. The Beam counters `undecodable`
    and `filtered`, in the namespace `beam_moments`, count such records. While the schema registry
    is down, it retries for 5 minutes and then fails the bundle.

    Args:
        names: As on the command line: `customer.id`, `tags[]`, `@key`, `@partition` and so on.
            A composite, `a+b`, gives a column for each part.
        fields: The same as a list, for Beam YAML, which passes only keywords.
        where: Conditions that a record must all meet, such as `type=purchase`. If one cannot be
            tested, because its field cannot be decoded, all the record's fields are undecodable.
            Its fields need not be among the outputs.
        key_format: auto, text, bytes, int, json, msgpack, avro or protobuf.
        value_format: One of the same.
        schema_registry: Its URL. `${NAME}` is read from each worker's environment. If
            producers put the schema's id in a header, add `headers` to the `columns` of
            ReadKafkaBatches, or give ReadFromKafka `with_metadata=True`.
        avro_schema: The schema's JSON, for Avro that was written with no registry.
        pattern: Read each value as text, whose fields are the named groups of this RE2
            expression; or `"access"` for the lines of a web server's log.
        records: The path of a list in the value, or `"[]"` if the value is the list. Each element
            then gives a row, with its own fields and its Kafka record's `@key`.
    """

    def __init__(
        self,
        *names: str,
        fields: Sequence[str] = (),
        where: str | Sequence[str] = (),
        key_format: str = "auto",
        value_format: str = "auto",
        schema_registry: str | None = None,
        avro_schema: str | None = None,
        pattern: str | None = None,
        records: str | None = None,
    ) -> None:
        super().__init__()
        wanted = field_names("DecodeFields", [*names, *as_tuple(fields)])
        self._selection = Selection(wanted, where=parse_conditions(where))
        self._formats = RecordFormats(
            key_format, value_format, schema_registry, avro_schema, pattern, records
        )
        # Built only to validate the settings now, rather than on a worker.
        KafkaDecoder(self._selection, self._formats)
        self._rejects = False

    def with_undecodable(self) -> Self:
        """The same transform with a pair of outputs: the fields, and the undecodable records.

        The second has batches or dicts with the input's columns and `error`, which gives the cause.
        """
        twin = copy.copy(self)
        twin._rejects = True
        return twin

    def default_label(self) -> str:
        where = f", where={self._selection.where_text}" if self._selection.where else ""
        return f"DecodeFields({', '.join(self._selection.fields)}{where})"

    def display_data(self) -> dict[str, str]:
        return {
            "fields": ", ".join(self._selection.fields),
            "key_format": self._formats.key_format,
            "value_format": self._formats.value_format,
            **self._formats.value_options,
        } | ({"where": self._selection.where_text} if self._selection.where else {})

    def expand(self, records: beam.PCollection) -> Any:
        only_batches = records.element_type in _ARROW
        fn = (_Decode if only_batches else _DecodeAny)(
            self._selection, self._formats, self._rejects
        )
        decode = beam.ParDo(fn).with_output_types(pa.RecordBatch if only_batches else Any)
        if not self._rejects:
            return records | "Decode" >> decode
        outputs = records | "Decode" >> decode.with_outputs(_REJECTS, main="fields")
        return outputs.fields, outputs[_REJECTS]


class _Decode(beam.DoFn):
    def __init__(self, selection: Selection, formats: RecordFormats, rejects: bool) -> None:
        self._selection, self._formats, self._rejects = selection, formats, rejects
        self._undecodable = Metrics.counter(METRICS_NAMESPACE, "undecodable")

    def setup(self) -> None:
        self._warnings = InputWarnings()
        self._decoder = KafkaDecoder(self._selection, self._formats, self._warnings)
        self._assembler = Assembler(self._selection, self._warnings, one_writer=False)

    def process(self, element: Any) -> Iterable[Any]:
        present = element.schema.names
        if lacking := [name for name in self._decoder.needed if name not in present]:
            raise ValueError(
                f"DecodeFields needs the column {' and '.join(map(repr, lacking))}, which its "
                f"input lacks. Pass columns={[*present, *lacking]} to ReadKafkaBatches."
            )
        for batch in element.to_batches() if isinstance(element, pa.Table) else [element]:
            fields, _, rejected = self._decode(batch)
            yield fields
            if rejected:
                errors = pa.array(rejected.values(), pa.string())
                rejects = batch.take(list(rejected)).append_column("error", errors)
                yield beam.pvalue.TaggedOutput(_REJECTS, rejects)

    def finish_bundle(self) -> Iterable[Any]:
        if self._warnings.is_new("unseen") and (message := self._decoder.unseen()):
            self._warnings.warn("unseen", message)
        return ()

    def _decode(self, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Integers, dict[int, str]]:
        """Returns the fields, each one's row of the batch, and the rejected rows with causes."""
        records = self._read(batch)
        parents = np.arange(batch.num_rows) if records.parents is None else records.parents
        columns, kept = records.columns, np.ones(len(parents), bool)
        if self._selection.where:
            records, verdicts = self._assembler.filtered(records)
            kept, names = verdicts != FILTERED, self._selection.counted_names
            Metrics.counter(METRICS_NAMESPACE, "filtered").inc(int(np.count_nonzero(~kept)))
            untested = verdicts == UNDECODABLE
            columns = {name: _spoiled(records.columns[name], untested) for name in names}
        fields = {name: _plain(name, column) for name, column in columns.items()}
        fields[UNDECODABLE_FIELDS] = _undecodable_fields(columns, len(parents))
        faults = {
            row: describe_fault(name, why)
            for name, column in records.columns.items()
            for row, why in column.faults.items()
        }
        if rows := sorted(faults):
            self._undecodable.inc(len(rows))
            first = f"{records.place(rows[0])}: {faults[rows[0]]}"
            self._warnings.warn("faults", f"{first}. Such records are counted as undecodable.")
        rejected = {int(parents[row]): faults[row] for row in rows} if self._rejects else {}
        whole = pa.RecordBatch.from_pydict(fields)
        return whole if kept.all() else whole.filter(kept), parents[kept], rejected

    def _read(self, batch: pa.RecordBatch) -> Records:
        deadline = time.monotonic() + _REGISTRY_PATIENCE_SECONDS
        while True:
            try:
                return self._decoder.records(batch)
            except DecodeLaterError as error:
                if time.monotonic() >= deadline:
                    raise
                self._warnings.warn(
                    "registry", f"{error} DecodeFields waits up to {_REGISTRY_PATIENCE_SECONDS} s."
                )
                time.sleep(_RETRY_SECONDS)


class _DecodeAny(_Decode):
    """Also takes single records. It decodes many together, and outputs each by itself.

    A batch has one timestamp, so a later WindowInto would put its records in the wrong windows.
    """

    def start_bundle(self) -> None:
        self._waiting: list[Record] = []
        self._places: list[WindowedValue] = []
        self._bytes = 0

    def process(
        self,
        element: Any,
        placed: Any = beam.DoFn.WindowedValueParam,
        # Unless asked for the window, Beam repeats each output for all of the element's windows.
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterable[Any]:
        if isinstance(element, _ARROW):
            return super().process(element)
        self._waiting.append(record := as_record(element))
        self._places.append(placed)
        self._bytes += length_hint(record["value"]) + length_hint(record.get("key"))
        is_full = len(self._waiting) >= _WAITING_RECORDS or self._bytes >= _WAITING_BYTES
        return self._decode_waiting() if is_full else ()

    def finish_bundle(self) -> Iterator[Any]:
        if self._waiting:
            yield from self._decode_waiting()
        super().finish_bundle()

    def _decode_waiting(self) -> Iterator[Any]:
        waiting, places = self._waiting, self._places
        self.start_bundle()
        batch = to_batch(waiting, self._decoder.needed, self._decoder.columns)
        fields, rows, rejected = self._decode(batch)
        yield from map(
            WindowedValue.with_value, map(places.__getitem__, rows.tolist()), fields.to_pylist()
        )
        for row, error in rejected.items():
            reject = places[row].with_value(waiting[row] | {"error": error})
            yield beam.pvalue.TaggedOutput(_REJECTS, reject)


def _spoiled(column: Column, rows: Mask) -> Column:
    faults = dict.fromkeys(np.flatnonzero(rows).tolist(), "") | dict(column.faults)
    return replace(column, values=keep_where(column.values, ~rows), faults=faults)


def _plain(name: str, column: Column) -> pa.Array:
    """Text, so that a column's type does not depend on the values that a batch happens to hold."""
    values = column.values
    if name == "@partition":
        return values
    if list_of(name) is None:
        return _strings(values)
    if not column.each:
        return pa.nulls(len(values), _NAMES)
    return list_array(list_offsets(values), _strings(values.flatten()))


def _strings(values: pa.Array) -> pa.Array:
    text = as_text(values)
    try:
        return text.cast(pa.string())
    except pa.ArrowInvalid:
        return text


def _undecodable_fields(columns: Mapping[str, Column], size: int) -> pa.Array:
    spoiled = defaultdict(list)
    for name, column in columns.items():
        for row in column.faults:
            spoiled[row].append(name)
    if not spoiled:
        return pa.nulls(size, _NAMES)
    return pa.array([spoiled.get(row) for row in range(size)], _NAMES)
