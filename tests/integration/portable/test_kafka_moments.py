"""KafkaMoments, following a topic on a real Flink, beside `watch`."""

import json
import subprocess
import sys
from contextlib import ExitStack

from tests import cli
from tests.exact_rows import by_window, millis, reported, tally
from tests.topics import MINUTE, YESTERDAY

PROGRAM = """
import json, sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_moments.transforms import KafkaMoments, KmvFn, WriteToKafka

topic, output, brokers, *beam_args = sys.argv[1:]
with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
    rows = pipeline | KafkaMoments(
        topic, brokers, fields=["user"], by="country", time_field="ts", grace=30, idle=None,
        estimators={"kmv:k=16": KmvFn(k=16)}, follow=True, start="earliest", readers=2,
    )
    rows | beam.Map(json.dumps) | WriteToKafka(output, brokers)
"""
FLAGS = "--field user --by country --time-field ts --grace 30s --idle off --estimator kmv:k=16"


def events(since, seconds):
    return [
        {"user": f"u{n * n % 97}", "country": "fr" if n % 3 else "de", "ts": YESTERDAY + 100 * n}
        for n in range(10 * since, 10 * (since + seconds))
    ]


def test_its_rows_and_its_late_records_are_those_of_watch(broker, flink, tmp_path):
    topic, output = broker.topic(2), broker.topic(1)

    def send(records):
        numbered = enumerate(records)
        broker.send(topic, ({"value": json.dumps(r), "partition": n % 2} for n, r in numbered))

    def rows():
        return [json.loads(message.value()) for message in broker.read(output)]

    # The watermark is then at 70 s: the first minute has closed, and the second is open.
    first, late, stragglers, last = events(0, 100), events(50, 4), events(62, 3), events(100, 60)
    send(first)
    log = tmp_path / "job.log"
    with ExitStack() as stack:
        arguments = "watch", topic, "-b", broker.brokers, "--json", "--from", "earliest"
        watch = stack.enter_context(cli.Running(*arguments, *FLAGS.split()))
        command = [sys.executable, "-c", PROGRAM, topic, output, broker.brokers]
        errors = stack.enter_context(log.open("w"))
        job = stack.enter_context(subprocess.Popen(command + flink.library_args(), stderr=errors))
        stack.callback(job.kill)

        def wait_for_rows(count):
            watch.wait_for(lambda: len(watch.rows) == count)
            cli.wait_until(lambda: len(rows()) == count, explain=log.read_text, pause=0.5)

        wait_for_rows(2)
        send(late + stragglers + last)
        wait_for_rows(4)
        running = flink.running_job()
        cli.wait_until(lambda: flink.metric(running, "beam_moments_late") == len(late))
        watch.stop()
        flink.cancel_all()

    def in_order(found):
        return sorted(found, key=lambda row: (row["window_start"], row["group"]))

    ours = in_order(rows())
    assert ours == in_order(row for row in watch.rows if not row["partial"])
    assert tally(watch.stderr)["late"] == len(late)
    assert not any(row["estimates"]["kmv:k=16"]["exact"] for row in ours)
    closed = millis(ours[-1]["window_end"])
    for country in ("fr", "de"):
        counted = (r for r in first + stragglers + last if r["country"] == country)
        expected = by_window([(r["ts"], r["user"]) for r in counted if r["ts"] < closed], MINUTE)
        assert reported([row for row in ours if row["group"] == country]) == expected
