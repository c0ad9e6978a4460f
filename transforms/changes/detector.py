"""Finds the changes in many series of rows. Each window is judged from earlier ones only."""

from collections.abc import Iterable, Iterator

from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.measures import WindowMeasures
from beam_moments.transforms.changes.policy import Policies, Policy
from beam_moments.transforms.changes.source import Source
from beam_moments.transforms.changes.tracker import Tracker
from beam_moments.transforms.rows.row import Row

MAX_SERIES = 5_000
# A series with no row in this many windows is stale, and may be forgotten to make room.
STALE_WINDOWS = 100
# Earlier than any window, in epoch milliseconds.
LONG_AGO = -(2**62)


class Detector:
    """Its methods return the changes that they raise or end. Give it fields in their order.

    Empty windows that start before `heard_from` raise no silence, since nobody was reading then.
    """

    def __init__(
        self, policies: Policies = lambda _: Policy(), heard_from: int | None = None
    ) -> None:
        self._policies, self._heard_from = policies, heard_from
        self._sources: dict[str, Source] = {}
        self._unsaved: set[Series] = set()

    def __len__(self) -> int:
        return sum(len(source.trackers) for source in self._sources.values())

    def __iter__(self) -> Iterator[Series]:
        return (series for source in self._sources.values() for series in source.trackers)

    def add(self, row: Row) -> list[Change]:
        """Judges a row. It is ignored if its series has had the same window or a later one."""
        series = Series.of(row)
        return self.take(series, WindowMeasures.of(row)) if series.length else []

    def take(self, series: Series, reading: WindowMeasures) -> list[Change]:
        """Does what `add` does, for a row that has been measured."""
        return self._source(series.source).take(series, reading)

    def follow(self, series: Series, since: int) -> None:
        """Begins a series that has had no row at this window edge, so that its gap is history."""
        if (tracker := self._find(series)) is None or tracker.state.end is None:
            self._source(series.source).tracker(series).start_at(since)

    def pass_time(self, source: str, since: int | None, until: int) -> list[Change]:
        """Judges the source's windows in this span as empty, unless they have had a row."""
        return self._sources[source].pass_time(since, until) if source in self._sources else []

    def excuse(self, source: str, since: int, until: int) -> None:
        """Treats this span as a day off for the source, in place of any earlier span."""
        self._source(source).excuse(since, until)

    def calming(self, change: Change) -> bool:
        """Returns whether a change lasts, but the latest window no longer showed it."""
        trackers = filter(None, map(self._find, (change.series, change.series.total)))
        lasting = (each for tracker in trackers for each in tracker.state.lasting)
        return any(each.calm and each.change.identity == change.identity for each in lasting)

    def forget(self, series: Series, at: int) -> list[Change]:
        """Drops a series, and ends its changes at this time."""
        trackers = self._sources[series.source].trackers
        incidents = trackers.pop(series).incidents
        if not trackers:
            del self._sources[series.source]
        self._unsaved.add(series)
        incidents.end_all(at, "No longer watched")
        return incidents.drain()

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

    def trackers(self, source: str) -> list[Tracker]:
        return list(self._sources[source].trackers.values()) if source in self._sources else []

    def too_short(self) -> int:
        """Returns the number of series that have had too few rows to be judged."""
        return sum(source.too_short() for source in self._sources.values())

    def reached(self, series: Series) -> int | None:
        """Returns the end of the series' last complete window."""
        tracker = self._find(series) or (None if series.group else self._find(series.total))
        return tracker.state.end if tracker else None

    def unsaved(self) -> Iterator[tuple[Series, dict[str, bytes | None] | None]]:
        """Yields each series' parts that changed since the last call. None means deleted."""
        while self._unsaved:
            tracker = self._find(series := self._unsaved.pop())
            yield series, dict(tracker.parts()) if tracker else None

    def snapshot(self) -> list[tuple[Series, dict[str, bytes]]]:
        """Returns the whole state of every series, as `restore` takes it."""
        return [
            (series, {name: part for name, part in tracker.parts(every=True) if part})
            for source in self._sources.values()
            for series, tracker in source.trackers.items()
        ]

    def skip_saving(self) -> None:
        """Marks everything as saved, so that the marks do not pile up where nothing is saved."""
        while self._unsaved:
            if tracker := self._find(self._unsaved.pop()):
                for slots in tracker.usual.seasonality.stores.values():
                    slots.touched.clear()

    def restore(self, series: Series, parts: dict[str, bytes]) -> None:
        self._source(series.source).restore(series, parts)

    def _source(self, name: str) -> Source:
        if name not in self._sources:
            self._sources[name] = Source(self._policies(name), self._heard_from, self._unsaved)
        return self._sources[name]

    def _find(self, series: Series) -> Tracker | None:
        source = self._sources.get(series.source)
        return source.trackers.get(series) if source else None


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
        by_source: dict[str, list[Series]] = {}
        for series in self.series:
            by_source.setdefault(series.source, []).append(series)
        events, self.too_short = list[Change](), 0
        for name, own in by_source.items():
            source = Source(policies(name), None, set())
            events += self._judge(source, own)
            self.too_short += source.too_short()
        latest = {change.identity: change for change in events}
        return sorted(
            latest.values(), key=lambda c: (c.raised_at, *c.series[:2], c.series[2] or "")
        )

    def _judge(self, source: Source, own: list[Series]) -> Iterator[Change]:
        fields = list(dict.fromkeys(series.field for series in own))
        windows = [(each, reading) for each in own for reading in self.series[each].values()]
        windows.sort(key=lambda window: (window[1].start, fields.index(window[0].field)))
        # A group's windows count as empty up to the last complete window of any group.
        ends: dict[Series, int] = {}
        for series, reading in windows:
            for total in [total for total, end in ends.items() if end <= reading.start]:
                yield from source.pass_field(total, None, ends.pop(total))
            if series.group is not None and not reading.partial:
                ends.setdefault(series.total, reading.end)
            yield from source.take(series, reading)
        for total, end in ends.items():
            yield from source.pass_field(total, None, end)
