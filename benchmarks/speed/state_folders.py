"""Builds state folders with weeks of history, for `history.py`.

One series goes through the real history and detector, with a share of the file's limit.
What they keep of it is then copied to every topic and group.
"""

import random
import sqlite3
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import msgspec
from msgspec.structs import replace

from beam_moments.pipelines.alerting.alerts import MAX_ENDED
from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.pipelines.stored.database import Database
from beam_moments.pipelines.stored.history import MAX_BYTES, WHOLE_WINDOWS, History
from beam_moments.pipelines.stored.history_tables import VERSION_1, pack, stored_group, unpack
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.rows.row import (
    Row,
    RowEstimate,
    RowTopKey,
    Skipped,
    to_datetime,
    to_millis,
)

MINUTE, WEEK = 60_000, 7 * 1440
# Windows are numbered from the epoch. This is the first that no folder has.
NOW = int(time.time()) // 60
# A key is hot for ten minutes in each such period, and the job is down for 45.
_PERIOD = 2500
# A series by itself leaves its pages emptier. With this many even shares of the limit, it keeps
# about as many rows as one of 100 topics does in a file that was written window by window.
_SHARES = 1.4


@dataclass(frozen=True)
class Shape:
    name: str
    topics: int = 100
    groups: int = 0
    weeks: int = 1
    sparse: bool = False
    version_1: bool = False

    @property
    def first(self) -> int:
        return NOW - self.weeks * WEEK

    @property
    def numbers(self) -> list[int]:
        """Returns the windows that have a row."""
        numbers = [n for n in range(self.first, NOW) if not 500 <= (NOW - n) % _PERIOD < 545]
        if self.sparse:
            return [n for n in numbers if n == NOW - 1 or random.Random(-n).random() < 0.5]
        return numbers

    @property
    def places(self) -> list[tuple[str, str | None]]:
        topics = [f"topic-{n:04}" for n in range(self.topics)]
        return list(product(topics, [f"group-{n:04}" for n in range(self.groups)] or [None]))

    def window(self, number: int) -> list[Row]:
        row = row_of(number)
        return [replace(row, source=source, group=group) for source, group in self.places]


@cache
def row_of(number: int) -> Row:
    draw = random.Random(number)

    def about(value: float) -> RowEstimate:
        value *= draw.uniform(0.98, 1.02)
        return RowEstimate(value, value * 0.978, value * 1.023, False)

    records = draw.randrange(95_000, 105_000)
    counts = [records // (100 + 20 * rank) + draw.randrange(9) for rank in range(10)]
    if 1000 <= (NOW - number) % _PERIOD < 1010:
        counts[0] = records // 2
    f2 = sum(count**2 for count in counts) + 50 * records
    values = {"f0": 30_000, "f2": f2, "f3": f2 * counts[0], "f_inf": counts[0]}
    values |= {"entropy": 13 * (1 - counts[0] / records), "effective_keys": records**2 / f2}
    return Row(
        schema=1,
        source="topic",
        field="user",
        group=None,
        window_start=to_datetime(number * MINUTE),
        window_end=to_datetime((number + 1) * MINUTE),
        partial=False,
        records=records,
        skipped=Skipped(),
        confidence=0.95,
        estimates={"f1": RowEstimate(records, records, records, True)}
        | {name: about(value) for name, value in values.items()},
        top=[
            RowTopKey(f"user-{7919**rank % 10**8:08}", count, count - draw.randrange(30), count)
            for rank, count in enumerate(counts, 2)
        ],
    )


def build(shape: Shape, folder: str) -> None:
    parts, changes = _learnt(shape.weeks)
    rows = list(map(row_of, shape.numbers))
    starts = [to_millis(change.start) for change in changes]
    share = MAX_BYTES if shape.version_1 else int(_SHARES * MAX_BYTES / len(shape.places))
    with tempfile.TemporaryDirectory() as one:
        with closing(History(one, share)) as history:
            for at in range(0, len(rows), 16):
                batch = rows[at : at + 16]
                own = {to_millis(row.window_start) for row in batch}.intersection(starts)
                history.add(batch, [(Series.of(batch[0]), start) for start in own])
        _copy_history(shape, Path(one, "history.sqlite"), folder)
    every = [Series(source, "user", group, MINUTE) for source, group in shape.places]
    copies = [(replace(change, series=series), {}) for series in every for change in changes]
    with closing(Journal(folder)) as journal:
        journal.save(Detector(), copies[:MAX_ENDED], [], [])
    with closing(sqlite3.connect(f"{folder}/changes.sqlite")) as sql, sql:
        for series in every:
            name = msgspec.json.encode(series.stored())
            sql.executemany(
                "replace into learnt values (?, ?, ?)", [(name, *p) for p in parts.items()]
            )


@cache
def _learnt(weeks: int) -> tuple[dict[str, bytes], list[Change]]:
    """Returns the detector's state of one series, and the changes that it found."""
    detector, numbers = Detector(), Shape("", weeks=weeks).numbers
    changes = [change for number in numbers for change in detector.add(row_of(number))]
    ((_, parts),) = detector.snapshot()
    return parts, [change for change in changes if change.end]


def _copy_history(shape: Shape, one: Path, folder: str) -> None:
    """Writes window by window, so that a topic's rows lie as far apart as in a live file."""
    made = Database(folder, "history.sqlite", VERSION_1) if shape.version_1 else History(folder)
    made.close()
    ids = {source: n for n, source in enumerate(dict(shape.places), 1)}
    places = [(ids[source], source, group) for source, group in shape.places]
    with (
        closing(sqlite3.connect(one)) as given,
        closing(sqlite3.connect(f"{folder}/history.sqlite")) as sql,
        sql,
    ):
        sql.execute("pragma journal_mode = off")
        sql.execute("pragma cache_size = -400000")

        def put(table: str, rows: list[tuple[object, ...]]) -> None:
            sql.executemany(f"insert into {table} values ({','.join('?' * len(rows[0]))})", rows)

        _, _, *rest = given.execute("select * from streams").fetchone()
        rest = rest[:2] if shape.version_1 else rest
        put("streams", [(n, source, *rest) for source, n in ids.items()])
        for _, start, _, *rest, packed in given.execute("select * from rows order by start"):
            row = unpack(packed)
            copies = [(n, group, replace(row, source=s, group=group)) for n, s, group in places]
            put("rows", [(n, start, stored_group(g), *rest, pack(copy)) for n, g, copy in copies])
        if shape.version_1:
            _fit_as_version_1(sql)
            return
        for _, start, _, *rest in given.execute("select * from stretches"):
            put("stretches", [(n, start, stored_group(group), *rest) for n, _, group in places])
        sql.execute("update fitted set whole = ?", given.execute("select * from fitted").fetchone())


def _fit_as_version_1(sql: sqlite3.Connection) -> None:
    def used() -> int:
        names = "page_count", "freelist_count", "page_size"
        pages, free, size = (sql.execute(f"pragma {name}").fetchone()[0] for name in names)
        return (pages - free) * size

    whole, full = WHOLE_WINDOWS, used() > MAX_BYTES
    while full and used() > 0.9 * MAX_BYTES:
        whole = whole * 3 // 4
        newest, age = (NOW - 1) * MINUTE, whole * MINUTE
        sql.execute("delete from rows where start <= ? - life * ?", (newest, age))
