"""Durations as text."""

import re

_UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_SPAN = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d|w)\s*")
CALENDAR_UNITS = ("day", "week", "month")
_LONGEST = 36_600 * _UNITS["d"]


def duration(text: str) -> int:
    """Milliseconds, from text such as `90s` or `1h30m`."""
    # A capital M would more likely mean months than minutes.
    lowered = text.strip() if "M" in text else text.strip().lower()
    if lowered == "0":
        return 0
    if not lowered or _SPAN.sub("", lowered):
        raise ValueError("is not a duration; write it like 500ms, 10s, 5m, 1h or 1d")
    millis = round(sum(float(count) * _UNITS[unit] for count, unit in _SPAN.findall(lowered)))
    if millis > _LONGEST:
        raise ValueError("is longer than the limit of 100 years")
    return millis


def duration_text(millis: int) -> str:
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if millis % _UNITS[unit] == 0)
    return f"{millis // _UNITS[unit]}{unit}"


def rough_duration(seconds: float) -> str:
    """Words a length of time to two or three digits, as in 3.5 hours."""
    units = ((86_400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "seconds"))
    return f"{seconds / size:{'.2g' if seconds < 9.95 * size else ',.0f'}} {unit}"
