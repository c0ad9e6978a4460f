"""Questions to the brokers: which partitions exist, and where they begin and end."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import (
    OFFSET_INVALID,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ConfigResource, NewTopic, OffsetSpec, ResourceType

from beam_moments.transforms.kafka.client.clock import SYSTEM_CLOCK, Clock
from beam_moments.transforms.kafka.client.leaked_ids import release_id
from beam_moments.transforms.kafka.client.partitions import Partition, name_partitions
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.errors import (
    KafkaAccessError,
    NoAnswerError,
    NotAuthorisedError,
    PartitionOfflineError,
)

# Timeouts: for brokers that refuse the connection, and for a response from those that accept it.
CONNECT_SECONDS = 6.0
REQUEST_SECONDS = 20.0
# What a broker without topic ids gives for every topic.
ZERO_ID = "A" * 22
OFFLINE = "offline, with no broker as leader"

# The client's time for one call grows with the square of its partitions.
_PARTITIONS_A_CALL = 2_000

_HOPELESS = (KafkaError._AUTHENTICATION, KafkaError._SSL)
_ABSENT = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC, KafkaError.TOPIC_EXCEPTION)
_SILENT = (KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError._TRANSPORT)


class Broker(NamedTuple):
    id: int
    address: str


class Topic(NamedTuple):
    # None where the brokers have no topic ids.
    id: str | None
    # By partition. One that is offline has none.
    leaders: Mapping[int, Broker | None]


class Cluster:
    """Every method blocks, and may be called from any thread."""

    def __init__(self, client: ClientSettings, clock: Clock = SYSTEM_CLOCK) -> None:
        self.client, self.clock = client, clock
        self.id: str | None = None
        # As last described. None stands for a topic that does not exist.
        self.topics: dict[str, Topic | None] = {}
        # Topics that the brokers refuse to describe. They are None in `topics` too.
        self.forbidden: set[str] = set()
        self._has_controller: bool | None = None
        # Lists and not a bound method, so that dropping the Cluster closes its connections.
        errors: list[Any] = []
        all_down: list[Any] = []
        self._errors, self._all_down = errors, all_down

        def remember(error: Any) -> None:
            (all_down if error.code() == KafkaError._ALL_BROKERS_DOWN else errors)[:] = [error]

        self.admin = client.admin(remember)

    def connect(self) -> list[str]:
        """Returns the names of all topics. Raises with the cause.

        It would be cheaper to ask about one topic. But the client then repeats that twice a second
        until it is answered, and at a slow broker the next request times out behind those.
        """
        began, timeout = self.clock.ticks(), 0.5
        while True:
            try:
                return self.names(timeout)
            except KafkaException:
                self.admin.poll(0)
            waited = self.clock.ticks() - began
            limit = CONNECT_SECONDS if self._all_down else REQUEST_SECONDS
            if self._errors and self._errors[0].code() in _HOPELESS:
                raise KafkaAccessError(self._why_not_connected(limit))
            if waited >= limit:
                raise NoAnswerError(self._why_not_connected(limit))
            # Short timeouts reveal a refused connection quickly. A slow broker needs one long one.
            timeout = 1.5 if waited < 1.5 or self._all_down else max(limit - waited, 0.1)

    def require(self, topics: Collection[str], optional: Collection[str] = ()) -> list[Partition]:
        """Connects, and returns the partitions of topics that must exist unless `optional`."""
        self.connect()
        deadline = self.clock.ticks() + REQUEST_SECONDS
        while True:
            try:
                found = self.describe(topics)
                break
            except KafkaException as error:
                if self.clock.ticks() >= deadline:
                    names = ", ".join(map(repr, topics))
                    raise self._failure(f"look up topic {names}", error.args[0]) from None
                self.clock.sleep(0.1)
        for name in topics:
            if found[name] is None and name not in optional:
                raise not_authorised(name) if name in self.forbidden else self._no_such_topic(name)
        return [(name, n) for name, topic in found.items() if topic for n in sorted(topic.leaders)]

    def ensure(self, topic: str, partitions: int) -> None:
        """Connects, and creates the topic unless it exists or a producer's first message will."""
        if topic in self.connect() or not self._has_controller:
            return
        try:
            _await(self.admin.create_topics([NewTopic(topic, partitions)])[topic])
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise self._failure(f"create topic {topic!r}", error.args[0]) from None

    def names(self, seconds: float | None = None) -> list[str]:
        """Returns the names of all visible topics. Raises KafkaException if the request fails."""
        return sorted(self._metadata(None, seconds or REQUEST_SECONDS).topics)

    def describe(self, topics: Collection[str]) -> dict[str, Topic | None]:
        """Fetches the topics' metadata in one request. Raises KafkaException if that fails."""
        if self._has_controller is None:
            self._metadata(min(topics), REQUEST_SECONDS)
        asked = {}
        # librdkafka's embedded cluster has no controller, without which the client will not ask.
        if self._has_controller:
            names = TopicCollection(list(topics))
            asked = self.admin.describe_topics(names, request_timeout=REQUEST_SECONDS)
        found: dict[str, Topic | None] = {}
        forbidden = set()
        for name in topics:
            try:
                found[name] = _described(_await(asked[name])) if asked else self._listed(name)
            except KafkaException as error:
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    forbidden.add(name)
                elif error.args[0].code() not in _ABSENT:
                    # The client asks only the controller, so look that up again next time.
                    self._has_controller = None
                    raise
                found[name] = None
        self.topics = self.topics | found
        self.forbidden = (self.forbidden - found.keys()) | forbidden
        return found

    def try_ends(self, partitions: Iterable[Partition], *, committed: bool) -> dict[Partition, Any]:
        """Asks once. Each partition has its offset or a KafkaError."""
        return self._try_offsets(partitions, OffsetSpec.latest(), committed)

    def first_offsets(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest())

    def end_offsets(
        self, partitions: Iterable[Partition], *, committed: bool = True
    ) -> dict[Partition, int]:
        """With `committed`, a partition ends where its oldest open transaction begins."""
        return self._offsets(partitions, OffsetSpec.latest(), committed)

    def offsets_at(
        self, partitions: Iterable[Partition], millis: int, *, committed: bool = True
    ) -> dict[Partition, int]:
        """The first offset stamped `millis` or later; -1 where the broker knows of none."""
        return self._offsets(partitions, OffsetSpec.for_timestamp(max(millis, 0)), committed)

    def newest_times(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """Asks once for the latest timestamps. Brokers before Kafka 3.0 give none."""
        found = self._ask(partitions, OffsetSpec.max_timestamp(), committed=False).items()
        return {p: each.timestamp for p, each in found if getattr(each, "timestamp", -1) >= 0}

    def settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        """Returns each topic's configuration, which is empty if it cannot be read."""
        found: dict[str, dict[str, str]] = {topic: {} for topic in topics}
        if topics and self._has_controller is not False:
            resources = [ConfigResource(ResourceType.TOPIC, topic) for topic in topics]
            asked = self.admin.describe_configs(resources, request_timeout=REQUEST_SECONDS)
            for resource, answer in asked.items():
                with suppress(KafkaException):
                    entries = _await(answer).items()
                    found[resource.name] = {name: e.value for name, e in entries if e.value}
        return found

    def trouble(self) -> str:
        """The last connection error, in librdkafka's words."""
        self.admin.poll(0)
        return self.client.without_secrets(self._errors[0].str()) if self._errors else "no answer"

    def _metadata(self, topic: str | None, timeout: float) -> Any:
        metadata = self.admin.list_topics(topic, timeout=timeout)
        self.id = metadata.cluster_id
        self._has_controller = metadata.controller_id in metadata.brokers
        return metadata

    def _listed(self, name: str) -> Topic:
        metadata = self._metadata(name, REQUEST_SECONDS)
        topic = metadata.topics[name]
        if topic.error is not None:
            raise KafkaException(topic.error)
        partitions = topic.partitions.values()
        return Topic(None, {p.id: _broker(metadata.brokers.get(p.leader)) for p in partitions})

    def _try_offsets(
        self, partitions: Iterable[Partition], spec: Any, committed: bool
    ) -> dict[Partition, Any]:
        answers = self._ask(partitions, spec, committed)
        return {p: getattr(answer, "offset", answer) for p, answer in answers.items()}

    def _ask(
        self, partitions: Iterable[Partition], spec: Any, committed: bool
    ) -> dict[Partition, Any]:
        """Returns each partition's answer to ListOffsets, or a KafkaError."""
        places = [TopicPartition(*partition) for partition in partitions]
        level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
        calls = [
            self.admin.list_offsets(
                dict.fromkeys(places[at : at + _PARTITIONS_A_CALL], spec),
                isolation_level=level,
                request_timeout=REQUEST_SECONDS,
            )
            for at in range(0, len(places), _PARTITIONS_A_CALL)
        ]
        deadline = self.clock.ticks() + REQUEST_SECONDS
        for call in calls:
            # A call's partitions are answered together, so one wait serves for all.
            self.clock.wait(next(iter(call.values())), max(deadline - self.clock.ticks(), 0))
        deadline = self.clock.ticks() + 1
        return {
            (key.topic, key.partition): _answer_in(answer, deadline - self.clock.ticks())
            for call in calls
            for key, answer in call.items()
        }

    def _offsets(
        self, partitions: Iterable[Partition], spec: Any, committed: bool = True
    ) -> dict[Partition, int]:
        found: dict[Partition, int] = {}
        wanted, deadline = list(partitions), self.clock.ticks() + REQUEST_SECONDS
        while True:
            self._check_online(wanted)
            answers = self._try_offsets(wanted, spec, committed)
            found |= {p: answer for p, answer in answers.items() if isinstance(answer, int)}
            if not (wanted := [partition for partition in wanted if partition not in found]):
                return found
            # A new topic, or one whose leader is moving, cannot answer for a moment.
            with suppress(KafkaException):
                self.describe({topic for topic, _ in wanted})
            if gone := [p for p in wanted if self.topics.get(p[0], True) is None]:
                raise KafkaAccessError(f"{name_partitions(gone)}: no longer there", gone)
            if self.clock.ticks() >= deadline:
                self._check_online(wanted)
                action = f"look up offsets of {name_partitions(wanted)},"
                blamed = wanted if self._any_broker_answers(wanted[0][0]) else ()
                raise self._failure(action, answers[wanted[0]], blamed)
            self.clock.sleep(0.1)

    def _any_broker_answers(self, topic: str) -> bool:
        with suppress(KafkaException):
            self._metadata(topic, CONNECT_SECONDS)
            return True
        return False

    def _check_online(self, partitions: list[Partition]) -> None:
        described = ((p, self.topics.get(p[0])) for p in partitions)
        if offline := [p for p, topic in described if topic and not topic.leaders.get(p[1], True)]:
            raise PartitionOfflineError(f"{name_partitions(offline)}: {OFFLINE}", offline)

    def _no_such_topic(self, topic: str) -> KafkaAccessError:
        known = self.connect()
        names = {name.lower(): name for name in known}
        similar = [names[name] for name in difflib.get_close_matches(topic.lower(), names)]
        others = [name for name in known if not name.startswith("__")][:8]
        hint = f"Did you mean {', '.join(similar)}?" if similar else ""
        hint = hint or (f"Topics there: {', '.join(others)}." if others else "It has none.")
        return KafkaAccessError(f"there is no topic {topic!r} at {self.client.brokers}. {hint}")

    def _failure(
        self, action: str, error: Any, partitions: Iterable[Partition] = ()
    ) -> KafkaAccessError:
        message, trouble = (
            f"cannot {action} at {self.client.brokers}: {error.str()}",
            self.trouble(),
        )
        if is_silence(error) and self._errors:
            message += (
                f" ({trouble}). "
                "Check that the brokers' advertised addresses can be reached from here."
            )
        unanswered = is_silence(error) and not partitions
        return (NoAnswerError if unanswered else KafkaAccessError)(message, partitions)

    def _why_not_connected(self, seconds: float) -> str:
        reason, brokers = self.trouble(), self.client.brokers
        code = self._errors[0].code() if self._errors else None
        if code == KafkaError._AUTHENTICATION:
            return f"authentication failed at {brokers}: {reason}\n{self.client.login_advice}"
        if code == KafkaError._SSL:
            return (
                f"the TLS handshake with {brokers} failed: {reason}\n"
                "Check security.protocol, ssl.ca.location and the client certificate."
            )
        return (
            f"cannot connect to a broker at {brokers} within {seconds:.0f} s: {reason}\n"
            "Check the address, and security.protocol if the listener needs TLS or SASL."
        )


def is_silence(error: Any) -> bool:
    """Whether the broker said nothing, rather than answer with an error."""
    return error.code() in _SILENT


def _broker(node: Any) -> Broker | None:
    return None if node is None or node.id < 0 else Broker(node.id, f"{node.host}:{node.port}")


def _described(description: Any) -> Topic:
    topic_id = str(description.topic_id)
    release_id(description)
    return Topic(
        None if topic_id == ZERO_ID else topic_id,
        {partition.id: _broker(partition.leader) for partition in description.partitions},
    )


def _answer_in(answer: Future[Any], seconds: float) -> Any:
    """The client answers a request that timed out with an invalid offset, and no error."""
    try:
        if (result := answer.result(max(seconds, 0))).offset != OFFSET_INVALID:
            return result
    except KafkaException as error:
        return error.args[0]
    except TimeoutError:
        pass
    return KafkaError(KafkaError._TIMED_OUT)


def _await(answer: Future[Any]) -> Any:
    try:
        return answer.result(REQUEST_SECONDS)
    except TimeoutError:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT)) from None


def not_authorised(topic: str) -> NotAuthorisedError:
    return NotAuthorisedError(
        f"not authorised to use topic {topic!r}. "
        "Ask for the Read ACL on an input topic, and Write on an output topic."
    )
