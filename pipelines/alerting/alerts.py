"""Takes a live job's rows and status, and keeps its changes, its history and its notices."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

from beam_moments.pipelines.alerting.feed import Feed
from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.pipelines.alerting.keyless import keyless_change, keyless_row
from beam_moments.pipelines.alerting.mutes import Mute, Mutes
from beam_moments.pipelines.alerting.ordering import InOrder
from beam_moments.pipelines.alerting.outages import Outages, is_cluster
from beam_moments.pipelines.alerting.outbox import Outbox
from beam_moments.pipelines.alerting.routing import Routing
from beam_moments.pipelines.alerting.watch import Watch
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.notify.dispatch import QueueState
from beam_moments.pipelines.notify.notice import NoticeContext
from beam_moments.pipelines.settings.rules import Rules
from beam_moments.pipelines.stored.history import History
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.tracker import Learnt
from beam_moments.transforms.rows.collector import collector_paused
from beam_moments.transforms.rows.row import Row

_log = logging.getLogger(__name__)

MAX_ENDED = 1_000
# The seconds for which a row waits for earlier windows, which other workers may still deliver.
_GAP_WAIT = 30.0
_REVIEW_SECONDS = 1.0


class Alerts:
    """Any thread may call it. `open_alerts` makes one that saves, sends and reviews itself.

    Without a `watch`, a row after a gap first waits `gap_wait` seconds for the missing ones.
    """

    def __init__(
        self,
        rules: Rules | None = None,
        *,
        watch: Watch | None = None,
        gap_wait: float = 0,
        hide_keys: bool = False,
        history: History | None = None,
        journal: Journal | None = None,
        mutes: Mutes | None = None,
        outbox: Outbox | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.rules, self._watch, self._hide_keys = rules or Rules(), watch, hide_keys
        self._mutes = mutes or Mutes(None)
        self.history, self._journal, self._outbox, self._clock = history, journal, outbox, clock
        self._lock, self._in_order = threading.Lock(), InOrder(self._judge, gap_wait)
        self._feed = Feed(self.rules.policy, watch, self._now())
        # Differs whenever `changes` does.
        self.revision = 0
        # Why a review failed. The job's next call raises it.
        self._error: Exception | None = None
        self._reported = False
        if outbox and journal:
            outbox.resume(journal, self._now(), hide_keys=hide_keys)
        stored = journal.load(self._feed.detector) if journal else []
        stored = [(self._shown(change), told) for change, told in stored]
        lasting = [(change, told) for change, told in stored if not change.end]
        self._lasting = {change.identity: change for change, _ in lasting}
        self._ended = [change for change, _ in stored if change.end]
        cluster = outbox.context.cluster_name if outbox else None
        self._routing = Routing(self.rules, self._mutes, self._feed, cluster, lasting)
        self._outages = Outages(watch, self.rules.policy, self._lasting.values())
        for series in (*self._feed.detector, *(change.series for change, _ in lasting)):
            if not is_cluster(series):
                self._routing.watch(series.source)

    def add(self, rows: Sequence[Row]) -> None:
        self._in_order.add([self.shown(row) for row in rows])

    def shown(self, row: Row) -> Row:
        """Returns the row as it may be shown or stored."""
        return keyless_row(row) if self._hide_keys else row

    def set_sources(self, sources: Collection[str]) -> None:
        """Names all sources at the start of a job. Any other that is known is forgotten."""
        with self._locked() as now:
            self._report(sources)
            for source in sources:
                self._routing.watch(source)
            self._record(self._forget(self._routing.sources.keys() - sources, now), now)

    def set_status(self, status: Status) -> None:
        """The rows of the windows that its watermark has closed must have been added."""
        with self._locked() as now:
            if status.gone:
                known = status.source in self._routing.sources
                events = self._forget({status.source}, now) if known else []
            else:
                self._routing.watch(status.source)
                if outage := self._outages.note(status, now):
                    self._feed.detector.excuse(status.source, *outage)
                events = self._feed.note(status, now)
            if events:
                self._record(events, now)

    def review(self) -> None:
        """Does what is due by the clock alone: outages, and the changes that a mute has held."""
        with self._locked() as now:
            self._record(self._outages.review(now), now, review=True)

    def keep_reviewing(self, stop: threading.Event) -> None:
        try:
            while not stop.wait(_REVIEW_SECONDS):
                self.review()
        except Exception as error:  # noqa: BLE001
            self._error = error

    def close(self) -> None:
        """Judges the rows that still wait, and saves what has been learnt."""
        self._in_order.close()
        with self._locked() as now:
            self._record([], now)

    def changes(self) -> list[Change]:
        """All that last and the latest that have ended, in the order in which they were raised."""
        with self._lock:
            return sorted([*self._ended, *self._lasting.values()], key=lambda c: c.raised_at)

    def learnt(self, source: str) -> dict[Series, Learnt]:
        """Returns how much the detector has learnt of each series of the source."""
        with self._lock:
            trackers = self._feed.detector.trackers(source)
            return {each.series: each.learnt for each in trackers if not each.series.is_total}

    def mutes(self) -> list[Mute]:
        with self._lock:
            return self._mutes.readable()

    def troubles(self) -> list[str]:
        failed = [f"No change is sent: {self._error}"] if self._error else []
        return failed + (self._outbox.dispatcher.troubles() if self._outbox else [])

    def queues(self) -> list[QueueState]:
        return self._outbox.dispatcher.queues() if self._outbox else []

    @contextmanager
    def _locked(self) -> Iterator[int]:
        """Holds the lock, and yields the time."""
        with self._lock:
            if self._error:
                raise self._error
            yield self._now()

    def _now(self) -> int:
        return int(self._clock() * 1000)

    def _shown(self, change: Change) -> Change:
        return keyless_change(change) if self._hide_keys else change

    def _report(self, sources: Collection[str]) -> None:
        if not self._reported:
            self._reported = True
            self.rules.report(sources)

    def _judge(self, rows: Sequence[Row]) -> None:
        with self._locked() as now, collector_paused():
            for source in {row.source for row in rows}:
                self._routing.watch(source)
            # Another job's sources are known only from its first rows.
            if rows and not self._watch:
                self._report(self._routing.sources)
            events, notable = self._feed.judge(rows)
            if self.history:
                self.history.add(rows, notable)
            self._record(events, now, review=True)

    def _forget(self, sources: set[str], now: int) -> list[Change]:
        for source in sources:
            self._routing.forget(source)
        return self._feed.forget(sources, now) + self._outages.forget(sources, now)

    def _record(self, found: list[Change], now: int, *, review: bool = False) -> None:
        """Saves what has happened, and only then hands over its notices."""
        events, routing = [*map(self._shown, found)], self._routing
        for change in events:
            _log.info("change: %s", change.text)
            if change.end is None:
                self._lasting[change.identity] = change
            else:
                self._lasting.pop(change.identity, None)
                self._ended.append(change)
        dropped, self._ended = self._ended[:-MAX_ENDED], self._ended[-MAX_ENDED:]
        self.revision += bool(events)
        due = routing.take(events, now) + (routing.review(now) if review else [])
        outbox, counts = self._outbox, routing.source_counts
        notices = [outbox.write(each, counts[each.receiver]) for each in due] if outbox else []
        if self._journal:
            # An event is later than the start that is due with it.
            touched = {c.identity: c for c in (*(each.change for each in due), *events)}
            changes = [(change, routing.told(change)) for change in touched.values()]
            self._journal.save(self._feed.detector, changes, dropped, notices, now)
        else:
            self._feed.detector.skip_saving()
        if outbox and notices:
            outbox.send(notices)


@contextmanager
def open_alerts(
    rules: Rules | None = None,
    context: NoticeContext | None = None,
    *,
    state: str | None = None,
    watch: Watch | None = None,
    hide_keys: bool = False,
    clock: Callable[[], float] = time.time,
) -> Iterator[Alerts]:
    rules, stop = rules or Rules(), threading.Event()
    with ExitStack() as stack:
        # The files are closed last, but a wrong address is refused before they are made.
        files = stack.enter_context(ExitStack())
        outbox = stack.enter_context(closing(Outbox(rules, context or NoticeContext())))
        alerts = Alerts(
            rules,
            watch=watch,
            gap_wait=0 if watch else _GAP_WAIT,
            hide_keys=hide_keys,
            history=files.enter_context(closing(History(state))) if state else None,
            journal=files.enter_context(closing(Journal(state))) if state else None,
            mutes=Mutes(state),
            outbox=outbox,
            clock=clock,
        )
        stack.enter_context(closing(alerts))
        reviews = threading.Thread(target=alerts.keep_reviewing, args=(stop,), daemon=True)
        reviews.start()
        stack.callback(reviews.join)
        stack.callback(stop.set)
        yield alerts
