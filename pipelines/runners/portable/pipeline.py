"""The whole job as one Beam pipeline: the library's graph, and then the outputs.

A worker elsewhere never runs the command, and Beam's worker pool does not pass options on. So a
step before the shuffle, and one after it, tell the worker to name settings as flags.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import apache_beam as beam

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.reading import check_files, read_file
from beam_moments.pipelines.outputs.destinations import (
    Outputs,
    to_message,
)
from beam_moments.pipelines.runners.portable import loopback
from beam_moments.pipelines.runners.portable.runner_options import Target, choose_target
from beam_moments.pipelines.runners.portable.secrets import (
    client_without_secrets,
    formats_without_secrets,
)
from beam_moments.pipelines.runners.portable.submission import run_job
from beam_moments.pipelines.settings.choices import Destinations, Execution
from beam_moments.pipelines.terminal.flags import as_flag
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms import flink
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.kafka.sink import WriteToKafka
from beam_moments.transforms.monitor.graph import BatchSource, build_rows, kafka_source
from beam_moments.transforms.monitor.topics import Topics
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.text.messages import use_spelling
from beam_moments.transforms.windows.beam_elements import count_poll
from beam_moments.transforms.windows.slicing import AFTER_ALL, WindowedBatch, split_by_window


class _CommandSpec(ReadSpec):
    def __setstate__(self, state: dict[str, Any]) -> None:
        use_spelling(as_flag)
        vars(self).update(state)


class _Encode(beam.DoFn):
    def setup(self) -> None:
        use_spelling(as_flag)

    def process(self, rows: list[Row]) -> Any:
        return map(to_message, rows)


def read_topics(
    execution: Execution,
    job: Job,
    topics: Topics,
    destinations: Destinations,
    outputs: Outputs,
    stop: threading.Event,
) -> None:
    live = topics.live is not None
    endless = live and not topics.to_latest and job.timing.until == AFTER_ALL
    name = job.row_builder.source if topics.each else topics.names[0]
    target = choose_target(
        execution, name, live=live, endless=endless, local_outputs=bool(outputs.writers)
    )
    if execution.runner == "prism" and live and (execution.workers or 1) > 1:
        raise UsageError("Prism keeps one watermark for all readers, so watch needs --workers 1")
    spec = replace(
        topics,
        client=client_without_secrets(topics.client, loopback=target.loopback),
        formats=formats_without_secrets(topics.formats, loopback=target.loopback),
    ).read_spec(job)
    readers = execution.workers or (target.parallelism if execution.runner == "flink" else 1)
    source = kafka_source(_CommandSpec(**vars(spec)), readers)
    _run(source, execution, job, target, destinations, outputs, stop)


def read_files(
    execution: Execution,
    job: Job,
    paths: list[str],
    file_format: FileFormat,
    destinations: Destinations,
    outputs: Outputs,
    stop: threading.Event,
) -> None:
    if "-" in paths:
        raise UsageError("standard input can only be read with --runner direct")
    target = choose_target(
        execution,
        job.row_builder.source,
        live=False,
        endless=False,
        local_outputs=bool(outputs.writers),
    )
    check_files(paths, job.selection, file_format)
    read = beam.FlatMap(_file_batches, job, file_format, InputWarnings()).with_output_types(
        WindowedBatch
    )
    source = beam.Create([str(Path(path).absolute()) for path in paths]) | "Read" >> read
    _run(BatchSource(source), execution, job, target, destinations, outputs, stop)


def _run(
    source: BatchSource,
    execution: Execution,
    job: Job,
    target: Target,
    destinations: Destinations,
    outputs: Outputs,
    stop: threading.Event,
) -> None:
    try:
        pipeline = beam.Pipeline(options=target.beam)
        # The transforms would do this themselves, but would report it as a warning.
        flink.protect(pipeline, tell=say)
        windows = build_rows(pipeline, source, job)
    except ValueError as error:
        raise UsageError(f"the job cannot run with the options after --: {error}") from None
    for topic in destinations.topics:
        client = client_without_secrets(destinations.kafka.client(), loopback=target.loopback)
        messages = windows | f"Encode for {topic}" >> beam.ParDo(_Encode())
        messages | f"Write {topic}" >> WriteToKafka(topic, client.brokers, config=client.config)
    # A batch job's windows finish in any order, and it may fail after some of them have.
    with loopback.Inbox(outputs, hold=not target.streaming) as inbox:
        if outputs.writers:
            windows | "Deliver here" >> beam.Map(loopback.deliver, inbox.name)
        run_job(pipeline, target, execution, job.row_builder.fields, stop, inbox)


def _file_batches(
    path: str, job: Job, file_format: FileFormat, warnings: InputWarnings
) -> Iterator[WindowedBatch]:
    use_spelling(as_flag)
    for batch in read_file(path, job.selection, file_format, warnings=warnings):
        polled = split_by_window(batch, job.timing, may_leave_uncut=True)
        count_poll(polled)
        yield from polled.windowed_batches
