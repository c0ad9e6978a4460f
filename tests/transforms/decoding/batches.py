"""Making Kafka batches, and reading decoded ones, in plain values."""

import io

import fastavro
import pyarrow as pa

from beam_moments.transforms.decoding import decoded
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection

MISSING, UNDECODABLE, BAD_WEIGHT = "(missing)", "(undecodable)", "(bad weight)"
SKIPPED = {
    decoded.MISSING: MISSING,
    decoded.UNDECODABLE: UNDECODABLE,
    decoded.BAD_WEIGHT: BAD_WEIGHT,
}


def keys_of(batches, field=0):
    """For each record its key, as text, a tuple or a list, or why it is not counted."""
    result = []
    for batch in batches:
        keys = batch[decoded.key_column(field)].to_pylist()
        outcomes = batch[decoded.outcome_column(field)].to_pylist()
        for key, outcome in zip(keys, outcomes, strict=True):
            assert (key is None) == (outcome != decoded.COUNTED)
            result.append(SKIPPED[outcome] if key is None else _text(key))
    return result


def column_of(batches, name):
    columns = [batch[name] for batch in batches]
    if name == "timestamp":
        columns = [column.cast(pa.int64()) for column in columns]
    return [value for column in columns for value in column.to_pylist()]


def payload_batch(**columns):
    return pa.record_batch({name: pa.array(each, pa.binary()) for name, each in columns.items()})


def value_keys(field, values, **formats):
    decoder = KafkaDecoder(Selection((field,)), RecordFormats(**formats))
    return keys_of([decoder(payload_batch(value=values))])


def record_schema(name, **fields):
    fields = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


def avro(schema, record):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, schema, record)
    return stream.getvalue()


def _text(key):
    if isinstance(key, list):
        return list(map(_text, key))
    if isinstance(key, dict):
        parts = list(map(_text, key.values()))
        if lengths := [len(part) for part in parts if isinstance(part, list)]:
            lists = (part if isinstance(part, list) else [part] * lengths[0] for part in parts)
            return list(zip(*lists, strict=True))
        return tuple(parts)
    return key.decode(errors="backslashreplace")
