"""The recent windows of one source and field, as the page and /metrics read them."""

import heapq
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec

from beam_moments.pipelines.outputs.window_names import zone_offset
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.rows.row import Row, Skipped, to_datetime
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import MAX_SLIDES, Windows, WindowSpec

_decode = msgspec.json.Decoder(Row).decode


class ChartSeries(NamedTuple):
    """Rows that belong on one chart. A results topic may mix the output of several jobs."""

    source: str
    field: str
    # Milliseconds; 0 without a window. For a calendar's windows, which differ, the usual length.
    length: int
    grouped: bool
    # Empty unless the windows are a calendar's: day, week or month, and its zone.
    calendar: str = ""
    timezone: str = ""
    where: tuple[str, ...] = ()

    @classmethod
    def of(cls, row: Row) -> "ChartSeries":
        return cls.around(Series.of(row))

    @classmethod
    def around(cls, series: Series) -> "ChartSeries":
        source, field, group, length, calendar, timezone, where = series
        return cls(source, field, length, group is not None, calendar, timezone, where)

    @property
    def name(self) -> str:
        """Returns the name of this series in the page's URL."""
        return msgspec.json.encode(self[: 7 if self.where else 6 if self.calendar else 4]).decode()

    def holds(self, series: Series) -> bool:
        """Whether it is this one, or one of its groups, or the sum of them."""
        return self.series(series.group) == series and (self.grouped or series.group is None)

    def series(self, group: str | None) -> Series:
        windows = self.length, self.calendar, self.timezone
        return Series(self.source, self.field, group, *windows, self.where)


class RowFigures(NamedTuple):
    """The figures of a row that are needed without decoding it."""

    start: int
    end: int
    partial: bool
    records: int
    # The count of the first top key.
    hottest: float

    @classmethod
    def of(cls, row: Row) -> "RowFigures":
        return cls(*row.span, row.partial, row.records, row.top[0].count if row.top else 0)


class Entry(NamedTuple):
    """A row without its sketches. It is kept as JSON: smaller than objects, and of known size."""

    json: bytes
    skipped: Skipped
    reading: RowFigures

    @classmethod
    def of(cls, row: Row) -> "Entry":
        slim = msgspec.structs.replace(row, sketch=None, estimator_sketches=None)
        return cls(slim.to_json(), row.skipped, RowFigures.of(row))

    def row(self) -> Row:
        return _decode(self.json)


Window = dict[str | None, Entry]


@dataclass(frozen=True)
class RecentRows:
    """A snapshot of one series' windows, which can be read without the board's lock."""

    stream: ChartSeries
    # By start in epoch milliseconds, oldest first; rows without a window are under 0.
    windows: dict[int, Window]
    # The start of the latest window that memory had no room for. An older one may still be here.
    dropped: int | None = None
    # False once its source has been deleted or left out. It then has no metrics.
    watched: bool = True

    @property
    def newest(self) -> int:
        return next(reversed(self.windows))

    @property
    def end(self) -> int:
        return end_of(self.windows[self.newest])

    def described(self) -> dict[str, Any]:
        """Returns what the page needs to name the series, and to write its times."""
        offset = zone_offset(to_datetime(self.newest), self.stream.timezone or None)
        named = {"name": self.stream.name, "offset": 1000 * offset.total_seconds()}
        return named | self.stream._asdict()

    @cached_property
    def starts(self) -> list[int]:
        """Returns the starts from which on no window has been dropped."""
        whole = [each for each in self.windows if self.dropped is None or each > self.dropped]
        return whole or [self.newest]

    @cached_property
    def spec(self) -> Windows:
        """Returns the windows that its rows are of. Rows do not state their slide."""
        stream = self.stream
        if stream.calendar:
            # A stored row may name a zone that is not known here.
            with suppress(UsageError):
                return Calendar(stream.calendar, find_zone(stream.timezone), stream.timezone)
        length = max(stream.length, 1)
        period = min([length, *(b - a for a, b in pairwise(self.windows))])
        if stream.calendar or length > MAX_SLIDES * period:
            period = length
        return WindowSpec(length, period, self.newest % period)


def newest_complete(windows: dict[int, Window]) -> int | None:
    """Returns the start of the latest window that has a complete row."""
    for start in sorted(windows, reverse=True):
        if not all(entry.reading.partial for entry in windows[start].values()):
            return start
    return None


def end_of(window: Window) -> int:
    return next(iter(window.values())).reading.end


def records_in(window: Window) -> int:
    return sum(entry.reading.records for entry in window.values())


def busiest(window: Window, limit: int) -> list[str | None]:
    return heapq.nsmallest(
        limit, window, key=lambda group: (-window[group].reading.records, group or "")
    )


def skipped_in(rows: Collection[Entry] | Collection[Row]) -> dict[str, int]:
    return {
        reason: sum(getattr(row.skipped, reason) for row in rows)
        for reason in Skipped.__struct_fields__
    }
