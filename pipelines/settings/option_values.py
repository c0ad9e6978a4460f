"""Reads the values of options. A parser raises ValueError with words that follow the value."""

import math
import re
from collections.abc import Callable
from datetime import date, timedelta

from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.durations import CALENDAR_UNITS, duration, duration_text

# A number such as 1.500, which is 1500 in much of the world.
POINT_OR_THOUSANDS = r"[1-9]\d{0,2}\.\d{3}"


def length(text: str) -> int:
    if (millis := duration(text)) == 0:
        raise ValueError("must be longer than zero")
    return millis


def window_length(text: str) -> int | str:
    """Milliseconds, or a unit of the calendar."""
    if (unit := text.strip().lower()) in CALENDAR_UNITS:
        return unit
    try:
        return length(text)
    except ValueError as error:
        raise ValueError(f"{error}, or give {', '.join(CALENDAR_UNITS)}") from None


def window_text(window: int | str) -> str:
    return window if isinstance(window, str) else duration_text(window)


def profile_sizes(text: str) -> tuple[tuple[str, int], ...]:
    found = [
        re.fullmatch(r"\s*(sample|heavy)\s*=\s*(\d{1,12})\s*", s) for s in text.lower().split(",")
    ]
    sizes = {match[1]: int(match[2]) for match in found if match}
    if len(sizes) < len(found):
        raise ValueError("must be like sample=1024,heavy=512, with either size or both")
    return tuple(sizes.items())


def duration_or_off(text: str) -> int | None:
    return None if text.lower() == "off" else duration(text)


def zone(text: str) -> str:
    try:
        find_zone(text)
    except UsageError:
        raise ValueError(
            "is not a time zone. Give a name such as Europe/Berlin, or an offset such as +02:00."
        ) from None
    return text


def day(text: str) -> date:
    # It loads Arrow, which --help is not to wait for.
    from beam_moments.transforms.decoding.times.reading import parse_moment

    try:
        days, rest = divmod(parse_moment(text, None), duration("1d"))
    except UsageError:
        rest = 1
    if rest:
        raise ValueError(
            "is not a date that can be read in only one way. Write it like 2024-12-25."
        )
    return date(1970, 1, 1) + timedelta(days)


def record_count(text: str) -> float:
    if re.fullmatch(POINT_OR_THOUSANDS, text.strip()):
        raise ValueError("could have a decimal mark or a thousands separator: write only digits")
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ValueError("must be a number of records, 0 or more")


def byte_size(text: str) -> int:
    """Bytes, from a number with a unit: 1MB is 1,000,000, and 1MiB is 1,048,576."""
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?", text.strip().lower())
    if found:
        power = " kmgt".index(found[2] or " ")
        if (size := round(float(found[1]) * (1024 if found[3] else 1000) ** power)) >= 10_000:
            return int(size)
    raise ValueError("must be a size of at least 10kB, such as 200MB or 4GB")


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,20}", text.strip()) or not least <= int(text) <= most:
            raise ValueError(f"must be a whole number from {least:,} to {most:,}")
        return int(text)

    return parse


def between(low: float, high: float, *, closed: bool = False) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low < float(text) < high or (closed and float(text) == high):
                return float(text)
        except ValueError:
            pass
        raise ValueError(
            f"must be a number above {low:g} and {'at most' if closed else 'below'} {high:g}"
        )

    return parse


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return text.lower()

    return parse
