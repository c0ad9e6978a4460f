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
from beam_moments.transforms.rows.sketch_slices import SketchParts, last_stretch
from beam_moments.transforms.rows.window_sketches import Counting, WindowSketches
from beam_moments.transforms.windows.slice_elements import window_into
from beam_moments.transforms.windows.slicing import Slice, Windows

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

    def __init__(self, topics: tuple[str, ...], counting: Counting, grid: Windows | None) -> None:
        super().__init__()
        self._topics, self._counting, self._grid = topics, counting, grid

    def expand(self, slices: Any) -> Any:
        sketch = beam.ParDo(SketchParts(self._counting, self._grid))
        return (
            slices
            | "Split" >> beam.FlatMap(_by_topic, self._topics).with_output_types(tuple[str, Slice])
            | "Sketch" >> sketch.with_output_types(tuple[tuple[str, int], WindowSketches])
            | window_into(last_stretch(self._grid) if self._grid else None)
            | "Merge" >> MergePartials(MergeWindowSketches(), WindowSketchesCoder(), self._grid)
        )


def _by_topic(piece: Slice, topics: tuple[str, ...]) -> Iterator[tuple[str, Slice]]:
    if piece.batch is None:
        # A gap does not say whose it is.
        yield from ((topic, piece) for topic in topics)
        return
    column = piece.batch.column(_TOPIC_COLUMN).dictionary_encode()
    for index in pc.unique(column.indices):
        own = piece.batch.filter(pc.equal(column.indices, index))
        yield column.dictionary[index.as_py()].as_py(), replace(piece, batch=own)
