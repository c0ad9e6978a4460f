"""The step before the shuffle: elements in, each window's sketches out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
from apache_beam.utils.windowed_value import WindowedValue

from beam_moments.transforms.combiners.partials import GatherBundle, Partials, counts_elements
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.beam.elements import ElementDecoder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches, count_apart

# Enough single records to make the fixed cost of decoding a batch negligible.
_WAITING_RECORDS = 8192
# A decoded batch is taken to hold a key in this many bytes, since a record may list many keys.
_KEY_BYTES = 16
_EVERY_GROUP = 2**62


class SketchElements(GatherBundle):
    """Outputs (key, WindowSketches). All of a window's groups share one key, but for sessions."""

    def __init__(self, selection: Selection, sketch_config: SketchConfig, windowing: Any) -> None:
        super().__init__(windowing)
        self._selection, self._sketch_config = selection, sketch_config
        self._one_by_one = counts_elements(windowing.triggerfn)
        # Beam merges windows by key, and each group is to have sessions of its own.
        self._by_group = windowing.windowfn.is_merging()

    def setup(self) -> None:
        self._decoder = ElementDecoder(self._selection)

    def start_bundle(self) -> None:
        max_groups = _EVERY_GROUP if self._by_group else self._sketch_config.max_groups
        self._partials = Partials(lambda: WindowSketches(max_groups), self._timestamp_combiner)
        self._waiting: dict[WindowSketches, list[dict[str, Any]]] = defaultdict(list)
        self._records = self._elements = self._keys = 0

    def gather(self, element: Any, placed: WindowedValue) -> Iterable[WindowedValue]:
        self._elements += self._one_by_one
        sketches = self._partials.of(self._elements, placed)
        record = self._decoder.record(element)
        if record is None:
            return self._count_table(element, placed)
        self._waiting[sketches].append(record)
        self._records += 1
        if self._records < _WAITING_RECORDS:
            return ()
        self._count_waiting()
        return self._send_on() if self._partials.is_full(self._keys) else ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from self._send_on()
        self._decoder.warn_of_unseen()

    def _count_table(self, table: Any, placed: WindowedValue) -> Iterator[WindowedValue]:
        for batch in self._decoder.of_table(table):
            self._partials.of(self._elements, placed).add(self._noted(batch), self._sketch_config)
            if self._partials.is_full(self._keys):
                yield from self._send_on()

    def _count_waiting(self) -> None:
        waiting, self._waiting, self._records = self._waiting, defaultdict(list), 0
        if not waiting:
            return
        batch = self._noted(self._decoder.of_records([*chain.from_iterable(waiting.values())]))
        count_apart(list(waiting), list(map(len, waiting.values())), batch, self._sketch_config)

    def _noted(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        self._keys += max(batch.num_rows * self._sketch_config.fields, batch.nbytes // _KEY_BYTES)
        return batch

    def _send_on(self) -> Iterator[WindowedValue]:
        self._count_waiting()
        yield from self._partials.take_all(self._keyed)

    def _keyed(self, _: int, sketches: WindowSketches) -> Iterator[tuple[int, WindowSketches]]:
        if self._by_group:
            for rank, group in sketches.groups.items():
                alone = WindowSketches(1)
                alone.groups[rank] = group
                yield rank, alone
        elif sketches.groups:
            yield 0, sketches
