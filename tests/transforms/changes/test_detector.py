"""Incidents of known kind, key and time are planted in steady or rhythmic traffic."""

import math
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from msgspec.structs import replace

from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.rows.row import RowEstimate, RowTopKey
from tests.transforms.changes.traffic import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    accounts,
    changes,
    hot,
    outline,
    row,
    story,
    traffic,
    window_of,
)

INCIDENTS = {
    "hot_key": hot,
    "surge": lambda at: accounts(at, 2400),
    "drop": lambda at: accounts(at, 120),
    "flood": lambda at: accounts(at) | {f"new{at}-{n}": 1 for n in range(300)},
    "collapse": lambda at: accounts(at, keys=4),
    "silent": lambda at: {},
}


@pytest.mark.parametrize("length", [SECOND, 7 * MINUTE, DAY])
@pytest.mark.parametrize("kind", INCIDENTS)
def test_an_incident_after_a_dozen_windows_is_one_change_of_its_kind(kind, length):
    found = changes(story(INCIDENTS[kind], range(12, 17), 30, length))
    assert outline(found, length) == [(kind, "whale" if kind == "hot_key" else None, 12, 17)]
    assert window_of(found[0].raised_at, length) <= 14


def test_a_field_that_goes_missing_is_no_collapse():
    rows = story(hot, (), 20) + [row(at, accounts(at, 20), missing=580) for at in range(20, 25)]
    assert outline(changes(rows)) == [("missing", None, 20, None)]


def test_a_new_hot_key_is_blamed_beside_a_larger_one_that_is_usual():
    rows = [row(at, (hot(at) if at >= 20 else accounts(at)) | {"big": 900}) for at in range(25)]
    assert outline(changes(rows)) == [("hot_key", "whale", 20, None)]


def test_a_stop_in_the_middle_of_a_window_is_silence_alone():
    rows = story(lambda at: accounts(at, 100) if at in (20, 26) else {}, range(20, 27), 35)
    assert outline(changes(rows)) == [("silent", None, 21, 26)]


def test_a_second_incident_is_not_hidden_by_the_first():
    rows = story(INCIDENTS["surge"], range(20, 30), 30)
    rows += [row(at, accounts(at, 1200), missing=1200) for at in range(30, 35)]
    assert outline(changes(rows)) == [("surge", None, 20, None), ("missing", None, 30, None)]


def test_the_same_incident_at_odd_times_is_raised_each_time():
    starts = [50, 133, 171, 290, 377, 425]
    rows = story(hot, {at + n for at in starts for n in range(5)}, 450)
    assert outline(changes(rows)) == [("hot_key", "whale", at, at + 5) for at in starts]


@pytest.mark.parametrize("kind", ["hot_key", "surge", "silent"])
def test_a_change_becomes_the_usual_after_a_day_and_no_sooner(kind):
    (change,) = changes(story(INCIDENTS[kind], range(60, 130), 131 - (kind != "silent"), HOUR))
    assert (change.kind, window_of(change.end, HOUR)) == (kind, 84)
    assert change.text.startswith("Now usual, having lasted a day: ")


@pytest.mark.parametrize(
    ("period", "length", "turn"), [("hour", MINUTE, 60), ("day", 30 * MINUTE, 48)]
)
def test_a_job_that_recurs_becomes_the_usual_but_not_at_another_time(period, length, turn):
    during = {at for at in range(7 * turn) if at % turn in (20, 21)} | {6 * turn + 35}
    found = changes(story(lambda at: hot(at) | {"whale": 900}, during, 7 * turn, length))
    assert [window_of(c.start, length) for c in found] == [20, turn + 20, 6 * turn + 35]
    assert found[1].text.startswith(f"Now usual, having come at the same time of the {period}: ")


def test_weekends_are_learnt_and_excuse_no_weekday():
    def level(at):
        return 150 if at // 24 % 7 >= 5 or 30 * 24 + 9 <= at < 30 * 24 + 14 else 900

    found = changes(row(at, accounts(at, level(at)), HOUR) for at in range(35 * 24))
    late = [each for each in outline(found, HOUR) if each[2] > 14 * 24]
    assert late == [("drop", None, 30 * 24 + 9, 30 * 24 + 14)]


def test_a_slow_decline_is_seen_against_the_daily_rhythm():
    def level(at):
        return (900 + 600 * math.sin(at * math.tau / 96)) * 0.97 ** max(at - 400, 0)

    (change,) = changes(row(at, accounts(at, level(at)), 15 * MINUTE) for at in range(440))
    assert change.kind == "drop"
    assert 400 < window_of(change.raised_at, 15 * MINUTE) < 425


def test_gaps_are_usual_in_a_sparse_series():
    chance = random.Random(1)
    assert changes(row(at, {f"a{at}": 1}) for at in range(600) if chance.random() < 0.2) == []


def test_sensitivity_sets_how_large_a_change_must_be():
    def raised(factor):
        rows = story(lambda at: accounts(at, 600 * factor), range(60, 70), 70)
        return [level for level in ("low", "normal", "high") if changes(rows, level)]

    assert [len(raised(factor)) for factor in (1.1, 1.41, 1.62, 2.5)] == [0, 1, 2, 3]


def test_an_estimate_counts_only_as_far_as_its_interval_is_sure():
    def estimated(lower):
        top = [RowTopKey("whale", 300, lower, 400)]
        return story(hot, (), 20) + [
            replace(row(at, accounts(at)), top=top) for at in range(20, 24)
        ]

    assert changes(estimated(10)) == []
    assert outline(changes(estimated(250))) == [("hot_key", "whale", 20, None)]


def test_order_repeats_and_partial_rows_change_nothing():
    rows = story(hot, range(15, 20), 30)
    mixed = rows + rows[10:18] + [row(at, {"a1": 3}, partial=True) for at in range(35)]
    random.Random(1).shuffle(mixed)
    assert changes(mixed) == changes(rows)


def test_windows_with_only_partial_rows_are_neither_low_nor_empty():
    rows = story(lambda at: {}, range(15, 20), 30)
    assert changes(rows + [row(at, {"a1": 3}, partial=True) for at in range(15, 20)]) == []


def test_sliding_windows_give_one_change():
    rows = [row(n / 4, hot(n) if 80 <= n < 100 else accounts(n)) for n in range(160)]
    assert outline(changes(rows)) == [("hot_key", "whale", 20, 25)]


def test_calendar_days_are_one_series_across_a_change_of_clocks():
    def midnight(day):
        local = datetime(2025, 3, 15, tzinfo=ZoneInfo("Europe/Paris")) + timedelta(days=day)
        return local.astimezone(UTC)

    rows = [
        replace(each, window_start=midnight(at), window_end=midnight(at + 1), window="day")
        for at, each in enumerate(story(hot, range(15, 18), 25))
    ]
    assert [(c.kind, c.start, c.end) for c in changes(rows)] == [
        ("hot_key", midnight(15), midnight(18))
    ]


def test_a_group_is_silent_while_the_others_go_on():
    rows = story(hot, (), 30, group="DE") + story(hot, (), 20, group="FR")
    (change,) = changes(rows)
    assert change.text.startswith("orders (FR) has no records")


def test_rows_without_hot_keys_blame_no_key():
    assert outline(changes(story(hot, range(15, 20), 30, top=0))) == [("hot_key", None, 15, 20)]


@pytest.mark.parametrize("tops", [(10, 0), (0, 10)])
def test_a_key_that_is_always_large_stays_usual_when_keys_are_hidden_or_shown(tops):
    rows = [
        row(at, hot(at) | {"whale": 9000 if at >= 45 else 400}, top=tops[at >= 20])
        for at in range(50)
    ]
    assert [(kind, start) for kind, _, start, _ in outline(changes(rows))] == [("hot_key", 45)]


def test_signed_rows_are_judged_by_their_records():
    estimates = {"f1": RowEstimate(-5, -5, -5, True), "f2": RowEstimate(None, 0, None, False)}
    rows = story(INCIDENTS["surge"], range(15, 20), 30, top=0, estimates=estimates)
    assert outline(changes(rows)) == [("surge", None, 15, 20)]


def test_heavier_records_are_a_surge():
    rows = [replace(each, records=600) for each in story(INCIDENTS["surge"], range(15, 20), 30)]
    (change,) = changes(rows)
    assert "is up to a total weight of 2," in change.text


def test_a_gap_of_years_is_crossed_in_bounded_steps():
    rows = [*story(hot, (), 20, SECOND), row(10**8, accounts(0), SECOND)]
    assert [change.kind for change in changes(rows)] == ["silent"]


def test_what_is_kept_of_a_series_stops_growing():
    detector, parts, sizes = Detector(), {}, []
    for at in range(32 * 7 * 6):
        detector.add(row(at, {f"k{at}-{n}": 9 for n in range(12)}, 4 * HOUR))
        parts |= next(detector.unsaved())[1]
        sizes.append(sum(map(len, filter(None, parts.values()))))
    assert max(sizes[-100:]) < 1.15 * max(sizes[: 18 * 7 * 6])


def test_a_long_mild_rise_is_a_surge_though_no_window_is_the_highest():
    chance = random.Random(1)

    def level(time):
        at = time // (5 * MINUTE)
        burst = 12 if 200 <= at < 203 else 1
        return 600 * chance.lognormvariate(0, 0.25) * burst * (2 if at >= 900 else 1)

    found = outline(changes(traffic(level, 960, 5 * MINUTE)), 5 * MINUTE)
    assert [(kind, start >= 900) for kind, _, start, _ in found] == [
        ("surge", False),
        ("surge", True),
    ]


def test_in_bursty_traffic_a_surge_must_be_among_the_highest():
    bursts = {at + n: 30 for at in (150, 333, 470) for n in (0, 1)}
    bursts |= {700: 4, 701: 4, 900: 40}
    chance = random.Random(1)

    def level(time):
        return 600 * chance.lognormvariate(0, 0.15) * bursts.get(time // (5 * MINUTE), 1)

    found = outline(changes(traffic(level, 950, 5 * MINUTE)), 5 * MINUTE)
    assert [start for _, _, start, _ in found] == [150, 333, 470, 900]
