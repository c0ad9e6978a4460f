"""The records of each group in each window, for the heat map."""

import math
from collections import Counter
from typing import Any

from beam_moments.pipelines.dashboard.history import RecentRows, records_in

MAX_COLUMNS = 60
MAX_ROWS = 64


def quiet_groups(history: RecentRows) -> list[str]:
    """Returns the groups that are in the map's first five windows, and not in its last two."""
    windows = list(history.windows.values())[-MAX_COLUMNS:]
    if len(windows) < 7:
        return []
    regular = set(windows[0]).intersection(*windows[1:5])
    return sorted(group or "" for group in regular.difference(*windows[-2:]))


def heat_map(history: RecentRows, text: str, *, whole: bool) -> dict[str, Any]:
    """Returns the map of the latest windows, or if `whole` a sample. `text` filters groups."""
    starts = list(history.windows)
    if not (whole or history.stream.calendar):
        # A window without any row gets a column too.
        step = math.gcd(history.stream.length, *(start - starts[0] for start in starts))
        starts = list(range(starts[0], starts[-1] + 1, step)[-MAX_COLUMNS:])
    stride = -(-len(starts) // MAX_COLUMNS) if whole else 1
    starts = starts[::-stride][:MAX_COLUMNS][::-1]
    windows = [history.windows.get(start, {}) for start in starts]
    totals: Counter[str] = Counter()
    for window in windows:
        totals.update({group or "": entry.reading.records for group, entry in window.items()})
    # The busiest over all the windows, so a group that has gone quiet keeps its row.
    found = [group for group, _ in totals.most_common() if text.casefold() in group.casefold()]
    shown = sorted(found[:MAX_ROWS], key=lambda g: (len(g) if g.isdecimal() else 1e9, g))
    return {
        "starts": starts,
        "totals": [records_in(window) for window in windows],
        "quiet": quiet_groups(history)[:MAX_ROWS],
        "count": len(found),
        "rows": [
            (group, [each[group].reading.records if group in each else 0 for each in windows])
            for group in shown
        ],
    }
