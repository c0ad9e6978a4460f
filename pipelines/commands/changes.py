"""changes: replays stored rows through the detector that watch runs live."""

import sys
from datetime import datetime
from typing import get_args

import msgspec
from rich.cells import cell_len

from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.fail_on import FailOn
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.stored.panes import Panes
from beam_moments.pipelines.stored.reading import read_rows
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms.changes.baseline import FIRST_WINDOWS
from beam_moments.transforms.changes.change import Change, Kind
from beam_moments.transforms.changes.detector import Replay
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.names import padded, shown

_UNITS = (("d", 86_400), ("h", 3_600), ("m", 60), ("s", 1))


def run(options: Options) -> None:
    if not options.sources:
        raise UsageError("name the rows to look through: beam-moments changes rows.jsonl")
    # Only a live run can find its sources unreadable.
    fail_on = FailOn(options.fail_on, [kind for kind in get_args(Kind) if kind != "unreadable"])
    rows = read_rows(options.sources, options.kafka_access, Panes(merging=False))
    replay = Replay(msgspec.structs.replace(row, top=row.top[: options.top]) for _, row in rows)
    if replay.windowless and not replay.series:
        raise UsageError(
            "these rows have no windows, so nothing can change: scan with --window, "
            "or in Beam use WindowInto on records that have timestamps"
        )
    options.rules.report(series.source for series in replay.series)
    changes = replay.changes(options.rules.policy)
    if options.json:
        print_json(change.to_dict() for change in changes)
    else:
        sys.stdout.write("".join(f"{line}\n" for line in _table(changes)))
    readings = [each for readings in replay.series.values() for each in readings.values()]
    say(
        f"{len(changes):,} {'change' if len(changes) == 1 else 'changes'} "
        f"in {len(readings):,} windows of {len(replay.series):,} series"
    )
    for count, what in (
        (replay.too_short, f"series with under {FIRST_WINDOWS} complete windows"),
        (sum(each.partial for each in readings), "partial rows"),
        (replay.windowless, "rows without a window"),
    ):
        if count:
            say(f"not judged: {what}: {count:,}")
    fail_on.exit_if_among(change.kind for change in changes)


def _table(changes: list[Change]) -> list[str]:
    if not changes:
        return []
    cells = [("start (UTC)", "lasted", "kind", "field", "what")] + [
        (
            each.start.replace(tzinfo=None).isoformat(" ", "seconds"),
            _lasted(each.start, each.end),
            each.kind,
            shown(each.series.field, 30),
            each.text.removeprefix("Ended: "),
        )
        for each in changes
    ]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(padded, line, widths)).rstrip() for line in cells]


def _lasted(start: datetime, end: datetime | None) -> str:
    if end is None:
        return "goes on"
    left, parts = round((end - start).total_seconds()), []
    for unit, size in _UNITS:
        count, left = divmod(left, size)
        if count:
            parts.append(f"{count}{unit}")
    return " ".join(parts[:2]) or "0s"
