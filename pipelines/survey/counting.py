"""Counts decoded batches as a scan does, into one row for each field."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from beam_moments.transforms.decoding.decoded import key_column
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches

_CONFIDENCE = 0.95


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
