"""A weighted sample of bounded size, whatever the order and the batches in which records come.

A record's priority is its weight over a uniform number, and those of highest priority are kept.
Each then had a chance of min(1, weight / threshold), where the threshold is the highest priority
left out, and weight / chance sums without bias over any subset. Duffield, Lund and Thorup,
"Priority sampling for estimation of arbitrary subset sums" (2007).
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.columns.buffers import Floats, Integers, list_offsets

# Rows are dropped once there are this many times too many, since dropping copies the others.
_SLACK = 1.5
# Small tables are joined up to this size, since each has an overhead for every column.
_MOST_TABLES, _TABLE_BYTES = 200, 2 * 2**20


def priorities(weights: Floats, parts: Integers, positions: Integers) -> Floats:
    """Draws each from its record's place alone, by SplitMix64, so that two runs agree."""
    mixed = ((parts << 48) + positions + 1).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    uniform: Floats = ((mixed >> np.uint64(11)).view(np.int64) + 1) / 2**53
    return np.abs(weights) / uniform


class PrioritySample:
    """Holds rows that have a `priority`. One that is not above `threshold` need not be added."""

    def __init__(self, most_rows: int, most_bytes: int) -> None:
        self.threshold = 0.0
        self._most_rows, self._most_bytes = most_rows, most_bytes
        self._tables: list[pa.Table] = []
        self._rows = self._bytes = 0

    def add(self, rows: dict[str, pa.Array]) -> None:
        """Columns that some batches lack are null there."""
        sizes = sum(map(_sizes, rows.values()))
        self._tables.append(pa.table({**rows, "bytes": sizes}))
        self._rows += len(self._tables[-1])
        self._bytes += int(np.sum(sizes))
        fullness = max(self._rows / self._most_rows, self._bytes / self._most_bytes)
        if fullness > _SLACK or len(self._tables) > _MOST_TABLES:
            self._trim()

    def rows(self, most_rows: int | None = None) -> pa.Table | None:
        """Returns the sample, first making it smaller for good if `most_rows` says so."""
        self._most_rows = min(self._most_rows, most_rows or self._most_rows)
        if self._rows > self._most_rows or self._bytes > self._most_bytes:
            self._trim()
        return _joined(self._tables) if self._tables else None

    def chances(self, weights: Floats) -> Floats:
        sizes = np.abs(weights)
        return sizes / np.maximum(sizes, self.threshold)

    def _trim(self) -> None:
        ranks, sizes = (
            np.concatenate([table[name].to_numpy() for table in self._tables])
            for name in ("priority", "bytes")
        )
        order = np.argsort(-ranks)
        fitting = int(np.searchsorted(np.cumsum(sizes[order]), self._most_bytes, "right"))
        if (count := max(min(fitting, self._most_rows), 1)) < len(order):
            self.threshold = float(ranks[order[count]])
        kept = ranks > self.threshold
        self._rows, self._bytes = int(kept.sum()), int(sizes[kept].sum())
        # A table at a time, so that the sample is never held twice.
        old, self._tables, waiting, size = self._tables[::-1], [], [], 0
        while old:
            table = old.pop()
            waiting.append(table.filter(table["priority"].to_numpy() > self.threshold))
            size += waiting[-1]["bytes"].to_numpy().sum()
            if size > _TABLE_BYTES or not old:
                self._tables.append(_joined(waiting).combine_chunks())
                waiting, size = [], 0


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="default")


def _sizes(values: pa.Array) -> Integers | int:
    """About how many bytes each row takes."""
    if pa.types.is_list(values.type):
        inner = np.broadcast_to(_sizes(elements := values.flatten()), len(elements))
        return 4 + np.diff(np.append(0, np.cumsum(inner))[list_offsets(values)])
    if pa.types.is_struct(values.type):
        return sum(map(_sizes, values.flatten()))
    if values.type in (pa.binary(), pa.string()):
        lengths: Integers = pc.binary_length(values).fill_null(0).to_numpy().astype(np.int64)
        return 4 + lengths
    return 8
