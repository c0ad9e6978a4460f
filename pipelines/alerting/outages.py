"""Raises and ends the `unreadable` changes: one for the cluster, or one for a source.

They rest on the troubles that the reader reports, and not on how long ago it last reported, since
a reader with much to do reports seldom. Times are epoch milliseconds.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from beam_moments.pipelines.alerting.watch import Watch
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.policy import Policies
from beam_moments.transforms.rows.row import to_datetime, to_millis
from beam_moments.transforms.text.names import printable, shown
from beam_moments.transforms.windows.slicing import AFTER_ALL

# A trouble that lasts this long is no leader election.
PATIENCE = 30_000
# Brokers abort a transaction after 15 minutes by default, so one that is older hangs.
_TRANSACTION = 16 * 60_000
# The reader may take this long to report a trouble.
_NOTICED = 15_000
_WIDTH = 80
_UNWATCHED = "No longer watched"


@dataclass
class _Condition:
    """How a source has been since some time. It is well if it has no `trouble`."""

    since: int
    trouble: str = ""
    in_transaction: bool = False
    # It has been read to its end since then.
    read: bool = False


def is_cluster(series: Series) -> bool:
    return not series.field and not series.length


class Outages:
    """`lasting` are the changes that an earlier run left. Without a `watch`, they only end."""

    def __init__(self, watch: Watch | None, policies: Policies, lasting: Iterable[Change]) -> None:
        self._watch, self._policies = watch, policies
        # By source. The cluster's is under None.
        self._lasting = {
            None if is_cluster(change.series) else change.series.source: change
            for change in lasting
            if change.kind == "unreadable"
        }
        self._conditions: dict[str, _Condition] = {}
        # When the source's present outage began, as far as is known.
        self._began: dict[str, int] = {}
        self._heard_at = self._all_troubled_at = self._unblocked_at = 0

    def note(self, status: Status, now: int) -> tuple[int, int] | None:
        """Takes a status. Returns the span of the source's outage, if it has news of one.

        In that span, producers may have been unable to write.
        """
        source, heard_at = status.source, int(1000 * (status.heard_at or 0))
        self._heard_at = max(self._heard_at, heard_at)
        answered = status.placeholder and now - heard_at < _NOTICED
        trouble = "" if answered else next(iter(status.troubles), "")
        known = self._conditions.get(source)
        if known is None and (left := self._lasting.get(source) or self._lasting.get(None)):
            self._began[source] = to_millis(left.start)
        kind = bool(trouble), status.in_transaction
        if known is None or (bool(known.trouble), known.in_transaction) != kind:
            known = self._conditions[source] = _Condition(now, trouble, status.in_transaction)
        known.trouble = trouble
        known.read |= answered or 1000 * (status.read_to_end_at or 0) >= known.since
        if trouble and not status.in_transaction:
            self._began.setdefault(source, now)
        if (began := self._began.get(source)) is None:
            return None
        if not self._is_back(known, now):
            return began - _NOTICED, AFTER_ALL
        del self._began[source]
        # Producers wait longer between their tries as an outage goes on.
        return began - _NOTICED, now + min(now - began, PATIENCE)

    def forget(self, sources: set[str], now: int) -> list[Change]:
        for source in sources:
            self._conditions.pop(source, None)
            self._began.pop(source, None)
        return [self._end(name, now, _UNWATCHED) for name in sources if name in self._lasting]

    def review(self, now: int) -> list[Change]:
        """Returns what is raised or ends now."""
        if self._watch is None:
            return [self._end(name, now, _UNWATCHED) for name in list(self._lasting)]
        conditions, blocked, events = self._conditions, self._watch.blocked(), list[Change]()
        troubled = {name: each for name, each in conditions.items() if _is_troubled(each, now)}
        if not (blocked and self._unblocked_at):
            self._unblocked_at = now
        # A lone source's trouble is its own, for as long as the brokers answer.
        silent = now - self._heard_at >= PATIENCE
        if everything := len(troubled) == len(conditions) > (0 if silent else 1):
            self._all_troubled_at = now
        if None in self._lasting:
            self._all_troubled_at = now
            if not blocked and any(self._is_back(each, now) for each in conditions.values()):
                events.append(self._end(None, now, "Ended"))
        elif now - self._unblocked_at >= PATIENCE:
            events += self._raise(None, self._unblocked_at, now, blocked[0])
        elif everything and now - (since := max(c.since for c in troubled.values())) >= PATIENCE:
            cause = next(iter(troubled.values())).trouble
            if silent and self._heard_at:
                cause = f"no broker has answered for {(now - self._heard_at) // 1000} s"
            events += self._raise(None, since, now, cause)
        for name, each in troubled.items():
            answered_for = self._heard_at - max(each.since, self._all_troubled_at)
            if name not in self._lasting and answered_for >= PATIENCE:
                events += self._raise(name, each.since, now, each.trouble)
        back = [n for n in self._lasting if n in conditions and self._is_back(conditions[n], now)]
        return events + [self._end(name, now, "Ended") for name in back]

    def _is_back(self, condition: _Condition, now: int) -> bool:
        """Whether it is known to be readable. Having no trouble may only mean none was seen yet."""
        lasted = self._heard_at - condition.since >= PATIENCE
        return not _is_troubled(condition, now) and (condition.read or lasted)

    def _raise(self, source: str | None, since: int, now: int, cause: str) -> list[Change]:
        assert self._watch
        cluster = Series(self._watch.cluster, "", None, 0)
        series = cluster if source is None else self._watch.series(source)[0]
        if "unreadable" in self._policies(series.source).ignore:
            return []
        name = ("cluster " if source is None else "") + shown(series.source, _WIDTH)
        self._lasting[source] = Change(
            series=series,
            kind="unreadable",
            key=None,
            start=to_datetime(since // 1000 * 1000),
            raised_at=to_datetime(now // 1000 * 1000),
            value=0,
            usual=0,
            text=f"{name} cannot be read: {printable(cause)}",
        )
        return [self._lasting[source]]

    def _end(self, source: str | None, now: int, why: str) -> Change:
        change = self._lasting.pop(source)
        end = max(to_datetime(now // 1000 * 1000), change.raised_at)
        return replace(change, end=end, text=f"{why}: {change.text}")


def _is_troubled(condition: _Condition, now: int) -> bool:
    if condition.in_transaction:
        return now - condition.since >= _TRANSACTION
    return bool(condition.trouble)
