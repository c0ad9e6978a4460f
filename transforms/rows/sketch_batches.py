"""The Beam step that every runner shares: windowed batches in, sketches out."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_moments.transforms.rows.adding_up import windows_of
from beam_moments.transforms.rows.collector import collect_rarely
from beam_moments.transforms.rows.partial_windows import Evicted, PartialWindows
from beam_moments.transforms.rows.window_sketches import SketchConfig
from beam_moments.transforms.windows.beam_elements import to_timestamp
from beam_moments.transforms.windows.slicing import Windows


class SketchBatches(beam.DoFn):
    """Sketches each record once, before the shuffle.

    It takes WindowedBatches, and outputs (a window's end, its sketches). Batches that come as
    (a source's name, the batch) are kept apart by source, and their key is (the name, the end).
    """

    def __init__(self, sketch_config: SketchConfig, window_spec: Windows | None) -> None:
        self._sketch_config, self._window_spec = sketch_config, window_spec

    def setup(self) -> None:
        # This runs in the reader's process. By default every 700 of the Kafka client's message
        # objects start a garbage collection, which costs a sixth of the time and finds nothing.
        collect_rarely(20_000)

    def start_bundle(self) -> None:
        self._sources: dict[str, PartialWindows] = {}

    def process(self, element: Any) -> Iterable[Any]:
        source, windowed = element if isinstance(element, tuple) else ("", element)
        if source not in self._sources:
            self._sources[source] = PartialWindows(self._sketch_config, self._window_spec)
        self._sources[source].count(windowed)
        evicted = self._sources[source].evict()
        return self._hand_on(source, evicted) if evicted else ()

    def finish_bundle(self) -> Iterator[Any]:
        while self._sources:
            source, parts = self._sources.popitem()
            yield from self._hand_on(source, parts.take_all())

    def _hand_on(self, source: str, evicted: Evicted) -> Iterable[Any]:
        for end, sketches in windows_of(evicted.in_order(self._sketch_config), self._window_spec):
            key = (source, end) if source else end
            yield GlobalWindows.windowed_value((key, sketches), to_timestamp(end - 1))
