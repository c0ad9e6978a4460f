"""A time with no date, such as 10:20, as typed for the start or the end of a span."""

import re
from datetime import UTC, datetime, time, timedelta, tzinfo

from beam_moments.transforms.errors import UsageError

_TIME = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(\.\d{1,6})?)? ?([ap]m)?(z| utc)?", re.IGNORECASE)


def time_of_day(text: str, zone: tzinfo, near: int, *, after: bool) -> int | None:
    """Returns its first occurrence after `near`, or else its last one up to `near`.

    Times are in epoch milliseconds. It returns None if the text is anything else.
    """
    if not (found := _TIME.fullmatch(text.strip())):
        return None
    hour, minute, second, fraction, half, utc = found.groups("")
    hours, zone = int(hour), UTC if utc else zone
    if half and 1 <= hours <= 12:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    elif half:
        hours = 24
    try:
        wanted = time(hours, int(minute), int(second or 0), round(float(fraction or 0) * 1e6))
    except ValueError:
        raise UsageError(f"{text!r} is no time of day. Write one from 00:00 to 23:59.") from None
    today, moments = datetime.fromtimestamp(near / 1000, zone).date(), []
    for days in range(-2, 3):
        # When the clocks change, a time comes twice or not at all.
        for fold in (0, 1):
            seconds = datetime.combine(
                today + timedelta(days), wanted.replace(fold=fold), zone
            ).timestamp()
            if datetime.fromtimestamp(seconds, zone).time() == wanted:
                moments.append(round(seconds * 1000))
    if after:
        return min(each for each in moments if each > near)
    return max(each for each in moments if each <= near)
