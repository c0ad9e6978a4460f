import pytest

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.monitor import windowing
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL
from tests.exact_rows import millis


def span(monkeypatch, now, start, end, zone=None):
    monkeypatch.setattr(windowing, "now_millis", lambda: millis(now))
    timing = windowing.make_timing(None, start, end, zone)
    return timing.since, timing.until


@pytest.mark.parametrize(
    ("text", "zone", "expected"),
    [
        ("10:00", None, "2025-03-21T10:00:00Z"),
        ("12:00", None, "2025-03-21T12:00:00Z"),
        ("12:01", None, "2025-03-20T12:01:00Z"),
        ("9:05:30", None, "2025-03-21T09:05:30Z"),
        ("09:05:30.25", None, "2025-03-21T09:05:30.250Z"),
        ("1:30 PM", None, "2025-03-20T13:30:00Z"),
        ("12:30am", None, "2025-03-21T00:30:00Z"),
        ("20:00", "Asia/Tokyo", "2025-03-21T11:00:00Z"),
        ("10:00", "America/New_York", "2025-03-20T14:00:00Z"),
        ("10:00Z", "America/New_York", "2025-03-21T10:00:00Z"),
    ],
)
def test_a_start_is_the_latest_such_time_in_the_zone(monkeypatch, text, zone, expected):
    found = span(monkeypatch, "2025-03-21T12:00:00Z", text, None, zone)
    assert found == (millis(expected), AFTER_ALL)


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("10:00", "10:30", "2025-03-21T10:30:00Z"),
        ("23:00", "01:00", "2025-03-21T01:00:00Z"),
        ("11:00", "11:00", "2025-03-22T11:00:00Z"),
        ("2025-01-05 09:00", "10:00", "2025-01-05T10:00:00Z"),
        ("2h", "11:00", "2025-03-21T11:00:00Z"),
        ("latest", "11:00", "2025-03-22T11:00:00Z"),
        ("earliest", "11:00", "2025-03-21T11:00:00Z"),
        (None, "13:00", "2025-03-20T13:00:00Z"),
    ],
)
def test_an_end_is_the_first_such_time_after_the_start(monkeypatch, start, end, expected):
    since, until = span(monkeypatch, "2025-03-21T12:00:00Z", start, end)
    assert until == millis(expected)
    assert (since == BEFORE_ALL) == (start in (None, "earliest", "latest"))


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        # It came twice that night, and before the second the first is the latest.
        ("2025-10-26T12:00:00Z", "2025-10-26T01:30:00Z"),
        ("2025-10-26T01:00:00Z", "2025-10-26T00:30:00Z"),
        # That night skipped it.
        ("2025-03-30T12:00:00Z", "2025-03-29T01:30:00Z"),
    ],
)
def test_a_change_of_the_clocks_is_followed(monkeypatch, now, expected):
    assert span(monkeypatch, now, "02:30", None, "Europe/Paris")[0] == millis(expected)


@pytest.mark.parametrize("text", ["24:00", "10:60", "13:00pm", "0:30 am"])
def test_a_time_that_no_day_has_is_refused(monkeypatch, text):
    with pytest.raises(UsageError, match="no time of day"):
        span(monkeypatch, "2025-03-21T12:00:00Z", text, None)
