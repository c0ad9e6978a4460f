"""`scan --by` of a Parquet file that pyarrow wrote, beside DuckDB's exact count, by CPU time."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
from pyarrow.parquet import write_table

from benchmarks.speed import data
from benchmarks.speed.processes import after_start_up
from benchmarks.speed.results import Result, agree, speed_ratio, worst_first
from tests import cli
from tests.exact_rows import millis

_EXACT = """SELECT epoch_ms(minute), {group}, count(*), sum(n * n) FROM (
    SELECT date_trunc('minute', time) AS minute, {group}, {count} n FROM '{path}'
    GROUP BY minute, {group}, "user"
) GROUP BY ALL"""


@dataclass(frozen=True)
class Shape:
    """Ten minutes of Zipf keys in equally busy groups, or in none."""

    name: str
    records: int
    groups: int = data.GROUPS
    keys: int | None = None
    weighted: bool = False
    shuffled: bool = False

    def write(self, path: Path) -> Path:
        random, groups = np.random.default_rng(3), max(self.groups, 1)
        times = data.START + np.arange(self.records) * data.MINUTES * 60_000 // self.records
        sites = pa.array([f"s{site:03d}" for site in range(groups)])
        events = {
            "time": pa.array(
                random.permutation(times) if self.shuffled else times, "timestamp[ms]"
            ),
            "user": data.as_keys(data.zipf_ids(self.records, keys=self.keys)),
            "site": sites.take(data.site_ids(self.records, groups)),
            "price": random.integers(1, 10_000, self.records) / 100,
        }
        write_table(pa.table(events), path)
        return path


def measure(records: int, rounds: int) -> Iterator[Result]:
    shapes = [
        Shape("no groups", records, 0),
        Shape("10 groups", records, 10),
        Shape("1,000 groups", records),
        Shape("1,000 groups, shuffled", records, shuffled=True),
        Shape("1,000 groups, fractional weights", records, weighted=True),
        Shape("1,000 groups of 10 keys", records, keys=10),
        Shape("10,000 groups of about 3 records a window", 300_000, 10_000),
    ]
    results = []
    with tempfile.TemporaryDirectory() as folder:
        for shape in shapes:
            tiny = replace(shape, records=1000, groups=1).write(Path(folder, "tiny.parquet"))
            full = shape.write(Path(folder, "full.parquet"))
            # The first round is unmeasured: it fills the cache of compiled kernels.
            seconds = [_round(shape, tiny, full) for _ in range(rounds + 1)]
            ours, theirs = (shape.records / np.array(seconds[1:])).T.tolist()
            results.append(speed_ratio(f"`scan` ÷ DuckDB, {shape.name}", ours, theirs))
    yield from worst_first(results)


def _round(shape: Shape, tiny: Path, full: Path) -> tuple[float, float]:
    """Returns our CPU seconds after start-up, and DuckDB's. Each row must match its counts."""
    flags = ["--field", "user", "--time-field", "time", "--window", "1m", "--json", "--workers", 1]
    flags += ["--by", "site"] * bool(shape.groups) + ["--weight", "price"] * shape.weighted
    ours, output = after_start_up(
        cli.MODULE, lambda path: ["scan", path, *flags], tiny, full, by_cpu=True
    )
    query = _EXACT.format(
        path=full,
        group="site" if shape.groups else "NULL::TEXT",
        count="sum(price)" if shape.weighted else "count(*)",
    )
    with duckdb.connect(config={"threads": 1}) as database:
        began = time.process_time()
        counted = database.execute(query).fetchall()
        theirs = time.process_time() - began
    exact, rows = {(start, group): rest for start, group, *rest in counted}, cli.rows_of(output)
    agree("the number of rows", len(rows), len(exact))
    for row in rows:
        truths = exact.pop((millis(row["window_start"]), row["group"]))
        for name, truth in zip(("f0", "f2"), truths, strict=True):
            estimate = row["estimates"][name]
            agree(name.upper(), estimate["value"], truth, 1e-9 if estimate["exact"] else 0.05)
    return ours, theirs
