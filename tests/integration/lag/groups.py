"""Makes consumer groups with the bare client, and reads their state back."""

import threading
import time
import uuid
from contextlib import contextmanager

from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import AclBinding, AclPermissionType, ResourcePatternType

from tests.cli import wait_until


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


def commit(broker, group, offsets):
    """Commits {(topic, partition): offset} for a group that has no members."""

    def done():
        places = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
        asked = broker.admin.alter_consumer_group_offsets(
            [ConsumerGroupTopicPartitions(group, places)]
        )
        # The first commit on a new broker can come before its coordinator is ready.
        return not any(each.error for each in asked[group].result(60).topic_partitions)

    wait_until(done)


def allow(broker, kind, name, operation):
    scope = kind, name, ResourcePatternType.LITERAL
    binding = AclBinding(*scope, "User:guest", "*", operation, AclPermissionType.ALLOW)
    broker.admin.create_acls([binding])[binding].result(30)


def state_of(broker, group):
    """Returns the group's members with their partitions, and its offsets."""
    described = broker.admin.describe_consumer_groups([group])[group].result(60)
    asked = broker.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
    return (
        {
            member.member_id: {(p.topic, p.partition) for p in member.assignment.topic_partitions}
            for member in described.members
        },
        {(p.topic, p.partition): p.offset for p in asked[group].result(60).topic_partitions},
    )


def all_groups(broker):
    return {each.group_id for each in broker.admin.list_consumer_groups().result(60).valid}


@contextmanager
def consuming(broker, group, topic, step=None, *, assign=False, **config):
    """Runs a consumer that polls, and calls `step` with itself. By default it commits nothing.

    Yields an event that is set once it has partitions.
    """
    settings = {"group.id": group, "enable.auto.commit": False}
    consumer = Consumer(
        broker.config | settings | {k.replace("_", "."): v for k, v in config.items()}
    )
    consumer.assign([TopicPartition(topic, 0)]) if assign else consumer.subscribe([topic])
    stop, assigned = threading.Event(), threading.Event()

    def poll():
        while not stop.is_set():
            consumer.consume(1000, 0.2)
            if consumer.assignment():
                assigned.set()
                if step:
                    step(consumer)
        consumer.close()

    thread = threading.Thread(target=poll)
    thread.start()
    try:
        yield assigned
    finally:
        stop.set()
        thread.join()


def creeping(topic, start):
    """A step that commits one more offset for each second."""
    began = time.monotonic()

    def step(consumer):
        offset = start + int(time.monotonic() - began)
        consumer.commit(offsets=[TopicPartition(topic, 0, offset)])

    return step
