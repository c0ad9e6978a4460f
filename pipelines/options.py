"""Every option, declared once. Its flag, its config key and its help all follow from here."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_SPAN = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d|w)\s*")
_LONGEST = 36_600 * _UNITS["d"]


def duration(text: str) -> int:
    """Milliseconds, from text such as `90s` or `1h30m`."""
    # A capital M would more likely mean months than minutes.
    lowered = text.strip() if "M" in text else text.strip().lower()
    if lowered == "0":
        return 0
    if not lowered or _SPAN.sub("", lowered):
        raise ValueError("is not a duration; write it like 500ms, 10s, 5m, 1h or 1d")
    millis = round(sum(float(count) * _UNITS[unit] for count, unit in _SPAN.findall(lowered)))
    if millis > _LONGEST:
        raise ValueError("is longer than the limit of 100 years")
    return millis


def duration_text(millis: int) -> str:
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if millis % _UNITS[unit] == 0)
    return f"{millis // _UNITS[unit]}{unit}"


def _length(text: str) -> int:
    if (millis := duration(text)) == 0:
        raise ValueError("must be longer than zero")
    return millis


def _duration_or_off(text: str) -> int | None:
    return None if text.lower() == "off" else duration(text)


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,20}", text.strip()) or not least <= int(text) <= most:
            raise ValueError(f"must be a whole number from {least:,} to {most:,}")
        return int(text)

    return parse


def _between(low: float, high: float, *, closed: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low < float(text) < high or (closed and float(text) == high):
                return float(text)
        except ValueError:
            pass
        raise ValueError(
            f"must be a number above {low:g} and {'at most' if closed else 'below'} {high:g}"
        )

    return parse


def _one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return text.lower()

    return parse


@dataclass(frozen=True)
class Declaration:
    commands: tuple[str, ...]
    section: str
    metavar: str
    help: str
    # From the text of one value. Raises ValueError with words that follow that text.
    parse: Callable[[str], Any]
    short: str | None


def _option(
    default: Any,
    commands: str,
    section: str,
    metavar: str,
    help: str,
    parse: Callable[[str], Any] = str,
    short: str | None = None,
) -> Any:
    """A default of False makes a switch, and one of () an option that can be repeated."""
    declaration = Declaration(tuple(commands.split()), section, metavar, help, parse, short)
    return dataclasses.field(default=default, metadata={"declaration": declaration})


_READ = "scan watch"
_CLIENT = "scan watch dashboard rollup compare traffic"
_WHAT, _TIME, _INPUT, _KAFKA = "What to count", "Windows and time", "Input", "Kafka"
_OUTPUT, _RUN, _SIZE = "Output", "Running", "Guarantee"


@dataclass(frozen=True)
class Options:
    """Durations are in milliseconds."""

    # The arguments before `--`, and those after it, which go to Beam.
    sources: tuple[str, ...] = ()
    beam_args: tuple[str, ...] = ()

    field: tuple[str, ...] = _option(
        (),
        f"{_READ} compare",
        _WHAT,
        "F",
        "What to count, a row each: a column, a dotted path, a+b for a composite, @key (the "
        "default for topics), @value or @header.NAME.",
    )
    by: str | None = _option(
        None, _READ, _WHAT, "F", "A row for each value of this field; also @partition or @topic."
    )
    group: str | None = _option(
        None, "compare", _WHAT, "TEXT", "The group to compare, where rows have several."
    )
    weight: str | None = _option(
        None, _READ, _WHAT, "F", "Sum this number instead of counting records."
    )
    signed: bool = _option(
        False,
        _READ,
        _WHAT,
        "",
        "Allow negative weights. Rows then hold only the net f1, f2 and estimators that can "
        "delete.",
    )
    missing: tuple[str, ...] = _option(
        (),
        _READ,
        _WHAT,
        "TEXT",
        "Also treat this value as missing. By default only null, absent and an empty cell are.",
    )
    estimator: tuple[str, ...] = _option(
        (), _READ, _WHAT, "NAME[:a=1,b=2]", "Also run this estimator. The plan command lists them."
    )
    max_groups: int = _option(
        10_000,
        _READ,
        _WHAT,
        "N",
        "Count the groups of a window past this many together, as (other).",
        _whole(1, 1_000_000),
    )

    window: int | None = _option(
        None,
        f"{_READ} rollup",
        _TIME,
        "D",
        "The window's length, such as 10s, 5m, 1h or 1d, aligned in UTC. By default 1m for watch, "
        "and otherwise one row for everything.",
        _length,
    )
    every: int | None = _option(
        None, _READ, _TIME, "D", "Start a window this often, so that they overlap.", _length
    )
    time_field: str | None = _option(
        None,
        _READ,
        _TIME,
        "F",
        "The field that holds event time. For topics, by default the record's timestamp.",
    )
    time_format: str | None = _option(
        None,
        _READ,
        _TIME,
        "FORMAT",
        "How that field is written, such as %d/%m/%Y %H:%M, where it cannot be told.",
    )
    timezone: str | None = _option(
        None,
        _READ,
        _TIME,
        "ZONE",
        "The zone of times that name none, such as Europe/Paris. By default UTC.",
    )
    from_: str | None = _option(
        None,
        _READ,
        _TIME,
        "WHEN",
        "earliest, latest, a time, or an age such as 2h. By default latest for watch, earliest "
        "for scan.",
    )
    to: str | None = _option(None, _READ, _TIME, "WHEN", "Stop there: latest, a time or an age.")
    grace: int = _option(
        5_000,
        _READ,
        _TIME,
        "D",
        "How long watch waits for stragglers before it closes a window.",
        duration,
    )
    idle: int | None = _option(
        10_000,
        _READ,
        _TIME,
        "D",
        "When a partition that is read to its end stops holding windows open; off for replays.",
        _duration_or_off,
    )
    max_future: int = _option(
        3_600_000,
        _READ,
        _TIME,
        "D",
        "For watch, a time further ahead of the clock than this is a bad time.",
        duration,
    )

    format: str = _option(
        "auto", "scan", _INPUT, "NAME", "The files' format: csv, tsv, jsonl or parquet."
    )
    encoding: str | None = _option(
        None,
        "scan",
        _INPUT,
        "NAME",
        "The files' encoding, such as cp1252, where it cannot be told.",
    )
    delimiter: str | None = _option(
        None, "scan", _INPUT, "CHAR", "The separator between cells, where it cannot be told."
    )
    decimal: str | None = _option(
        None, "scan", _INPUT, "CHAR", "The decimal mark in weights, where it cannot be told."
    )
    key_format: str = _option(
        "auto",
        _READ,
        _INPUT,
        "NAME",
        "The record keys' format: text, bytes, int, json, avro or protobuf.",
    )
    value_format: str = _option(
        "auto", _READ, _INPUT, "NAME", "The record values' format, from the same choices."
    )
    schema_registry: str | None = _option(
        None, _READ, _INPUT, "URL", "The Schema Registry, for Avro and Protobuf."
    )

    brokers: str | None = _option(
        None,
        _CLIENT,
        _KAFKA,
        "HOST:PORT",
        "The bootstrap brokers, with commas between.",
        short="-b",
    )
    kafka: tuple[str, ...] = _option(
        (), _CLIENT, _KAFKA, "KEY=VALUE", "A librdkafka setting.", short="-X"
    )
    kafka_file: str | None = _option(
        None, _CLIENT, _KAFKA, "FILE", "A file of such settings, one a line.", short="-F"
    )

    output: tuple[str, ...] = _option(
        (),
        f"{_READ} demo rollup",
        _OUTPUT,
        "O",
        "Where rows go: - (the default), a .jsonl file or kafka:TOPIC.",
        short="-o",
    )
    json: bool = _option(
        False,
        f"{_READ} demo rollup compare plan",
        _OUTPUT,
        "",
        "Print JSON Lines instead of a table.",
    )
    top: int = _option(
        10,
        f"{_READ} rollup compare",
        _OUTPUT,
        "N",
        "How many of the hottest keys a row lists.",
        _whole(0, 4096),
    )
    confidence: float = _option(
        0.95, f"{_READ} rollup compare", _OUTPUT, "C", "The level of the intervals.", _between(0, 1)
    )
    keep_sketches: bool = _option(
        False,
        f"{_READ} demo rollup",
        _OUTPUT,
        "",
        "Put the sketches in the rows, for rollup and compare.",
    )
    port: int | None = _option(
        None,
        "watch demo dashboard",
        _OUTPUT,
        "P",
        "Serve the dashboard and /metrics on this port; 0 picks a free one.",
        _whole(0, 65_535),
    )
    host: str = _option(
        "127.0.0.1", "watch demo dashboard", _OUTPUT, "ADDRESS", "The address to serve on."
    )

    state: str | None = _option(
        None, _READ, _RUN, "DIR", "Save progress in this folder, and resume from it."
    )
    runner: str = _option(
        "direct",
        _READ,
        _RUN,
        "NAME",
        "direct, prism or flink. Anything after -- goes to Beam.",
        _one_of("direct", "prism", "flink"),
    )
    workers: int | None = _option(
        None,
        _READ,
        _RUN,
        "N",
        "Share the partitions among this many readers. By default 1, and on Flink the parallelism.",
        _whole(1, 1024),
    )
    detach: bool = _option(False, _READ, _RUN, "", "On Flink, submit the job and leave it running.")
    seconds: float | None = _option(
        None,
        "demo traffic",
        _RUN,
        "N",
        "How long to generate traffic. By default 30 for demo, and for ever for traffic.",
        _between(0, 1e9),
    )

    epsilon: float = _option(
        0.05, "plan", _SIZE, "E", "The relative error to stay within.", _between(0, 1)
    )
    delta: float = _option(0.05, "plan", _SIZE, "D", "The chance of missing it.", _between(0, 1))
    order: float = _option(3, "plan", _SIZE, "K", "The moment for ams-sampler.", _between(0, 100))
    universe: int = _option(
        1_000_000,
        "plan",
        _SIZE,
        "N",
        "The number of possible keys, for ams-sampler.",
        _whole(1, 2**64),
    )
    p: float = _option(
        1.0, "plan", _SIZE, "P", "The moment for stable.", _between(0, 2, closed=True)
    )


@dataclass(frozen=True)
class Option:
    """An attribute of Options with its declaration."""

    name: str
    default: Any
    declared: Declaration

    @property
    def key(self) -> str:
        """Its name in a config file."""
        return self.name.rstrip("_").replace("_", "-")

    @property
    def flag(self) -> str:
        return f"--{self.key}"

    @property
    def shown_default(self) -> Any:
        is_duration = self.declared.metavar == "D" and isinstance(self.default, int)
        return duration_text(self.default) if is_duration else self.default

    @property
    def help(self) -> str:
        if self.repeats:
            return f"{self.declared.help} Repeatable."
        return self.declared.help + f" By default {self.shown_default}." * bool(self.default)

    @property
    def is_switch(self) -> bool:
        return self.default is False

    @property
    def repeats(self) -> bool:
        return bool(self.default == ())


OPTIONS = [
    Option(attribute.name, attribute.default, attribute.metadata["declaration"])
    for attribute in dataclasses.fields(Options)
    if attribute.metadata
]
