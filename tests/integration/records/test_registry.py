"""scan on a real broker and a real registry, with records from Confluent's serializers."""

import json
from collections import Counter
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import uuid4

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    record_subject_name_strategy,
)

from tests.cli import rows_of, run
from tests.pipelines.in_process import command
from tests.topics import T
from tests.transforms.decoding.batches import record_schema
from tests.transforms.decoding.serializers import serialized, serializer


class Topic:
    def __init__(self, broker, url, capfd):
        self._broker, self._url, self._capfd = broker, url, capfd
        self.name, self.client = broker.topic(1), SchemaRegistryClient({"url": url})
        self.flags = "-b", broker.brokers, "--schema-registry", url, "--json"

    def register(self, name, schema):
        """Returns a reference to the schema, which becomes the next version of its subject."""
        subject = f"{self.name}.{name}"
        self.client.register_schema(subject, schema)
        return SchemaReference(name, subject, max(self.client.get_versions(subject)))

    def write(self, kind, schema, values, side="value", conf=None):
        serialize = serializer(self._url, kind, schema, conf)
        self.send(serialized(self.name, **{side: (serialize, each)}) for each in values)

    def send(self, records):
        self._broker.send(self.name, records)

    def scan(self, *flags, status=0):
        return command(self._capfd, "scan", self.name, *self.flags, *flags, status=status)

    def counts(self, field, *flags):
        [row] = self.scan("--field", field, *flags).rows
        return counts(row)


@pytest.fixture
def topic(broker, apicurio, capfd):
    return Topic(broker, apicurio, capfd)


def counts(row):
    return {each["key"]: each["count"] for each in row["top"]}


def avro_schema(schema, *references):
    return Schema(json.dumps(schema), "AVRO", list(references))


def test_each_record_is_read_with_the_version_that_wrote_it(topic):
    versions = [
        (record_schema("Event", user="int"), {"user": 7}),
        (record_schema("Event", plan="int", user="long"), {"plan": 3, "user": 7}),
        (
            record_schema("Event", user=["null", "string"], plan="string"),
            {"user": "7", "plan": "x"},
        ),
        (record_schema("Event", user=["null", "string"]), {"user": None}),
        (record_schema("Event", plan="double"), {"plan": 3.0}),
    ]
    for times, (schema, value) in enumerate(versions, 1):
        topic.write("avro", schema, [value] * times)
    assert len(topic.client.get_versions(f"{topic.name}-value")) == len(versions)
    done = run("scan", topic.name, *topic.flags, "--field", "user", "--field", "plan")
    found = {row["field"]: counts(row) for row in rows_of(done.stdout)}
    assert found == {"user": {"7": 6}, "plan": {"3": 7, "x": 3}}


def test_references_are_followed_to_the_versions_that_they_name(topic):
    for version, fields in enumerate([{"city": "string"}, {"zip": "int", "city": "string"}]):
        # Apicurio tells schemas apart by their text alone, and not by their references.
        doc = {"doc": str(version)}
        geo = topic.register("Geo", avro_schema(record_schema("Geo", **fields)))
        buyer = topic.register("Buyer", avro_schema(record_schema("Buyer", geo="Geo") | doc, geo))
        order = avro_schema(record_schema("Order", buyer="Buyer") | doc, buyer)
        topic.write("avro", order, [{"buyer": {"geo": {"zip": 1, "city": each}}} for each in T])
    assert topic.counts("buyer.geo.city") == Counter(T * 2)
    assert topic.counts("buyer.geo.zip") == {"1": len(T)}


def test_a_union_of_references_is_read(topic):
    events = [record_schema("a.Click", user="string"), record_schema("a.Buy", n="int", user="long")]
    references = [topic.register(each["name"], avro_schema(each)) for each in events]
    union = avro_schema([each["name"] for each in events], *references)
    topic.write("avro", union, [{"user": "ann"}, {"n": 1, "user": 7}])
    assert topic.counts("user") == {"ann": 1, "7": 1}


def test_logical_types_give_keys_weights_and_times(topic):
    schema = record_schema(
        "Order",
        at={"type": "long", "logicalType": "timestamp-micros"},
        day={"type": "int", "logicalType": "date"},
        price={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    )
    at = datetime(2024, 1, 1, 10, 5, 0, 120_900, UTC)
    topic.write("avro", schema, [{"at": at, "day": date(2024, 1, 2), "price": Decimal("1.50")}])
    flags = "--field", "day", "--weight", "price", "--time-field", "at", "--window", "1m"
    done = topic.scan(*flags, "--field", "at", "--field", "typo")
    assert {row["window_start"] for row in done.rows} == {"2024-01-01T10:05:00Z"}
    found = {row["field"]: counts(row) for row in done.rows if row["top"]}
    assert found == {"day": {"2024-01-02": 1.5}, "at": {"2024-01-01T10:05:00.1209Z": 1.5}}
    assert "Fields seen: at, day, price." in done.stderr


@pytest.mark.parametrize(
    ("kind", "keys"), [("string", T), ("bytes", [each.encode() for each in T])]
)
def test_keys_of_a_plain_type_are_read(topic, kind, keys):
    topic.write("avro", {"type": kind}, keys, "key")
    assert topic.counts("@key", "--key-format", "avro") == Counter(T)


def test_json_schema_with_a_reference_is_read_beside_avro_and_plain_json(topic):
    user = {"type": "object", "properties": {"id": {"type": "string"}}}
    reference = topic.register("user.json", Schema(json.dumps(user), "JSON"))
    event = {"title": "Event", "type": "object", "properties": {"user": {"$ref": "user.json"}}}
    values = [{"user": {"id": each}} for each in T]
    topic.write("json", Schema(json.dumps(event), "JSON", [reference]), values)
    # Its subject is named after the record, so the topic's subject does not lead to it.
    named = {"subject.name.strategy": record_subject_name_strategy}
    schema = record_schema("Visit", user=record_schema("User", id="string"))
    topic.write("avro", schema, values, conf=named)
    topic.send({"value": json.dumps(each)} for each in values)
    assert topic.counts("user.id") == Counter(T * 3)


@pytest.mark.parametrize(
    "stray",
    [
        {"value": b"\0\0\0\3\0\2a"},
        {"value": b"\2a", "headers": {"__value_schema_id": b"\1" + uuid4().bytes}},
    ],
    ids=["id", "guid"],
)
def test_a_schema_that_the_registry_lacks_spoils_only_its_record(topic, stray):
    topic.write("avro", record_schema("Event", user="string"), [{"user": each} for each in T])
    topic.send([stray])
    done = topic.scan("--field", "user")
    assert "which the registry lacks" in done.stderr
    assert "7 read = 6 counted + 0 missing + 1 undecodable" in done.stderr


def test_protobuf_is_refused_as_it_is_served_only_as_source(topic):
    source = Schema('syntax = "proto3"; message Event { string user = 1; }', "PROTOBUF")
    schema_id = topic.client.register_schema(f"{topic.name}-value", source)
    topic.send([{"value": b"\0" + schema_id.to_bytes(4) + b"\0\n\1a"}])
    assert "sent the .proto source" in topic.scan("--field", "user", status=1).stderr


def test_a_url_without_the_path_of_confluents_interface_gets_a_hint(topic, apicurio):
    topic.write("avro", record_schema("Event", user="string"), [{"user": "a"}])
    bare = "--schema-registry", apicurio.partition("/apis")[0]
    assert "/apis/ccompat/v6" in topic.scan("--field", "user", *bare, status=1).stderr
