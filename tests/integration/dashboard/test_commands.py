"""The page as the real commands serve it."""

import re
import time
from urllib.parse import urlsplit

from apache_beam.transforms.window import FixedWindows
from playwright.sync_api import expect

from tests.cli import Running
from tests.integration.dashboard.screen import (
    expect_shown,
    go,
    line,
    of_row,
    spot,
    tally,
    url_of,
)
from tests.pipelines.dashboard.sample_rows import MARKUP, MINUTE, NOON, flat, row
from tests.pipelines.stored.beam_jobs import VISITS, timed, write
from tests.topics import YESTERDAY
from tests.transforms.engines import batch_pipeline


def test_a_stopped_jobs_rows_are_stale_before_and_after_a_restart(tab, tmp_path):
    now, path = int(time.time() * 1000), tmp_path / "rows.jsonl"
    first = (now - NOON) // MINUTE - 3 * 1440 - 300

    def minute(n, source="orders"):
        hot = {"bot": 1000} if 30 <= n < 35 and source == "orders" else {}
        return row(first + n, flat() | {f"key-{n}": 12} | hot, source=source)

    def expect_stale():
        expect(tab.locator("#connection")).to_have_text("Stale for 3 d")
        expect(tab.locator("#headline h1")).to_have_text("No new rows for 3 d")
        expect(tab.locator("#headline")).to_contain_text(
            "job that writes the rows may have stopped"
        )
        expect(tab.locator(".steady, .live")).to_have_count(0)

    rows = (minute(n, source) for n in range(200) for source in ("orders", "payments"))
    path.write_bytes(b"".join(each.to_json() + b"\n" for each in rows))
    arguments = "dashboard", path, "--state", tmp_path / "state", "--port"
    with Running(*arguments, 0) as dashboard:
        go(tab, url := url_of(dashboard), source="payments")
        expect_shown(tab, of_row(minute(199, "payments"), now))
        expect_stale()
        dashboard.stop()
    expect(tab.locator("#connection")).to_have_text(re.compile("Stopped|Disconnected"))

    # What the page shows now can only have come from the state folder.
    path.write_bytes(b"")
    with Running(*arguments, urlsplit(url).port) as dashboard:
        url_of(dashboard)
        expect_stale()
        tab.get_by_role("button", name="All sources").click()
        for source in ("orders", "payments"):
            expect(line(tab, source).locator(".badge")).to_have_text("◌ Stale")
        expect_stale()
        tab.locator("#change-list .time").click()
        expect_shown(tab, of_row(minute(30), now))
        expect_stale()
    expect(tab.locator("#connection")).to_have_text("Disconnected")


def test_the_demos_hot_key_appears_without_a_reload_and_its_end_is_no_fault(tab):
    loads = []
    tab.on("load", loads.append)
    with Running("demo", "--seconds", 40, "--port", 0) as demo:
        tab.goto(url_of(demo))
        tab.locator("#sources").get_by_role("button", name="page-views").click(timeout=60_000)
        leader = tab.locator("#top .key").first
        expect(leader).to_have_text("user-1", timeout=60_000)
        expect(tab.locator("#headline")).to_contain_text("user-31337", timeout=60_000)
        tab.get_by_role("button", name="Show this window").click()
        expect(tab.get_by_role("button", name="Latest")).to_have_attribute("aria-pressed", "false")
        expect(tab.locator("#top tr.hot")).to_contain_text(re.compile("user-31337.*33%"))
        tab.mouse.click(*spot(tab, 0.01))
        expect(leader).to_have_text("user-1")
        assert (tab.errors, len(loads)) == ([], 1)
        demo.finish()
    with tab.expect_event("requestfailed"):
        expect(tab.locator("#connection")).to_have_text("Demo ended")
    expect(tab.get_by_role("alert")).to_contain_text("The demo has ended.")
    expect(leader).to_have_text("user-1")


def test_a_beam_jobs_rows_are_shown_without_a_confidence_that_they_do_not_state(tab, tmp_path):
    with batch_pipeline() as pipeline:
        write(timed(pipeline), tmp_path / "out/rows", FixedWindows(60), sample=32, heavy=32)
    last_minute = [each for each in VISITS if each["time"] // 60 == VISITS[-1]["time"] // 60]
    with Running("dashboard", "out", "--port", 0, cwd=tmp_path) as dashboard:
        tab.goto(url_of(dashboard))
        expect(tab.locator("#change-list")).to_contain_text("bot")
        expect(tab.locator("#band")).to_have_text("estimated, with interval")
        expect(tab.locator("#estimates thead th").last).to_have_text("Interval")
        lines = tab.locator("#estimates tbody tr")
        expect(lines.filter(has_text="F0")).to_contain_text(re.compile(r"\d to \d"))
        counted = sum("user" in each for each in last_minute)
        expect(lines.filter(has_text="(F1)")).to_contain_text(f"{counted}exact")
        assert tab.errors == []


def test_markup_in_a_record_key_reaches_the_page_of_a_watch_as_text(tab, kafka):
    topic = kafka.topic()
    kafka.send_keys(topic, [MARKUP, MARKUP, "ann"], YESTERDAY)
    options = "--from", "earliest", "--idle", "1s", "--port", 0
    with Running("watch", topic, "-b", kafka.brokers, *options) as watch:
        tab.goto(url_of(watch))
        expect(tab.locator("#top .key")).to_have_text([MARKUP, "ann"], timeout=120_000)
        expect(tally(tab, "Counted")).to_have_text("3")
        assert (tab.errors, tab.locator("img").count()) == ([], 1)
