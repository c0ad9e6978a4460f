"""Which of a cluster's topics are meant: the one rule for names, patterns and exclusions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting

# Kafka's own, and those of Confluent's services.
_INTERNAL = re.compile(r"__|_confluent|_schemas$")


def is_pattern(source: str) -> bool:
    """Whether it starts with `^`, as patterns do in librdkafka. No topic's name has one."""
    return source.startswith("^")


@dataclass(frozen=True)
class TopicChoice:
    # Names, and patterns that match from a name's start.
    sources: tuple[str, ...] = ()
    everything: bool = False
    # Patterns that match anywhere in a name.
    exclude: tuple[str, ...] = ()
    # The topics that the job writes to.
    outputs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for pattern in (*filter(is_pattern, self.sources), *self.exclude):
            try:
                re.compile(pattern)
            except re.error as error:
                raise UsageError(f"{pattern!r} is not a regular expression: {error}") from None

    def __str__(self) -> str:
        chosen = str(Setting("all", True)) if self.everything else " ".join(self.sources)
        return f"{chosen} {Setting('exclude', list(self.exclude))}" if self.exclude else chosen

    @property
    def named(self) -> list[str]:
        """Those that are given by name, and so must exist."""
        return self.among(source for source in self.sources if not is_pattern(source))

    def among(self, topics: Iterable[str]) -> list[str]:
        """The chosen ones, in order."""
        return sorted(filter(self._includes, set(topics)))

    def _includes(self, topic: str) -> bool:
        if topic in self.outputs or any(re.search(pattern, topic) for pattern in self.exclude):
            return False
        patterns = [source for source in self.sources if is_pattern(source)]
        if _INTERNAL.match(topic):
            patterns = [pattern for pattern in patterns if pattern.startswith("^_")]
        elif self.everything:
            return True
        return topic in self.sources or any(re.match(pattern, topic) for pattern in patterns)
