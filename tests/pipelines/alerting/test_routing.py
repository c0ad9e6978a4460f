"""Who hears of a change, under rules and receivers that may differ from run to run."""

import sqlite3
from contextlib import closing

import pytest

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.metrics import render
from beam_moments.pipelines.notify.notice import NoticeContext
from beam_moments.transforms.errors import RunError
from tests.cli import wait_until
from tests.pipelines.alerting.live import Clock, delivered, heard, notifying, play, rule, watch
from tests.pipelines.notify.mocks import pagerduty
from tests.transforms.changes.traffic import hot, story

ROWS = story(hot, range(15, 20), 25)
RAISED, ENDED = ("orders", "hot_key", False), ("orders", "hot_key", True)


def run(folder, rules, rows, at=None, context=None):
    clock = Clock(at or 0)
    with open_alerts(rules, context, state=str(folder), clock=clock) as alerts:
        alerts.add(rows) if at else play(alerts, clock, rows)


def test_a_rule_adds_its_receivers_and_sets_its_policy(hook, other, caplog):
    rules = [
        rule("^pay", notify=(other.url,)),
        rule("logs", ignore=frozenset({"hot_key", "surge"})),
    ]
    rules, clock = notifying(hook.url, rules=[*rules, rule("absent")]), Clock()
    names = "orders", "payments", "logs"
    with (
        caplog.at_level("INFO", "beam_moments"),
        open_alerts(rules, watch=watch(), clock=clock) as alerts,
    ):
        alerts.set_sources(names)
        for name in names:
            play(alerts, clock, story(hot, range(15, 20), 20, source=name))
    assert heard(hook) == [RAISED, ("payments", "hot_key", False)]
    assert heard(other) == [("payments", "hot_key", False)]
    assert (hook.accepted[0]["sources"], other.accepted[0]["sources"]) == (3, 1)
    assert "rule 1 matches payments" in caplog.text
    assert "rule 3 matches no source" in caplog.text


def test_another_jobs_sources_are_reported_once(caplog):
    with (
        caplog.at_level("INFO", "beam_moments"),
        open_alerts(notifying(rules=[rule("^ord")])) as alerts,
    ):
        play(alerts, Clock(), ROWS[:3])
    assert caplog.messages == ["rule 1 matches orders"]


def test_an_end_goes_to_those_told_of_the_start_and_a_new_receiver_hears_both(
    tmp_path, hook, other
):
    run(tmp_path, notifying(rules=[rule("orders", notify=(hook.url,))]), ROWS[:18])
    rules = [rule("elsewhere", notify=(hook.url,)), rule("orders", notify=(other.url,))]
    run(tmp_path, notifying(rules=rules), ROWS[18:])
    assert heard(hook) == heard(other) == [RAISED, ENDED]


def test_an_incident_is_resolved_after_the_cluster_gets_another_name(tmp_path):
    with pagerduty() as pager:
        run(tmp_path, notifying(pager.url), ROWS[:18], context=NoticeContext("kafka:9092"))
        assert len(pager.open) == 1
        run(tmp_path, notifying(pager.url), ROWS[18:], context=NoticeContext("prod"))
        assert (len(pager.accepted), pager.open) == (2, {})


@pytest.mark.parametrize(("days", "kept"), [(6, True), (8, False)])
def test_notices_for_a_receiver_that_is_gone_are_reported_and_kept_for_a_week(
    tmp_path, hook, other, caplog, days, kept
):
    run(tmp_path, notifying(hook.url), ROWS[:18])
    run(tmp_path, notifying(other.url), ROWS[18:])
    assert "1 notice for a receiver that is no longer given: kept" in caplog.text
    assert "Ended: whale" in caplog.text
    caplog.clear()
    run(tmp_path, notifying(), [], at=days * 1440)
    assert f"no longer given: {'kept' if kept else 'dropped'}" in caplog.text
    run(tmp_path, notifying(hook.url), [], at=days * 1440)
    assert heard(hook) == [RAISED] + [ENDED] * kept
    assert heard(other) == [RAISED, ENDED]
    assert not any(b"s3cret" in file.read_bytes() for file in tmp_path.iterdir())


def test_a_stuck_receiver_shows_in_the_metrics_and_alone_is_sent_to_after_a_restart(
    tmp_path, hook, other
):
    hook.answer, rules, clock = (503, "", {}), notifying(hook.url, other.url), Clock()
    with open_alerts(rules, state=str(tmp_path), clock=clock) as alerts:
        play(board := Board(alerts=alerts), clock, ROWS)
        wait_until(lambda: b'waiting{receiver="--notify 2"} 0.0' in render(board))
        assert b'beam_moments_notices_waiting{receiver="--notify 1"} 2.0' in render(board)
    hook.answer = None
    with open_alerts(rules, state=str(tmp_path), clock=clock) as alerts:
        assert delivered(alerts, hook) == heard(other) == [RAISED, ENDED]


def test_a_journal_of_a_later_version_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "changes.sqlite")) as sql:
        sql.execute("pragma user_version = 3")
    with pytest.raises(RunError, match="from a newer release"):
        run(tmp_path, notifying(), [])
