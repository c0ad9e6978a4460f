"""max_disorder in the library and the command, on the embedded Kafka."""

from datetime import UTC, datetime, timedelta

import apache_beam as beam
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions

from beam_moments.transforms import KafkaMoments, ReadKafkaBatches
from tests.pipelines.in_process import command
from tests.topics import MINUTE, YESTERDAY
from tests.transforms.engines import batch_pipeline

END = datetime.fromtimestamp((YESTERDAY + MINUTE) / 1000, UTC)
# More than one poll can bring, at a hundred a second.
RECORDS, IN_SPAN = 90_000, 6_000


@pytest.fixture(scope="module")
def topic(kafka):
    name = kafka.topic()
    times = range(YESTERDAY, YESTERDAY + 10 * RECORDS, 10)
    kafka.send(name, ({"key": "k", "timestamp": time, "partition": 0} for time in times))
    return name


@pytest.mark.parametrize("flags", [[], ["--streaming"]], ids=["batch", "streaming"])
@pytest.mark.parametrize(
    ("reader", "disorder"), [(ReadKafkaBatches, timedelta(seconds=5)), (KafkaMoments, "5s")]
)
def test_the_readers_stop_beyond_their_end(kafka, topic, reader, disorder, flags):
    pipeline = beam.Pipeline(batch_pipeline().runner, PipelineOptions(flags))
    pipeline | reader(topic, kafka.brokers, end=END, max_disorder=disorder, follow=False)
    found = pipeline.run().metrics().query(MetricsFilter().with_namespace("beam_moments"))
    counts = {each.key.metric.name: each.result for each in found["counters"]}
    assert (counts["read"], counts["outside"] + counts["unread"]) == (IN_SPAN, RECORDS - IN_SPAN)
    assert counts["unread"] > 0


@pytest.mark.parametrize("reader", [ReadKafkaBatches, KafkaMoments])
def test_the_readers_refuse_it_without_an_end_and_when_following(kafka, topic, reader):
    with pytest.raises(ValueError, match="max_disorder says how far to read beyond end"):
        batch_pipeline() | reader(topic, kafka.brokers, max_disorder=0)
    with pytest.raises(ValueError, match="max_disorder is for a read with follow=False"):
        beam.Pipeline("FlinkRunner", PipelineOptions([])) | reader(
            topic, kafka.brokers, start="earliest", end=END, max_disorder=0, follow=True
        )


def test_the_command_stops_or_says_why_it_cannot(capfd, kafka, topic, tmp_path):
    scan = ["scan", topic, "-b", kafka.brokers, "--json", "--max-disorder", "0"]
    said = command(capfd, *scan, "--to", END.isoformat()).stderr
    assert f"{IN_SPAN:,} read" in said
    assert "offsets beyond --max-disorder were not read" in said
    for more in [], ["--to", "latest"]:
        said = command(capfd, *scan, *more, status=2).stderr
        assert "--max-disorder says how far to read beyond --to" in said
    (file := tmp_path / "events.csv").write_text("user\na\n")
    said = command(capfd, "scan", file, "--field", "user", "--max-disorder", "0", status=2).stderr
    assert "--max-disorder is for topics" in said
