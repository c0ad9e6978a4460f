"""Samples the event times at the edge of a stretch of records that will not be read."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np

from beam_moments.transforms.kafka.client.cluster import REQUEST_SECONDS
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import SOURCE_ERRORS
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Fetcher
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.windows.slicing import readable_times

_RECORDS = 200

Offsets = Mapping[Partition, int]


def first_times(spec: ReadSpec, starts: Offsets, ends: Offsets) -> dict[Partition, int]:
    """The event time of the first readable record from each start, where there is one."""
    cursors = [Cursor(*p, at, min(at + _RECORDS, ends[p])) for p, at in starts.items()]
    return {partition: times[0] for partition, times in _peek(spec, cursors).items()}


def last_times(
    spec: ReadSpec, firsts: Offsets, ends: Offsets, budget: int = 0
) -> dict[Partition, int]:
    """The newest event time among the records just before each end, where there are any.

    It looks further back if the `budget`, of offsets in all, allows that.
    """
    depth = max(_RECORDS, budget // max(len(ends), 1))
    cursors = [Cursor(*p, max(firsts[p], end - depth), end) for p, end in ends.items()]
    return {partition: max(times) for partition, times in _peek(spec, cursors).items()}


def _peek(spec: ReadSpec, cursors: list[Cursor]) -> dict[Partition, list[int]]:
    """The readable event times from each cursor to its end."""
    found: dict[Partition, list[int]] = {}
    topics = defaultdict(list)
    for cursor in cursors:
        if not cursor.finished:
            topics[cursor.topic].append(cursor)
    if not topics:
        return found
    if not spec.decodes_time:
        spec = replace(spec, columns=(), decode=None)
    clock, specs = spec.clock, cache(spec.of_source)
    latest = clock.now() + (spec.live or WatermarkPolicy()).max_future
    deadline = clock.ticks() + REQUEST_SECONDS
    with closing(Fetcher(spec)) as fetcher:
        fetcher.assign(topics)
        while topics and clock.ticks() < deadline:
            for topic, fetched in fetcher.fetch(0.02).items():
                if topic not in topics:
                    continue
                try:
                    _take(specs(topic), topics[topic], fetched, latest, found)
                except SOURCE_ERRORS:
                    if spec.each is None:
                        raise
                    # The reader will meet the same error, and report it.
                    del topics[topic]
                else:
                    if all(cursor.finished for cursor in topics[topic]):
                        del topics[topic]
    # Unseen records may be of any time up to now.
    return {cursor.key: [clock.now()] for cursor in cursors if not cursor.finished} | found


def _take(
    spec: ReadSpec,
    cursors: list[Cursor],
    fetched: Fetched,
    latest: int,
    found: dict[Partition, list[int]],
) -> None:
    if fetched.failure:
        raise fetched.failure
    if fetched.batch is not None:
        batch, rows = spec.decoded(fetched.batch)
        slots, (times, readable) = fetched.slots[rows], readable_times(batch, None, latest)
        for slot in np.unique(slots[readable]):
            theirs = times[readable & (slots == slot)]
            found.setdefault(cursors[slot].key, []).extend(theirs.tolist())
    fetched.move(cursors)
    for slot in fetched.out_of_range:
        cursors[slot].end = cursors[slot].offset
