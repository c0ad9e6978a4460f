"""WriteToKafka: a sink in pure Python."""

import json
from collections.abc import Mapping
from typing import Any

import apache_beam as beam
import msgspec

from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.client.writer import KafkaWriter


class WriteToKafka(beam.PTransform):
    """Writes values, or (key, value) pairs, at least once. It needs no Java.

    A key is bytes, text or None. A named tuple of two fields is a pair. Give rows a key if the
    topic is compacted. A value is one of these, and any other raises `TypeError`:

    - bytes, text in UTF-8, or None for a tombstone;
    - a dict, which is written as JSON, and must hold no bytes, NaN or infinity;
    - a `MomentsRow`, a `beam.Row` or another named tuple, which is written as a JSON object with
      bytes in base64 and null for an infinity.

    A bundle finishes only when the brokers have acknowledged all of it. While they are away, or
    lack a leader or replicas, it waits with a warning. It raises `KafkaAccessError` at once if they
    refuse the message itself, if the ACL is missing, or if the topic never existed. It retries any
    other error, and raises after 60 seconds without a delivery.

    Args:
        topic: The topic to write to.
        brokers: `HOST:PORT`, or several with commas between.
        config: librdkafka settings. `${NAME}` is read from each worker's environment.
            A function, such as `oauth_cb`, is passed to the client.
    """

    def __init__(
        self, topic: str, brokers: str, *, config: Mapping[str, object] | None = None
    ) -> None:
        super().__init__()
        self._topic = topic
        self._client = ClientSettings.of(brokers, config)

    def display_data(self) -> dict[str, str]:
        return {"topic": self._topic, "brokers": self._client.brokers}

    def expand(self, messages: Any) -> Any:
        return messages | beam.ParDo(_Write(self._topic, self._client))


class _Write(beam.DoFn):
    def __init__(self, topic: str, client: ClientSettings) -> None:
        self._topic, self._client = topic, client

    def setup(self) -> None:
        self._writer = KafkaWriter(self._topic, self._client)

    def process(self, message: Any) -> None:
        is_pair = isinstance(message, tuple) and len(message) == 2
        key, value = message if is_pair else (None, message)
        self._writer.send(_as_bytes(key), _as_bytes(_json_if_row(value)))

    def finish_bundle(self) -> None:
        self._writer.flush()


def _json_if_row(value: object) -> object:
    if hasattr(value, "_asdict"):
        # By its fields, since a MomentsRow that crosses processes comes as another named tuple.
        return msgspec.json.encode(_as_dicts(value))
    try:
        return json.dumps(value, allow_nan=False) if isinstance(value, dict) else value
    except (TypeError, ValueError) as error:
        raise TypeError(f"WriteToKafka cannot write this dict as JSON: {error}") from None


def _as_dicts(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _as_dicts(part) for name, part in value._asdict().items()}
    return list(map(_as_dicts, value)) if isinstance(value, list | tuple) else value


def _as_bytes(part: object) -> bytes | None:
    if isinstance(part, str):
        return part.encode()
    if part is None or isinstance(part, bytes):
        return part
    raise TypeError(
        f"WriteToKafka takes bytes or text, not {type(part).__name__}: encode it first. A value "
        "may also be a dict or a row, and a key goes with it as (key, value)."
    )
