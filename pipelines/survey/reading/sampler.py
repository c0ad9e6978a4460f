"""Samples many topics, within bounds on time, records and bytes."""

import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from beam_moments.pipelines.survey.reading.budget import SurveyBudget, TopicBudget
from beam_moments.pipelines.survey.reading.extents import Extent, Locator, Unreadable
from beam_moments.pipelines.survey.reading.partitions import (
    AT_ONCE,
    DELETED,
    FORBIDDEN,
    TRIMMED,
    read_side_by_side,
)
from beam_moments.pipelines.survey.reading.sample import Sample, weigh
from beam_moments.pipelines.survey.reading.slices import Slice, SlicedRead, spread
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.columns import VALUE_SIZE

# The reads are paced to end after the first, and are given up after the second.
_PLANNED_SECONDS, _SECONDS = 40.0, 50.0
# For the whole survey, and for one topic. They grow with a budget of more than _ALL_BYTES.
_ALL_BYTES, _BYTES = 10**9, 64 * 10**6
_ALL_RECORDS, _RECORDS, _LEAST_RECORDS = 4_000_000, 200_000, 500
# Each slice costs a fetch of a producer's whole batch.
_ALL_SLICES, _LEAST_SLICES, _SLICES = 6_000, 24, 192
_LEAST_SLICES_A_PARTITION, _SLICES_A_PARTITION, _LEAST_WIDTH = 4, 64, 4
# Of a long span, so much at the end gets a third of the slices.
_RECENT_MILLIS = 20 * 60_000
# Where values or headers are kept, a topic is begun only while those being read fit in this.
_HELD_BYTES, _LIKELY_RECORD_BYTES, _LIKELY_HEADER_BYTES = 64 * 10**6, 16_000, 500
_COLUMNS = ("partition", "offset", "timestamp", "key", VALUE_SIZE)
_LATE = "the survey ran out of time before this topic: survey it by name"


@dataclass(frozen=True)
class SampleSpec:
    # In epoch milliseconds. An `until` of None means now.
    since: int
    until: int | None
    max_bytes: int
    # Whether the records keep their values, and their headers.
    values: bool = False
    headers: bool = False
    # Whether the last minutes of a long span are read more closely than the rest.
    favours_recent: bool = True


@dataclass
class _TopicRead:
    extent: Extent
    budget: TopicBudget
    ended: list[SlicedRead] = field(default_factory=list)


class Sampler:
    def __init__(self, cluster: Cluster, spec: SampleSpec) -> None:
        self._cluster, self._spec = cluster, spec
        self._locator = Locator(cluster, spec.since, spec.until)
        self._began = time.monotonic()
        self._scale = max(spec.max_bytes / _ALL_BYTES, 1)
        self._open: dict[str, _TopicRead] = {}

    def samples(self, topics: Sequence[str]) -> Generator[Sample | Unreadable, None, None]:
        """Yields one result for each topic, in any order. Only a few are in memory at a time."""
        failed: dict[str, Unreadable] = {}
        for result in self._read(self._locator.locate(topics)):
            if isinstance(result, Sample) or result.reason in (FORBIDDEN, DELETED, _LATE):
                yield result
            else:
                failed[result.topic] = result
        if not failed:
            return
        # If no broker answers any more, the survey fails rather than blame each topic.
        names = self._cluster.connect()
        again = [name for name in failed if failed[name].reason == TRIMMED or name not in names]
        yield from (result for name, result in failed.items() if name not in again)
        if again:
            yield from self._read(list(self._locator.look(again).values()))

    def _read(self, located: list[Extent | Unreadable]) -> Iterator[Sample | Unreadable]:
        busy = []
        for each in located:
            if isinstance(each, Unreadable):
                yield each
            elif each.size:
                busy.append(each)
            else:
                yield Sample(each, since=each.since)
        if not busy:
            return
        columns = _COLUMNS + ("value",) * self._spec.values + ("headers",) * self._spec.headers
        # The smallest come first, so that the budget which they leave goes to the others.
        planned = self._plan(sorted(busy, key=lambda extent: extent.size))
        deadline = self._began + _SECONDS
        with closing(read_side_by_side(self._cluster, columns, planned, deadline, _LATE)) as reads:
            for read in reads:
                topic = self._open[read.partition[0]]
                topic.ended.append(read)
                if len(topic.ended) == np.count_nonzero(topic.extent.sizes):
                    yield self._result(self._open.pop(read.partition[0]))

    def _result(self, topic: _TopicRead) -> Sample | Unreadable:
        extent, name = topic.extent, topic.extent.topic
        topic.budget.close()
        if failures := [read.failure for read in topic.ended if read.failure]:
            return Unreadable(
                name, len(extent.ends), DELETED if DELETED in failures else failures[0]
            )
        return weigh(extent, topic.ended, cache(lambda: self._cluster.settings([name])[name]))

    def _plan(self, extents: list[Extent]) -> Iterator[SlicedRead | None]:
        """Yields each partition's read when its turn has come, with its part of what is left."""
        limits = _record_limits([each.size for each in extents], self._scale)
        sliced = [each for each, limit in zip(extents, limits, strict=True) if each.size > limit]
        slices = min(max(_ALL_SLICES // max(len(sliced), 1), _LEAST_SLICES), _SLICES)
        recents = self._recent_offsets(sliced)
        reads_left = sum(int(np.count_nonzero(each.sizes)) for each in extents)
        survey = SurveyBudget(self._spec.max_bytes, len(extents))
        for extent, limit in zip(extents, limits, strict=True):
            while self._must_wait(survey):
                yield None
            plans = _plans(extent, recents, limit, slices)
            planned = sum(stop - begin for own in plans.values() for begin, stop in own)
            budget = TopicBudget(survey, _BYTES * self._scale, planned, whole=extent.size <= limit)
            self._open[extent.topic] = _TopicRead(extent, budget)
            unread = (np.count_nonzero(t.extent.sizes) - len(t.ended) for t in self._open.values())
            together = min(int(sum(unread)), AT_ONCE)
            for partition, own in plans.items():
                left = max(self._began + _PLANNED_SECONDS - time.monotonic(), 0.01)
                yield SlicedRead(partition, own, budget, left * min(together / reads_left, 1))
                reads_left -= 1

    def _must_wait(self, survey: SurveyBudget) -> bool:
        """Whether the topics being read may yet leave most of the budget, or may fill memory."""
        topics = self._open.values()
        if topics and sum(topic.budget.part for topic in topics) > survey.left:
            return True
        each = _LIKELY_RECORD_BYTES if self._spec.values else _LIKELY_HEADER_BYTES
        likely = (min(t.budget.most, t.extent.size * each) for t in topics)
        return (self._spec.values or self._spec.headers) and sum(likely) >= _HELD_BYTES

    def _recent_offsets(self, extents: list[Extent]) -> dict[Partition, int]:
        """Returns where the last minutes begin, if an even spread would give them too little."""
        if not (extents and self._spec.favours_recent):
            return {}
        until = extents[0].until
        if until - self._spec.since <= 4 * _RECENT_MILLIS:
            return {}
        try:
            partitions = [partition for each in extents for partition in each.partitions]
            return self._cluster.offsets_at(partitions, until - _RECENT_MILLIS)
        except KafkaAccessError:
            # The read of the topic at fault meets the same trouble, and reports it.
            return {}


def _record_limits(sizes: list[int], scale: float) -> list[int]:
    """Shares out the records among topics of these sizes, which are in rising order."""
    left, limits = _ALL_RECORDS * scale, []
    for done, size in enumerate(sizes):
        limits.append(int(max(min(_RECORDS * scale, left / (len(sizes) - done)), _LEAST_RECORDS)))
        left -= min(size, limits[-1])
    return limits


def _plans(
    extent: Extent, recents: dict[Partition, int], limit: int, slices: int
) -> dict[Partition, list[Slice]]:
    """Shares out a topic's records and slices among its partitions, by their sizes."""
    plans = {}
    for number in np.flatnonzero(extent.sizes).tolist():
        partition = extent.topic, number
        start, end = int(extent.starts[number]), int(extent.ends[number])
        count = max(slices * (end - start) // extent.size, _LEAST_SLICES_A_PARTITION)
        count, records = min(count, _SLICES_A_PARTITION), limit * (end - start) // extent.size
        plans[partition] = _planned(start, recents.get(partition, -1), end, records, count)
    return plans


def _planned(start: int, recent: int, end: int, records: int, count: int) -> list[Slice]:
    """Spreads the slices over a partition. The offsets from `recent` on get at least a third."""
    records = max(records, count * _LEAST_WIDTH)
    if records >= end - start or not start + (end - start) * 2 // 3 < recent < end:
        return spread(start, end, records, count)
    late_records, late_count = min(records // 3, end - recent), max(count // 3, 2)
    return [
        *spread(start, recent, records - late_records, max(count - late_count, 2)),
        *spread(recent, end, late_records, late_count),
    ]
