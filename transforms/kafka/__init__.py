"""The Kafka source and sink. They load on first use, since the plain reader needs no Beam."""

from importlib import import_module
from typing import TYPE_CHECKING

from beam_moments.transforms.kafka.errors import KafkaAccessError

if TYPE_CHECKING:
    from beam_moments.transforms.kafka.sink import WriteToKafka
    from beam_moments.transforms.kafka.source import ReadKafkaBatches

__all__ = ["KafkaAccessError", "ReadKafkaBatches", "WriteToKafka"]

_HOMES = {"ReadKafkaBatches": ".source", "WriteToKafka": ".sink"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
