"""Decides which stored rows make up each longer window, and whether it is partial."""

import logging
from dataclasses import dataclass
from datetime import datetime

from beam_moments.pipelines.stored.sketch_store import (
    SketchSeries,
    SketchStore,
    StoredSketch,
    crowded_out,
    in_order,
    span_text,
    window_text,
)
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.conversion import was_moments_row
from beam_moments.transforms.rows.row import OVERFLOW_GROUP, Row, to_datetime, to_millis
from beam_moments.transforms.text.durations import duration_text
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import AFTER_ALL, FIRST_TIME, LAST_TIME, Windows

Span = tuple[datetime | None, datetime | None]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rollup:
    series: SketchSeries
    start: datetime | None
    end: datetime | None
    parts: list[StoredSketch]
    partial: bool


def plan_rollups(store: SketchStore, window_spec: Windows | None, now: datetime) -> list[Rollup]:
    """Returns a Rollup for each series and target window, sorted by window and then by series."""
    found: dict[tuple[SketchSeries, Span], list[StoredSketch]] = {}
    for series, parts in store.series.items():
        for part in in_order(series, parts):
            found.setdefault((series, _target(part, window_spec)), []).append(part)
    reach = _reach(store)

    rollups, crowded = [], 0
    unsure: dict[SketchSeries, None] = {}
    for (series, (start, end)), parts in found.items():
        partial = any(part.row.partial for part in parts)
        overflow = found.get((series._replace(group=OVERFLOW_GROUP), (start, end)), [])
        if crowded_out(series, parts, overflow):
            partial, crowded = True, crowded + 1
        if start and end:
            first, last = reach[series.stream]
            # Only the window in progress can still be waiting for rows.
            horizon = to_millis(last) if start <= now < end else AFTER_ALL
            partial |= Coverage(horizon=horizon).is_partial((to_millis(start), to_millis(end)))
            if not partial and (start < first or last < end):
                unsure[series.stream] = None
        rollups.append(Rollup(series, start, end, parts, partial))

    if crowded:
        _log.warning(
            "rows marked partial because some of their records may be under %s: %d. "
            "Write the rows with a higher --max-groups (max_groups in Beam).",
            OVERFLOW_GROUP,
            crowded,
        )
    for span in dict.fromkeys(reach[key] for key in unsure):
        _log.warning(
            "the rows reach only from %s. The rest of their first and last window is taken to "
            "have had no records.",
            span_text(*span),
        )
    return sorted(rollups, key=lambda r: (r.start or now, r.series.stream, r.series.group or ""))


def _target(part: StoredSketch, window_spec: Windows | None) -> Span:
    if window_spec is None:
        return None, None
    row = part.row
    if row.window_start is None or row.window_end is None:
        raise RunError(
            f"{part.place}: the row has no window, so it cannot be placed in one. "
            "Leave out --window here, or write the rows in windows."
        )
    start, end = to_millis(row.window_start), to_millis(row.window_end)
    if not FIRST_TIME + window_spec.margin <= start <= LAST_TIME - window_spec.margin:
        raise RunError(f"{part.place}: its longer window would leave the years 1 to 9999.")
    index = window_spec.last_holding(start)
    if end > window_spec.end(index):
        raise RunError(f"The window {window_text(part)} {_misfit(row, window_spec, end - start)}")
    return to_datetime(window_spec.start(index)), to_datetime(window_spec.end(index))


def _misfit(row: Row, window_spec: Windows, length: int) -> str:
    cannot = "and a sketch cannot be split."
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


def _reach(store: SketchStore) -> dict[SketchSeries, tuple[datetime, datetime]]:
    """Returns each source and field's first start and last end, over all of its groups."""
    reach: dict[SketchSeries, tuple[datetime, datetime]] = {}
    for series, parts in store.series.items():
        for row in (part.row for part in parts):
            if row.window_start and row.window_end:
                first, last = reach.get(series.stream, (row.window_start, row.window_end))
                reach[series.stream] = min(first, row.window_start), max(last, row.window_end)
    return reach
