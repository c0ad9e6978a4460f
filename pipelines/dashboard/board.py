"""The dashboard's data: a bounded history of rows, and the state of the job."""

import secrets
import threading
from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import replace
from itertools import islice

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.history import (
    ChartSeries,
    Entry,
    RecentRows,
    Window,
    newest_complete,
)
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.rows.row import Row

MAX_STREAMS = 4096
MAX_WINDOWS = 1440
MAX_BYTES = 64 << 20


class Board:
    """Holds the rows and statuses that the job writes and the server's threads read.

    It keeps `max_windows` windows of each stream, and drops the oldest once all rows together
    pass `max_bytes` of JSON. A stream's latest complete window stays, since /metrics shows it.

    A job that `reads_brokers` is unhealthy until its status says that a broker has answered.
    `undelivered` returns why its outputs are blocked. `by` is the field that the job groups by.

    It passes every row and status to `alerts`, and starts with the rows in their stored history.
    For a job that reads the brokers, those wait for `set_sources`.
    """

    def __init__(
        self,
        max_windows: int = MAX_WINDOWS,
        max_bytes: int = MAX_BYTES,
        *,
        reads_brokers: bool = False,
        undelivered: Callable[[], list[str]] = list,
        alerts: Alerts | None = None,
        by: str | None = None,
    ) -> None:
        self.alerts, self.by = alerts or Alerts(), by
        self.reads_brokers, self.undelivered = reads_brokers, undelivered
        self._max_windows = max_windows
        self._max_bytes = max_bytes
        self._lock = threading.Lock()
        # The stream that was written to longest ago comes first.
        self._streams: dict[ChartSeries, dict[int, Window]] = {}
        self._sizes: dict[ChartSeries, int] = {}
        self._copies: dict[ChartSeries, RecentRows] = {}
        # Lets an open page tell a restarted server from an unchanged one.
        self._run = secrets.token_hex(4)
        self._revision = 0
        # The source that reported last comes last.
        self._statuses: dict[str, Status] = {}
        self._unreadable = 0
        # A warning about the rows, which the page shows.
        self.warning: str | None = None
        if not reads_brokers:
            self._recall(lambda _: True)

    def set_sources(self, sources: Collection[str]) -> None:
        """Names all sources at the start of a job. No other is shown, whatever its history."""
        self.alerts.set_sources(sources)
        with self._lock:
            self._statuses = {name: s for name, s in self._statuses.items() if name in sources}
            self._drop([each for each in self._streams if each.source not in sources])
            self._revision += 1
        self._recall(sources.__contains__)

    def _recall(self, wanted: Callable[[str], bool]) -> None:
        history = self.alerts.history
        stored = (row for row in (history.recent() if history else ()) if wanted(row.source))
        while rows := list(islice(stored, 1000)):
            self._keep(rows)

    def add(self, rows: Sequence[Row]) -> None:
        if rows:
            self.alerts.add(rows)
            self._keep(rows)

    def _keep(self, rows: Sequence[Row]) -> None:
        entries = [
            (ChartSeries.of(row), row.group, Entry.of(self.alerts.shown(row))) for row in rows
        ]
        with self._lock:
            for stream, group, entry in entries:
                self._put(stream, group, entry)
            self._trim()
            self._revision += 1

    def set_status(self, status: Status) -> None:
        self.alerts.set_status(status)
        with self._lock:
            self._statuses.pop(status.source, None)
            if status.gone:
                self._drop([each for each in self._streams if each.source == status.source])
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
    def status(self) -> Status | None:
        """Returns the status that was reported last, by any source."""
        return next(reversed(self.statuses().values()), None)

    @property
    def unreadable(self) -> int:
        return self._unreadable

    @property
    def revision(self) -> str:
        """Returns a version string that changes whenever the rows or the changes do."""
        return f"{self._run}-{self._revision}-{self.alerts.revision}"

    def histories(self) -> list[RecentRows]:
        with self._lock:
            for stream, windows in self._streams.items():
                if stream not in self._copies:
                    ordered = {start: dict(windows[start]) for start in sorted(windows)}
                    self._copies[stream] = RecentRows(stream, ordered)
            return [self._copies[stream] for stream in sorted(self._streams)]

    def _put(self, stream: ChartSeries, group: str | None, entry: Entry) -> None:
        windows = self._streams[stream] = self._streams.pop(stream, {})
        window = windows.setdefault(entry.reading.start, {})
        growth = len(entry.json)
        if earlier := window.get(group):
            if not entry.row().replaces(earlier.row()):
                return
            growth -= len(earlier.json)
        window[group] = entry
        self._sizes[stream] = self._sizes.get(stream, 0) + growth
        self._copies.pop(stream, None)

    def _drop(self, streams: list[ChartSeries]) -> None:
        for stream in streams:
            del self._streams[stream], self._sizes[stream]
            self._copies.pop(stream, None)

    def _trim(self) -> None:
        self._drop(list(self._streams)[:-MAX_STREAMS])
        # Smallest first: what a small stream leaves of its even share goes to the larger ones.
        room = self._max_bytes
        for done, stream in enumerate(sorted(self._sizes, key=self._sizes.__getitem__)):
            self._shorten(stream, room // (len(self._sizes) - done))
            room -= self._sizes[stream]

    def _shorten(self, stream: ChartSeries, max_bytes: int) -> None:
        windows = self._streams[stream]

        def fits() -> bool:
            return len(windows) <= self._max_windows and self._sizes[stream] <= max_bytes

        if fits():
            return
        for start in sorted(windows.keys() - {max(windows), newest_complete(windows)}):
            self._sizes[stream] -= sum(len(entry.json) for entry in windows.pop(start).values())
            self._copies.pop(stream, None)
            if fits():
                return
