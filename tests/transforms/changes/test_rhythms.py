"""What happens in most cycles is usual, and its absence is a change. An incident is no rhythm."""

import random
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from beam_moments.transforms.rows.row import to_datetime, to_millis
from tests.transforms.changes.traffic import DAY, HOUR, MINUTE, MONDAY, changes, row, traffic

FIVE = 5 * MINUTE
WEEK = 7 * DAY
SEED = 0


def found(level, days, length=FIVE, *, after=0, begin=MONDAY, **policy):
    """Returns each change raised after so many days, as (kind, start, raised at) since `begin`."""
    rows = traffic(level, round(days * DAY / length), length, SEED, begin=begin)
    every = [
        (c.kind, to_millis(c.start) - begin, to_millis(c.raised_at) - begin)
        for c in changes(rows, **policy)
    ]
    return [each for each in every if each[2] > after * DAY]


def assert_raised_in(raised, slots, length):
    assert len(raised) == len(slots), raised
    for (kind, start, at), slot in zip(raised, slots, strict=True):
        assert kind in ("silent", "drop")
        assert slot <= start < at <= slot + length, raised


def local(time, zone="UTC", begin=MONDAY):
    return to_datetime(begin + time).astimezone(ZoneInfo(zone))


@pytest.mark.parametrize("background", [0, 5, 200])
@pytest.mark.parametrize("missed", [[18], [15, 16, 17, 18, 19]])
def test_a_nightly_job_that_does_not_run_is_raised_in_its_slot(background, missed):
    def level(time):
        runs = 2 * HOUR <= time % DAY < 2 * HOUR + 30 * MINUTE and time // DAY not in missed
        return background + 500 * runs

    slots = [day * DAY + 2 * HOUR for day in missed]
    assert_raised_in(found(level, 22, after=4), slots, 30 * MINUTE)


@pytest.mark.parametrize("background", [0, 200])
@pytest.mark.parametrize(("length", "lasts"), [(MINUTE, 2), (FIVE, 10), (FIVE, 30)])
def test_an_hourly_job_that_does_not_run_is_raised(background, length, lasts):
    def level(time):
        runs = 15 * MINUTE <= time % HOUR < (15 + lasts) * MINUTE and time // HOUR != 30
        return background + 500 * runs

    raised = found(level, 1.5, length, after=0.25)
    assert_raised_in(raised, [30 * HOUR + 15 * MINUTE], lasts * MINUTE)


@pytest.mark.parametrize("background", [0, 200])
def test_a_weekly_job_that_does_not_run_is_raised(background):
    def level(time):
        runs = 2 * DAY + 3 * HOUR <= time % WEEK < 2 * DAY + 5 * HOUR and time // WEEK != 5
        return background + 900 * runs

    raised = found(level, 48, HOUR, after=15)
    assert_raised_in(raised, [5 * WEEK + 2 * DAY + 3 * HOUR], 2 * HOUR)


def test_a_job_of_weekdays_is_missed_on_a_monday_and_not_at_weekends():
    def level(time):
        day = time // DAY
        return 200 + 900 * (time % DAY // (30 * MINUTE) == 4 and day % 7 < 5 and day != 21)

    raised = found(level, 27, 15 * MINUTE, after=7)
    assert_raised_in(raised, [21 * DAY + 2 * HOUR], 30 * MINUTE)


def test_a_job_that_is_retired_stops_being_missed():
    def level(time):
        return 200 + 900 * (time % DAY // HOUR == 2 and time < 30 * DAY)

    raised = found(level, 70, HOUR, after=4)
    assert {kind for kind, _, _ in raised} == {"drop"}
    assert max(at for _, _, at in raised) < 36 * DAY


@pytest.mark.parametrize("days", [(8, 15), (15, 22), (14, 16, 19), (7, 9, 12), (10, 11, 12)])
@pytest.mark.parametrize(("outage", "kind"), [(0, "silent"), (5, "drop")])
def test_an_outage_does_not_vouch_for_the_next(days, outage, kind):
    def level(time):
        return outage if time // DAY in days and 10 <= time % DAY // HOUR < 14 else 50

    raised = found(level, 28, HOUR)
    assert [(each[0], each[1] // DAY) for each in raised] == [(kind, day) for day in days]


def office_hours_with_holidays(time):
    day, hour = time // DAY, time % DAY // HOUR
    off = day % 7 >= 5 or day in (17, 24) or (day == 31 and 10 <= hour < 16)
    return 60 if 9 <= hour < 17 and not off else 10


def test_holidays_do_not_vouch_for_a_fall():
    raised = found(office_hours_with_holidays, 35, HOUR, after=14)
    assert [(kind, start // DAY) for kind, start, _ in raised] == [
        ("drop", day) for day in (17, 24, 31)
    ]


def test_nothing_is_raised_for_a_fall_on_a_day_off():
    days_off = frozenset(date(2025, 1, 6) + timedelta(day) for day in (17, 24))
    raised = found(office_hours_with_holidays, 35, HOUR, after=14, days_off=days_off)
    assert_raised_in(raised, [31 * DAY + 10 * HOUR], 4 * HOUR)


@pytest.mark.parametrize("first", [date(2025, 2, 24), date(2025, 9, 22)])
def test_rhythms_follow_the_clocks_of_their_zone(first):
    begin = to_millis(datetime(first.year, first.month, first.day, tzinfo=UTC))

    def level(time):
        now = local(time, "Europe/Berlin", begin)
        return 100 if now.weekday() < 5 and 8 <= now.hour < 18 else 20

    assert found(level, 44, 15 * MINUTE, after=15, begin=begin, timezone="Europe/Berlin") == []
    assert found(level, 44, 15 * MINUTE, after=15, begin=begin, timezone="UTC") != []


@pytest.mark.parametrize("background", [0, 200])
@pytest.mark.parametrize("spread", [90, 180])
def test_a_batch_may_drift_but_not_to_another_time_or_size(background, spread):
    chance = random.Random(SEED)
    starts = [HOUR + chance.randrange(spread) * MINUTE for _ in range(25)]

    def level(time):
        day, now = divmod(time, DAY)
        # The minutes of this window that the batch runs in.
        overlap = min(starts[day] + 10 * MINUTE, now + FIVE) - max(starts[day], now)
        batch = 2000 * max(overlap, 0) / FIVE * (5 if day == 18 else day != 22)
        return background + batch + 2000 * (day == 14 and now // (10 * MINUTE) == 84)

    raised = [(kind, start // DAY) for kind, start, _ in found(level, 25, after=5)]
    assert raised == [("surge", 14), ("surge", 18), ("drop" if background else "silent", 22)]


@pytest.mark.parametrize("last", [False, True])
def test_a_monthly_peak_is_usual_after_the_second(last):
    def level(time):
        now = local(time)
        peak = (now + timedelta(hours=6 * last)).day == 1 and now.hour // 6 == 3 * last
        return 1000 if peak and not (last and now.day == 1) else 200

    raised = found(level, 220, HOUR)
    assert [kind for kind, _, _ in raised] == ["surge", "surge"]
    assert raised[-1][2] < 60 * DAY


def test_a_sparse_series_falls_silent_too():
    raised = found(lambda time: 0 if 9 * DAY <= time < 9.5 * DAY else 0.7, 11, after=1)
    assert [kind for kind, _, _ in raised] == ["silent"]
    assert 9 * DAY < raised[0][2] < 9.5 * DAY


def test_the_short_first_window_of_a_batch_is_no_collapse():
    sizes = {day * 288 + 30 + day % 3: 200 if day == 9 else 2000 for day in range(12)}
    sizes |= {at + 1: 2000 for at in sizes}
    rows = [row(at, dict.fromkeys(map(str, range(n)), 1), FIVE) for at, n in sizes.items()]
    assert [c.kind for c in changes(rows) if to_millis(c.start) > MONDAY + 5 * DAY] == []


def test_a_busy_day_that_runs_late_is_raised_each_time():
    late = (99, 101, 106)

    def level(time):
        return 900 if 9 <= time % DAY / HOUR < (19 if time // DAY in late else 17.5) else 150

    raised = found(level, 108, 30 * MINUTE, after=3)
    assert [(kind, start // DAY) for kind, start, _ in raised] == [("surge", day) for day in late]


def test_a_job_may_vary_in_size():
    def level(time):
        size = random.Random(time // DAY).uniform(1100, 2900)
        return 200 + size * (time % DAY // HOUR == 2)

    assert found(level, 30, after=3) == []


def test_drops_in_noisy_traffic_do_not_widen_what_is_usual():
    chance, starts = random.Random(SEED), [400 + 131 * n for n in range(12)]

    def level(time):
        low = any(at <= time // FIVE < at + 10 for at in starts)
        return 2000 * chance.lognormvariate(0, 0.2) * (0.22 if low else 1)

    assert [kind for kind, _, _ in found(level, 7)] == ["drop"] * len(starts)


def test_empty_windows_by_chance_do_not_excuse_an_outage():
    outages = [(8 + 2 * n) * DAY + 5 * n * HOUR for n in range(4)]
    raised = found(lambda t: 0 if any(at <= t < at + HOUR for at in outages) else 4, 16, after=2)
    assert [kind for kind, _, _ in raised] == ["silent"] * len(outages)


@pytest.mark.parametrize("length", [FIVE, HOUR])
@pytest.mark.parametrize(("night", "day"), [(0, 0), (50, 350), (50, 5000)])
def test_a_missed_job_is_raised_whatever_the_day_brings(length, night, day):
    def level(time):
        runs = 2 * HOUR <= time % DAY < 2 * HOUR + 30 * MINUTE and time // DAY != 18
        return (day if 5 <= time % DAY // HOUR < 20 else night) + 500 * runs

    raised = found(level, 21, length, after=4)
    assert_raised_in(raised, [18 * DAY + 2 * HOUR], max(length, 30 * MINUTE))


def test_a_missed_jobs_silence_ends_when_it_runs_again():
    def level(time):
        return 500 * (time % DAY // (30 * MINUTE) == 4 and time // DAY not in (10, 11))

    *_, first, second = changes(traffic(level, 14 * 288, FIVE))
    assert first.text.startswith("Still silent after a day: ")
    assert (second.text[:7], to_millis(second.end) - MONDAY) == ("Ended: ", 12 * DAY + 2 * HOUR)


@pytest.mark.parametrize("length", [15 * MINUTE, HOUR])
def test_holidays_in_the_first_two_weeks_do_not_vouch_either(length):
    def level(time):
        day, hour = time // DAY, time % DAY // HOUR
        off = day % 7 >= 5 or day in (3, 10) or (day == 17 and 10 <= hour < 16)
        return 60 if 9 <= hour < 17 and not off else 10

    assert_raised_in(found(level, 19, length, after=14), [17 * DAY + 10 * HOUR], 3 * HOUR)


def test_a_sparse_series_may_have_empty_nights():
    assert found(lambda time: 1.0 * (time % DAY > 12 * HOUR), 9, after=3) == []


@pytest.mark.parametrize(
    "minutes",
    [[(120, 150), (120, 80), (120, 170)], [(90,), (150,), (120,)]],
    ids=["among other bursts", "only roughly"],
)
def test_bursts_that_happen_to_line_up_on_a_few_nights_are_no_job(minutes):
    def level(time):
        day, minute = time // DAY, time % DAY // (10 * MINUTE) * 10
        by_day = 480 <= minute < 1200 and random.Random(day * DAY + minute).random() < 0.2
        return 200 + 900 * (by_day or (day < len(minutes) and minute in minutes[day]))

    falls = [start for kind, start, _ in found(level, 5) if kind != "surge"]
    assert [start for start in falls if start % DAY < 6 * HOUR] == []
