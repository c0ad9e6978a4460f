"""The transforms in pipelines of a user's own, on Flink and on Prism."""

import json
import subprocess
import sys

import pytest

from tests import cli
from tests.exact_rows import by_window
from tests.integration.servers.fetching import prism_binary
from tests.topics import MINUTE, YESTERDAY

PROGRAM = """
import json, sys
from datetime import UTC, datetime

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows

import beam_moments.transforms as bm

topic, output, brokers, end, readers, names, *beam_args = sys.argv[1:]


def message(answer, name, window=beam.DoFn.WindowParam):
    estimate = getattr(answer, "f2", answer)
    return json.dumps([name, window.start.micros // 1000, estimate.lower, estimate.upper])


def row_message(row):
    start = datetime.fromisoformat(row.window_start).timestamp()
    return json.dumps(["Of", 1000 * int(start), row.f2_lower, row.f2_upper])


with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
    batches = pipeline | bm.ReadKafkaBatches(
        topic, brokers, window=FixedWindows(60), start="earliest", idle=1, readers=int(readers),
        end=datetime.fromtimestamp(int(end) / 1000, UTC),
    )
    keys = batches | beam.Map(lambda batch: batch["key"])
    answers = []
    for name in names.split(","):
        if name == "Of":
            rows = batches | bm.DecodeFields("user.id") | bm.FrequencyMoments.Of("user.id")
            answers.append(rows | beam.Reshuffle() | beam.Map(row_message))
            continue
        if name == "MomentsFn":
            combine = beam.CombineGlobally(bm.MomentsFn("key")).without_defaults()
            rows = batches | name >> combine | "Each row" >> beam.FlatMap()
            f2 = rows | beam.Map(lambda row: beam.Row(lower=row.f2_lower, upper=row.f2_upper))
            answers.append(f2 | "Encode F2" >> beam.Map(message, name))
            continue
        if name == "FrequencyMoments":
            step = bm.FrequencyMoments.Globally()
        elif name == "AmsMoment":
            step = bm.AmsMoment(order=2, confidence=0.9999)
        else:
            fn = getattr(bm, name)(confidence=0.9999, **({"p": 2} if name == "StableFn" else {}))
            step = beam.CombineGlobally(fn).without_defaults()
        answers.append(keys | name >> step | f"Encode {name}" >> beam.Map(message, name))
    answers | beam.Flatten() | bm.WriteToKafka(output, brokers)
"""

ANSWERS = {
    "Of": "f2",
    "MomentsFn": "f2",
    "FrequencyMoments": "f2",
    "ProfileFn": "f2",
    "MorrisFn": "f1",
    "TrailingZerosFn": "f0",
    "KmvFn": "f0",
    "HitRateFn": "f0",
    "AdaptiveSampleFn": "f0",
    "HyperLogLogFn": "f0",
    "PcsaFn": "f0",
    "NonZeroFn": "f0",
    "TugOfWarFn": "f2",
    "CountSketchFn": "f2",
    "StableFn": "f2",
    "AmsMoment": "f2",
}


@pytest.fixture(scope="module")
def skewed(broker):
    """Partition 0 holds the last minute and partition 1 all three, so that they are far apart."""
    topic = broker.topic(2)
    timed = [(YESTERDAY + 3 * i, f"k{i * i % 4001}") for i in range(60_000)]
    records = (
        {
            "key": key,
            "value": json.dumps({"user": {"id": key}}),
            "timestamp": time,
            "partition": int(i < 40_000 or i % 2),
        }
        for i, (time, key) in enumerate(timed)
    )
    broker.send(topic, records)
    return topic, by_window(timed, MINUTE)


def run_program(broker, skewed, readers, names, beam_args):
    (topic, expected), output = skewed, broker.topic(1)
    arguments = [
        topic,
        output,
        broker.brokers,
        YESTERDAY + 3 * MINUTE,
        readers,
        ",".join(names),
        *beam_args,
    ]
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    answers = [json.loads(message.value()) for message in broker.read(output)]
    assert sorted(answer[:2] for answer in answers) == sorted(
        [name, start] for name in names for start in expected
    )
    for name, start, lower, upper in answers:
        assert lower <= expected[start][ANSWERS[name]] <= upper, name
        assert lower == upper or name not in (
            "Of",
            "MomentsFn",
            "FrequencyMoments",
            "ProfileFn",
            "KmvFn",
        )


def test_the_list_here_has_every_named_combine_fn():
    import beam_moments.transforms as bm

    assert {name for name in bm.__all__ if name.endswith("Fn")} - set(ANSWERS) == {
        "AmsSamplerFn",
        "LiveKeysFn",
        "MergeFn",
    }


@pytest.mark.parametrize("mode", [[], ["--streaming"]], ids=["batch", "streaming"])
def test_every_estimator_runs_on_flink(broker, flink, skewed, mode):
    run_program(broker, skewed, 2, ANSWERS, [*flink.library_args(), *mode])


@pytest.mark.parametrize("mode", [[], ["--streaming"]], ids=["batch", "streaming"])
def test_the_source_is_exact_under_direct_runner_when_that_is_prism(broker, skewed, mode):
    # Following is refused on the engines that DirectRunner falls back to, so this is Prism.
    beam_args = ["--runner=DirectRunner", f"--prism_location={prism_binary()}", *mode]
    run_program(broker, skewed, 1, ["Of", "FrequencyMoments", "KmvFn", "AmsMoment"], beam_args)


def test_a_job_server_that_is_not_there_is_named(broker, skewed):
    from tests.integration.servers.process import free_ports

    endpoint = f"127.0.0.1:{free_ports(1)[0]}"
    arguments = [
        skewed[0],
        "-b",
        broker.brokers,
        "--runner",
        "flink",
        "--",
        f"--job_endpoint={endpoint}",
    ]
    assert endpoint in cli.run("scan", *arguments, "--job_server_timeout=1", status=1).stderr
