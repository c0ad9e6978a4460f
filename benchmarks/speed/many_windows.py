"""What a scan costs when it has many windows or groups, and how its memory grows."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed import data
from benchmarks.speed.processes import Run, timed
from benchmarks.speed.results import Result, agree
from tests import cli

_DAY = 1_440
_BUSY = 5_000
_MANY = 100_000
_MINUTES = "--time-field", "time", "--window", "1m"


def _scan(
    minutes: int, keys: int, *arguments: object, shuffled: bool = False, slides: int = 1
) -> Run:
    """Of a Parquet file that has this many different keys in each minute."""
    numbers = np.arange(minutes * keys)
    if shuffled:
        np.random.default_rng(1).shuffle(numbers)
    with tempfile.TemporaryDirectory() as folder:
        for at in range(0, len(numbers), 10**7):
            part = numbers[at : at + 10**7]
            times = pa.array(data.START + part * 60_000 // keys, pa.timestamp("ms"))
            columns = {"time": times, "user": data.as_keys(part), "minute": part // keys}
            pq.write_table(pa.table(columns), Path(folder, f"{at:012}.parquet"))
        done = timed([*cli.COMMAND, "scan", folder, "--field", "user", "--json", *arguments])
    rows = cli.rows_of(done.output)
    agree("the rows", len(rows), minutes + slides - 1)
    for name, within in (("f1", 0), ("f0", 0.03 * (slides > 1))):
        agree(
            name,
            sum(row["estimates"][name]["value"] for row in rows),
            len(numbers) * slides,
            within,
        )
    return done


def _cost(work: str, run: Run) -> Result:
    return Result(work, [run.peak_bytes / 1e6], " MB", f"{run.cpu_seconds:.3g} s of CPU")


def measure(rounds: int) -> Iterator[Result]:
    _scan(60, _BUSY, *_MINUTES[:3], "1h", "--every", "1m", slides=60)  # Compiles the kernels.
    yield _cost(f"{_MANY:,} windows of 3 records", _scan(_MANY, 3, *_MINUTES))
    groups = "--by", "minute", "--max-groups", _MANY
    yield _cost(f"{_MANY:,} groups of 3 records", _scan(_MANY, 3, *groups))
    day = f"a day of one-minute windows of {_BUSY:,} keys"
    yield _cost(f"{day}, shuffled", _scan(_DAY, _BUSY, *_MINUTES, shuffled=True))
    hours = *_MINUTES[:3], "1h", "--every", "1m"
    pairs = [
        (_scan(_DAY, _BUSY, *_MINUTES), _scan(_DAY, _BUSY, *hours, slides=60))
        for _ in range(rounds)
    ]
    yield _cost(f"{day}, sorted", pairs[0][0])
    yield _cost("the same with `--window 1h --every 1m`", pairs[0][1])
    yield Result("its time ÷ that of `--window 1m`", [b.seconds / a.seconds for a, b in pairs])


def measure_long() -> Iterator[Result]:
    days = f"ten days of one-minute windows of {_BUSY:,} keys"
    yield _cost(f"{days}, shuffled", _scan(10 * _DAY, _BUSY, *_MINUTES, shuffled=True))
    yield _cost(f"{days}, sorted", _scan(10 * _DAY, _BUSY, *_MINUTES))
    yield _cost("a year of one-minute windows of 3 records", _scan(365 * _DAY, 3, *_MINUTES))
