"""The window that an address means: its row, or the reason why it has none."""

from dataclasses import dataclass
from typing import Literal

from beam_moments.pipelines.dashboard.page.timeline import Timeline
from beam_moments.pipelines.stored.stretches import Stretch
from beam_moments.transforms.rows.row import Row

Absence = Literal[
    # It is older than the history, or than what memory still holds.
    "before",
    "forgotten",
    # It had a row, which has been thinned away. For `sampled`, it is not known whether it had one.
    "thinned",
    "sampled",
    # It had no row. For `group`, other groups have one.
    "gap",
    "group",
    # It is later than the last row.
    "after",
]


@dataclass(frozen=True)
class Chosen:
    start: int
    end: int
    # The rows of all its groups, and that of the chosen group.
    rows: dict[str | None, Row]
    row: Row | None
    absence: Absence | None = None
    # What is left of a window that has been thinned away.
    stretch: Stretch | None = None
    # The starts of the group's nearest rows.
    earlier: int | None = None
    later: int | None = None


def choose_window(timeline: Timeline, group: str | None, time: int | None) -> Chosen:
    """Returns the window that holds this time, or with None the group's latest."""
    if not timeline.stream.length:
        rows = timeline.window(0)
        return Chosen(0, 0, rows, rows.get(group), None if group in rows else "group")
    spec = timeline.spec
    row = timeline.row_up_to(group) if time is None else timeline.row_up_to(group, time)
    if time is None:
        time = row.span[0] if row else spec.start_of(timeline.end)
    start, end = spec.start(number := spec.last_holding(time)), spec.end(number)
    # Rows need not lie where `spec` expects: their zone may be unknown, or their slide.
    if row and row.span[1] > time and (row.span[0] > start or not _slides(timeline)):
        start = row.span[0]
    rows = timeline.window(start)
    row, absence, stretch = rows.get(group), None, None
    if row:
        start, end = row.span
    else:
        absence, stretch = _absence(timeline, group, start, others=bool(rows))
    beside = timeline.row_up_to(group, start - 1), timeline.row_after(group, start)
    earlier, later = (each.span[0] if each else None for each in beside)
    return Chosen(start, end, rows, row, absence, stretch, earlier, later)


def _slides(timeline: Timeline) -> bool:
    return timeline.spec.end(0) > timeline.spec.start(1)


def _absence(
    timeline: Timeline, group: str | None, start: int, *, others: bool
) -> tuple[Absence, Stretch | None]:
    if others:
        return "group", None
    if start < timeline.first:
        return "forgotten" if timeline.forgets else "before", None
    for each in timeline.stretches(group, start, start + 1):
        # A single window that covers this one's start is a sliding neighbour.
        if each.covers(start) and (each.windows > 1 or each.start == start):
            return "sampled" if each.sampled else "thinned", each
    return "after" if start > timeline.spec.start_of(timeline.end) else "gap", None
