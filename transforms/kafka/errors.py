"""What the source and the sink raise."""

from collections.abc import Iterable

from beam_moments.transforms.errors import RunError, UsageError


class KafkaAccessError(Exception):
    """Kafka cannot be read or written. The message names the cause."""

    def __init__(self, message: str = "", partitions: Iterable[tuple[str, int]] = ()) -> None:
        super().__init__(message)
        # The topics at fault, if the error concerns only some.
        self.topics = {topic for topic, _ in partitions}


class PartitionOfflineError(KafkaAccessError):
    """A partition has no leader. A run without an end waits for one."""


class NoAnswerError(KafkaAccessError):
    """No broker answers."""


class NotAuthorisedError(KafkaAccessError):
    """The ACLs forbid the use of a topic."""


class KafkaSettingsError(ValueError):
    """The client settings are wrong in themselves, whatever the cluster."""


class DecodeLaterError(RunError):
    """A batch was not decoded and nothing was counted, but the same call may succeed later."""


# What one topic's records or permissions can cause, in the client or in the decoder.
SOURCE_ERRORS = (KafkaAccessError, RunError, UsageError)
