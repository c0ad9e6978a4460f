"""Decides which stored rows make up each longer window, and whether it is partial."""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from beam_moments.pipelines.stored.sketch_store import (
    SketchSeries,
    SketchStore,
    StoredSketch,
    absent_from,
    in_order,
    span_text,
    window_text,
)
from beam_moments.pipelines.stored.totals import window_totals
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.conversion import was_moments_row
from beam_moments.transforms.rows.partial_windows import WHOLE_RUN, only
from beam_moments.transforms.rows.row import OVERFLOW_GROUP, Row, to_datetime, to_millis
from beam_moments.transforms.rows.row_sketch import RowSketch
from beam_moments.transforms.text.durations import duration, duration_text
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    FIRST_TIME,
    LAST_TIME,
    Windows,
    span_of,
)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rollup:
    series: SketchSeries
    start: datetime | None
    end: datetime | None
    parts: list[StoredSketch]
    total: RowSketch
    partial: bool
    since: datetime | None
    until: datetime | None


class _Reach(NamedTuple):
    """The first start and last end of some rows, and the span that those were read from."""

    first: datetime
    last: datetime
    since: datetime | None
    until: datetime | None


def roll_up(store: SketchStore, window_spec: Windows | None, now: datetime) -> Iterator[Rollup]:
    """Yields a Rollup for each series and target window, one series after another."""
    ordered = {series: in_order(series, parts) for series, parts in store.series.items()}
    placed = {
        series: [(_ends(part, window_spec), part) for part in parts]
        for series, parts in ordered.items()
    }
    reach, unfinished, crowded = _reach(store), _unfinished(store), 0
    unsure: dict[SketchSeries, None] = {}
    for series, own in ordered.items():
        overflow = ordered.get(series._replace(group=OVERFLOW_GROUP), [])
        candidates = own, overflow, unfinished.get(series.stream, [])
        for end_millis, total in window_totals(store, placed[series], window_spec):
            span = span_of(window_spec, end_millis)
            start, end = (None, None) if span is None else map(to_datetime, span)
            parts, overflowed, cut = (_within(each, start, end) for each in candidates)
            partial = any(part.row.partial for part in parts) or absent_from(series, parts, cut)
            if absent_from(series, parts, overflowed):
                partial, crowded = True, crowded + 1
            if start and end:
                first, last, since, until = reach[series.stream]
                # Only a window in progress can still be waiting for rows.
                horizon = to_millis(last) if start <= now < end else AFTER_ALL
                coverage = Coverage.between(
                    to_millis(since) if since else BEFORE_ALL,
                    min(horizon, to_millis(until) if until else AFTER_ALL),
                )
                partial |= coverage.is_partial(span)
                if not partial and ((start < first and not since) or (last < end and not until)):
                    unsure[series.stream] = None
            else:
                since = parts[0].row.window_start or parts[0].row.since
                until = parts[-1].row.window_end or parts[-1].row.until
            yield Rollup(series, start, end, parts, total, partial, since, until)

    if crowded:
        _log.warning(
            "rows marked partial because some of their records may be under %s: %d. "
            "Write the rows with a higher --max-groups (max_groups in Beam).",
            OVERFLOW_GROUP,
            crowded,
        )
    for covered in dict.fromkeys(reach[key][:2] for key in unsure):
        _log.warning(
            "the rows reach only from %s. A window that starts earlier or ends later is taken to "
            "have had no other records.",
            span_text(*covered),
        )


def _within(
    parts: list[StoredSketch], start: datetime | None, end: datetime | None
) -> list[StoredSketch]:
    """Returns the rows of a target window. `parts` are sorted by time."""
    if start is None or end is None:
        return parts
    first, stop = (bisect_left(parts, to_millis(at), key=_start) for at in (start, end))
    return parts[first:stop]


def _start(part: StoredSketch) -> int:
    return part.row.span[0]


def _ends(part: StoredSketch, window_spec: Windows | None) -> range:
    """Returns the ends of the target windows that hold the row. Raises if one holds only part."""
    if window_spec is None:
        return only(WHOLE_RUN)
    row = part.row
    if row.window_start is None or row.window_end is None:
        raise RunError(
            f"{part.place}: the row has no window, so it cannot be placed in one. "
            "Leave out --window here, or write the rows in windows."
        )
    start, end = row.span
    if not FIRST_TIME + window_spec.margin <= start <= LAST_TIME - window_spec.margin:
        raise RunError(f"{part.place}: its longer window would leave the years 1 to 9999.")
    first, last = window_spec.first_ending_after(start), window_spec.last_holding(start)
    if end > min(window_spec.end(first), window_spec.start(last + 1)):
        raise RunError(f"The window {window_text(part)} {_misfit(row, window_spec, end - start)}")
    return window_spec.ends(first, last)


def _misfit(row: Row, window_spec: Windows, length: int) -> str:
    cannot = "and a sketch cannot be split."
    if not isinstance(window_spec, Calendar) and window_spec.period < window_spec.size:
        size, slide = duration_text(window_spec.size), duration_text(window_spec.period)
        problem = f"crosses the edge of a window of {size} that starts every {slide}, {cannot}"
        return f"{problem} {_sliding_remedy(row, length)}"
    if was_moments_row(row):
        return (
            f"crosses the edge of a longer one, {cannot} Leave out --window, or write the rows in "
            "FixedWindows that divide it. Sessions merge only without --window."
        )
    if isinstance(window_spec, Calendar):
        return (
            f"straddles the midnight that starts a {window_spec.unit} in "
            f"{window_spec.zone_name}, {cannot} Write "
            f"the rows with shorter windows, such as 15m, or with --window day --timezone "
            f"{window_spec.zone_name}."
        )
    remedy = (
        "--window day, week or month" if row.window else f"a multiple of {duration_text(length)}"
    )
    return f"does not fit in one of {duration_text(window_spec.size)}, {cannot} Use {remedy}."


def _sliding_remedy(row: Row, length: int) -> str:
    if was_moments_row(row):
        return "Write the rows in FixedWindows that divide both --window and --every."
    if row.window and (row.span[0] % length or length != duration("1d")):
        return (
            "Sliding windows are aligned in UTC, and follow no calendar. Write the rows with a "
            "length that divides both --window and --every, such as --window 1d or 1h."
        )
    return f"Make --window and --every multiples of {duration_text(length)}."


def _unfinished(store: SketchStore) -> dict[SketchSeries, list[StoredSketch]]:
    """Returns a row for each partial window of each source and field, sorted by time."""
    found: dict[SketchSeries, dict[int, StoredSketch]] = {}
    for series, parts in store.series.items():
        for part in parts:
            if part.row.partial:
                found.setdefault(series.stream, {})[_start(part)] = part
    return {stream: sorted(parts.values(), key=_start) for stream, parts in found.items()}


def _reach(store: SketchStore) -> dict[SketchSeries, _Reach]:
    """Returns the reach of each source and field, over all of its groups."""
    reach: dict[SketchSeries, _Reach] = {}
    for series, parts in store.series.items():
        for row in (part.row for part in parts):
            if row.window_start and row.window_end:
                own = _Reach(row.window_start, row.window_end, row.since, row.until)
                other = reach.get(series.stream, own)
                # Two runs may each have some groups of one window. The wider span then holds.
                early = min(own, other, key=lambda it: (it.first, bool(it.since), it.since))
                late = max(own, other, key=lambda it: (it.last, not it.until, it.until))
                reach[series.stream] = _Reach(early.first, late.last, early.since, late.until)
    return reach
