"""The records of each group over the charts' range, for the heat map."""

from collections import Counter, defaultdict
from typing import Any

from beam_moments.pipelines.dashboard.page.groups import in_order_of_name
from beam_moments.pipelines.dashboard.page.ranges import Range
from beam_moments.pipelines.dashboard.page.timeline import Timeline

MAX_COLUMNS = 128
MAX_ROWS = 64
# This many rows are kept for groups that had their last row before the range.
_ABSENT_ROWS = 16
# Up to this many groups are listed by name. Of more, the busiest come first.
_NAMED_ROWS = 16


def heat_map(
    timeline: Timeline,
    shown: Range,
    known_until: int,
    last_rows: dict[str, int],
    wanted: tuple[str, str | None],
) -> dict[str, Any] | None:
    """`last_rows` has the end of each known group's last row.

    `wanted` is the text that groups must hold, and the chosen group, which always has a row.
    A cell is its records, the windows that had a row, and the start of the first.
    """
    spec = shown.spec
    first = spec.last_holding(timeline.first)
    last = max(spec.first_ending_after(known_until) - 1, first)
    numbers = shown.columns(MAX_COLUMNS, timeline.block_at(shown.since))
    columns, totals = list[dict[str, Any]](), Counter[str]()
    cells = defaultdict[str, dict[int, list[Any]]](dict)
    for number in numbers:
        low, high = max(number, first), min(number + numbers.step - 1, last)
        if low > high:
            continue
        column = {"start": spec.start(low), "end": spec.end(high), "windows": high - low + 1}
        records, sampled = 0.0, False
        for each in timeline.totals(spec.start(low), spec.start(high + 1)):
            cell = cells[each.group].setdefault(len(columns), [0, 0, each.start])
            cell[0] += each.records
            cell[1] += each.windows
            totals[each.group] += int(each.records)
            records, sampled = records + each.records, sampled or bool(each.sampled)
        columns.append(column | {"records": records, "sampled": sampled})
    if not columns:
        return None
    groups, count = _groups(totals, last_rows, shown, *wanted)
    return {
        "columns": columns,
        "count": count,
        "rows": [
            {
                "group": group,
                "cells": [cells[group].get(place) for place in range(len(columns))],
                "last": last_rows.get(group),
            }
            for group in groups
        ],
    }


def _groups(
    totals: Counter[str], last_rows: dict[str, int], shown: Range, text: str, chosen: str | None
) -> tuple[list[str], int]:
    """Returns the groups that get a row, in order, and the number of those that could have."""
    present = [group for group in in_order_of_name(totals) if text in group.casefold()]
    present.sort(key=totals.__getitem__, reverse=True)
    absent = [
        group
        for group, end in sorted(last_rows.items(), key=lambda each: -each[1])
        if group not in totals and end <= shown.until and text in group.casefold()
    ]
    room = MAX_ROWS - min(len(absent), _ABSENT_ROWS)
    groups = present[:room] + absent[:_ABSENT_ROWS]
    if chosen in present[room:] or chosen in absent[_ABSENT_ROWS:]:
        groups.append(chosen or "")
    count = len(present) + len(absent)
    return in_order_of_name(groups) if len(groups) <= _NAMED_ROWS else groups, count
