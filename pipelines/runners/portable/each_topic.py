"""Rows for each topic, from one source that reads them all under one watermark."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.combiners.merge_partials import MergePartials
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.rows.merging import MergeWindowSketches, WindowSketchesCoder
from beam_moments.transforms.rows.sketch_windows import SketchBatches, last_stretch
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches
from beam_moments.transforms.windows.beam_elements import window_into
from beam_moments.transforms.windows.slicing import WindowedBatch, Windows

_TOPIC_COLUMN = "topic"

_log = logging.getLogger(__name__)


def match_now(spec: ReadSpec, choice: TopicChoice, runner: str) -> ReadSpec:
    """The spec of one source that has the topics chosen at this moment."""
    topics = choice.among([*Cluster(spec.client).connect(), *choice.named])
    if not topics:
        raise KafkaAccessError(f"no topic at {spec.client.brokers} matches {choice}")
    _log.warning(
        "on %s the topics are matched now (%d of them), and one that appears later is not read. "
        "They share a watermark, so the slowest holds up all; --runner direct keeps them apart.",
        runner.title(),
        len(topics),
    )
    return replace(spec, topics=tuple(topics), each=None)


@dataclass(frozen=True)
class KeepingTopic:
    """A decoder whose batches still say which topic each record is from."""

    decode: Callable[[pa.RecordBatch], pa.RecordBatch]

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        return self.decode(batch).append_column(_TOPIC_COLUMN, batch.column(_TOPIC_COLUMN))


class SketchEachTopic(beam.PTransform):
    """Outputs ((a topic, a window's end), its sketches)."""

    def __init__(
        self, topics: tuple[str, ...], sketch_config: SketchConfig, window_spec: Windows | None
    ) -> None:
        super().__init__()
        self._topics, self._sketch_config, self._window_spec = topics, sketch_config, window_spec

    def expand(self, windowed_batches: Any) -> Any:
        sketch = beam.ParDo(SketchBatches(self._sketch_config, self._window_spec))
        return (
            windowed_batches
            | "Split"
            >> beam.FlatMap(_by_topic, self._topics).with_output_types(tuple[str, WindowedBatch])
            | "Sketch" >> sketch.with_output_types(tuple[tuple[str, int], WindowSketches])
            | window_into(last_stretch(self._window_spec) if self._window_spec else None)
            | "Merge"
            >> MergePartials(MergeWindowSketches(), WindowSketchesCoder(), self._window_spec)
        )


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
