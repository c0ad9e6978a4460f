"""librdkafka's embedded cluster, which speaks the real protocol on loopback."""

from confluent_kafka import Producer


class EmbeddedKafka:
    """Lives as long as this object. It keeps only the last 5 MB or so of each partition."""

    def __init__(self) -> None:
        self._host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
        broker = next(iter(self._host.list_topics(timeout=10).brokers.values()))
        self.brokers = f"{broker.host}:{broker.port}"

    def create_topic(self, name: str) -> None:
        """With four partitions. The cluster makes any topic that a producer asks about."""
        self._host.list_topics(name, timeout=10)
