"""Rows kept in the state folder, thinned with age. `history_reader.py` reads them."""

import sqlite3
import threading
from collections import defaultdict
from collections.abc import Sequence

from beam_moments.pipelines.stored.database import Database
from beam_moments.pipelines.stored.history_tables import (
    LONGEST_LIFE,
    VERSION_1,
    VERSION_2,
    StoredGroup,
    StreamName,
    life_of,
    pack,
    put_stretches,
    stored_calendar,
    stored_group,
    stream_name,
)
from beam_moments.pipelines.stored.history_upgrade import summarise
from beam_moments.pipelines.stored.stretches import Stretch, decode_stretch
from beam_moments.pipelines.stored.thinning import thin
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import Row, to_millis

MAX_BYTES = 256 << 20
# This many of the latest windows are all kept. Each doubling of age then drops half.
WHOLE_WINDOWS = 1440

_THIN_EVERY = 64


class History:
    """One thread at a time may add rows, and any may read. Times are epoch milliseconds."""

    def __init__(
        self, folder: str, max_bytes: int = MAX_BYTES, whole_windows: int = WHOLE_WINDOWS
    ) -> None:
        self.database = Database(folder, "history.sqlite", VERSION_1, VERSION_2)
        self._max_bytes, self._whole = max_bytes, whole_windows
        # The number of whole windows with which the file last fitted its limit.
        self._fitted = whole_windows
        self._thinned: dict[int, int] = {}
        self._summarising = defaultdict[int, threading.Lock](threading.Lock)
        # How often each stream has been thinned. A reader sees by it that its pages may not fit.
        self.thinnings: dict[int, int] = {}

    def add(self, rows: Sequence[Row], notable: Sequence[tuple[Series, int]] = ()) -> None:
        """Stores rows. The windows in `notable`, named by their start, are kept longest."""
        by_stream = defaultdict[StreamName, list[tuple[Series, int, Row]]](list)
        for row in rows:
            if row.window_start is not None:
                series = Series.of(row)
                by_stream[stream_name(series)].append((series, to_millis(row.window_start), row))
        newest = []
        with self.database.transaction() as sql:
            for name, own in by_stream.items():
                newest.append((_write(sql, name, own), name[2], max(each[1] for each in own)))
            for series, start in notable:
                if stream := find_stream(sql, stream_name(series)):
                    update = "update rows set life = ? where stream = ? and start = ?"
                    sql.execute(update, (LONGEST_LIFE, stream, start))
        for stream, length, start in newest:
            # Streams take turns, so that no one window pays for them all.
            last = self._thinned.setdefault(stream, start - (stream - 1) % _THIN_EVERY * length)
            if start - last >= _THIN_EVERY * length:
                self._thinned[stream] = start
                self._thin(stream, length, self._whole)
        if by_stream:
            self._fit()

    def summarise(self, stream: int, length: int) -> None:
        """Makes sure that the stream has its stretches."""
        with self._summarising[stream]:
            with self.database.transaction() as sql:
                query = "select summarised from streams where id = ?"
                (done,) = sql.execute(query, (stream,)).fetchone()
            if not done:
                never_full = self._size(with_free=True) < self._max_bytes / 2
                summarise(self.database, stream, length, self._whole * never_full)

    def close(self) -> None:
        self.database.close()

    def _thin(self, stream: int, length: int, whole: int) -> None:
        self.summarise(stream, length)
        with self.database.transaction() as sql:
            self.thinnings[stream] = self.thinnings.get(stream, 0) + 1
            thin(sql, stream, length, whole)

    def _fit(self) -> None:
        """If the file is over its limit, thins all streams until it is under 90% of it."""
        if self._size() <= self._max_bytes:
            return
        with self.database.transaction() as sql:
            streams = sql.execute("select id, length from streams").fetchall()
        self._fitted = min(self._whole, 2 * self._fitted + 2)
        while self._fitted and self._size() > 0.9 * self._max_bytes:
            self._fitted = self._fitted * 3 // 4
            for stream, length in streams:
                self._thin(stream, length, self._fitted)

    def _size(self, *, with_free: bool = False) -> int:
        with self.database.transaction() as sql:
            pages, free, size = (
                int(sql.execute(f"pragma {name}").fetchone()[0])
                for name in ("page_count", "freelist_count", "page_size")
            )
        return (pages if with_free else pages - free) * size


def find_stream(sql: sqlite3.Connection, name: StreamName) -> int | None:
    """Returns the id for queries to use. With a sub-select in its place, they use no index."""
    query = "select id from streams where source = ? and field = ? and length = ?"
    found = sql.execute(query, name).fetchone()
    return found and int(found[0])


def _write(sql: sqlite3.Connection, name: StreamName, rows: list[tuple[Series, int, Row]]) -> int:
    sql.execute("insert or ignore into streams values (null, ?, ?, ?, 1, null)", name)
    stream, length = find_stream(sql, name), name[2]
    assert stream
    folded, placed = _folded(sql, stream, length, [start for _, start, _ in rows]), []
    for series, start, row in rows:
        group = stored_group(row.group)
        written = sql.execute(
            "insert into rows values (?, ?, ?, ?, ?, ?) "
            'on conflict (stream, start, "group") do update '
            "set partial = excluded.partial, json = excluded.json "
            "where partial or not excluded.partial",
            (stream, start, group, life_of(start, length), row.partial, pack(row)),
        ).rowcount
        # A row that is delivered again must not be counted again.
        if written and not any(each.covers(start) for each in folded.get(group, ())):
            placed.append((stream, group, stored_calendar(series), 1, Stretch.of(row)))
    put_stretches(sql, placed)
    return stream


def _folded(
    sql: sqlite3.Connection, stream: int, length: int, starts: list[int]
) -> dict[StoredGroup, list[Stretch]]:
    """Returns each group's stretches of several windows that may hold one of these starts."""
    (folded,) = sql.execute("select folded from streams where id = ?", (stream,)).fetchone()
    found = defaultdict[StoredGroup, list[Stretch]](list)
    if folded is not None and min(starts) < folded:
        for group, figures in sql.execute(
            'select "group", figures from stretches '
            'where stream = ? and start between ? and ? and "end" > ? and life > 1',
            (stream, min(starts) - LONGEST_LIFE * length, max(starts), min(starts)),
        ):
            found[group].append(decode_stretch(figures))
    return found
