"""Writes the references of the options and of Python: `python -m tests.reference`."""

import json
import re
import textwrap
from itertools import groupby

from beam_moments.pipelines.settings.options import OPTIONS
from tests import python_reference
from tests.conftest import ROOT

_PAGE_HEAD = """\
# Options

`python -m tests.reference` writes this page. Each option is also a key of a
[config file](commands.md#config-files). A flag that is not repeatable takes its last value.
"""
_CONFIG_HEAD = """\
# Every option of --config. Remove the # before a key to use it; flags win over this file.
# A command ignores the keys that are not its own, and an unknown key is an error.
# ${NAME} in a value is replaced by that environment variable.

# The topics or files, unless the command line names some.
#sources = ["orders"]

# What would follow -- on the command line.
#beam-args = ["--parallelism=4"]
"""
_CONFIG_TAIL = """
# ---- Rules ----

# Any number of them, below all other keys: see docs/guide/alerts.md. (watch, dashboard, changes,
# notify-test)
#[[rule]]
#sources = ["orders", "^payments-"]
#notify = ["${PAYMENTS_HOOK}"]
#sensitivity = "high"
#timezone = "America/New_York"
#ignore = ["flood"]
#at-least = 100
#at-most = 50000
"""
# For options that have no default to show.
_EXAMPLES = {
    "field": ["user", "user+page"],
    "where": ["type=purchase", "amount>100"],
    "by": "@partition",
    "group": "3",
    "weight": "bytes",
    "missing": ["NA"],
    "estimator": ["hll:registers=16384"],
    "profile": "sample=1024,heavy=512",
    "allow-host": ["monitor.example.com"],
    "window": "1m",
    "every": "10s",
    "time-field": "time",
    "time-format": "%d/%m/%Y %H:%M",
    "timezone": "Europe/Paris",
    "from": "2h",
    "to": "latest",
    "max-disorder": "10m",
    "fanout": 16,
    "usual-from": "2d",
    "usual-to": "1d",
    "encoding": "cp1252",
    "delimiter": ";",
    "quote": "none",
    "columns": "time,user,page",
    "avro-schema": "order.avsc",
    "exclude": ["^test-"],
    "fail-on": ["hot_key"],
    "day-off": ["2024-12-25"],
    "notify": ["slack+${SLACK_WEBHOOK}"],
    "cluster-name": "production",
    "public-url": "https://monitor.example.com",
    "for": "2h",
    "reason": "broker upgrade",
    "partitions": 12,
    "decimal": ",",
    "pattern": "access",
    "records": "Records",
    "schema-registry": "https://monitor:${REGISTRY_PASSWORD}@registry.example.com",
    "brokers": "localhost:9092",
    "kafka": ["security.protocol=SASL_SSL", "sasl.password=${KAFKA_PASSWORD}"],
    "kafka-file": "client.properties",
    "output": ["-", "rows.jsonl", "kafka:orders-moments"],
    "port": 8080,
    "state": "orders-state",
    "workers": 2,
    "seconds": 30,
}


def _sections():
    return groupby(OPTIONS, lambda option: option.declared.section)


def config_text():
    text = _CONFIG_HEAD
    for section, options in _sections():
        text += f"\n# ---- {section} ----\n"
        for option in options:
            about = f"{option.help} ({', '.join(option.declared.commands)})"
            value = _EXAMPLES[option.key] if option.default in (None, ()) else option.shown_default
            comment = textwrap.fill(about, 100, initial_indent="# ", subsequent_indent="# ")
            text += f"\n{comment}\n#{option.key} = {json.dumps(value)}\n"
    return text + _CONFIG_TAIL


def page_text():
    text = _PAGE_HEAD
    for section, options in _sections():
        text += f"\n## {section}\n\n| Option | Meaning | Commands |\n|---|---|---|\n"
        for option in options:
            declared = option.declared
            flags = ", ".join(
                filter(None, [declared.short, f"{option.flag} {declared.metavar}".strip()])
            )
            meaning = re.sub(r"(--[a-z-]*|@[\w.~^-]*[\w-]|kafka:TOPIC|a\+b)", r"`\1`", option.help)
            text += f"| `{flags}` | {meaning} | {', '.join(declared.commands)} |\n"
    return text


GENERATED = {
    ROOT / "config" / "reference.toml": config_text,
    ROOT / "docs" / "reference" / "options.md": page_text,
    ROOT / "docs" / "reference" / "python.md": python_reference.page_text,
}

if __name__ == "__main__":
    for path, make in GENERATED.items():
        path.write_text(make())
