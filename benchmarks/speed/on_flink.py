"""`watch --runner flink` beside exact counting in Flink SQL, by the CPU of all but the broker.

Both read one topic as a stream, at parallelism 1 and without checkpoints. Start-up is taken out as
the cost of a run over the last minute alone, on a Flink that has already run the job. The rates
are records for each second of CPU.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.speed import data
from benchmarks.speed.processes import cpu_seconds, timed
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli
from tests.exact_rows import millis
from tests.integration.servers.broker import Broker
from tests.integration.servers.fetching import flink_sql_classpath
from tests.integration.servers.flink import Flink, java

_MINUTE = 60_000
# The minute at which each kind of run starts.
_WARM_UP, _SHORT, _FULL = data.MINUTES - 3, data.MINUTES - 1, 0

# Most of its state then dies young. Mini-batches, larger polls, RocksDB, keys as STRING and
# JSON_VALUE of a raw value each cost as much or more.
_SQL_JVM = ["-Xms4g", "-Xmx4g", "-Xmn3g"]
_SQL_SETTINGS = {
    "parallelism.default": 1,
    "table.local-time-zone": "UTC",
    "rest.bind-address": "127.0.0.1",
    "jobmanager.bind-host": "127.0.0.1",
    "taskmanager.bind-host": "127.0.0.1",
    "pipeline.object-reuse": "true",
    "taskmanager.memory.managed.size": "1g",
}
_TABLE = """
CREATE TABLE {name} (
  k BYTES, {value},
  ts TIMESTAMP_LTZ(3) METADATA FROM 'timestamp', WATERMARK FOR ts AS ts - INTERVAL '5' SECOND
) WITH (
  'connector' = 'kafka', 'topic' = '{topic}', 'properties.bootstrap.servers' = '{brokers}',
  'key.format' = 'raw', 'key.fields' = 'k',
  'value.format' = '{format}', 'value.fields-include' = 'EXCEPT_KEY',
  'scan.startup.mode' = 'timestamp', 'scan.startup.timestamp-millis' = '{start}',
  'scan.bounded.mode' = 'latest-offset'
)"""
_QUERY = """
SELECT window_start{by}, COUNT(*), SUM(n), SUM(n * n)
FROM (
  SELECT window_start, window_end{by}, COUNT(*) AS n
  FROM TABLE(TUMBLE(TABLE {name}, DESCRIPTOR(ts), INTERVAL '1' MINUTE))
  GROUP BY window_start, window_end{by}, k
)
GROUP BY window_start, window_end{by}"""

# F0, F1 and F2, by a window's start and its group.
Answers = dict[tuple[int, str | None], list[float]]


@dataclass(frozen=True)
class Work:
    """The keys of a topic, by minute, and by the JSON field `site` if `grouped`."""

    brokers: str
    topic: str
    grouped: bool
    exact: Answers

    def check(self, side: str, minute: int, found: Answers, within: float = 0.0) -> None:
        wanted = {row for row in self.exact if row[0] >= _start(minute)}
        if found.keys() != wanted:
            raise SystemExit(f"{side} has {len(found):,} rows, which are not the {len(wanted):,}")
        for row, answers in found.items():
            for order, (answer, truth) in enumerate(zip(answers, self.exact[row], strict=True)):
                agree(f"F{order} of {side}", answer, truth, 0.0 if order == 1 else within)


def measure(broker: Broker, records: int, rounds: int) -> Iterator[Result]:
    topic, ids = broker.topic(data.PARTITIONS), data.zipf_ids(records)
    data.fill(broker.brokers, topic, ids, bulky=False)
    os.sync()
    counted = records * (_SHORT - _FULL) / data.MINUTES
    runs, results = [_WARM_UP, *[_SHORT, _FULL] * rounds], []
    for shape, grouped in (f"{data.GROUPS:,} groups", True), ("no groups", False):
        work = Work(broker.brokers, topic, grouped, _exact(ids, grouped=grouped))
        ours, theirs = (
            [counted / (full - short) for short, full in zip(cpu[1::2], cpu[2::2], strict=True)]
            for cpu in (_watch(work, runs), _sql(work, runs))
        )
        results.append(speed_ratio(f"`watch` ÷ Flink SQL, {shape}", ours, theirs))
    yield from worst_first(results)


def _start(minute: int) -> int:
    return data.START + minute * _MINUTE


def _exact(ids: np.ndarray, *, grouped: bool) -> Answers:
    minutes = np.arange(len(ids)) * data.MINUTES // len(ids)
    database = duckdb.connect()
    database.register("events", pa.table({"m": minutes, "site": data.site_ids(len(ids)), "k": ids}))
    group = "printf('s%03d', site)" if grouped else "null"
    rows = database.sql(f"""
        select m, g, count(*), sum(n), sum(n * n)
        from (select m, {group} as g, k, count(*) as n from events group by all) group by all
    """).fetchall()
    return {(_start(minute), name): moments for minute, name, *moments in rows}


def _watch(work: Work, runs: list[int]) -> list[float]:
    """Returns the CPU seconds of each run: the command's, with its workers, and Flink's."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder, closing(Flink(Path(folder))) as flink:
        for minute in runs:
            start = datetime.fromtimestamp(_start(minute) / 1000, UTC).isoformat()
            command = ["watch", work.topic, "-b", work.brokers, "--json", "--runner", "flink"]
            command += ["--from", start, "--to", "latest", *["--by", "site"] * work.grouped]
            servers = [server.process.pid for server in flink.servers.values()]
            with cli.Running(*command, *flink.beam_args("--parallelism=1")) as watch:
                # Submitting varies by more than a minute's records cost. No task has started yet.
                flink.running_job()
                before = _cpu_seconds([*servers, watch.process.pid])
                watch.finish(seconds=1800)
            seconds.append(_cpu_seconds(servers) - before)
            found = {
                (millis(row["window_start"]), row["group"]): [
                    row["estimates"][name]["value"] for name in ("f0", "f1", "f2")
                ]
                for row in watch.rows
            }
            work.check("watch", minute, found, 0.03)
    return seconds


def _cpu_seconds(running: list[int]) -> float:
    """Returns the CPU time of these processes, and of all the children that have ended."""
    ended = os.times()
    return sum(map(cpu_seconds, running)) + ended.children_user + ended.children_system


def _sql(work: Work, runs: list[int]) -> list[float]:
    """Returns the CPU seconds of each run. One process is the client and the cluster."""
    value, form, by = ("site STRING", "json", ", site") if work.grouped else ("v BYTES", "raw", "")
    given = vars(work) | {"value": value, "format": form, "by": by}
    statements = [
        statement.format(name=f"run{number}", start=_start(minute), **given)
        for number, minute in enumerate(runs)
        for statement in (_TABLE, _QUERY)
    ]
    settings = [f"{name}={value}" for name, value in _SQL_SETTINGS.items()]
    # Within a group few keys repeat, so counting them locally first only adds work.
    settings += [f"table.optimizer.agg-phase-strategy={'ONE' if work.grouped else 'TWO'}_PHASE"]
    program = Path(__file__).with_name("RunSql.java")
    command = java(*_SQL_JVM, program, *settings, "--", *statements, classpath=flink_sql_classpath)
    seconds = []
    for minute, line in zip(
        runs, timed(["/usr/bin/env", *command]).output.splitlines()[1::2], strict=True
    ):
        found = {}
        for row in re.findall(r"\+I\[(.*?)]", line):
            start, *group, f0, f1, f2 = row.split(", ")
            found[millis(f"{start}Z"), "".join(group) or None] = [int(f0), int(f1), int(f2)]
        work.check("Flink SQL", minute, found)
        seconds.append(int(line.split()[0]) / 1000)
    return seconds
