"""Makes the stretches of a stream from version 1 of history.sqlite, which had only rows."""

import threading
from collections.abc import Iterator
from itertools import pairwise

from msgspec.structs import replace

from beam_moments.pipelines.stored.database import Database
from beam_moments.pipelines.stored.history_tables import (
    LONGEST_LIFE,
    StreamName,
    put_stretches,
    stored_calendar,
    unpack,
)
from beam_moments.pipelines.stored.stretches import Span, Stretch
from beam_moments.transforms.changes.change import Series

_PAGE = 500


class Upgrade:
    """Upgrades each stream when it is first read or thinned.

    No stream has been thinned to fewer than `whole` whole windows.
    """

    def __init__(self, database: Database, whole: int) -> None:
        self._database, self._whole = database, whole
        with database.transaction() as sql:
            query = "select id, source, field, length from streams where not summarised"
            found = sql.execute(query).fetchall()
        self._ids: dict[StreamName, int] = {each[1:]: each[0] for each in found}
        # The streams that are not done, each with its length and its lock.
        self._due = {each[0]: (each[3], threading.Lock()) for each in found}
        self._runs: dict[int, Iterator[bool]] = {}
        # How many more pages `advance` may do.
        self.pages = 0

    def finish(self, stream: int) -> None:
        if due := self._due.get(stream):
            with due[1]:
                while stream in self._due:
                    self._step(stream)

    def advance(self, stream: int) -> bool:
        """Returns whether the stream is done. It does not wait for a reader that is at it."""
        if (due := self._due.get(stream)) and due[1].acquire(blocking=False):
            try:
                while self.pages and stream in self._due:
                    self.pages -= 1
                    self._step(stream)
            finally:
                due[1].release()
        return stream not in self._due

    def before_writing(self, name: StreamName, time: int) -> None:
        """Finishes a stream with rows from this time on.

        An old row that comes again would pass for one that version 1 had kept.
        """
        if (stream := self._ids.get(name, 0)) in self._due:
            with self._database.transaction() as sql:
                query = "select 1 from rows where stream = ? and start >= ? limit 1"
                replayed = sql.execute(query, (stream, time)).fetchone()
            if replayed:
                self.finish(stream)

    def _step(self, stream: int) -> None:
        # A run that fails is not put back, so the next step starts a new one.
        run = self._runs.pop(stream, None)
        run = run or _summarise(self._database, stream, self._due[stream][0], self._whole)
        if next(run, False):
            self._runs[stream] = run
        else:
            del self._due[stream]


def _summarise(database: Database, stream: int, length: int, whole: int) -> Iterator[bool]:
    """Yields after each page, so that rows can be written meanwhile. It may stop at any point."""
    with database.transaction() as sql:
        query = "select start, max(life) from rows where stream = ? group by start order by start"
        windows = sql.execute(query, (stream,)).fetchall()
    reach, after = _reach(windows, length, whole), (-(2**62), 0)
    step = min([length, *(b[0] - a[0] for a, b in pairwise(windows))])
    while True:
        with database.transaction() as sql:
            page = sql.execute(
                'select start, "group", json from rows where stream = ? '
                f'and (start, "group") > (?, ?) order by start, "group" limit {_PAGE}',
                (stream, *after),
            ).fetchall()
        if not page:
            break
        after, placed = page[-1][:2], []
        with database.checked():
            for start, group, packed in page:
                stretch = Stretch.of(row := unpack(packed))
                since, until = reach.get(start, (start, start))
                own = [stretch if until <= stretch.end else _sampled(stretch, start, until, step)]
                if since < start:
                    own.append(_sampled(stretch, since, start, step))
                calendar = stored_calendar(Series.of(row))
                placed += [(stream, group, calendar, _life(each, length), each) for each in own]
        with database.transaction() as sql:
            put_stretches(sql, placed, on_conflict="ignore")
        yield True
    with database.transaction() as sql:
        folded = max((until for _, until in reach.values()), default=None)
        sql.execute("update streams set summarised = 1, folded = ? where id = ?", (folded, stream))


def _sampled(kept: Stretch, start: int, end: int, step: int) -> Stretch:
    count = max((end - start) // step, 1)
    guess = {"partial": kept.partial * count, "records": float(kept.records) * count}
    return replace(kept, spans=((start, end),), windows=count, sampled=True, **guess)


def _life(stretch: Stretch, length: int) -> int:
    return 1 << max((stretch.end - stretch.start) // length, 1).bit_length() - 1


def _reach(windows: list[tuple[int, int]], length: int, whole: int) -> dict[int, Span]:
    """Returns, for each start among thinned windows, the span for which its rows stand in.

    Version 1 left no trace of what it thinned away. But of the windows of one life it dropped the
    oldest first. So once a life has been seen, a later window of that life which is absent had no
    row. Up to the nearest such windows, a row stands in for those that may have been dropped.
    """
    spacing, found = LONGEST_LIFE, {}
    until = windows[0][0] if windows else 0
    for (start, life), (following, _) in pairwise(windows):
        number = start // length
        while spacing > 1 and windows[-1][0] - start < spacing // 2 * whole * length - length:
            spacing //= 2
        since = max(until, start - (number - 1) % spacing * length)
        # A change's window has the longest life whatever its number, so it lowers nothing.
        spacing = min(spacing, life)
        until = min(start + (spacing - number % spacing) * length, following)
        if since < start or spacing > 1:
            found[start] = since, until if spacing > 1 else start
    return found
