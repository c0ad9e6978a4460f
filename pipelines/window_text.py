"""Windows and their lengths, as they are written in messages and labels."""

from datetime import UTC, datetime

_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}


def length_text(millis: int) -> str:
    """As --window takes it, in the largest unit that fits exactly."""
    for unit, size in _UNITS.items():
        if millis % size == 0:
            return f"{millis // size}{unit}"
    return f"{millis}ms"


def span_text(start: datetime | None, end: datetime | None) -> str:
    if start is None or end is None:
        return "no window"
    return f"{_moment(start)} to {_moment(end)}"


def _moment(moment: datetime) -> str:
    precision = "milliseconds" if moment.microsecond else "seconds"
    return moment.astimezone(UTC).replace(tzinfo=None).isoformat(timespec=precision) + "Z"
