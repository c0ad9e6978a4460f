import json
from datetime import UTC, datetime

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, SlidingWindows

from beam_moments.transforms import (
    FrequencyMoments,
    KafkaAccessError,
    ReadKafkaBatches,
    WriteToKafka,
)
from tests.exact_rows import by_window
from tests.topics import MINUTE, YESTERDAY, T

TIMED = [(YESTERDAY + 10_000 * i, key) for i, key in enumerate(T * 3)]


@pytest.fixture(scope="module")
def topic(kafka):
    name = kafka.topic()
    kafka.send(
        name, ({"key": k, "timestamp": t, "partition": i % 3} for i, (t, k) in enumerate(TIMED))
    )
    return name


def new_pipeline(runner=FnApiRunner, *arguments):
    return beam.Pipeline(runner(), PipelineOptions(list(arguments)))


def second_moments(batches):
    return (
        batches
        | beam.Map(lambda batch: batch["key"])
        | FrequencyMoments.Globally()
        | beam.Map(
            lambda report, w=beam.DoFn.WindowParam: (w.start.micros // 1000, report.f2.value)
        )
    )


def expected(size, period=None):
    return equal_to(
        [(start, exact["f2"]) for start, exact in by_window(TIMED, size, period).items()]
    )


@pytest.mark.parametrize("runner", [FnApiRunner, BundleBasedDirectRunner])
@pytest.mark.parametrize(
    ("window", "period", "readers"),
    [(60, None, 1), (FixedWindows(60), None, 3), (SlidingWindows(60, 20), 20_000, 2)],
)
def test_batches_come_in_their_windows(kafka, topic, runner, window, period, readers):
    with new_pipeline(runner) as pipeline:
        batches = pipeline | ReadKafkaBatches(topic, kafka.brokers, window=window, readers=readers)
        assert_that(second_moments(batches), expected(MINUTE, period))


@pytest.mark.parametrize("flags", [[], ["--streaming"]], ids=["batch", "streaming"])
def test_the_source_and_the_sink_pass_beams_runtime_type_check(kafka, topic, flags):
    output = kafka.topic()
    with new_pipeline(FnApiRunner, "--runtime_type_check", *flags) as pipeline:
        batches = pipeline | ReadKafkaBatches(topic, kafka.brokers, window=60, follow=False)
        batches | beam.Map(lambda batch: str(len(batch))) | WriteToKafka(output, kafka.brokers)
    assert sum(int(message.value()) for message in kafka.read(output)) == len(TIMED)


def test_a_batch_has_just_the_columns_asked_for(kafka):
    topics = kafka.topic(), kafka.topic()
    record = {
        "key": None,
        "value": b"\xff",
        "timestamp": 1000,
        "partition": 2,
        "headers": [("h", None), ("h", b"v")],
    }
    for topic in topics:
        kafka.send(topic, [record])
    columns = ["topic", "partition", "offset", "timestamp", "key", "value", "headers"]
    rest = [
        2,
        0,
        datetime.fromtimestamp(1, UTC),
        None,
        b"\xff",
        [{"key": "h", "value": None}, {"key": "h", "value": b"v"}],
    ]
    with new_pipeline() as pipeline:
        whole = pipeline | "All" >> ReadKafkaBatches(topics, kafka.brokers, columns=columns)
        rows = whole | beam.FlatMap(lambda batch: [list(row.values()) for row in batch.to_pylist()])
        assert_that(rows, equal_to([[topic, *rest] for topic in topics]), label="rows")
        narrow = pipeline | "One" >> ReadKafkaBatches(
            topics[0], kafka.brokers, 60, columns=["value"]
        )
        assert_that(narrow | beam.Map(lambda batch: batch.schema.names), equal_to([["value"]]))


@pytest.mark.parametrize(
    ("cut", "later"),
    [
        (None, FixedWindows(60)),
        (60, FixedWindows(10)),
        (60, FixedWindows(90)),
        (60, FixedWindows(60, offset=5)),
        (60, Sessions(60)),
        (SlidingWindows(60, 30), GlobalWindows()),
    ],
)
def test_a_later_window_into_that_would_misplace_records_is_refused(kafka, topic, cut, later):
    pipeline = new_pipeline()
    batches = pipeline | ReadKafkaBatches(topic, kafka.brokers, window=cut)
    batches | beam.Map(lambda batch: batch["key"]) | beam.Reshuffle() | beam.WindowInto(later)
    with pytest.raises(ValueError, match="would misplace records"):
        pipeline.run()


def test_coarser_windows_and_windows_after_an_aggregation_are_allowed(kafka, topic):
    with new_pipeline() as pipeline:
        batches = (
            pipeline
            | ReadKafkaBatches(topic, kafka.brokers, window=60)
            | beam.WindowInto(FixedWindows(120))
        )
        moments = second_moments(batches) | "Again" >> beam.WindowInto(FixedWindows(7))
        assert_that(moments, expected(2 * MINUTE))


def test_rewindow_lets_records_that_were_stamped_one_by_one_be_windowed(kafka, topic):
    def stamp(batch):
        return [
            beam.window.TimestampedValue(row, row["timestamp"].timestamp())
            for row in batch.to_pylist()
        ]

    with new_pipeline() as pipeline:
        records = (
            pipeline | ReadKafkaBatches(topic, kafka.brokers, rewindow=True) | beam.FlatMap(stamp)
        )
        assert_that(second_moments(records | beam.WindowInto(FixedWindows(60))), expected(MINUTE))


def test_windows_that_would_never_close_after_a_live_source_are_refused(kafka, topic):
    def build(cut, later, end=None):
        pipeline = beam.Pipeline("PrismRunner")
        read = ReadKafkaBatches(topic, kafka.brokers, cut, follow=True, end=end, rewindow=True)
        pipeline | read | beam.FlatMap(lambda batch: batch.to_pylist()) | beam.WindowInto(later)
        pipeline.to_runner_api()

    with pytest.raises(ValueError, match="would never close"):
        build(None, FixedWindows(60))
    build(None, GlobalWindows())
    build(1, Sessions(60))
    build(None, FixedWindows(60), end=datetime.now(UTC))


def test_only_the_users_streaming_option_makes_a_source_follow(kafka, topic):
    def second_is_bounded(*flags):
        pipeline = beam.Pipeline("PrismRunner", PipelineOptions(list(flags)))
        pipeline | "First" >> ReadKafkaBatches(topic, kafka.brokers, 60, follow=True)
        return (pipeline | "Second" >> ReadKafkaBatches(topic, kafka.brokers, 60)).is_bounded

    assert second_is_bounded()
    assert not second_is_bounded("--streaming")


def test_following_is_refused_where_no_window_would_ever_close(kafka, topic, tmp_path):
    with pytest.raises(ValueError, match="never closes a live window"):
        new_pipeline() | ReadKafkaBatches(topic, kafka.brokers, 60, follow=True)
    # Without a Prism to start, DirectRunner falls back to an engine of the same kind.
    pipeline = beam.Pipeline("DirectRunner", PipelineOptions([f"--prism_location={tmp_path}/none"]))
    pipeline | ReadKafkaBatches(topic, kafka.brokers, 60, follow=True)
    with pytest.raises(RuntimeError, match="cannot follow a topic"):
        pipeline.run()


def test_several_live_readers_are_refused_on_prism(kafka, topic):
    pipeline = beam.Pipeline("DirectRunner", PipelineOptions(["--streaming"]))
    with pytest.raises(ValueError, match="readers must be 1"):
        pipeline | ReadKafkaBatches(topic, kafka.brokers, 60, readers=2)


def test_a_missing_topic_is_an_error_that_names_similar_ones(kafka, topic):
    with pytest.raises(KafkaAccessError, match=f"Did you mean {topic}"):
        new_pipeline() | ReadKafkaBatches(topic.upper(), kafka.brokers)


def test_the_sink_writes_values_and_pairs(kafka):
    topic = kafka.topic()
    with new_pipeline() as pipeline:
        (
            pipeline
            | beam.Create([b"\xff", "é", ("k", json.dumps(1)), (b"gone", None)])
            | WriteToKafka(topic, kafka.brokers)
        )
    written = {(message.key(), message.value()) for message in kafka.read(topic)}
    assert written == {(None, b"\xff"), (None, "é".encode()), (b"k", b"1"), (b"gone", None)}


def test_the_sink_fails_on_a_message_that_can_never_be_delivered(kafka):
    with pytest.raises(Exception, match="too large"), new_pipeline() as pipeline:
        pipeline | beam.Create([b"x" * 2_000_000]) | WriteToKafka(kafka.topic(), kafka.brokers)
