"""The state of each source: how old it is, what holds it up, and what is muted or ruled."""

import re
import time

import pytest
from playwright.sync_api import expect

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.alerting.mutes import Mute, Mutes
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.rules import Rules
from beam_moments.transforms.monitor.tally import Tally
from beam_moments.transforms.rows.row import Skipped
from tests.integration.dashboard.screen import expect_shown, line, of_absence, tally
from tests.pipelines.alerting import live
from tests.pipelines.alerting.test_outages import fail, wait
from tests.pipelines.dashboard.sample_rows import MARKUP, MINUTE, NOON, flat, hot_rows, row
from tests.transforms.changes.traffic import accounts, story


def steady(*sources):
    return [row(n, source=source) for n in range(30) for source in sources]


def test_an_open_page_turns_stale_when_rows_stop_and_live_when_they_come_again(visit, add, clock):
    add(steady("orders", "payments"))
    page = visit()
    connection, headline = page.locator("#connection"), page.locator("#headline")
    expect(connection).to_have_text("Live")
    expect(headline).to_contain_text("2 steady")
    expect(headline).to_have_class("card headline steady")
    clock.at += 3 * 1440 + 1
    expect(connection).to_have_text("Stale for 3 d")
    expect(headline).to_contain_text("Stale since 2023-11-15 12:30 UTCNo new rows for 3 d")
    expect(page.locator(".steady, .live")).to_have_count(0)
    expect(page).to_have_title(re.compile("^Stale"))
    page.get_by_role("button", name="orders").click()
    expect(page.locator("#window-age")).to_contain_text("ended 3 d ago")
    expect(headline).to_have_class("card headline stale")
    add([row(clock.at)])
    expect(connection).to_have_text("Live")


def test_a_window_that_is_overdue_is_not_called_open(visit, add, clock):
    add(steady("orders"))
    clock.at = 90
    page = visit(window=NOON + 40 * MINUTE)
    expect_shown(page, of_absence("orders", "user", None, "12:40 – 12:41 UTC", "overdue"))


def test_steady_learning_idle_stale_and_unwatched_sources_are_told_apart(visit, add, board, clock):
    add(steady("idle", "stale", "gone"))
    add([*(row(n, source="steady") for n in range(200)), row(199, source="new")])
    for name in ("idle", "steady", "new"):
        board.set_status(Status(name, lag=0, heard_at=time.time(), read_to_end_at=clock()))
    board.set_status(Status("stale", lag=52_000, heard_at=time.time()))
    board.set_status(Status("gone", gone=True))
    page = visit()
    for source, state in {
        "steady": "✓ Steady",
        "new": "… Learningsince 15:19",
        "idle": "Idlesince 12:30",
        "stale": "◌ Stalesince 12:3052,000 offsets behind",
    }.items():
        expect(line(page, source).locator(".state")).to_have_text(state)
    expect(line(page, "idle").locator(".records")).to_have_text("0 / 1 min")
    expect(page.locator("#headline h1")).to_have_text("1 of 4 sources needs a look")
    page.get_by_text("1 source no longer watched").click()
    page.get_by_role("button", name="gone").click()
    expect(page.locator("#headline .when")).to_have_text("No longer watched")
    expect(page.locator("#connection")).to_have_text("Not watched")


def test_a_run_that_began_during_a_hot_key_is_still_learning(visit, add):
    add([*(row(n, flat() | {"bot": 1000}) for n in range(30)), *steady("payments")])
    page = visit()
    expect(line(page, "orders")).to_contain_text("Learningsince 12:00One key has dominated")
    page.get_by_role("button", name="orders").click()
    expect(page.locator("#headline")).to_contain_text("too early to tell whether that is usual")
    expect(page.locator("#headline .key")).to_have_text("bot")


def test_mutes_and_rules_are_shown_where_they_apply(visit, clock, tmp_path):
    mutes, clock.at = Mutes(str(tmp_path)), 22
    mutes.add([Mute("orders", NOON, NOON + 120 * MINUTE, "load test")], NOON)
    mutes.add([Mute("payments", NOON + 60 * MINUTE, NOON + 90 * MINUTE)], NOON)
    rules = Rules([live.rule("^pay", sensitivity="high", at_most=3000)])
    board = Board(alerts=Alerts(rules, mutes=mutes, clock=clock), clock=clock)
    board.add([*hot_rows(), row(21, source="payments"), row(21, source="logs")])
    page = visit(board)
    for source, badges in {
        "orders": ["muted until 14:00"],
        "payments": ["rule 1"],
        "logs": [],
    }.items():
        expect(line(page, source).locator(".ruled, .muted-change")).to_have_text(badges)
    expect(page.locator("#change-list .badge")).to_have_text(["ongoing", "muted"])
    page.get_by_role("button", name="orders").click()
    expect(page.locator(".rule")).to_have_text(["Muted until 14:00 UTC: load test"])
    expect(page.locator("#limit")).to_be_hidden()
    page.go_back()
    page.get_by_role("button", name="payments").click()
    expect(page.locator(".rule")).to_have_text(
        [
            "Will be muted from 13:00 UTC until 13:30 UTC",
            "Rule 1: at most 3,000 records a window · high sensitivity",
        ]
    )
    expect(page.locator("#limit")).to_be_visible()


def test_lag_and_late_are_unknown_until_the_job_reports_them(visit, add, board, clock):
    add([row(skipped=Skipped(missing=2))])
    page = visit()
    expect(tally(page, "Missing")).to_have_text("2")
    expect(tally(page, "Lag")).to_have_text("unknown")
    expect(tally(page, "Late")).to_have_text("unknown")
    board.set_status(Status("orders", {"user": Tally(late=31)}, lag=0, heard_at=time.time() - 600))
    clock.at += 0.1
    expect(tally(page, "Lag")).to_have_text("0")
    expect(tally(page, "Late")).to_have_text("31")
    expect(page.get_by_role("alert")).to_contain_text("The brokers last answered 10 min ago")


def test_a_partition_that_is_offline_is_named(visit, board):
    troubles = ("partition 2 of orders has no leader",)
    board.set_status(Status("orders", heard_at=time.time(), troubles=troubles))
    page = visit()
    expect(page.get_by_role("alert")).to_contain_text(troubles[0])
    expect(page.locator("#connection")).to_have_text("Held up")
    expect(page.locator("#headline .when")).to_have_text("Held up since 12:00 UTC")


def test_brokers_that_are_down_are_one_sentence_for_all_sources(visit, board):
    for n in range(12):
        troubles = (f"topic-{n} cannot be read: all brokers are down",)
        board.set_status(Status(f"topic-{n}", heard_at=time.time() - 600, troubles=troubles))
    page = visit()
    expect(page.locator("#connection")).to_have_text("No brokers")
    expect(page.get_by_role("alert")).to_contain_text("12 sources")
    assert page.get_by_role("alert").text_content().count("all brokers are down") == 1


def test_a_filter_is_named_and_a_window_without_a_match_is_no_outage(visit, add, board, clock):
    add([row(where=["type=buy"])])
    clock.at, tallies = 10, {"user": Tally(5, filtered=7)}
    board.set_status(Status("orders", tallies, 0, heard_at=time.time(), read_to_end_at=clock()))
    page = visit()
    expect(page.locator("#subject")).to_contain_text("orders where type=buy")
    expect(tally(page, "Filtered")).to_have_text("7")
    expect(page.locator("#headline h1")).to_have_text("No rows for 9 min")
    expect(page.locator("#headline")).to_contain_text("No newer record has met the conditions")
    expect(page.locator("#connection")).to_have_text("Live")


@pytest.mark.parametrize("sources", [["orders"], ["orders", "payments"]])
@pytest.mark.parametrize("has_rows", [True, False])
def test_an_unreadable_cluster_is_listed_and_its_end_too(visit, sources, has_rows):
    clock = live.Clock(30)
    board = Board(alerts=Alerts(watch=live.watch(), clock=clock), clock=clock)
    board.add(story(accounts, (), 30 * has_rows))
    fail(board, clock, 30, sources, troubles=(MARKUP,), heard_at=None)
    wait(board.alerts, clock, 31)
    page = visit(board)
    listed = page.locator("#change-list li")
    expect(listed).to_be_visible()
    expect(listed).to_contain_text("since 00:30:00Cluster prod could not be read")
    if has_rows and len(sources) == 1:
        expect(page.locator("#headline")).to_contain_text(f"Cause: {MARKUP}")
    listed.get_by_role("button").click()
    live.idle(board.alerts, clock, [32], sources)
    expect(listed).to_contain_text("00:30:00 – 00:32:00")


def test_rows_that_are_dated_ahead_partial_or_still_open_are_not_called_steady(visit, add, clock):
    add([*steady("ahead", "partial"), row(5000, source="ahead")])
    add([row(n, source="partial", partial=True) for n in range(30, 60)])
    add([row(0, length=120 * MINUTE, source="open")])
    clock.at = 60
    page = visit()
    expect(line(page, "ahead").locator(".state")).to_contain_text("Dated ahead")
    expect(line(page, "partial").locator(".state")).to_contain_text("Not judgedsince 12:30")
    for source, part, words in [
        ("ahead", "#connection", "Dated ahead"),
        ("partial", "#headline h1", "Only partial rows for 30 min"),
        ("open", "#window-age", "still open: the row has only part of it"),
    ]:
        page.get_by_role("button", name=source, exact=True).click()
        expect(page.locator(part)).to_contain_text(words)
        page.go_back()
