"""Answers the page: what it shows for one address, and how the job is."""

from collections.abc import Mapping
from typing import Any

import msgspec

from beam_moments.pipelines.alerting.outages import is_cluster
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.health import trouble
from beam_moments.pipelines.dashboard.page.address import Address
from beam_moments.pipelines.dashboard.page.changes import by_urgency, change_list, described
from beam_moments.pipelines.dashboard.page.overview import overview, state_of
from beam_moments.pipelines.dashboard.page.series import series_view
from beam_moments.pipelines.dashboard.page.sources import Source, all_sources
from beam_moments.pipelines.dashboard.recent import RecentRows
from beam_moments.transforms.text.names import shown


def pulse(board: Board) -> dict[str, Any]:
    """Returns the status that the page polls every second."""
    return {
        "revision": board.revision,
        "now": board.now(),
        "command": board.command.name,
        "stopped": board.stopped,
        "trouble": trouble(board),
        "notices": [*board.alerts.troubles(), *filter(None, [board.warning])],
        "unreadable": board.unreadable,
    }


def view(board: Board, query: Mapping[str, str]) -> dict[str, Any]:
    """Returns the page of the address's source, or of the only one, or else the overview."""
    address, revision, now = Address.of(query), board.revision, board.now()
    sources, changes = all_sources(board, now), by_urgency(board.alerts.changes())
    for change in changes:
        if change.series.source in sources and not is_cluster(change.series):
            sources[change.series.source].changes.append(change)
    source, recent, unknown = _find(sources, address)
    watched = [each for each in sources.values() if each.watched]
    if source is None and not unknown and len(watched) == 1 and len(sources) == 1:
        source = watched[0]
    found = {
        "revision": revision,
        "now": now,
        "by": board.command.by,
        "stored": board.alerts.history is not None,
        "several": len(sources) > 1 or bool(unknown and sources),
        "notices": [*address.ignored, *unknown],
    }
    if source is None:
        if not unknown and sources and (address.window is not None or address.field):
            found["notices"] = [*address.ignored, "The link names no source. Choose one."]
        return found | {
            "overview": overview(sources, address) if sources else None,
            "changes": change_list(board, sources, changes, address),
        }
    own = [c for c in changes if is_cluster(c.series) or c.series.source == source.name]
    lasting = [change for change in own if not change.end]
    found |= {
        "source": source.name,
        "state": state_of(source, sources),
        "outage": next(
            (described(board, sources, c) for c in lasting if not c.series.length), None
        ),
        "lasting": sum(not source.lapsed(change) for change in lasting),
        "status": source.status,
        "rules": source.rules(),
        "streams": [each.described() for each in source.streams],
        "changes": change_list(board, sources, own, address),
    }
    if recent := recent or _most_pressing(source):
        found |= {
            "stream": recent.described(),
            **series_view(source, sources, recent, own, address),
        }
    return found


def _find(
    sources: dict[str, Source], address: Address
) -> tuple[Source | None, RecentRows | None, list[str]]:
    """Returns the address's source and stream, and a sentence if one is unknown."""
    name, field = address.source, address.field
    if address.stream is not None:
        try:
            name, field, *_ = msgspec.json.decode(address.stream)
            name, field = str(name), str(field)
        except (ValueError, TypeError, RecursionError):
            return None, None, ["The link’s stream cannot be read."]
    elif name is None:
        return None, None, []
    if (source := sources.get(name)) is None:
        return None, None, [f"This server knows no source called {shown(name, 80)}."]
    if address.stream is None:
        streams = [each for each in source.streams if each.stream.field == field]
    else:
        # A notice of a whole source does not always know that its rows have groups.
        streams = [
            each
            for each in source.streams
            if address.stream in (each.stream.name, each.stream._replace(grouped=False).name)
        ]
    if streams or field is None or not source.streams:
        return source, next(iter(streams), None), []
    what = f"field {shown(field, 40)} with the link’s windows, groups and filter"
    return source, None, [f"{shown(source.name, 80)} has no rows of {what}. This is what it has."]


def _most_pressing(source: Source) -> RecentRows | None:
    """Returns the stream of the change that the source's state is about, or else its latest."""
    change = source.state.change
    changed = source.stream_of(change.series) if change else None
    return changed or source.latest or next(iter(source.streams), None)
