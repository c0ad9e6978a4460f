import io
import json

import fastavro
import msgspec
import pytest

from beam_moments.pipelines.explain.reading import sampler
from beam_moments.pipelines.explain.reading.topic import TopicReader
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.client.settings import ClientSettings
from tests.pipelines.explain.reading.expected import (
    CAUSES,
    EVER,
    SPANS,
    START,
    conditions,
    estimates,
    events,
    seconds,
    texts,
    timed,
    within,
)
from tests.pipelines.in_process import command
from tests.transforms.decoding.conftest import registry  # noqa: F401

SCHEMA = {"type": "record", "name": "Event", "fields": [{"name": "user", "type": "string"}]}


def avro(record):
    stream = io.BytesIO()
    fastavro.schemaless_writer(stream, SCHEMA, record)
    return stream.getvalue()


def filled(kafka, records, value=json.dumps, topic=None, **others):
    """Each of `others` gives an argument of `produce` from a record."""
    topic, parts = (
        topic or kafka.topic(),
        {"timestamp": lambda it: it["t"], "value": value} | others,
    )
    kafka.send(
        topic,
        (
            {"partition": at % 3} | {name: part(record) for name, part in parts.items()}
            for at, record in enumerate(records)
        ),
    )
    return topic


def reader(kafka, topic, *fields, formats=None, **options):
    client, formats = ClientSettings(kafka.brokers), RecordFormats(**formats or {})
    return TopicReader(topic, client, formats, Selection(fields, **options))


def sample_of(*arguments, spans=EVER, **options):
    with reader(*arguments, **options) as opened:
        return opened.sample(spans)


@pytest.mark.parametrize("time_field", [None, "t"])
def test_spans_are_kept_whole_and_counted_exactly(kafka, time_field, caplog):
    records, causes = events(), conditions(*CAUSES, ["@key=u7", "@header.h=1"])
    others = {"key": lambda it: it["user"], "headers": lambda it: {"h": str(it["n"] % 2)}}
    stamps = {"timestamp": lambda it: 5} if time_field else {}
    topic = filled(kafka, records, **others, **stamps)
    with reader(kafka, topic, time_field=time_field) as opened:
        sample = opened.sample(SPANS)
        filled(kafka, records, topic=topic)
        counts = opened.count(SPANS, causes)
    assert sample.times.tolist() == [each["t"] for each in records[50:350]]
    assert set(sample.fields) - {"t"} == {"@key", "@partition", "@header.h", "user", "kind", "n"}
    assert ("t" in sample.fields) == (time_field is None)
    assert texts(sample)["@partition"][:3] == [b"2", b"0", b"1"]
    assert sample.place(0) == "partition 2, offset 16"
    assert (sample.first, sample.last, sample.deleted_before) == (START, START + 399_000, None)
    meanings = [*CAUSES.values(), lambda it: it["user"] == "u7" and it["n"] % 2]
    expected = [[sum(map(meets, within(it, records))) for it in SPANS] for meets in meanings]
    assert counts.tolist() == estimates(sample, SPANS, causes) == expected
    assert not caplog.messages


def test_a_sample_is_the_same_each_time_and_a_count_is_that_of_a_scan(kafka, monkeypatch, capfd):
    monkeypatch.setattr(sampler, "MOST_RECORDS", 300)
    topic, [where] = filled(kafka, events(3000)), conditions(["user~1"])
    with reader(kafka, topic, weight="n", where=where) as opened:
        one, other = opened.sample(EVER), opened.sample(EVER)
        [[count]] = opened.count(EVER, conditions(["kind="]))
    assert one.times.tolist() == other.times.tolist()
    assert len(one.times) == 300
    assert count == sum(it["n"] for it in events(3000) if "1" in it["user"] and not it["kind"])
    assert estimates(one, EVER, conditions(["kind="])) == [[pytest.approx(count, rel=0.2)]]
    flags = "--field", "t", "--weight", "n", "--where", "user~1", "--where", "kind=", "--json"
    [row] = command(capfd, "scan", topic, "-b", kafka.brokers, *flags).rows
    assert row["estimates"]["f1"]["value"] == count


def test_structured_keys_and_fields_named_like_kafkas_own(kafka):
    records = timed({"@header": 1, "@partition": 9, "@version": 2, "l": [1]})
    found = texts(sample_of(kafka, filled(kafka, records, key=lambda it: '{"id": 5}')))
    del found["t"]
    assert found == {
        "@key.id": [b"5"],
        "@partition": [b"0"],
        "@value.@header": [b"1"],
        "@value.@partition": [b"9"],
        "@version": [b"2"],
        "l[]": [[b"1"]],
    }


@pytest.mark.parametrize("kind", ["registry", "schema", "msgpack"])
def test_fields_are_found_in_binary_formats(kafka, registry, kind):  # noqa: F811
    records, prefix = events(20), registry.add("AVRO", SCHEMA)
    # More than the client tries by itself.
    registry.failures = [503] * 4
    value, formats = {
        "registry": (lambda it: prefix + avro(it), {"schema_registry": registry.url}),
        "schema": (avro, {"avro_schema": json.dumps(SCHEMA)}),
        "msgpack": (msgspec.msgpack.encode, {"value_format": "msgpack"}),
    }[kind]
    found = sample_of(kafka, filled(kafka, records, value), formats=formats)
    assert texts(found)["user"] == [each["user"].encode() for each in records]
    assert "@value" not in found.fields


def test_unreadable_values_leave_keys_and_partitions(kafka, caplog):
    topic = filled(kafka, events(20), lambda it: b"\0\0\0\0\1" + avro(it), key=lambda it: "k")
    found = sample_of(kafka, topic)
    assert (list(found.fields), len(found.times)) == (["@key", "@partition", "@value"], 20)
    assert "no fields that can be read: the value starts like Avro" in caplog.text
    with pytest.raises(RunError, match=r"cannot be decoded.*--schema-registry"):
        sample_of(kafka, topic, "user")
    with pytest.raises(RunError, match=r"can be decoded.*--value-format"):
        sample_of(kafka, topic, time_field="t")


def test_values_that_turn_to_garbage_are_not_missing(kafka, caplog):
    def value(record):
        return "garbage" if record["t"] >= SPANS[1].start else json.dumps(record)

    with reader(kafka, filled(kafka, events(), value, key=lambda it: it["user"])) as opened:
        sample = opened.sample(SPANS)
        assert opened.count(SPANS, conditions([], ["user="])).tolist() == [[150, 150], [0, 0]]
    assert (list(sample.fields), len(sample.times)) == (["@key", "@partition"], 300)
    assert "150 of the 300 records looked at are undecodable" in caplog.text
    assert "too many to compare 't', 'user', 'kind' and 1 more" in caplog.text


def test_steady_garbage_meets_no_condition_on_the_value(kafka):
    def value(record):
        return "garbage" if record["t"] % 4000 else json.dumps(record)

    causes = conditions([], ["kind="], ["kind=buy"], ["@partition=1"])
    with reader(kafka, filled(kafka, events(), value)) as opened:
        sample = opened.sample(SPANS)
        assert opened.count(SPANS, causes).tolist() == estimates(sample, SPANS, causes)
    assert len(set(texts(sample)["kind"])) == 225 + 3


def test_named_fields_must_be_in_some_record(kafka):
    topic = filled(kafka, events(20))
    assert list(sample_of(kafka, topic, "user+@partition").fields) == ["user", "@partition"]
    with pytest.raises(UsageError, match=r"'usr'.*Fields seen: t, user, kind, n"):
        sample_of(kafka, topic, "usr")


def test_an_empty_span_still_tells_the_first_and_last_times(kafka):
    found = sample_of(kafka, filled(kafka, events(20)), spans=[seconds(100, 200)])
    assert (len(found.times), found.first, found.last) == (0, START, START + 19_000)
    assert sample_of(kafka, kafka.topic()).first is None
