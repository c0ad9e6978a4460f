"""Rows kept in the state folder, thinned with age. `history_reader.py` reads them."""

import sqlite3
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
from beam_moments.pipelines.stored.history_upgrade import Upgrade
from beam_moments.pipelines.stored.stretches import Stretch, decode_stretch
from beam_moments.pipelines.stored.thinning import thin
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import Row, to_millis

MAX_BYTES = 256 << 20
# This many of the latest windows are all kept. Each doubling of age then drops half.
WHOLE_WINDOWS = 1440

_THIN_EVERY = 64
# One call of `add` upgrades at most this many pages of version 1's rows.
_UPGRADE_PAGES = 20
# It stops making room after this many changes to the tables. Dropping a row takes about four.
_FIT_CHANGES, _FIT_CHANGES_PER_ROW = 20_000, 16


class History:
    """One thread at a time may add rows, and any may read. Times are epoch milliseconds."""

    def __init__(
        self, folder: str, max_bytes: int = MAX_BYTES, whole_windows: int = WHOLE_WINDOWS
    ) -> None:
        self.database = Database(folder, "history.sqlite", VERSION_1, VERSION_2)
        self._max_bytes, self._whole = max_bytes, whole_windows
        with self.database.transaction() as sql:
            (fitted,) = sql.execute("select whole from fitted").fetchone()
        # The number of whole windows with which the file fits its limit.
        self._fitted: int = whole_windows if fitted is None else min(fitted, whole_windows)
        # The streams that have not yet been thinned to that, each with its length.
        self._unfitted = self._streams()
        self._thinned: dict[int, int] = {}
        # A file never shrinks, so one within its limit has never been thinned to fit.
        never_full = self._size(with_free=True) <= max_bytes
        self.upgrade = Upgrade(self.database, whole_windows * never_full)
        # How often each stream has been thinned. A reader sees by it that its pages may not fit.
        self.thinnings: dict[int, int] = {}

    def add(self, rows: Sequence[Row], notable: Sequence[tuple[Series, int]] = ()) -> None:
        """Stores rows. The windows in `notable`, named by their start, are kept longest."""
        by_stream = defaultdict[StreamName, list[tuple[Series, int, Row]]](list)
        for row in rows:
            if row.window_start is not None:
                series = Series.of(row)
                by_stream[stream_name(series)].append((series, to_millis(row.window_start), row))
        every = min(_THIN_EVERY, self._fitted // 8 or 1)
        for name, own in by_stream.items():
            self.upgrade.before_writing(name, min(each[1] for each in own) + every * name[2])
        newest = []
        with self.database.transaction() as sql:
            for name, own in by_stream.items():
                newest.append((_write(sql, name, own), name[2], max(each[1] for each in own)))
            for series, start in notable:
                if stream := find_stream(sql, stream_name(series)):
                    update = "update rows set life = ? where stream = ? and start = ?"
                    sql.execute(update, (LONGEST_LIFE, stream, start))
        self.upgrade.pages = _UPGRADE_PAGES
        for stream, length, start in newest:
            # Streams take turns, so that no one window pays for them all.
            last = self._thinned.setdefault(stream, start - (stream - 1) % every * length)
            if start - last >= every * length and self._thin(stream, length):
                self._thinned[stream] = start
        if by_stream:
            self._fit(_FIT_CHANGES + _FIT_CHANGES_PER_ROW * len(rows))

    def close(self) -> None:
        self.database.close()

    def _thin(self, stream: int, length: int) -> bool:
        """Returns False, having thinned nothing, while the stream still lacks stretches."""
        if not self.upgrade.advance(stream):
            return False
        with self.database.transaction() as sql:
            self.thinnings[stream] = self.thinnings.get(stream, 0) + 1
            thin(sql, stream, length, self._fitted)
            sql.execute("update fitted set whole = ?1 where whole is not ?1", (self._fitted,))
        self._unfitted.pop(stream, None)
        return True

    def _fit(self, changes: int) -> None:
        """Thins only as many streams as the limit needs, so that no one window pays for all."""
        if self._size() < 0.75 * self._max_bytes:
            self._fitted = min(self._fitted + 1, self._whole)
        changes += self._changes()
        while self._size() > self._max_bytes and (self._unfitted or self._fitted):
            if not self._unfitted:
                self._fitted, self._unfitted = self._fitted * 7 // 8, self._streams()
            if self._changes() > changes or not self._thin(*next(iter(self._unfitted.items()))):
                return

    def _changes(self) -> int:
        with self.database.transaction() as sql:
            return sql.total_changes

    def _streams(self) -> dict[int, int]:
        with self.database.transaction() as sql:
            return dict(sql.execute("select id, length from streams order by id"))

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
        group, calendar = stored_group(row.group), stored_calendar(series)
        # A row that is delivered again must not be counted again.
        counted = any(each.covers(start) for each in folded.get((group, calendar), ()))
        if counted and row.partial:
            continue
        written = sql.execute(
            "insert into rows values (?, ?, ?, ?, ?, ?) "
            'on conflict (stream, start, "group") do update '
            "set partial = excluded.partial, json = excluded.json "
            "where partial or not excluded.partial",
            (stream, start, group, life_of(start, length), row.partial, pack(row)),
        ).rowcount
        if written and not counted:
            placed.append((stream, group, calendar, 1, Stretch.of(row)))
    put_stretches(sql, placed)
    return stream


def _folded(
    sql: sqlite3.Connection, stream: int, length: int, starts: list[int]
) -> dict[tuple[StoredGroup, str], list[Stretch]]:
    """Returns each group's stretches of several windows that may hold one of these starts."""
    (folded,) = sql.execute("select folded from streams where id = ?", (stream,)).fetchone()
    found = defaultdict[tuple[StoredGroup, str], list[Stretch]](list)
    if folded is not None and min(starts) < folded:
        for group, calendar, figures in sql.execute(
            'select "group", calendar, figures from stretches '
            'where stream = ? and start between ? and ? and "end" > ? and life > 1',
            (stream, min(starts) - LONGEST_LIFE * length, max(starts), min(starts)),
        ):
            found[group, calendar].append(decode_stretch(figures))
    return found
