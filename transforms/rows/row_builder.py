"""Turns a finished window into rows."""

import dataclasses
from collections.abc import Iterator

from beam_moments.transforms.old_paths import formerly
from beam_moments.transforms.rows.row import Row, to_datetime
from beam_moments.transforms.rows.window_sketches import Group, WindowSketches
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.coverage import WHOLE, Coverage, Span
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    FIRST_TIME,
    LAST_TIME,
    Windows,
    span_of,
)


@formerly(grid="window_spec")
@dataclasses.dataclass(frozen=True)
class RowBuilder:
    source: str
    fields: tuple[str, ...]
    by: str | None
    weight: str | None
    window_spec: Windows | None
    confidence: float
    top: int
    keep_sketches: bool
    where: tuple[str, ...] = ()
    repeats: bool = False
    # Those of the job's Timing.
    since: int = BEFORE_ALL
    until: int = AFTER_ALL
    # Shared by the copies that `replace` makes for each topic.
    _warned: set[str] = dataclasses.field(default_factory=set, compare=False, repr=False)

    def rows(self, end: int, sketches: WindowSketches, coverage: Coverage = WHOLE) -> list[Row]:
        """Returns the rows of the window with this end. Without windows, `end` is ignored."""
        return list(self.rows_in(span_of(self.window_spec, end), sketches, coverage))

    def rows_in(
        self, span: Span, sketches: WindowSketches, coverage: Coverage = WHOLE
    ) -> Iterator[Row]:
        """Yields the rows one at a time, since many at once keep the garbage collector busy."""
        sketches.warn_of_overflow(self._warned)
        start, end = (None, None) if span is None else map(to_datetime, span)
        since, until = (
            to_datetime(at) if FIRST_TIME <= at <= LAST_TIME else None
            for at in (self.since, self.until)
        )
        partial = sketches.partial or coverage.is_partial(span)
        calendar = self.window_spec if isinstance(self.window_spec, Calendar) else None
        groups = sorted(sketches.groups.values(), key=_natural)
        for index, field in enumerate(self.fields):
            for group in groups:
                yield group.sketches[index].to_row(
                    source=self.source,
                    field=field,
                    group=group.name if self.by else None,
                    window_start=start,
                    window_end=end,
                    partial=partial,
                    confidence=self.confidence,
                    top=self.top,
                    keep_sketches=self.keep_sketches,
                    by=self.by,
                    weight=self.weight,
                    calendar=calendar,
                    where=self.where,
                    repeats=self.repeats,
                    since=since,
                    until=until,
                )


def _natural(group: Group) -> tuple[bool, int, str]:
    """Sorts partition 2 before partition 10, and the special groups last."""
    name = group.name
    return name.startswith("("), len(name) if name.isdigit() else 1000, name
