"""Finds why a job is unhealthy, for /healthz and the page."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.rules import listed

# Brokers that have been silent for this many seconds count as unreachable.
SILENCE = 60
_MAX_NAMED, _FEW = 10, 3


class Trouble(NamedTuple):
    # A short label, shown in the page's corner.
    title: str
    sentences: list[str]


def trouble(board: Board) -> Trouble | None:
    statuses = board.statuses().values()
    # A blocked output comes first: it stops the reading, so the statuses are out of date.
    if undelivered := board.undelivered():
        return Trouble("Held up", [_sentence(text) for text in undelivered])
    named = _folded(statuses)
    if len(named) > _MAX_NAMED:
        named[_MAX_NAMED:] = [f"There are {len(named) - _MAX_NAMED} more."]
    heard_at = max((status.heard_at or 0 for status in statuses), default=0)
    if heard_at and (silence := time.time() - heard_at) > SILENCE:
        age = f"{silence // 60:.0f} min" if silence >= 120 else f"{silence:.0f} s"
        silent = f"The brokers last answered {age} ago"
        # A reader that asks and gets no answer reports that.
        if not any(status.troubles and not status.in_transaction for status in statuses):
            own = "but the reader reports no fault of theirs. This job may be paused or overloaded."
            return Trouble("Behind", [f"{silent}, {own}", *named])
        return Trouble("No brokers", [f"{silent}. No window closes until they are back.", *named])
    if named:
        return Trouble("Held up", named)
    if (statuses or board.reads_brokers) and not heard_at:
        return Trouble("Starting", ["No broker has answered yet."])
    return None


def _folded(statuses: Iterable[Status]) -> list[str]:
    """Returns the troubles as sentences, with one for a cause that many sources share."""
    by_cause = defaultdict[str, dict[str, str]](dict)
    for status in statuses:
        for text in status.troubles:
            by_cause[text.partition(": ")[2] or text][text] = status.source
    found: list[str] = []
    for cause, sources in by_cause.items():
        names = sorted(set(sources.values()))
        many = f"{len(names):,} sources ({listed(names, _FEW)}): {cause}"
        found += [many] if len(names) >= _FEW else sources
    return sorted(map(_sentence, found))


def _sentence(text: str) -> str:
    return text.removesuffix(".") + "."
