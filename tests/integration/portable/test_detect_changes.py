"""DetectChanges in a user's own streaming job, on a real Flink at parallelism 2."""

import json
import subprocess
import sys
from contextlib import contextmanager

from tests import cli
from tests.topics import MINUTE, YESTERDAY
from tests.transforms.changes.incidents import by_command, last_words
from tests.transforms.changes.traffic import accounts, hot

PROGRAM = """
import json, sys
from datetime import UTC, datetime

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_moments.transforms as bm

topic, rows_topic, changes_topic, brokers, end, *beam_args = sys.argv[1:]

with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
    rows = pipeline | bm.KafkaMoments(
        topic, brokers, fields=["user"], by="country", weight="n", window=60, follow=True,
        start="earliest", end=datetime.fromtimestamp(int(end) / 1000, UTC), grace=1, idle=None,
    )
    for name, found in {rows_topic: rows, changes_topic: rows | bm.DetectChanges()}.items():
        found | f"Encode {name}" >> beam.Map(json.dumps) | name >> bm.WriteToKafka(name, brokers)
"""


@contextmanager
def job(log, *arguments):
    with log.open("ab") as output:
        command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
        running = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        yield running
    finally:
        running.kill()
        running.wait()


def records(minutes):
    """France has a hot key for a while, and Italy stops for good."""
    for at in minutes:
        countries = {"fr": hot(at) if 12 <= at < 16 else accounts(at)}
        countries |= {"it": accounts(at)} if at < 34 else {}
        for country, counts in countries.items():
            for user, count in counts.items():
                value = json.dumps({"user": user, "country": country, "n": count})
                yield {"value": value, "timestamp": YESTERDAY + at * MINUTE}


def test_changes_come_live_outlast_a_savepoint_and_equal_the_commands(
    broker, flink, capfd, tmp_path
):
    topic, rows_topic, changes_topic = (broker.topic(1) for _ in range(3))
    arguments = [topic, rows_topic, changes_topic, broker.brokers, YESTERDAY + 40 * MINUTE]
    arguments += [*flink.library_args(), "--checkpointing_interval=1000"]
    log = tmp_path / "job.log"

    def read(name):
        return [json.loads(message.value()) for message in broker.read(name)]

    def wait_until(condition):
        cli.wait_until(condition, 180, lambda: f"{read(changes_topic)} {log.read_text()}", 0.5)

    def lasting():
        return sorted(each["kind"] for each in read(changes_topic) if not each["end"])

    # The last minute's window stays open. So only the watermark tells of the gap before it.
    broker.send(topic, records([*range(20), 26]))
    with job(log, *arguments, "--shutdown_sources_after_idle_ms=3600000"):
        wait_until(lambda: lasting() == ["hot_key", "silent"])
        savepoint = flink.cancel_with_savepoint(flink.running_job())

    broker.send(topic, records([*range(27, 40), 41]))
    more = f"--savepoint_path={savepoint}", "--shutdown_sources_after_idle_ms=2000"
    with job(log, *arguments, *more) as running:
        wait_until(lambda: running.poll() is not None)
    assert running.returncode == 0, log.read_text()
    expected = by_command(capfd, tmp_path, read(rows_topic))
    assert [(each["group"], each["kind"], bool(each["end"])) for each in expected] == [
        ("fr", "hot_key", True),
        (None, "silent", True),
        ("it", "silent", False),
    ]
    assert last_words(read(changes_topic)) == expected
