"""Checks with the brokers that a position (an offset and a leader epoch) is still in the log."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from beam_moments.transforms.kafka.client.clock import Clock
from beam_moments.transforms.kafka.client.cluster import REQUEST_SECONDS
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.spec import ReadSpec

OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)

# Each is answered by the client's own thread, so a few are enough however busy the machine is.
_SEEK_TRIES = 50
# The client gives the offset at which the logs diverge only in its message.
_DIVERGED = re.compile(r"log truncation detected at .*broker end offset is (\d+)")


def seek(consumer: Any, cursors: Iterable[Cursor], clock: Clock) -> list[Cursor]:
    """Seeks to each cursor, and returns those that failed. Unlike assign, seek checks the epoch.

    It fails until the client has started the partition, and once the broker has refused its offset.
    """
    waiting = list(cursors)
    for _ in range(_SEEK_TRIES):
        if not (waiting := [cursor for cursor in waiting if not _seeks(consumer, cursor)]):
            break
        clock.sleep(0.002)
    return waiting


def _seeks(consumer: Any, cursor: Cursor) -> bool:
    epoch = -1 if cursor.epoch is None else cursor.epoch
    try:
        consumer.seek(TopicPartition(*cursor.key, cursor.offset, leader_epoch=epoch))
    except KafkaException:
        return False
    return True


def refusals(
    spec: ReadSpec, cursors: Sequence[Cursor], ends: Mapping[Partition, int]
) -> dict[Partition, int | None]:
    """Returns the out-of-range partitions, each with the offset where its log diverges, if known.

    Raises unless the brokers answer for all.
    """
    clock, waiting = spec.clock, {cursor.key for cursor in cursors}
    found: dict[Partition, int | None] = {}
    deadline = clock.ticks() + REQUEST_SECONDS
    with closing(spec.client.consumer()) as consumer:
        # From past the end, a fetch could be refused before the epoch is checked, and not say why.
        consumer.incremental_assign([TopicPartition(*c.key, ends[c.key]) for c in cursors])
        if failed := seek(consumer, cursors, clock):
            raise _unchecked({cursor.key for cursor in failed})
        while waiting:
            if clock.ticks() >= deadline:
                raise _unchecked(waiting)
            for message in consumer.consume(len(waiting), 0.02):
                key, error = (message.topic(), message.partition()), message.error()
                refused = error and error.code() in OUT_OF_RANGE
                taken = not error or error.code() == KafkaError._PARTITION_EOF
                if key in waiting and (refused or taken):
                    waiting.remove(key)
                    consumer.incremental_unassign([TopicPartition(*key)])
                    if refused:
                        diverged = _DIVERGED.search(error.str())
                        found[key] = int(diverged[1]) if diverged else None
    return found


def _unchecked(partitions: set[Partition]) -> KafkaAccessError:
    return KafkaAccessError(f"{name_partitions(partitions)}: cannot check the offset", partitions)
