"""Days, weeks and months of a time zone, as windows. A day may have 23 or 25 hours."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Time = TypeVar("_Time", int, NDArray[np.int64])

_DAY = 86_400_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# 1970-01-01 was this long after a Monday.
_DAYS_SINCE_MONDAY = 3
# Further out, a neighbouring window would leave the years 1 to 9999.
_FIRST_DAY, _LAST_DAY = -719_162 + 62, 2_932_896 - 93


@dataclass(frozen=True)
class Calendar:
    """Window 0 holds 1970-01-01. Weeks start on Monday. It has the methods of a WindowSpec."""

    unit: str
    zone: tzinfo
    # As the user named it.
    zone_name: str

    @property
    def margin(self) -> int:
        return 125 * _DAY

    def last_holding(self, time: _Time) -> _Time:
        days = np.clip(np.atleast_1d(time) // _DAY, _FIRST_DAY, _LAST_DAY)
        low, high = int(days.min()), int(days.max())
        seen = np.arange(low, high + 1) if high - low < 400 else np.unique(days)
        # No zone is a whole day from UTC, so the local window is the one in UTC or next to it.
        near = np.unique(self._index_of_days(seen)[:, None] + np.arange(-1, 2))
        starts = np.array([self.start(index) for index in near.tolist()])
        found = near[np.maximum(np.searchsorted(starts, time, side="right") - 1, 0)]
        return found if isinstance(time, np.ndarray) else int(found)

    def first_ending_after(self, time: _Time) -> _Time:
        return self.last_holding(time)

    def start(self, index: int) -> int:
        return _start(self.unit, self.zone, index)

    def end(self, index: int) -> int:
        return self.start(index + 1)

    def start_of(self, end: int) -> int:
        return self.start(self.last_holding(end - 1))

    def first_end(self, time: int) -> int:
        return self.end(self.last_holding(time))

    def ends(self, first: int, last: int) -> range:
        """Returns the end of a record's one window, or an empty range if it is late for it."""
        return range(self.end(last), self.end(last) + (first <= last))

    def _index_of_days(self, days: NDArray[np.int64]) -> NDArray[np.int64]:
        if self.unit == "month":
            return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return days if self.unit == "day" else (days + _DAYS_SINCE_MONDAY) // 7


@lru_cache(maxsize=2**14)
def _start(unit: str, zone: tzinfo, index: int) -> int:
    if unit == "month":
        day = date(1970 + index // 12, index % 12 + 1, 1)
    else:
        days = index if unit == "day" else 7 * index - _DAYS_SINCE_MONDAY
        day = _EPOCH.date() + timedelta(days)
    # Where the clocks skip midnight this is the moment that they jump, and where they repeat it,
    # the first of the two.
    midnight = datetime(day.year, day.month, day.day, tzinfo=zone)
    return (midnight - _EPOCH) // timedelta(milliseconds=1)
