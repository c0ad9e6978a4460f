import json

import apache_beam as beam
import pyarrow as pa
import pytest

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
        (b"{}", "takes Arrow batches.*not this bytes"),
    ],
    ids=["column", "type"],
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
