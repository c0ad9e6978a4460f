"""Rows made by exact counting, for testing what displays them."""

import math
import urllib.error
import urllib.request
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from beam_moments.transforms.rows.row import Row, RowEstimate, RowTopKey, Skipped, to_datetime

MINUTE = 60_000
NOON = 1_700_049_600_000  # 2023-11-15T12:00:00Z
MARKUP = "</script><img src=x onerror=console.error(1)>"
# Different texts that are easily shown alike.
LOOKALIKES = [
    *("ann", "ann ", " ann", "ann\u00a0", "a\u200bnn", "an\u00adn", "ann\ufe0f", "ann\u3164"),
    *("\u0430nn", "a b", "a  b", "a\nb", "a\\nb", "a\\x0ab", "ann\\x20", "\u00e9", "e\u0301"),
    *("", '""', "(empty)", " "),
    *("x" * 300 + middle + "x" * 300 for middle in "12"),
    *("日" * 40 + middle + "日" * 40 for middle in "12"),
]


def at(minute):
    """A clock that stands at this minute after noon."""
    return lambda: (NOON + minute * MINUTE) / 1000


def flat(keys=100, each=10):
    return {f"user-{n}": each for n in range(keys)}


def row(minute=0, counts=None, *, length=MINUTE, error=0.0, top=10, **changes):
    """`error` makes the estimates inexact, with bounds that far to either side."""
    counts = flat() if counts is None else counts
    total = sum(counts.values())
    f2 = sum(count**2 for count in counts.values())
    values = {
        "f0": len(counts),
        "f2": f2,
        "f3": sum(count**3 for count in counts.values()),
        "f_inf": max(counts.values(), default=0),
        "entropy": -sum(count / total * math.log2(count / total) for count in counts.values()),
        "effective_keys": total**2 / f2 if f2 else 0,
    }
    estimates = {"f1": RowEstimate(total, total, total, True)} | {
        name: RowEstimate(value, value * (1 - error), value * (1 + error), not error)
        for name, value in values.items()
    }
    leaders = sorted(counts.items(), key=lambda item: -item[1])[:top]
    start = NOON + round(minute * MINUTE)
    fields = {
        "schema": 1,
        "source": "orders",
        "field": "user",
        "group": None,
        "window_start": to_datetime(start) if length else None,
        "window_end": to_datetime(start + length) if length else None,
        "partial": False,
        "records": total,
        "skipped": Skipped(),
        "confidence": 0.95,
        "estimates": estimates,
        "top": [RowTopKey(key, n, n * (1 - error), n * (1 + error)) for key, n in leaders],
    }
    return Row(**fields | changes)


def hot_rows(key="bot", **changes):
    """Twenty flat minutes, and two in which `key` has half the records."""
    return [row(n, flat() | ({key: 1000} if n >= 20 else {}), **changes) for n in range(22)]


def signed_row(minute=0, net=-5):
    estimates = {"f1": RowEstimate(net, net, net, True), "f2": RowEstimate(90, 80, None, False)}
    return row(minute, estimates=estimates, top=0)


def fetch(url, **headers):
    """The status and text of a reply, asked for directly whatever proxy is configured."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def calendar_row(unit, first, after, zone="America/New_York", **changes):
    """From the midnight that starts one local date to that of another."""
    start, end = (
        datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
        for day in (first, after)
    )
    return row(window_start=start, window_end=end, window=unit, timezone=zone, **changes)


def spring_days(**changes):
    """New York's 10 March 2024 had 23 hours."""
    return [
        calendar_row("day", f"2024-03-{day:02}", f"2024-03-{day + 1:02}", **changes)
        for day in range(8, 13)
    ]
