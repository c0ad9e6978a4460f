"""All that the board knows of each source at one moment, and the state that the source is in."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from beam_moments.pipelines.alerting.mutes import Mute
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.recent import RecentRows, end_of, newest_complete
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.rules import covers
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.tracker import Learnt
from beam_moments.transforms.rows.row import Row, to_millis

# The most pressing come first.
StateName = Literal[
    "held",
    "ongoing",
    # Rows are overdue, and it is not known why.
    "stale",
    # A row is of a window that has not begun, which hides the age of the others.
    "ahead",
    # Some groups have stopped.
    "quiet",
    # A change has just ended.
    "over",
    # Rows are overdue, and the reader has seen that no records came.
    "idle",
    # Only partial rows come, and those are not judged.
    "partial",
    "learning",
    "steady",
    "windowless",
    "waiting",
    "unwatched",
]

# Rows are overdue when the last one ended two windows, the grace and this long ago.
_OVERDUE = 60_000
# The brokers' word that a source is read to its end holds for this long.
_CONFIRMED = 60_000
# A change that is over marks its source for this many windows.
_RECENT_WINDOWS = 10
# A group that has had this many windows is missed when it stops.
_REGULAR_WINDOWS = 5
_DAY = 86_400_000
# A key dominates if it has this share, and this many times an even share.
_DOMINANT_SHARE, _DOMINANT_FACTOR = 0.25, 5


class State(NamedTuple):
    name: StateName
    # When it came to be so, if that is known.
    since: int | None = None
    change: Change | None = None
    # For `quiet`, the groups. For `learning`, whether a key has dominated from the start.
    quiet: tuple[str, ...] = ()
    dominated: bool = False


@dataclass
class Source:
    """`changes` has the most urgent first."""

    name: str
    board: Board
    now: int
    all_mutes: list[Mute]
    status: Status | None = None
    streams: list[RecentRows] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)

    @property
    def watched(self) -> bool:
        known = self.board.knows_sources
        return not known or bool(self.status) or any(each.watched for each in self.streams)

    @cached_property
    def learnt(self) -> dict[Series, Learnt]:
        return self.board.alerts.learnt(self.name)

    @cached_property
    def mutes(self) -> list[Mute]:
        return [mute for mute in self.all_mutes if covers(mute.choice, self.name)]

    @cached_property
    def latest(self) -> RecentRows | None:
        """Returns the stream with the latest window, or the first of several such."""
        windowed = [each for each in self.streams if each.stream.length]
        return max(windowed, key=lambda each: each.end, default=None)

    @property
    def up_to_date(self) -> bool:
        """Whether the reader has just seen that it has read all, and no row is long due."""
        if not (status := self.status) or not status.read_to_end_at:
            return False
        due = 1000 * (status.first_open_end or math.inf) + self.board.command.grace
        return self.now < min(1000 * status.read_to_end_at + _CONFIRMED, due + _OVERDUE)

    def overdue(self, recent: RecentRows, end: int | None = None, now: int | None = None) -> bool:
        """Whether a row that ends then, by default the stream's last, is too old to be current."""
        wait = 2 * recent.stream.length + self.board.command.grace + _OVERDUE
        return bool(recent.stream.length) and (now or self.now) > (end or recent.end) + wait

    def closed_until(self, recent: RecentRows) -> int | None:
        """Returns the time up to which the stream should have rows, if they are overdue."""
        if self.overdue(recent) or self.silent:
            return self.now - self.board.command.grace
        return None

    @property
    def silent(self) -> bool:
        lasting = (change for change in self.changes if not change.end)
        return any(each.kind == "silent" and each.series.group is None for each in lasting)

    def lapsed(self, change: Change) -> bool:
        """Whether the change has not ended, but only because its rows stopped before it could."""
        recent, series = self.stream_of(change.series), change.series
        if change.end or recent is None:
            return False
        if change.kind in ("silent", "drop"):
            return self.overdue(recent) and not self.up_to_date
        learnt = self.learnt.get(series)
        return self.overdue(recent, learnt.end if learnt else None)

    def stream_of(self, series: Series) -> RecentRows | None:
        holding = [each for each in self.streams if each.stream.holds(series)]
        return min(holding, key=lambda each: each.stream.grouped, default=None)

    def last_rows(self, recent: RecentRows) -> dict[str, int]:
        """Returns the end of the last complete row of each group that the detector follows."""
        return {
            series.group: learnt.end
            for series, learnt in self.learnt.items()
            if series.group is not None and learnt.end and recent.stream.holds(series)
        }

    @cached_property
    def hottest(self) -> list[tuple[RecentRows, Row]]:
        """Returns each current field's latest row, those whose top key has a large share first.

        Of a field's groups, only the one whose top key has most records takes part.
        """
        current = self.streams
        if latest := self.latest:
            current = [each for each in current if each.end > latest.end - each.stream.length]
        rows = [
            (each, max(each.windows[each.newest].values(), key=lambda e: e.reading.hottest).row())
            for each in current
        ]
        return sorted(rows, key=lambda each: -(top_share(each[1]) or 0))

    @cached_property
    def state(self) -> State:
        latest, lasting = self.latest, [change for change in self.changes if not change.end]
        if self.status and self.status.troubles:
            return State("held", self.board.held_since.get(self.name))
        if not self.watched:
            return State("unwatched", latest.end if latest else None)
        overdue = latest is not None and self.overdue(latest)
        if latest and overdue and not self.up_to_date:
            return State("stale", latest.end, next(iter(lasting), None))
        if latest and latest.newest > self.now + _OVERDUE:
            return State("ahead")
        if change := next((each for each in lasting if not self.lapsed(each)), None):
            return State("ongoing", to_millis(change.start), change)
        if latest is None:
            return State("windowless" if self.streams else "waiting")
        if overdue:
            return State("idle", latest.end)
        if quiet := self._quiet_groups(latest):
            return State("quiet", min(quiet.values()), quiet=tuple(sorted(quiet)))
        change = next((each for each in self.changes if each.end), None)
        ended = to_millis(change.end) if change and change.end else None
        if ended and ended > latest.end - _RECENT_WINDOWS * latest.stream.length:
            return State("over", ended, change)
        complete = newest_complete(latest.windows)
        judged = latest.starts[0] if complete is None else end_of(latest.windows[complete])
        if complete != latest.newest and self.overdue(latest, judged):
            return State("partial", judged)
        return self._learning(latest) or State("steady", ended or latest.starts[0])

    def rules(self) -> dict[str, Any]:
        """Returns the rules that match, what they come to, and the mutes in force or planned."""
        rules = self.board.alerts.rules
        policy = rules.policy(self.name)
        return {
            "numbers": rules.matching(self.name),
            "sensitivity": policy.sensitivity,
            "timezone": policy.timezone,
            "ignore": sorted(policy.ignore),
            "at_most": policy.at_most,
            "at_least": policy.at_least,
            "receivers": len(rules.receivers(self.name)),
            "mutes": [mute for mute in self.mutes if mute.end > self.now],
        }

    def _quiet_groups(self, recent: RecentRows) -> dict[str, int]:
        """Returns the groups that came regularly and stopped within a day, with their last ends."""
        length, found = recent.stream.length, {}
        for group, end in self.last_rows(recent).items():
            learnt, missed = self.learnt[recent.stream.series(group)], (recent.end - end) / length
            if (
                learnt.windows >= _REGULAR_WINDOWS
                and missed > 2 * learnt.usual_gap + 1.5
                and recent.end - end < max(_DAY, 7 * length)
                and group not in recent.windows[recent.newest]
            ):
                found[group] = end
        return found

    def _learning(self, latest: RecentRows) -> State | None:
        own = [learnt for series, learnt in self.learnt.items() if latest.stream.holds(series)]
        if all(each.learning for each in own):
            return State("learning", latest.starts[0])
        # The detector takes a key that was hot from the start for usual. It may be an incident.
        ignored = "hot_key" in self.board.alerts.rules.policy(self.name).ignore
        if ignored or any(change.kind == "hot_key" for change in self.changes):
            return None
        for recent, row in self.hottest:
            learnt = self.learnt.get(Series.of(row))
            known = learnt.windows * recent.stream.length if learnt else 0
            if learnt and learnt.end and known < _DAY and _dominates(row):
                first = next(each for each in recent.windows.values() if row.group in each)
                if _dominates(first[row.group].row()):
                    return State("learning", learnt.end - known, dominated=True)
        return None


def all_sources(board: Board, now: int) -> dict[str, Source]:
    """Returns, by name, every source that has rows or a status, watched or not."""
    streams, statuses = defaultdict[str, list[RecentRows]](list), board.statuses()
    for each in board.histories(unwatched=True):
        streams[each.stream.source].append(each)
    mutes = board.alerts.mutes()
    return {
        name: Source(name, board, now, mutes, statuses.get(name), streams[name])
        for name in sorted(streams.keys() | statuses.keys())
    }


def top_share(row: Row) -> float | None:
    """Returns the share of the row's hottest key, even if its text is hidden."""
    total, hottest = (row.estimates.get(name) for name in ("f1", "f_inf"))
    count = row.top[0].count if row.top else hottest and hottest.value
    return count / total.value if count and total and total.value and total.value > 0 else None


def _dominates(row: Row) -> bool:
    share, keys = top_share(row) or 0, row.estimates.get("f0")
    return share >= _DOMINANT_SHARE and share * ((keys and keys.value) or 0) >= _DOMINANT_FACTOR
