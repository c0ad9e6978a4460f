"""Two consumers: a quick one, and a patient one with a long fetch wait for tiered storage.

Kafka 3.6 and 3.7 cancel a read from tiered storage after the fetch's `fetch.wait.max.ms`, and
answer with no records and no error (KAFKA-15776). But a long wait delays the news of a partition's
end, and the client cannot change it. So a partition that brings neither records nor its end is
asked for on both consumers, and stays with the first that answers. Offsets may thus come twice.

From Kafka 3.8 the limit is the broker's `remote.fetch.max.wait.ms`. All this follows Kafka's
source, and is tested with a proxy that withholds slow reads, not with real tiered storage.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from confluent_kafka import KafkaException, TopicPartition

from beam_moments.transforms.kafka.client.clock import Clock
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.client.settings import FETCH_WAIT_MILLIS, ClientSettings
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.positions import seek
from beam_moments.transforms.kafka.reading.progress import Cursor

_SILENCE_SECONDS, _LOOK_SECONDS = 2.0, 0.5
# Each fetch names every partition, so a reader with many idle ones waits longer for each.
_PARTITIONS_A_MILLISECOND, _LONGEST_WAIT_MILLIS = 3, 2_000
# So many records at once are a rush. The long wait needs a calm, which doubles after each use.
_RUSH_RECORDS, _CALM_SECONDS, _LONGEST_CALM_SECONDS = 500, 5.0, 600.0
_CONNECT_SECONDS, _RETRY_SECONDS = 3.0, 30.0
_FEW_TOPICS = 4


@dataclass
class _Assignment:
    cursor: Cursor
    consumers: list[Any]
    # `_waited` at its last records, or when records became expected. None while it is at its end.
    heard_at: float | None
    # Seconds of silence before both consumers fetch it. It doubles each time, to spare a slow link.
    silence: float = _SILENCE_SECONDS


class Consumers:
    def __init__(self, client: ClientSettings, clock: Clock) -> None:
        self._client, self._clock = client, clock
        self._quick, self._wait = client.consumer(), FETCH_WAIT_MILLIS
        # The first topics that were started with an end.
        self._started: set[str] = set()
        # It exists only while it has partitions.
        self._patient: Any = None
        # The one whose messages were returned last.
        self._last = self._quick
        self._assigned: dict[Partition, _Assignment] = {}
        # Seconds spent waiting for messages. In a backlog a partition may wait long for its turn.
        self._waited = self._looked_at = 0.0
        # When, in those seconds, the last rush came.
        self._rushed_at, self._calm = 0.0, _CALM_SECONDS
        # The ticks before which the wait is not changed.
        self._change_at = 0.0

    def look_up(self, topic: str | None, seconds: float) -> bool:
        """Renews what the client knows of a topic, or of all. Returns whether a broker answered."""
        with suppress(KafkaException):
            self._quick.list_topics(topic, timeout=seconds)
            return True
        return False

    def start(self, cursors: Sequence[Cursor]) -> None:
        """Starts fetching at these cursors. The caller must advance them as messages arrive."""
        self._assigned |= {c.key: _Assignment(c, [], self._waited) for c in cursors}
        self._add(self._quick, cursors)
        # Listing first would start the partitions one by one, at three times the cost.
        self._list_topics({cursor.topic for cursor in cursors if cursor.end is not None})

    def stop(self, partitions: Sequence[Partition]) -> None:
        for consumer in (self._quick, self._patient):
            self._remove(consumer, partitions)
        for partition in partitions:
            del self._assigned[partition]

    def consume(self, count: int, wait: float) -> list[Any]:
        """Returns the messages of one consumer. Call `heard` for each partition among them."""
        if self._wait > FETCH_WAIT_MILLIS and self._waited - self._rushed_at < self._calm:
            # Once the client's queue has been full, a fetch may leave out the busy partitions.
            self._change_wait(FETCH_WAIT_MILLIS)
        if self._waited - self._looked_at >= _LOOK_SECONDS:
            self._looked_at = self._waited
            self._lengthen_wait()
            self._ask_both()
        began, messages = self._clock.ticks(), []
        if self._patient is not None:
            other = self._patient if self._last is self._quick else self._quick
            if messages := other.consume(count, 0):
                self._last = other
        messages = messages or self._last.consume(count, wait)
        if len(messages) < count:
            self._waited += self._clock.ticks() - began
        # A new consumer brings the end of each partition, which is no rush.
        sample = messages[:_RUSH_RECORDS:25]
        if len(messages) >= _RUSH_RECORDS and not any(message.error() for message in sample):
            self._rushed_at = self._waited
        return messages

    def heard(self, partition: Partition, *, at_end: bool) -> None:
        assigned = self._assigned.get(partition)
        if assigned is None or self._last not in assigned.consumers:
            return
        assigned.heard_at = None if at_end else self._waited
        keeper = self._quick if at_end else self._last
        if keeper not in assigned.consumers:
            self._add(keeper, [assigned.cursor])
        if len(assigned.consumers) > 1:
            self._remove(self._patient if keeper is self._quick else self._quick, [partition])

    def expect(self, partition: Partition, end: int) -> None:
        """Expects records again if `end` has moved: an outage may leave them in tiered storage."""
        assigned = self._assigned.get(partition)
        if assigned and assigned.heard_at is None and end > assigned.cursor.offset:
            assigned.heard_at = self._waited

    def close(self) -> None:
        self._quick.close()
        if self._patient is not None:
            self._patient.close()

    def _list_topics(self, topics: set[str]) -> None:
        """Has the client list all topics, once a bounded read has come to more than a few.

        It looks for the leaders of topics that it does not know only once a second.
        """
        if len(self._started) <= _FEW_TOPICS:
            self._started |= topics
            if len(self._started) > _FEW_TOPICS:
                self.look_up(None, 5)

    def _lengthen_wait(self) -> None:
        """Lengthens the wait in a calm, if it is far too short for so many idle partitions."""
        wait = min(len(self._assigned) // _PARTITIONS_A_MILLISECOND, _LONGEST_WAIT_MILLIS)
        calm = self._waited - self._rushed_at >= self._calm
        if (
            calm
            and wait >= 2 * self._wait
            and any(a.heard_at is None for a in self._assigned.values())
        ):
            self._change_wait(wait)

    def _change_wait(self, wait: int) -> None:
        """Replaces the quick consumer, whose settings are fixed, and goes on from the cursors."""
        if self._clock.ticks() < self._change_at or (new := self._connect(wait)) is None:
            return
        if wait < self._wait:
            self._calm = min(2 * self._calm, _LONGEST_CALM_SECONDS)
        old, self._quick, self._last, self._wait = self._quick, new, new, wait
        moved = [each for each in self._assigned.values() if old in each.consumers]
        for each in moved:
            each.consumers.remove(old)
        old.close()
        self._add(self._quick, [each.cursor for each in moved])

    def _connect(self, wait: int) -> Any:
        """Returns a consumer that a broker has answered, or else None, and puts off the next try.

        A new one needs an OAuth token and a bootstrap broker, which the old one can do without.
        """
        with suppress(KafkaAccessError):
            consumer = self._client.consumer(wait=wait)
            with suppress(KafkaException):
                consumer.list_topics(
                    min(self._assigned, default=[None])[0], timeout=_CONNECT_SECONDS
                )
                return consumer
            consumer.close()
        self._change_at = self._clock.ticks() + _RETRY_SECONDS
        return None

    def _ask_both(self) -> None:
        every = self._assigned.values()
        if self._patient is not None and not any(self._patient in a.consumers for a in every):
            self._patient.close()
            self._patient, self._last = None, self._quick
        # A new partition waits for the fetch that is under way, and then for its own.
        slack = 2 * (self._wait - FETCH_WAIT_MILLIS) / 1000
        silent = [
            each
            for each in every
            if len(each.consumers) == 1
            and each.heard_at is not None
            and self._waited - each.heard_at >= each.silence + slack
        ]
        for each in silent:
            each.silence *= 2
        if silent and self._patient is None:
            try:
                self._patient = self._client.consumer(patient=True)
            except KafkaAccessError:
                # No OAuth token could be fetched for it. The quick consumer may still answer.
                return
        for consumer in (self._quick, self._patient):
            self._add(consumer, [each.cursor for each in silent if consumer not in each.consumers])

    def _add(self, consumer: Any, cursors: Sequence[Cursor]) -> None:
        if cursors:
            consumer.incremental_assign([TopicPartition(*c.key, c.offset) for c in cursors])
        for cursor in cursors:
            self._assigned[cursor.key].consumers.append(consumer)
        # A failed seek means that the broker refused the offset, which the next fetch reports.
        seek(consumer, (cursor for cursor in cursors if cursor.epoch is not None), self._clock)

    def _remove(self, consumer: Any, partitions: Iterable[Partition]) -> None:
        theirs = [p for p in partitions if consumer in self._assigned[p].consumers]
        if theirs:
            consumer.incremental_unassign([TopicPartition(*partition) for partition in theirs])
        for partition in theirs:
            self._assigned[partition].consumers.remove(consumer)
