"""Fetches records from given offsets, and says how far each partition has come."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import KafkaError, Message
from numpy.typing import NDArray

from beam_moments.transforms.kafka.client.cluster import not_authorised
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import KafkaAccessError
from beam_moments.transforms.kafka.reading.columns import (
    PLACE,
    count_tombstones,
    integers,
    read_columns,
)
from beam_moments.transforms.kafka.reading.consumers import Consumers
from beam_moments.transforms.kafka.reading.positions import OUT_OF_RANGE
from beam_moments.transforms.kafka.reading.progress import Cursor
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.windows.slicing import edges_of

Integers = NDArray[np.int64]

# Small enough that the client's message objects are still in cache when we read them.
_CONSUME = 2_000
_BATCH_RECORDS = 65_536 - _CONSUME
_BATCH_BYTES = 8 * 2**20
# Asking about more topics one by one could take longer than the client does by itself.
_ASKED_TOPICS = 4

# After these the client would skip records, or try the same ones for ever.
_UNREADABLE = (
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError.INVALID_MSG,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.UNSUPPORTED_COMPRESSION_TYPE,
)


@dataclass
class Fetched:
    """What has come for one source."""

    batch: pa.RecordBatch | None = None
    # For each record, the index of its cursor, and its offset.
    slots: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    offsets: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    # By slot, the next offset and the last epoch of each partition that has moved.
    reached: dict[int, tuple[int, int | None]] = field(default_factory=dict)
    # Slots that the broker has refused, each with the offset, if the client says. They stall until
    # `assign` is called again. A refusal outlives an `assign`, so it may be of an earlier cursor.
    out_of_range: dict[int, int | None] = field(default_factory=dict)
    # Errors after which the client tries again by itself.
    errors: dict[Partition, str] = field(default_factory=dict)
    # An error after which nothing of this fetch may count.
    failure: KafkaAccessError | None = None
    tombstones: int = 0

    def move(self, cursors: Sequence[Cursor]) -> None:
        """Counts these records as read."""
        for slot, (offset, epoch) in self.reached.items():
            cursors[slot].offset, cursors[slot].epoch = offset, epoch


@dataclass
class _Records:
    slots: Integers
    offsets: Integers
    columns: dict[str, pa.Array]


class Fetcher:
    """One consumer for any number of sources."""

    def __init__(self, spec: ReadSpec, at_a_time: int | None = None) -> None:
        """Up to `at_a_time` messages beyond a cursor's end are made in vain."""
        self._at_a_time = at_a_time or _CONSUME
        # More records were waiting at the end of the last fetch.
        self.backlog = False
        self._consumers, self._clock = Consumers(spec.client, spec.clock), spec.clock
        self._columns = spec.fetched_columns
        self._extra = [name for name in PLACE if spec.decode and name not in self._columns]
        self._counts_tombstones = spec.live is None and spec.timing.window_spec is None
        self._sources: dict[str, list[Cursor]] = {}
        self._index()

    def assign(
        self, sources: Mapping[str, Sequence[Cursor]], changed_topics: Iterable[str] = ()
    ) -> None:
        """Reads these sources from these cursors, and the others as before.

        Only `Fetched.move` moves the cursors. A source with none is no longer read.
        """
        for topic in changed_topics:
            # Otherwise the consumer would take minutes to learn of the change.
            self._consumers.look_up(topic, 5)
        known = set(self._topics)
        old = [cursor for name in sources for cursor in self._sources.pop(name, ())]
        self._consumers.stop([cursor.key for cursor in old if not cursor.finished])
        self._sources |= {name: list(map(copy.copy, new)) for name, new in sources.items() if new}
        self._index()
        starts = [c for name in sources for c in self._sources.get(name, ()) if not c.finished]
        self._consumers.start(starts)
        if len(new := {start.topic for start in starts} - known) <= _ASKED_TOPICS:
            # The client looks for the leaders of new topics only once a second.
            for topic in new:
                if not self._consumers.look_up(topic, 0.2):
                    break

    def fetch(self, wait: float) -> dict[str, Fetched]:
        """Returns what arrives within `wait` seconds, up to one batch, by source."""
        fetched, ticks = defaultdict[str, Fetched](Fetched), self._clock.ticks
        parts, count, size = [], 0, 0
        deadline = ticks() + wait
        while count < _BATCH_RECORDS and size < _BATCH_BYTES:
            if part := self._consume(max(deadline - ticks(), 0.01), fetched):
                parts.append(part)
                count += len(part.slots)
                size += sum(column.get_total_buffer_size() for column in part.columns.values())
            if not self.backlog or not part or ticks() >= deadline:
                break
        if parts:
            self._share_out(parts, fetched)
        return dict(fetched)

    def finish(self, partition: Partition) -> None:
        """Reads no more of a partition that has not reached its end."""
        cursor = self._cursors[self._slots[self._topics[partition[0]], partition[1]]]
        cursor.end = cursor.offset
        self._consumers.stop([partition])

    def expect(self, partition: Partition, end: int) -> None:
        """The leader has said that committed records reach up to `end`."""
        self._consumers.expect(partition, end)

    def close(self) -> None:
        self._consumers.close()

    def _index(self) -> None:
        """Rebuilds the lookup tables. Here a slot is an index into the cursors of all sources."""
        cursors = self._cursors = [c for cursors in self._sources.values() for c in cursors]
        # By slot: the source, and the slot within it.
        self._owners = [(name, at) for name, own in self._sources.items() for at in range(len(own))]
        self._topics = {topic: i for i, topic in enumerate(sorted({c.topic for c in cursors}))}
        self._topic_names = pa.array(list(self._topics), pa.string())
        places = [self._topics[c.topic] for c in cursors], [c.partition for c in cursors]
        # By slot: the topic's index, and the partition.
        self._places = np.array(places, np.int32)
        self._slots = np.full((len(self._topics), 1 + max(places[1], default=0)), -1, np.int64)
        self._slots[tuple(self._places)] = np.arange(len(cursors))

    def _share_out(self, parts: list[_Records], fetched: dict[str, Fetched]) -> None:
        slots = np.concatenate([part.slots for part in parts])
        offsets = np.concatenate([part.offsets for part in parts])
        names = [*self._columns, *self._extra]
        columns = [self._column(name, parts, slots, offsets) for name in names]
        batch, edges = pa.RecordBatch.from_arrays(columns, names), [0, len(slots)]
        if len(self._sources) > 1:
            sizes = [len(cursors) for cursors in self._sources.values()]
            sources = np.repeat(np.arange(len(sizes)), sizes)[slots]
            if (sources != sources[0]).any():
                order = np.argsort(sources, kind="stable")
                batch, slots, offsets = batch.take(order), slots[order], offsets[order]
                edges = edges_of(sources[order]).tolist()
        for begin, end in pairwise(edges):
            name, at = self._owners[slots[begin]]
            own = fetched[name]
            own.batch, own.offsets = batch.slice(begin, end - begin), offsets[begin:end]
            own.slots = slots[begin:end] - (slots[begin] - at)

    def _column(
        self, name: str, parts: list[_Records], slots: Integers, offsets: Integers
    ) -> pa.Array:
        if name == "topic":
            indices = self._places[0].take(slots)
            topics = pa.DictionaryArray.from_arrays(indices, self._topic_names, safe=False)
            return topics if name in self._extra else topics.dictionary_decode()
        if name == "partition":
            return pa.array(self._places[1].take(slots))
        if name == "offset":
            return pa.array(offsets)
        return pa.concat_arrays([part.columns[name] for part in parts])

    def _consume(self, wait: float, fetched: dict[str, Fetched]) -> _Records | None:
        """Consumes once. The messages are freed on return, so the next ones reuse cached memory."""
        messages = self._consumers.consume(self._at_a_time, wait)
        self.backlog = len(messages) == self._at_a_time
        # Error and EOF events are rare in a backlog. They have no key or timestamp, so if either
        # column has no null, there is no need to check each message.
        events, columns = [], read_columns(messages, self._columns) if self.backlog else {}
        whole = any(columns[name].null_count == 0 for name in columns.keys() & {"key", "timestamp"})
        if not whole and any(map(Message.error, messages)):
            events, columns = [message for message in messages if message.error()], {}
            messages = [message for message in messages if not message.error()]
        records = self._records(messages, columns, fetched) if messages else None
        for event in events:
            self._handle(event, fetched)
        return records

    def _records(
        self, messages: list[Any], columns: dict[str, pa.Array], fetched: dict[str, Fetched]
    ) -> _Records | None:
        """Returns the records that lie between their cursor and its end. `columns` may be empty."""
        slots, edges = self._slots_of(messages)
        offsets, wanted = np.arange(len(slots)), None
        # A partition's records come in runs, so mostly only the ends of each run need a look.
        for begin, end in pairwise(edges):
            slot, last = int(slots[begin]), messages[end - 1]
            cursor, first, after = self._cursors[slot], messages[begin].offset(), last.offset() + 1
            run = offsets[begin:end]
            if after - first == end - begin:
                run += first - begin
            else:
                run[:] = integers(Message.offset, messages[begin:end])
            stop = after if cursor.end is None else min(after, cursor.end)
            if first < cursor.offset or stop < after:
                wanted = np.ones(len(slots), bool) if wanted is None else wanted
                wanted[begin:end] = (run >= cursor.offset) & (run < stop)
                kept = np.flatnonzero(wanted[begin:end])
                last = messages[begin + kept[-1]] if len(kept) else None
            self._move(slot, stop, cursor.epoch if last is None else last.leader_epoch(), fetched)
            self._consumers.heard(cursor.key, at_end=False)
        if wanted is not None:
            messages = [messages[at] for at in np.flatnonzero(wanted)]
            slots, offsets, columns = slots[wanted], offsets[wanted], {}
        if not messages:
            return None
        columns = columns or read_columns(messages, self._columns)
        if self._counts_tombstones:
            # Only their sum over the sources is ever shown.
            values, own = columns.get("value"), fetched[self._owners[slots[0]][0]]
            own.tombstones += count_tombstones(messages) if values is None else values.null_count
        return _Records(slots, offsets, columns)

    def _slots_of(self, messages: list[Any]) -> tuple[Integers, list[int]]:
        """Returns each message's slot, and the boundaries of the runs of equal slots.

        Every message is checked: another partition's records could fill a gap in the offsets.
        """
        count = len(messages)
        if len(self._cursors) == 1:
            return np.zeros(count, np.int64), [0, count]
        partitions = list(map(Message.partition, messages))
        topics: Any = 0
        if len(self._topics) > 1:
            topics = integers(self._topics.__getitem__, list(map(Message.topic, messages)))
        elif partitions.count(partitions[0]) == count:
            return np.full(count, self._slots[0, partitions[0]]), [0, count]
        slots: Integers = self._slots[topics, np.array(partitions)]
        return slots, edges_of(slots).tolist()

    def _move(self, slot: int, offset: int, epoch: int | None, fetched: dict[str, Fetched]) -> None:
        cursor = self._cursors[slot]
        if offset > cursor.offset and not cursor.finished:
            cursor.offset = offset if cursor.end is None else min(offset, cursor.end)
            cursor.epoch = epoch
            name, at = self._owners[slot]
            fetched[name].reached[at] = cursor.offset, epoch
            if cursor.finished:
                self._consumers.stop([cursor.key])

    def _handle(self, event: Any, fetched: dict[str, Fetched]) -> None:
        error, topic, partition = event.error(), event.topic(), event.partition()
        if error.fatal():
            raise KafkaAccessError(f"the Kafka client has failed: {error.str()}")
        if topic not in self._topics:
            # It is about no topic that is being read. The probe reports brokers that stay away.
            return
        slots = self._slots[self._topics[topic]]
        slot = int(slots[partition] if partition in range(len(slots)) else slots.max())
        if slot < 0:
            return
        name, at = self._owners[slot]
        if error.code() == KafkaError._PARTITION_EOF:
            # The only way past trailing transaction markers, aborted records and compacted gaps.
            self._move(slot, event.offset(), self._cursors[slot].epoch, fetched)
            self._consumers.heard((topic, partition), at_end=True)
        elif error.code() in OUT_OF_RANGE:
            fetched[name].out_of_range[at] = event.offset()
        elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            fetched[name].failure = not_authorised(topic)
        elif error.code() in _UNREADABLE:
            fetched[name].failure = fetched[name].failure or KafkaAccessError(
                f"cannot read topic {topic!r}, partition {partition}, "
                f"at offset {event.offset()}: {error.str()}"
            )
        else:
            fetched[name].errors[topic, partition] = error.str()
