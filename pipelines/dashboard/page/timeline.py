"""One series' windows, from memory and from the stored history alike."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.recent import RecentRows, Window, end_of
from beam_moments.pipelines.stored.history_reader import GroupTotal, StoredSeries
from beam_moments.pipelines.stored.stretches import Stretch
from beam_moments.transforms.rows.row import Row

_NEVER = 2**62


class Timeline:
    """The history answers up to its last window, and memory for any that are later.

    Memory is ahead while rows wait to be judged in order. Without a history it answers for all.
    """

    def __init__(self, recent: RecentRows, alerts: Alerts) -> None:
        self.stream, self.spec, self.recent = recent.stream, recent.spec, recent
        self._shown, stored = alerts.shown, None
        if alerts.history and self.stream.length:
            any_group = "" if self.stream.grouped else None
            stored = StoredSeries(alerts.history, self.stream.series(any_group))
        span = stored.span() if stored else None
        self._stored = stored if span else None
        # The start of the first window of which anything is known, and the end of the last.
        self.first, stored_until = span or (recent.starts[0], -_NEVER)
        self.end = max(recent.end, stored_until)
        self._starts = [at for at in recent.starts if end_of(recent.windows[at]) > stored_until]
        # Whether memory has dropped windows that nothing else holds.
        self.forgets = recent.dropped is not None and not span

    def window(self, start: int) -> dict[str | None, Row]:
        """Returns the rows of the window that starts then, by group."""
        # A restart recalls all of the newest window, so memory has whatever the history has of it.
        newest = start == self.recent.newest and self.recent.end == self.end
        if self._stored and not newest and start not in self._starts:
            return {group: self._shown(row) for group, row in self._stored.window(start).items()}
        return {group: entry.row() for group, entry in self.recent.windows.get(start, {}).items()}

    def row_up_to(self, group: str | None, time: int = _NEVER) -> Row | None:
        """Returns the group's last row that starts no later than this."""
        starts = reversed(self._starts[: bisect_right(self._starts, time)])
        return self._first_row(group, starts) or self._stored_row(group, time, later=False)

    def row_after(self, group: str | None, time: int) -> Row | None:
        starts = iter(self._starts[bisect_right(self._starts, time) :])
        return self._stored_row(group, time, later=True) or self._first_row(group, starts)

    def stretches(self, group: str | None, since: int, until: int) -> list[Stretch]:
        """Returns the group's stretches that reach into this span, oldest first."""
        stored = self._stored.stretches(group, since, until) if self._stored else []
        entries = (window.get(group) for window in self._windows(-_NEVER, until))
        return stored + [Stretch.of(e.row()) for e in entries if e and e.reading.end > since]

    def totals(self, since: int, until: int) -> Iterator[GroupTotal]:
        """Yields the groups' records in the windows that start in this span. A group may recur."""
        if self._stored:
            yield from self._stored.totals(since, until)
        for window in self._windows(since, until):
            for group, entry in window.items():
                yield GroupTotal(group or "", entry.reading.start, 1, entry.reading.records, False)

    def block_at(self, time: int) -> int:
        """Returns how many windows' lengths one stretch may span, from this time on."""
        return self._stored.life_at(time) if self._stored else 1

    def _windows(self, since: int, until: int) -> Iterator[Window]:
        starts = self._starts[bisect_left(self._starts, since) : bisect_left(self._starts, until)]
        return map(self.recent.windows.__getitem__, starts)

    def _first_row(self, group: str | None, starts: Iterator[int]) -> Row | None:
        entries = (self.recent.windows[start].get(group) for start in starts)
        return next((entry.row() for entry in entries if entry), None)

    def _stored_row(self, group: str | None, time: int, *, later: bool) -> Row | None:
        row = self._stored and self._stored.nearest(group, time, later=later)
        return self._shown(row) if row else None
