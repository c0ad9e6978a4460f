"""How a window's sketches are merged and carried between a runner's workers."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from beam_moments.transforms.rows.window_sketches import WindowSketches


class WindowSketchesCoder(beam.coders.Coder):
    def encode(self, sketches: WindowSketches | None) -> bytes:
        return b"" if sketches is None else sketches.to_bytes()

    def decode(self, data: bytes) -> WindowSketches | None:
        return WindowSketches.from_bytes(data) if data else None

    def estimate_size(self, sketches: WindowSketches | None) -> int:
        """By default Beam would encode it, just for its metrics."""
        return 0 if sketches is None else sketches.nbytes

    def to_type_hint(self) -> type:
        return WindowSketches


beam.coders.registry.register_coder(WindowSketches, WindowSketchesCoder)


class MergeWindowSketches(beam.CombineFn):
    """Merges WindowSketches. It may change its inputs, unless they are `shared`."""

    def __init__(self, *, shared: bool = False) -> None:
        super().__init__()
        self._shared = shared

    def create_accumulator(self) -> None:
        return None

    def add_input(self, merged: WindowSketches | None, sketches: WindowSketches | None) -> Any:
        if sketches is None:
            return merged
        if merged is None:
            return sketches.copy() if self._shared else sketches
        merged.merge(sketches, keep=self._shared)
        return merged

    def merge_accumulators(self, accumulators: Iterable[WindowSketches | None]) -> Any:
        merged = None
        for sketches in accumulators:
            merged = self.add_input(merged, sketches)
        return merged

    def extract_output(self, merged: WindowSketches | None) -> Any:
        return merged

    def get_accumulator_coder(self) -> Any:
        return WindowSketchesCoder()
