"""Where a run starts and stops, and which stretches of time that leaves unread."""

import logging
import time
from collections.abc import Mapping

import numpy as np

from ..slicing import AFTER_ALL, BEFORE_ALL, Gap, readable_times
from .cluster import REQUEST_SECONDS, Cluster
from .errors import KafkaAccessError
from .fetcher import Fetcher
from .progress import Cursor, Partition, Progress
from .spec import Liveness, ReadSpec

# How many records at the edge of an unread stretch are sampled for their times.
_PEEK = 200

_log = logging.getLogger(__name__)


def now_millis() -> int:
    return time.time_ns() // 1_000_000


def plan(spec: ReadSpec, saved: Progress | None = None) -> Progress:
    """Checks the cluster and the topics, and returns the progress to start from."""
    cluster = Cluster(spec.client)
    partitions = cluster.require(spec.topics)
    now = now_millis()
    written = cluster.end_offsets(partitions, committed=False)
    ends = cluster.end_offsets(partitions)
    ids = cluster.topic_ids(spec.topics)
    if saved is None:
        progress = _start(spec, cluster, ends, now)
        progress.cluster_id, progress.topic_ids = cluster.id, ids
    else:
        progress = _resume(saved.copy(), cluster, partitions, ids)

    stops = spec.live is None or spec.to_latest
    progress.horizon = min(spec.timing.until, now if stops else AFTER_ALL)
    for cursor in progress.cursors:
        # A cursor past the end is in a log that was cut short, and the broker will say so.
        known = cursor.key in ends and cursor.offset <= ends[cursor.key]
        cursor.end = None if not stops else ends[cursor.key] if known else cursor.offset + 1
    held_back = sum(max(written[partition] - end, 0) for partition, end in ends.items())
    if stops and held_back:
        _log.warning(
            "the last %d offsets are behind an open transaction, and are not read", held_back
        )
    return progress


def _start(spec: ReadSpec, cluster: Cluster, ends: Mapping[Partition, int], now: int) -> Progress:
    since = spec.timing.since
    gaps: list[Gap] = [] if since == BEFORE_ALL else [(BEFORE_ALL, since - 1)]
    firsts = cluster.first_offsets(ends)
    starts = dict(ends if spec.from_latest else firsts)
    if spec.from_latest and spec.timing.grid:
        gaps.append((now - 1, now - 1))
        unread = _last_times(spec, firsts, ends)
        gaps += [(BEFORE_ALL, max(unread.values()))] if unread else []
    elif since != BEFORE_ALL and not spec.decodes_time:
        starts = cluster.offsets_at(ends, since)
        unknown = {partition: ends[partition] for partition, at in starts.items() if at < 0}
        # Some Kafka look-alikes have no time index and always answer "none".
        last = _last_times(spec, firsts, unknown)
        starts |= {p: firsts[p] if last.get(p, BEFORE_ALL) >= since else ends[p] for p in unknown}
    if spec.timing.grid and not spec.from_latest:
        trimmed = {p: at for p, at in starts.items() if 0 < at == firsts[p]}
        survivors = first_times(spec, trimmed, ends)
        gaps += [(BEFORE_ALL, max(survivors.values()))] if survivors else []
    cursors = [Cursor(*partition, offset) for partition, offset in sorted(starts.items())]
    return Progress(cursors, gaps=gaps, since=since)


def _resume(
    progress: Progress, cluster: Cluster, partitions: list[Partition], ids: dict[str, str]
) -> Progress:
    if progress.cluster_id != cluster.id:
        raise KafkaAccessError(
            f"the saved offsets belong to cluster {progress.cluster_id}, "
            f"but {cluster.client.brokers} is cluster {cluster.id}. Use another state folder."
        )
    for topic, known in ids.items():
        if progress.topic_ids.setdefault(topic, known) != known:
            start_again(progress, topic, known)
    cursors = {cursor.key: cursor for cursor in progress.cursors}
    progress.cursors = [cursors.get(key) or Cursor(*key, 0) for key in sorted(partitions)]
    progress.done = False
    return progress


def start_again(progress: Progress, topic: str, new_id: str) -> None:
    """Moves to the start of a topic that has taken the place of one with the same name."""
    _log.warning(
        "topic %r was deleted and made again: reading the new one from its start. "
        "Records of the old one that had not been read are lost.",
        topic,
    )
    progress.topic_ids[topic] = new_id
    for cursor in progress.cursors:
        if cursor.topic == topic:
            progress.gaps.append((cursor.newest, cursor.newest))
            cursor.offset, cursor.newest = 0, BEFORE_ALL


def first_times(
    spec: ReadSpec, starts: Mapping[Partition, int], ends: Mapping[Partition, int]
) -> dict[Partition, int]:
    """The event time of the first readable record at or after each offset."""
    cursors = [Cursor(*p, at, min(at + _PEEK, ends[p])) for p, at in starts.items()]
    return {partition: times[0] for partition, times in _peek(spec, cursors).items()}


def _last_times(
    spec: ReadSpec, firsts: Mapping[Partition, int], ends: Mapping[Partition, int]
) -> dict[Partition, int]:
    cursors = [Cursor(*p, max(firsts[p], end - _PEEK), end) for p, end in ends.items()]
    return {partition: max(times) for partition, times in _peek(spec, cursors).items()}


def _peek(spec: ReadSpec, cursors: list[Cursor]) -> dict[Partition, list[int]]:
    """The readable event times from each cursor to its end."""
    found: dict[Partition, list[int]] = {}
    if all(cursor.finished for cursor in cursors):
        return found
    latest = now_millis() + (spec.live or Liveness()).max_future
    deadline = time.monotonic() + REQUEST_SECONDS
    fetcher = Fetcher(spec.client, spec.fetched_columns)
    try:
        fetcher.assign(cursors)
        while not all(cursor.finished for cursor in cursors) and time.monotonic() < deadline:
            fetched = fetcher.fetch(0.02)
            for cursor in fetched.out_of_range:
                cursor.end = cursor.offset
            if fetched.batch is not None:
                times, readable = readable_times(spec.decoded(fetched.batch), None, latest)
                for slot in np.unique(fetched.slots[readable]):
                    theirs = times[readable & (fetched.slots == slot)]
                    found.setdefault(cursors[slot].key, []).extend(theirs.tolist())
    finally:
        fetcher.close()
    # Unseen records may be of any time up to now.
    return {cursor.key: [now_millis()] for cursor in cursors if not cursor.finished} | found
