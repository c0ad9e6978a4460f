"""Tells by their usual names the topics in which Kafka's own tools keep their state.

Such a topic has a key for each connector or schema, so its skew is by design.
"""

import re
from collections.abc import Collection

_CONNECT = "Kafka Connect"
_NAMES = {
    "MirrorMaker": r"mm2-.*\.internal|.*\.checkpoints\.internal|heartbeats",
    _CONNECT: r"_?connect-(configs?|status(es)?)",
    "Redpanda": r"_{1,2}redpanda[-_.].*",
    "a schema registry": r"_schemas([-_.].*)?|_schema_encoders|_dek_registry_keys|kafkasql-.*",
}
# Connect's three topics may have any name, but mostly they differ in just this word.
_OFFSETS = re.compile(
    r"((?:.*[-_.])?(?:(?:kafka)?connect(?:ors?)?|(mirror-?maker2?))[-_.](?:.*[-_.])?)"
    r"offsets?((?:[-_.](?:storage|topic))*)"
)
_BESIDE_OFFSETS = ("config", "configs", "status", "statuses")


def owners(topics: Collection[str]) -> dict[str, str]:
    """Returns the tool that each topic belongs to, where it is one of these."""
    found = {t: tool for t in topics for tool, names in _NAMES.items() if re.fullmatch(names, t)}
    for match in filter(None, map(_OFFSETS.fullmatch, topics)):
        names = {match[0], *(match[1] + word + match[3] for word in _BESIDE_OFFSETS)}
        found |= {n: "MirrorMaker" if match[2] else _CONNECT for n in names if n in topics}
    return found
