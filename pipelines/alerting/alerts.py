"""Takes a live job's rows and status, and keeps its changes, its history and its notices."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.pipelines.alerting.notifications import Receiver, Sender, to_notification
from beam_moments.pipelines.alerting.ordering import InOrder
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.stored.history import History
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.changes.measures import WindowMeasures
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.rows.row import Row, to_millis

_log = logging.getLogger(__name__)

MAX_ENDED = 1_000
# A window that ended longer ago than this is a backlog, unless the source is read to its end.
_NEWS = 15 * 60_000
# The brokers' word that a source is read to its end holds for this long.
_CONFIRMED = 30_000
# The seconds for which a row waits for earlier windows, which other workers may still deliver.
_GAP_WAIT = 30.0


@dataclass
class _Source:
    read: int
    # When a record was last seen to arrive, or the run began.
    quiet_since: int
    read_to_end_at: int | None = None
    # Records have come after it was read to its end, so they are no backlog.
    flowing: bool = False
    watermark: int | None = None


class Alerts:
    """Any thread may call it.

    `grace` is for a job that reads the brokers and reports its `Status`: how many milliseconds
    late a record may be. Without it, silence is found from gaps between rows, and a row
    after a gap first waits `gap_wait` seconds for the missing ones.
    """

    def __init__(
        self,
        sensitivity: str = "normal",
        *,
        grace: int | None = None,
        gap_wait: float = 0,
        history: History | None = None,
        journal: Journal | None = None,
        sender: Sender | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.history, self._journal, self._sender = history, journal, sender
        self._clock, self._grace = clock, grace or 0
        self._began = self._now()
        self._detector = Detector(
            lambda _: Policy(sensitivity=sensitivity), None if grace is None else self._began
        )
        self._lock = threading.Lock()
        self._in_order = InOrder(self._judge, gap_wait)
        self._sources: dict[str, _Source] = {}
        self._full = False
        # Differs whenever `changes` does.
        self.revision = 0
        changes, notices = journal.load(self._detector) if journal else ([], [])
        self._lasting = {change.identity: change for change, _ in changes if not change.end}
        self._ended = [change for change, _ in changes if change.end]
        self._told = {change.identity for change, told in changes if told and not change.end}
        self._numbered = notices[-1][0] if notices else 0
        if sender:
            sender.send(notices)

    def add(self, rows: Sequence[Row]) -> None:
        self._in_order.add(rows)

    def close(self) -> None:
        """Judges the rows that still wait."""
        self._in_order.close()

    def _judge(self, rows: Sequence[Row]) -> None:
        readings = [
            (series, WindowMeasures.of(row)) for row in rows if (series := Series.of(row)).length
        ]
        readings.sort(key=lambda each: each[1].start)
        with self._lock:
            latest, notable = readings[-1][1].end if readings else 0, []
            events, refused = self._detector.make_room((each for each, _ in readings), latest)
            for series, reading in readings:
                if series not in refused and (found := self._detector.take(series, reading)):
                    events += found
                    notable.append((series, reading.start))
            if refused and not self._full:
                self._full, most = True, len(self._detector)
                _log.warning("changes are looked for in %d series, and in no further ones", most)
            if self.history:
                self.history.add(rows, notable)
            self._record(events)

    def set_status(self, status: Status) -> None:
        """The rows of the windows that its watermark has closed must have been added."""
        now, read = self._now(), sum(tally.read for tally in status.tallies.values())
        with self._lock:
            if status.gone:
                self._sources.pop(status.source, None)
                gone = [series for series in self._detector if series.source == status.source]
                self._record([end for each in gone for end in self._detector.forget(each, now)])
                return
            source = self._sources.setdefault(status.source, _Source(read, now))
            if read != source.read:
                source.read, source.quiet_since = read, now
                source.flowing = source.read_to_end_at is not None
            if status.read_to_end_at is None:
                return
            source.read_to_end_at, events = int(status.read_to_end_at * 1000), []
            # Some groups may be silent while others move the watermark on.
            watermark = None if status.watermark is None else int(status.watermark * 1000)
            if watermark is not None and watermark != source.watermark:
                source.watermark = watermark
                events += self._detector.pass_time(status.source, self._began, watermark)
            until = source.read_to_end_at - self._grace
            if status.first_open_end is not None:
                until = min(until, int(status.first_open_end * 1000) - 1)
            if until > source.quiet_since:
                events += self._detector.pass_time(status.source, source.quiet_since, until)
            if events:
                self._record(events)

    def changes(self) -> list[Change]:
        """All that last and the latest that have ended, in the order in which they were raised."""
        with self._lock:
            return sorted([*self._ended, *self._lasting.values()], key=lambda c: c.raised_at)

    def learning(self, series: Series) -> bool:
        """Whether the series has had too few windows to be judged."""
        with self._lock:
            return self._detector.learning(series)

    def troubles(self) -> list[str]:
        return [self._sender.trouble] if self._sender and self._sender.trouble else []

    def _now(self) -> int:
        return int(self._clock() * 1000)

    def _record(self, events: list[Change]) -> None:
        """Saves what has happened, and only then hands over its notices."""
        due, touched = [], {change.identity: change for change in events}
        for change in events:
            identity = change.identity
            _log.info("change: %s", change.text)
            if change.end is None:
                self._lasting[identity] = change
                continue
            raised = self._lasting.pop(identity, change)
            self._ended.append(change)
            if identity in self._told:
                self._told.remove(identity)
                due.append(change)
            elif self._sender and to_millis(change.raised_at) >= self._news_from():
                due += [raised, change]
        for identity, change in self._lasting.items() if self._sender else ():
            if identity not in self._told and self._is_present(change):
                self._told.add(identity)
                touched[identity] = change
                due.append(change)
        dropped, self._ended = self._ended[:-MAX_ENDED], self._ended[-MAX_ENDED:]
        notices = list(
            enumerate(map(to_notification, due if self._sender else ()), self._numbered + 1)
        )
        self._numbered += len(notices)
        self.revision += bool(events)
        if self._journal:
            changes = [(change, identity in self._told) for identity, change in touched.items()]
            self._journal.save(self._detector, changes, dropped, notices)
        else:
            self._detector.skip_saving()
        if self._sender and notices:
            self._sender.send(notices)

    def _news_from(self) -> int:
        return max(self._began, self._now() - _NEWS - self._grace)

    def _is_present(self, change: Change) -> bool:
        """Whether it is known to last now, rather than at some point in a backlog."""
        series = change.series
        reached = max(self._detector.reached(series) or 0, to_millis(change.raised_at))
        if reached + series.length + self._grace > self._news_from():
            return True
        source = self._sources.get(series.source)
        return bool(
            source and source.flowing and (source.read_to_end_at or 0) > self._now() - _CONFIRMED
        )


@contextmanager
def open_alerts(
    sensitivity: str = "normal",
    *,
    state: str | None = None,
    notify: str | None = None,
    grace: int | None = None,
    clock: Callable[[], float] = time.time,
) -> Iterator[Alerts]:
    receiver = None if notify is None else Receiver(notify)
    with ExitStack() as stack:
        history = stack.enter_context(closing(History(state))) if state else None
        journal = stack.enter_context(closing(Journal(state))) if state else None
        settle = journal.settle if journal else lambda _: None
        sender = Sender(receiver, settle) if receiver else None
        try:
            alerts = Alerts(
                sensitivity,
                grace=grace,
                gap_wait=_GAP_WAIT if grace is None else 0,
                history=history,
                journal=journal,
                sender=sender,
                clock=clock,
            )
            with closing(alerts):
                yield alerts
        finally:
            if sender and (left := sender.close()):
                fate = "the next run will send them" if state else "without --state they are lost"
                _log.warning("--notify: %d notices were not delivered; %s", left, fate)
