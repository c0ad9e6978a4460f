"""What one window of 1,000 series costs the detector, in CPU time.

    python -m benchmarks.changes

The peer is decoding the same rows from JSON.
"""

import sqlite3
import tempfile
import time
from collections.abc import Callable
from contextlib import closing

import msgspec
import numpy as np

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.rows.row import Row
from tests.transforms.changes.traffic import MINUTE, accounts, row

# Some work is done only every eighth window.
SERIES, WINDOWS = 1000, 16
# Long enough to fill every rhythm.
LENGTH, PAST = 5 * MINUTE, 14 * 7 * 288


def bursty(at: int) -> dict[str, int]:
    random = np.random.default_rng(at)
    return accounts(at, (550 - 400 * np.cos(at * np.pi / 144)) * (1 + random.pareto(4)))


SHAPES = {"steady": accounts, "daily and bursty": bursty}


def measure(counts: Callable[[int], dict[str, int]]) -> None:
    def window(at: int) -> list[Row]:
        # Each series gets other noise, from another day.
        rows = (row(at, counts(at + 288 * (n % 100)), LENGTH) for n in range(SERIES))
        return [msgspec.structs.replace(each, source=f"topic-{n}") for n, each in enumerate(rows)]

    def report(name: str, began: float, times: int = WINDOWS) -> None:
        print(f"  {name}: {(time.process_time() - began) / times:.3f} s")

    taught, detector = Detector(), Detector()
    for at in range(PAST):
        taught.add(row(at, counts(at), LENGTH))
    ((_, parts),) = taught.snapshot()
    print(f"  state of a series: {sum(map(len, parts.values())) / 1000:.0f} kB")
    windows = [window(PAST + at) for at in range(WINDOWS)]
    names = list(map(Series.of, windows[0]))
    for series in names:
        detector.restore(series, parts)

    lines, began = [each.to_json() for rows in windows for each in rows], time.process_time()
    for line in lines:
        msgspec.json.decode(line, type=Row)
    report("decoding a window", began)
    began = time.process_time()
    for each in (each for rows in windows for each in rows):
        detector.add(each)
    report("judging a window", began)
    del detector
    with tempfile.TemporaryDirectory() as folder:
        Journal(folder).close()
        with closing(sqlite3.connect(f"{folder}/changes.sqlite")) as sql, sql:
            for name in (msgspec.json.encode(series.stored()) for series in names):
                saved = [(name, *part) for part in parts.items()]
                sql.executemany("insert into learnt values (?, ?, ?)", saved)
        began = time.process_time()
        with open_alerts(state=folder) as alerts:
            report("restarting", began, 1)
            began = time.process_time()
            for rows in windows:
                alerts.add(rows)
            report("judging a window and saving it, with its rows", began)


if __name__ == "__main__":
    for shape, counts in SHAPES.items():
        print(shape)
        measure(counts)
