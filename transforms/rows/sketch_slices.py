"""The Beam steps that every runner shares: slices in, sketches out."""

import gc
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_moments.transforms.combiners.merge_partials import MergePartials
from beam_moments.transforms.rows.adding_up import windows_of
from beam_moments.transforms.rows.merging import MergeWindowSketches, WindowSketchesCoder
from beam_moments.transforms.rows.parts import Leaving, Parts
from beam_moments.transforms.rows.window_sketches import Counting, WindowSketches
from beam_moments.transforms.windows.slice_elements import to_timestamp, window_into
from beam_moments.transforms.windows.slicing import Grid, Windows


class SketchSlices(beam.PTransform):
    """Outputs (the window's end, its sketches)."""

    def __init__(self, counting: Counting, grid: Windows | None) -> None:
        super().__init__()
        self._counting, self._grid = counting, grid

    def default_label(self) -> str:
        # A Flink savepoint finds its steps by their labels.
        return "Summarise"

    def expand(self, slices: Any) -> Any:
        sketch = beam.ParDo(SketchParts(self._counting, self._grid))
        return (
            slices
            | "Sketch" >> sketch.with_output_types(tuple[int, WindowSketches])
            | window_into(last_stretch(self._grid) if self._grid else None)
            | "Merge" >> MergePartials(MergeWindowSketches(), WindowSketchesCoder(), self._grid)
        )


def last_stretch(grid: Windows) -> Grid:
    """To Beam a window is just a fixed one that closes at the same moment.

    That is its last slide or, since every zone's midnights fall on whole seconds, its last second.
    """
    if isinstance(grid, Grid):
        return Grid(grid.period, grid.period, (grid.offset + grid.size) % grid.period)
    return Grid(1000, 1000)


class SketchParts(beam.DoFn):
    """Sketches each record once, before the shuffle.

    From slices to (a window's end, its sketches). Slices that come as (a source's name, the slice)
    are kept apart by source, and their key is (the name, the end).
    """

    def __init__(self, counting: Counting, grid: Windows | None) -> None:
        self._counting, self._grid = counting, grid

    def setup(self) -> None:
        # This runs in the reader's process. By default every 700 of the Kafka client's message
        # objects start a garbage collection, which costs a sixth of the time and finds nothing.
        gc.set_threshold(max(gc.get_threshold()[0], 20_000))

    def start_bundle(self) -> None:
        self._sources: dict[str, Parts] = {}

    def process(self, element: Any) -> Iterable[Any]:
        source, piece = element if isinstance(element, tuple) else ("", element)
        if source not in self._sources:
            self._sources[source] = Parts(self._counting, self._grid)
        self._sources[source].count(piece)
        cold = self._sources[source].take_cold()
        return self._hand_on(source, cold) if cold else ()

    def finish_bundle(self) -> Iterator[Any]:
        while self._sources:
            source, parts = self._sources.popitem()
            yield from self._hand_on(source, parts.take_all())

    def _hand_on(self, source: str, leaving: Leaving) -> Iterable[Any]:
        for end, sketches in windows_of(leaving.in_order(self._counting), self._grid):
            key = (source, end) if source else end
            yield GlobalWindows.windowed_value((key, sketches), to_timestamp(end - 1))
