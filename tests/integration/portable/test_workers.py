"""What a real runner's workers make of our messages and of single records."""

import json
import re

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from beam_moments.transforms import DecodeFields, FrequencyMoments
from tests import cli
from tests.integration.servers.fetching import prism_binary
from tests.integration.servers.flink import WorkerPool
from tests.topics import T


@pytest.fixture
def scan_elsewhere(kafka, tmp_path):
    """Scans on Prism, with workers in processes that know nothing of the command."""
    with WorkerPool(tmp_path) as pool:

        def scan(*arguments, status):
            output = "-b", kafka.brokers, "-o", f"kafka:{kafka.topic()}"
            runner = (
                "--runner",
                "prism",
                "--",
                f"--prism_location={prism_binary()}",
                *pool.beam_args,
            )
            return cli.run("scan", *arguments, *output, *runner, status=status).stderr

        yield scan


def test_an_error_in_a_file_names_flags(scan_elsewhere, tmp_path):
    (path := tmp_path / "days.csv").write_text("user,day\nann,45293\n")
    said = scan_elsewhere(
        path, "--field", "user", "--time-field", "day", "--window", "1d", status=1
    )
    assert re.search("the job failed: .* Add --time-format excel", said)


def test_an_error_in_a_topic_names_flags(scan_elsewhere, kafka):
    kafka.send(topic := kafka.topic(), [{"value": b"\0\0\0\0\1\2"}])
    said = scan_elsewhere(topic, "--field", "id", "--schema-registry", "${NEVER_SET}", status=1)
    assert "the job failed: --schema-registry: the environment variable" in said


def test_pairs_that_are_windowed_after_decoding_keep_their_times(flink):
    timed = [((None, json.dumps({"user": key})), 10 * n) for n, key in enumerate(T * 2)]
    with beam.Pipeline(options=PipelineOptions([*flink.library_args(), "--streaming"])) as pipeline:
        rows = (
            pipeline
            | beam.Create(timed)
            | beam.MapTuple(TimestampedValue)
            | DecodeFields("user")
            | beam.WindowInto(FixedWindows(60))
            | FrequencyMoments.Of("user")
        )
        assert_that(rows | beam.Map(lambda row: row.f2), equal_to([14, 14]))
