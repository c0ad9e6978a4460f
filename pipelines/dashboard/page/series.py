"""The part of a source's page that shows one stream: its window, charts, groups and heat map."""

from typing import Any

from beam_moments.pipelines.dashboard.page.address import Address
from beam_moments.pipelines.dashboard.page.changes import MAX_MARKS, concerning, described, mark
from beam_moments.pipelines.dashboard.page.charts import charts, point
from beam_moments.pipelines.dashboard.page.chosen import Chosen, choose_window
from beam_moments.pipelines.dashboard.page.groups import groups_table
from beam_moments.pipelines.dashboard.page.heat import heat_map
from beam_moments.pipelines.dashboard.page.ranges import choose_range
from beam_moments.pipelines.dashboard.page.sources import Source
from beam_moments.pipelines.dashboard.page.timeline import Timeline
from beam_moments.pipelines.dashboard.recent import RecentRows, busiest, skipped_in
from beam_moments.pipelines.stored.stretches import Stretch
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.rows.row import Row

_MAX_CHANGES_IN_WINDOW = 5


def series_view(
    source: Source,
    sources: dict[str, Source],
    recent: RecentRows,
    changes: list[Change],
    address: Address,
) -> dict[str, Any]:
    timeline, stream = Timeline(recent, source.board.alerts), recent.stream
    group = _choose_group(source, timeline, address) if stream.grouped else None
    chosen = choose_window(timeline, group, address.window)
    latest = timeline.row_up_to(group)
    # Even a group without rows has the charts of its field.
    example = latest or next(iter(recent.windows[recent.newest].values())).row()
    during = concerning(changes, stream, chosen.start, chosen.end)
    own = [change for change in during if change.series.group in (None, group)]
    found = {
        "group": group,
        "group_ignored": address.group is not None and not stream.grouped,
        "end": timeline.end,
        "example": example,
        "latest": latest and _latest(source, timeline, latest),
        "window": _window(chosen, address)
        | {"changes": [described(source.board, sources, c) for c in own[:_MAX_CHANGES_IN_WINDOW]]},
        "groups": stream.grouped
        and groups_table(chosen.rows, address) | {"marks": list(map(mark, during[:MAX_MARKS]))},
    }
    if not stream.length:
        return found
    closed_until = source.closed_until(recent)
    shown = choose_range(timeline, address, chosen.start, closed_until)
    known_until = max(timeline.end, closed_until or timeline.end)
    during = concerning(changes, stream, shown.since, shown.until)
    marks = [mark(change) for change in during if change.series.group in (None, group)]
    wanted = address.find, group
    return found | {
        "first": timeline.first,
        "forgets": timeline.forgets,
        "step": shown.spec.start(shown.first + 1) - shown.since,
        "range": {"kind": shown.kind, "from": shown.since, "to": shown.until},
        "charts": charts(timeline, group, shown, known_until) | {"marks": marks[:MAX_MARKS]},
        "heat": stream.grouped
        and heat_map(timeline, shown, known_until, source.last_rows(recent), wanted),
    }


def _choose_group(source: Source, timeline: Timeline, address: Address) -> str | None:
    """Returns the address's group, even if it has no rows. Or else the changed, or the busiest."""
    if address.group is not None:
        return address.group
    change, recent = source.state.change, timeline.recent
    if address.window is not None:
        spec = timeline.spec
        if rows := timeline.window(spec.start(spec.last_holding(address.window))):
            return min(rows, key=lambda group: (-rows[group].records, group or ""))
    elif change and change.series.group is not None and recent.stream.holds(change.series):
        return change.series.group
    return busiest(recent.windows[recent.newest], 1)[0]


def _latest(source: Source, timeline: Timeline, row: Row) -> dict[str, Any]:
    """Describes the group's last row that is kept. `until` is the end of the last that it had."""
    recent, learnt, end = timeline.recent, source.learnt.get(Series.of(row)), row.span[1]
    if end < timeline.end:
        end = max([end, *(each.end for each in timeline.stretches(row.group, end, timeline.end))])
    return point([Stretch.of(row)]) | {
        "until": end,
        "key": row.top[0].key if row.top else None,
        "learning": learnt is None or learnt.learning,
        "overdue": source.overdue(recent, end) or end <= recent.end - 2 * recent.stream.length,
    }


def _window(chosen: Chosen, address: Address) -> dict[str, Any]:
    stretch = Stretch.of(chosen.row) if chosen.row else chosen.stretch
    return {
        "start": chosen.start,
        "end": chosen.end,
        "pinned": address.window is not None,
        "row": chosen.row,
        "point": stretch and point([stretch]),
        "absence": chosen.absence,
        "earlier": chosen.earlier,
        "later": chosen.later,
        "skipped": chosen.rows and skipped_in(chosen.rows.values()),
    }
