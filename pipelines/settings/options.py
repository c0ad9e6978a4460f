"""Every option, declared once. Its flag, its config key and its help all follow from here."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

from beam_moments.pipelines.settings.choices import Destinations, Execution, Serving
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.pipelines.settings.option_values import (
    between,
    byte_size,
    day,
    duration_or_off,
    length,
    one_of,
    profile_sizes,
    whole,
    window_length,
    zone,
)
from beam_moments.pipelines.settings.rules import Rule, Rules
from beam_moments.transforms.changes.policy import STRICTNESS, Policy
from beam_moments.transforms.text.durations import duration, duration_text
from beam_moments.transforms.text.numbers import size_text


@dataclass(frozen=True)
class Declaration:
    commands: tuple[str, ...]
    section: str
    metavar: str
    help: str
    # From the text of one value.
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
_DECODE = "scan watch survey explain lag"
_FILES = "scan survey explain"
_CLIENT = f"{_DECODE} changes dashboard rollup compare traffic"
_WHAT, _TIME, _INPUT, _KAFKA = "What to count", "Windows and time", "Input", "Kafka"
_NOTIFY = "watch dashboard notify-test"
_CHANGES, _MUTES, _SURVEY = "Changes", "Mutes", "Survey"
_OUTPUT, _RUN, _SIZE = "Output", "Running", "Guarantee"


@dataclass(frozen=True, repr=False)
class Options:
    """Durations are in milliseconds. Some values are secrets, so it has no repr."""

    # The arguments before `--`, and those after it, which go to Beam.
    sources: tuple[str, ...] = ()
    beam_args: tuple[str, ...] = ()
    # The config file's [[rule]] tables.
    rule_tables: tuple[Rule, ...] = ()

    field: tuple[str, ...] = _option(
        (),
        f"{_READ} explain lag compare",
        _WHAT,
        "F",
        "What to count, a row each: a column, a dotted path, tags[] for a list's elements, a+b for "
        "a composite, @key (the default for topics), @value or @header.NAME. For explain, the "
        "fields to try; by default all.",
    )
    where: tuple[str, ...] = _option(
        (),
        _DECODE,
        _WHAT,
        "CONDITION",
        "Count only the records that meet this: type=purchase, type!=view, type= if missing, "
        "@key~^bot- or path!~css$ for a regular expression, amount>100 (also >=, <, <=).",
    )
    by: str | None = _option(
        None, _READ, _WHAT, "F", "A row for each value of this field; also @partition or @topic."
    )
    group: str | None = _option(
        None, "compare", _WHAT, "TEXT", "The group to compare, where rows have several."
    )
    weight: str | None = _option(
        None,
        f"{_READ} explain",
        _WHAT,
        "F",
        "Sum this number instead of counting records; @size for their bytes.",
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
        _DECODE,
        _WHAT,
        "TEXT",
        "Also treat this value as missing. By default only null, absent and an empty cell are.",
    )
    estimator: tuple[str, ...] = _option(
        (), _READ, _WHAT, "NAME[:a=1,b=2]", "Also run this estimator. The plan command lists them."
    )
    repeats: bool = _option(
        False,
        _READ,
        _WHAT,
        "",
        "Also count the records whose key had come before in the window: with an id as the key, "
        "the duplicates.",
    )
    live_keys: bool = _option(
        False,
        "scan",
        _WHAT,
        "",
        "For a compacted topic: also count live keys, their bytes, and tombstones.",
    )
    profile: tuple[tuple[str, int], ...] | None = _option(
        None,
        f"{_READ} plan",
        _WHAT,
        "sample=N,heavy=M",
        "The size of each row's sketch: how many keys it samples, and how many busy ones it "
        "follows. By default sample=8192,heavy=4096. The plan command shows the cost.",
        profile_sizes,
    )
    max_groups: int = _option(
        10_000,
        _READ,
        _WHAT,
        "N",
        "Give this many of a window's groups, picked by hash, a row; the rest share (other).",
        whole(1, 1_000_000),
    )

    window: int | str | None = _option(
        None,
        f"{_READ} rollup",
        _TIME,
        "D",
        "The window's length, such as 10s, 5m or 1h, aligned in UTC; or day, week or month in "
        "--timezone. By default 1m for watch, and otherwise one row for everything.",
        window_length,
    )
    every: int | None = _option(
        None,
        f"{_READ} rollup",
        _TIME,
        "D",
        "Start a window this often, so that they overlap.",
        length,
    )
    time_field: str | None = _option(
        None,
        f"{_READ} explain",
        _TIME,
        "F",
        "The field that holds event time, or Date+Time. For topics, by default their timestamps.",
    )
    time_format: str | None = _option(
        None,
        f"{_READ} explain",
        _TIME,
        "FORMAT",
        "How that field is written, such as %d/%m/%Y %H:%M or epoch-days, where it cannot be told.",
    )
    timezone: str | None = _option(
        None,
        f"{_READ} survey explain rollup changes dashboard mute",
        _TIME,
        "ZONE",
        "The zone of calendar windows, of times that name none, and of the traffic's rhythms and "
        "days off, such as Europe/Paris. By default UTC, or for rollup that of its rows.",
        zone,
    )
    from_: str | None = _option(
        None,
        f"{_READ} survey explain mute",
        _TIME,
        "WHEN",
        "earliest, latest, a date and time, a time of day such as 10:20, or an age such as 2h. By "
        "default latest for watch, earliest for scan, 1h for survey, and for explain the largest "
        "step in the rate. For mute, a time to come; by default now.",
    )
    to: str | None = _option(
        None, f"{_READ} survey explain", _TIME, "WHEN", "Stop there: latest, a time or an age."
    )
    max_disorder: int | None = _option(
        None,
        "scan",
        _TIME,
        "D",
        "Stop reading a partition this far beyond --to. By default a topic is read to its end, "
        "since an older record can follow a newer one.",
        duration,
    )
    usual_from: str | None = _option(
        None,
        "explain",
        _TIME,
        "WHEN",
        "The start of the usual span to compare with. By default it is as long as the other.",
    )
    usual_to: str | None = _option(
        None, "explain", _TIME, "WHEN", "The end of the usual span. By default --from."
    )
    grace: int = _option(
        5_000,
        f"{_READ} dashboard",
        _TIME,
        "D",
        "How long watch waits for stragglers before it closes a window, and the page for its row.",
        duration,
    )
    idle: int | None = _option(
        10_000,
        _READ,
        _TIME,
        "D",
        "When a partition that is read to its end stops holding windows open; off for replays.",
        duration_or_off,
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
        "auto",
        _FILES,
        _INPUT,
        "NAME",
        "The files' format: csv, tsv, jsonl, parquet or avro.",
    )
    encoding: str | None = _option(
        None,
        _FILES,
        _INPUT,
        "NAME",
        "The files' encoding, such as cp1252, where it cannot be told.",
    )
    delimiter: str | None = _option(
        None, _FILES, _INPUT, "CHAR", "The separator between cells, where it cannot be told."
    )
    quote: str | None = _option(
        None,
        _FILES,
        _INPUT,
        "CHAR",
        "The character that quotes a cell, or none if quotes are ordinary text.",
    )
    columns: str | None = _option(
        None,
        _FILES,
        _INPUT,
        "a,b,c",
        "The names of the columns, for a file that has no header.",
    )
    decimal: str | None = _option(
        None, _FILES, _INPUT, "CHAR", "The decimal mark in weights, where it cannot be told."
    )
    pattern: str | None = _option(
        None,
        _DECODE,
        _INPUT,
        "REGEX",
        "Read each line or value as text, whose fields are this expression's named groups; or "
        "access, for a web server's log.",
    )
    records: str | None = _option(
        None,
        _DECODE,
        _INPUT,
        "PATH",
        "Count each element of this list as a record, with its own fields and time; [] if the "
        "record itself is the list.",
    )
    key_format: str = _option(
        "auto",
        _DECODE,
        _INPUT,
        "NAME",
        "The record keys' format: text, bytes, int, json, msgpack, avro or protobuf.",
    )
    value_format: str = _option(
        "auto",
        _DECODE,
        _INPUT,
        "NAME",
        "The record values' format, from the same choices.",
    )
    avro_schema: str | None = _option(
        None,
        _DECODE,
        _INPUT,
        "FILE",
        "The schema of Avro values that were written with no registry.",
    )
    schema_registry: str | None = _option(
        None, _DECODE, _INPUT, "URL", "The Schema Registry, for Avro and Protobuf."
    )

    all: bool = _option(
        False, _READ, _KAFKA, "", "Read every topic but the internal ones, each on its own."
    )
    exclude: tuple[str, ...] = _option(
        (), f"{_READ} survey", _KAFKA, "REGEX", "Leave out the topics that match."
    )
    each: bool = _option(
        False, _READ, _KAFKA, "", "Give each named topic its own rows, as a ^pattern's topics have."
    )
    brokers: str | None = _option(
        None,
        f"{_CLIENT} notify-test",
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
        f"{_DECODE} demo changes rollup compare plan",
        _OUTPUT,
        "",
        "Print JSON Lines instead of a table.",
    )
    top: int = _option(
        10,
        f"{_READ} survey lag rollup compare changes dashboard",
        _OUTPUT,
        "N",
        "How many of the hottest keys a row lists. With 0, no key's text is shown or sent.",
        whole(0, 4096),
    )
    fail_on: tuple[str, ...] = _option(
        (),
        "survey lag changes",
        _OUTPUT,
        "KIND",
        "Exit with status 3 on a finding or a change of this kind, or of any.",
    )
    confidence: float = _option(
        0.95, f"{_READ} rollup compare", _OUTPUT, "C", "The level of the intervals.", between(0, 1)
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
        whole(0, 65_535),
    )
    host: str = _option(
        "127.0.0.1", "watch demo dashboard", _OUTPUT, "ADDRESS", "The address to serve on."
    )
    allow_host: tuple[str, ...] = _option(
        (),
        "watch demo dashboard",
        _OUTPUT,
        "NAME",
        "Answer only requests for this host name, and for loopback, whatever --host is.",
    )

    sensitivity: str = _option(
        "normal",
        "watch demo dashboard changes",
        _CHANGES,
        "LEVEL",
        "How readily a change is raised: low, normal or high.",
        one_of(*STRICTNESS),
    )
    day_off: tuple[date, ...] = _option(
        (),
        "watch dashboard changes",
        _CHANGES,
        "DATE",
        "A day on which drops and silences are not raised, and nothing is learnt.",
        day,
    )
    notify: tuple[str, ...] = _option(
        (),
        _NOTIFY,
        _CHANGES,
        "URL",
        "Tell this receiver of each change and its end: https:// for JSON, slack+https://, "
        "pagerduty://ROUTING_KEY, or another URL of Apprise.",
    )
    cluster_name: str | None = _option(
        None, _NOTIFY, _CHANGES, "NAME", "What notices call the cluster."
    )
    public_url: str | None = _option(
        None, _NOTIFY, _CHANGES, "URL", "Where people reach the page, for the links in notices."
    )

    for_: int | None = _option(
        None, "mute", _MUTES, "D", "How long to mute, such as 2h; 0 ends a mute.", duration
    )
    reason: str | None = _option(None, "mute", _MUTES, "TEXT", "Why, for the list of mutes.")

    fields: bool = _option(
        False, "survey", _SURVEY, "", "Rank the fields of one topic or file as partition keys."
    )
    partitions: int | None = _option(
        None,
        "survey",
        _SURVEY,
        "N",
        "With --fields, how many partitions to judge by. By default the topic's own.",
        whole(1, 1_000_000),
    )
    max_bytes: int = _option(
        10**9,
        "survey",
        _SURVEY,
        "SIZE",
        "About how much to read of all topics together, such as 200MB or 4GB. A topic that holds "
        "more than its part is read in slices.",
        byte_size,
    )

    state: str | None = _option(
        None,
        f"{_READ} dashboard mute",
        _RUN,
        "DIR",
        "Save progress and history in this folder, and resume from it.",
    )
    runner: str = _option(
        "direct",
        _READ,
        _RUN,
        "NAME",
        "direct, prism or flink. Anything after -- goes to Beam.",
        one_of("direct", "prism", "flink"),
    )
    workers: int | None = _option(
        None,
        _READ,
        _RUN,
        "N",
        "Share the partitions among this many readers. By default 1, and on Flink the parallelism.",
        whole(1, 1024),
    )
    fanout: int | None = _option(
        None,
        _READ,
        _RUN,
        "N",
        "On Flink and Prism, merge the readers' sketches in this many parts first, so that the "
        "last merge gets at most N sketches a window however many readers there are.",
        whole(1, 1024),
    )
    detach: bool = _option(False, _READ, _RUN, "", "On Flink, submit the job and leave it running.")
    log_format: str = _option(
        "text",
        f"{_READ} dashboard",
        _RUN,
        "NAME",
        "text, or json for one object a line on standard error.",
        one_of("text", "json"),
    )
    seconds: float | None = _option(
        None,
        "demo traffic",
        _RUN,
        "N",
        "How long to generate traffic. By default 30 for demo, and for ever for traffic.",
        between(0, 1e9),
    )

    epsilon: float = _option(
        0.05, "plan", _SIZE, "E", "The relative error to stay within.", between(0, 1)
    )
    delta: float = _option(0.05, "plan", _SIZE, "D", "The chance of missing it.", between(0, 1))
    order: float = _option(3, "plan", _SIZE, "K", "The moment for ams-sampler.", between(0, 100))
    universe: int = _option(
        1_000_000,
        "plan",
        _SIZE,
        "N",
        "The number of possible keys, for ams-sampler and Profile.",
        whole(1, 2**64),
    )
    p: float = _option(
        1.0, "plan", _SIZE, "P", "The moment for stable.", between(0, 2, closed=True)
    )

    @cached_property
    def rules(self) -> Rules:
        base = Policy(
            sensitivity=self.sensitivity,
            timezone=self.timezone or "UTC",
            days_off=frozenset(self.day_off),
        )
        return Rules(self.rule_tables, base, self.notify)

    @property
    def kafka_access(self) -> KafkaAccess:
        return KafkaAccess(self.brokers, self.kafka, self.kafka_file)

    @property
    def destinations(self) -> Destinations:
        names = tuple(dict.fromkeys(self.output))
        return Destinations(names, self.json, bool(self.weight), self.kafka_access)

    @property
    def serving(self) -> Serving:
        return Serving(self.host, self.port, self.allow_host)

    @property
    def execution(self) -> Execution:
        return Execution(self.runner, self.workers, self.state, self.detach, self.beam_args)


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
        if self.declared.parse is byte_size:
            return size_text(self.default)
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
