"""A change in traffic, and the series that it belongs to."""

from datetime import datetime
from typing import Any, Literal, NamedTuple

import msgspec

from beam_moments.transforms.rows.row import Row, to_millis

Kind = Literal["hot_key", "flood", "collapse", "surge", "drop", "silent", "missing", "unreadable"]

_SCHEMA = 1
_ALL_GROUPS = "\0"
_USUAL_DAYS = {"day": 1, "week": 7, "month": 30}


class Series(NamedTuple):
    """Identifies the rows of one source, field, group, filter and kind of window."""

    source: str
    field: str
    group: str | None
    # The window's length in milliseconds, or 0 without one. Calendar windows get a typical length.
    length: int
    # For calendar windows: day, week or month, and the time zone. Otherwise empty.
    calendar: str = ""
    timezone: str = ""
    where: tuple[str, ...] = ()

    @classmethod
    def of(cls, row: Row) -> "Series":
        name, where = (row.source, row.field, row.group), row.conditions
        if row.window_start is None or row.window_end is None:
            return cls(*name, 0, where=where)
        if row.window in _USUAL_DAYS:
            length = _USUAL_DAYS[row.window] * 86_400_000
            return cls(*name, length, row.window, row.timezone or "UTC", where)
        length = to_millis(row.window_end) - to_millis(row.window_start)
        return cls(*name, length, where=where)

    @property
    def total(self) -> "Series":
        """The series in which the detector sums the records of this one's groups."""
        return self._replace(group=_ALL_GROUPS)

    @property
    def is_total(self) -> bool:
        return self.group == _ALL_GROUPS

    def stored(self) -> Any:
        """Returns it as state holds it, with `where` only if there is a filter."""
        return self if self.where else self[:-1]


class Change(msgspec.Struct, frozen=True, kw_only=True):
    """One incident. `value` and `usual` are as they were when it was raised.

    They are shares for `hot_key` and `missing`, distinct keys for `flood` and `collapse`, and
    records for the rest.
    """

    series: Series
    kind: Kind
    key: str | None
    start: datetime
    raised_at: datetime
    end: datetime | None = None
    value: float
    usual: float
    text: str

    @property
    def identity(self) -> tuple[Series, datetime, Kind]:
        """Identifies the change, both while it lasts and after it has ended."""
        return self.series, self.raised_at, self.kind

    def to_dict(self) -> dict[str, Any]:
        """Returns the public form, ready for JSON."""
        plain: dict[str, Any] = msgspec.to_builtins(self)
        source, field, group = plain.pop("series")[:3]
        if self.series.where:
            plain["where"] = list(self.series.where)
        return {"schema": _SCHEMA, "source": source, "field": field, "group": group, **plain}
