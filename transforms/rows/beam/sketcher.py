"""Counts records and tables into windows' sketches."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, compress
from typing import Any

import numpy as np
import pyarrow as pa

from beam_moments.transforms.decoding.decoded import PARENT_COLUMN
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.beam.elements import ElementDecoder
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches, count_apart

# Enough single records to make the fixed cost of decoding a batch negligible.
_WAITING_RECORDS = 8192
# A decoded batch is taken to hold a key in this many bytes, since a record may list many keys.
_KEY_BYTES = 16


class Sketcher:
    """Single records wait here, so that those of all windows are decoded and hashed together."""

    def __init__(
        self, selection: Selection, sketch_config: SketchConfig, formats: RecordFormats
    ) -> None:
        self.decoder = ElementDecoder(selection, formats)
        self._sketch_config = sketch_config
        self.reset()

    def reset(self) -> None:
        self.waiting: dict[WindowSketches, list[Any]] = defaultdict(list)
        self._records = 0
        # A running total of the keys that have been decoded.
        self.keys = 0

    def add_record(self, sketches: WindowSketches, record: Any) -> bool:
        """Returns whether the waiting records were counted, and so the sketches may have grown."""
        self.waiting[sketches].append(record)
        self._records += 1
        if self._records < _WAITING_RECORDS:
            return False
        self.flush()
        return True

    def batches_of(self, table: Any) -> Iterator[pa.RecordBatch]:
        return map(self._noted, self.decoder.of_table(table))

    def flush(self) -> None:
        """Counts the waiting records."""
        waiting, self.waiting, self._records = self.waiting, defaultdict(list), 0
        if waiting:
            batch = self._noted(self.decoder.of_records([*chain.from_iterable(waiting.values())]))
            windows, sizes = list(waiting), list(map(len, waiting.values()))
            if PARENT_COLUMN in batch.schema.names:
                ends = batch.column(PARENT_COLUMN).to_numpy().searchsorted(np.cumsum(sizes))
                sizes = np.diff(ends, prepend=0).tolist()
                windows, sizes = list(compress(windows, sizes)), list(filter(None, sizes))
            count_apart(windows, sizes, batch, self._sketch_config)

    def _noted(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        self.keys += max(batch.num_rows * self._sketch_config.fields, batch.nbytes // _KEY_BYTES)
        return batch
