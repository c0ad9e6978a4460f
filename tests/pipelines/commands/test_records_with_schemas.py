"""--records on topics whose values name their schemas in a registry."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest
from google.protobuf import descriptor_pool, message_factory

from tests import logs
from tests.exact_rows import by_window, reported, tally
from tests.pipelines.files.test_batched_records import AVRO_LIST
from tests.pipelines.in_process import command
from tests.topics import MINUTE
from tests.transforms.decoding.batches import avro, record_schema
from tests.transforms.decoding.conftest import registry  # noqa: F401
from tests.transforms.decoding.test_registry import compiled

EVENTS = logs.events(1000)
BATCH_PROTO = """
name: "batch.proto" syntax: "proto3"
message_type {
  name: "Batch"
  field { name: "Records" number: 1 type_name: ".Event" label: LABEL_REPEATED }
}
message_type {
  name: "Event"
  field { name: "name" number: 1 type: TYPE_STRING }
  field { name: "who" number: 2 type_name: ".Who" }
  field { name: "region" number: 3 type: TYPE_STRING }
  field { name: "size" number: 4 type: TYPE_INT64 }
  field { name: "tags" number: 5 type: TYPE_STRING label: LABEL_REPEATED }
  field { name: "ts" number: 6 type: TYPE_INT64 }
}
message_type { name: "Who" field { name: "arn" number: 1 type: TYPE_STRING } }
"""


def in_avro(schemas, kind=AVRO_LIST):
    schema = record_schema("Batch", Records=kind)
    frame = schemas.add("AVRO", schema)
    return lambda events: frame + avro(schema, {"Records": events})


def in_protobuf(schemas):
    pool, file = descriptor_pool.DescriptorPool(), compiled(BATCH_PROTO)
    pool.AddSerializedFile(file)
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("Batch"))
    frame = schemas.add("PROTOBUF", file) + b"\0"
    return lambda events: frame + kind(Records=events).SerializeToString()


@pytest.fixture
def schemas(request):
    return request.getfixturevalue("registry")


@pytest.fixture
def topic_of(capfd, kafka, schemas):
    """Sends values, and returns a function that runs a command on them."""

    def topic_of(values):
        kafka.send(topic := kafka.topic(), ({"value": each, "partition": 0} for each in values))
        options = "--records", "Records", "--schema-registry", schemas.url, "--time-field", "ts"
        return lambda name, *more: command(
            capfd, name, topic, "-b", kafka.brokers, "--json", *options, *more
        )

    return topic_of


@pytest.mark.parametrize("writer", [in_avro, in_protobuf])
def test_elements_are_counted_by_their_own_time(topic_of, schemas, writer):
    encode = writer(schemas)
    values = [encode(each["Records"]) for each in logs.batched(EVENTS)]
    run = topic_of([*values, encode([]), values[-1][:-1]])
    done = run("scan", "--field", "who.arn+size", "--window", "5m")
    pairs = [(it["ts"], (it["who"]["arn"], it["size"])) for it in EVENTS]
    assert reported(done.rows) == by_window(pairs, 5 * MINUTE)
    outcomes = {name: count for name, count in tally(done.stderr).items() if count}
    assert outcomes == {"read": 1001, "counted": 1000, "undecodable": 1}


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


MOMENT = datetime(2024, 2, 3, 4, 5, 6, 250_000, UTC)
TYPED = {
    "timestamp": (logical("long", "timestamp-millis"), MOMENT),
    "local": (logical("long", "local-timestamp-micros"), MOMENT.replace(tzinfo=None)),
    "date": (logical("int", "date"), MOMENT.date()),
    "time": (logical("int", "time-millis"), MOMENT.time()),
    "text bytes": ("bytes", "é9".encode()),
    "bytes": ("bytes", b"\xf6\0\x89"),
    "decimal": (logical("bytes", "decimal", precision=30, scale=3), Decimal(f"{10**20}.50")),
    "float": ("float", 0.9),
}


@pytest.mark.parametrize("kind", TYPED)
def test_condition_that_explain_gives_selects_those_elements_in_a_scan(topic_of, schemas, kind):
    avro_type, value = TYPED[kind]
    # A field that holds only times is not tried.
    usual = [{"ts": it["ts"], "it": "abcdefg"[n % 7]} for n, it in enumerate(EVENTS)]
    flood = [it | {"it": value} for it in usual[600:] * 3]
    events = sorted(usual + flood, key=lambda it: it["ts"])
    element = record_schema("Element", ts="long", it=["string", avro_type])
    encode = in_avro(schemas, {"type": "array", "items": element})
    run = topic_of(encode(events[at : at + 20]) for at in range(0, len(events), 20))
    [found] = run("explain", "--from", "2025-03-21T09:10:00Z", "--to", "2025-03-21T09:50:00Z").rows
    [cause] = found["causes"]
    [condition] = cause["where"]
    assert tally(run("scan", "--field", "it", "--where", condition).stderr)["counted"] == len(flood)
