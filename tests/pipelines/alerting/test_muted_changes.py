"""Each mute is from minute 12 to minute 30."""

import pytest

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.alerting.mutes import Mute, Mutes
from tests.cli import wait_until
from tests.pipelines.alerting.live import (
    Clock,
    delivered,
    heard,
    idle,
    notifying,
    play,
    rule,
    watch,
)
from tests.transforms.changes.traffic import MINUTE, MONDAY, hot, outline, story, window_of

RAISED, ENDED = ("orders", "hot_key", False), ("orders", "hot_key", True)


def mute(folder, source="orders", start=12, end=30):
    span = MONDAY + start * MINUTE, MONDAY + round(end * MINUTE)
    Mutes(str(folder)).add([Mute(source, *span)], MONDAY)


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def start(tmp_path, hook, clock):
    return lambda **more: open_alerts(notifying(hook.url), state=str(tmp_path), clock=clock, **more)


@pytest.mark.parametrize("restart_at", [5, 29, 31])
@pytest.mark.parametrize("during", [range(15, 20), range(15, 30), range(28, 30)])
def test_a_change_within_a_mute_is_found_but_not_sent(
    tmp_path, start, hook, clock, during, restart_at
):
    mute(tmp_path)
    rows = story(hot, during, 50)
    for part in (rows[:restart_at], rows[restart_at:]):
        with start() as alerts:
            play(alerts, clock, part)
    assert outline(alerts.changes()) == [("hot_key", "whale", during.start, during.stop)]
    assert heard(hook) == []


@pytest.mark.parametrize("restart", [False, True])
def test_a_change_that_outlasts_the_mute_is_sent_by_the_first_window_after_it(
    tmp_path, start, hook, clock, restart
):
    mute(tmp_path)
    rows = story(hot, range(15, 35), 50)
    if restart:
        with start() as alerts:
            play(alerts, clock, rows[:25])
    with start() as alerts:
        play(alerts, clock, rows[25 * restart : 30])
        assert delivered(alerts, hook) == []
        play(alerts, clock, rows[30:31])
        assert delivered(alerts, hook) == [RAISED]
        play(alerts, clock, rows[31:])
    assert heard(hook) == [RAISED, ENDED]


def test_it_is_sent_by_the_clock_if_no_row_comes(tmp_path, start, hook, clock):
    mute(tmp_path, end=120)
    with start() as alerts:
        play(alerts, clock, story(hot, range(15, 20), 20))
        clock.at = 119
        alerts.review()
        assert delivered(alerts, hook) == []
        clock.at = 123
        assert wait_until(lambda: heard(hook)) == [RAISED]


def test_the_end_of_a_change_that_was_told_is_sent_during_a_mute(tmp_path, start, hook, clock):
    mute(tmp_path, start=18)
    with start() as alerts:
        play(alerts, clock, story(hot, range(15, 20), 25))
    assert heard(hook) == [RAISED, ENDED]


@pytest.mark.parametrize(("source", "end"), [("payments", 30), ("orders", 14), ("orders", 15.1)])
def test_a_mute_of_another_source_or_time_delays_nothing(tmp_path, start, hook, clock, source, end):
    mute(tmp_path, source, end=end)
    with start() as alerts:
        for row in story(hot, range(15, 20), 20):
            play(alerts, clock, [row])
            assert delivered(alerts, hook) == [RAISED] * len(alerts.changes())
    assert heard(hook) == [RAISED]


def test_a_silence_that_ends_with_the_mute_is_not_sent(tmp_path, start, hook, clock):
    mute(tmp_path, end=30.5)
    rows = story(lambda _: {}, range(15, 30), 31)
    with start(watch=watch()) as alerts:
        play(alerts, clock, rows[:15])
        idle(alerts, clock, range(15, 31))
        # Records have come, and their window takes long to close.
        idle(alerts, clock, [30.4, 31, 35], first_open_end=Clock(31)())
        alerts.add(rows[15:])
    assert [(c.kind, window_of(c.end)) for c in alerts.changes()] == [("silent", 30)]
    assert heard(hook) == []


def test_a_silence_that_outlasts_the_mute_is_sent_after_a_restart(tmp_path, start, hook, clock):
    mute(tmp_path)
    with start(watch=watch()) as alerts:
        play(alerts, clock, story(hot, (), 15))
        idle(alerts, clock, range(15, 25))
    clock.at = 28
    with start(watch=watch()) as alerts:
        idle(alerts, clock, [28, 29.9])
        assert delivered(alerts, hook) == []
        idle(alerts, clock, [30.1])
    assert heard(hook) == [("orders", "silent", False)]


def test_so_is_an_empty_topic_that_stays_under_its_least(tmp_path, hook, clock):
    mute(tmp_path, start=0)
    rules = notifying(hook.url, rules=[rule("orders", at_least=1)])
    for span, told in (range(10), []), (range(20, 35), [("orders", "drop", False)]):
        clock.at = span.start
        with open_alerts(rules, state=str(tmp_path), watch=watch(), clock=clock) as alerts:
            idle(alerts, clock, span)
        assert heard(hook) == told
