"""Finds the changes in many series of rows. Each window is judged from earlier ones only."""

from collections.abc import Iterable, Iterator

from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.measures import WindowMeasures
from beam_moments.transforms.changes.policy import STRICTNESS, Policies, Policy
from beam_moments.transforms.changes.tracker import Tracker
from beam_moments.transforms.rows.row import Row

MAX_SERIES = 5_000
# A series with no row in this many windows is stale, and may be forgotten to make room.
STALE_WINDOWS = 100
# Earlier than any window, in epoch milliseconds.
LONG_AGO = -(2**62)


class Detector:
    """Keeps a Tracker for each series. Its methods return the changes that they raise or end.

    Empty windows that start before `heard_from` raise no silence, since nobody was reading then.
    """

    def __init__(
        self, policies: Policies = lambda _: Policy(), heard_from: int | None = None
    ) -> None:
        self._policies, self._heard_from = policies, heard_from
        self._sources: dict[str, dict[Series, Tracker]] = {}
        self._unsaved: set[Series] = set()

    def __len__(self) -> int:
        return sum(map(len, self._sources.values()))

    def __iter__(self) -> Iterator[Series]:
        return (series for trackers in self._sources.values() for series in trackers)

    def add(self, row: Row) -> list[Change]:
        """Judges a row. It is ignored if its series has had the same window or a later one."""
        series = Series.of(row)
        return self.take(series, WindowMeasures.of(row)) if series.length else []

    def take(self, series: Series, reading: WindowMeasures) -> list[Change]:
        """Does what `add` does, for a row that has been measured."""
        self._unsaved.add(series)
        return (self._find(series) or self.restore(series, {})).add(reading, self._heard_from)

    def pass_time(self, source: str, since: int | None, until: int) -> list[Change]:
        """Judges the source's windows in this span as empty, unless they have had a row."""
        events = []
        for series, tracker in self._sources.get(source, {}).items():
            if found := tracker.pass_time(since, until):
                events += found
                self._unsaved.add(series)
        return events

    def forget(self, series: Series, at: int) -> list[Change]:
        """Drops a series, and ends its changes at this time."""
        tracker = self._sources[series.source].pop(series)
        self._unsaved.add(series)
        return tracker.close(at, "No longer watched")

    def make_room(self, wanted: Iterable[Series], at: int) -> tuple[list[Change], set[Series]]:
        """Keeps a live detector to `MAX_SERIES`, by forgetting stale series for new ones.

        Returns the changes that this ends, and the wanted series for which there is no room.
        """
        new, events = {series for series in wanted if self._find(series) is None}, []
        if new and len(self) + len(new) > MAX_SERIES:
            for series in list(self):
                if (self.reached(series) or 0) < at - STALE_WINDOWS * series.length:
                    events += self.forget(series, at)
        refused = set(sorted(new, key=repr)[max(MAX_SERIES - len(self), 0) :] if new else ())
        return events, refused

    def learning(self, series: Series) -> bool:
        """Returns whether the series has had too few windows to be judged."""
        tracker = self._find(series)
        return tracker is None or tracker.usual.learning

    def reached(self, series: Series) -> int | None:
        """Returns the end of the series' last complete window."""
        tracker = self._find(series)
        return tracker.end if tracker else None

    def unsaved(self) -> Iterator[tuple[Series, dict[str, bytes | None] | None]]:
        """Yields each series' parts that changed since the last call. None means deleted."""
        while self._unsaved:
            tracker = self._find(series := self._unsaved.pop())
            yield series, dict(tracker.changed_parts()) if tracker else None

    def snapshot(self) -> list[tuple[Series, dict[str, bytes]]]:
        """Returns the whole state of every series, as `restore` takes it."""
        trackers = (each for source in self._sources.values() for each in source.items())
        return [(series, tracker.all_parts()) for series, tracker in trackers]

    def skip_saving(self) -> None:
        """Marks everything as saved, so that the marks do not pile up where nothing is saved."""
        while self._unsaved:
            if tracker := self._find(self._unsaved.pop()):
                for seasonality in tracker.usual.seasonalities:
                    seasonality.touched.clear()

    def restore(self, series: Series, parts: dict[str, bytes]) -> Tracker:
        tracker = Tracker(series, STRICTNESS[self._policies(series.source).sensitivity], parts)
        self._sources.setdefault(series.source, {})[series] = tracker
        return tracker

    def _find(self, series: Series) -> Tracker | None:
        trackers = self._sources.get(series.source)
        return trackers.get(series) if trackers else None


class Replay:
    """Finds the changes in stored rows, which may be in any order and have repeats."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self.series: dict[Series, dict[int, WindowMeasures]] = {}
        self.windowless = 0
        for row in rows:
            if not (series := Series.of(row)).length:
                self.windowless += 1
                continue
            reading, readings = WindowMeasures.of(row), self.series.setdefault(series, {})
            earlier = readings.get(reading.start)
            if earlier is None or earlier.partial or not reading.partial:
                readings[reading.start] = reading
        # The number of series that `changes` found too short to judge.
        self.too_short = 0

    def changes(self, policies: Policies = lambda _: Policy()) -> list[Change]:
        """Returns each change once, in its last state, in the order in which they were raised."""
        # A group's windows count as empty up to the last complete window of any group.
        ends: dict[Series, int] = {}
        for series, readings in self.series.items():
            stream = series._replace(group=None)
            complete = [each.end for each in readings.values() if not each.partial]
            ends[stream] = max([ends.get(stream, LONG_AGO), *complete])
        events, self.too_short = [], 0
        for series, readings in self.series.items():
            detector = Detector(policies)
            for start in sorted(readings):
                events += detector.take(series, readings[start])
            events += detector.pass_time(series.source, None, ends[series._replace(group=None)])
            self.too_short += detector.learning(series)
        latest = {change.identity: change for change in events}
        return sorted(
            latest.values(), key=lambda c: (c.raised_at, *c.series[:2], c.series[2] or "")
        )
