"""Topics held in arrays, which the real sampler and judge read through a stand-in for Kafka."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyarrow as pa

from beam_moments.pipelines.survey.bookkeeping import owners
from beam_moments.pipelines.survey.reading import partitions
from beam_moments.pipelines.survey.reading.sampler import Sampler, SampleSpec
from beam_moments.pipelines.survey.topics import TopicJudge
from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.reading.fetcher import Fetched

MINUTE, HOUR = 60_000, 3_600_000
# 12:00 UTC.
NOW = 20_000 * 24 * HOUR + 12 * HOUR


@dataclass
class Log:
    """Records in the order in which they were written. A key of -1 is none."""

    keys: np.ndarray | None
    homes: np.ndarray
    count: int
    times: np.ndarray | None = None
    sizes: np.ndarray | int = 100
    # Which records retention or compaction has left.
    kept: np.ndarray | None = None
    compacted: bool = False
    # Which lie behind an open transaction, and which come only after the survey's first look.
    held: np.ndarray | None = None
    coming: np.ndarray | None = None
    # By default there is a limit on size.
    retention: dict = field(default_factory=dict)
    rows: list = field(init=False)

    @property
    def settings(self):
        return {"cleanup.policy": "compact" if self.compacted else "delete", **self.retention}

    def __post_init__(self):
        self.homes, size = np.asarray(self.homes, np.int64), len(self.homes)
        self.keys = np.full(size, -1) if self.keys is None else np.asarray(self.keys)
        self.times = evenly(size) if self.times is None else np.asarray(self.times, np.int64)
        self.sizes = np.broadcast_to(self.sizes, size).astype(np.int64)
        self.kept = np.ones(size, bool) if self.kept is None else self.kept
        self.held = np.zeros(size, bool) if self.held is None else self.held
        self.coming = np.zeros(size, bool) if self.coming is None else self.coming
        self.rows = [np.flatnonzero(self.homes == number) for number in range(self.count)]


def evenly(count, millis=HOUR - 1000, until=NOW):
    return np.linspace(until - millis, until, count, endpoint=False).astype(np.int64)


class StandIn:
    """It is the cluster, its clock and the fetcher at once. It fetches 3,000 records at a time."""

    def __init__(self, logs):
        self.logs, self.clock, self.client = logs, self, ClientSettings("stand-in")
        self.slept, self.forbidden, self.cursors, self.fetched = 0, set(), {}, Counter()

    def now(self):
        return NOW + round(self.slept * 1000)

    def ticks(self):
        return self.slept

    def sleep(self, seconds):
        self.slept += seconds

    def describe(self, topics):
        leaders = {name: dict.fromkeys(range(self.logs[name].count), True) for name in topics}
        self.topics = {name: SimpleNamespace(leaders=own) for name, own in leaders.items()}
        return self.topics

    def settings(self, topics):
        return {name: self.logs[name].settings for name in topics}

    def _each(self, partitions, answer):
        found = {}
        for topic, number in partitions:
            log = self.logs[topic]
            rows = log.rows[number]
            found[topic, number] = int(answer(log, rows if self.slept else rows[~log.coming[rows]]))
        return found

    def end_offsets(self, partitions, committed=True):
        return self._each(partitions, lambda log, rows: _first(log.held[rows] & committed))

    def first_offsets(self, partitions):
        return self._each(partitions, lambda log, rows: _first(log.kept[rows] | log.compacted))

    def offsets_at(self, partitions, millis, committed=True):
        def answer(log, rows):
            at = _first((log.times[rows] >= max(millis, 0)) & log.kept[rows])
            return at if at < _first(log.held[rows] & committed) else -1

        return self._each(partitions, answer)

    def newest_times(self, partitions):
        found = self._each(partitions, lambda log, rows: log.times[rows].max(initial=-1))
        return {partition: time for partition, time in found.items() if time >= 0}

    def close(self):
        pass

    def assign(self, sources):
        self.cursors |= {name: own[0] if own else None for name, own in sources.items()}

    def fetch(self, wait):
        wanted = {name: own for name, own in self.cursors.items() if own and not own.finished}
        return {name: self._next(cursor) for name, cursor in wanted.items()}

    def _next(self, cursor):
        log = self.logs[cursor.topic]
        rows = log.rows[cursor.partition][cursor.offset : min(cursor.offset + 3000, cursor.end)]
        rows = rows[: log.sizes[rows].cumsum().searchsorted(10**6) + 1]
        offsets = cursor.offset + np.flatnonzero(log.kept[rows])
        cursor.offset += len(rows)
        fetched = Fetched(offsets=offsets, reached={0: (cursor.offset, None)})
        if len(rows := rows[log.kept[rows]]):
            self.fetched[cursor.topic] += log.sizes[rows].sum()
            keys = log.keys[rows]
            columns = {
                "partition": pa.array(np.full(len(rows), cursor.partition, np.int32)),
                "offset": offsets,
                "timestamp": pa.array(log.times[rows], mask=log.times[rows] < 0),
                "key": pa.array(keys, mask=keys < 0).cast(pa.string()).cast(pa.binary()),
                "value_size": log.sizes[rows],
            }
            fetched.batch = pa.record_batch(columns)
        return fetched


def _first(flags):
    return flags.argmax() if flags.any() else len(flags)


def survey_all(logs, since=NOW - HOUR, until=None, max_bytes=10**9, top=10):
    """Returns the lines by topic."""
    kafka = StandIn(logs)
    judge = TopicJudge(Selection(("@key",)), RecordFormats(), top, UTC, owners(logs))
    with mock.patch.object(partitions, "Fetcher", lambda *_: kafka):
        samples = Sampler(kafka, SampleSpec(since, until, max_bytes)).samples(list(logs))
        return {line.topic: line for line in map(judge.line, samples)}


def survey(log, **options):
    return survey_all({"t": log}, **options)["t"]


def kinds(log, **options):
    return [finding.kind for finding in survey(log, **options).findings]


def texts(log, **options):
    return {finding.kind: finding.text for finding in survey(log, **options).findings}


def zipf(random, count, exponent=1.0, keys=5000):
    shares = np.arange(1, keys + 1.0) ** -exponent
    return random.choice(keys, count, p=shares / shares.sum())


def hashed(random, keys, count, **more):
    """A log in which each key has a partition, chosen at random."""
    return Log(keys, random.integers(count, size=keys.max() + 1)[keys], count, **more)
