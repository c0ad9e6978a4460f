"""The rows that each release stores in its history. The frozen samples depend on them."""

import msgspec

from beam_moments.transforms.rows.row import Row, to_datetime, to_millis

MINUTE, WHOLE, NOTABLE = 60_000, 32, 101
# A multiple of 1,024 minutes, so that minute 0 is kept.
FIRST = 27_900 * 1024 * MINUTE
# The last window is partial. The thinning that it sets off is the release's last.
LAST = 448
OUTAGES = range(43, 93), range(250, 275), range(350, 361), range(430, 431)
MINUTES = [n for n in range(LAST + 1) if not any(n in outage for outage in OUTAGES)]
GROUPS = {"orders": [None], "clicks": ["eu", "us"]}
# The windows of a source that is too young to have been thinned. The first has a long life.
YOUNG = 432, 440, 441


def row(minute, source, group):
    records = 1000 + minute * 37 % 101 + len(group or "")
    # The classes of a row's parts have other names in other releases.
    fields = {
        "schema": 1,
        "source": source,
        "field": "user",
        "group": group,
        "window_start": to_datetime(FIRST + minute * MINUTE),
        "window_end": to_datetime(FIRST + (minute + 1) * MINUTE),
        "partial": minute == LAST,
        "records": records,
        "skipped": {},
        "confidence": 0.95,
        "estimates": {
            "f0": {"value": minute + 50.5, "lower": minute, "upper": minute + 52, "exact": False},
            "f1": {"value": records, "lower": records, "upper": records, "exact": True},
        },
        "top": [{"key": f"{group}-{minute}", "count": 20, "lower": 19, "upper": 21}],
    }
    return msgspec.convert(fields, Row)


def window(minute):
    return [row(minute, source, group) for source in GROUPS for group in GROUPS[source]]


def minute_of(each):
    return (to_millis(each.window_start) - FIRST) // MINUTE
