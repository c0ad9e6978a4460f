"""Decides who is told of which change, and when. A receiver is known by its id."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from beam_moments.pipelines.alerting.feed import Feed
from beam_moments.pipelines.alerting.journal import Told
from beam_moments.pipelines.alerting.mutes import Mutes
from beam_moments.pipelines.alerting.outages import PATIENCE, is_cluster
from beam_moments.pipelines.notify.receivers import receiver_id
from beam_moments.pipelines.settings.rules import Rules
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.rows.row import to_millis


class Due(NamedTuple):
    change: Change
    receiver: str
    # The cluster's name when the change's start was sent. Its notices' id depends on it.
    cluster: str | None


class Routing:
    """`lasting` are the changes that an earlier run left, each with those who were told of it."""

    def __init__(
        self,
        rules: Rules,
        mutes: Mutes,
        feed: Feed,
        cluster: str | None,
        lasting: Iterable[tuple[Change, Told]],
    ) -> None:
        self._rules, self._mutes, self._feed, self._cluster = rules, mutes, feed, cluster
        self._ids = {url: receiver_id(url) for url in rules.all_receivers}
        # The receivers of each source that is watched, and the number of sources of each receiver.
        self.sources: dict[str, list[str]] = {}
        self.source_counts = Counter[str]()
        self._told: dict[object, Told] = {}
        # The changes that last, and of which some receiver has yet to hear.
        self._untold: dict[object, Change] = {}
        # The changes that last, and are known to be no backlog.
        self._present: set[object] = set()
        for change, told in lasting:
            self._told[change.identity], self._untold[change.identity] = told, change

    def watch(self, source: str) -> None:
        if source not in self.sources:
            self.sources[source] = [self._ids[url] for url in self._rules.receivers(source)]
            self.source_counts.update(self.sources[source])

    def forget(self, source: str) -> None:
        self.source_counts.subtract(self.sources.pop(source))

    def told(self, change: Change) -> Told:
        return self._told.get(change.identity, {})

    def take(self, events: Iterable[Change], now: int) -> list[Due]:
        """Returns what is due of these events. An end goes to all who were told of the start."""
        due, raised = [], []
        for change in events:
            identity = change.identity
            if change.end is None:
                self._untold[identity] = change
                raised.append(identity)
                continue
            start, told = self._untold.pop(identity, None), self._told.pop(identity, {})
            self._present.discard(identity)
            due += [Due(change, *each) for each in told.items()]
            others = [each for each in self._receivers_of(change) if each not in told]
            if start and others and self._was_missed(change, to_millis(change.end), now):
                due += [Due(each, to, self._cluster) for to in others for each in (start, change)]
        return due + self._tell(raised, now)

    def review(self, now: int) -> list[Due]:
        """Returns the changes that a backlog or a mute holds back no longer."""
        return self._tell(list(self._untold), now)

    def _tell(self, identities: Iterable[object], now: int) -> list[Due]:
        due: list[Due] = []
        for identity in identities:
            if (change := self._untold.get(identity)) is None:
                continue
            told = self.told(change)
            others = [each for each in self._receivers_of(change) if each not in told]
            if not others or self._is_ready(change, now):
                del self._untold[identity]
                self._told[identity] = told | dict.fromkeys(others, self._cluster)
                due += [Due(change, receiver, self._cluster) for receiver in others]
        return due

    def _receivers_of(self, change: Change) -> list[str]:
        if is_cluster(change.series):
            return list(self._ids.values())
        return self.sources.get(change.series.source, [])

    def _is_ready(self, change: Change, now: int) -> bool:
        if change.identity not in self._present and not self._feed.is_present(change, now):
            return False
        self._present.add(change.identity)
        mute_end = self._mute_end(change, now)
        return mute_end is None or self._feed.outlasts(change, mute_end, now)

    def _was_missed(self, change: Change, end: int, now: int) -> bool:
        """Whether a change that ended before it was sent is still worth telling."""
        if not self._feed.is_news(to_millis(change.raised_at), now):
            return False
        mute_end = self._mute_end(change, now)
        return mute_end is None or end >= mute_end + _precision(change)

    def _mute_end(self, change: Change, now: int) -> int | None:
        """Returns the end of the mute that the change is in, or began in."""
        end = self._mutes.last_end(change.series.source, now)
        # A window that the mute's end cuts belongs to the side that has most of it.
        began = to_millis(change.start) + _precision(change) // 2
        return end if end is not None and end > min(began, now) else None


def _precision(change: Change) -> int:
    """Returns by how much the change's start and end may differ from the true ones."""
    return PATIENCE if change.kind == "unreadable" else change.series.length
