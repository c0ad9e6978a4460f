"""DecodeFields: from batches of Kafka records to batches of their fields."""

import copy
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics

from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.columns.buffers import list_array, list_offsets
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.paths import list_of
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.kafka.errors import DecodeLaterError
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE

# The column that lists, for each record, the fields that could not be decoded.
UNDECODABLE_FIELDS = "@undecodable"

_REGISTRY_PATIENCE_SECONDS = 300
_RETRY_SECONDS = 1
_REJECTS = "undecodable"
_NAMES = pa.list_(pa.string())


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
    """From the batches of ReadKafkaBatches to batches with a column of text for each field.

    Each record keeps its row. A field that it lacks is null. So is one that cannot be decoded,
    which is also listed in the column `@undecodable`, for FrequencyMoments.Of to count. The Beam
    counter `undecodable`, in the namespace `beam_moments`, counts such records.

    Args:
        fields: As on the command line: `customer.id`, `tags[]`, `@key`, `@partition` and so on.
            A composite, `a+b`, gives a column for each part.
        key_format: auto, text, bytes, int, json, msgpack, avro or protobuf.
        value_format: One of the same.
        schema_registry: Its URL. `${NAME}` is read from each worker's environment.
        avro_schema: The schema's JSON, for Avro that was written with no registry.
    """

    def __init__(
        self,
        *fields: str,
        key_format: str = "auto",
        value_format: str = "auto",
        schema_registry: str | None = None,
        avro_schema: str | None = None,
    ) -> None:
        super().__init__()
        self._selection = Selection(field_names("DecodeFields", fields))
        self._formats = RecordFormats(key_format, value_format, schema_registry, avro_schema)
        # What it refuses is better refused now than on a worker.
        KafkaDecoder(self._selection, self._formats)
        self._rejects = False

    def with_undecodable(self) -> Self:
        """The same transform with a pair of outputs: the fields, and the undecodable records.

        The second has batches with the input's columns and `error`, which gives the cause.
        """
        twin = copy.copy(self)
        twin._rejects = True
        return twin

    def default_label(self) -> str:
        return f"DecodeFields({', '.join(self._selection.fields)})"

    def display_data(self) -> dict[str, str]:
        return {
            "fields": ", ".join(self._selection.fields),
            "key_format": self._formats.key_format,
            "value_format": self._formats.value_format,
        }

    def expand(self, batches: beam.PCollection) -> Any:
        decode = beam.ParDo(_Decode(self._selection, self._formats, self._rejects))
        decode = decode.with_output_types(pa.RecordBatch)
        if not self._rejects:
            return batches | "Decode" >> decode
        outputs = batches | "Decode" >> decode.with_outputs(_REJECTS, main="fields")
        return outputs.fields, outputs[_REJECTS]


class _Decode(beam.DoFn):
    def __init__(self, selection: Selection, formats: RecordFormats, rejects: bool) -> None:
        self._selection, self._formats, self._rejects = selection, formats, rejects
        self._undecodable = Metrics.counter(METRICS_NAMESPACE, "undecodable")

    def setup(self) -> None:
        self._warnings = InputWarnings()
        self._decoder = KafkaDecoder(self._selection, self._formats, self._warnings)

    def process(self, element: Any) -> Iterator[Any]:
        self._check(element)
        for batch in element.to_batches() if isinstance(element, pa.Table) else [element]:
            records = self._read(batch)
            fields = {name: _plain(name, column) for name, column in records.columns.items()}
            fields[UNDECODABLE_FIELDS] = _undecodable_fields(records.columns, batch.num_rows)
            yield pa.RecordBatch.from_pydict(fields)
            faults = {r: why for each in records.columns.values() for r, why in each.faults.items()}
            if rows := sorted(faults):
                self._undecodable.inc(len(rows))
                first = f"{records.place(rows[0])}: {faults[rows[0]]}"
                self._warnings.warn("faults", f"{first}. Such records are counted as undecodable.")
                if self._rejects:
                    errors = pa.array([faults[row] for row in rows], pa.string())
                    rejects = batch.take(rows).append_column("error", errors)
                    yield beam.pvalue.TaggedOutput(_REJECTS, rejects)

    def finish_bundle(self) -> None:
        if self._warnings.is_new("unseen") and (message := self._decoder.unseen()):
            self._warnings.warn("unseen", message)

    def _check(self, element: Any) -> None:
        if not isinstance(element, pa.RecordBatch | pa.Table):
            raise TypeError(
                "DecodeFields takes Arrow batches of Kafka records, as ReadKafkaBatches gives "
                f"them, not this {type(element).__name__}"
            )
        present = element.schema.names
        if lacking := [name for name in self._decoder.columns if name not in present]:
            raise ValueError(
                f"DecodeFields needs the column {' and '.join(map(repr, lacking))}, which its "
                f"input lacks. Pass columns={[*present, *lacking]} to ReadKafkaBatches."
            )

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
