"""Reads one partition's part of a span: whole, or in slices that are spread over it."""

import time
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from random import Random
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.survey.reading.extents import Integers
from beam_moments.pipelines.survey.reading.partitions import PartitionRead
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.reading.columns import VALUE_SIZE
from beam_moments.transforms.kafka.reading.fetcher import Fetched

# However late a read is, it keeps so many slices, and reads so many offsets in a row.
_FEWEST_SLICES, _UNHURRIED_OFFSETS = 4, 1_000


class Slice(NamedTuple):
    begin: int
    stop: int


@dataclass
class Reserve:
    """Bytes that any partition of a topic may draw on, so that a topic which fits is not cut."""

    left: float


def spread(start: int, end: int, records: int, count: int) -> list[Slice]:
    """Returns up to `count` slices with about so many offsets in all, one in each even section.

    The first and the last lie at the ends, which tells when the records begin and stop. The others
    lie at random in their sections, so that they keep step with no rhythm of the traffic.
    """
    if not (count := min(count, end - start)):
        return []
    edges = [start + (end - start) * n // count for n in range(count + 1)]
    if records >= end - start:
        return [Slice(*section) for section in pairwise(edges)]
    random, slices = Random(end), []
    for low, high in pairwise(edges):
        room = max(high - low - max(records // count, 1), 0)
        skipped = 0 if low == start else room if high == end else random.randint(0, room)
        slices.append(Slice(low + skipped, high - room + skipped))
    return slices


class SlicedRead(PartitionRead):
    """Reads the planned slices. To keep within `most_bytes` and `seconds`, it cuts or skips some.

    The batches gain `size`, the bytes of key and value.
    """

    def __init__(
        self,
        partition: Partition,
        planned: Sequence[Slice],
        most_bytes: float,
        reserve: Reserve,
        seconds: float,
    ) -> None:
        super().__init__(partition)
        # What has been read.
        self.slices: list[Slice] = []
        self.bytes = 0
        self._planned = list(planned)
        self._reserve, self._drawn = reserve, 0.0
        self._most_bytes, self._seconds, self._began = most_bytes, seconds, time.monotonic()
        # By planned slice: the share of the bytes and of the time that may be spent by its end.
        widths = list(accumulate(stop - begin for begin, stop in planned))
        self._shares = [width / widths[-1] for width in widths]
        self._at, self._next = 0, planned[0].begin
        self._stop = self._end_of_run()

    def _wanted(self) -> tuple[int, int] | None:
        return (self._next, self._stop) if self._at < len(self._planned) else None

    def _keep(self, fetched: Fetched, reached: int) -> bool:
        batch, offsets = fetched.batch, fetched.offsets.tolist()
        sizes = np.zeros(0, np.int64) if batch is None else _sizes(batch)
        totals = np.append(0, sizes.cumsum())
        kept = np.zeros(len(sizes), bool)
        while self._at < len(self._planned) and self._next < reached:
            begin, planned_stop = self._planned[self._at]
            stop = min(planned_stop, reached)
            low, high = bisect_left(offsets, self._next), bisect_left(offsets, stop)
            allowed = self._most_bytes * self._shares[self._at] + self._drawn - self.bytes
            excess = max(float(totals[high] - totals[low]) - allowed, 0)
            if not (too_large := excess > self._reserve.left):
                self._reserve.left -= excess
                self._drawn += excess
            else:
                # Ending a slice with the record that overfills it would favour large records.
                fitting = int(totals.searchsorted(totals[low] + allowed, "right")) - 1
                high, whole = max(fitting, low + (self._next == begin)), high
                stop = offsets[high] if high < whole else stop
            kept[low:high] = True
            self.bytes += int(totals[high] - totals[low])
            if self._next > begin:
                self.slices.pop()
            self.slices.append(Slice(begin, stop))
            self._next = stop
            if stop == planned_stop:
                self._move_on(None)
            elif too_large or (stop - begin > _UNHURRIED_OFFSETS and self._is_late(self._at)):
                self._move_on(stop - begin)
        if batch is not None and kept.any():
            batch = batch.append_column("size", pa.array(sizes))
            self.batches.append(batch.take(np.flatnonzero(kept)))
        if self._next == reached and reached < self._stop and self._wanted():
            return False
        self._stop = self._end_of_run()
        return True

    def _is_late(self, at: int) -> bool:
        """Whether the time up to the end of this slice has been spent."""
        return time.monotonic() - self._began > self._seconds * self._shares[at]

    def _move_on(self, cut_to: int | None) -> None:
        """Goes to the next slice whose bytes and time are not spent, from one of this width."""
        last, reached = len(self._planned) - 1, self._next
        furthest = min(self._at + len(self._planned) // _FEWEST_SLICES, last)
        spent = (self.bytes - self._drawn) / self._most_bytes
        self._at = max(self._at + 1, bisect_left(self._shares, spent))
        if self._at > last:
            return
        # Reading straight on costs little, and it keeps a small partition whole.
        if reached < self._planned[self._at].begin:
            while self._at < furthest and self._is_late(self._at):
                self._at += 1
        begin, stop = self._planned[self._at]
        if cut_to:
            # It too would be cut. The last slice keeps its end, which has the newest records.
            width = min(stop - begin, cut_to if self._at == last else 2 * cut_to)
            begin, stop = (stop - width, stop) if self._at == last else (begin, begin + width)
            self._planned[self._at] = Slice(begin, stop)
        self._next = begin

    def _end_of_run(self) -> int:
        """Returns where the slices that touch the present one end."""
        for before, after in pairwise(self._planned[self._at :]):
            if before.stop < after.begin:
                return before.stop
        return self._planned[-1].stop


def _sizes(batch: pa.RecordBatch) -> Integers:
    keys = pc.binary_length(batch["key"]).fill_null(0)
    return np.asarray(pc.add(keys, batch[VALUE_SIZE]), np.int64)
