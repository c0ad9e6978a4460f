import logging
import traceback

import pyarrow as pa
import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from google.protobuf.struct_pb2 import DESCRIPTOR as STRUCT_FILE
from google.protobuf.timestamp_pb2 import DESCRIPTOR as TIMESTAMP_FILE

from beam_moments.transforms.decoding.formats import registry as registry_module
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.errors import DecodeLaterError
from tests.transforms.decoding.batches import (
    MISSING,
    UNDECODABLE,
    avro,
    keys_of,
    payload_batch,
    record_schema,
    value_keys,
)

GEO_PROTO = """
name: "geo.proto" package: "shop" syntax: "proto3"
message_type { name: "Geo" field { name: "city" number: 1 type: TYPE_STRING } }
"""
ORDER_PROTO = """
name: "order.proto" package: "shop" syntax: "proto3"
dependency: ["geo.proto", "google/protobuf/timestamp.proto"]
enum_type { name: "State" value { name: "NEW" number: 0 } value { name: "PAID" number: 1 } }
message_type { name: "Ping" field { name: "id" number: 1 type: TYPE_INT64 } }
message_type {
  name: "Outer"
  nested_type {
    name: "Order"
    field { name: "price" number: 1 type: TYPE_FLOAT }
    field { name: "id" number: 2 type: TYPE_INT64 }
    field { name: "geo" number: 3 type: TYPE_MESSAGE type_name: ".shop.Geo" }
    field { name: "state" number: 4 type: TYPE_ENUM type_name: ".shop.State" }
    field { name: "at" number: 5 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
    field { name: "tags" number: 6 type: TYPE_STRING label: LABEL_REPEATED }
    field { name: "labels" number: 7 type: TYPE_MESSAGE label: LABEL_REPEATED
            type_name: ".shop.Outer.Order.LabelsEntry" }
    nested_type { name: "LabelsEntry" options { map_entry: true }
      field { name: "key" number: 1 type: TYPE_INT32 }
      field { name: "value" number: 2 type: TYPE_STRING } }
  }
}
"""


def avro_user(registry, user=42):
    schema = record_schema("Event", id=["null", "long"])
    return registry.add("AVRO", schema) + avro(schema, {"id": user})


def test_damaged_records_and_unknown_ids_are_undecodable_and_asked_about_once(registry):
    good = avro_user(registry)
    values = [good[:-1], good + b"x", good[:5] + b"\x7f", b"\0\0\0\0\x63abc", b"\0\0", good]
    decode = KafkaDecoder(Selection(("id",)), RecordFormats(schema_registry=registry.url))
    for _ in range(2):
        assert keys_of([decode(payload_batch(value=values))]) == [UNDECODABLE] * 5 + ["42"]
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/99"]


def test_a_named_format_takes_no_other(registry):
    values = [avro_user(registry), b'{"id":1}', registry.add("JSON", {}) + b'{"id":1}', None]
    keys = value_keys("id", values, value_format="avro", schema_registry=registry.url)
    assert keys == ["42", UNDECODABLE, UNDECODABLE, MISSING]


def test_a_framed_key_is_decoded_only_when_asked(registry):
    key = registry.add("AVRO", "string") + avro("string", "ann")
    for key_format, expected in (("auto", key.decode()), ("avro", "ann")):
        formats = RecordFormats(key_format=key_format, schema_registry=registry.url)
        decode = KafkaDecoder(Selection(("@key",)), formats)
        assert keys_of([decode(payload_batch(key=[key]))]) == [expected]


def test_protobuf_imports_nested_types_and_defaults_are_read(registry):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(TIMESTAMP_FILE.serialized_pb)
    geo, order = (
        text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString()
        for text in (GEO_PROTO, ORDER_PROTO)
    )
    pool.AddSerializedFile(geo), pool.AddSerializedFile(order)
    frame = registry.add("PROTOBUF", order, {"geo.proto": registry.add("PROTOBUF", geo)})

    def message(name, **fields):
        kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
        return kind(**fields).SerializeToString()

    full = message(
        "shop.Outer.Order",
        id=42,
        price=0.1,
        geo={"city": "Oslo"},
        state=1,
        at={"seconds": 60},
        tags=["a"],
        labels={7: "x"},
    )
    # The indexes [1, 0], as zigzag numbers after their count; [0] is written as one zero.
    nested = frame + b"\x04\x02\x00"
    values = [nested + full, nested, frame + b"\0" + message("shop.Ping", id=42)]
    values += [nested + full[:-1], frame + b"\x02\x10", frame + b"\x02\x01", frame]
    selection = Selection(("id", "price+geo.city+state+at+tags.0+labels.7", "state"))
    decode = KafkaDecoder(selection, RecordFormats(schema_registry=registry.url))
    result = [decode(payload_batch(value=values))]
    assert keys_of(result) == ["42", "0", "42", *[UNDECODABLE] * 4]
    parts = ("0.1", "Oslo", "PAID", "1970-01-01T00:01:00Z", "a", "x")
    assert keys_of(result, 1)[:3] == [parts, MISSING, MISSING]
    assert keys_of(result, 2)[:3] == ["PAID", "NEW", MISSING]


def test_a_passing_failure_is_retried(registry):
    registry.failures = [503, 500]
    assert value_keys("id", [avro_user(registry)], schema_registry=registry.url) == ["42"]


def test_credentials_come_from_the_url_or_the_environment(registry, monkeypatch):
    registry.credentials, value = "me:a/b@c", avro_user(registry)
    for password in ("a/b@c", "a%2Fb%40c", "${REGISTRY_PASSWORD}"):
        monkeypatch.setenv("REGISTRY_PASSWORD", "a/b@c")
        url = f"http://me:{password}@{registry.address}"
        assert value_keys("id", [value], schema_registry=url) == ["42"]
    monkeypatch.delenv("REGISTRY_PASSWORD")
    with pytest.raises(UsageError, match="REGISTRY_PASSWORD"):
        value_keys("id", [value], schema_registry=url)


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [("password", "refused"), ("down", "cannot be reached"), ("ill", "503"), ("path", "404")],
)
def test_a_registry_in_trouble_is_named_without_the_secret(registry, caplog, trouble, cause):
    caplog.set_level(logging.DEBUG)
    secret = "open" + "sesame"
    value, url = avro_user(registry), f"http://me:{secret}@{registry.address}"
    if trouble == "password":
        registry.credentials = "me:other"
    elif trouble == "down":
        registry.stop()
    elif trouble == "ill":
        registry.failures = [503] * 100
    else:
        url += "/elsewhere"
    with pytest.raises(RunError, match=cause) as failure:
        value_keys("id", [value], schema_registry=url)
    shown = "".join(traceback.format_exception(failure.value)) + caplog.text
    assert secret not in shown + repr(RecordFormats(schema_registry=url))
    assert registry.address in str(failure.value)
    assert isinstance(failure.value, DecodeLaterError) == (trouble in ("down", "ill"))


def test_a_schema_that_cannot_be_parsed_ends_the_run(registry):
    with pytest.raises(RunError, match=r"Schema 1 .* cannot be used"):
        value_keys("id", [registry.add("AVRO", "Nothing") + b"x"], schema_registry=registry.url)


def test_the_same_batch_is_read_once_the_registry_is_back(registry):
    decode, batch = by_registry(registry, "id"), payload_batch(value=[avro_user(registry)])
    registry.failures = [503] * 3
    with pytest.raises(DecodeLaterError):
        decode(batch)
    assert keys_of([decode(batch)]) == ["42"]


def by_registry(registry, *fields):
    return KafkaDecoder(Selection(fields), RecordFormats(schema_registry=registry.url))


def from_topics(topics, values):
    return payload_batch(value=values).append_column("topic", pa.array(topics).dictionary_encode())


def test_bare_bytes_are_read_in_both_spellings_of_their_schema(registry):
    values = [registry.add("AVRO", kind) + b"ann" for kind in ("bytes", {"type": "bytes"})]
    assert (
        value_keys("@value", values, value_format="avro", schema_registry=registry.url)
        == ["ann"] * 2
    )


def test_each_topic_has_the_ids_and_references_of_its_own_context(registry):
    values = []
    for context, kind, city in (("", "string", "Oslo"), (":.staging:", "long", 7)):
        geo = record_schema("Geo", city=kind)
        references = {"Geo": registry.add("AVRO", geo, context=context)}
        frame = registry.add("AVRO", record_schema("Order", geo="Geo"), references, context)
        values.append(frame + avro(geo, {"city": city}))
    registry.contexts["tests-value"] = ":.staging:"
    batch = from_topics(["orders", "tests"], values)
    assert keys_of([by_registry(registry, "geo.city")(batch)]) == ["Oslo", "7"]


def test_protobuf_imports_are_fetched_by_id_within_their_own_context(registry):
    values = []
    place = 'message_type { name: "Place" field { name: "geo" number: 1 type_name: ".shop.Geo" } }'
    for context, name in (("", "city"), (":.staging:", "town")):
        geo = registry.add("PROTOBUF", compiled(GEO_PROTO.replace("city", name)), context=context)
        between = compiled('dependency: "geo.proto" public_dependency: 0')
        references = {"all.proto": registry.add("PROTOBUF", between, {"geo.proto": geo}, context)}
        schema = compiled(f'dependency: "all.proto" {place}')
        values.append(registry.add("PROTOBUF", schema, references, context) + b"\0\n\6\n\4Oslo")
    registry.contexts["tests-value"] = ":.staging:"
    result = [by_registry(registry, "geo")(from_topics(["orders", "tests"], values))]
    assert keys_of(result) == ['{"city":"Oslo"}', '{"town":"Oslo"}']


def test_a_schema_that_is_not_under_the_topics_subject_is_still_found(registry):
    registry.contexts["orders-value"] = ":.empty:"
    batch = from_topics(["orders"], [avro_user(registry)])
    for registry.failures in ([], [403]):
        assert keys_of([by_registry(registry, "id")(batch)]) == ["42"]


def test_junk_costs_few_requests_and_hides_no_real_schema(registry, monkeypatch):
    monkeypatch.setattr(registry_module, "_UNKNOWN_SECONDS", 3600)
    decode = by_registry(registry, "id")
    for start in range(10_000, 20_000, 1000):
        junk = [b"\0" + (number * 7919).to_bytes(4) + b"x" for number in range(start, start + 1000)]
        keys = keys_of([decode(from_topics(["t"] * 1001, [*junk, avro_user(registry)]))])
        assert keys == [UNDECODABLE] * 1000 + ["42"]
    assert len(registry.requests) <= 10 + 2 * 5


EVENT_PROTO = """
name: "event.proto" syntax: "proto3"
dependency: ["google/protobuf/timestamp.proto", "google/protobuf/struct.proto"]
message_type {
  name: "Event"
  field { name: "user" number: 1 type: TYPE_STRING }
  field { name: "note" number: 2 type: TYPE_STRING }
  field { name: "at" number: 3 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
  field { name: "more" number: 4 type: TYPE_MESSAGE type_name: ".google.protobuf.Struct" }
  field { name: "one" number: 5 type: TYPE_MESSAGE type_name: ".google.protobuf.Value" }
  field { name: "many" number: 6 type: TYPE_MESSAGE type_name: ".google.protobuf.ListValue" }
}
"""


def compiled(text):
    return text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString()


def events(registry, *records):
    pool = descriptor_pool.DescriptorPool()
    for file in (TIMESTAMP_FILE.serialized_pb, STRUCT_FILE.serialized_pb, compiled(EVENT_PROTO)):
        pool.AddSerializedFile(file)
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("Event"))
    frame = registry.add("PROTOBUF", compiled(EVENT_PROTO)) + b"\0"
    return [frame + kind(**each).SerializeToString() for each in records]


def test_in_protobuf_only_a_field_that_was_asked_for_spoils_a_record(registry):
    late, cut = events(
        registry, {"user": "é", "at": {"seconds": 2**62}}, {"user": "b", "note": "?"}
    )
    batch = payload_batch(value=[late, cut.replace(b"?", b"\xff")])
    result = [by_registry(registry, "user", "at", "note")(batch)]
    assert keys_of(result, 0) == ["é", "b"]
    assert keys_of(result, 1) == [UNDECODABLE, MISSING]
    assert keys_of(result, 2) == ["", UNDECODABLE]


def test_a_path_leads_into_a_protobuf_struct_as_json_or_as_the_messages_that_hold_it(registry):
    more = {"user": "ann", "geo": {"tags": ["a", 2, 0.5, True, None]}, "fields": 0, "none": {}}
    record = {"more": more, "one": {"struct_value": {"id": 7}}, "many": ["a", {"id": False}]}
    expected = {
        "more.user": "ann",
        "more.geo.tags[]": ["a", "2", "0.5", "true"],
        "more.geo": '{"tags":["a",2,0.5,true,null]}',
        "more.none": "{}",
        "more.fields": "0",
        "more.fields.user.string_value": "ann",
        "one.id": "7",
        "one.struct_value.fields.id.number_value": "7",
        "many[].id": ["false"],
        "many.0": "a",
        "many.values.0.string_value": "a",
    }
    result = [by_registry(registry, *expected)(payload_batch(value=events(registry, record)))]
    assert {path: keys_of(result, at)[0] for at, path in enumerate(expected)} == expected


def test_a_whole_protobuf_struct_has_the_text_that_stored_sketches_counted(registry):
    record = {"more": {"n": 1}, "one": {"number_value": 1}, "many": [1]}
    result = [by_registry(registry, *record)(payload_batch(value=events(registry, record)))]
    one = (
        '{"bool_value":null,"list_value":null,"null_value":null,"number_value":1.0,'
        '"string_value":null,"struct_value":null}'
    )
    expected = ['{"fields":{"n":' + one + "}}", one, '{"values":[' + one + "]}"]
    assert [keys_of(result, at)[0] for at in range(3)] == expected


PRICED_PROTO = """
name: "priced.proto" syntax: "proto3"
dependency: ["google/type/decimal.proto", "confluent/meta.proto", "confluent/type/decimal.proto"]
message_type {
  name: "Priced"
  field { name: "price" number: 1 type: TYPE_MESSAGE type_name: ".google.type.Decimal" }
}
"""


def test_googles_common_types_need_no_reference(registry):
    value = registry.add("PROTOBUF", compiled(PRICED_PROTO)) + b"\0\x0a\x05\x0a\x031.5"
    assert value_keys("price.value", [value], schema_registry=registry.url) == ["1.5"]


def test_a_protobuf_schema_that_cannot_be_had_whole_is_explained(registry):
    value = registry.add("PROTOBUF", compiled(ORDER_PROTO)) + b"\0"
    with pytest.raises(RunError, match=r"imports geo\.proto, which is not among its references"):
        value_keys("id", [value], schema_registry=registry.url)
    registry.serializes = ()
    with pytest.raises(RunError, match="ignoring format=serialized"):
        value_keys("id", [value], schema_registry=registry.url)
