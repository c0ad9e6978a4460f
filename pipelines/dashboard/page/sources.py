"""All that the board knows of each source at one moment, and the state that the source is in."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from beam_moments.pipelines.alerting.mutes import Mute
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.recent import RecentRows
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.rules import covers
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.tracker import Learnt
from beam_moments.transforms.rows.row import Row, to_millis

# The most pressing come first. `stale`: rows are overdue, and it is not known why. `idle`: the
# reader has seen that no records came. `quiet`: some groups have stopped. `over`: a change has
# just ended. `unjudged`: the rows have no window. `waiting`: there are no rows yet.
StateName = Literal[
    "held",
    "ongoing",
    "stale",
    "quiet",
    "over",
    "idle",
    "learning",
    "steady",
    "unjudged",
    "waiting",
    "unwatched",
]

# A row is overdue this long after the end of the window but one that follows it, and the grace.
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
        due = 1000 * (status.first_open_end or math.inf) + self.board.alerts.grace
        return self.now < min(1000 * status.read_to_end_at + _CONFIRMED, due + _OVERDUE)

    def overdue(self, recent: RecentRows, end: int | None = None, now: int | None = None) -> bool:
        """Whether a row that ends then, by default the stream's last, is too old to be current."""
        wait = 2 * recent.stream.length + max(self.board.alerts.grace, recent.delay) + _OVERDUE
        return bool(recent.stream.length) and (now or self.now) > (end or recent.end) + wait

    def closed_until(self, recent: RecentRows) -> int | None:
        """Returns the time up to which the stream should have rows, if they are overdue."""
        if self.overdue(recent) or self.silent:
            return self.now - max(self.board.alerts.grace, recent.delay)
        return None

    @property
    def silent(self) -> bool:
        lasting = (change for change in self.changes if not change.end)
        return any(each.kind == "silent" and each.series.group is None for each in lasting)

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
    def hottest(self) -> tuple[RecentRows, Row] | None:
        """Returns the latest row whose top key has the largest share, among all fields.

        Of a field's groups, only the one whose top key has most records takes part.
        """
        current = self.streams
        if latest := self.latest:
            current = [each for each in current if each.end > latest.end - each.stream.length]
        rows = [
            (each, max(each.windows[each.newest].values(), key=lambda e: e.reading.hottest).row())
            for each in current
        ]
        return max(rows, key=lambda each: top_share(each[1]) or 0, default=None)

    @cached_property
    def state(self) -> State:
        latest, change = self.latest, next(iter(self.changes), None)
        lasting = change if change and not change.end else None
        if self.status and self.status.troubles:
            return State("held", self.board.held_since.get(self.name))
        if not self.watched:
            return State("unwatched", latest.end if latest else None)
        overdue = latest is not None and self.overdue(latest)
        if latest and overdue and not self.up_to_date:
            return State("stale", latest.end, lasting)
        if lasting:
            return State("ongoing", to_millis(lasting.start), lasting)
        if latest is None:
            return State("unjudged" if self.streams else "waiting")
        if overdue:
            return State("idle", latest.end)
        if quiet := self._quiet_groups(latest):
            return State("quiet", min(quiet.values()), quiet=tuple(sorted(quiet)))
        ended = to_millis(change.end) if change and change.end else None
        if ended and ended > latest.end - _RECENT_WINDOWS * latest.stream.length:
            return State("over", ended, change)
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
        recent, row = self.hottest or (latest, None)
        own = [learnt for series, learnt in self.learnt.items() if recent.stream.holds(series)]
        if all(each.learning for each in own):
            return State("learning", recent.starts[0])
        # The detector takes a key that was hot from the start for usual. It may be an incident.
        learnt = self.learnt.get(Series.of(row)) if row else None
        known = learnt.windows * recent.stream.length if learnt else 0
        unjudged = "hot_key" in self.board.alerts.rules.policy(self.name).ignore
        raised = any(change.kind == "hot_key" for change in self.changes)
        if row and _dominates(row) and known < _DAY and not (raised or unjudged):
            return State("learning", recent.end - known if known else None, dominated=True)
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
