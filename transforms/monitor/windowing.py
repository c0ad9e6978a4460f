"""Turns the settings about time into windows and a span."""

import logging
from datetime import UTC

from beam_moments.transforms.decoding.times.reading import parse_moment
from beam_moments.transforms.decoding.times.time_of_day import time_of_day
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.kafka.client.clock import now_millis
from beam_moments.transforms.text.durations import duration
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    Timing,
    Windows,
    WindowSpec,
)

# The window of a job that follows its topics, unless it is given one.
LIVE_WINDOW = 60_000

_DAY, _WEEK = duration("1d"), duration("1w")
_USUAL_LENGTHS = {"day": "1d", "week": "7d", "month": "30d"}
_WINDOW, _EVERY = Setting("window"), Setting("every")

_log = logging.getLogger(__name__)


def make_windows(
    window: int | str | None, every: int | None, timezone: str | None
) -> Windows | None:
    """`window` is milliseconds or a unit of the calendar, and `every` is its slide."""
    zone = find_zone(timezone)
    if every and isinstance(window, str):
        template = (
            "{} follows the calendar, and {} slides only a window of one length. "
            "Use {}, which is aligned in UTC."
        )
        instead = Setting("window", _USUAL_LENGTHS[window])
        raise SettingsError(Message(template, Setting("window", window), _EVERY, instead))
    if every and window is None:
        template = "{} slides a window of one length: add {}, such as 1h or 1d"
        raise SettingsError(Message(template, _EVERY, _WINDOW))
    if every == 0:
        raise SettingsError(Message("{} must be longer than zero", _EVERY))
    if window is None:
        return None
    if isinstance(window, str):
        return Calendar(window, zone, timezone or "UTC")
    if window == _WEEK and not every:
        template = "a window of 1w starts on a Thursday in UTC; {} starts on Monday"
        _log.warning("%s", Message(template, Setting("window", "week")))
    if window == _DAY and not every and zone != UTC:
        template = "a window of 1d starts at midnight in UTC; {} follows {}"
        _log.warning("%s", Message(template, Setting("window", "day"), timezone))
    if every and every % _DAY == 0 and zone != UTC:
        template = "with {}, windows start at midnight in UTC, not in {}"
        _log.warning("%s", Message(template, _EVERY, timezone))
    try:
        return WindowSpec(window, every or window)
    except ValueError as error:
        raise SettingsError(Message("{} and {}: {}", _WINDOW, _EVERY, error)) from None


def make_timing(
    windows: Windows | None, start: str | None, end: str | None, timezone: str | None
) -> Timing:
    if (end or "").lower() == "earliest":
        template = "{} would read nothing: give latest, a time or an age"
        raise SettingsError(Message(template, Setting("end", "earliest")))
    since = moment_of(start, timezone, BEFORE_ALL)
    begins = now_millis() if (start or "").lower() == "latest" else since
    until = moment_of(end, timezone, AFTER_ALL, after=None if begins == BEFORE_ALL else begins)
    if since >= until:
        raise SettingsError(
            Message("{} is not before {}", Setting("start", start), Setting("end", end))
        )
    return Timing(windows, since, until)


def moment_of(
    text: str | None,
    timezone: str | None,
    unbounded: int,
    *,
    after: int | None = None,
    up_to: int | None = None,
) -> int:
    """Returns the epoch milliseconds of a time or an age; `unbounded` for earliest and latest.

    A time of day is the first one `after` a moment, or else the last `up_to` one, by default now.
    """
    if text is None or text.lower() in ("earliest", "latest"):
        return unbounded
    near = next(each for each in (after, up_to, now_millis()) if each is not None)
    moment = time_of_day(text, find_zone(timezone), near, after=after is not None)
    if moment is not None:
        return moment
    try:
        age = duration(text) if not text.isdigit() else None
    except ValueError:
        age = None
    return parse_moment(text, timezone) if age is None else now_millis() - age
