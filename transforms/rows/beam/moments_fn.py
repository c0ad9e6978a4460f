"""MomentsFn: the CombineFn from records to rows."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import apache_beam as beam
from apache_beam.typehints.decorators import IOTypeHints

from beam_moments.transforms.rows.beam.arguments import RowArguments
from beam_moments.transforms.rows.beam.moments_row import MomentsRow, flattened
from beam_moments.transforms.rows.beam.sketcher import Sketcher
from beam_moments.transforms.rows.merging import MergeWindowSketches
from beam_moments.transforms.rows.window_sketches import WindowSketches


class MomentsAccumulator:
    """A window's sketches, and the Sketcher in which some of their records may still wait."""

    __slots__ = ("sketcher", "sketches")

    def __init__(self, sketches: WindowSketches) -> None:
        self.sketches = sketches
        self.sketcher: Sketcher | None = None

    def flushed(self) -> WindowSketches:
        if self.sketcher is not None:
            if self.sketches in self.sketcher.waiting:
                self.sketcher.flush()
            self.sketcher.decoder.warn_of_unseen()
            self.sketcher = None
        return self.sketches

    def to_bytes(self) -> bytes:
        return self.flushed().to_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self.to_bytes(),)


def _from_bytes(data: bytes) -> MomentsAccumulator:
    return MomentsAccumulator(WindowSketches.from_bytes(data))


class MomentsAccumulatorCoder(beam.coders.Coder):
    def encode(self, accumulator: MomentsAccumulator) -> bytes:
        return accumulator.to_bytes()

    def decode(self, data: bytes) -> MomentsAccumulator:
        return _from_bytes(data)


class MomentsFn(RowArguments, beam.CombineFn):
    """Combines records into a list with a `MomentsRow` for each field and group.

    It takes the arguments and the elements of `FrequencyMoments.Of`. A CombineFn is not told its
    window, so the rows' `window_start` and `window_end` are None. No input gives no row. Prefer
    `Of` where either will do, since it also sketches before the shuffle on streaming runners. In
    `GroupBy`, give it the whole record: `aggregate_field(lambda record: record, MomentsFn("user"),
    "rows")`.

    >>> visits = [{"user": user} for user in "aaabbc"]
    >>> [rows] = visits | beam.CombineGlobally(MomentsFn("user"))
    >>> rows[0].f0, rows[0].top[0].key
    (3.0, 'a')
    """

    _NAME = "MomentsFn"

    @cached_property
    def _sketcher(self) -> Sketcher:
        return Sketcher(self._selection, self._sketch_config, self._formats)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sketcher"}

    def create_accumulator(self) -> MomentsAccumulator:
        return MomentsAccumulator(WindowSketches(self._sketch_config.max_groups))

    def add_input(self, accumulator: MomentsAccumulator, element: Any) -> MomentsAccumulator:
        sketcher = self._sketcher
        if accumulator.sketcher is not sketcher:
            accumulator.flushed()
            accumulator.sketcher = sketcher
        if (record := sketcher.decoder.record(element)) is not None:
            sketcher.add_record(accumulator.sketches, record)
            return accumulator
        for batch in sketcher.batches_of(element):
            accumulator.sketches.add(batch, self._sketch_config)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[MomentsAccumulator]) -> MomentsAccumulator:
        # Beam lets a merge change its first input, but runners share it between sliding windows.
        parts = (accumulator.flushed() for accumulator in accumulators)
        merged = MergeWindowSketches(shared=True).merge_accumulators(parts)
        return self.create_accumulator() if merged is None else MomentsAccumulator(merged)

    def compact(self, accumulator: MomentsAccumulator) -> MomentsAccumulator:
        accumulator.flushed()
        return accumulator

    def extract_output(self, accumulator: MomentsAccumulator) -> list[MomentsRow]:
        rows = self._builder.rows_in(None, accumulator.flushed())
        return [flattened(row, None, None) for row in rows]

    def get_accumulator_coder(self) -> MomentsAccumulatorCoder:
        return MomentsAccumulatorCoder()

    def default_type_hints(self) -> Any:
        rows = beam.typehints.List[self._row_type]
        return IOTypeHints.empty().with_output_types(rows)
