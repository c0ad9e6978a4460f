"""A scan of files, with groups and without, beside DuckDB's exact count of the same."""

import json
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
from pyarrow.parquet import ParquetFile, write_table

from benchmarks.speed import data
from benchmarks.speed.processes import after_start_up, timed
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli

_FORMATS = {"CSV": "csv", "JSON Lines": "json", "Parquet": "parquet"}
_THREADS = (1, 2)
_EXACT = """SELECT sum(f0), sum(f2) FROM (
    SELECT count(*) f0, sum(n * n) f2 FROM (
        SELECT date_trunc('hour', time::TIMESTAMP) w, count(*) n FROM '{}' GROUP BY w, "user"
    ) GROUP BY w)"""
_EXACT_BY_GROUP = """SELECT epoch_ms(minute), {group}, count(*), sum(n * n) FROM (
    SELECT date_trunc('minute', time) AS minute, {group}, count(*) n FROM '{path}'
    GROUP BY minute, {group}, "user"
) GROUP BY ALL"""
# Runs the command as `warm` does, and prints the CPU time of each run and the last one's output.
_CPU_OF_RUNS = """
import json, os, sys, time
from benchmarks.speed.warm import run
report, times = os.fdopen(os.dup(1), "w"), [time.process_time()]
module, runs = sys.argv[1:]
for arguments in json.loads(runs):
    _, output = run(module, arguments)
    times.append(time.process_time())
json.dump([times, output], report)
report.close()
"""


def _write(folder: Path, records: int) -> dict[str, Path]:
    """A day of events, in order of time."""
    numbers = np.arange(records)
    times = pa.array(data.START + numbers * 86_400_000 // records, pa.timestamp("ms"))
    events = {"time": times, "user": data.as_keys(data.zipf_ids(records)), "ms": numbers % 997}
    paths = {name: folder / f"{records}.{suffix}" for name, suffix in _FORMATS.items()}
    with duckdb.connect() as database:
        database.register("events", pa.table(events))
        for path in paths.values():
            database.execute(f"COPY (SELECT *, '/shop/items/list' AS path FROM events) TO '{path}'")
    return paths


def _scan(tiny: Path, full: Path, threads: int) -> tuple[float, float]:
    hours = "--field", "user", "--time-field", "time", "--window", "1h"
    seconds, output = after_start_up(
        cli.MODULE, lambda path: ["scan", path, *hours, "--workers", threads, "--json"], tiny, full
    )
    return seconds, sum(row["estimates"]["f0"]["value"] for row in cli.rows_of(output))


def _duckdb(path: Path, threads: int) -> tuple[float, float]:
    with duckdb.connect(config={"threads": threads}) as database:
        began = time.perf_counter()
        distinct, _ = database.execute(_EXACT.format(path)).fetchone()
        return time.perf_counter() - began, distinct


def _decoding(path: Path) -> float:
    """The seconds that Arrow takes over the two columns, before a scan can do anything."""
    began = time.perf_counter()
    with ParquetFile(path, pre_buffer=False, binary_type=pa.large_binary()) as file:
        for _ in file.iter_batches(columns=["time", "user"], use_threads=False):
            pass
    return time.perf_counter() - began


def _write_grouped(path: Path, records: int, groups: int) -> Path:
    """Ten minutes of events, in order of time, as pyarrow writes them by default."""
    times = data.START + np.arange(records) * data.MINUTES * 60_000 // records
    events = {
        "time": pa.array(times, pa.timestamp("ms")),
        "user": data.as_keys(data.zipf_ids(records)),
        "site": pa.array([f"s{site:03d}" for site in range(groups)]).take(
            data.site_ids(records, groups)
        ),
    }
    write_table(pa.table(events), path)
    return path


def _grouped_round(tiny: Path, full: Path, *, by_site: bool) -> tuple[float, float]:
    """Returns our CPU seconds after start-up, and DuckDB's. Each row must match its counts."""
    flags = ["--field", "user", "--time-field", "time", "--window", "1m", "--json"]
    flags += ["--workers", "1", *["--by", "site"] * by_site]
    runs = json.dumps([["scan", str(path), *flags] for path in (tiny, tiny, full)])
    done = timed([sys.executable, "-c", _CPU_OF_RUNS, cli.MODULE, runs])
    times, output = json.loads(done.output)
    _, fixed, ours = np.diff(times)
    with duckdb.connect(config={"threads": 1}) as database:
        query = _EXACT_BY_GROUP.format(path=full, group="site" if by_site else "NULL::TEXT")
        began = time.process_time()
        counted = database.execute(query).fetchall()
        theirs = time.process_time() - began
    exact, rows = {(start, group): rest for start, group, *rest in counted}, cli.rows_of(output)
    agree("the number of rows", len(rows), len(exact))
    for row in rows:
        start = round(datetime.fromisoformat(row["window_start"]).timestamp() * 1000)
        for name, truth in zip(("f0", "f2"), exact.pop((start, row["group"])), strict=True):
            estimate = row["estimates"][name]
            agree(name.upper(), estimate["value"], truth, 0 if estimate["exact"] else 0.05)
    return ours - fixed, theirs


def _by_group(records: int, rounds: int) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        tiny = _write_grouped(Path(folder, "tiny.parquet"), 1_000, 1)
        for groups in (0, 10, data.GROUPS):
            full = _write_grouped(Path(folder, "full.parquet"), records, max(groups, 1))
            # The first round is unmeasured: it fills the cache of compiled kernels.
            seconds = [_grouped_round(tiny, full, by_site=groups > 0) for _ in range(rounds + 1)]
            ours, theirs = (records / np.array(seconds[1:])).T.tolist()
            shape = f"{groups:,} groups" if groups else "no groups"
            yield speed_ratio(f"`scan` ÷ DuckDB by CPU, pyarrow's Parquet, {shape}", ours, theirs)


def measure(records: int, rounds: int) -> Iterator[Result]:
    ours, theirs, shares = defaultdict(list), defaultdict(list), []
    with tempfile.TemporaryDirectory() as folder:
        tiny, full = _write(Path(folder), 1_000), _write(Path(folder), records)
        for name in _FORMATS:
            # Unmeasured: this fills the cache of compiled kernels.
            _scan(tiny[name], full[name], 2)
            for _ in range(rounds):
                for threads in _THREADS:
                    seconds, estimate = _scan(tiny[name], full[name], threads)
                    ours[name, threads].append(records / seconds)
                    seconds, distinct = _duckdb(full[name], threads)
                    theirs[name, threads].append(records / seconds)
                    agree("F0", estimate, distinct, 0.03)
                    if (name, threads) == ("Parquet", 1):
                        shares.append(_decoding(full[name]) / seconds)
    yield from worst_first(
        speed_ratio(
            f"`scan` ÷ DuckDB, {name}, {threads} thread{'s' * (threads > 1)}",
            rates,
            theirs[name, threads],
        )
        for (name, threads), rates in ours.items()
    )
    yield Result("the time of Arrow's Parquet decoding alone ÷ DuckDB's whole, 1 thread", shares)
    yield from worst_first(_by_group(2 * records, rounds))
