import io
import json
import struct
import zlib

import fastavro
import pyarrow as pa
import pytest

from beam_moments.pipelines.files.binary import avro as avro_reader
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.files.writing import avro
from tests.transforms.decoding import batches as kafka
from tests.transforms.decoding.batches import UNDECODABLE, column_of, keys_of

KEYS = [f"key {number}" for number in range(100)]
RECORDS = [{"k": key} for key in KEYS]


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy", "zstandard"])
def test_every_codec_is_read(read, monkeypatch, codec):
    monkeypatch.setattr(avro_reader, "_BATCH_BYTES", 300)
    batches = read(recompressed(codec), "k")
    assert keys_of(batches) == KEYS
    assert len(batches) == 3


def recompressed(codec):
    """fastavro needs further libraries for two codecs, so those blocks follow the specification."""
    if codec not in ("snappy", "zstandard"):
        return avro(RECORDS, codec, k="string")
    plain, stream = avro(RECORDS, k="string"), io.BytesIO()
    header = plain[: plain.index(b"S" * 16) + 16]
    stream.write(header.replace(b"\x08null", bytes([2 * len(codec)]) + codec.encode()))
    for block in fastavro.block_reader(io.BytesIO(plain)):
        data = block.bytes_.getvalue()
        packed = pa.compress(data, "snappy" if codec == "snappy" else "zstd", asbytes=True)
        checksum = zlib.crc32(data).to_bytes(4, "big") if codec == "snappy" else b""
        fastavro.schemaless_writer(stream, "long", block.num_records)
        fastavro.schemaless_writer(stream, "bytes", packed + checksum)
        stream.write(b"S" * 16)
    return stream.getvalue()


def test_a_cut_or_damaged_file_is_an_error(read):
    whole, snappy = recompressed("null"), recompressed("snappy")
    last_block = whole.rindex(b"S" * 16, 0, -16) + 16
    fewer = whole[:last_block] + bytes([whole[last_block] - 2]) + whole[last_block + 1 :]
    for content, cause in (
        (whole[:-1], "cut short"),
        (whole[:20], "cut short"),
        (whole[:-1] + b"X", "marker"),
        (fewer, "more than the records"),
        (snappy.replace(b"key 0", b"key X"), "checksum"),
        (whole.replace(b"\x08null", b"\x08lzo!"), "codec 'lzo!'"),
    ):
        with pytest.raises(RunError, match=f"as Avro: .*{cause}"):
            read(content, "k")


def test_only_a_wanted_field_can_spoil_a_record(read, caplog):
    moment = {"type": "long", "logicalType": "timestamp-millis"}
    content = avro([{"k": "a", "t": 1000}, {"k": "b", "t": 2**63 - 1}], k="string", t=moment)
    assert keys_of(read(content, "k")) == ["a", "b"]
    assert keys_of(read(content, "t")) == ["1970-01-01T00:00:01Z", UNDECODABLE]
    assert "record 2" in caplog.text
    assert column_of(read(content, "k", time_field="t"), "timestamp") == [1000, None]


ID = "01234567-89ab-cdef-0123-456789abcdef"
SECONDS = 1_742_551_500  # 2025-03-21T10:05:00Z


def fixed(size):
    return {"type": "fixed", "name": "Fixed", "size": size}


def logical(name, stored, value):
    """A file of one record, its schema, and the same record as a Kafka value.

    The value is written as its stored type, so that the writer converts nothing.
    """
    stored = {"type": stored} if isinstance(stored, str) else stored
    schema = kafka.record_schema("Event", k=stored | {"logicalType": name})
    body = kafka.avro(kafka.record_schema("Event", k=stored), {"k": value})
    header = kafka.avro(
        {"type": "map", "values": "bytes"}, {"avro.schema": json.dumps(schema).encode()}
    )
    block = kafka.avro("long", 1) + kafka.avro("bytes", body)
    return b"Obj\1" + header + b"S" * 16 + block + b"S" * 16, json.dumps(schema), body


@pytest.mark.parametrize(
    ("name", "stored", "value", "key"),
    [
        ("decimal", {"type": "bytes", "precision": 4, "scale": 2}, b"\xff\x6a", "-1.5"),
        ("decimal", fixed(2) | {"precision": 4}, (1200).to_bytes(2), "1200"),
        ("decimal", {"type": "bytes", "precision": 2}, (10**40 + 1).to_bytes(17), str(10**40 + 1)),
        ("big-decimal", "bytes", b"\x04\xff\x6a\x04", "-1.5"),
        ("big-decimal", "bytes", b"\x02\x07\x03", "700"),
        ("big-decimal", "bytes", b"\x02\x07\x03\x00", UNDECODABLE),
        ("uuid", "string", ID.upper(), ID),
        ("uuid", fixed(16), bytes.fromhex(ID.replace("-", "")), ID),
        ("uuid", fixed(3), b"abc", "abc"),
        ("date", "int", -1, "1969-12-31"),
        ("time-millis", "int", 3_723_040, "01:02:03.04"),
        ("time-millis", "int", -1, UNDECODABLE),
        ("time-micros", "long", 86_399_999_999, "23:59:59.999999"),
        ("time-micros", "long", 86_400_000_000, UNDECODABLE),
        ("timestamp-millis", "long", -1, "1969-12-31T23:59:59.999Z"),
        ("timestamp-micros", "long", -1, "1969-12-31T23:59:59.999999Z"),
        ("timestamp-nanos", "long", -1, "1969-12-31T23:59:59.999999999Z"),
        ("timestamp-nanos", "long", SECONDS * 10**9, "2025-03-21T10:05:00Z"),
        ("timestamp-nanos", "int", 7, "7"),
        ("local-timestamp-millis", "long", 120, "1970-01-01T00:00:00.12"),
        ("local-timestamp-micros", "long", 120, "1970-01-01T00:00:00.00012"),
        ("local-timestamp-nanos", "long", 120, "1970-01-01T00:00:00.00000012"),
        ("duration", fixed(12), struct.pack("<III", 1, 0, 0), "P1M0DT0S"),
        ("duration", fixed(12), struct.pack("<III", 0, 30, 10_500), "P0M30DT10.5S"),
        ("duration", fixed(3), b"abc", "abc"),
    ],
)
def test_each_logical_type_has_one_text_in_a_file_and_in_kafka(read, name, stored, value, key):
    content, schema, body = logical(name, stored, value)
    assert keys_of(read(content, "k")) == [key]
    assert kafka.value_keys("k", [body], avro_schema=schema) == [key]


@pytest.mark.parametrize("seconds", [SECONDS, 86_400, -86_400])
@pytest.mark.parametrize(
    ("unit", "ticks"), [("millis", 10**3), ("micros", 10**6), ("nanos", 10**9)]
)
def test_only_a_local_timestamp_is_in_the_given_zone(read, unit, ticks, seconds):
    for name, offset in (("timestamp", 0), ("local-timestamp", 3600)):
        content, _, _ = logical(f"{name}-{unit}", "long", (seconds + 1) * ticks - 1)
        batches = read(content, "k", time_field="k", timezone="Europe/Berlin")
        assert column_of(batches, "timestamp") == [(seconds - offset) * 1000 + 999]


@pytest.mark.parametrize("fields", [["key"], []])
def test_an_unknown_field_is_refused_with_those_there_are(read, fields):
    with pytest.raises(UsageError, match="Fields seen: k"):
        read(avro(RECORDS, k="string"), *fields)
