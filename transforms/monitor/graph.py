"""Builds the Beam graph from a source of windowed batches to rows.

A Flink savepoint finds its state by the labels and the number of the steps before it. A composite
around these steps would change both, so they are applied by a plain function.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.metrics import Metrics

from beam_moments.transforms.combiners.merge_partials import MergePartials
from beam_moments.transforms.decoding.decoded import PARENT_COLUMN
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.kafka.windowed_source import ReadWindowedBatches
from beam_moments.transforms.monitor.tally import FIELD_OUTCOMES, batch_tally
from beam_moments.transforms.rows.job import Job
from beam_moments.transforms.rows.merging import MergeWindowSketches, WindowSketchesCoder
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.sketch_batches import SketchBatches
from beam_moments.transforms.rows.window_sketches import WindowSketches
from beam_moments.transforms.windows.beam_elements import METRICS_NAMESPACE, window_into
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import AFTER_ALL, WindowedBatch, Windows, WindowSpec

_TOPIC_COLUMN = "topic"

_log = logging.getLogger(__name__)


class BatchSource(NamedTuple):
    """A transform that outputs decoded WindowedBatches, and what is known of its input."""

    read: beam.PTransform
    # Windows that end later were still being written to when a bounded read began.
    horizon: int = AFTER_ALL
    # The topics that each have rows of their own.
    apart: tuple[str, ...] = ()


def kafka_source(spec: ReadSpec, readers: int) -> BatchSource:
    """Asks the brokers for the topics and offsets, and shares the partitions among the readers."""
    apart = _matching_topics(spec, spec.each) if spec.each else ()
    spec = replace(spec, topics=apart or spec.topics, each=None)
    progress = plan(spec)
    assert isinstance(spec.decode, KafkaDecoder)
    spec = replace(spec, decode=_Decode(spec.decode, keeps_topic=bool(apart)))
    return BatchSource(ReadWindowedBatches(spec, progress.split(readers)), progress.horizon, apart)


def build_rows(begin: Any, source: BatchSource, job: Job) -> beam.PCollection:
    """Returns a PCollection with a list of Rows for each source and window."""
    return (
        begin
        | "Source" >> source.read
        | "Account" >> beam.Map(_account, job.row_builder.fields).with_output_types(WindowedBatch)
        | _SketchWindows(job, source.apart)
        | "Rows" >> beam.Map(_rows, job.row_builder, source.horizon)
    )


def _matching_topics(spec: ReadSpec, choice: TopicChoice) -> tuple[str, ...]:
    topics = choice.among([*Cluster(spec.client).connect(), *choice.named])
    if not topics:
        raise KafkaAccessError(f"no topic at {spec.client.brokers} matches {choice}")
    _log.warning(
        "the topics are matched now (%d of them), and one that appears later is not read. They "
        "share a watermark, so the slowest holds up all. The command's direct runner keeps them "
        "apart.",
        len(topics),
    )
    return tuple(topics)


@dataclass
class _Decode:
    """Decodes, and warns if the first records all lack a field: no later step sees the decoder."""

    decoder: KafkaDecoder
    keeps_topic: bool
    checked: bool = False

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        decoded = self.decoder(batch)
        if not self.checked and (unseen := self.decoder.unseen()):
            _log.warning("so far, %s", unseen)
        self.checked = True
        if self.keeps_topic:
            topics = batch.column(_TOPIC_COLUMN)
            if PARENT_COLUMN in decoded.schema.names:
                topics = topics.take(decoded.column(PARENT_COLUMN))
            return decoded.append_column(_TOPIC_COLUMN, topics)
        return decoded


def _account(windowed: WindowedBatch, fields: tuple[str, ...]) -> WindowedBatch:
    for index, field in enumerate(fields):
        tally = batch_tally(windowed, index)
        for outcome in FIELD_OUTCOMES:
            Metrics.counter(f"{METRICS_NAMESPACE}.{field}", outcome).inc(getattr(tally, outcome))
    return windowed


class _SketchWindows(beam.PTransform):
    """Outputs (a window's end, its sketches). With topics `apart`, the key is (topic, end)."""

    def __init__(self, job: Job, apart: tuple[str, ...]) -> None:
        super().__init__()
        self._job, self._apart = job, apart

    def default_label(self) -> str:
        return "SketchEachTopic" if self._apart else "Summarise"

    def expand(self, batches: Any) -> Any:
        windows, key = self._job.timing.window_spec, cast(Any, int)
        if self._apart:
            split = beam.FlatMap(_by_topic, self._apart)
            batches |= "Split" >> split.with_output_types(tuple[str, WindowedBatch])
            key = tuple[str, int]
        sketch = beam.ParDo(SketchBatches(self._job.sketch_config, windows))
        merge = MergePartials(
            MergeWindowSketches(), WindowSketchesCoder(), windows, self._job.fanout
        )
        return (
            batches
            | "Sketch" >> sketch.with_output_types(beam.typehints.Tuple[key, WindowSketches])
            | window_into(_closing_alike(windows) if windows else None)
            | "Merge" >> merge
        )


def _closing_alike(windows: Windows) -> WindowSpec:
    """Returns fixed windows that close at the same moments, which is all that Beam need know.

    Those are the last slides or, since every zone's midnights fall on whole seconds, seconds.
    """
    if isinstance(windows, WindowSpec):
        slide = windows.period
        return WindowSpec(slide, slide, (windows.offset + windows.size) % slide)
    return WindowSpec(1000, 1000)


def _by_topic(
    windowed: WindowedBatch, topics: tuple[str, ...]
) -> Iterator[tuple[str, WindowedBatch]]:
    if windowed.batch is None:
        # A gap does not say whose it is.
        yield from ((topic, windowed) for topic in topics)
        return
    column = windowed.batch.column(_TOPIC_COLUMN).dictionary_encode()
    for index in pc.unique(column.indices):
        own = windowed.batch.filter(pc.equal(column.indices, index))
        yield column.dictionary[index.as_py()].as_py(), replace(windowed, batch=own)


def _rows(window: tuple[Any, WindowSketches], builder: RowBuilder, horizon: int) -> list[Row]:
    end, sketches = window
    if isinstance(end, tuple):
        topic, end = end
        builder = replace(builder, source=topic)
    return builder.rows(end, sketches, Coverage(horizon=horizon))
