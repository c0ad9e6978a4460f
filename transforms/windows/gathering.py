"""Buffers batches that have too few records per window, and sorts their records by window."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from beam_moments.transforms.windows.slicing import (
    Times,
    Windows,
    edges_of,
    rising_order,
    times_of,
    window_labels,
)

MOST_BYTES = 16 * 2**20


@dataclass(frozen=True)
class WindowRuns:
    """Records sorted by window, in runs that each share their windows."""

    batch: pa.RecordBatch
    window_spec: Windows
    # For each run, its number of records and the indices of its first and its last window.
    sizes: Times
    firsts: Times
    lasts: Times

    @classmethod
    def of(cls, batch: pa.RecordBatch, window_spec: Windows) -> "WindowRuns":
        labels = window_labels(times_of(batch), window_spec)
        if (order := rising_order(labels)) is not None:
            batch, labels = batch.take(order), labels[order]
        edges = edges_of(labels)
        times = times_of(batch)[edges[:-1]]
        return cls(
            batch,
            window_spec,
            np.diff(edges),
            window_spec.first_ending_after(times),
            window_spec.last_holding(times),
        )

    def __len__(self) -> int:
        return len(self.sizes)

    def ends(self) -> Iterator[range]:
        """Returns the ends of each run's windows."""
        return map(self.window_spec.ends, self.firsts.tolist(), self.lasts.tolist())

    def split(self, count: int) -> tuple["WindowRuns", "WindowRuns"]:
        """Returns the first `count` runs, and the rest."""
        rows = int(self.sizes[:count].sum())
        head, rest = (
            WindowRuns(
                batch, self.window_spec, self.sizes[part], self.firsts[part], self.lasts[part]
            )
            for batch, part in (
                (self.batch.slice(0, rows), slice(count)),
                (self.batch.slice(rows), slice(count, None)),
            )
        )
        return head, rest

    def split_small(self, stretches: int, records: int) -> tuple["WindowRuns", "WindowRuns"]:
        """Returns as many leading runs as fit both limits (at least one), and the rest."""
        fitting = np.searchsorted(np.cumsum(self.sizes[:stretches]), records, side="right")
        return self.split(max(int(fitting), 1))


def without_dictionaries(batch: pa.RecordBatch, but: str | None = None) -> pa.RecordBatch:
    """Decodes the columns that are dictionary arrays, except the one named by `but`."""
    for position, field in enumerate(batch.schema):
        if pa.types.is_dictionary(field.type) and field.name != but:
            batch = batch.set_column(position, field.name, batch[position].dictionary_decode())
    return batch


class Gatherer:
    def __init__(self, window_spec: Windows) -> None:
        self._window_spec = window_spec
        # Whole and fractional weights, for one, cannot share a batch.
        self._held = defaultdict[pa.Schema, list[pa.RecordBatch]](list)
        self._bytes = 0

    @property
    def is_full(self) -> bool:
        return self._bytes >= MOST_BYTES

    def add(self, batch: pa.RecordBatch) -> None:
        # Each block that is set aside would carry a whole dictionary.
        batch = without_dictionaries(batch)
        self.put_back(batch)
        self._bytes += batch.nbytes

    def put_back(self, batch: pa.RecordBatch) -> None:
        """Buffers records again that were taken too early. They do not count towards `is_full`."""
        self._held[batch.schema].append(batch)

    def take(self) -> list[WindowRuns]:
        self._bytes = 0
        return [
            WindowRuns.of(pa.concat_batches(self._held.pop(schema)), self._window_spec)
            for schema in list(self._held)
        ]
