"""Polls the brokers for topic metadata and end offsets, in the background.

A probe is one Metadata request, and one ListOffsets to each leader, however many topics there are.
A broker that is slow or frozen delays only the answers about its own partitions.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaException

from beam_moments.transforms.kafka.client.cluster import Broker, Cluster, Topic, is_silence
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.windows.slicing import BEFORE_ALL

# The greatest age of usable metadata. Deleting, recreating and fetching a topic takes longer.
_ID_MILLIS = 500
_WAIT_MILLIS = 1_000
# A broker that has just started may not know a topic, so its absence must last.
_DELETED_MILLIS = 5_000
# A leader change takes less time than this, and deserves no warning.
WARN_MILLIS = 3_000


class PartitionEnd(NamedTuple):
    """What a leader said of a partition."""

    asked: int
    # Counting the records of open transactions. None if the question failed.
    offset: int | None
    # Why it failed, unless that may be the reader's own doing.
    error: Any = None
    # Where the oldest open transaction begins. It is asked only of a partition that is stuck.
    committed: int | None = None


@dataclass(frozen=True)
class _Question:
    asked: int
    answer: Future[Any]
    # The probe's `missed` when it was asked.
    missed: int


class Probe:
    def __init__(self, cluster: Cluster) -> None:
        # As last described. None stands for a topic that does not exist, or is forbidden.
        self.topics: dict[str, Topic | None] = {}
        # When that description was asked for.
        self.described_at: dict[str, int] = {}
        self.ends: dict[Partition, PartitionEnd] = {}
        # When any broker last answered.
        self.heard_at: int | None = None
        # Milliseconds in all for which the reader was paused or busy. No broker is slow for those.
        self.missed = 0
        # Why the last description did not come.
        self.describe_error: Any = None
        self._cluster, self._clock = cluster, cluster.clock
        self._describing: _Question | None = None
        self._asking: dict[Broker, _Question] = {}
        self._describe_millis = self._ends_millis = 0
        # The leaders whose last answer did not come. None stands for the metadata.
        self._timed_out: set[Broker | None] = set()
        self._absent_since: dict[str, int] = {}
        # The cursors' offsets when their ends were last asked for.
        self._offsets: dict[Partition, int] = {}

    @property
    def slowness(self) -> int:
        """How many milliseconds the last answers took."""
        return max(self._describe_millis, self._ends_millis)

    @property
    def is_busy(self) -> bool:
        """Whether a recent request is still pending, so that a new probe would skip its broker."""
        return bool(self._recent())

    @property
    def awaits_answer(self) -> bool:
        """Whether some answer to a recent request has yet to come."""
        return any(not each.answer.done() for each in self._recent())

    def is_deleted(self, topic: str) -> bool:
        since = self._absent_since.get(topic)
        return since is not None and self.described_at[topic] - since >= _DELETED_MILLIS

    def leader(self, partition: Partition) -> Broker | None:
        topic = self.topics.get(partition[0])
        return topic.leaders.get(partition[1]) if topic else None

    def ask(self, topics: Collection[str], cursors: Iterable[Cursor]) -> None:
        """Starts a probe, but sends no request whose previous one is still unanswered."""
        now = self._clock.now()
        self._describe(topics, now)
        led = defaultdict(list)
        for cursor in cursors:
            leader = self.leader(cursor.key)
            if leader and leader not in self._asking and not cursor.deleted:
                led[leader].append(cursor)
        for leader, theirs in led.items():
            stuck = [cursor.key for cursor in theirs if self._is_stuck(cursor)]
            offsets = {cursor.key: cursor.offset for cursor in theirs}
            work = partial(_ends, self._cluster, list(offsets), stuck, now)
            self._asking[leader] = _Question(now, self._clock.start(work), self.missed)
            self._offsets |= offsets

    def refresh(self, topics: Collection[str], *, closing: bool) -> set[str]:
        """Waits briefly for fresh topic metadata, unless the brokers are slow to give it.

        Records count only if their topic was not recreated. If `closing`, a new partition must hold
        the watermark first, which is worth spending a twentieth of the time on fresher metadata.
        Returns the topics whose metadata arrived meanwhile.
        """
        age = min(_ID_MILLIS, 20 * self._describe_millis + 20) if closing else _ID_MILLIS
        since, heard = self._clock.now() - age, self.hear_topics()
        # A question that is under way may be about other topics.
        for _ in range(2):
            if not self._describe(topics, since) or self._describing is None:
                break
            left = self._describing.asked + _WAIT_MILLIS - self._clock.now()
            if left > 0 and self._describe_millis < _WAIT_MILLIS:
                self._clock.wait(self._describing.answer, min(left, _WAIT_MILLIS) / 1000)
            heard |= self.hear_topics()
        return heard

    def hear_topics(self) -> set[str]:
        """Stores the metadata response, if it has arrived. Returns its topics."""
        question = self._describing
        if question is None or not question.answer.done():
            return set()
        self._describing = None
        # This also serves the client's callbacks.
        self._cluster.trouble()
        try:
            topics, heard = question.answer.result()
        except KafkaException as error:
            excused = self._excuses(None, question, error.args[0])
            self.describe_error = None if excused else error.args[0]
            return set()
        self._timed_out.discard(None)
        self.heard_at, self.describe_error = heard, None
        self._describe_millis = self._waited(question, heard)
        for name, topic in topics.items():
            self.topics[name], self.described_at[name] = topic, question.asked
            if topic is None and name not in self._cluster.forbidden:
                self._absent_since.setdefault(name, heard)
            else:
                self._absent_since.pop(name, None)
        return set(topics)

    def hear_ends(self) -> dict[Partition, PartitionEnd]:
        """Stores and returns the end offsets that have arrived."""
        ends: dict[Partition, PartitionEnd] = {}
        for leader in [each for each, question in self._asking.items() if question.answer.done()]:
            question = self._asking.pop(leader)
            theirs, heard = question.answer.result()
            if self._excuses(leader, question, next(iter(theirs.values())).error):
                theirs = {partition: end._replace(error=None) for partition, end in theirs.items()}
            ends |= theirs
            if any(end.offset is not None for end in theirs.values()):
                self._ends_millis, self.heard_at = self._waited(question, heard), heard
        self.ends |= ends
        return ends

    def is_overdue(self, leader: Broker | None, millis: int = WARN_MILLIS) -> bool:
        """Whether a leader's answer, or else the metadata, is that much later than is usual."""
        question = self._asking.get(leader) if leader else self._describing
        if question is None or question.answer.done():
            return False
        return self._waited(question, self._clock.now()) > millis + 2 * self.slowness

    def forget_ends(self, topics: Collection[str]) -> None:
        self.ends = {p: end for p, end in self.ends.items() if p[0] not in topics}
        self._offsets = {p: at for p, at in self._offsets.items() if p[0] not in topics}

    def forget(self, topics: Collection[str]) -> None:
        self.forget_ends(topics)
        for known in (self.topics, self.described_at, self._absent_since, self._cluster.topics):
            for topic in topics:
                known.pop(topic, None)

    def _waited(self, question: _Question, until: int) -> int:
        return max(until - question.asked - (self.missed - question.missed), 0)

    def _excuses(self, leader: Broker | None, question: _Question, error: Any) -> bool:
        """Notes an outcome. Returns whether it is a first timeout, mostly in missed time."""
        if not (error and is_silence(error)):
            self._timed_out.discard(leader)
            return False
        first, now = leader not in self._timed_out, self._clock.now()
        self._timed_out.add(leader)
        return first and 2 * self._waited(question, now) < now - question.asked

    def _recent(self) -> list[_Question]:
        questions = filter(None, [self._describing, *self._asking.values()])
        now = self._clock.now()
        return [
            each
            for each in questions
            if each.asked <= now and self._waited(each, now) < _WAIT_MILLIS
        ]

    def _describe(self, topics: Collection[str], since: int) -> bool:
        """Returns whether any metadata predates `since`; requests it unless a request is out."""
        cluster, now = self._cluster, self._clock.now()
        # The wall clock may have been set back.
        old = [t for t in topics if not since <= self.described_at.get(t, BEFORE_ALL) <= now]
        if old and self._describing is None:
            answer = self._clock.start(lambda: (cluster.describe(old), cluster.clock.now()))
            self._describing = _Question(now, answer, self.missed)
        return bool(old)

    def _is_stuck(self, cursor: Cursor) -> bool:
        end = self.ends.get(cursor.key)
        return bool(end and (end.offset or 0) > cursor.offset == self._offsets.get(cursor.key))


def _ends(
    cluster: Cluster, partitions: list[Partition], stuck: list[Partition], asked: int
) -> tuple[dict[Partition, PartitionEnd], int]:
    """Returns the partitions' end offsets, and the time of the response."""
    written = cluster.try_ends(partitions, committed=False)
    answered = [partition for partition in stuck if isinstance(written[partition], int)]
    committed = cluster.try_ends(answered, committed=True)
    committed = {p: offset for p, offset in committed.items() if isinstance(offset, int)}
    return {
        p: PartitionEnd(asked, at, None, committed.get(p))
        if isinstance(at, int)
        else PartitionEnd(asked, None, at)
        for p, at in written.items()
    }, cluster.clock.now()
