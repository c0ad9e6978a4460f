"""Time zones by name, by offset and by abbreviation."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Setting

# Hours east of Greenwich. CST, IST, BST and others that name several zones are left out.
ABBREVIATIONS = {
    name: hours
    for hours, names in (
        (0, "Z UT UTC GMT WET"),
        (1, "CET WEST"),
        (2, "CEST EET"),
        (3, "EEST"),
        (9, "JST KST"),
        (10, "AEST"),
        (11, "AEDT"),
        (12, "NZST"),
        (13, "NZDT"),
        (-4, "EDT"),
        (-5, "EST"),
        (-6, "MDT"),
        (-7, "MST PDT"),
        (-8, "PST"),
    )
    for name in names.split()
}


def find_zone(name: str | None) -> tzinfo:
    if name is None or name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise UsageError(
            f"{Setting('timezone')} {name!r} is not a time zone. "
            "Give a name such as Europe/Berlin, or an offset such as +02:00."
        ) from None
