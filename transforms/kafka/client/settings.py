"""Client settings: which are ours, which are the user's, and which are secret."""

import logging
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from beam_moments.transforms.kafka.client.callbacks import Tokens, function_of
from beam_moments.transforms.kafka.client.java_properties import (
    KERBEROS_REMEDY,
    pem_in_lines,
    translate,
)
from beam_moments.transforms.kafka.errors import KafkaSettingsError

_REFERENCE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
_SECRET_NAME = re.compile(r"password|passphrase|secret|key\.pem|oauthbearer\.config|user\.info")
_LOGGING = {"debug", "logger"}

# How long a broker may hold a fetch that finds no records. A partition's end is known only then.
FETCH_WAIT_MILLIS = 100

# There is no limit on a record's size, since `fetch.message.max.bytes` grows to fit.
_READER_DEFAULTS = {
    # The client insists on one. The group is never joined.
    "group.id": "beam-moments",
    # By default a batch that was damaged on disk is read as it is.
    "check.crcs": "true",
    # By default a full prefetch queue pauses fetching for a whole second.
    "fetch.queue.backoff.ms": "10",
}
# The accounting rests on these, so the user's values do not apply.
_READER_RULES = {
    "allow.auto.create.topics": "false",
    # An offset that is gone then gives an error, and no silent jump, so that the loss is counted.
    "auto.offset.reset": "error",
    "enable.auto.commit": "false",
    "enable.auto.offset.store": "false",
    # The event's offset is past transaction markers and compacted gaps (observed, not documented).
    "enable.partition.eof": "true",
    "isolation.level": "read_committed",
}
_WRITER_DEFAULTS = {
    # Retries then keep the order, without the ACL that older brokers ask of idempotent producers.
    "max.in.flight.requests.per.connection": "1",
    "topic.metadata.propagation.max.ms": "5000",
}
# A message is delivered when the replicas have it, and waits for as long as they are away.
_WRITER_RULES = {"acks": "all", "message.timeout.ms": "0"}

_Client = TypeVar("_Client")
_log = logging.getLogger(__name__)
_client_log = logging.getLogger("librdkafka")


def expand_environment(text: str) -> str:
    """Replaces each `${NAME}` with that environment variable."""

    def look_up(reference: re.Match[str]) -> str:
        if reference[1] not in os.environ:
            raise KafkaSettingsError(f"the environment variable {reference[1]} is not set")
        return os.environ[reference[1]]

    return _REFERENCE.sub(look_up, text)


def is_reference(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None


def is_secret(name: str) -> bool:
    return _SECRET_NAME.search(name) is not None


@dataclass(frozen=True)
class ClientSettings:
    """Where the brokers are and how to reach them.

    `${NAME}` in a value is read from the environment of the process that makes the client, which
    keeps secrets out of a submitted job. A function named as `module:function` is loaded there too.
    """

    brokers: str
    config: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, brokers: str | None, config: Mapping[str, object] | None) -> "ClientSettings":
        """Takes librdkafka settings, and those of the Java client that have an equivalent."""
        given = config or {}
        objects = {n: v for n, v in given.items() if callable(v) or isinstance(v, logging.Logger)}
        settings = translate({n: _as_text(v) for n, v in given.items() if n not in objects})
        listed = [settings.pop(name, "") for name in ("bootstrap.servers", "metadata.broker.list")]
        brokers = brokers or listed[0] or listed[1]
        if not brokers:
            raise KafkaSettingsError("no brokers are given: name them as HOST:PORT")
        for name, rule in _READER_RULES.items():
            if settings.pop(name, rule).lower() != rule:
                _log.warning("ignoring the setting %s: the reader needs it to be %s", name, rule)
        if settings.pop("transactional.id", None):
            _log.warning("ignoring the setting transactional.id: no transactions are used")
        return cls(brokers, settings | objects)

    @property
    def login_advice(self) -> str:
        """What to look at when the brokers refuse the login."""
        if self._mechanism == "OAUTHBEARER":
            source = "oauth_cb" if "oauth_cb" in self.config else "sasl.oauthbearer.*"
            return f"Check sasl.mechanism, and the token that comes from {source}."
        if self._mechanism == "GSSAPI":
            return "Check sasl.mechanism and sasl.kerberos.*."
        return "Check sasl.mechanism, sasl.username and sasl.password."

    @property
    def _mechanism(self) -> str:
        named = self.config.get("sasl.mechanism") or self.config.get("sasl.mechanisms", "")
        return expand_environment(named).upper()

    def admin(self, on_error: Callable[[Any], None]) -> Any:
        from confluent_kafka.admin import AdminClient

        return self._make(AdminClient, {}, {"allow.auto.create.topics": "false"}, on_error)

    def consumer(self, *, patient: bool = False, wait: int = FETCH_WAIT_MILLIS) -> Any:
        """Returns a consumer. A `patient` one gives brokers time to read from tiered storage."""
        from confluent_kafka import Consumer

        rules = _READER_RULES | ({"fetch.wait.max.ms": "10000"} if patient else {})
        defaults = _READER_DEFAULTS | {"fetch.wait.max.ms": str(wait)}
        return self._make(Consumer, defaults, rules, lambda _: None)

    def producer(self, on_error: Callable[[Any], None]) -> Any:
        from confluent_kafka import Producer

        return self._make(Producer, _WRITER_DEFAULTS, _WRITER_RULES, on_error)

    def without_secrets(self, text: str) -> str:
        for name, value in self.config.items():
            if is_secret(name) and (secret := _resolved(name, value)):
                text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
        return text

    def _make(
        self,
        kind: Callable[[dict[str, Any]], _Client],
        defaults: Mapping[str, str],
        rules: Mapping[str, str],
        on_error: Callable[[Any], None],
    ) -> _Client:
        from confluent_kafka import KafkaException

        given = {name: _resolved(name, value) for name, value in self.config.items()}
        if "oauth_cb" in given:
            given["oauth_cb"] = self._tokens(given)

        def report(error: Any) -> None:
            on_error(error)
            if "error_cb" in given:
                given["error_cb"](error)

        settings: dict[str, Any] = {
            "bootstrap.servers": expand_environment(self.brokers),
            "client.id": "beam-moments",
            "reconnect.backoff.max.ms": "2000",
            **defaults,
            # Failures reach the user through `on_error`, once, in our words.
            **({"logger": _client_log} if given.keys() & _LOGGING else {"log_level": "0"}),
            **given,
            **rules,
            "error_cb": report,
        }
        try:
            return kind(settings)
        except KafkaException as error:
            raise KafkaSettingsError(self._why_refused(error.args[0].str())) from None
        except (TypeError, ValueError) as error:
            raise KafkaSettingsError(self._why_refused(str(error))) from None

    def _tokens(self, given: Mapping[str, Any]) -> Tokens:
        protocol = given.get("security.protocol", "").upper()
        if self._mechanism != "OAUTHBEARER" or not protocol.startswith("SASL"):
            raise KafkaSettingsError(
                "oauth_cb needs sasl.mechanism=OAUTHBEARER, and security.protocol=SASL_SSL "
                "or SASL_PLAINTEXT"
            )
        return Tokens(given["oauth_cb"], given.get("sasl.oauthbearer.config"), self.without_secrets)

    def _why_refused(self, reason: str) -> str:
        if "No provider for SASL mechanism GSSAPI" not in reason:
            return f"the Kafka client refuses its settings: {self.without_secrets(reason)}"
        if self._mechanism:
            return KERBEROS_REMEDY
        return (
            "sasl.mechanism is not set, and its default is Kerberos. Set it to PLAIN, "
            f"SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER.\n{KERBEROS_REMEDY}"
        )


def _resolved(name: str, value: Any) -> Any:
    """A setting as the client takes it."""
    if isinstance(value, str):
        value = expand_environment(value)
        if name.endswith(".pem"):
            return pem_in_lines(value)
    return function_of(name, value) if name.endswith("_cb") else value


def _as_text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
