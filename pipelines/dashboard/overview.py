"""The overview page: one line for each source, those with problems first."""

from collections import defaultdict
from typing import Any

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.heat import quiet_groups
from beam_moments.pipelines.dashboard.history import RecentRows, end_of, records_in
from beam_moments.transforms.changes.change import Change

TREND_WINDOWS = 30
MAX_QUIET = 4
_RANKS = {"held": 0, "ongoing": 1, "quiet": 2, "over": 3, "waiting": 5}
_USUAL_RANK = 4
# A change that is over marks its source for this many windows.
_RECENT_WINDOWS = 10


def sources(
    board: Board, histories: list[RecentRows], changes: list[Change]
) -> list[dict[str, Any]]:
    """Returns the overview's lines. `changes` must be sorted with the most urgent first."""
    statuses = board.statuses()
    owned: defaultdict[str, list[RecentRows]] = defaultdict(list)
    for history in histories:
        owned[history.stream.source].append(history)
    pressing = {change.series.source: change for change in reversed(changes)}
    lines = []
    for source in sorted(owned.keys() | statuses.keys()):
        line: dict[str, Any] = {"source": source, "state": "waiting", "records": 0}
        if owned[source]:
            line |= _traffic(board, owned[source], pressing.get(source))
        if status := statuses.get(source):
            line["lag"] = status.lag
            if status.troubles:
                line |= {"state": "held", "trouble": status.troubles[0]}
        lines.append(line)
    return sorted(
        lines, key=lambda line: (_RANKS.get(line["state"], _USUAL_RANK), -line["records"])
    )


def _traffic(board: Board, histories: list[RecentRows], change: Change | None) -> dict[str, Any]:
    changed = (each for each in histories if change and each.stream.holds(change.series))
    history = next(changed, histories[0])
    stream, window = history.stream, history.windows[history.newest]
    group = max(window, key=lambda each: window[each].reading.hottest)
    state = "learning" if board.alerts.learning(stream.series(group)) else "steady"
    recent = end_of(window) - _RECENT_WINDOWS * stream.length
    if change and (change.end is None or change.end.timestamp() * 1000 > recent):
        state = "over" if change.end else "ongoing"
    else:
        change = None
    quiet = quiet_groups(history) if stream.grouped else []
    if quiet and state != "ongoing":
        state, change = "quiet", None
    row = window[group].row()
    total, distinct = row.estimates.get("f1"), row.estimates.get("f0")
    top = row.top[0] if row.top else None
    return {
        "state": state if stream.length else "unjudged",
        "stream": stream.name,
        "field": stream.field,
        "where": stream.where,
        "group": group,
        "quiet": quiet[:MAX_QUIET],
        "change": change and {"kind": change.kind, "text": change.text},
        "end": end_of(window) if stream.length else None,
        "length": stream.length,
        "records": records_in(window),
        "trend": [records_in(each) for each in list(history.windows.values())[-TREND_WINDOWS:]],
        "distinct": None if stream.grouped else distinct,
        "key": top and top.key,
        "share": top.count / total.value if top and total and total.value else None,
    }
