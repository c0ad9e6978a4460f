"""The Kafka client's settings, from -b, -X and -F."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from beam_moments.pipelines.settings.kafka_file import read_settings
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.settings import ClientSettings

_TOPIC = re.compile(r"(?!-$)[A-Za-z0-9._-]{1,249}")


@dataclass(frozen=True)
class KafkaAccess:
    """The Kafka options as given. Nothing is read or checked until a client is needed."""

    brokers: str | None = None
    settings: tuple[str, ...] = field(default=(), repr=False)
    file: str | None = None

    @property
    def given(self) -> bool:
        return bool(self.brokers or self.settings or self.file)

    def client(self) -> ClientSettings:
        config = read_settings(self.file) if self.file else {}
        for number, setting in enumerate(self.settings, 1):
            name, equals, value = setting.partition("=")
            if not equals:
                # The text may be a secret typed in the wrong place.
                raise UsageError(f"-X takes KEY=VALUE, and setting number {number} has no '='")
            config[name.strip()] = value
        if not (self.brokers or {"bootstrap.servers", "metadata.broker.list"} & set(config)):
            raise UsageError("no brokers are given: add -b HOST:PORT")
        return _checked(self.brokers, tuple(config.items()))

    def names_a_topic(self, source: str) -> bool:
        """Whether a source is a topic. A likely file is not: brokers may be just for the output."""
        if not self.given or not _TOPIC.fullmatch(source) or ".jsonl" in source:
            return False
        return not ("." in source and Path(source).is_file())


@lru_cache(maxsize=1)
def _checked(brokers: str | None, config: tuple[tuple[str, str], ...]) -> ClientSettings:
    """Returns checked settings. Cached, so a run with a source and an output warns only once."""
    return ClientSettings.of(brokers, dict(config))
