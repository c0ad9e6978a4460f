"""Changes as the page lists them: each with its address, its command and its mute."""

from collections.abc import Iterable
from typing import Any

from beam_moments.pipelines.alerting.outages import is_cluster
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.page.address import Address
from beam_moments.pipelines.dashboard.page.sources import Source
from beam_moments.pipelines.dashboard.recent import ChartSeries
from beam_moments.pipelines.outputs.window_names import zone_offset
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.changes.diagnosis import basis
from beam_moments.transforms.rows.conversion import was_moments_row
from beam_moments.transforms.rows.row import to_millis

MAX_MARKS = 500

# What the page calls each kind, so that a search finds it.
_NAMES = {
    "hot_key": "Hot key",
    "flood": "Flood of keys",
    "collapse": "Collapse in keys",
    "surge": "Surge in records",
    "drop": "Drop in records",
    "silent": "Silence",
    "missing": "Missing values",
    "unreadable": "Unreadable",
}
# These are raised for a source's first field, and hold for all of them.
_OF_ALL_FIELDS = ("surge", "drop", "silent")
# A change of more windows than this gets a range of its own.
_LONG_WINDOWS = 45
_RECORDS = "TOPIC_OR_FILE"


def by_urgency(changes: Iterable[Change]) -> list[Change]:
    """Puts those that last first, and then the most recent."""
    return sorted(
        changes, key=lambda c: (bool(c.end), -to_millis(c.end or c.raised_at), c.kind != "hot_key")
    )


def change_list(
    board: Board, sources: dict[str, Source], changes: list[Change], address: Address
) -> dict[str, Any]:
    found = [change for change in changes if address.search in searched_text(change)]
    return {
        "count": len(changes),
        "matching": len(found),
        "shown": [described(board, sources, change) for change in found[: address.listed]],
    }


def searched_text(change: Change) -> str:
    source, field, group = change.series[:3]
    parts = source, field, group, change.key, change.kind, _NAMES[change.kind], change.text
    return "\n".join(filter(None, parts)).casefold()


def concerning(changes: list[Change], stream: ChartSeries, since: int, until: int) -> list[Change]:
    """Returns those of the stream, of any group, that lasted at some time in this span."""
    return [
        change
        for change in changes
        if _concerns(change, stream)
        and to_millis(change.start) < until
        and (change.end is None or to_millis(change.end) > since)
    ]


def mark(change: Change) -> dict[str, Any]:
    return {
        "name": _NAMES[change.kind],
        "kind": change.kind,
        "group": change.series.group,
        "key": change.key,
        "start": to_millis(change.start),
        "end": change.end and to_millis(change.end),
    }


def described(board: Board, sources: dict[str, Source], change: Change) -> dict[str, Any]:
    series, source = change.series, sources.get(change.series.source)
    raised, mutes = to_millis(change.raised_at), source.mutes if source else []
    times = [raised] if change.end or not source else [raised, source.now]
    offset = zone_offset(change.start, series.timezone or None)
    return {
        **change.to_dict(),
        **series._asdict(),
        **mark(change),
        "offset": 1000 * offset.total_seconds(),
        "raised": raised,
        "basis": basis(change),
        "stale": bool(source and source.lapsed(change)),
        "muted": any(mute.start <= time < mute.end for mute in mutes for time in times),
        "address": _address(source or _first(sources, change), change),
        "explain": _explain(board, source, change),
    }


def _concerns(change: Change, stream: ChartSeries) -> bool:
    series = change.series
    if change.kind in _OF_ALL_FIELDS:
        series = series._replace(field=stream.field)
    return change.kind == "unreadable" or stream.holds(series)


def _first(sources: dict[str, Source], change: Change) -> Source | None:
    """Returns the source on whose page a change of the whole cluster opens."""
    watched = (each for each in sources.values() if each.watched)
    return next(watched, None) if is_cluster(change.series) else None


def _address(source: Source | None, change: Change) -> dict[str, Any]:
    """Returns the parts of the address that open the change at its start."""
    series, start = change.series, to_millis(change.start)
    found: dict[str, Any] = {"window": start}
    if source and change.kind == "unreadable":
        return found | {"source": source.name}
    if series.length:
        stream = source and source.stream_of(series)
        name = (stream.stream if stream else ChartSeries.around(series)).name
        found |= {"stream": name, "group": series.group}
        lasted = to_millis(change.end) - start if change.end else 0
        if lasted > _LONG_WINDOWS * series.length:
            found |= {"from": start - lasted // 2, "to": start + lasted + lasted // 2}
    return found


def _explain(board: Board, source: Source | None, change: Change) -> dict[str, Any] | None:
    """Returns the command, and what its user has to know or add. None if there is no command."""
    name, notes = change.series.source, []
    if board.command.name == "dashboard":
        notes.append("Rows do not say how their job read its records: add its options, such as")
        grouped = ["a --where for the group"] if change.series.group is not None else []
        brokers = [] if "-b" in board.command.explain.flags else ["-b"]
        notes.append(f"{' and '.join([*brokers, '--time-field', *grouped])}.")
    hottest = source and source.hottest
    if name.startswith("-") or (hottest and was_moments_row(hottest[0][1])):
        name = _RECORDS
    elif "," in name:
        name = name.partition(",")[0]
        notes.append("This reads the first of the source’s parts: run it for each.")
    line = board.command.explain.for_source(change, name)
    return {"line": line, "note": " ".join(notes)} if line else None
