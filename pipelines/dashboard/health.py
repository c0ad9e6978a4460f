"""Finds why a job is unhealthy, for /healthz and the page."""

import time
from typing import NamedTuple

from beam_moments.pipelines.dashboard.board import Board

# Brokers that have been silent for this many seconds count as unreachable.
SILENCE = 60
_MAX_NAMED = 10


class Trouble(NamedTuple):
    # A short label, shown in the page's corner.
    title: str
    sentences: list[str]


def trouble(board: Board) -> Trouble | None:
    statuses = board.statuses().values()
    # A blocked output comes first: it stops the reading, so the statuses are out of date.
    if undelivered := board.undelivered():
        return Trouble("Held up", [_sentence(text) for text in undelivered])
    named = sorted({_sentence(text) for status in statuses for text in status.troubles})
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


def _sentence(text: str) -> str:
    return text.removesuffix(".") + "."
