"""Counts decoded batches as a scan does, into one row for each field."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from beam_moments.transforms.decoding.decoded import key_column
from beam_moments.transforms.rows.row import Row, RowEstimate
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches

_CONFIDENCE = 0.95
# More records can only raise these.
_RISING = ("f0", "f1", "f2", "f3", "f_inf")


def compile_kernels() -> None:
    """Compiles the kernels outside any time limit, since that takes seconds after installing."""
    count_rows([pa.record_batch({key_column(0): [b"key"] * 100})], ["key"], 1)


def count_rows(batches: Iterable[pa.RecordBatch], fields: Sequence[str], top: int) -> list[Row]:
    """Returns one row for each field, or no rows if there is no batch."""
    sketch_config, sketches = SketchConfig(len(fields), False, (), 1), WindowSketches(1)
    for batch in batches:
        sketches.add(batch, sketch_config)
    builder = RowBuilder("", tuple(fields), None, None, None, _CONFIDENCE, top, False)
    return list(builder.rows_in(None, sketches))


def as_lower_bounds(estimates: Mapping[str, RowEstimate]) -> dict[str, RowEstimate]:
    """Returns what the estimates of some slices say about the whole span."""
    return {
        name: RowEstimate(each.value, each.lower if name in _RISING else None, None, False)
        for name, each in estimates.items()
    }
