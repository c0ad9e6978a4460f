"""Times in epoch milliseconds, as datetimes and as text."""

from datetime import UTC, datetime, timedelta, tzinfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def to_datetime(millis: int) -> datetime:
    return _EPOCH + millis * _MILLISECOND


def to_millis(moment: datetime) -> int:
    return (moment - _EPOCH) // _MILLISECOND


def local_time(millis: int, zone: tzinfo) -> str:
    """Returns a time in epoch milliseconds as the options take it, such as 2025-03-21 10:05."""
    try:
        moment = to_datetime(millis).astimezone(zone).replace(tzinfo=None)
    except OverflowError:
        # In this zone it is outside the years 1 to 9999.
        return str(millis)
    precision = "milliseconds" if millis % 1000 else "seconds" if moment.second else "minutes"
    return moment.isoformat(" ", precision)
