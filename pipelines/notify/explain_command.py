"""The `explain` command that a notice offers. It holds no secret."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.kafka.client.settings import is_reference, is_secret
from beam_moments.transforms.rows.row import MISSING_GROUP, OVERFLOW_GROUP

_TOPIC = re.compile(r"\w[\w.-]*", re.ASCII)
# Client settings whose values anyone may see, and the others that a login needs.
_OPEN = re.compile(
    r"[\w.]+\.(protocol|mechanisms?|servers|list|level|location|method|algorithm|verification)"
    r"|oauth_cb"
)
_LOGIN = re.compile(r"sasl\.|ssl\.|auth|registry")
# A command cannot be escaped for a chat and still run, so it leaves out a group with these.
_MARKUP = re.compile(r"[`@<\[*~|]|://")


@dataclass(frozen=True)
class ExplainCommand:
    # The flags that reach the brokers and read the records as the run does.
    flags: tuple[str, ...]
    by: str | None

    @classmethod
    def of(cls, options: Options) -> "ExplainCommand":
        registry = options.schema_registry
        if registry and re.search("[@?]", registry):
            registry = "${SCHEMA_REGISTRY_URL}"
        pairs = [
            ("-b", options.brokers),
            ("-F", _absolute(options.kafka_file)),
            *(("-X", _without_secret(setting)) for setting in options.kafka),
            ("--schema-registry", registry),
            ("--avro-schema", _absolute(options.avro_schema)),
            ("--key-format", None if options.key_format == "auto" else options.key_format),
            ("--value-format", None if options.value_format == "auto" else options.value_format),
            ("--pattern", options.pattern),
            ("--records", options.records),
            ("--time-field", options.time_field),
            ("--time-format", options.time_format),
            ("--timezone", options.timezone if options.time_field else None),
            ("--weight", options.weight),
            *(("--missing", text) for text in options.missing),
        ]
        return cls(tuple(word for flag, text in pairs if text for word in (flag, text)), options.by)

    def for_change(self, change: Change) -> str | None:
        """Returns the line for a shell, if the change is of one topic and can be explained."""
        source = change.series.source
        return self.for_source(change, source) if _TOPIC.fullmatch(source) else None

    def for_source(self, change: Change, source: str) -> str | None:
        """Returns the line that reads `source`, or None if it would have nothing to compare."""
        series = change.series
        counts = change.kind in ("surge", "drop")
        if change.kind in ("silent", "unreadable") or (
            counts and not (change.value and change.usual)
        ):
            return None
        words = ["beam-moments", "explain", source, *self.flags]
        for condition in (*series.where, *self._group_condition(series.group)):
            words += ["--where", condition]
        end = max(change.end or change.raised_at, change.raised_at)
        for flag, time in (("--from", change.start), ("--to", end)):
            words += [flag, time.isoformat().replace("+00:00", "Z")]
        line = shlex.join(words)
        return line if line.isprintable() else None

    def _group_condition(self, group: str | None) -> list[str]:
        if not self.by or self.by == "@topic" or group in (None, OVERFLOW_GROUP):
            return []
        # It loads numba, which `dashboard` does without.
        from beam_moments.transforms.decoding.conditions import Condition

        value = None if group == MISSING_GROUP else str(group).encode()
        condition = Condition.equals(self.by, value)
        return [str(condition)] if condition and not _MARKUP.search(condition.value) else []


def _absolute(path: str | None) -> str | None:
    return path and str(Path(path).absolute())


def _without_secret(setting: str) -> str | None:
    """Returns the setting, with a login's value read from the environment. None for tuning."""
    name, _, value = setting.partition("=")
    name = name.strip()
    if is_reference(value) or (_OPEN.fullmatch(name) and not is_secret(name)):
        return setting
    if _LOGIN.search(name) or is_secret(name):
        return f"{name}=${{{re.sub('[^A-Z0-9]', '_', name.upper())}}}"
    return None
