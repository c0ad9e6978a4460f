"""The whole job as one Beam pipeline: source, sketches, rows, outputs."""

import logging
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics

from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.reading import check_files, read_file
from beam_moments.pipelines.jobs.accounting import FIELD_OUTCOMES, batch_tally
from beam_moments.pipelines.jobs.job import Job, Topics
from beam_moments.pipelines.outputs.destinations import (
    Outputs,
    to_message,
)
from beam_moments.pipelines.runners.portable import loopback
from beam_moments.pipelines.runners.portable.each_topic import (
    KeepingTopic,
    SketchEachTopic,
    match_now,
)
from beam_moments.pipelines.runners.portable.runner_options import Target, choose_target
from beam_moments.pipelines.runners.portable.secrets import (
    formats_without_secrets,
    kafka_without_secrets,
)
from beam_moments.pipelines.runners.portable.submission import run_job
from beam_moments.pipelines.settings.choices import Destinations, Execution
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms import flink
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.sink import WriteToKafka
from beam_moments.transforms.kafka.windowed_source import ReadWindowedBatches
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.sketch_windows import SketchWindows
from beam_moments.transforms.rows.window_sketches import WindowSketches
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE, count_poll
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import AFTER_ALL, WindowedBatch, split_by_window

_log = logging.getLogger(__name__)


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
        kafka=kafka_without_secrets(topics.kafka, loopback=target.loopback),
        formats=formats_without_secrets(topics.formats, loopback=target.loopback),
    ).read_spec(job)
    if topics.each:
        spec = match_now(spec, topics.each, execution.runner)
    progress = plan(spec)
    shares = progress.split(
        execution.workers or (target.parallelism if execution.runner == "flink" else 1)
    )
    assert isinstance(spec.decode, KafkaDecoder)
    check = _FieldCheck(spec.decode)
    spec = replace(spec, decode=KeepingTopic(check) if topics.each else check)
    source, apart = ReadWindowedBatches(spec, shares), spec.topics if topics.each else ()
    _run(source, execution, job, target, destinations, outputs, stop, progress.horizon, apart)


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
    _run(source, execution, job, target, destinations, outputs, stop, AFTER_ALL)


def _run(
    source: Any,
    execution: Execution,
    job: Job,
    target: Target,
    destinations: Destinations,
    outputs: Outputs,
    stop: threading.Event,
    horizon: int,
    apart: tuple[str, ...] = (),
) -> None:
    """The topics in `apart` each have their own rows."""
    sketch_config, window_spec = job.sketch_config, job.timing.window_spec
    try:
        pipeline = beam.Pipeline(options=target.beam)
        # The transforms would do this themselves, but tell of it as a warning.
        flink.protect(pipeline, tell=say)
        windows = (
            pipeline
            | "Source" >> source
            | "Account"
            >> beam.Map(_account, job.row_builder.fields).with_output_types(WindowedBatch)
            | (
                SketchEachTopic(apart, sketch_config, window_spec)
                if apart
                else SketchWindows(sketch_config, window_spec)
            )
            | "Rows" >> beam.Map(_topics_rows if apart else _rows, job.row_builder, horizon)
        )
    except ValueError as error:
        raise UsageError(f"the job cannot run with the options after --: {error}") from None
    for topic in destinations.topics:
        client = kafka_without_secrets(destinations.kafka, loopback=target.loopback).client()
        messages = windows | f"Encode for {topic}" >> beam.FlatMap(
            lambda rows: map(to_message, rows)
        )
        messages | f"Write {topic}" >> WriteToKafka(topic, client.brokers, config=client.config)
    # A batch job's windows finish in any order, and it may fail after some of them have.
    with loopback.Inbox(outputs, hold=not target.streaming) as inbox:
        if outputs.writers:
            windows | "Deliver here" >> beam.Map(loopback.deliver, inbox.name)
        run_job(pipeline, target, execution, job.row_builder.fields, stop, inbox)


def _file_batches(
    path: str, job: Job, file_format: FileFormat, warnings: InputWarnings
) -> Iterator[WindowedBatch]:
    for batch in read_file(path, job.selection, file_format, warnings=warnings):
        polled = split_by_window(batch, job.timing, may_leave_uncut=True)
        count_poll(polled)
        yield from polled.windowed_batches


def _account(windowed: WindowedBatch, fields: tuple[str, ...]) -> WindowedBatch:
    for index, field in enumerate(fields):
        tally = batch_tally(windowed, index)
        for outcome in FIELD_OUTCOMES:
            Metrics.counter(f"{METRICS_NAMESPACE}.{field}", outcome).inc(getattr(tally, outcome))
    return windowed


def _rows(window: tuple[int, WindowSketches], builder: RowBuilder, horizon: int) -> list[Row]:
    return builder.rows(*window, Coverage(horizon=horizon))


def _topics_rows(
    window: tuple[tuple[str, int], WindowSketches], builder: RowBuilder, horizon: int
) -> list[Row]:
    (topic, end), sketches = window
    return _rows((end, sketches), replace(builder, source=topic), horizon)


class _FieldCheck:
    """Warns if a reader's first records all lack a field, since no later step sees the decoder."""

    def __init__(self, decoder: KafkaDecoder) -> None:
        self._decoder, self._checked = decoder, False

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        decoded = self._decoder(batch)
        if not self._checked and (unseen := self._decoder.unseen()):
            _log.warning("so far, %s", unseen)
        self._checked = True
        return decoded
