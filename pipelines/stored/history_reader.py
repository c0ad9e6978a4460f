"""Reads the history. Each query is short and uses an index, since writing waits for it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from beam_moments.pipelines.stored.history import History, find_stream
from beam_moments.pipelines.stored.history_tables import (
    LONGEST_LIFE,
    stored_calendar,
    stored_group,
    stream_name,
    unpack,
)
from beam_moments.pipelines.stored.stretches import Span, Stretch, decode_stretch
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import Row

_PAGE = 1000
# Series of other calendars may share the stream, so a nearest row is among this many.
_NEAREST = 16


class GroupTotal(NamedTuple):
    """One group's stretches in a span of time."""

    group: str
    # The start of the first.
    start: int
    windows: int
    records: float
    sampled: bool


class StoredSeries:
    """The stored windows of a series, or of all the groups of a field if `series` has any group."""

    def __init__(self, history: History, series: Series) -> None:
        self._history, self._series = history, series
        with history.database.transaction() as sql:
            self._stream = find_stream(sql, stream_name(series))
        if self._stream:
            history.upgrade.finish(self._stream)
        grouped = "=" if series.group is None else "!="
        self._own = f'stream = ? and calendar = ? and "group" {grouped} 0'
        self._names = self._stream, stored_calendar(series)

    def span(self) -> Span | None:
        """Returns the start of the first window that is known, and the end of the last."""
        query = f'select start, "end" from stretches where {self._own} order by start {{}} limit 1'
        first, last = (self._ask(query.format(order), *self._names) for order in ("asc", "desc"))
        return (first[0][0], last[0][1]) if first and last else None

    def window(self, start: int) -> dict[str | None, Row]:
        rows = self._rows(_window(self._history, self._stream, start))
        return {row.group: row for row in rows}

    def nearest(self, group: str | None, time: int, *, later: bool) -> Row | None:
        """Returns the group's first row that starts after the time, or else its last up to it."""
        side, order = (">", "asc") if later else ("<=", "desc")
        found = self._ask(
            f'select json from rows where stream = ? and start {side} ? and "group" = ? '
            f"order by start {order} limit {_NEAREST if self._shares_stream else 1}",
            *(self._stream, time, stored_group(group)),
        )
        return next(iter(self._rows([packed for (packed,) in found])), None)

    def stretches(self, group: str | None, since: int, until: int) -> list[Stretch]:
        """Returns the group's stretches that reach into this span, oldest first."""
        # A thinning between two pages could move a window from the second into the first.
        for limit in (_PAGE, _PAGE, -1):
            thinnings, found = self._thinnings(), list[Any]()
            after = since - (LONGEST_LIFE + 2) * self._series.length
            while page := self._ask(
                f'select start, figures from stretches where {self._own} and "group" = ? '
                'and start > ? and start < ? and "end" > ? order by start limit ?',
                *(*self._names, stored_group(group), after, until, since, limit),
            ):
                found, after = found + page, page[-1][0]
                if len(page) != limit:
                    break
            if thinnings == self._thinnings():
                break
        with self._history.database.checked():
            return [decode_stretch(figures) for _, figures in found]

    def totals(self, since: int, until: int) -> list[GroupTotal]:
        """Adds up, for each group, the stretches that start in this span."""
        found = self._ask(
            'select "group", min(start), sum(windows), total(records), max(sampled) '
            f'from stretches where {self._own} and start >= ? and start < ? group by "group"',
            *(*self._names, since, until),
        )
        return list(map(GroupTotal._make, found))

    def life_at(self, time: int) -> int:
        """Returns the size of the blocks, in windows, into which the stream is thinned there."""
        found = self._ask(
            f'select life from stretches where {self._own} and start > ? and "end" > ? '
            "order by start limit 64",
            *(*self._names, time - (LONGEST_LIFE + 2) * self._series.length, time),
        )
        return max((life for (life,) in found), default=1)

    @property
    def _shares_stream(self) -> bool:
        return self._series.length % 86_400_000 == 0

    def _thinnings(self) -> int:
        return self._history.thinnings.get(self._stream or 0, 0)

    def _rows(self, packed: list[bytes]) -> list[Row]:
        with self._history.database.checked():
            rows = list(map(unpack, packed))
        grouped = self._series.group is not None
        own = [row for row in rows if (row.group is not None) == grouped]
        if self._shares_stream:
            return [row for row in own if Series.of(row)[3:] == self._series[3:]]
        return own

    def _ask(self, query: str, *values: object) -> list[Any]:
        return _ask(self._history, query, *values)


def latest_rows(history: History, windows: int, budget: int) -> Iterator[list[Row]]:
    """Yields the rows of each stream's latest `windows`, or of fewer to stay near `budget` in all.

    A stream always gets its last two windows, and goes back to a complete one if it can.
    """
    streams = _ask(history, "select id from streams")
    for (stream,) in streams:
        rows, before = list[Row](), 2**62
        for count in range(windows):
            query = "select max(start) from rows where stream = ? and start < ?"
            ((start,),) = _ask(history, query, stream, before)
            enough = count >= 2 and len(rows) >= budget / len(streams)
            if start is None or (enough and not all(row.partial for row in rows)):
                break
            before = start
            with history.database.checked():
                rows += map(unpack, _window(history, stream, start))
        yield rows


def _window(history: History, stream: int | None, start: int) -> list[bytes]:
    found, after = list[bytes](), -1
    while True:
        page = _ask(
            history,
            'select "group", json from rows where stream = ? and start = ? and "group" > ? '
            f'order by "group" limit {_PAGE}',
            *(stream, start, after),
        )
        found += [packed for _, packed in page]
        if len(page) < _PAGE:
            return found
        after = page[-1][0]


def _ask(history: History, query: str, *values: object) -> list[Any]:
    with history.database.transaction() as sql:
        return sql.execute(query, values).fetchall()
