"""How long `lag` takes for 200 groups that are all behind, on topics of their own or on one."""

from collections.abc import Iterator

import numpy as np

from benchmarks.speed.processes import timed
from benchmarks.speed.results import Result, agree
from tests import cli
from tests.integration.lag.groups import commit, unique
from tests.integration.servers.broker import Broker
from tests.topics import YESTERDAY

_GROUPS, _PARTITIONS, _RECORDS = 200, 4, 2_000_000
_VALUE = b'{"text": "%s"}' % (b"x" * 88)


def measure(broker: Broker, rounds: int) -> Iterator[Result]:
    for topics in (_GROUPS, 1):
        prefix, size = unique("bench"), _RECORDS // topics // _PARTITIONS
        behind = _stage(broker, prefix, topics, size)
        command = [*cli.COMMAND, "lag", f"^{prefix}", "-b", broker.brokers, "--json"]
        runs = [timed(command) for _ in range(rounds)]
        for run in runs:
            lines = cli.rows_of(run.output)
            agree("the lag", sum(line["behind"] for line in lines), behind)
            read = sum(line["records"] > 0 for line in lines)
            agree("the backlogs that were read", read, _GROUPS * _PARTITIONS)
        where = "a topic each" if topics > 1 else "one topic"
        yield Result(
            f"`lag`, {_GROUPS} groups behind on {_PARTITIONS} partitions of {where}",
            [run.seconds for run in runs],
            " s",
            f"{max(run.peak_bytes for run in runs) / 1e6:.0f} MB at most",
        )


def _stage(broker: Broker, prefix: str, topics: int, size: int) -> int:
    """Fills the topics, commits a random offset for each group, and returns the total lag."""
    random, behind = np.random.default_rng(0), 0
    names = [broker.topic(_PARTITIONS) for _ in range(topics)]
    for name in names:
        records = (
            {"key": b"user-%d" % key, "value": _VALUE, "partition": p, "timestamp": YESTERDAY + n}
            for p in range(_PARTITIONS)
            for n, key in enumerate(random.zipf(1.2, size).tolist())
        )
        broker.send(name, records, **{"enable.idempotence": False})
    for group in range(_GROUPS):
        offsets = random.integers(size, size=_PARTITIONS).tolist()
        name = names[group % topics]
        commit(broker, f"{prefix}-{group}", {(name, p): at for p, at in enumerate(offsets)})
        behind += size * _PARTITIONS - sum(offsets)
    return behind
