"""The dashboard's data: the recent rows, and the state of the job."""

import secrets
import threading
import time
from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import dataclass, field, replace

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.recent import (
    ChartSeries,
    Entry,
    RecentRows,
    Window,
    newest_complete,
)
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.notify.explain_command import ExplainCommand
from beam_moments.pipelines.stored.history_reader import latest_rows
from beam_moments.transforms.rows.row import Row

MAX_STREAMS = 4096
MAX_WINDOWS = 1440
MAX_BYTES = 64 << 20

# A restart puts this many windows of each stream back in memory, and about this many rows in all.
_RECALLED_WINDOWS, _RECALLED_ROWS = 60, 10_000


@dataclass(frozen=True)
class Command:
    """The command that serves the page."""

    name: str = "watch"
    # The field that the job groups by.
    by: str | None = None
    explain: ExplainCommand = field(default_factory=lambda: ExplainCommand((), None))
    # How many milliseconds after a window's end its row is due.
    grace: int = 0


@dataclass
class _Stream:
    """What a `RecentRows` is a snapshot of."""

    windows: dict[int, Window] = field(default_factory=dict)
    size: int = 0
    dropped: int | None = None
    watched: bool = True
    snapshot: RecentRows | None = None


class Board:
    """Holds the rows and statuses that the job writes and the server's threads read.

    It keeps `max_windows` windows of each stream, and drops the oldest once all rows together
    pass `max_bytes` of JSON. A stream's latest complete window stays, since /metrics shows it.

    A job that `reads_brokers` is unhealthy until its status says that a broker has answered.
    `undelivered` returns why its outputs are blocked.

    It passes every row and status to `alerts`, and starts with the latest rows of their stored
    history. For a job that reads the brokers, those count as watched only after `set_sources`.
    """

    def __init__(
        self,
        max_windows: int = MAX_WINDOWS,
        max_bytes: int = MAX_BYTES,
        *,
        reads_brokers: bool = False,
        undelivered: Callable[[], list[str]] = list,
        alerts: Alerts | None = None,
        command: Command | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.alerts, self.command = alerts or Alerts(), command or Command()
        self.reads_brokers, self.undelivered = reads_brokers, undelivered
        self._max_windows, self._max_bytes, self._clock = max_windows, max_bytes, clock
        self._lock = threading.Lock()
        # The stream that was written to longest ago comes first.
        self._streams: dict[ChartSeries, _Stream] = {}
        # Lets an open page tell a restarted server from an unchanged one.
        self._run = secrets.token_hex(4)
        self._revision = 0
        self._statuses: dict[str, Status] = {}
        # When each source that is held up came to be so.
        self.held_since: dict[str, int] = {}
        self._unreadable = 0
        # A warning about the rows, which the page shows.
        self.warning: str | None = None
        self.knows_sources, self.stopped = not reads_brokers, False
        if history := self.alerts.history:
            for rows in latest_rows(history, _RECALLED_WINDOWS, _RECALLED_ROWS):
                for row in rows:
                    self._put(self._entry(row)).watched = self.knows_sources
            self._trim()

    def now(self) -> int:
        return int(self._clock() * 1000)

    def set_sources(self, sources: Collection[str]) -> None:
        """Names all sources at the start of a job. No other is watched, whatever its history."""
        self.alerts.set_sources(sources)
        sources = set(sources)
        with self._lock:
            self._statuses = {name: s for name, s in self._statuses.items() if name in sources}
            for series, stream in self._streams.items():
                stream.watched, stream.snapshot = series.source in sources, None
            self.knows_sources = True
            self._revision += 1

    def add(self, rows: Sequence[Row]) -> None:
        if not rows:
            return
        self.alerts.add(rows)
        entries = list(map(self._entry, rows))
        with self._lock:
            for entry in entries:
                self._put(entry).watched = True
            self._trim()
            self._revision += 1

    def set_status(self, status: Status) -> None:
        self.alerts.set_status(status)
        with self._lock:
            if status.troubles:
                self.held_since.setdefault(status.source, self.now())
            else:
                self.held_since.pop(status.source, None)
            if status.gone:
                self._statuses.pop(status.source, None)
                for series, stream in self._streams.items():
                    if series.source == status.source:
                        stream.watched, stream.snapshot = False, None
                self._revision += 1
            else:
                # Copied, because the job keeps changing its tallies.
                tallies = {field: copy(tally) for field, tally in status.tallies.items()}
                self._statuses[status.source] = replace(status, tallies=tallies)

    def statuses(self) -> dict[str, Status]:
        with self._lock:
            return dict(self._statuses)

    def count_unreadable(self) -> None:
        """Counts a message of a results topic that was not a row."""
        with self._lock:
            self._unreadable += 1

    @property
    def unreadable(self) -> int:
        return self._unreadable

    @property
    def revision(self) -> str:
        """Returns a version string that changes whenever the rows or the changes do."""
        return f"{self._run}-{self._revision}-{self.alerts.revision}"

    def histories(self, *, unwatched: bool = False) -> list[RecentRows]:
        """Returns the streams that are watched, and with `unwatched` the others too."""
        with self._lock:
            return [
                _snapshot(series, stream)
                for series, stream in sorted(self._streams.items())
                if unwatched or stream.watched
            ]

    def _entry(self, row: Row) -> tuple[ChartSeries, str | None, Entry]:
        return ChartSeries.of(row), row.group, Entry.of(self.alerts.shown(row))

    def _put(self, placed: tuple[ChartSeries, str | None, Entry]) -> _Stream:
        series, group, entry = placed
        stream = self._streams.pop(series) if series in self._streams else _Stream()
        self._streams[series] = stream
        window = stream.windows.setdefault(entry.reading.start, {})
        earlier, stream.snapshot = window.get(group), None
        if not earlier or entry.row().replaces(earlier.row()):
            window[group] = entry
            stream.size += len(entry.json) - (len(earlier.json) if earlier else 0)
        return stream

    def _trim(self) -> None:
        for series in list(self._streams)[:-MAX_STREAMS]:
            del self._streams[series]
        # Smallest first: what a small stream leaves of its even share goes to the larger ones.
        room = self._max_bytes
        for done, stream in enumerate(sorted(self._streams.values(), key=lambda each: each.size)):
            self._shorten(stream, room // (len(self._streams) - done))
            room -= stream.size

    def _shorten(self, stream: _Stream, max_bytes: int) -> None:
        windows = stream.windows

        def fits() -> bool:
            return len(windows) <= self._max_windows and stream.size <= max_bytes

        if fits():
            return
        for start in sorted(windows.keys() - {max(windows), newest_complete(windows)}):
            stream.size -= sum(len(entry.json) for entry in windows.pop(start).values())
            stream.dropped = start if stream.dropped is None else max(stream.dropped, start)
            stream.snapshot = None
            if fits():
                return


def _snapshot(series: ChartSeries, stream: _Stream) -> RecentRows:
    if stream.snapshot is None:
        ordered = {start: dict(stream.windows[start]) for start in sorted(stream.windows)}
        stream.snapshot = RecentRows(series, ordered, stream.dropped, stream.watched)
    return stream.snapshot
