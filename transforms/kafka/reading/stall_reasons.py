"""Detects the partitions of a source that cannot be read, and finds the cause."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from beam_moments.transforms.kafka.client.cluster import OFFLINE, Cluster, is_silence
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.reading.probe import Probe
from beam_moments.transforms.kafka.reading.progress import Cursor

_ERROR_SECONDS = 10.0
_MAX_SENTENCES = 10

_log = logging.getLogger(__name__)


class StallReason(NamedTuple):
    # A warning is given again only when this changes.
    kind: str
    text: str


Causes = Mapping[Partition, StallReason]


class StallReasons:
    """Finds stalled partitions: those that yield no records and are not confirmed caught up.

    Times are seconds spent polling, since the reader's own pauses are no fault of the brokers.
    A reader that is behind or starved hears nothing either, so a stall is reported only with
    evidence of its cause: an error, or a question that has been asked and is overdue.
    """

    def __init__(self, cluster: Cluster, probe: Probe, now: float, *, live: bool) -> None:
        self.causes: Causes = {}
        self._cluster, self._probe, self._live = cluster, probe, live
        self._errors: dict[Partition, tuple[str, float]] = {}
        self._well_at: dict[Partition, float] = {}
        self._began = self._described_at = now

    @property
    def faulty(self) -> bool:
        """Whether any stall has another cause than an open transaction, which is no fault."""
        return any(cause.kind != "transaction" for cause in self.causes.values())

    def note_records(self, partitions: Iterable[Partition], now: float) -> None:
        for partition in partitions:
            self._well_at[partition] = now
            self._errors.pop(partition, None)

    def note_errors(self, errors: Mapping[Partition, str], now: float) -> None:
        self._errors |= {partition: (text, now) for partition, text in errors.items()}

    def note_end(self, cursor: Cursor, end: int, now: float, *, backlog: bool) -> None:
        # In a backlog a partition may wait long for its turn.
        waits = backlog and not self._error(cursor.key, now)
        if waits or (end <= cursor.offset and cursor.end is None):
            self._well_at[cursor.key] = now

    def note_description(self, now: float) -> None:
        self._described_at = now

    def restart(self, now: float) -> None:
        """Restarts the stall timers, since the partitions' history no longer applies."""
        self._well_at, self._began, self._described_at = {}, now, now

    def review(
        self, cursors: Sequence[Cursor], now: float, patience: float, *, behind: bool
    ) -> None:
        """`behind` means that the reader has lately had more to do than it could."""
        causes, topics = {}, self._probe.topics
        for cursor in cursors:
            key = cursor.key
            # A topic that is absent is about to be reported as deleted.
            if cursor.finished or topics.get(cursor.topic, True) is None:
                self._well_at[key] = now
            if now - self._well_at.get(key, self._began) > patience:
                cause = self._cause(cursor, now, behind)
            elif self._live and now - self._described_at > patience:
                cause = self._undescribed()
            else:
                continue
            # A stall lasts until the partition is well, also while the evidence is being renewed.
            if cause := cause or self.causes.get(key):
                causes[key] = cause
        self.causes = causes

    def _error(self, partition: Partition, now: float) -> str | None:
        text, at = self._errors.get(partition, (None, now))
        return text if now - at < _ERROR_SECONDS else None

    def _cause(self, cursor: Cursor, now: float, behind: bool) -> StallReason | None:
        probe, key = self._probe, cursor.key
        leader, end = probe.leader(key), probe.ends.get(key)
        if not probe.topics.get(cursor.topic):
            return self._undescribed()
        if leader is None:
            return StallReason("offline", OFFLINE)
        broker = f"broker {leader.id} at {leader.address}"
        if error := self._error(key, now):
            # The client's message names the offset, which would keep like causes apart.
            return StallReason(
                "fetch", f"fetching from {broker} fails: {error.rpartition('): ')[2]}"
            )
        if end and end.error and not is_silence(end.error):
            return StallReason("offsets", f"{broker} refuses to list offsets: {end.error.str()}")
        if (end and end.error) or probe.is_overdue(leader):
            trouble = self._cluster.trouble()
            detail = f" ({trouble})" if leader.address in trouble else ""
            return StallReason("silent", f"no answer from the leader, {broker}{detail}")
        # `committed` is known once the cursor has stood still from one probe to the next.
        if end is None or end.committed is None or probe.is_overdue(leader, 1000):
            return None
        if end.committed <= cursor.offset < (end.offset or 0):
            return StallReason("transaction", f"an open transaction blocks offset {cursor.offset}")
        if behind or end.committed <= cursor.offset:
            return None
        return StallReason("unsent", f"{broker} has more records, but fetching them brings none")

    def _undescribed(self) -> StallReason | None:
        error, brokers = self._probe.describe_error, self._cluster.client.brokers
        if not (error or self._probe.is_overdue(None)):
            return None
        detail = error.str() if error and not is_silence(error) else self._cluster.trouble()
        return StallReason("silent", f"no metadata from the brokers at {brokers} ({detail})")


def announce(before: Causes, after: Causes, *, live: bool) -> None:
    """Warns of what has changed, in a few lines however many partitions share a cause."""
    new = {
        p: cause for p, cause in after.items() if p not in before or before[p].kind != cause.kind
    }
    for sentence in sentences(new):
        _log.warning("%s; %s", sentence, "windows stay open meanwhile" if live else "waiting")
    if mended := before.keys() - after.keys():
        _log.warning("%s: no longer held up", name_partitions(mended))


def sentences(causes: Causes) -> tuple[str, ...]:
    sharing = defaultdict(list)
    for partition, cause in causes.items():
        sharing[cause.text].append(partition)
    groups = list(sharing.items())
    said = [f"{name_partitions(theirs)}: {text}" for text, theirs in groups[:_MAX_SENTENCES]]
    if rest := [partition for _, theirs in groups[_MAX_SENTENCES:] for partition in theirs]:
        said.append(f"{name_partitions(rest)}: held up too")
    return tuple(said)
