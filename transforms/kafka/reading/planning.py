"""Where a run starts and stops, and which stretches of time that leaves unread."""

import copy
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from beam_moments.transforms.kafka.client.cluster import Cluster, not_authorised
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.errors import (
    DecodeLaterError,
    KafkaAccessError,
    PartitionOfflineError,
)
from beam_moments.transforms.kafka.reading.losses.repairs import Repairs
from beam_moments.transforms.kafka.reading.peeking import Offsets, first_times, last_times
from beam_moments.transforms.kafka.reading.progress import Cursor, Progress
from beam_moments.transforms.kafka.reading.spec import PATIENCE_SECONDS, ReadSpec
from beam_moments.transforms.windows.slicing import BEFORE_ALL, Gap

_log = logging.getLogger(__name__)


class Plans(NamedTuple):
    started: dict[str, Progress]
    # Topics that cannot be started now, each with the reason.
    put_off: dict[str, str]


def plan(
    spec: ReadSpec,
    saved: Progress | None = None,
    *,
    waiting: Callable[[str], bool] = lambda trouble: True,
    led: bool = False,
) -> Progress:
    """Checks the cluster and the topics of one source, and returns the progress to start from.

    It waits for an offline partition or for the decoder, for as long as `waiting` returns true.
    `led` means that one coordinator will see the gaps of all readers.
    """
    # Planning decodes a few records that are not part of the run, so it has a decoder of its own.
    spec = replace(spec, decode=copy.deepcopy(spec.decode))
    cluster, clock = Cluster(spec.client, spec.clock), spec.clock
    began, warned = clock.ticks(), False
    while True:
        if not cluster.require(spec.topics, optional=saved.topics if saved else ()):
            # None of the topics is left, so this raises, and says what exists instead.
            cluster.require(spec.topics)
        try:
            return _plan(spec, cluster, {"": spec.topics}, {"": saved} if saved else {}, led)[""]
        except (PartitionOfflineError, DecodeLaterError) as error:
            waited = clock.ticks() - began
            if (spec.stops and waited > PATIENCE_SECONDS) or not waiting(str(error)):
                raise
            # A new partition has no leader for a moment.
            if waited >= 1 and not warned:
                _log.warning("%s; waiting for it", str(error).rstrip("."))
                warned = True
            clock.sleep(1.0 if warned else 0.2)


def plan_each(
    spec: ReadSpec, cluster: Cluster, topics: Collection[str], saved: Mapping[str, Progress]
) -> Plans:
    """Plans each topic as a source of its own, in as many requests as one would take.

    A topic that is not there is left out, unless it was saved.
    """
    if topics:
        cluster.require(topics, optional=topics)
    put_off = {name: str(not_authorised(name)) for name in cluster.forbidden & {*topics} - {*saved}}
    sources = {name: (name,) for name in topics if name in saved or cluster.topics[name]}
    while True:
        try:
            return Plans(_plan(spec, cluster, sources, saved, led=True), put_off)
        except KafkaAccessError as error:
            if not (blamed := error.topics & sources.keys()):
                raise
            for name in blamed:
                put_off[name] = str(error)
                del sources[name]


def _plan(
    spec: ReadSpec,
    cluster: Cluster,
    sources: Mapping[str, Sequence[str]],
    saved: Mapping[str, Progress],
    led: bool,
) -> dict[str, Progress]:
    """Plans all sources with shared requests. `cluster` must already have their metadata."""
    now = spec.clock.now()
    described = {name: {t: cluster.topics[t] for t in topics} for name, topics in sources.items()}
    partitions = {
        name: [(t, number) for t, topic in topics.items() if topic for number in topic.leaders]
        for name, topics in described.items()
    }
    plans = {
        name: _resume(saved[name], cluster, spec, sources[name])
        for name in sources
        if name in saved
    }
    fresh = [p for name in sources if name not in saved for p in partitions[name]]
    # A run that follows on from saved offsets needs no others, and so no partition's leader.
    asked = [p for theirs in partitions.values() for p in theirs] if spec.stops else fresh
    written = cluster.end_offsets(asked, committed=False) if spec.stops else {}
    ends = cluster.end_offsets(asked)
    starts, unread = _starts(spec, cluster, {p: ends[p] for p in fresh}, now)
    held_from = _held_back_from(spec, cluster, ends, written) if spec.stops else {}

    for name, topics in described.items():
        if name not in plans:
            cursors = [Cursor(*p, starts[p]) for p in sorted(partitions[name])]
            plans[name] = Progress(cursors, cluster.id, since=spec.timing.since)
            plans[name].add_gaps(_gaps_at_start(spec, partitions[name], unread, now))
            if spec.live and spec.timing.window_spec and not (led or plans[name].gaps):
                # This bounds the windows that get a data loss report before the first record.
                oldest = min(first_times(spec, starts, ends).values(), default=BEFORE_ALL)
                plans[name].oldest = max(oldest - spec.disorder, BEFORE_ALL)
        progress = plans[name]
        repairs = Repairs(replace(spec, topics=tuple(topics)), cluster, progress)
        repairs.follow_topics(topics, deleted=topics.keys() - cluster.forbidden, caught_up_at={})
        repairs.add_partitions(topics)
        horizons = [now, *(held_from.get(p, now) for p in partitions[name])] if spec.stops else []
        progress.horizon = min([spec.timing.until, *horizons])
        for cursor in progress.cursors:
            # A cursor past the end is in a log that was cut short, as a fetch from there will show.
            end = ends.get(cursor.key, cursor.offset + 1)
            cursor.end = (
                (end if cursor.offset <= end else cursor.offset + 1) if spec.stops else None
            )
    return plans


def _starts(spec: ReadSpec, cluster: Cluster, ends: Offsets, now: int) -> tuple[Offsets, Offsets]:
    """Returns the start offsets and, by partition, the time up to which records may be missing."""
    since, firsts = spec.timing.since, cluster.first_offsets(ends)
    if spec.from_latest:
        return ends, last_times(spec, firsts, ends) if spec.timing.window_spec else {}
    starts = firsts
    if since != BEFORE_ALL and not spec.decodes_time:
        starts = cluster.offsets_at(ends, since)
        unknown = {partition: ends[partition] for partition, at in starts.items() if at < 0}
        # Some Kafka look-alikes have no time index and always answer "none".
        last = last_times(spec, firsts, unknown)
        starts |= {p: firsts[p] if last.get(p, BEFORE_ALL) >= since else ends[p] for p in unknown}
    if not spec.timing.window_spec:
        return starts, {}
    trimmed = {partition: at for partition, at in starts.items() if 0 < at == firsts[partition]}
    survivors = first_times(spec, trimmed, ends)
    emptied = trimmed.keys() - survivors.keys()
    settings = cluster.settings({topic for topic, _ in emptied})
    # Retention counts as 0 if it is unlimited or cannot be read.
    kept = {p: max(int(settings[p[0]].get("retention.ms", 0)), 0) for p in emptied}
    return starts, survivors | {partition: now - millis for partition, millis in kept.items()}


def _gaps_at_start(
    spec: ReadSpec, partitions: list[Partition], unread: Mapping[Partition, int], now: int
) -> list[Gap]:
    gaps = [(BEFORE_ALL, unread[partition]) for partition in partitions if partition in unread]
    if spec.timing.since != BEFORE_ALL:
        gaps.append((BEFORE_ALL, spec.timing.since - 1))
    if spec.from_latest and spec.timing.window_spec:
        gaps.append((now - 1, now - 1))
    return gaps


def _resume(saved: Progress, cluster: Cluster, spec: ReadSpec, topics: Sequence[str]) -> Progress:
    # Old brokers have no cluster id.
    if saved.cluster_id and cluster.id and saved.cluster_id != cluster.id:
        raise KafkaAccessError(
            f"the saved offsets belong to cluster {saved.cluster_id}, "
            f"but {cluster.client.brokers} is cluster {cluster.id}. Use another state folder."
        )
    progress = saved.copy()
    progress.done = progress.failed = False
    progress.cluster_id = cluster.id or saved.cluster_id
    if dropped := [cursor for cursor in progress.cursors if cursor.topic not in topics]:
        # The open windows hold records of topics that are no longer part of the source.
        progress.cursors = [cursor for cursor in progress.cursors if cursor.topic in topics]
        newest = max(cursor.newest for cursor in dropped) if spec.live else spec.clock.now()
        progress.add_gaps([(BEFORE_ALL, newest)] if newest > BEFORE_ALL else [])
        progress.lost_some = True
    return progress


def _held_back_from(spec: ReadSpec, cluster: Cluster, ends: Offsets, written: Offsets) -> Offsets:
    """By partition, the time from which records may be waiting behind an open transaction."""
    held = {partition: end for partition, end in ends.items() if end < written[partition]}
    if not held:
        return {}
    _log.warning(
        "%s: the last %d offsets are behind an open transaction, and are not read",
        name_partitions(held),
        sum(written[partition] - end for partition, end in held.items()),
    )
    last = last_times(spec, cluster.first_offsets(held), held) if spec.timing.window_spec else {}
    return {partition: last.get(partition, BEFORE_ALL) for partition in held}
