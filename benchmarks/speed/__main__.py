"""Prints the tables behind docs/evidence/speed.md. The Kafka parts need Java and Maven."""

import argparse
import os
import platform
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.speed import (
    access_logs,
    by_group,
    explain,
    from_files,
    from_kafka,
    history,
    in_beam,
    in_memory,
    lag,
    live,
    many_topics,
    many_windows,
    on_flink,
    scaling,
    survey,
)
from benchmarks.speed.results import HEADER, Result
from tests.integration.servers.broker import Broker

_WITH_BROKER = ("kafka", "live", "explain", "lag", "topics", "survey")
USUAL_PARTS = (
    "memory",
    "beam",
    "scaling",
    "files",
    "logs",
    "groups",
    "windows",
    "history",
    *_WITH_BROKER,
)
# These take minutes more.
SLOW_PARTS = ("flink", "long")


def show(title: str, results: Iterable[Result]) -> None:
    print(f"\n### {title}\n\n{HEADER}", flush=True)
    for result in results:
        print(result.line(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--records", type=int, default=5_000_000, help="a multiple of 1,000")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=USUAL_PARTS + SLOW_PARTS, default=USUAL_PARTS)
    options = parser.parse_args()
    parts = set(options.parts)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    if "memory" in parts:
        show("In memory", in_memory.measure(options.records * 3 // 10, options.rounds))
    if "beam" in parts:
        show("In Beam", in_beam.measure(options.rounds))
    if "scaling" in parts:
        show("Shuffle and merge", scaling.measure(options.rounds))
    if "files" in parts:
        show("From files", from_files.measure(options.records, options.rounds))
    if "logs" in parts:
        show("From access logs", access_logs.measure(options.records * 2 // 5, options.rounds))
    if "groups" in parts:
        show("By group", by_group.measure(2 * options.records, options.rounds))
    if "windows" in parts:
        show("Many windows", many_windows.measure(options.rounds))
    if "history" in parts:
        print(f"\n### Stored history\n\n{history.HEADER}", flush=True)
        for line in history.measure(options.rounds):
            print(line, flush=True)
    if "long" in parts:
        show("Long runs", many_windows.measure_long())
    if parts & {*_WITH_BROKER, "flink"}:
        with tempfile.TemporaryDirectory() as folder:
            broker = Broker(Path(folder))
            with broker.server:
                if "kafka" in parts:
                    results = from_kafka.measure(broker, options.records // 2, options.rounds)
                    show("From Kafka", results)
                if "flink" in parts:
                    show("On Flink", on_flink.measure(broker, 2 * options.records, options.rounds))
                if "live" in parts:
                    show("Live", live.measure(broker))
                if "explain" in parts:
                    show("Explain", explain.measure(broker, options.records, options.rounds))
                if "lag" in parts:
                    show("Lag", lag.measure(broker, options.rounds))
                if "topics" in parts:
                    show("Many topics", many_topics.measure(broker, options.rounds))
                if "survey" in parts:
                    show("Survey", survey.measure(broker, options.rounds))


main()
