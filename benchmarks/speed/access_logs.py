"""A scan of access logs, beside DuckDB's `regexp_extract` and exact count of the same.

DuckDB gets the shortest expression that finds the wanted fields, so it checks less of each line.
Both have one thread, and the figures are processor time.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.speed import data
from benchmarks.speed.processes import after_start_up
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli

_BROWSER = (
    "Mozilla/5.0 (Linux; Android 14; SM-S918B Build/UP1A.231005.007; wv) AppleWebKit/537.36 "
    "(KHTML, like Gecko) Version/4.0 Chrome/120.0.6099.230 Mobile Safari/537.36 Build/"
)
_LOG = """COPY (SELECT format(
    '{before}10.{{}}.{{}}.{{}} - {user} [{{}} +0200] "GET /items/{{}} HTTP/1.1" 200 {{}}',
    id >> 16, id >> 8 & 255, id & 255, strftime(time, '%d/%b/%Y:%H:%M:%S'), n % 5000, n % 997
    ) || {rest} FROM events) TO '{path}' (FORMAT csv, HEADER false, QUOTE '', DELIMITER '\t')"""
_COMBINED = f"""' "https://example.com/" "{_BROWSER}' || n % 300 || '"'"""
_EXACT = """SELECT sum(f0), sum(f2) FROM (
    SELECT count(*) f0, sum(n * n) f2 FROM (
        SELECT {window} w, found.key, count(*) n FROM (
            SELECT regexp_extract(line, '{expression}', {groups}) found FROM read_csv('{path}',
                columns={{'line': 'VARCHAR'}}, delim='\t', quote='', escape='', auto_detect=false)
        ) GROUP BY ALL
    ) GROUP BY w)"""
_HOUR = "epoch(strptime(found.time, '%d/%b/%Y:%H:%M:%S %z'))::BIGINT // 3600"


class _Shape(NamedTuple):
    name: str
    field: str
    clients: int
    combined: bool
    hourly: bool
    before: str = ""
    user: str = "-"


_SHAPES = (
    _Shape("100 clients, short lines", "ip", 100, combined=False, hourly=False),
    _Shape("100 clients, long agents", "ip", 100, combined=True, hourly=False),
    _Shape("a million clients, long agents", "ip", 10**6, combined=True, hourly=False),
    _Shape("100 clients by the hour, short lines", "ip", 100, combined=False, hourly=True),
    _Shape("a million clients by the hour, long agents", "ip", 10**6, combined=True, hourly=True),
    _Shape("the long agents themselves", "agent", 100, combined=True, hourly=False),
    _Shape("a virtual host in front", "ip", 100, combined=True, hourly=False, before="shop:443 "),
    # The compiled scanner leaves every one of these lines to the regular expression.
    _Shape("a space in every user", "ip", 100, combined=True, hourly=False, user="Ann Lee"),
)


def _write(path: Path, shape: _Shape, records: int) -> Path:
    """A day of requests, in order of time."""
    numbers = np.arange(records)
    times = pa.array(data.START + numbers * 86_400_000 // records, pa.timestamp("ms"))
    ids = np.random.default_rng(0).integers(shape.clients, size=records)
    with duckdb.connect() as database:
        database.register("events", pa.table({"time": times, "id": ids, "n": numbers}))
        rest = _COMBINED if shape.combined else "''"
        database.execute(_LOG.format(before=shape.before, user=shape.user, rest=rest, path=path))
    return path


def _scan(shape: _Shape, tiny: Path, full: Path) -> tuple[float, float]:
    options = ["--pattern", "access", "--field", shape.field, "--workers", 1, "--json"]
    options += ["--time-field", "time", "--window", "1h"] * shape.hourly
    seconds, output = after_start_up(
        cli.MODULE, lambda path: ["scan", path, *options], tiny, full, by_cpu=True
    )
    return seconds, sum(row["estimates"]["f0"]["value"] for row in cli.rows_of(output))


def _duckdb(shape: _Shape, path: Path) -> tuple[float, float]:
    client = r"^\S+ (\S+)" if shape.before else r"^(\S+)"
    expression = client if shape.field == "ip" else r'"([^"]*)"$'
    query = _EXACT.format(
        path=path,
        window=_HOUR if shape.hourly else 0,
        expression=expression + r" \S+ \S+ \[([^]]+)" * shape.hourly,
        groups=["key", "time"] if shape.hourly else ["key"],
    )
    with duckdb.connect(config={"threads": 1}) as database:
        began = time.process_time()
        distinct, _ = database.execute(query).fetchone()
        return time.process_time() - began, distinct


def measure(records: int, rounds: int) -> Iterator[Result]:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for shape in _SHAPES:
            # The tiny file is large enough to load the compiled kernels.
            tiny = _write(Path(folder, "tiny.log"), shape, 20_000)
            full = _write(Path(folder, "full.log"), shape, records)
            # Unmeasured: this fills the cache of compiled kernels.
            _scan(shape, tiny, full)
            ours, theirs = [], []
            for _ in range(rounds):
                seconds, estimate = _scan(shape, tiny, full)
                ours.append(records / seconds)
                seconds, distinct = _duckdb(shape, full)
                theirs.append(records / seconds)
                agree("F0", estimate, distinct, 0.03)
            results.append(speed_ratio(f"`--pattern access` ÷ DuckDB, {shape.name}", ours, theirs))
    yield from worst_first(results)
