import json
from collections import Counter, namedtuple

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue
from apache_beam.yaml import main as beam_yaml

from beam_moments.transforms import DecodeFields, FrequencyMoments
from beam_moments.transforms.decoding import decode_fields
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.errors import DecodeLaterError
from tests.transforms.decoding.batches import payload_batch
from tests.transforms.engines import batch_pipeline, collected, counter, elements_of, run_each

VALUES = [
    b'{"user": {"id": 1}, "tags": ["a", "a", "b"], "n": 2}',
    b'{"user": {"id": "1"}, "tags": [], "n": 0.5}',
    b"not json",
    b'{"user": {"id": "cut \\ud83d"}, "tags": [7], "n": 1}',
    None,
    b'{"user": {"id": 2}, "tags": ["a"], "n": "many"}',
]
BATCH = payload_batch(key=[b"k"] * 5 + [b"\xff"], value=VALUES).append_column(
    "partition", pa.array([0, 0, 0, 1, 1, 1], pa.int32())
)


def tally(row):
    return row.field, row.records, row.missing, row.undecodable, row.bad_weight, row.f1, row.f2


def test_fields_become_columns_of_one_type_whatever_a_batch_holds():
    inputs = {
        "": [BATCH.slice(0, 1), pa.Table.from_batches([BATCH.slice(1, 4)]), BATCH.slice(4, 1)]
    }
    batches = run_each(inputs, DecodeFields("user.id+@key", "tags[]", "@partition"))[""]
    assert pa.Table.from_batches(batches).slice(0, 5).to_pydict() == {
        "user.id": ["1", "1", None, None, None],
        "@key": ["k"] * 5,
        "tags[]": [["a", "a", "b"], [], [], ["7"], []],
        "@partition": [0, 0, 0, 1, 1],
        "@undecodable": [None, None, ["user.id", "tags[]"], ["user.id"], None],
    }


def test_what_cannot_be_decoded_reaches_the_rows_through_steps_in_between():
    fields = "user.id", "tags[]", "@key", "user.id+@key"
    between = {
        "nothing": lambda batch: [batch],
        "reordering": lambda batch: [batch.take([5, 4, 3]), batch.take([2, 1, 0])],
        "pandas": lambda batch: [batch.to_pandas()],
        "dicts": lambda batch: batch.to_pylist(),
    }
    (batch,) = run_each({"": [BATCH]}, DecodeFields(*fields, "n"))[""]
    inputs = {name: step(batch) for name, step in between.items()}
    for name, rows in run_each(inputs, FrequencyMoments.Of(*fields, weight="n")).items():
        assert list(map(tally, rows)) == [
            ("user.id", 6, 1, 2, 1, 2.5, 6.25),
            ("tags[]", 6, 2, 1, 1, 7, 21),
            ("@key", 6, 0, 1, 2, 3.5, 12.25),
            ("user.id+@key", 6, 1, 2, 1, 2.5, 6.25),
        ], name


def test_undecodable_records_are_counted_warned_of_and_given_as_a_second_output(caplog):
    pipeline = batch_pipeline("--runtime_type_check")
    decode = DecodeFields("user.id", "usr").with_undecodable()
    good, bad = map(collected, elements_of(pipeline, [BATCH]) | decode)
    result = pipeline.run()
    assert counter(result, "undecodable") == 2
    assert [batch.num_rows for batch in good] == [6]
    assert bad[0]["value"].to_pylist() == VALUES[2:4]
    assert "not JSON" in bad[0]["error"][0].as_py()
    assert "partition 0: the value is not JSON" in caplog.text
    assert "No record has the field 'usr'" in caplog.text


def test_a_schema_is_passed_on():
    schema = {"type": "record", "name": "R", "fields": [{"name": "id", "type": "long"}]}
    decode = DecodeFields("id", avro_schema=json.dumps(schema))
    (batch,) = run_each({"": [payload_batch(value=[b"\x0e"])]}, decode)[""]
    assert batch["id"].to_pylist() == ["7"]


@pytest.mark.parametrize(
    ("element", "message"),
    [
        (BATCH, r"needs the column 'headers'.*columns=\['key', 'value', 'partition', 'headers'\]"),
        ({"user": 1}, "takes Arrow batches.*not this dict"),
        ((b"k", b"{}", b"x"), "takes Arrow batches.*not this tuple"),
        ((b"k", b"{}"), "needs each record's headers.*with_metadata=True"),
        ((b"k", 7), "cannot take a record's value.*ByteArrayDeserializer"),
    ],
    ids=["column", "dict", "triple", "pair", "deserialized"],
)
def test_what_the_input_lacks_is_named(element, message):
    with pytest.raises(Exception, match=message):
        run_each({"": [element]}, DecodeFields("user", "@header.trace"))


def test_a_registry_that_is_down_is_waited_for_but_not_for_ever(monkeypatch):
    records, outages = KafkaDecoder.records, []

    def unless_down(self, batch):
        if outages:
            raise DecodeLaterError(outages.pop())
        return records(self, batch)

    monkeypatch.setattr(KafkaDecoder, "records", unless_down)
    monkeypatch.setattr(decode_fields, "_RETRY_SECONDS", 0)
    steps = DecodeFields("n") | beam.Map(len)
    outages += ["The registry is down."] * 3
    assert run_each({"": [BATCH]}, steps) == {"": [6]}
    monkeypatch.setattr(decode_fields, "_REGISTRY_PATIENCE_SECONDS", 0)
    outages += ["The registry is down."]
    with pytest.raises(Exception, match="registry is down"):
        run_each({"": [BATCH]}, steps)


def test_messages_name_keywords_and_not_flags(caplog):
    run_each({"": [payload_batch(value=[b"\x81\xa1n\x01"])]}, DecodeFields("n"))
    run_each({"": [{"tags": ["a"], "n": -1}]}, FrequencyMoments.Of("tags", weight="n"))
    assert "value_format='msgpack' reads it" in caplog.text
    assert "use fields=['tags[]']" in caplog.text
    assert "is negative. " in caplog.text
    with pytest.raises(UsageError, match="With value_format='text' a value has no field"):
        DecodeFields("n", value_format="text")


def test_an_empty_batch_is_not_said_to_lack_a_field(caplog):
    run_each({"": [BATCH.slice(0, 0)]}, FrequencyMoments.Of("key"))
    assert "No record" not in caplog.text


# As ReadFromKafka(with_metadata=True) gives them.
KafkaRecord = namedtuple("KafkaRecord", "topic partition offset timestamp key value headers")
Header = namedtuple("Header", "key value")


def test_single_records_of_every_shape_give_the_rows_that_their_batch_gives():
    inputs = {
        "pairs": [(b"k", value) for value in VALUES],
        "pairs with unused keys": list(enumerate(VALUES)),
        "bytes": VALUES,
        "text": [value and value.decode() for value in VALUES],
        "payloads": [beam.Row(payload=value) for value in VALUES],
        "with metadata": [KafkaRecord("t", 0, 5, 0, None, value, []) for value in VALUES],
        "among batches": [*VALUES[:2], BATCH.slice(2, 3), (None, VALUES[5])],
    }
    steps = DecodeFields("user.id", "tags[]", "n") | FrequencyMoments.Of(
        "user.id", "tags[]", weight="n"
    )
    for name, rows in run_each(inputs, steps).items():
        assert list(map(tally, rows)) == [
            ("user.id", 6, 1, 2, 1, 2.5, 6.25),
            ("tags[]", 6, 2, 1, 1, 7, 21),
        ], name


def test_a_single_record_gives_a_dict_and_one_that_is_undecodable_also_its_cause(caplog):
    records = [
        KafkaRecord("t", 3, 8, 0, b"k", b'{"n": 1}', [Header("h", b"x")]),
        KafkaRecord("t", 3, 9, 0, None, b"{", []),
    ]
    pipeline = batch_pipeline("--runtime_type_check")
    decode = DecodeFields("n", "@key", "@header.h", "@partition").with_undecodable()
    good, bad = map(collected, elements_of(pipeline, records) | decode)
    assert counter(pipeline.run(), "undecodable") == 1
    assert good == [
        {"n": "1", "@key": "k", "@header.h": "x", "@partition": 3, "@undecodable": None},
        {"n": None, "@key": None, "@header.h": None, "@partition": 3, "@undecodable": ["n"]},
    ]
    assert [(each["value"], "not JSON" in each["error"]) for each in bad] == [(b"{", True)]
    assert "topic t, partition 3, offset 9: the value is not JSON" in caplog.text


@pytest.mark.parametrize("windowed_first", [True, False])
@pytest.mark.parametrize(
    "windows", [FixedWindows(10), SlidingWindows(30, 10)], ids=["fixed", "sliding"]
)
def test_single_records_land_in_their_own_windows(monkeypatch, windows, windowed_first):
    monkeypatch.setattr(decode_fields, "_WAITING_RECORDS", 7)
    seconds = [(n * n) % 97 for n in range(40)]
    timed = [((None, json.dumps({"user": "ann"})), second) for second in seconds]
    steps = [beam.WindowInto(windows), DecodeFields("user")][:: 1 if windowed_first else -1]
    with batch_pipeline() as pipeline:
        stamped = elements_of(pipeline, timed) | beam.MapTuple(TimestampedValue)
        rows = stamped | steps[0] | steps[1] | FrequencyMoments.Of("user")
        found = collected(rows | beam.Map(lambda r, w=beam.DoFn.WindowParam: (int(w.end), r.f1)))
    size = windows.size.micros // 10**6
    ends = Counter(end for s in seconds for end in range(0, 200, 10) if end - size <= s < end)
    assert sorted(found) == sorted(ends.items())


@pytest.mark.parametrize(
    ("value", "count", "sizes"),
    [(b'{"n": 1}', 10_000, [8192, 1808]), (b'{"n": 1}'.ljust(2**22), 6, [4, 2])],
    ids=["small", "large"],
)
def test_single_records_are_decoded_together_in_bounded_memory(monkeypatch, value, count, sizes):
    records, batches = KafkaDecoder.records, []
    monkeypatch.setattr(
        KafkaDecoder,
        "records",
        lambda self, batch: batches.append(len(batch)) or records(self, batch),
    )
    assert len(run_each({"": [value] * count}, DecodeFields("n"))[""]) == count
    assert batches == sizes


def test_a_batch_in_sliding_windows_is_decoded_once():
    pipeline = batch_pipeline()
    batches = (
        pipeline
        | beam.Create([BATCH])
        | beam.Map(TimestampedValue, 0).with_output_types(pa.RecordBatch)
    )
    decoded = batches | beam.WindowInto(SlidingWindows(30, 10)) | DecodeFields("user.id")
    assert decoded.element_type is pa.RecordBatch
    assert counter(pipeline.run(), "undecodable") == 2


@pytest.mark.parametrize("elements", [[BATCH], VALUES], ids=["batch", "single"])
@pytest.mark.parametrize(
    "arguments",
    [{"by": "user.country"}, {"weight": "user.country"}, {"fields": ["n+user.country"]}],
    ids=["by", "weight", "counted"],
)
def test_a_field_that_was_left_out_of_decode_fields_is_an_error(elements, arguments):
    steps = DecodeFields("user.id", "n") | FrequencyMoments.Of("user.id", **arguments)
    with pytest.raises(ValueError, match=r"'user\.country' was left out of DecodeFields"):
        run_each({"": elements}, steps)


def test_a_field_that_a_step_between_adds_need_not_be_decoded():
    add = beam.Map(lambda batch: batch.append_column("site", pa.repeat("eu", len(batch))))
    (row,) = run_each({"": [BATCH]}, DecodeFields("n") | add | FrequencyMoments.Of("n", by="site"))[
        ""
    ]
    assert (row.group, row.records) == ("eu", 6)


@pytest.mark.parametrize("source", ["ReadKafkaBatches", "ReadFromParquet"])
def test_a_yaml_pipeline_decodes_a_topic_or_rows_with_a_payload(kafka, tmp_path, source):
    values = [json.dumps({"user": {"id": key}, "country": "fr"}).encode() for key in "aaabbc"]
    if source == "ReadKafkaBatches":
        kafka.send(topic := kafka.topic(), ({"value": value} for value in values))
        config = {"topics": topic, "brokers": kafka.brokers}
    else:
        config = {"path": str(tmp_path / "raw")}
        pyarrow.parquet.write_table(pa.table({"payload": values}), config["path"])
    spec = f"""
pipeline:
  type: chain
  transforms:
    - type: {source}
      config: {json.dumps(config)}
    - type: DecodeFields
      config: {{fields: [user.id, country], value_format: json}}
    - type: FrequencyMoments
      config: {{fields: [user.id], by: country}}
    - type: WriteToParquet
      config: {{path: {tmp_path / "rows"}}}
providers:
  - type: python
    config: {{}}
    transforms:
      ReadKafkaBatches: beam_moments.transforms.ReadKafkaBatches
      DecodeFields: beam_moments.transforms.DecodeFields
      FrequencyMoments: beam_moments.transforms.FrequencyMoments.Of
"""
    beam_yaml.run([f"--yaml_pipeline={spec}", "--runner=FnApiRunner"])
    (row,) = pyarrow.parquet.read_table(sorted(tmp_path.glob("rows*"))).to_pylist()
    assert (row["group"], row["f0"], row["f2"]) == ("fr", 3, 14)
