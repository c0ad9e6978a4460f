"""Finds which offsets of each topic lie in a span of time. Each request covers all the topics."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaException
from numpy.typing import NDArray

from beam_moments.pipelines.survey.reading.partitions import DELETED, FORBIDDEN
from beam_moments.transforms.kafka.client.cluster import OFFLINE, Cluster
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.errors import KafkaAccessError

Integers = NDArray[np.int64]

# How long a topic is watched, to see a transaction end or a backfill go on.
_WATCH_MILLIS = 2_000
# A backfill is judged by what came while it was watched, or else by so many of its newest offsets.
_BACKFILL_OFFSETS = 1_000
# A producer's clock may be this far ahead.
SKEW_MILLIS = 60_000
# The brokers' default for transaction.max.timeout.ms.
_LONGEST_TRANSACTION = 15 * 60_000
# Producers may take this long to commit. A younger transaction matters only if it hides most of
# the span, or far more of some partitions than of others.
_USUAL_TRANSACTION = 5 * 60_000
_MUCH_HELD, _MOST_HELD, _FEWEST_HELD = 0.25, 2 / 3, 50


class Unreadable(NamedTuple):
    topic: str
    partitions: int
    reason: str


@dataclass(frozen=True)
class Extent:
    """One topic's offsets from `since` to `until`, in epoch milliseconds, by partition."""

    topic: str
    since: int
    until: int
    # Whether the span ends now.
    live: bool
    # The oldest offset that is kept, and those of the span that can be read.
    firsts: Integers
    starts: Integers
    ends: Integers
    # How many more of the span's offsets lie behind an open transaction.
    held: Integers
    # Whether such a transaction has stayed open, and is old or holds much.
    blocked: bool = False
    # For a topic with nothing in the span: its latest timestamp, if the brokers give one.
    newest: int | None = None
    # For a backfill, whose timestamps are too old for the span: the offsets that came in the span.
    arrived: int = 0

    @property
    def sizes(self) -> Integers:
        return self.ends - self.starts

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @property
    def is_partly_held(self) -> bool:
        """Whether open transactions hold back more than the last moments of the span."""
        return self.blocked or 20 * int(self.held.sum()) > self.size

    @property
    def partitions(self) -> list[Partition]:
        return [(self.topic, number) for number in range(len(self.ends))]


class Locator:
    """Locates the span from `since` to `until` in topics. An `until` of None means now."""

    def __init__(self, cluster: Cluster, since: int, until: int | None) -> None:
        self._cluster, self._since, self._until = cluster, since, until

    def locate(self, topics: Collection[str]) -> list[Extent | Unreadable]:
        """Looks a second time at the topics with partitions that seem idle, or held up."""
        first, clock = self.look(topics), self._cluster.clock
        looked_at = clock.ticks()
        doubted = {
            name: each
            for name, each in first.items()
            if isinstance(each, Extent)
            and (each.held.any() or (each.live and each.ends[each.sizes == 0].any()))
        }
        if not doubted:
            return list(first.values())
        asked = [p for each in doubted.values() if not each.size for p in each.partitions]
        newest = self._cluster.newest_times(asked)
        clock.sleep(max(looked_at + _WATCH_MILLIS / 1000 - clock.ticks(), 0))
        for name, later in self.look(doubted).items():
            earlier = doubted[name]
            if isinstance(later, Extent) and len(later.ends) == len(earlier.ends):
                later = self._compared(earlier, later, newest)
            first[name] = later
        return list(first.values())

    def look(self, topics: Collection[str]) -> dict[str, Extent | Unreadable]:
        """Returns each topic's extent, or why it has none."""
        cluster = self._cluster
        try:
            described = cluster.describe(topics)
        except KafkaException as error:
            raise KafkaAccessError(f"cannot look up the topics: {error.args[0].str()}") from None
        found: dict[str, Extent | Unreadable] = {}
        online = {}
        for name, topic in described.items():
            if topic is None:
                found[name] = Unreadable(name, 0, self._why_absent(name))
            elif offline := [(name, n) for n, leader in topic.leaders.items() if not leader]:
                reason = f"{name_partitions(offline)}: {OFFLINE}"
                found[name] = Unreadable(name, len(topic.leaders), reason)
            else:
                online[name] = len(topic.leaders)
        while True:
            try:
                return found | self._extents(online)
            except KafkaAccessError as error:
                if not error.topics & online.keys():
                    raise
                for name in error.topics & online.keys():
                    reason = str(error) if cluster.topics[name] else self._why_absent(name)
                    found[name] = Unreadable(name, online.pop(name), reason)

    def _why_absent(self, topic: str) -> str:
        return FORBIDDEN if topic in self._cluster.forbidden else DELETED

    def _extents(self, counts: Mapping[str, int]) -> dict[str, Extent]:
        cluster = self._cluster
        partitions = [(name, number) for name, count in counts.items() for number in range(count)]
        stable = cluster.end_offsets(partitions)
        ends = cluster.end_offsets(partitions, committed=False)
        now = cluster.clock.now()
        written = [partition for partition in partitions if ends[partition]]
        firsts = cluster.first_offsets(written)
        starts = self._found_at(written, self._since)
        # A partition without timestamps is read whole.
        quiet = [p for p in written if p not in starts and firsts[p] < ends[p]]
        starts |= {p: firsts[p] for p in set(quiet) - self._found_at(quiet, 0).keys()}
        live = self._until is None or self._until >= now
        until = now if live or self._until is None else self._until
        if not live:
            stops = self._found_at(written, until)
            # A record from the future is found for every time, wherever it lies.
            future = self._found_at(stops, now + SKEW_MILLIS)
            ends |= {p: min(at, ends[p]) for p, at in stops.items() if future.get(p) != at}
        table = np.array(
            [(firsts.get(p, 0), starts.get(p, ends[p]), stable[p], ends[p]) for p in partitions],
            np.int64,
        ).reshape(-1, 4)
        extents, at = {}, 0
        for name, count in counts.items():
            first, start, readable, end = table[at : (at := at + count)].T
            readable, start = np.minimum(readable, end), np.minimum(start, end)
            held = end - np.maximum(readable, start)
            start = np.minimum(start, readable)
            extents[name] = Extent(name, self._since, until, live, first, start, readable, held)
        return extents

    def _found_at(self, partitions: Collection[Partition], millis: int) -> dict[Partition, int]:
        found = self._cluster.offsets_at(partitions, millis, committed=False)
        return {partition: offset for partition, offset in found.items() if offset >= 0}

    def _compared(self, earlier: Extent, later: Extent, newest: Mapping[Partition, int]) -> Extent:
        """Returns the later extent, with what the two looks tell together."""
        stuck = (earlier.held > 0) & (later.held > 0) & (later.ends == earlier.ends)
        if stuck.any():
            return replace(later, blocked=self._holds_up(later, stuck))
        grown, kept = np.maximum(later.ends - earlier.ends, 0), later.ends - later.firsts
        if later.live and (grown * kept)[later.sizes == 0].any():
            newest_few = np.ceil(kept * (_BACKFILL_OFFSETS / kept.sum())).astype(np.int64)
            sizes = np.minimum(grown if grown.sum() >= _BACKFILL_OFFSETS else newest_few, kept)
            since, arrived = earlier.until, int(grown.sum())
            return replace(later, since=since, starts=later.ends - sizes, arrived=arrived)
        times = [newest[partition] for partition in later.partitions if partition in newest]
        return later if later.size else replace(later, newest=max(times, default=None))

    def _holds_up(self, extent: Extent, stuck: NDArray[np.bool_]) -> bool:
        """Whether it is more than a transaction that commits every minute or so."""
        held = extent.held * stuck
        totals = held + extent.sizes
        shares = held / np.maximum(totals, 1)
        most = shares[held >= _FEWEST_HELD].max(initial=0)
        uneven = most - shares[totals > 0].min() >= _MUCH_HELD
        if uneven or held.sum() >= _MOST_HELD * totals.sum():
            return True
        age = _USUAL_TRANSACTION if shares.max() >= _MUCH_HELD else _LONGEST_TRANSACTION
        partitions = [(extent.topic, int(number)) for number in np.flatnonzero(stuck)]
        young = self._found_at(partitions, self._cluster.clock.now() - age)
        return any(young.get(p, np.inf) > extent.ends[p[1]] for p in partitions)
