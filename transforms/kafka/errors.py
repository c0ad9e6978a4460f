"""What the source and the sink raise."""


class KafkaAccessError(Exception):
    """Kafka cannot be read or written, and waiting will not help. The message names the cause."""


class KafkaSettingsError(ValueError):
    """The client settings are wrong in themselves, whatever the cluster."""
