"""Times are minutes. The reader reports a trouble once, and again only when it changes."""

import pytest

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.metrics import render
from beam_moments.pipelines.jobs.status import Status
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
from tests.pipelines.alerting.test_muted_changes import mute
from tests.transforms.changes.traffic import accounts, outline, row, story

TOPICS = "orders", "payments", "logs"
DOWN, BACK = ("prod", "unreadable", False), ("prod", "unreadable", True)


def fail(alerts, clock, at, sources=TOPICS, **status):
    clock.at = at
    for source in sources:
        trouble = {"troubles": ("no leader",), "heard_at": clock() - 5} | status
        alerts.set_status(Status(source, **trouble))


def wait(alerts, clock, until):
    while clock.at < until:
        clock.at += 1 / 64
        alerts.review()


def kinds(alerts):
    return [(c.series.source, c.kind, bool(c.end)) for c in alerts.changes()]


@pytest.mark.parametrize("topics", [TOPICS, TOPICS[:1]])
def test_dead_brokers_are_one_change_for_every_receiver(hook, other, topics):
    clock, rules = Clock(), notifying(hook.url, rules=[rule("payments", notify=(other.url,))])
    with open_alerts(rules, watch=watch(), clock=clock) as alerts:
        idle(alerts, clock, [0, 1], topics)
        fail(alerts, clock, 1.1, topics)
        wait(alerts, clock, 1.75)
        assert delivered(alerts, hook) == [DOWN]
        assert b'change{kind="unreadable",source="prod"} 1.0' in render(Board(alerts=alerts))
        wait(alerts, clock, 5)
        # Leaders are elected one after another.
        idle(alerts, clock, [5, 5.1, 5.2], topics[:1])
        idle(alerts, clock, [5.3, 6, 7], topics)
    assert heard(hook) == heard(other) == [DOWN, BACK]
    assert "no broker has answered for 3" in hook.accepted[0]["text"]


def test_a_cluster_that_answers_but_serves_no_topic_is_one_change():
    with open_alerts(watch=watch(), clock=(clock := Clock())) as alerts:
        for at in range(20):
            fail(alerts, clock, at / 10)
            alerts.review()
        assert kinds(alerts) == [DOWN]


@pytest.mark.parametrize("topics", [TOPICS, TOPICS[:1]])
def test_one_topic_that_cannot_be_read_is_its_own_change(hook, topics):
    clock = Clock()
    with open_alerts(notifying(hook.url), watch=watch("a", "b"), clock=clock) as alerts:
        for at in range(20):
            fail(alerts, clock, at / 10, ["orders"])
            idle(alerts, clock, [at / 10], topics[1:])
        idle(alerts, clock, [2], topics)
    assert heard(hook) == [("orders", "unreadable", False), ("orders", "unreadable", True)]
    assert (hook.accepted[0]["field"], hook.accepted[0]["text"]) == (
        "a",
        "orders cannot be read: no leader",
    )


def test_elections_and_a_reader_that_reports_seldom_are_no_change():
    with open_alerts(watch=watch(), clock=(clock := Clock())) as alerts:
        for at in range(5):
            fail(alerts, clock, at)
            wait(alerts, clock, at + 0.4)
            idle(alerts, clock, [at + 0.45], TOPICS)
        wait(alerts, clock, 8)
        assert kinds(alerts) == []


def test_a_transaction_is_a_change_only_once_it_hangs():
    with open_alerts(watch=watch(), clock=(clock := Clock())) as alerts:
        for at in range(18):
            fail(alerts, clock, at, ["orders"], in_transaction=True)
            alerts.review()
            assert kinds(alerts) == [("orders", "unreadable", False)] * (at >= 16)


def test_a_rule_may_ignore_it():
    rules, clock = notifying(rules=[rule("orders", ignore=frozenset({"unreadable"}))]), Clock()
    with open_alerts(rules, watch=watch(), clock=clock) as alerts:
        fail(alerts, clock, 0, TOPICS[:2])
        idle(alerts, clock, [0, 1], TOPICS[2:])
        assert kinds(alerts) == [("payments", "unreadable", False)]


def test_an_output_that_stops_all_reading_is_a_change():
    blocked, clock = [], Clock()
    with open_alerts(watch=watch(blocked=blocked.copy), clock=clock) as alerts:
        idle(alerts, clock, [0, 1])
        blocked.append("cannot deliver to topic 'rows'")
        wait(alerts, clock, 1.4)
        assert kinds(alerts) == []
        wait(alerts, clock, 3)
        assert kinds(alerts) == [DOWN]
        blocked.clear()
        idle(alerts, clock, [3])
        assert kinds(alerts) == [BACK]


def test_a_choice_without_topics_is_unreadable_only_while_no_broker_answers():
    def report(minutes, heard_at=None):
        for at in range(*(10 * each for each in minutes)):
            fail(alerts, clock, at / 10, ["--all"], placeholder=True, **heard_at or {})
            alerts.review()
        return kinds(alerts)

    with open_alerts(watch=watch(), clock=(clock := Clock())) as alerts:
        assert report((0, 2)) == []
        assert report((2, 4), {"heard_at": Clock(2)()}) == [DOWN]
        assert report((4, 6)) == [BACK]


def test_it_is_neither_repeated_nor_ended_by_a_restart(tmp_path, hook):
    clock = Clock()
    for at in (0, 2, 4):
        with open_alerts(
            notifying(hook.url), state=str(tmp_path), watch=watch(), clock=clock
        ) as alerts:
            # A new reader knows of no trouble yet.
            idle(alerts, clock, [at], TOPICS, read_to_end_at=None)
            fail(alerts, clock, at + 0.1)
            wait(alerts, clock, at + 1)
            assert delivered(alerts, hook) == [DOWN]
            idle(alerts, clock, [5] * (at == 4), TOPICS)
    assert heard(hook) == [DOWN, BACK]


@pytest.mark.parametrize(("back", "told"), [(9.9, []), (10.2, []), (12, [DOWN, BACK])])
def test_a_mute_of_the_clusters_name_holds_it(tmp_path, hook, back, told):
    mute(tmp_path, "prod", 0, 10)
    clock = Clock()
    with open_alerts(
        notifying(hook.url), state=str(tmp_path), watch=watch(), clock=clock
    ) as alerts:
        fail(alerts, clock, 1)
        wait(alerts, clock, back)
        idle(alerts, clock, [back + 0.05], TOPICS)
        assert kinds(alerts) == [BACK]
    assert heard(hook) == told


@pytest.mark.parametrize("resumes", [True, False])
def test_what_producers_could_not_write_is_no_silence_and_no_drop(resumes):
    with open_alerts(watch=watch(), clock=(clock := Clock())) as alerts:
        play(alerts, clock, story(accounts, (), 20))
        idle(alerts, clock, [20])
        fail(alerts, clock, 20.2, ["orders"])
        wait(alerts, clock, 26)
        idle(alerts, clock, [26.7, 26.8])
        if resumes:
            alerts.add([row(at, accounts(at, 100)) for at in (20, 26)])
            play(alerts, clock, story(accounts, (), 35)[27:])
        else:
            idle(alerts, clock, range(27, 35))
    found = [(kind, start) for kind, _, start, _ in outline(alerts.changes()[1:])]
    assert kinds(alerts)[0] == BACK
    assert found == ([] if resumes else [("silent", 28)])
