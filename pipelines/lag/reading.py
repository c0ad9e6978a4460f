"""Reads the slices of many partitions side by side, within bounds on time, records and bytes."""

import time
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.lag.positions import Log
from beam_moments.pipelines.lag.slices import Slices
from beam_moments.transforms.kafka.client.cluster import REQUEST_SECONDS, Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import NotAuthorisedError
from beam_moments.transforms.kafka.reading.columns import COLUMNS
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Fetcher
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.spec import ReadSpec

_SECONDS = 45.0
# For all partitions together, and the least and the most for one.
_ALL_RECORDS, _LEAST_RECORDS, _RECORDS = 2_000_000, 500, 200_000
_ALL_BYTES, _LEAST_BYTES, _BYTES = 512 * 2**20, 4 * 2**20, 64 * 2**20
_AT_ONCE = 64
# What is fetched past the end of a slice is wasted, so little is fetched ahead.
_PREFETCH = {
    "queued.max.messages.kbytes": "8192",
    "queued.min.messages": "2000",
    "fetch.message.max.bytes": "65536",
    "fetch.queue.backoff.ms": "2",
    "fetch.wait.max.ms": "10",
}
_FORBIDDEN = "not authorised: ask for the Read ACL on this topic"


class PartitionRead:
    """What has been read of one partition, for backlogs that begin at `starts`."""

    def __init__(self, partition: Partition, log: Log, starts: set[int], records: int, size: int):
        self.partition, self.log, self.starts, self._most_bytes = partition, log, starts, size
        self.failure: str | None = None
        self.heard_at, self.trouble = time.monotonic(), "the broker was too slow"
        self._plan(records)

    def _plan(self, records: int) -> None:
        self.slices = Slices.plan(self.log, self.starts, records)
        self.batches: list[pa.RecordBatch] = []
        # By start, the first record from there on, whether or not a slice holds it.
        self.heads: dict[int, pa.RecordBatch] = {}
        self.next: int | None = int(self.slices.edges[0])
        self._bytes = 0

    @property
    def cursors(self) -> list[Cursor]:
        """Where to read on. It runs to the log's end, to find the record that follows a gap."""
        if self.failure or self.next is None:
            return []
        return [Cursor(*self.partition, self.next, self.log.stable)]

    def take(self, fetched: Fetched) -> bool:
        """Keeps what the slices hold. Returns whether the fetcher must be given `cursors` anew."""
        self.trouble = next(iter(fetched.errors.values()), self.trouble)
        if error := fetched.failure:
            self.failure = _FORBIDDEN if isinstance(error, NotAuthorisedError) else str(error)
        elif fetched.out_of_range:
            self.failure = "its records were deleted while they were being read: try again"
        if self.failure or not fetched.reached:
            return bool(self.failure)
        self.heard_at, (reached, _) = time.monotonic(), fetched.reached[0]
        if (batch := fetched.batch) is not None:
            for start in self.starts - self.heads.keys():
                if start < reached and (row := fetched.offsets.searchsorted(start)) < len(batch):
                    self.heads[start] = batch.take([row])
            kept = batch.take(np.flatnonzero(self.slices.holds(fetched.offsets)))
            self.batches.append(kept)
            self._bytes += kept.nbytes
            if len(kept) and self._bytes > self._most_bytes and self.slices.widths.max() > 1:
                fitting = self._most_bytes * len(kept) // kept.nbytes
                self._plan(min(fitting, int(self.slices.widths.sum())) // 2)
                return True
        self.next = self.slices.next_from(reached)
        return self.next != reached


def read_partitions(
    cluster: Cluster, wanted: Mapping[Partition, tuple[Log, set[int]]], *, headers: bool
) -> Generator[PartitionRead, None, None]:
    """Yields each partition once it has been read or has failed, the longest backlogs first."""
    waiting = sorted(wanted, key=lambda p: wanted[p][0].stable - min(wanted[p][1]))
    size = min(max(_ALL_BYTES // len(wanted), _LEAST_BYTES), _BYTES)
    client = replace(cluster.client, config={**_PREFETCH, **cluster.client.config})
    columns = tuple(name for name in COLUMNS if headers or name != "headers")
    active: dict[str, PartitionRead] = {}
    deadline = time.monotonic() + _SECONDS
    with closing(Fetcher(ReadSpec((), client, columns))) as fetcher:
        while waiting or active:
            fetched, left = fetcher.fetch(0.005), deadline - time.monotonic()
            moved = {name for name in fetched.keys() & active if active[name].take(fetched[name])}
            while waiting and len(active) < _AT_ONCE:
                # A run that is behind schedule reads less of each partition.
                pace = min(left / _SECONDS * len(wanted) / len(waiting), 1)
                records = int(min(_ALL_RECORDS / len(wanted), _RECORDS) * pace**3)
                partition = waiting.pop()
                read = PartitionRead(
                    partition, *wanted[partition], max(records, _LEAST_RECORDS), size
                )
                active[str(partition)] = read
                moved.add(str(partition))
            for name, read in active.items():
                silent = time.monotonic() - read.heard_at > REQUEST_SECONDS
                if (left < 0 or (silent and not fetched)) and read.cursors:
                    late = "there was no time left: name fewer groups"
                    read.failure = f"not read in time: {read.trouble}" if silent else late
                    moved.add(name)
            if moved:
                cursors = {name: active[name].cursors for name in moved}
                fetcher.assign(cursors)
                paused = time.monotonic()
                yield from (active.pop(name) for name, own in cursors.items() if not own)
                # The caller's time is no silence of the brokers.
                for read in active.values():
                    read.heard_at += time.monotonic() - paused
