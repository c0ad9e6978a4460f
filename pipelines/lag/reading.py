"""Reads the slices of many backlogs, within bounds on time, records and bytes."""

import time
from collections.abc import Generator, Iterator, Mapping

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.lag.positions import Log
from beam_moments.pipelines.lag.slices import Slices
from beam_moments.pipelines.survey.reading.partitions import PartitionRead, read_side_by_side
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.reading.columns import COLUMNS
from beam_moments.transforms.kafka.reading.fetcher import Fetched

_SECONDS = 45.0
# For all partitions together, and the least and the most for one.
_ALL_RECORDS, _LEAST_RECORDS, _RECORDS = 2_000_000, 500, 200_000
_ALL_BYTES, _LEAST_BYTES, _BYTES = 512 * 2**20, 4 * 2**20, 64 * 2**20
_LATE = "there was no time left: name fewer groups"


class BacklogRead(PartitionRead):
    """What has been read of one partition, for backlogs that begin at `starts`."""

    _forbidden = "not authorised: ask for the Read ACL on this topic"

    def __init__(self, partition: Partition, log: Log, starts: set[int], records: int, size: int):
        super().__init__(partition)
        self.log, self.starts, self._most_bytes = log, starts, size
        self._plan(records)

    def _plan(self, records: int) -> None:
        self.slices = Slices.plan(self.log, self.starts, records)
        self.batches = []
        # By start, the first record from there on, whether or not a slice holds it.
        self.heads: dict[int, pa.RecordBatch] = {}
        self.next: int | None = int(self.slices.edges[0])
        self._bytes = 0

    def _wanted(self) -> tuple[int, int] | None:
        """It runs to the log's end, to find the record that follows a gap."""
        return None if self.next is None else (self.next, self.log.stable)

    def _keep(self, fetched: Fetched, reached: int) -> bool:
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
) -> Generator[BacklogRead, None, None]:
    """Yields each partition once it has been read or has failed, the longest backlogs first."""
    waiting = sorted(wanted, key=lambda p: wanted[p][0].stable - min(wanted[p][1]))
    size = min(max(_ALL_BYTES // len(wanted), _LEAST_BYTES), _BYTES)
    deadline = time.monotonic() + _SECONDS

    def reads() -> Iterator[BacklogRead]:
        while waiting:
            # A run that is behind schedule reads less of each partition.
            pace = min((deadline - time.monotonic()) / _SECONDS * len(wanted) / len(waiting), 1)
            records = max(int(min(_ALL_RECORDS / len(wanted), _RECORDS) * pace**3), _LEAST_RECORDS)
            partition = waiting.pop()
            yield BacklogRead(partition, *wanted[partition], records, size)

    columns = tuple(name for name in COLUMNS if headers or name != "headers")
    return read_side_by_side(cluster, columns, reads(), deadline, _LATE)
