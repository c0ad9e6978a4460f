"""rollup: merges stored rows into longer windows, without reading the records again."""

import logging
from datetime import UTC, datetime

import msgspec

from beam_moments.pipelines.outputs.destinations import open_outputs
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.stored.panes import Panes
from beam_moments.pipelines.stored.reading import paths_and_topics, read_rows
from beam_moments.pipelines.stored.rolling_up import Rollup, roll_up
from beam_moments.pipelines.stored.sketch_store import shelve
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.monitor.windowing import make_windows
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import Windows

_log = logging.getLogger(__name__)


def run(options: Options) -> None:
    if not options.sources:
        raise UsageError("name the rows to merge: beam-moments rollup rows.jsonl --window 1h")
    kafka, panes = options.kafka_access, Panes(merging=True)
    paths, topics = paths_and_topics(options.sources, kafka)
    with (
        open_outputs(options.destinations, (*paths, *topics)) as outputs,
        shelve(read_rows(options.sources, kafka, panes)) as store,
    ):
        window_spec = make_windows(
            options.window, options.every, options.timezone or store.timezone
        )
        now, rows = datetime.now(UTC), []
        # The rows are made series by series, and wait on disk to be written window by window.
        for rollup in roll_up(store, window_spec, now):
            order = rollup.start or now, rollup.series.stream, rollup.series.group or ""
            rows.append((order, store.put(_row(rollup, window_spec, options).to_json())))
        outputs.write_all(msgspec.json.decode(store.get(at), type=Row) for _, at in sorted(rows))
    if store.dropped_estimators:
        _log.warning(
            "left out wherever some of the merged rows lack its sketch, or it cannot merge: %s",
            ", ".join(sorted(store.dropped_estimators)),
        )
    repeats = store.repeats + panes.passed_over
    read = repeats + sum(map(len, store.series.values()))
    say(f"rows: {read:,} read, {repeats:,} repeated, {len(rows):,} written")


def _row(rollup: Rollup, window_spec: Windows | None, options: Options) -> Row:
    first = rollup.parts[0].row
    return rollup.total.to_row(
        source=rollup.series.source,
        field=rollup.series.field,
        group=rollup.series.group,
        window_start=rollup.start,
        window_end=rollup.end,
        partial=rollup.partial,
        confidence=options.confidence,
        top=options.top,
        keep_sketches=options.keep_sketches,
        by=first.by,
        weight=first.weight,
        calendar=window_spec if isinstance(window_spec, Calendar) else None,
        where=rollup.series.where,
        repeats=any(part.with_repeats for part in rollup.parts),
        since=rollup.since,
        until=rollup.until,
    )
