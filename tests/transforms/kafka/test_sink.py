import json
import math
from collections import namedtuple

import apache_beam as beam
import pytest

from beam_moments.transforms import FrequencyMoments, MomentsRow, WriteToKafka
from tests.topics import T
from tests.transforms.engines import batch_pipeline, collected, run_each

Generated = namedtuple("Generated", MomentsRow._fields)


def rebuilt(row):
    """As a worker in another process decodes it: a named tuple that Beam makes from the schema."""
    return Generated(*row)


BETWEEN = {
    "another process": beam.Map(rebuilt),
    "nothing": beam.Map(lambda row: row),
    "a shuffle": beam.Reshuffle(),
    "a key": beam.Map(lambda row: ("user", row)),
    "dicts": beam.Map(lambda row: row.to_dict()),
    "text": beam.Map(lambda row: row.to_dict()) | beam.Map(json.dumps),
}


@pytest.mark.parametrize("between", BETWEEN)
def test_a_row_is_written_as_the_json_of_its_dict(kafka, between):
    topic = kafka.topic()
    with batch_pipeline() as pipeline:
        records = pipeline | beam.Create([{"user": key} for key in T])
        rows = records | FrequencyMoments.Of("user", keep_sketches=True)
        found = collected(rows)
        rows | "Between" >> BETWEEN[between] | WriteToKafka(topic, kafka.brokers)
    (message,) = kafka.read(topic)
    assert message.key() == (b"user" if between == "a key" else None)
    assert (
        json.loads(message.value()) == found[0].to_dict() == MomentsRow.to_dict(rebuilt(found[0]))
    )
    assert json.loads(message.value())["f2"] == 14


def test_selected_fields_are_written_as_an_object(kafka):
    topic = kafka.topic()
    steps = FrequencyMoments.Of("u") | beam.Select("f0", "f2") | WriteToKafka(topic, kafka.brokers)
    run_each({"": [{"u": key} for key in T]}, steps)
    assert [json.loads(message.value()) for message in kafka.read(topic)] == [{"f0": 3, "f2": 14}]


@pytest.mark.parametrize(
    ("element", "message"),
    [
        (7, "takes bytes or text, not int"),
        (("a", "b", "c"), "takes bytes or text, not tuple"),
        (({"id": 1}, "v"), "takes bytes or text, not dict"),
        ({"f2": math.inf}, "cannot write this dict as JSON"),
        ({"key": b"\xff"}, "cannot write this dict as JSON.*bytes"),
    ],
)
def test_anything_else_is_refused_by_name(kafka, element, message):
    with pytest.raises(TypeError, match=message):
        run_each({"": [element]}, WriteToKafka(kafka.topic(), kafka.brokers))
