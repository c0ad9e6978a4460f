"""Rows kept in the state folder, thinned with age."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence

import msgspec

from beam_moments.pipelines.stored.database import Database
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import Row, to_millis

MAX_BYTES = 256 << 20
# This many of the latest windows are all kept. Each doubling of age then drops half.
WHOLE_WINDOWS = 1440

_THIN_EVERY = 64
_LONGEST_LIFE = 1 << 10
_TABLES = """
create table streams (id integer primary key, source, field, length);
create unique index names on streams (source, field, length);
create table rows (stream, start, "group", life, partial, json);
create unique index places on rows (stream, start, "group");
"""
_STREAM = "(select id from streams where source = ? and field = ? and length = ?)"
_decode = msgspec.json.Decoder(Row).decode


def stream_field(field: str, where: Sequence[str]) -> str:
    """Returns the field as the index has it: with a filter, its conditions follow."""
    return "\0".join([field, *where])


class History:
    """Stores rows by stream: a source, a `stream_field` and a `Series.length`. Times are in ms."""

    def __init__(
        self, folder: str, max_bytes: int = MAX_BYTES, whole_windows: int = WHOLE_WINDOWS
    ) -> None:
        self._database = Database(folder, "history.sqlite", _TABLES)
        self._max_bytes, self._whole = max_bytes, whole_windows
        self._streams: dict[tuple[str, str, int], int] = {}
        self._thinned: dict[int, int] = {}

    def add(self, rows: Sequence[Row], notable: Sequence[tuple[Series, int]] = ()) -> None:
        """Stores rows. The windows in `notable`, named by their start, are kept longest."""
        with self._database.transaction() as sql:
            newest: dict[int, tuple[int, int]] = {}
            streams: dict[tuple[str, str, int], int] = {}
            values = []
            for row in rows:
                if row.window_start is None:
                    continue
                start, length = to_millis(row.window_start), Series.of(row).length or 1
                name = row.source, stream_field(row.field, row.conditions), length
                if name not in streams:
                    streams[name] = self._streams.get(name) or _stream(sql, name)
                newest[streams[name]] = start, length
                # Every second window lives twice as long, every fourth four times, and so on.
                number = start // length | _LONGEST_LIFE
                group = 0 if row.group is None else row.group
                values.append(
                    (streams[name], start, group, number & -number, row.partial, _packed(row))
                )
            sql.executemany(
                "insert into rows values (?, ?, ?, ?, ?, ?) "
                'on conflict (stream, start, "group") do update '
                "set partial = excluded.partial, json = excluded.json "
                "where partial or not excluded.partial",
                values,
            )
            sql.executemany(
                f"update rows set life = {_LONGEST_LIFE} where stream = {_STREAM} and start = ?",
                [(s.source, stream_field(s.field, s.where), s.length, at) for s, at in notable],
            )
            for stream, (start, length) in newest.items():
                if start - self._thinned.setdefault(stream, start) >= _THIN_EVERY * length:
                    self._thinned[stream] = start
                    _thin(sql, stream, length, self._whole)
            self._fit(sql)
        # Only ids that are committed may be remembered.
        self._streams |= streams

    def rows(
        self, source: str, field: str, length: int, since: int, until: int, limit: int = 1440
    ) -> list[Row]:
        """Returns the rows of up to `limit` evenly spread windows in this span, oldest first."""
        name = source, field, length
        with self._database.transaction() as sql:
            windows = sql.execute(
                f"select start, max(life) from rows where stream = {_STREAM} "
                "and start between ? and ? group by start order by start",
                (*name, max(since, -(2**62)), min(until, 2**62)),
            ).fetchall()
            if len(windows) > limit:
                first, span = windows[0][0], windows[-1][0] - windows[0][0] + 1
                by_life = sorted(windows, key=lambda window: window[1])
                chosen = {(at - first) * limit // span: (at, life) for at, life in by_life}
                windows = sorted(chosen.values())
            query = f"select json from rows where stream = {_STREAM} and start = ?"
            return [
                _decode(zlib.decompress(json))
                for start, _ in windows
                for (json,) in sql.execute(query, (*name, start))
            ]

    def recent(self, windows: int = 60) -> Iterator[Row]:
        """Yields the rows of every stream's latest windows."""
        with self._database.transaction() as sql:
            names = sql.execute("select source, field, length from streams").fetchall()
        for source, field, length in names:
            if span := self.span(source, field, length):
                since = span[1] - (windows - 1) * length
                yield from self.rows(source, field, length, since, span[1], windows)

    def span(self, source: str, field: str, length: int) -> tuple[int, int] | None:
        """Returns the starts of the first and the last window kept."""
        with self._database.transaction() as sql:
            first, last = (
                sql.execute(
                    f"select {end}(start) from rows where stream = {_STREAM}",
                    (source, field, length),
                ).fetchone()[0]
                for end in ("min", "max")
            )
        return None if first is None else (first, last)

    def close(self) -> None:
        self._database.close()

    def _fit(self, sql: sqlite3.Connection) -> None:
        """If the file is over its limit, thins all streams until it is under 90% of it."""
        if _size(sql) <= self._max_bytes:
            return
        whole = self._whole
        while _size(sql) > 0.9 * self._max_bytes:
            whole = whole * 3 // 4
            for stream, length in sql.execute("select id, length from streams").fetchall():
                _thin(sql, stream, length, whole)
            if not whole:
                break


def _stream(sql: sqlite3.Connection, name: tuple[str, str, int]) -> int:
    sql.execute("insert or ignore into streams values (null, ?, ?, ?)", name)
    return int(sql.execute(f"select {_STREAM}", name).fetchone()[0])


def _packed(row: Row) -> bytes:
    # Setting up zlib's default tables takes longer than compressing a row.
    packer = zlib.compressobj(1, wbits=12, memLevel=4)
    slim = msgspec.structs.replace(row, sketch=None, estimator_sketches=None)
    return packer.compress(slim.to_json()) + packer.flush()


def _thin(sql: sqlite3.Connection, stream: int, length: int, whole: int) -> None:
    (newest,) = sql.execute("select max(start) from rows where stream = ?", (stream,)).fetchone()
    sql.execute(
        "delete from rows where stream = ?1 and start <= ?2 - ?3 and start <= ?2 - life * ?3",
        (stream, newest, whole * length),
    )


def _size(sql: sqlite3.Connection) -> int:
    pages, free, size = (
        int(sql.execute(f"pragma {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size
