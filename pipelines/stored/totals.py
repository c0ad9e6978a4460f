"""Merges one series' stored rows into windows, with the code that does so for a scan.

The rows that are in the same windows are merged once. If windows overlap, that total waits on
disk, so that memory holds about log2(n) sketches for a window of n slides.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import msgspec

from beam_moments.pipelines.stored.sketch_store import Extent, SketchStore, StoredSketch
from beam_moments.transforms.rows.adding_up import windows_of
from beam_moments.transforms.rows.row_sketch import RowSketch, Stored
from beam_moments.transforms.windows.slicing import Windows

# The ends of the windows that a stored row is in, and that row.
Placed = tuple[range, StoredSketch]


@dataclass
class _Total:
    store: SketchStore
    # That of its first row, for messages.
    place: str
    held: RowSketch | Extent

    def sketch(self) -> RowSketch:
        if isinstance(self.held, RowSketch):
            return self.held
        return RowSketch.from_stored(msgspec.msgpack.decode(self.store.get(self.held), type=Stored))

    def copy(self) -> Self:
        return replace(self, held=self.sketch().copy())

    def merge(self, other: Self, *, keep: bool = False) -> None:
        self.held = self.sketch()
        self.store.merge(self.held, other.sketch(), self.place, other.place)

    def settle(self, *, finished: bool) -> None:
        self.held = self.sketch()
        self.held.settle(finished=finished)


def window_totals(
    store: SketchStore, placed: Iterable[Placed], window_spec: Windows | None
) -> Iterator[tuple[int, RowSketch]]:
    """Yields the end and the sketches of each window that has a row. The rows come in order."""

    def partial_windows() -> Iterator[tuple[range, _Total]]:
        for ends, alike in groupby(placed, lambda each: each[0]):
            parts = [part for _, part in alike]
            total = store.merged(parts)
            held = store.put(msgspec.msgpack.encode(total.stored())) if len(ends) > 1 else total
            yield ends, _Total(store, parts[0].place, held)

    return ((end, total.sketch()) for end, total in windows_of(partial_windows(), window_spec))
