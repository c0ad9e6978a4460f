"""What the page shows for one choice of stream, group and window. Not a public format."""

import time
from collections.abc import Mapping
from typing import Any

import msgspec

from beam_moments.pipelines.alerting.outages import is_cluster
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.health import trouble
from beam_moments.pipelines.dashboard.heat import heat_map
from beam_moments.pipelines.dashboard.history import (
    ChartSeries,
    Entry,
    RecentRows,
    Window,
    busiest,
    end_of,
    records_in,
    skipped_in,
)
from beam_moments.pipelines.dashboard.overview import sources
from beam_moments.pipelines.outputs.window_names import zone_offset
from beam_moments.pipelines.stored.history import stream_field
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.rows.row import to_datetime, to_millis

MAX_GROUPS = 50
MAX_EPISODES = 100
# A time range is thinned to about this many stored rows.
_RANGE_ROWS = 3000


def pulse(board: Board, source: str | None = None) -> dict[str, Any]:
    """Returns the status that the page polls every second."""
    return {
        "revision": board.revision,
        "now": time.time() * 1000,
        "status": board.status if source is None else board.statuses().get(source),
        "trouble": trouble(board),
        "notices": [*board.alerts.troubles(), *filter(None, [board.warning])],
        "unreadable": board.unreadable,
    }


def view(board: Board, choice: Mapping[str, str]) -> dict[str, Any]:
    """Returns the page's data. `choice` defaults to the most urgent change, or the newest rows.

    With several sources and no stream chosen, it returns the overview.
    """
    common = {"revision": board.revision, "by": board.by}
    histories = board.histories()
    changes = sorted(board.alerts.changes(), key=_urgency)
    names = {each.stream.source for each in histories} | board.statuses().keys()
    several = len(names) > 1
    history = next((h for h in histories if h.stream.name == choice.get("stream")), None)
    if several and not history:
        return common | {
            "sources": sources(board, histories, changes),
            "streams": [_stream(each) for each in histories],
            "episodes": _episodes(histories, changes, names)[:MAX_EPISODES],
        }
    if not histories:
        return common | {"streams": [], "episodes": _episodes([], changes, names)[:MAX_EPISODES]}
    if history:
        histories = [each for each in histories if each.stream.source == history.stream.source]
    episodes = _episodes(histories, changes, {histories[0].stream.source})
    charted = (each["stream"] for each in episodes if each["stream"] is not None)
    index = histories.index(history) if history else next(charted, 0)
    own = [episode for episode in episodes if episode["stream"] == index]
    span = choice.get("range", "")
    ranged = span.isdecimal() and len(span) < 16
    history = _reaching_back(board, histories[index], int(span)) if ranged else histories[index]
    stream, find = history.stream, choice.get("find", "")
    group = _choose_group(history, [choice.get("group"), *(each["group"] for each in own)])
    series = history.series(group)
    pinned = next((e for e in series if str(e.reading.start) == choice.get("window")), None)
    chosen = pinned or series[-1]
    window = history.windows[chosen.reading.start if pinned else history.newest]
    return common | {
        "several": several,
        "streams": [_stream(each) for each in histories],
        "stream": index,
        "group": group,
        "starts": list(history.windows),
        "end": end_of(history.windows[history.newest]),
        "points": [_point(entry) for entry in series],
        "window": chosen.reading.start,
        "pinned": pinned is not None,
        "row": msgspec.Raw(chosen.json),
        "judged": not board.alerts.learning(stream.series(group)),
        "skipped": skipped_in(window),
        "groups": _groups(window, find) if stream.grouped else None,
        "heat": heat_map(history, find, whole=ranged) if stream.grouped and stream.length else None,
        "marks": [episode for episode in own if episode["group"] == group],
        "episodes": episodes[:MAX_EPISODES],
    }


def _stream(history: RecentRows) -> dict[str, Any]:
    offset = zone_offset(to_datetime(history.newest), history.stream.timezone or None)
    described = {"name": history.stream.name, "offset": 1000 * offset.total_seconds()}
    return described | history.stream._asdict()


def _urgency(change: Change) -> tuple[bool, int, bool]:
    """Returns a sort key that puts ongoing changes first, and then the most recent."""
    return bool(change.end), -to_millis(change.end or change.raised_at), change.kind != "hot_key"


def _episodes(
    histories: list[RecentRows], changes: list[Change], names: set[str]
) -> list[dict[str, Any]]:
    """Returns each change with its stream's index. `last` is the start of its last window."""
    places = {history.stream: index for index, history in enumerate(histories)}
    found = []
    for change in changes:
        if change.kind == "unreadable":
            # It is of no window and no chart, and its source may have had no row.
            times = {"start": to_millis(change.start), "end": change.end and to_millis(change.end)}
            if is_cluster(change.series) or change.series.source in names:
                found.append(change.to_dict() | times | {"stream": None})
        elif (index := places.get(ChartSeries.around(change.series))) is not None:
            start, newest = to_millis(change.start), histories[index].newest
            end = change.end and to_millis(change.end)
            last = max(start, end - change.series.length if end else newest)
            times = {"start": start, "last": last, "end": end}
            raised = max(start, to_millis(change.raised_at) - change.series.length)
            found.append(change.to_dict() | times | {"stream": index, "raised": raised})
    return found


def _reaching_back(board: Board, history: RecentRows, span: int) -> RecentRows:
    """Returns the windows of the last `span` ms, from the state folder if there is one."""
    stream, newest = history.stream, history.newest
    windows: dict[int, Window] = {}
    if stored := board.alerts.history:
        limit = min(720, max(12, _RANGE_ROWS // len(history.windows[newest])))
        since, field = newest - span, stream_field(stream.field, stream.where)
        for row in stored.rows(stream.source, field, stream.length, since, newest, limit):
            if ChartSeries.of(row) == stream:
                entry = Entry.of(board.alerts.shown(row))
                windows.setdefault(entry.reading.start, {})[row.group] = entry
    windows = windows or {at: each for at, each in history.windows.items() if at >= newest - span}
    return RecentRows(stream, windows | {newest: history.windows[newest]})


def _choose_group(history: RecentRows, wanted: list[str | None]) -> str | None:
    present = (g for g in wanted if any(g in window for window in history.windows.values()))
    return next(present, busiest(history.windows[history.newest], 1)[0])


def _point(entry: Entry) -> dict[str, Any]:
    row = entry.row()
    return {
        "start": entry.reading.start,
        "end": entry.reading.end,
        "partial": row.partial,
        "records": row.records,
        "key": row.top[0].key if row.top else None,
        "estimates": {
            name: msgspec.structs.astuple(row.estimates[name])
            for name in ("f0", "f1", "f2", "f_inf", "entropy", "effective_keys")
            if name in row.estimates
        },
    }


def _groups(window: Window, text: str) -> dict[str, Any]:
    text = text.casefold()
    matching = {g: entry for g, entry in window.items() if text in (g or "").casefold()}
    return {
        "count": len(window),
        "matching": len(matching),
        "records": records_in(window),
        "shown": [{"group": g, **_point(window[g])} for g in busiest(matching, MAX_GROUPS)],
    }
