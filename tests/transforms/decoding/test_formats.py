"""Avro with no registry, MessagePack, and the formats that are only named."""

import gzip
import json
import pickle
import zlib
from datetime import UTC, datetime

import pytest
from msgspec import msgpack

from beam_moments.pipelines.settings.text_files import read_avro_schema
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import UsageError
from tests.transforms.decoding.batches import (
    MISSING,
    UNDECODABLE,
    avro,
    keys_of,
    payload_batch,
    record_schema,
    value_keys,
)

pytestmark = pytest.mark.usefixtures("spelt_as_flags")

USER = record_schema("Event", user="string")
ANN = avro(USER, {"user": "ann"})
JSON = b'{"user":"ann"}'


@pytest.mark.parametrize(
    ("declared", "written", "odd"),
    [
        ({"type": "long", "logicalType": "timestamp-millis"}, "long", 2**63 - 1),
        ({"type": "long", "logicalType": "local-timestamp-micros"}, "long", -(2**63)),
        ({"type": "int", "logicalType": "date"}, "int", 2**31 - 1),
        ({"type": "int", "logicalType": "time-millis"}, "int", 86_400_000),
        ({"type": "string", "logicalType": "uuid"}, "string", ""),
        ("string", "bytes", b"cut \xf0\x9f"),
    ],
)
def test_in_avro_only_a_field_that_was_asked_for_spoils_a_record(declared, written, odd):
    def schema(kind):
        inner = record_schema("Inner", odd=["null", kind], n="int")
        return record_schema("Event", inner=inner, user="string")

    records = [{"inner": {"odd": each, "n": 1}, "user": "a"} for each in (odd, None)]
    batch = payload_batch(value=[avro(schema(written), record) for record in records])
    formats = RecordFormats(avro_schema=json.dumps(schema(declared)))
    result = [KafkaDecoder(Selection(("user+inner.n", "inner.odd", "inner")), formats)(batch)]
    assert keys_of(result, 0) == [("a", "1")] * 2
    assert keys_of(result, 1) == [UNDECODABLE, MISSING]
    assert keys_of(result, 2) == [UNDECODABLE, '{"n":1,"odd":null}']


@pytest.mark.parametrize(
    "field",
    [
        {"type": "string", "default": None},
        {"type": {"type": "string", "default": 1}, "aliases": "x"},
        {"type": {"type": {"type": "string"}}},
        {"type": {"type": "bytes", "logicalType": "decimal", "precision": 1, "scale": 2}},
        {"type": {"type": "bytes", "logicalType": "decimal"}},
    ],
)
def test_what_plays_no_part_in_reading_cannot_fail_an_avro_schema(field):
    schema = json.dumps({**USER, "fields": [{"name": "user", **field}]})
    assert value_keys("user", [ANN], avro_schema=schema) == ["ann"]


def test_a_given_schema_reads_bare_records_and_says_when_it_skips_an_id(caplog):
    values = [ANN, None, b"\0\0\0\0\7" + ANN, ANN + b"x", JSON]
    keys = value_keys("user", values, avro_schema=json.dumps(USER))
    assert keys == ["ann", MISSING, "ann", UNDECODABLE, UNDECODABLE]
    assert "It is skipped" in caplog.messages[0]
    assert "does not fit --avro-schema" in caplog.messages[1]


def test_a_given_schema_may_be_the_keys_and_travels_with_the_decoder():
    formats = RecordFormats(key_format="avro", avro_schema=json.dumps(USER))
    decode = pickle.loads(pickle.dumps(KafkaDecoder(Selection(("@key.user+user",)), formats)))
    assert keys_of([decode(payload_batch(key=[ANN], value=[JSON]))]) == [("ann", "ann")]
    with pytest.raises(UsageError, match="--value-format is json"):
        RecordFormats(value_format="json", avro_schema=json.dumps(USER))


def test_a_schema_file_is_read_in_any_unicode_encoding_or_refused_with_the_cause(tmp_path):
    path = tmp_path / "event.avsc"
    with pytest.raises(UsageError, match="No such file"):
        read_avro_schema(str(path))
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(json.dumps(USER), encoding)
        assert json.loads(read_avro_schema(str(path))) == USER
    for text, cause in (("{", "not JSON"), ("{}", "lacks 'type'"), ('"Geo"', "the type Geo")):
        path.write_text(text)
        with pytest.raises(UsageError, match=rf"event\.avsc is not an Avro schema.*{cause}"):
            read_avro_schema(str(path))


def test_messagepack_gives_the_keys_that_json_gives():
    at = datetime(2024, 1, 2, tzinfo=UTC)
    users = ["ann", b"ann", 42, 42.0, 2**64 - 1, True, None, at, {"b": [1], "a": 2}]
    values = [msgpack.encode({"in": {7: user}}) for user in users] + [None, JSON, b"x", b""]
    assert value_keys("in.7", values, value_format="msgpack") == [
        *("ann", "ann", "42", "42", str(2**64 - 1), "true", MISSING, "2024-01-02T00:00:00Z"),
        *('{"a":2,"b":[1]}', MISSING, UNDECODABLE, UNDECODABLE, UNDECODABLE),
    ]
    decode = KafkaDecoder(Selection(("@key",)), RecordFormats(key_format="msgpack"))
    assert keys_of([decode(payload_batch(key=[b"\x2a", b"\xcd\0\x2a", b"\xa242"]))]) == ["42"] * 3


@pytest.mark.parametrize(
    "odd",
    [b"\xa1\xff", b"\xd4\x05\x00", b"\xc7\x0c\xff" + bytes(4) + b"\x7f" * 8, b"\x81\xa1\xff\x01"],
)
@pytest.mark.parametrize("header", [b"\x82", b"\xde\0\2", b"\xdf\0\0\0\2"])
def test_in_messagepack_only_a_field_that_was_asked_for_spoils_a_record(header, odd):
    values = [header + b"\xa3odd\x92\x01" + odd + b"\xa4user\xa1a"]
    for path, key in (("user", "a"), ("odd.0", "1"), ("odd", UNDECODABLE), ("odd[]", UNDECODABLE)):
        assert value_keys(path, values, value_format="msgpack") == [key]


@pytest.mark.parametrize(
    ("value", "name"),
    [
        (msgpack.encode({"user": "ann"}), "--value-format msgpack"),
        (gzip.compress(JSON), "gzip"),
        (zlib.compress(JSON), "zlib"),
        (b"\3\0" + bytes(range(16)) + ANN, "Glue"),
        (b"\0" + (7).to_bytes(8) + ANN, "apicurio.registry.use-id=contentId"),
        (b"\xc3\1" + bytes(8) + ANN, "single-object"),
        (ANN, "--avro-schema FILE"),
        (avro(USER, {"user": "a long name"}), "--avro-schema FILE"),
        (avro(USER, {"user": "annie"}), "--avro-schema FILE"),
        (JSON.decode().encode("utf-16"), "UTF-16"),
        (b"<user>ann</user>", "XML"),
        (b'{"user":"\x01', "not JSON ("),
        (b"plain text", "@value counts any value whole"),
    ],
)
def test_what_cannot_be_read_is_named(value, name, registry, caplog):
    for url in (None, registry.url):
        caplog.clear()
        assert value_keys("user", [JSON, value], schema_registry=url) == ["ann", UNDECODABLE]
        assert name in caplog.text


def test_enum_symbols_that_are_not_avro_names_are_read():
    state = {"type": "enum", "name": "State", "symbols": ["in-progress", "2xx", "2xx"]}
    schema = json.dumps(record_schema("Event", user="string", was=state, now=["null", "State"]))
    keys = [value_keys(name, [ANN + b"\0\2\2"], avro_schema=schema) for name in ("user", "now")]
    assert keys == [["ann"], ["2xx"]]
