"""The command line beside hand-written consumers, each a process of its own, on a real broker."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.speed import data
from benchmarks.speed.processes import after_start_up, timed
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli
from tests.integration.servers.broker import Broker

_TINY = 1_000


@dataclass(frozen=True)
class Topic:
    name: str
    records: int
    # Exact: the distinct keys of each minute, added up.
    distinct: int
    # The same, of each minute and site.
    distinct_by_site: int


def make_topic(
    broker: Broker, records: int, exponent: float = 1.1, *, bulky: bool = False
) -> Topic:
    name, ids = broker.topic(data.PARTITIONS), data.zipf_ids(records, exponent)
    data.fill(broker.brokers, name, ids, bulky=bulky)
    distinct, by_site = (
        sum(len(np.unique(part)) for part in np.split(keys, data.MINUTES))
        for keys in (ids, ids * data.GROUPS + data.site_ids(records))
    )
    return Topic(name, records, distinct, by_site)


# From a tiny topic and a full one, the records a second after start-up.
Side = Callable[[Topic, Topic], float]


def ours(broker: Broker, command: str, *flags: object, by_site: bool = False) -> Side:
    def rate(tiny: Topic, full: Topic) -> float:
        with tempfile.TemporaryDirectory() as folder:

            def arguments(topic: Topic) -> list[object]:
                backlog = "--from", "earliest", "--to", "latest"
                more = [*backlog, "--state", tempfile.mkdtemp(dir=folder)] * (command == "watch")
                return [command, topic.name, "-b", broker.brokers, "--json", *flags, *more]

            seconds, output = after_start_up(cli.MODULE, arguments, tiny, full)
        rows = cli.rows_of(output)
        agree("F1", sum(row["estimates"]["f1"]["value"] for row in rows), full.records)
        f0 = sum(row["estimates"]["f0"]["value"] for row in rows)
        agree("F0", f0, full.distinct_by_site if by_site else full.distinct, 0.03)
        return full.records / seconds

    return rate


def peer(broker: Broker, name: str) -> Side:
    def arguments(topic: Topic) -> list[object]:
        return [name, broker.brokers, topic.name, topic.records]

    def rate(tiny: Topic, full: Topic) -> float:
        seconds, output = after_start_up("benchmarks.speed.peers", arguments, tiny, full)
        agree(name, int(output), full.records if name.startswith("bare") else full.distinct)
        return full.records / seconds

    return rate


def measure(broker: Broker, records: int, rounds: int) -> Iterator[Result]:
    tiny, usual = make_topic(broker, _TINY), make_topic(broker, records)
    least = make_topic(broker, data.MINUTES)
    shapes = {
        "Zipf 1.1": usual,
        "Zipf 0.8": make_topic(broker, records, 0.8),
        "500-byte values in small zstd batches": make_topic(broker, records // 4, bulky=True),
    }
    os.sync()
    minutes = "--window", "1m"
    for_all_shapes = {
        "bare": peer(broker, "bare_keys"),
        "scan": ours(broker, "scan", *minutes),
        "bare json": peer(broker, "bare_json"),
        "json": ours(broker, "scan", *minutes, "--field", "user"),
    }
    sides = for_all_shapes | {
        "counter": peer(broker, "counter"),
        "watch": ours(broker, "watch"),
        "workers": ours(broker, "scan", *minutes, "--workers", 2),
    }
    by_site = ours(broker, "scan", *minutes, "--field", "user", "--by", "site", by_site=True)
    # Unmeasured: this warms the broker and fills the cache of compiled kernels.
    sides["json"](tiny, usual)
    by_site(least, usual)
    start_up, rates = [], defaultdict(list)
    for turn in range(rounds):
        short = [*cli.COMMAND, "scan", tiny.name, "-b", broker.brokers, "--json", *minutes]
        start_up.append(timed(short).seconds)
        for topic in shapes.values():
            # The sides that only the usual shape has would take a quarter of every round's time.
            for name, side in (sides if topic is usual and not turn else for_all_shapes).items():
                rates[name, topic].append(side(tiny, topic))
                if name == "json":
                    # With groups, the tiny topic has 1,000 rows to write, which is not start-up.
                    rates["groups", topic].append(by_site(least, topic))

    for work, a, b in [
        ("`scan` of keys ÷ the bare loop", "scan", "bare"),
        ("`scan` of one JSON field ÷ the bare loop with msgspec", "json", "bare json"),
        (f"`--by` with {data.GROUPS:,} groups ÷ without", "groups", "json"),
    ]:
        yield from worst_first(
            speed_ratio(f"{work}, {shape}", rates[a, topic], rates[b, topic])
            for shape, topic in shapes.items()
        )
    for work, a, b in [
        ("`scan` of keys ÷ a `Counter` loop", "scan", "counter"),
        ("`watch --state` on the backlog ÷ `scan`", "watch", "scan"),
        ("`--workers 2` ÷ one", "workers", "scan"),
    ]:
        yield speed_ratio(work, rates[a, usual][:1], rates[b, usual][:1])
    yield Result("start-up: a `scan` of 1,000 records", start_up, " s")
