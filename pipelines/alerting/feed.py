"""Feeds the detector from a live job: its rows, and the time that passes without any.

Times are epoch milliseconds.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from beam_moments.pipelines.alerting.outages import PATIENCE
from beam_moments.pipelines.alerting.watch import Watch
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.changes.measures import WindowMeasures
from beam_moments.transforms.changes.policy import Policies
from beam_moments.transforms.rows.row import Row, to_millis

_log = logging.getLogger(__name__)

# A window that ended longer ago than this is a backlog, unless the source is read to its end.
_NEWS = 15 * 60_000
# The brokers' word that a source is read to its end holds for this long.
_CONFIRMED = 30_000
# A row comes no later than this after its window's end and the grace, if the job keeps up.
_DELIVERY = 10_000


@dataclass
class _Source:
    read: int
    # When a record was last seen to arrive, or the run began.
    quiet_since: int
    partitions: int = 0
    read_to_end_at: int | None = None
    # Records have come after it was read to its end, so they are no backlog.
    flowing: bool = False
    watermark: int | None = None
    # Every record that is older than this is in a row.
    reported_to: int = 0
    followed: bool = False


class Feed:
    """Its methods return the changes that they raise or end.

    Without a `watch`, silence is found only from the gaps between rows.
    """

    def __init__(self, policies: Policies, watch: Watch | None, began: int) -> None:
        self.detector = Detector(policies, began if watch else None)
        self._watch, self._grace, self._began = watch, watch.grace if watch else 0, began
        self._sources: dict[str, _Source] = {}
        self._full = False

    def judge(self, rows: Sequence[Row]) -> tuple[list[Change], list[tuple[Series, int]]]:
        """Also returns the series and start of each window that began, raised or ended a change."""
        readings = [
            (series, WindowMeasures.of(row)) for row in rows if (series := Series.of(row)).length
        ]
        # The sort is stable, so a window's rows stay in the order of the fields.
        readings.sort(key=lambda each: each[1].start)
        latest, notable = readings[-1][1].end if readings else 0, []
        events, refused = self._make_room([series for series, _ in readings], latest)
        for series, reading in readings:
            if series in refused:
                continue
            source = self._sources.get(series.source)
            # A group's or a filter's share of the keys says nothing of a partition's load.
            keyed = source and series.field == "@key" and series.group is None and not series.where
            told = reading._replace(partitions=source.partitions) if source and keyed else reading
            if found := self.detector.take(series, told):
                events += found
                starts = {reading.start, *(to_millis(change.start) for change in found)}
                notable += [(series, start) for start in starts]
        return events, notable

    def note(self, status: Status, now: int) -> list[Change]:
        """Judges the windows that the status shows to be empty."""
        name, read = status.source, sum(tally.read for tally in status.tallies.values())
        source = self._sources.setdefault(name, _Source(read, now))
        source.partitions = status.partitions
        if read != source.read:
            source.read, source.quiet_since = read, now
            source.flowing = source.read_to_end_at is not None
        if status.read_to_end_at is None or self._watch is None:
            return []
        source.read_to_end_at, events = int(status.read_to_end_at * 1000), []
        until = source.reported_to = source.read_to_end_at - self._grace
        if status.first_open_end is not None:
            first_open_end = int(status.first_open_end * 1000)
            until = min(until, first_open_end - 1)
            source.reported_to = min(until, self._watch.window_start(first_open_end - 1))
        elif not source.followed:
            source.followed = True
            events += self._follow(self._watch, name, until)
        # Some groups may be silent while others move the watermark on.
        watermark = None if status.watermark is None else int(status.watermark * 1000)
        if watermark is not None and watermark != source.watermark:
            source.watermark = watermark
            events += self.detector.pass_time(name, self._began, watermark)
        if until > source.quiet_since:
            events += self.detector.pass_time(name, source.quiet_since, until)
        return events

    def forget(self, sources: set[str], now: int) -> list[Change]:
        for name in sources:
            self._sources.pop(name, None)
        gone = [series for series in self.detector if series.source in sources]
        return [end for series in gone for end in self.detector.forget(series, now)]

    def is_news(self, time: int, now: int) -> bool:
        """Whether what happened at this time is recent, rather than part of a backlog."""
        return time >= max(self._began, now - _NEWS - self._grace)

    def is_present(self, change: Change, now: int) -> bool:
        """Whether it is known to last now, rather than at some point in a backlog."""
        series = change.series
        if change.kind == "unreadable":
            return self.is_news(to_millis(change.raised_at), now) or now - self._began > PATIENCE
        reached = max(self.detector.reached(series) or 0, to_millis(change.raised_at))
        if self.is_news(reached + series.length + self._grace - 1, now):
            return True
        source = self._sources.get(series.source)
        # Without records, the brokers' word is all the news there can be.
        fresh = source and (source.flowing or (source.followed and not change.value))
        return bool(source and fresh and (source.read_to_end_at or 0) > now - _CONFIRMED)

    def outlasts(self, change: Change, time: int, now: int) -> bool:
        """Whether it went on past this time. It is not known until a later window is judged."""
        series = change.series
        if change.kind == "unreadable":
            return now >= time + PATIENCE
        if change.kind == "silent" and self._watch:
            source = self._sources.get(series.source)
            return bool(source and source.reported_to > time)
        if now < time or self.detector.calming(change):
            return False
        overdue = now >= time + 2 * series.length + self._grace + _DELIVERY
        return overdue or (self.detector.reached(series) or 0) - series.length >= time

    def _follow(self, watch: Watch, source: str, time: int) -> list[Change]:
        """Starts the series that have had no row, so that their empty windows are history."""
        wanted = [each.total if watch.grouped else each for each in watch.series(source)]
        events, refused = self._make_room(wanted, time)
        for series in wanted:
            if series not in refused:
                self.detector.follow(series, watch.window_start(time))
        return events

    def _make_room(self, wanted: list[Series], at: int) -> tuple[list[Change], set[Series]]:
        events, refused = self.detector.make_room(wanted, at)
        if refused and not self._full:
            self._full, most = True, len(self.detector)
            _log.warning("changes are looked for in %d series, and in no further ones", most)
        return events, refused
