"""Finds the busiest of the groups that share the row `(other)`, and warns of them.

A group's count is never too high, and too low by at most 1/256 of the records in `(other)`.
Agarwal et al., "Mergeable summaries" (2012), section 2.1: the Misra-Gries summary.
"""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.rows.row import OVERFLOW_GROUP
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.text.names import shown

# By a group's rank: its name, and how many records it has at least.
GroupCounts = dict[int, tuple[str, int]]

_KEPT = 255
_NAMED = 3
_NAME_WIDTH = 60
# A group with this share of its window gets a warning even if an earlier window had one.
_LARGE_SHARE = 0.05
_MAX_WARNINGS = 20

_log = logging.getLogger(__name__)


def group_counts(
    ranks: NDArray[np.int64], records: NDArray[np.int64], name: Callable[[int], str]
) -> GroupCounts:
    """Summarises groups that have so many records. `name` takes a group's index."""
    if len(records) > _KEPT:
        records = records - np.partition(records, -_KEPT - 1)[-_KEPT - 1]
    kept = np.flatnonzero(records > 0).tolist()
    return {ranks.item(at): (name(at), records.item(at)) for at in kept}


def merged_counts(ours: GroupCounts, theirs: GroupCounts) -> GroupCounts:
    """Returns the summary of both, and changes neither."""
    if not theirs:
        return ours
    both = ours | {
        rank: (name, n + ours.get(rank, ("", 0))[1]) for rank, (name, n) in theirs.items()
    }
    if len(both) <= _KEPT:
        return both
    less = sorted(n for _, n in both.values())[-_KEPT - 1]
    return {rank: (name, n - less) for rank, (name, n) in both.items() if n > less}


def warn_of_overflow(counts: GroupCounts, records: int, max_groups: int, warned: set[str]) -> None:
    """Warns of a job's first window that overflows, and of each large group that a later one hides.

    The window has so many `records`. `warned` is the job's, and remembers what has been said.
    """
    busiest = sorted((-n / records, name) for name, n in counts.values())[:_NAMED]
    news = {OVERFLOW_GROUP, *(name for less, name in busiest if -less >= _LARGE_SHARE)} - warned
    if not news or len(warned) > _MAX_WARNINGS:
        return
    warned |= news
    shares = [
        f"{shown(name, _NAME_WIDTH)} ({int(-less * 1000) / 10:g}%)"
        for less, name in busiest
        if -less >= 0.001
    ]
    _log.warning(
        "%s",
        Message(
            "a window has more groups than {} allows, so the rest are counted together as {}. {}",
            Setting("max_groups", max_groups),
            OVERFLOW_GROUP,
            f"The busiest of those, with at least this share of its records: {', '.join(shares)}"
            if shares
            else "None of those is known to have even 0.1% of its records.",
        ),
    )
