"""Reads parts of many partitions side by side, with one consumer and in bounded memory."""

import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa
from confluent_kafka import KafkaException

from beam_moments.transforms.kafka.client.cluster import REQUEST_SECONDS, Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import NotAuthorisedError
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Fetcher
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.spec import ReadSpec

AT_ONCE = 64
FORBIDDEN = "not authorised: ask for the Read and Describe ACLs on this topic"
DELETED = "the topic has been deleted"
TRIMMED = "its records were deleted while they were being read: try again"

# What is fetched past the end of a slice is wasted, so little is fetched ahead. The client also
# unpacks a whole answer at once, however well it was compressed, so answers are kept small.
_PREFETCH = {
    "queued.max.messages.kbytes": "8192",
    "queued.min.messages": "2000",
    "fetch.message.max.bytes": "65536",
    "fetch.queue.backoff.ms": "2",
    "fetch.wait.max.ms": "10",
}
# The client wants the first to be no less than the second, which is otherwise for producers.
_SMALL_ANSWERS = {"fetch.max.bytes": "131072", "message.max.bytes": "131072"}
# How many are taken from the client at a time.
_MESSAGES = 400
# A deleted topic gives no error, only silence. After so many seconds of it, the brokers are asked.
_SUSPICIOUS_SECONDS = 2.0


class PartitionRead(ABC):
    """What has been read of one partition. A subclass chooses the offsets."""

    _forbidden = FORBIDDEN

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.batches: list[pa.RecordBatch] = []
        self.failure: str | None = None
        self.heard_at, self.trouble = time.monotonic(), "the broker was too slow"

    @property
    def cursors(self) -> list[Cursor]:
        """Where to read on. It is empty once the read has ended or failed."""
        wanted = None if self.failure else self._wanted()
        return [Cursor(*self.partition, *wanted)] if wanted else []

    def take(self, fetched: Fetched) -> bool:
        """Keeps what is wanted. Returns whether the fetcher must be given `cursors` anew."""
        self.trouble = next(iter(fetched.errors.values()), self.trouble)
        if error := fetched.failure:
            self.failure = self._forbidden if isinstance(error, NotAuthorisedError) else str(error)
        elif fetched.out_of_range:
            self.failure = TRIMMED
        if self.failure or not fetched.reached:
            return bool(self.failure)
        self.heard_at = time.monotonic()
        return self._keep(fetched, fetched.reached[0][0])

    @abstractmethod
    def _wanted(self) -> tuple[int, int] | None:
        """Returns the next offset to read, and the one to stop at."""

    @abstractmethod
    def _keep(self, fetched: Fetched, reached: int) -> bool:
        """As `take`, for what has come of the offsets below `reached`."""


_Read = TypeVar("_Read", bound=PartitionRead)


def read_side_by_side(
    cluster: Cluster,
    columns: tuple[str, ...],
    reads: Iterator[_Read | None],
    deadline: float,
    late: str,
) -> Generator[_Read, None, None]:
    """Yields each read once it has ended or failed. Those left at the deadline fail as `late`.

    A read is taken from `reads` only when there is room for it. None there means "not yet".
    """
    given = cluster.client.config
    small = {} if given.keys() & _SMALL_ANSWERS else _SMALL_ANSWERS
    client = replace(cluster.client, config={**_PREFETCH, **small, **given})
    active: dict[str, _Read] = {}
    more, asked_at = True, time.monotonic()
    with closing(Fetcher(ReadSpec((), client, columns), _MESSAGES)) as fetcher:
        while more or active:
            fetched = fetcher.fetch(0.005) if active else {}
            moved = {name for name in fetched.keys() & active if active[name].take(fetched[name])}
            try:
                while len(active) < AT_ONCE and (read := next(reads)):
                    read.heard_at = time.monotonic()
                    active[str(read.partition)] = read
                    moved.add(str(read.partition))
            except StopIteration:
                more = False
            if (now := time.monotonic()) > asked_at + _SUSPICIOUS_SECONDS:
                _fail_deleted(cluster, active.values())
                asked_at = time.monotonic()
            for name, read in active.items():
                silent = now - read.heard_at > REQUEST_SECONDS
                if (now > deadline or (silent and not fetched)) and read.cursors:
                    read.failure = f"not read in time: {read.trouble}" if silent else late
                if read.failure:
                    moved.add(name)
            if moved:
                cursors = {name: active[name].cursors for name in moved}
                fetcher.assign(cursors)
                paused = time.monotonic()
                yield from (active.pop(name) for name, own in cursors.items() if not own)
                # The caller's time is no silence of the brokers.
                for read in active.values():
                    read.heard_at += time.monotonic() - paused


def _fail_deleted(cluster: Cluster, reads: Iterable[PartitionRead]) -> None:
    if silent := [r for r in reads if time.monotonic() - r.heard_at > _SUSPICIOUS_SECONDS]:
        with suppress(KafkaException):
            names = set(cluster.names(_SUSPICIOUS_SECONDS))
            for read in silent:
                if read.partition[0] not in names:
                    read.failure = DELETED
