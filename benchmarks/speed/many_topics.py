"""What many topics cost when each is a source of its own: a scan, an idle watch and a scrape."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.request import urlopen

from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.speed.processes import after_start_up, cpu_seconds
from benchmarks.speed.results import Result, agree
from tests import cli
from tests.integration.lag.groups import unique
from tests.integration.servers.broker import Broker
from tests.integration.servers.process import free_ports
from tests.topics import YESTERDAY

_SCANNED, _WATCHED, _PARTITIONS, _KEYS = 200, 2_000, 3, 10
_SCANNED_RECORDS, _WATCHED_RECORDS = 1_000, 10
# A whole window, since the detector and the state have work to do once in each.
_IDLE_SECONDS = 60


def measure(broker: Broker, rounds: int) -> Iterator[Result]:
    with _topics(broker, _SCANNED, _SCANNED_RECORDS) as (pattern, names):
        yield _scan(broker, pattern, names, rounds)
    with _topics(broker, _WATCHED, _WATCHED_RECORDS) as (pattern, _):
        yield from _watch(broker, pattern, rounds)


def _scan(broker: Broker, pattern: str, names: list[str], rounds: int) -> Result:
    def arguments(sources: list[str]) -> list[object]:
        return ["scan", *sources, "-b", broker.brokers, "--json"]

    def seconds(sources: list[str], expected: list[str]) -> float:
        took, output = after_start_up(cli.MODULE, arguments, names[:1], sources)
        rows = cli.rows_of(output)
        if [row["source"] for row in rows] != expected:
            raise SystemExit("the scan's rows are not one for each source, in order")
        for row in rows:
            agree("the records", row["records"], _SCANNED * _SCANNED_RECORDS // len(rows))
            agree("the keys", row["estimates"]["f0"]["value"], _KEYS)
        return took

    # The broker is slow with topics that it has not yet served.
    cli.run(*arguments([pattern]))
    pairs = [(seconds([pattern], names), seconds(names, [",".join(names)])) for _ in range(rounds)]
    return Result(
        f"`scan` of a pattern over {_SCANNED} small topics ÷ the same as one source, in time",
        [apart / together for apart, together in pairs],
        detail=" and ".join(
            f"{sorted(side)[rounds // 2]:.2f} s" for side in zip(*pairs, strict=True)
        ),
    )


def _watch(broker: Broker, pattern: str, rounds: int) -> Iterator[Result]:
    arguments = ["watch", pattern, "-b", broker.brokers, "--json", "--from", "earliest"]
    idle = f"an idle `watch` of {_WATCHED:,} topics of {_PARTITIONS} partitions"
    with cli.Running(*arguments) as watch:
        yield Result(f"{idle}, share of a core", [_idle_share(watch)], "%")
    (port,) = free_ports(1)
    with (
        tempfile.TemporaryDirectory() as state,
        cli.Running(*arguments, "--state", state, "--port", port) as watch,
    ):
        yield Result("the same with `--state` and `--port`", [_idle_share(watch)], "%")
        scrapes = [_scrape(watch, port) for _ in range(rounds)]
        yield Result("one scrape of its `/metrics`, in CPU time", scrapes, " s")


def _idle_share(watch: cli.Running) -> float:
    """Waits for every topic's row, and returns the percentage of a core that is used after that."""
    watch.wait_for(lambda: watch.stdout.count("\n") >= _WATCHED)
    time.sleep(5)
    before = cpu_seconds(watch.process.pid)
    time.sleep(_IDLE_SECONDS)
    used = cpu_seconds(watch.process.pid) - before
    agree("the records", sum(row["records"] for row in watch.rows), _WATCHED * _WATCHED_RECORDS)
    agree("the warnings", watch.stderr.count("warning"), 0)
    return 100 * used / _IDLE_SECONDS


def _scrape(watch: cli.Running, port: int) -> float:
    before = cpu_seconds(watch.process.pid)
    with urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
        text = reply.read().decode()
    used = cpu_seconds(watch.process.pid) - before
    (f0,) = (f for f in text_string_to_metric_families(text) if f.name == "beam_moments_f0")
    agree("the keys", sum(sample.value for sample in f0.samples), _WATCHED * _KEYS)
    return used


@contextmanager
def _topics(broker: Broker, count: int, records: int) -> Iterator[tuple[str, list[str]]]:
    """Makes and fills topics, and yields their pattern and names. They would slow later parts."""
    prefix = unique("many")
    names = [f"{prefix}-{number:04}" for number in range(count)]
    for first in range(0, count, 200):
        topics = [NewTopic(name, _PARTITIONS, 1) for name in names[first : first + 200]]
        for made in broker.admin.create_topics(topics).values():
            made.result(120)
    cli.wait_until(lambda: names[-1] in broker.admin.list_topics(timeout=60).topics)
    producer = Producer({**broker.config, "queue.buffering.max.messages": count * records})
    producer.list_topics(timeout=60)
    for name in names:
        for n in range(records):
            key = b"user-%d" % (n % _KEYS)
            producer.produce(name, key=key, partition=n % _PARTITIONS, timestamp=YESTERDAY + n)
    agree("the records that are not yet sent", producer.flush(120), 0)
    del producer
    yield f"^{prefix}", names
    for deleted in broker.admin.delete_topics(names).values():
        deleted.result(120)
