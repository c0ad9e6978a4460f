"""The options and steps that a job gets for Flink. tests/integration/portable runs such jobs."""

from datetime import UTC, datetime, timedelta

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_job_api_pb2
from apache_beam.runners.portability.portable_runner import JobServiceHandle
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from beam_moments.transforms import AmsMoment, FrequencyMoments, ReadKafkaBatches

CHECKPOINTS = "--checkpointing_interval=3000"
SAVEPOINT = "--savepoint_path=file:/saved"
DAY = timedelta(days=1)
SAFE = {"finish_bundle_before_checkpointing": True, "max_bundle_time_mills": "200"}
_KINDS = beam_job_api_pb2.PipelineOptionType
# As Flink's job server describes them.
FLINKS_OWN = {
    "finish_bundle_before_checkpointing": (_KINDS.BOOLEAN, "false"),
    "operator_chaining": (_KINDS.BOOLEAN, "true"),
    "fail_on_checkpointing_errors": (_KINDS.BOOLEAN, "true"),
    "max_bundle_time_mills": (_KINDS.INTEGER, ""),
    "shutdown_sources_after_idle_ms": (_KINDS.INTEGER, "-1"),
}


class JobServer:
    def DescribePipelineOptions(self, *_, **__):  # noqa: N802
        answer = beam_job_api_pb2.DescribePipelineOptionsResponse()
        for name, (kind, default) in FLINKS_OWN.items():
            answer.options.add(name=name, type=kind, default_value=default)
        return answer


def submitted(pipeline):
    """The options that Beam sends to the job server."""
    pipeline.to_runner_api()
    sent = JobServiceHandle(JobServer(), pipeline.options).get_pipeline_options()
    return {name.split(":")[2]: value for name, value in sent.items()}


def job(*flags, runner="FlinkRunner", windows=None, step=None, live=True, **keywords):
    pipeline = beam.Pipeline(runner, PipelineOptions(list(flags), **keywords))
    source = PeriodicImpulse(fire_interval=1) if live else beam.Create([1])
    records = pipeline | source | beam.Map(lambda key: ("g", key))
    records | beam.WindowInto(windows or FixedWindows(60)) | (step or FrequencyMoments.Globally())
    return pipeline


def merges_on_arrival(pipeline):
    return any(label.endswith("/MergeOnArrival") for label in pipeline.applied_labels)


@pytest.mark.parametrize("windows", [FixedWindows(60), Sessions(60)], ids=["fixed", "sessions"])
@pytest.mark.parametrize(
    "step",
    [FrequencyMoments.Of("k"), FrequencyMoments.Globally(), FrequencyMoments.PerKey(), AmsMoment()],
    ids=lambda step: type(step).__name__,
)
def test_each_transform_sets_the_options_and_says_so_once(step, windows, caplog):
    pipeline = job(windows=windows, step=step)
    pipeline | "More" >> beam.Create(["a"]) | "Again" >> FrequencyMoments.Globally()
    assert submitted(pipeline).items() >= {**SAFE, "operator_chaining": False}.items()
    assert submitted(pipeline)["streaming"]
    (told,) = (message for message in caplog.messages if "set for Flink" in message)
    assert "max_bundle_time_mills=200" in told


def test_the_source_alone_sets_them(kafka):
    pipeline = beam.Pipeline("PortableRunner", PipelineOptions([]))
    pipeline | ReadKafkaBatches(kafka.topic(), kafka.brokers, window=1, follow=True)
    assert submitted(pipeline).items() >= SAFE.items()


@pytest.mark.parametrize(
    ("runner", "live"), [("FlinkRunner", False), ("PrismRunner", True), ("DirectRunner", True)]
)
def test_batch_jobs_and_other_runners_are_left_alone(runner, live):
    sent = submitted(job(runner=runner, live=live))
    assert not sent["streaming"]
    assert not sent["finish_bundle_before_checkpointing"]
    assert sent["operator_chaining"]


def test_the_users_bundle_time_wins_but_not_a_switch_that_loses_windows():
    sent = submitted(
        job("--max_bundle_time_mills", "500", finish_bundle_before_checkpointing=False)
    )
    assert sent["max_bundle_time_mills"] == "500"
    assert sent["finish_bundle_before_checkpointing"]


@pytest.mark.parametrize(
    ("flags", "fixed"),
    [
        ([CHECKPOINTS], True),
        ([SAVEPOINT], True),
        (["--shutdown_sources_after_idle_ms=9999999999"], True),
        ([CHECKPOINTS, "the program's own argument"], True),
        (["--checkpointing_interval", "-1"], False),
        ([CHECKPOINTS, "--shutdown_sources_after_idle_ms=2000"], False),
    ],
)
def test_a_job_that_may_meet_a_savepoint_keeps_its_steps_and_chaining(flags, fixed, caplog):
    pipeline = job(*flags, windows=FixedWindows(1))
    assert submitted(pipeline).items() >= {**SAFE, "operator_chaining": fixed}.items()
    assert merges_on_arrival(pipeline) == fixed
    assert ("may hold its rows back" in caplog.text) == (flags == [SAVEPOINT])


@pytest.mark.parametrize(
    ("windows", "flags", "kept", "warned"),
    [
        (FixedWindows(9), [], False, False),
        (FixedWindows(10), [], True, False),
        (FixedWindows(10), ["--max_bundle_time_mills=5000"], False, False),
        (SlidingWindows(60, 5), [], False, False),
        (SlidingWindows(600, 5), [], True, True),
    ],
)
def test_without_checkpoints_short_windows_do_without_timers(windows, flags, kept, warned, caplog):
    assert merges_on_arrival(job(*flags, windows=windows)) == kept
    assert ("a busy Flink may hold back" in caplog.text) == warned


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ([CHECKPOINTS, "--checkpointing_mode=AT_LEAST_ONCE"], "count some records twice"),
        (["--max_bundle_time_mills=5000"], "hold back their rows for good"),
        (["--checkpointing_interval=3s"], "needs a whole number"),
    ],
)
def test_options_that_cannot_be_made_safe_are_refused(flags, reason):
    with pytest.raises(ValueError, match=reason):
        job(*flags, windows=SlidingWindows(600, 5))


def reading(kafka, *flags, ends):
    pipeline = beam.Pipeline("FlinkRunner", PipelineOptions(["--streaming", *flags]))
    for number, end in enumerate(ends):
        pipeline | f"{number}" >> ReadKafkaBatches(kafka.topic(), kafka.brokers, window=1, end=end)
    return pipeline


def test_a_job_with_checkpoints_takes_them_until_its_input_ends(kafka, caplog):
    now = datetime.now(UTC)
    sent = submitted(reading(kafka, CHECKPOINTS, ends=[now - DAY, now + DAY]))
    assert int(sent["shutdown_sources_after_idle_ms"]) == pytest.approx(86_400_000, rel=0.01)
    assert not sent["fail_on_checkpointing_errors"]
    assert caplog.text.count("ends with its input") == 1


def test_checkpoints_go_on_if_any_source_does_or_the_user_says_so(kafka):
    now = datetime.now(UTC)
    beside_a_clock = reading(kafka, CHECKPOINTS, ends=[now])
    beside_a_clock | PeriodicImpulse()
    for pipeline in (beside_a_clock, reading(kafka, CHECKPOINTS, ends=[now, None])):
        assert "shutdown_sources_after_idle_ms" not in submitted(pipeline)
    own = reading(kafka, CHECKPOINTS, "--shutdown_sources_after_idle_ms=7200000", ends=[now])
    assert submitted(own)["shutdown_sources_after_idle_ms"] == "7200000"
