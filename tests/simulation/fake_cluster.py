"""A cluster in memory, behind the parts of confluent-kafka's interface that the reader uses.

Its errors and their wording are those that a real broker gives in tests/integration/kafka.
"""

import itertools
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple

from confluent_kafka import (
    OFFSET_INVALID,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    Uuid,
)
from confluent_kafka.admin import OffsetSpec

from tests.simulation.fake_clock import FakeClock

_NODE = SimpleNamespace(id=1, host="fake", port=9092)


class Record(NamedTuple):
    offset: int
    time: int
    key: bytes | None
    value: bytes | None
    epoch: int


@dataclass
class Log:
    records: list = field(default_factory=list)
    first: int = 0
    end: int = 0
    # Where each past leader's epoch ended.
    epoch_ends: list = field(default_factory=list)
    online: bool = True
    open_transaction: int | None = None
    # Earlier offsets are in tiered storage, from which only a patient consumer gets records.
    local: int = 0

    @property
    def committed(self):
        return self.end if self.open_transaction is None else self.open_transaction

    def write(self, time, key=b"k", value=b"v"):
        self.records.append(Record(self.end, time, key, value, len(self.epoch_ends)))
        self.end += 1

    def write_marker(self):
        self.end += 1

    def trim(self, below):
        self.first = max(self.first, below)
        self.records = [record for record in self.records if record.offset >= below]

    def compact(self):
        last = {record.key: record for record in self.records}
        self.records = sorted(last.values())

    def truncate(self, to):
        """As an unclean election does. Returns the records that are gone."""
        gone = [record for record in self.records if record.offset >= to]
        self.records, self.end = self.records[: len(self.records) - len(gone)], to
        self.epoch_ends = [min(end, to) for end in (*self.epoch_ends, to)]
        return gone


class FakeCluster:
    """It stands in for a ClientSettings too."""

    brokers = "fake:9092"

    def __init__(self):
        self.clock, self.id = FakeClock(), "cluster-a"
        self.logs, self.ids, self.settings = {}, {}, {}
        # Topics without the Read ACL.
        self.unreadable = set()
        self.has_ids, self.frozen, self.fetch_error = True, False, None
        # The seconds that an admin request takes, and the records that a partition gives at once.
        self.delay, self.fetch_size = 0.002, 1000
        # The real client's races after an assignment: a fetch that is answered before any seek,
        # and so many seeks that come before the partition is started.
        self.fetches_at_once, self.early_seeks = False, 0
        self.requests, self._numbers = Counter(), itertools.count(1)

    def create(self, topic, partitions, policy="delete"):
        self.logs[topic] = [Log() for _ in range(partitions)]
        self.ids[topic] = next(self._numbers)
        self.settings[topic] = {"cleanup.policy": policy}
        return self.logs[topic]

    def log(self, topic, partition):
        logs = self.logs.get(topic, [])
        return logs[partition] if partition < len(logs) else None

    def admin(self, on_error):
        return _Admin(self)

    def consumer(self, patient=False, wait=100):
        return _Consumer(self, patient)

    def without_secrets(self, text):
        return text


class _Admin:
    def __init__(self, cluster):
        self._cluster = cluster

    def poll(self, timeout):
        return 0

    def list_topics(self, topic=None, timeout=None):
        if not self._answers("Metadata", timeout):
            raise _error(KafkaError._TIMED_OUT)
        return SimpleNamespace(
            cluster_id=self._cluster.id,
            controller_id=1,
            brokers={1: _NODE},
            topics=dict.fromkeys(self._cluster.logs),
        )

    def describe_topics(self, topics, request_timeout):
        answers = self._answers("Metadata", request_timeout)
        return {name: _future(answers and self._topic(name)) for name in topics.topic_names}

    def list_offsets(self, specs, isolation_level, request_timeout):
        answers = self._answers("ListOffsets", request_timeout)
        committed = isolation_level == IsolationLevel.READ_COMMITTED
        return {
            at: _future(answers and self._offset(at, spec, committed)) for at, spec in specs.items()
        }

    def describe_configs(self, resources, request_timeout):
        return {resource: _future(self._settings(resource.name)) for resource in resources}

    def _settings(self, name):
        if (settings := self._cluster.settings.get(name)) is None:
            return _error(KafkaError.TOPIC_AUTHORIZATION_FAILED)
        return {key: SimpleNamespace(value=value) for key, value in settings.items()}

    def _answers(self, kind, timeout):
        cluster = self._cluster
        cluster.requests[kind] += 1
        answers = not cluster.frozen and cluster.delay <= timeout
        cluster.clock.sleep(cluster.delay if answers else timeout)
        return answers

    def _topic(self, name):
        cluster = self._cluster
        if name not in cluster.logs:
            return _error(KafkaError.UNKNOWN_TOPIC_OR_PART)
        partitions = [
            SimpleNamespace(id=number, leader=_NODE if log.online else None)
            for number, log in enumerate(cluster.logs[name])
        ]
        topic_id = Uuid(0, cluster.ids[name] * cluster.has_ids)
        return SimpleNamespace(topic_id=topic_id, partitions=partitions)

    def _offset(self, at, spec, committed):
        log = self._cluster.log(at.topic, at.partition)
        if log is None:
            return _error(KafkaError.UNKNOWN_TOPIC_OR_PART)
        if not log.online:
            return _error(KafkaError.LEADER_NOT_AVAILABLE)
        if isinstance(spec, type(OffsetSpec.earliest())):
            return SimpleNamespace(offset=log.first)
        return SimpleNamespace(offset=log.committed if committed else log.end)


class _Consumer:
    def __init__(self, cluster, patient):
        self._cluster, self._patient, self._positions, self._at_end = cluster, patient, {}, set()
        # Refusals that wait to be consumed, whatever becomes of their partition.
        self._refusals, self._early_seeks = [], 0

    @property
    def partitions(self):
        return sorted(self._positions)

    def incremental_assign(self, starts):
        # As with the real client, an epoch is checked only after a seek or a record.
        positions = {(at.topic, at.partition): (at.offset, None) for at in starts}
        assert not positions.keys() & self._positions.keys()
        self._positions |= positions
        self._at_end = {each for each in self._at_end if each[0] not in positions}
        self._early_seeks = self._cluster.early_seeks
        if self._cluster.fetches_at_once:
            self._refuse(positions)

    def seek(self, at):
        self._early_seeks -= 1
        if self._early_seeks >= 0 or (at.topic, at.partition) not in self._positions:
            raise _error(KafkaError._STATE)
        self._positions[at.topic, at.partition] = at.offset, at.leader_epoch

    def incremental_unassign(self, partitions):
        if self._cluster.fetches_at_once:
            self._refuse(list(self._positions))
        for at in partitions:
            self._positions.pop((at.topic, at.partition), None)

    def list_topics(self, topic, timeout):
        pass

    def close(self):
        pass

    def consume(self, count, wait):
        cluster = self._cluster
        # Longer than asked for, which makes the simulation quicker.
        cluster.clock.sleep(0.25 if wait else 0.05)
        self._refuse(list(self._positions))
        refusals, self._refusals = self._refusals, []
        keys = filter(self._answers, list(self._positions))
        return refusals + [message for key in keys for message in self._fetch(key)]

    def _answers(self, key):
        log = self._cluster.log(*key)
        return log is not None and log.online and not self._cluster.frozen

    def _refuse(self, keys):
        for key in filter(self._answers, keys):
            if key[0] in self._cluster.unreadable or self._cluster.fetch_error:
                continue
            log, (offset, epoch) = self._cluster.log(*key), self._positions[key]
            ends = log.epoch_ends
            if epoch is not None and epoch < len(ends) and ends[epoch] < offset:
                text = f"log truncation detected at {offset}: broker end offset is {ends[epoch]}"
                offset = OFFSET_INVALID
            elif not log.first <= offset <= log.end:
                text = "Broker: Offset out of range"
            else:
                continue
            del self._positions[key]
            error = KafkaError(KafkaError._AUTO_OFFSET_RESET, text)
            self._refusals.append(Message(*key, offset, error=error))

    def _fetch(self, key):
        log, (offset, epoch) = self._cluster.log(*key), self._positions[key]

        def event(code, text, at=offset):
            return Message(*key, at, error=KafkaError(code, text))

        if key[0] in self._cluster.unreadable:
            return [event(KafkaError.TOPIC_AUTHORIZATION_FAILED, "Topic authorization failed")]
        if error := self._cluster.fetch_error:
            return [
                event(KafkaError.UNKNOWN, f"Fetch failed at {offset} (leader epoch 0): {error}")
            ]
        if offset < min(log.local, log.committed) and not self._patient:
            return []
        waiting = [record for record in log.records if offset <= record.offset < log.committed]
        records = waiting[: self._cluster.fetch_size]
        messages = [
            Message(*key, r.offset, r.key, r.value, timestamp=(1, r.time), leader_epoch=r.epoch)
            for r in records
        ]
        if records:
            offset, epoch = records[-1].offset + 1, records[-1].epoch
        if len(records) == len(waiting) and (key, log.committed) not in self._at_end:
            self._at_end.add((key, offset := log.committed))
            messages.append(event(KafkaError._PARTITION_EOF, "end", offset))
        self._positions[key] = offset, epoch
        return messages


def _error(code):
    return KafkaException(KafkaError(code))


def _future(result):
    future = Future()
    if result is False or isinstance(result, Exception):
        future.set_exception(result or _error(KafkaError._TIMED_OUT))
    else:
        future.set_result(result)
    return future
