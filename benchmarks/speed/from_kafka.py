"""The command line beside hand-written consumers, each a process of its own, on a real broker."""

import os
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.speed import data
from benchmarks.speed.processes import Run, timed
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli
from tests.integration.servers.broker import Broker
from tests.integration.servers.flink import Flink

_TINY = 1_000


@dataclass(frozen=True)
class Topic:
    name: str
    records: int
    # Exact: the distinct keys of each minute, added up.
    distinct: int


def make_topic(
    broker: Broker, records: int, exponent: float = 1.1, *, bulky: bool = False
) -> Topic:
    name, ids = broker.topic(data.PARTITIONS), data.zipf_ids(records, exponent)
    data.fill(broker.brokers, name, ids, bulky=bulky)
    return Topic(name, records, sum(len(np.unique(part)) for part in np.split(ids, data.MINUTES)))


def ours(
    broker: Broker, command: str, *arguments: object, check_f0: bool = True
) -> Callable[[Topic], Run]:
    def run(topic: Topic) -> Run:
        with tempfile.TemporaryDirectory() as state:
            more = ["--from", "earliest", "--to", "latest", "--state", state] * (command == "watch")
            done = timed(
                [
                    *cli.COMMAND,
                    command,
                    topic.name,
                    "-b",
                    broker.brokers,
                    "--json",
                    *arguments,
                    *more,
                ]
            )
        rows = cli.rows_of(done.output)
        agree("F1", sum(row["estimates"]["f1"]["value"] for row in rows), topic.records)
        if check_f0:
            agree("F0", sum(row["estimates"]["f0"]["value"] for row in rows), topic.distinct, 0.03)
        return done

    return run


def peer(broker: Broker, name: str) -> Callable[[Topic], Run]:
    def run(topic: Topic) -> Run:
        done = timed(
            [
                sys.executable,
                "-m",
                "benchmarks.speed.peers",
                name,
                broker.brokers,
                topic.name,
                topic.records,
            ]
        )
        truth = topic.records if name.startswith("bare") else topic.distinct
        agree(name, int(done.output), truth)
        return done

    return run


def measure(broker: Broker, records: int, rounds: int, *, flink: bool) -> Iterator[Result]:
    tiny, usual = make_topic(broker, _TINY), make_topic(broker, records)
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
        "groups": ours(broker, "scan", *minutes, "--field", "user", "--by", "site", check_f0=False),
    }
    # Unmeasured: this warms the broker and fills the cache of compiled kernels.
    sides["json"](usual)
    start_up, rates = defaultdict(list), defaultdict(list)
    for turn in range(rounds):
        # The sides that only the usual shape has would take a quarter of the time in every round.
        running = for_all_shapes if turn else sides
        for name, side in running.items():
            # With groups, even a tiny topic has rows to write, which are no part of starting up.
            start_up[name].append(start_up["json"][-1] if name == "groups" else side(tiny).seconds)
        for topic in shapes.values():
            for name, side in (running if topic is usual else for_all_shapes).items():
                rates[name, topic].append(
                    topic.records / (side(topic).seconds - start_up[name][-1])
                )

    for work, a, b in [
        ("`scan` of keys ÷ the bare loop", "scan", "bare"),
        ("`scan` of one JSON field ÷ the bare loop with msgspec", "json", "bare json"),
    ]:
        yield from worst_first(
            speed_ratio(f"{work}, {shape}", rates[a, topic], rates[b, topic])
            for shape, topic in shapes.items()
        )
    for work, a, b in [
        ("`scan` of keys ÷ a `Counter` loop", "scan", "counter"),
        ("`watch --state` on the backlog ÷ `scan`", "watch", "scan"),
        (f"`--by` with {data.GROUPS:,} groups ÷ without", "groups", "json"),
        ("`--workers 2` ÷ one", "workers", "scan"),
    ]:
        yield speed_ratio(work, rates[a, usual][:1], rates[b, usual][:1])
    yield Result("start-up: a `scan` of 1,000 records", start_up["scan"], " s")
    if flink:
        with tempfile.TemporaryDirectory() as folder, closing(Flink(Path(folder))) as cluster:
            on_flink = [_flink_rate(broker, cluster, usual) for _ in range(rounds + 1)][1:]
        yield speed_ratio(
            "`watch` on Flink on the backlog ÷ `scan`", on_flink, rates["scan", usual]
        )


def _flink_rate(broker: Broker, flink: Flink, topic: Topic) -> float:
    """Between the first window's row and the last but one; the last waits for the idle time."""
    arguments = [
        topic.name,
        "-b",
        broker.brokers,
        "--json",
        "--from",
        "earliest",
        "--runner",
        "flink",
    ]
    with cli.Running("watch", *arguments, *flink.beam_args()) as watch:
        before = len(watch.wait_for(lambda: watch.rows))
        began = time.perf_counter()
        rows = watch.wait_for(lambda: len(watch.rows) >= data.MINUTES - 1 and watch.rows)
        seconds = time.perf_counter() - began
        watch.stop()
    flink.cancel_all()
    for row in rows:
        agree("F1", row["estimates"]["f1"]["value"], topic.records // data.MINUTES)
    return sum(row["records"] for row in rows[before:]) / seconds
