"""Reads one partition's part of a span: whole, or in slices that are spread over it."""

import time
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from random import Random
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.pipelines.survey.reading.budget import TopicBudget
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
    """Reads the planned slices. To keep within the budget and `seconds`, it narrows or skips some.

    A slice's width follows from the sizes of the records before it, and not from its own: cutting
    slices where they are full would leave out large records, or favour them.
    The batches gain `size`, the bytes of key and value.
    """

    def __init__(
        self, partition: Partition, planned: Sequence[Slice], budget: TopicBudget, seconds: float
    ) -> None:
        super().__init__(partition)
        # What has been read.
        self.slices: list[Slice] = []
        self._planned, self._budget = planned, budget
        self._seconds, self._began = seconds, time.monotonic()
        # Which planned slice is being read, the part of it that is wanted, and the next offset.
        self._at, self._slice, self._next = 0, planned[0], planned[0].begin
        self._stop = self._end_of_run()
        # The fractions of a record that skipped slices have left.
        self._credit = 0.0
        # Of all that has been fetched, kept or not, and the mean size in the last fetch.
        self._bytes, self._records, self._last_mean = 0, 0, 1.0

    def _wanted(self) -> tuple[int, int] | None:
        return (self._next, self._stop) if self._at < len(self._planned) else None

    def _keep(self, fetched: Fetched, reached: int) -> bool:
        batch, offsets = fetched.batch, fetched.offsets.tolist()
        sizes = np.zeros(0, np.int64) if batch is None else _sizes(batch)
        totals, kept = [0, *sizes.cumsum().tolist()], np.zeros(len(sizes), bool)
        if len(sizes) and self._wanted():
            self._bytes, self._records = self._bytes + totals[-1], self._records + len(sizes)
            self._last_mean = totals[-1] / len(sizes)
            self._reconsider()
        while self._at < len(self._planned) and self._next < reached:
            stop = min(self._slice.stop, reached)
            low, high = bisect_left(offsets, self._next), bisect_left(offsets, stop)
            kept[low:high] = True
            self._budget.keep(totals[high] - totals[low])
            if self._next > self._slice.begin:
                self.slices.pop()
            self.slices.append(Slice(self._slice.begin, stop))
            self._next = stop
            is_long = stop - self._slice.begin > _UNHURRIED_OFFSETS
            if stop == self._slice.stop or (is_long and self._is_late()):
                self._move_on()
        if batch is not None and kept.any():
            batch = batch.append_column("size", pa.array(sizes))
            self.batches.append(batch.take(np.flatnonzero(kept)))
        if not self._wanted():
            return True
        if self._next == reached < self._stop:
            return False
        self._stop = self._end_of_run()
        return True

    def _width(self) -> float:
        """Returns how many offsets of the present planned slice the budget allows."""
        (begin, stop), mean = self._planned[self._at], self._bytes / max(self._records, 1)
        # The records may have grown, which the mean of them all is slow to show.
        mean = max(mean, self._last_mean * self._budget.is_spent, 1)
        return self._budget.width(stop - begin, mean)

    def _reconsider(self) -> None:
        """Narrows the present slice if the records have proved far larger than was thought."""
        begin, stop = self._slice
        if (width := self._width()) < (stop - begin) / 2:
            self._slice = Slice(begin, max(begin + int(width), self._next + 1))

    def _is_late(self) -> bool:
        """Whether the time up to the end of the present slice has been spent."""
        return time.monotonic() - self._began > self._seconds * (self._at + 1) / len(self._planned)

    def _move_on(self) -> None:
        """Goes to the next slice for which there are bytes and time."""
        last = len(self._planned) - 1
        furthest = min(self._at + len(self._planned) // _FEWEST_SLICES, last)
        while True:
            self._budget.leave(self._planned[self._at].stop - self._planned[self._at].begin)
            self._at += 1
            if self._at > last:
                return
            begin, stop = self._planned[self._at]
            # Reading straight on costs little, and it keeps a small partition whole.
            if self._next < begin and self._at < furthest and self._is_late():
                continue
            if (allowed := self._width()) < 1:
                self._credit += allowed
                if self._credit < 1 and not (self._at == last and len(self.slices) > 2):
                    continue
                self._credit -= 1
            # The last slice keeps its end, which has the newest records.
            width = max(int(allowed), 1)
            begin = stop - width if self._at == last else begin
            self._slice, self._next = Slice(begin, begin + width), begin
            return

    def _end_of_run(self) -> int:
        """Returns where the slices that touch the present one end."""
        if self._slice != self._planned[self._at]:
            return self._slice.stop
        for before, after in pairwise(self._planned[self._at :]):
            if before.stop < after.begin:
                return before.stop
        return self._planned[-1].stop


def _sizes(batch: pa.RecordBatch) -> Integers:
    keys = pc.binary_length(batch["key"]).fill_null(0)
    return np.asarray(pc.add(keys, batch[VALUE_SIZE]), np.int64)
