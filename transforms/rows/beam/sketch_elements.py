"""The step before the shuffle: elements in, each window's sketches out."""

from collections.abc import Iterable, Iterator
from typing import Any

from apache_beam.utils.windowed_value import WindowedValue

from beam_moments.transforms.combiners.partials import GatherBundle, Partials, counts_elements
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.beam.sketcher import Sketcher
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches

_EVERY_GROUP = 2**62


class SketchElements(GatherBundle):
    """Outputs (key, WindowSketches). All of a window's groups share one key, but for sessions."""

    # The pickles of earlier releases lack it.
    _formats = RecordFormats()

    def __init__(
        self,
        selection: Selection,
        sketch_config: SketchConfig,
        windowing: Any,
        formats: RecordFormats,
    ) -> None:
        super().__init__(windowing)
        self._selection, self._sketch_config, self._formats = selection, sketch_config, formats
        self._one_by_one = counts_elements(windowing.triggerfn)
        # Beam merges windows by key, and each group is to have sessions of its own.
        self._by_group = windowing.windowfn.is_merging()

    def setup(self) -> None:
        self._sketcher = Sketcher(self._selection, self._sketch_config, self._formats)

    def start_bundle(self) -> None:
        max_groups = _EVERY_GROUP if self._by_group else self._sketch_config.max_groups
        self._partials = Partials(lambda: WindowSketches(max_groups), self._timestamp_combiner)
        self._sketcher.reset()
        self._elements = 0

    def gather(self, element: Any, placed: WindowedValue) -> Iterable[WindowedValue]:
        self._elements += self._one_by_one
        sketches, sketcher = self._partials.of(self._elements, placed), self._sketcher
        record = sketcher.decoder.record(element)
        if record is None:
            return self._count_table(element, placed)
        if sketcher.add_record(sketches, record) and self._partials.is_full(sketcher.keys):
            return self._send_on()
        return ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from self._send_on()
        self._sketcher.decoder.warn_of_unseen()

    def _count_table(self, table: Any, placed: WindowedValue) -> Iterator[WindowedValue]:
        for batch in self._sketcher.batches_of(table):
            self._partials.of(self._elements, placed).add(batch, self._sketch_config)
            if self._partials.is_full(self._sketcher.keys):
                yield from self._send_on()

    def _send_on(self) -> Iterator[WindowedValue]:
        self._sketcher.flush()
        yield from self._partials.take_all(self._keyed)

    def _keyed(self, _: int, sketches: WindowSketches) -> Iterator[tuple[int, WindowSketches]]:
        if self._by_group:
            for rank, group in sketches.groups.items():
                alone = WindowSketches(1)
                alone.groups[rank] = group
                yield rank, alone
        elif sketches.groups:
            yield 0, sketches
