"""A scan of files in hourly windows, beside DuckDB's exact count of the same."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
from pyarrow.parquet import ParquetFile

from benchmarks.speed import data
from benchmarks.speed.processes import after_start_up
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli

_FORMATS = {"CSV": "csv", "JSON Lines": "json", "Parquet": "parquet"}
_THREADS = (1, 2)
_EXACT = """SELECT sum(f0), sum(f2) FROM (
    SELECT count(*) f0, sum(n * n) f2 FROM (
        SELECT date_trunc('hour', time::TIMESTAMP) w, count(*) n FROM '{}' GROUP BY w, "user"
    ) GROUP BY w)"""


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
