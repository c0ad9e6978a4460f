"""The overview: one line for each source, those with problems first."""

from collections import Counter
from typing import Any, get_args

from beam_moments.pipelines.dashboard.page.address import Address
from beam_moments.pipelines.dashboard.page.changes import described, searched_text
from beam_moments.pipelines.dashboard.page.sources import Source, StateName, top_share
from beam_moments.pipelines.dashboard.recent import RecentRows, records_in
from beam_moments.transforms.rows.row import Row

TREND_WINDOWS = 30
_MAX_QUIET, _MAX_FIELDS = 4, 3
_RANKS = {name: rank for rank, name in enumerate(get_args(StateName))}
_COLUMNS = ("name", "state", "rate", "distinct", "share", "lag")


def overview(sources: dict[str, Source], address: Address) -> dict[str, Any]:
    """A source is found by its name, or by a change of it that lasts."""
    watched = [each for each in sources.values() if each.watched]
    # If the whole job has stopped, the figures are those of its last windows.
    dated = {each.name: each.latest for each in watched if each.state.name != "ahead"}
    stopped = all(sources[name].state.name == "stale" for name in dated if dated[name])
    ends = [latest.end for latest in dated.values() if latest]
    as_of = max(ends) if ends and stopped else None
    lags = [each.status.lag for each in watched if each.status and each.status.lag is not None]
    found = [each for each in sources.values() if _matches(each, address.search)]
    sort, column, sign = address.order(_COLUMNS, "state")
    lines = [_line(each, sources, as_of) for each in found if each.watched]

    def rank(line: dict[str, Any]) -> tuple[bool, float]:
        value = _RANKS[line["state"]["name"]] if column == "state" else line.get(column)
        return value is None, sign * (value or 0)

    return {
        "lines": lines[::sign] if column == "name" else sorted(lines, key=rank),
        "unwatched": [
            {"source": each.name, "state": state_of(each, sources)}
            for each in found
            if not each.watched
        ],
        "states": Counter(each.state.name for each in watched),
        "end": max(ends, default=None),
        "stopped": as_of is not None,
        "lag": sum(lags) if lags else None,
        "sort": sort,
    }


def state_of(source: Source, sources: dict[str, Source]) -> dict[str, Any]:
    state, latest = source.state, source.latest
    return state._asdict() | {
        "change": state.change and described(source.board, sources, state.change),
        "quiet": state.quiet[:_MAX_QUIET],
        "trouble": source.status.troubles[0] if source.status and source.status.troubles else None,
        "lag": source.status and source.status.lag,
        "end": latest and latest.end,
    }


def _matches(source: Source, text: str) -> bool:
    lasting = (searched_text(change) for change in source.changes if not change.end)
    return text in source.name.casefold() or any(text in each for each in lasting)


def _line(source: Source, sources: dict[str, Source], as_of: int | None) -> dict[str, Any]:
    line: dict[str, Any] = {
        "source": source.name,
        "state": state_of(source, sources),
        "rules": source.rules(),
        "lag": source.status and source.status.lag,
    }
    if not source.streams:
        return line
    recent = source.latest or source.streams[0]
    line |= {"stream": recent.described(), "several": len(source.streams) > 1}
    if recent.stream.length:
        line["trend"] = _trend(recent, as_of or source.closed_until(recent))
    if source.silent or source.overdue(recent, now=as_of):
        return line | ({"records": 0, "rate": 0} if source.up_to_date else {})
    window = recent.windows[recent.newest]
    fields = [_field(each, row) for each, row in source.hottest[:_MAX_FIELDS]]
    return line | {
        "records": records_in(window),
        "rate": records_in(window) / (recent.stream.length or 1),
        "partial": any(entry.reading.partial for entry in window.values()),
        "distinct": max(filter(None, (each["distinct"] for each in fields)), default=None),
        "share": fields[0]["share"],
        "fields": sorted(fields, key=lambda each: each["field"]),
    }


def _field(recent: RecentRows, row: Row) -> dict[str, Any]:
    distinct = row.estimates.get("f0")
    return {
        "field": recent.stream.field,
        "distinct": None if recent.stream.grouped or not distinct else distinct.value,
        "exact": distinct and distinct.exact,
        "group": row.group,
        "key": row.top[0].key if row.top else None,
        "share": top_share(row),
    }


def _trend(recent: RecentRows, until: int | None) -> list[int | None]:
    """Returns the records of the last windows up to that time. One without a row has None."""
    spec = recent.spec
    first, last = spec.last_holding(recent.starts[0]), spec.last_holding(recent.newest)
    if until is not None:
        last = max(last, spec.first_ending_after(until) - 1)
    numbers = range(max(first, last - TREND_WINDOWS + 1), last + 1)
    windows = (recent.windows.get(spec.start(number)) for number in numbers)
    return [records_in(window) if window else None for window in windows]
