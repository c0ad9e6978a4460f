"""Questions about consumer groups: which exist, who is in them, and what they have committed.

Only the admin client asks, so no group is joined, changed or created.
"""

from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import (
    ConsumerGroupState,
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
)

from beam_moments.transforms.kafka.client.cluster import REQUEST_SECONDS, Cluster
from beam_moments.transforms.kafka.client.partitions import Partition

_REBALANCING = (ConsumerGroupState.PREPARING_REBALANCING, ConsumerGroupState.COMPLETING_REBALANCING)


class Member(NamedTuple):
    id: str
    client: str
    host: str


class GroupState(NamedTuple):
    offsets: Mapping[Partition, int]
    # How many it has. None if the brokers do not describe the group.
    members: int | None
    owners: Mapping[Partition, Member]
    rebalancing: bool = False
    # The brokers know neither the group nor any offset of it.
    absent: bool = False


def list_groups(cluster: Cluster) -> tuple[list[str], list[str]]:
    """Returns the visible groups' names, and the error of each broker that did not list its own."""
    asked = cluster.admin.list_consumer_groups(request_timeout=REQUEST_SECONDS)
    answer = _answer(cluster, asked, cluster.clock.ticks() + REQUEST_SECONDS)
    if isinstance(answer, KafkaError):
        return [], [answer.str()]
    return sorted({each.group_id for each in answer.valid}), [e.str() for e in answer.errors]


def look_at_groups(cluster: Cluster, names: Iterable[str]) -> dict[str, GroupState | KafkaError]:
    """Asks about all the groups at once. The client takes one group for each offset request."""
    admin, timeout = cluster.admin, {"request_timeout": REQUEST_SECONDS}
    asked = {
        name: (
            admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(name)], **timeout),
            admin.describe_consumer_groups([name], **timeout),
        )
        for name in names
    }
    deadline = cluster.clock.ticks() + REQUEST_SECONDS
    return {
        name: _state(*(_answer(cluster, each[name], deadline) for each in both))
        for name, both in asked.items()
    }


def _answer(cluster: Cluster, asked: Future[Any], deadline: float) -> Any:
    """Returns the result or a KafkaError. The client's own timeout, which says more, is first."""
    try:
        return asked.result(max(deadline + 1 - cluster.clock.ticks(), 0))
    except KafkaException as error:
        return error.args[0]
    except TimeoutError:
        return KafkaError(KafkaError._TIMED_OUT)


def _state(committed: Any, described: Any) -> GroupState | KafkaError:
    if isinstance(committed, KafkaError):
        return committed
    offsets = {}
    for each in committed.topic_partitions:
        if each.error:
            error: KafkaError = each.error
            return error
        if each.offset >= 0:
            offsets[each.topic, each.partition] = each.offset
    if isinstance(described, KafkaError):
        # A group of the new protocol is not described to those who may not see all its topics.
        if described.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return GroupState(offsets, None, {})
        if described.code() != KafkaError.GROUP_ID_NOT_FOUND:
            return described
    if isinstance(described, KafkaError) or described.state == ConsumerGroupState.DEAD:
        # With offsets, it is of a type that the client cannot describe.
        return GroupState(offsets, None, {}, absent=not offsets)
    owners = {
        (each.topic, each.partition): Member(m.member_id, m.client_id, m.host.lstrip("/"))
        for m in described.members
        for each in (m.assignment.topic_partitions if m.assignment else ())
    }
    return GroupState(offsets, len(described.members), owners, described.state in _REBALANCING)
