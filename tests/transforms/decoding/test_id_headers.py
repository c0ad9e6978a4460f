"""Schemas' ids in the headers, as Confluent 8 can write them."""

from collections import namedtuple

import pyarrow as pa
import pytest
from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorSet

from beam_moments.transforms import DecodeFields
from beam_moments.transforms.decoding.formats import registry as registry_module
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.decoding.single_records import to_batch
from tests.transforms.decoding.batches import (
    MISSING,
    UNDECODABLE,
    avro,
    keys_of,
    record_schema,
    value_keys,
)
from tests.transforms.decoding.mock_registry import guid_of
from tests.transforms.decoding.serializers import ID_IN_HEADER, serialized, serializer
from tests.transforms.engines import run_each

HEADER = "__value_schema_id"
USER = record_schema("User", id="long")
Row = namedtuple("Row", ["value", "headers"])


def record(value, *headers):
    return {"value": value, "headers": list(headers) or None}


def keys(registry, field, records, **formats):
    decode = KafkaDecoder(
        Selection((field,)), RecordFormats(schema_registry=registry.url, **formats)
    )
    # Sliced, since a reader's batches often are.
    return keys_of([decode(to_batch([records[-1], *records], decode.columns, ())[1:])])


def test_each_format_is_read_beside_records_with_a_prefix(registry):
    records = [
        serialized("t", value=(serializer(registry.url, kind, schema, conf), {"id": 7}))
        for conf in (ID_IN_HEADER, None)
        for kind, schema in (("avro", USER), ("json", {"title": "User"}))
    ]
    assert [len(each["headers"]) for each in records] == [1, 1, 0, 0]
    tombstone = records[0] | {"value": None}
    assert keys(registry, "id", [*records, tombstone]) == ["7"] * 4 + [MISSING]


def test_protobuf_has_its_indexes_in_the_header(registry):
    nested = DescriptorProto.ReservedRange
    records = [
        serialized(
            "t", value=(serializer(registry.url, "protobuf", type(each), ID_IN_HEADER), each)
        )
        for each in (nested(start=7), nested(), FileDescriptorSet(file=[{"name": "a"}]))
    ]
    [(_, header)] = records[0]["headers"]
    # Without indexes, these bytes would pass for the first message, and an empty one.
    records.append(record(b"\0", (HEADER, header[:17])))
    assert keys(registry, "start", records) == ["7", MISSING, MISSING, UNDECODABLE]
    assert keys(registry, "file.0.name", records)[2] == "a"


def test_a_body_that_looks_like_a_prefix_is_not_taken_for_one(registry):
    other = registry.add("AVRO", USER)
    schema = record_schema("Zeros", a="int", b="int", c="int", d="int", id="int", e="int")
    value = {"a": 0, "b": 0, "c": 0, "d": 0, "id": -1, "e": 5}
    written = serialized("t", value=(serializer(registry.url, "avro", schema, ID_IN_HEADER), value))
    assert written["value"] == other + avro(USER, {"id": 5})
    assert keys(registry, "id", [written]) == ["-1"]


def test_the_last_header_of_its_own_side_counts_and_may_hold_a_plain_id(registry):
    frame, other = registry.add("AVRO", USER), registry.add("AVRO", record_schema("No", no="long"))
    body = avro(USER, {"id": 7})
    records = [
        record(body, (HEADER, other), (HEADER, frame), ("__key_schema_id", other)),
        record(frame + body, (HEADER, None)),
    ]
    assert keys(registry, "id", records) == ["7", "7"]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ((HEADER, b""), "holds no schema's id"),
        ((HEADER, b"\0\0\1"), "holds no schema's id"),
        ((HEADER, b"\1" * 16), "holds no schema's id"),
        ((HEADER, b"\2" * 17), "holds no schema's id"),
        ((HEADER, b"\1" + guid_of(9).bytes), f"schema {guid_of(9)}, which the registry lacks"),
        (("apicurio.value.globalId", bytes(8)), "Apicurio's header apicurio.value.globalId"),
        (("apicurio.value.contentId", bytes(8)), "apicurio.registry.headers.enabled=false"),
    ],
)
def test_a_header_that_names_no_schema_spoils_all_but_json(registry, caplog, header, cause):
    # These bytes also start as zlib's do.
    records = [record(b"\x78\x01", header), record(b'{"id": 7}', header)]
    assert keys(registry, "id", records) == [UNDECODABLE, "7"]
    assert cause in caplog.text


def test_without_a_registry_the_header_is_named(caplog):
    assert value_keys("id", [avro(USER, {"id": 7})]) == [UNDECODABLE]
    assert f"If the header {HEADER} has one, schema_registry=" in caplog.text


def test_unknown_guids_cost_few_requests(registry, monkeypatch):
    monkeypatch.setattr(registry_module, "_UNKNOWN_SECONDS", 3600)
    records = [record(b"x", (HEADER, b"\1" + guid_of(n).bytes)) for n in range(100)]
    assert keys(registry, "id", records) == [UNDECODABLE] * 100
    assert len(registry.requests) == 5


@pytest.mark.parametrize(
    ("field", "formats", "fetched"),
    [
        ("id", {"schema_registry": None}, False),
        ("id", {"value_format": "json"}, False),
        ("id", {"avro_schema": '"long"'}, False),
        ("@key", {}, False),
        ("@key", {"key_format": "avro"}, True),
        ("id", {}, True),
    ],
)
def test_headers_are_fetched_only_where_a_registry_may_be_asked(field, formats, fetched):
    formats = RecordFormats(**{"schema_registry": "http://127.0.0.1"} | formats)
    assert ("headers" in KafkaDecoder(Selection((field,)), formats).columns) == fetched


def test_decode_fields_uses_headers_if_it_has_them_and_else_asks_for_them(registry, caplog):
    frame, body = registry.add("AVRO", USER), avro(USER, {"id": 7})
    records = [record(body, (HEADER, frame)), record(frame + body)]
    batch = to_batch(records, ["value", "headers"], ())
    inputs = {
        "with": [batch],
        "without": [batch.select(["value"])],
        "rows": [Row(**each) for each in records],
        "values": [frame + body],
    }
    found = run_each(inputs, DecodeFields("id", schema_registry=registry.url))
    assert pa.Table.from_batches(found["with"])["id"].to_pylist() == ["7", "7"]
    assert pa.Table.from_batches(found["without"])["id"].to_pylist() == [None, "7"]
    assert [each["id"] for each in found["rows"] + found["values"]] == ["7"] * 3
    assert "add 'headers' to the columns" in caplog.text
