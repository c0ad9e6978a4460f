"""The time and memory of `survey`: of 2,000 topics, and of records that unpack to far more."""

from collections.abc import Iterator

import numpy as np
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from benchmarks.speed.processes import timed
from benchmarks.speed.results import Result, agree
from tests import cli
from tests.integration.lag.groups import unique
from tests.integration.servers.broker import Broker
from tests.integration.survey.large_records import send_large
from tests.topics import HOUR, YESTERDAY

_PARTITIONS = 3
# How many topics have so many records, of so many bytes. The first of each kind has a hot key.
_TOPICS = ((1500, 200, 100), (440, 3000, 200), (50, 100_000, 1000), (10, 1_000_000, 100))
_SPAN = "--from", YESTERDAY, "--to", YESTERDAY + HOUR


def measure(broker: Broker, rounds: int) -> Iterator[Result]:
    for count, size in ((2400, 486_000), (40, 22_000_000)):
        topic = send_large(broker, count, size)
        work = f"`survey` of {count:,} zstd records of {size:,} bytes"
        yield _result(work, rounds, topic, "-b", broker.brokers)
        broker.delete(topic)
    prefix = unique("bench")
    sent, hot = stage(broker, prefix)

    def check(lines: list[dict]) -> None:
        agree("the topics", len(lines), len(sent))
        for line in lines:
            agree(
                f"the rate of {line['topic']}", line["rate"] or 0, sent[line["topic"]] / 3600, 0.01
            )
        found = {line["topic"] for line in lines if line["findings"]}
        agree("the hot topics", len(hot & found), len(hot))
        agree("the healthy topics", len(sent) - len(found), len(sent) - len(hot), 0.01)

    work = f"`survey` of {len(sent):,} topics, with {sum(sent.values()):,} records"
    yield _result(work, rounds, f"^{prefix}", "-b", broker.brokers, *_SPAN, check=check)
    for deleted in broker.admin.delete_topics(list(sent), request_timeout=300).values():
        deleted.result()


def _result(work: str, rounds: int, *arguments: object, check=None) -> Result:
    runs = [timed([*cli.COMMAND, "survey", *arguments, "--json"]) for _ in range(rounds)]
    for run in runs if check else ():
        check(cli.rows_of(run.output))
    cpu, peak = max(run.cpu_seconds for run in runs), max(run.peak_bytes for run in runs)
    detail = f"at most {cpu:.0f} s of CPU and {peak / 1e6:.0f} MB"
    return Result(work, [run.seconds for run in runs], " s", detail)


def stage(broker: Broker, prefix: str) -> tuple[dict[str, int], set[str]]:
    """Fills an hour of the topics. Returns their numbers of records, and the hot ones."""
    random, sent, hot = np.random.default_rng(0), {}, set()
    shares = 1 / np.arange(1, 10_001)
    settings = {"compression.type": "lz4", "queue.buffering.max.messages": 0, "linger.ms": 50}
    for topics, count, size in _TOPICS:
        names = [f"{prefix}-{count}-{number}" for number in range(topics)]
        asked = [NewTopic(name, _PARTITIONS, 1) for name in names]
        for made in broker.admin.create_topics(asked, request_timeout=300).values():
            made.result()
        producer, value = Producer(broker.config | settings), bytes(size)
        producer.list_topics(timeout=60)
        for name in names:
            keys = random.choice(len(shares), count, p=shares / shares.sum())
            if name == names[0]:
                keys[random.random(count) < 0.6] = 0
            times = np.sort(random.integers(YESTERDAY, YESTERDAY + HOUR, count))
            for key, time in zip(keys.tolist(), times.tolist(), strict=True):
                producer.produce(name, value, b"user-%d" % key, timestamp=time)
            if count > 10_000:
                producer.flush(300)
        agree("the records left unsent", producer.flush(300), 0)
        sent |= dict.fromkeys(names, count)
        hot.add(names[0])
    return sent, hot
