"""The rhythms that traffic can have, and when their earlier cycles were on the local calendar."""

from calendar import monthrange
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from beam_moments.transforms.decoding.times.zones import find_zone

MINUTE, HOUR, DAY, WEEK = 60_000, 3_600_000, 86_400_000, 604_800_000
MONTH = 31 * DAY


class Period(NamedTuple):
    """One store of slots. Saved state names its pages by `name`."""

    name: str
    length: int
    # The shortest slot. Shorter windows share one, which bounds the memory.
    finest: int
    # The number of past periods that are remembered.
    kept: int
    # The furthest that something may come from its usual time.
    drift: int
    # What runs more often than this in a period belongs to a shorter one.
    most_runs: int

    def width(self, window: int) -> int:
        """Returns the width of a slot, or 0 if windows are too long to show this period."""
        return max(window, self.finest) if window <= min(self.length // 2, 3 * DAY) else 0


PERIODS = (
    Period("hour", HOUR, MINUTE, 12, 10 * MINUTE, 12),
    Period("day", DAY, 5 * MINUTE, 7, 3 * HOUR, 18),
    Period("week", WEEK, 30 * MINUTE, 4, 3 * HOUR, 4),
    Period("month", MONTH, 2 * HOUR, 3, 4 * HOUR, 2),
)
# A weekend's cycles are earlier Saturdays and Sundays. Months are counted from either end.
HOURS, DAYS, WEEKENDS, WEEKS, MONTH_STARTS, MONTH_ENDS = RHYTHMS = range(6)
# For each rhythm, the index of its period.
PERIOD_OF = (0, 1, 2, 2, 3, 3)


class Cycles(NamedTuple):
    """When the same local time was in earlier cycles."""

    # For each rhythm, how many slots ago, with the latest first.
    lags: tuple[tuple[int, ...], ...]
    # On a weekday, the daily lags that lead to a weekend.
    weekend_lags: frozenset[int]


def cycles_at(moment: int, zone: str, window: int) -> Cycles:
    """`moment` is in epoch milliseconds, and `window` is the length of the series' windows."""
    # Clocks and dates change only on the quarter hour.
    return _cycles(moment - moment % (15 * MINUTE), zone, window)


def local_date(moment: int, zone: str) -> date:
    return _local(moment, zone).date()


@lru_cache(256)
def _cycles(moment: int, zone: str, window: int) -> Cycles:
    now = _local(moment, zone)
    hour, day, week, month = PERIODS

    def lags(period: Period, days: list[int]) -> tuple[int, ...]:
        width = period.width(window)
        ago = (now.timestamp() - (now - timedelta(days=n)).timestamp() for n in days)
        return tuple(round(seconds * 1000 / width) for seconds in ago) if width else ()

    width = hour.width(window)
    hours = tuple(round(n * HOUR / width) for n in range(1, hour.kept + 1)) if width else ()
    weekends = [n for n in range(2, 7 * week.kept + 1) if (now.weekday() - n) % 7 >= 5]
    from_start, from_end, back = [], [], 0
    later = monthrange(now.year, now.month)[1]
    for n in range(1, month.kept + 1):
        year, number = divmod(now.year * 12 + now.month - 1 - n, 12)
        days = monthrange(year, number + 1)[1]
        back += days
        if now.day <= days:
            from_start.append(back)
        if later - now.day < days:
            from_end.append(back - days + later)
    at_weekend = now.weekday() >= 5
    return Cycles(
        (
            hours,
            lags(day, list(range(1, day.kept + 1))),
            lags(week, weekends if at_weekend else []),
            lags(week, [7 * n for n in range(1, week.kept + 1)]),
            lags(month, from_start),
            lags(month, from_end),
        ),
        frozenset(lags(day, [] if at_weekend else [now.weekday() + 1, now.weekday() + 2])),
    )


def _local(moment: int, zone: str) -> datetime:
    # A wild timestamp still gets a date that has months before it.
    seconds = min(max(moment // 1000, -(2**35)), 2**37)
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)).astimezone(
        find_zone(zone)
    )
