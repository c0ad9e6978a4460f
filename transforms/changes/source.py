"""Judges the series of one source together, so that what happens to all of it is one change."""

from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.measures import VOLUME, WindowMeasures
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.changes.state import Lasting
from beam_moments.transforms.changes.tracker import REPLACED, Tracker
from beam_moments.transforms.rows.row import OVERFLOW_GROUP, to_millis


class Source:
    """Keeps a Tracker for each series, and one for the total of each field's groups.

    Its methods return the changes that they raise or end, and add the series whose state they
    alter to `unsaved`. Empty windows that start before `heard_from` raise no silence.
    """

    def __init__(self, policy: Policy, heard_from: int | None, unsaved: set[Series]) -> None:
        self._policy, self._heard_from, self._unsaved = policy, heard_from, unsaved
        self.trackers: dict[Series, Tracker] = {}
        self._fields: set[str] = set()
        self._excused = 0, 0
        # The window that is being judged, if it has a row.
        self._reading: WindowMeasures | None = None

    def restore(self, series: Series, parts: dict[str, bytes]) -> Tracker:
        tracker = self.trackers[series] = Tracker(series, self._policy, parts, self._hides)
        tracker.excused = self._excused
        self._fields.add(series.field)
        return tracker

    def excuse(self, since: int, until: int) -> None:
        self._excused = since, until
        for tracker in self.trackers.values():
            tracker.excused = self._excused

    def tracker(self, series: Series) -> Tracker:
        """Returns the series' tracker, which is new if it had none, for a caller to alter."""
        tracker = self.trackers.get(series) or self.restore(series, {})
        self._unsaved.add(series)
        if tracker.state.rank is None:
            ranks = [each.state.rank for each in self._other_fields(tracker)]
            tracker.state.rank = max([rank + 1 for rank in ranks if rank is not None], default=0)
        return tracker

    def take(self, series: Series, reading: WindowMeasures) -> list[Change]:
        tracker, events = self.tracker(series), []
        if series.group is not None and reading.start >= (tracker.state.end or reading.start):
            events = self._sum(self.tracker(series.total), reading)
        return events + self._add(tracker, reading)

    def pass_time(self, since: int | None, until: int) -> list[Change]:
        """Judges the windows in this span as empty, unless they have had a row."""
        events = []
        for tracker in list(self.trackers.values()):
            if tracker.series.is_total or tracker.series.group is None:
                events += self.pass_field(tracker.series, since, until)
            elif tracker.series.total not in self.trackers:
                # Its state was saved by a release that kept no totals.
                events += self._pass(tracker, since, until)
        return events

    def pass_field(self, series: Series, since: int | None, until: int) -> list[Change]:
        """Does what `pass_time` does, for an ungrouped series or for a total and its groups."""
        tracker = self.trackers[series]
        if not series.is_total:
            return self._pass(tracker, since, until)
        summing = tracker.state.summing
        events = self._close_sum(tracker) if summing and summing[1] <= until else []
        rows_until = until if tracker.learning else min(tracker.state.end or until, until)
        groups = self._groups(tracker)
        for group in groups:
            events += self._pass(group, since, rows_until)
        for change in self._pass(tracker, since, until):
            events.append(change)
            if change.kind == "silent" and change.end is None:
                for group in groups:
                    group.incidents.end_all(to_millis(change.start), REPLACED)
                    events += group.incidents.drain()
                    self._unsaved.add(group.series)
        # While no group has records, the total speaks for them all.
        for group in groups:
            events += self._pass(group, since, until, heard=False)
        return events

    def too_short(self) -> int:
        trackers = (each for each in self.trackers.values() if not each.series.is_total)
        return sum(each.usual.learning_after(0) for each in trackers)

    def _add(self, tracker: Tracker, reading: WindowMeasures) -> list[Change]:
        self._reading = reading
        tracker.add(reading, self._heard_from)
        self._reading = None
        return tracker.incidents.drain()

    def _pass(
        self, tracker: Tracker, since: int | None, until: int, heard: bool = True
    ) -> list[Change]:
        if not tracker.pass_time(since, until, heard):
            return []
        self._unsaved.add(tracker.series)
        return tracker.incidents.drain()

    def _sum(self, total: Tracker, reading: WindowMeasures) -> list[Change]:
        """Adds a group's window to the total, which is judged once a later window comes."""
        state, events = total.state, []
        if state.summing and reading.start >= state.summing[1]:
            events = self._close_sum(total)
        if state.summing:
            start, end, records = state.summing
            if start == reading.start and not reading.partial:
                state.summing = start, end, records + reading.records
        elif reading.partial:
            events += self._add(total, reading)
        elif state.end is None or reading.start >= state.end:
            if state.end is not None and reading.start > state.end:
                events += self.pass_field(total.series, self._heard_from, reading.start)
            state.summing = reading.start, reading.end, reading.records
        return events

    def _close_sum(self, total: Tracker) -> list[Change]:
        assert total.state.summing
        reading, total.state.summing = WindowMeasures.of_count(*total.state.summing), None
        self._unsaved.add(total.series)
        return self._add(total, reading)

    def _groups(self, total: Tracker) -> list[Tracker]:
        field, rest = total.series.field, total.series[3:]
        return [
            tracker
            for series, tracker in self.trackers.items()
            if series.field == field and series[3:] == rest
            if series.group is not None and tracker is not total
        ]

    def _other_fields(self, tracker: Tracker) -> list[Tracker]:
        series = tracker.series
        others = (self.trackers.get(series._replace(field=name)) for name in self._fields)
        return [each for each in others if each and each is not tracker]

    def _hides(self, tracker: Tracker, new: Lasting) -> bool:
        """Returns whether a change in records is another series' to raise, or is not real."""
        series, state = tracker.series, tracker.state
        if new.cause.measure != VOLUME:
            return False
        if any(self._leads(each, tracker) for each in self._other_fields(tracker)):
            return True
        if series.is_total and new.cause.kind != "silent" and not new.limit:
            return not all(each.learning for each in self._groups(tracker))
        if new.cause.kind != "silent" or series.group is None or series.is_total:
            return False
        # A group that has fallen into the overflow has no row, and the overflow may be empty.
        overflow = self.trackers.get(series._replace(group=OVERFLOW_GROUP))
        return overflow is tracker or bool(
            overflow
            and (overflow.state.end or 0) > (state.end or 0)
            and overflow.state.records >= new.change.usual / 2
        )

    def _leads(self, other: Tracker, tracker: Tracker) -> bool:
        """Returns whether an earlier field has counted the same records, and so speaks for both."""
        theirs, ours, reading = other.state, tracker.state, self._reading
        if theirs.rank is None or ours.rank is None or theirs.rank > ours.rank:
            return False
        if theirs.end == ours.end:
            return theirs.records == ours.records
        latest = theirs.previous_end, theirs.end, theirs.records
        return reading is not None and latest == (ours.end, reading.end, reading.records)
