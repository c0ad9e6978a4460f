"""Reads the newest records of many topics, within a bound on time, records and bytes."""

import threading
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import KafkaException

from beam_moments.pipelines.survey.stretch import Offsets, Stretch
from beam_moments.transforms.kafka.client.cluster import OFFLINE, REQUEST_SECONDS, Cluster
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.errors import KafkaAccessError, NotAuthorisedError
from beam_moments.transforms.kafka.reading.fetcher import Fetcher
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.spec import ReadSpec

_SECONDS = 50.0
# For the whole survey, and for one topic.
_ALL_RECORDS, _RECORDS = 4_000_000, 200_000
_ALL_BYTES, _BYTES = 2**30, 64 * 2**20
_LEAST_RECORDS = 500
_READERS = 6
_PREFETCH = {"queued.max.messages.kbytes": "8192"}
_FORBIDDEN = "not authorised: ask for the Read and Describe ACLs on this topic"


@dataclass(frozen=True)
class Sample:
    topic: str
    # The span that was asked for, and the part of it that was read.
    whole: Stretch
    read: Stretch
    # With partition, timestamp (epoch milliseconds), key and size. None if there are none.
    records: pa.Table | None

    @property
    def partitions(self) -> int:
        return len(self.whole.ends)

    @property
    def partial(self) -> bool:
        return self.read.size < self.whole.size

    @property
    def ragged(self) -> bool:
        """Whether the partitions may have been read over different spans of time."""
        return self.partial and not self.read.aligned


@dataclass(frozen=True)
class Unreadable:
    topic: str
    partitions: int
    reason: str


class _TooLargeError(Exception):
    def __init__(self, fitting: int) -> None:
        self.fitting = fitting


class Sampler:
    """Samples topics. With `payloads`, the records keep their values and headers too."""

    def __init__(self, cluster: Cluster, since: int, *, payloads: bool = False) -> None:
        self._cluster, self._since, self._payloads = cluster, since, payloads
        client = replace(cluster.client, config={**_PREFETCH, **cluster.client.config})
        columns = ("partition", "timestamp", "key", "value", *["headers"] * payloads)
        self._spec = ReadSpec((), client, columns)
        self._deadline = time.monotonic() + _SECONDS
        self._own = threading.local()
        self._fetchers: list[Fetcher] = []

    def samples(self, topics: Sequence[str]) -> Generator[Sample | Unreadable, None, None]:
        """Yields one result for each topic, in any order. Only a few are in memory at a time."""
        busy = {}
        for topic, whole in self._locate(topics).items():
            if isinstance(whole, str):
                described = self._cluster.topics.get(topic)
                yield Unreadable(topic, len(described.leaders) if described else 0, whole)
            elif whole.size:
                busy[topic] = whole
            else:
                yield Sample(topic, whole, whole, None)
        pool = ThreadPoolExecutor(_READERS)
        try:
            yield from self._share_out(pool, busy)
        finally:
            self._deadline = 0
            pool.shutdown(cancel_futures=True)
            for fetcher in self._fetchers:
                fetcher.close()

    def _locate(self, topics: Sequence[str]) -> dict[str, Stretch | str]:
        """Returns each topic's offset ranges, or why it has none. Requests cover all the topics."""
        cluster = self._cluster
        try:
            described = cluster.describe(topics)
        except KafkaException as error:
            raise KafkaAccessError(f"cannot look up the topics: {error.args[0].str()}") from None
        found: dict[str, Stretch | str] = {}
        online = {}
        for name, topic in described.items():
            if topic is None:
                found[name] = _FORBIDDEN if name in cluster.forbidden else "it has been deleted"
            elif offline := [(name, n) for n, leader in topic.leaders.items() if not leader]:
                found[name] = f"{name_partitions(offline)}: {OFFLINE}"
            else:
                online[name] = [(name, n) for n in topic.leaders]
        while True:
            partitions = [partition for each in online.values() for partition in each]
            try:
                ends = cluster.end_offsets(partitions)
                until = cluster.clock.now()
                starts, unindexed = self._starts(ends)
                break
            except KafkaAccessError as error:
                if not error.topics & online.keys():
                    raise
                for name in error.topics & online.keys():
                    found[name] = str(error)
                    del online[name]
        for name, own in online.items():
            aligned = unindexed.isdisjoint(own)
            unplaced = Stretch(self._since, until, {}, {p: ends[p] for p in own}, aligned)
            found[name] = unplaced.starting(self._since, starts)
        return found

    def _starts(self, ends: Offsets) -> tuple[Offsets, set[Partition]]:
        """Returns start offsets, and the partitions that are read whole for lack of timestamps."""
        starts = self._cluster.offsets_at(ends, self._since)
        quiet = [p for p, end in ends.items() if end and starts[p] < 0]
        timeless = [p for p, at in self._cluster.offsets_at(quiet, 0).items() if at < 0]
        firsts = self._cluster.first_offsets(timeless)
        return starts | firsts, {p for p, first in firsts.items() if first < ends[p]}

    def _share_out(
        self, pool: ThreadPoolExecutor, busy: dict[str, Stretch]
    ) -> Iterator[Sample | Unreadable]:
        """Samples the topics smallest first, so the record budget they leave goes to the others."""
        running: set[Future[Sample | Unreadable]] = set()
        records_left, size = _ALL_RECORDS, min(_BYTES, _ALL_BYTES // max(len(busy), 1))
        for done, topic in enumerate(sorted(busy, key=lambda name: busy[name].size)):
            if len(running) >= _READERS:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (each.result() for each in finished)
            left = len(busy) - done
            # A survey that is behind schedule reads less of each topic.
            pace = min((self._deadline - time.monotonic()) / _SECONDS * len(busy) / left, 1)
            limit = max(int(min(_RECORDS, records_left // left) * pace**3), _LEAST_RECORDS)
            records_left -= min(limit, busy[topic].size)
            running.add(pool.submit(self._sample, topic, busy[topic], limit, size))
        yield from (each.result() for each in running)

    def _sample(self, topic: str, whole: Stretch, limit: int, size: int) -> Sample | Unreadable:
        offsets_at = partial(self._cluster.offsets_at, list(whole.ends))
        stretch = whole
        try:
            while time.monotonic() < self._deadline:
                stretch = stretch.narrowed(limit, offsets_at)
                try:
                    return Sample(topic, whole, stretch, self._read(topic, stretch, size))
                except _TooLargeError as error:
                    limit = error.fitting
            reason = "the survey ran out of time before this topic: survey it by name"
        except KafkaAccessError as error:
            reason = _FORBIDDEN if isinstance(error, NotAuthorisedError) else str(error)
            # If no broker answers any more, the survey fails rather than blame each topic.
            self._cluster.connect(topic)
        return Unreadable(topic, len(whole.ends), reason)

    def _read(self, topic: str, stretch: Stretch, most_bytes: int) -> pa.Table | None:
        if not hasattr(self._own, "fetcher"):
            self._own.fetcher = Fetcher(self._spec)
            self._fetchers.append(self._own.fetcher)
        fetcher: Fetcher = self._own.fetcher
        cursors = [Cursor(*p, stretch.starts[p], end) for p, end in stretch.ends.items()]
        batches, count, size, trouble = [], 0, 0, "the brokers were too slow"
        give_up = time.monotonic() + REQUEST_SECONDS
        # A consumer that has not looked a topic up waits a second before it does.
        fetcher.assign({topic: cursors}, [topic])
        try:
            while not all(cursor.finished for cursor in cursors):
                if time.monotonic() > min(give_up, self._deadline):
                    raise KafkaAccessError(f"not read in time: {trouble}")
                if (fetched := fetcher.fetch(0.02).get(topic)) is None:
                    continue
                if fetched.failure:
                    raise fetched.failure
                if fetched.out_of_range:
                    raise KafkaAccessError("its records were deleted while they were being read")
                trouble = next(iter(fetched.errors.values()), trouble)
                fetched.move(cursors)
                if fetched.batch is not None:
                    batch = self._measured(fetched.batch)
                    count += batch.num_rows
                    size += pc.sum(batch["size"]).as_py()
                    batches.append(batch.filter(pc.greater_equal(batch["timestamp"], self._since)))
                    fitting = max(most_bytes * count // max(size, 1), len(cursors))
                    if size > most_bytes // 4 and stretch.size > 2 * fitting:
                        raise _TooLargeError(fitting)
        finally:
            fetcher.assign({topic: []})
        return pa.Table.from_batches(batches) if any(map(len, batches)) else None

    def _measured(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        lengths = (pc.binary_length(columns[side]).fill_null(0) for side in ("key", "value"))
        columns["size"] = pc.add(*lengths).cast(pa.int64())
        # A record with no time lies among those of the span, so it counts as one of them.
        columns["timestamp"] = columns["timestamp"].cast(pa.int64()).fill_null(max(self._since, 0))
        if not self._payloads:
            del columns["value"]
        return pa.record_batch(columns)
