"""Makes, fills and reads topics with the bare client, independently of the code under test."""

import time
import uuid

from confluent_kafka import Consumer, Producer, TopicPartition

T = ["a", "a", "a", "b", "b", "c"]
MINUTE = 60_000
HOUR = 60 * MINUTE
# Midnight UTC, at least a day ago.
YESTERDAY = (int(time.time()) // 86_400 - 2) * 24 * HOUR


class Kafka:
    def __init__(self, brokers, create, config=None):
        self.brokers, self._create = brokers, create
        self.config = {"bootstrap.servers": brokers, "log_level": 0, **(config or {})}

    def topic(self, partitions=4, name=None):
        """A new, empty topic. On the embedded cluster it always has four partitions."""
        name = name or f"t-{uuid.uuid4().hex[:10]}"
        self._create(name, partitions)
        return name

    def send(self, topic, records, **config):
        """Each record is a dict of arguments to `Producer.produce`."""
        failures = []
        producer = Producer({**self.config, "enable.idempotence": True, **config})
        for record in records:
            while True:
                try:
                    producer.produce(
                        topic, on_delivery=lambda e, _: e and failures.append(e), **record
                    )
                    break
                except BufferError:
                    producer.poll(0.1)
        assert producer.flush(60) == 0
        assert not failures

    def send_keys(self, topic, keys, timestamp=0, partition=0):
        self.send(topic, ({"key": k, "timestamp": timestamp, "partition": partition} for k in keys))

    def read(self, topic):
        """Every message now in the topic."""
        consumer = Consumer(
            {
                **self.config,
                "group.id": "test",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
            }
        )
        partitions = consumer.list_topics(topic, timeout=20).topics[topic].partitions
        consumer.assign([TopicPartition(topic, number, -2) for number in partitions])
        messages, ended, deadline = [], set(), time.monotonic() + 60
        while len(ended) < len(partitions):
            assert time.monotonic() < deadline
            for message in consumer.consume(1000, 0.1):
                if message.error():
                    ended.add(message.partition())
                else:
                    messages.append(message)
        consumer.close()
        return messages
