"""The page in real Chromium."""

import re
import shutil
import time
from urllib.parse import urlsplit

import pytest
from apache_beam.transforms.window import FixedWindows
from playwright.sync_api import expect, sync_playwright

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.server import serve
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.monitor.tally import Tally
from beam_moments.transforms.rows.row import RowEstimate, Skipped
from beam_moments.transforms.text.names import shown
from tests.cli import Running
from tests.pipelines.alerting.live import Clock, idle, watch
from tests.pipelines.alerting.test_outages import fail, wait
from tests.pipelines.dashboard.sample_rows import (
    LOOKALIKES,
    MARKUP,
    calendar_row,
    flat,
    hot_rows,
    row,
    signed_row,
)
from tests.pipelines.stored.beam_jobs import VISITS, timed, write
from tests.topics import YESTERDAY
from tests.transforms.changes.traffic import accounts, story
from tests.transforms.engines import batch_pipeline

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser):
    """A page that notes its errors and its requests."""
    page = browser.new_page(viewport={"width": 1360, "height": 900}, color_scheme="light")
    page.errors, page.hosts = [], set()
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: page.hosts.add(urlsplit(request.url).hostname))
    yield page
    page.close()


@pytest.fixture
def board():
    return Board()


@pytest.fixture
def page(tab, board):
    with serve(board, "127.0.0.1", 0) as url:
        tab.goto(url)
        yield tab
        assert tab.errors == []
        assert tab.hosts == {"127.0.0.1"}


def figure(page, title):
    return page.locator(".chart", has=page.get_by_role("heading", name=title)).locator(".figure")


def tally(page, title):
    return page.locator("#tally div", has_text=title).locator("dd")


def painted(page, chart, across, up):
    """Whether a chart has colour at that fraction of its plot's width and height."""
    return (
        page.locator(".plot")
        .nth(chart)
        .evaluate(
            """(plot, [across, up]) => {
          const canvas = plot.querySelector("canvas");
          const outer = canvas.getBoundingClientRect();
          const inner = plot.querySelector(".u-over").getBoundingClientRect();
          const x = inner.left - outer.left + across * inner.width;
          const y = inner.bottom - outer.top - up * inner.height;
          const [red, , blue] = canvas.getContext("2d").getImageData(x, y, 1, 1).data;
          return blue - red > 60;
        }""",
            [across, up],
        )
    )


def test_markup_in_any_part_of_a_row_is_shown_as_text(page, board):
    expect(page.get_by_text("Waiting for the first window")).to_be_visible()
    names = {"source": MARKUP, "field": MARKUP, "group": MARKUP}
    board.add([row(minute, **names) for minute in range(-17, 3)])
    expect(page.locator("#headline")).to_contain_text("No marked change")
    hot = row(3, flat() | {MARKUP: 1000, "a\x1b[31m\n\u202eb": 50}, **names)
    hot.estimates[MARKUP] = RowEstimate(1, None, None, False)
    board.add([hot])
    expect(page.locator("#headline h1")).to_have_text(
        f"{MARKUP} reached 49% of group {shown(MARKUP, 40)}"
    )
    expect(page.locator("#headline")).to_contain_text("since 2023-11-15 12:03 UTC")
    expect(page.locator("#top .key").nth(1)).to_have_text(r"a\x1b[31m\x0a\u202eb")
    for part in ("#subject", "#top", "#estimates", "#groups-table", "#change-list"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    assert page.locator("img").count() == 1


def test_a_chosen_window_stays_while_rows_arrive_and_after_a_reload(page, board):
    board.add([row(minute, flat() | {f"first-{minute}": 20}) for minute in range(6)])
    leader = page.locator("#top .key").first
    expect(leader).to_have_text("first-5")
    page.locator(".u-over").first.click(position={"x": 5, "y": 40})
    expect(leader).to_have_text("first-0")
    page.keyboard.press("ArrowRight")
    expect(leader).to_have_text("first-1")
    board.add([row(6, flat() | {"bot": 5000})])
    expect(page.locator("#headline")).to_contain_text("bot")
    expect(leader).to_have_text("first-1")
    page.reload()
    expect(leader).to_have_text("first-1")
    page.keyboard.press("Escape")
    expect(leader).to_have_text("bot")


def test_intervals_are_bands_and_missing_windows_are_gaps(page, board):
    board.add([row(minute, error=0.5) for minute in (0, 1, 2, 3, 6, 7, 8, 9)])
    expect(figure(page, "Distinct keys")).to_have_text("10050 to 150")
    # The axis runs to 168, so the band covers 30% to 89% of the height, and the gap the middle.
    assert painted(page, 1, across=0.2, up=0.75)
    assert painted(page, 1, across=0.2, up=0.4)
    assert not painted(page, 1, across=0.2, up=0.2)
    assert not painted(page, 1, across=0.5, up=0.75)


def test_exact_estimated_and_partial_windows_are_told_apart(page, board):
    board.add([row(0), row(1, error=0.1), row(2, partial=True)])
    badges = page.locator("#window-title .badge")
    expect(badges).to_have_text(["exact", "partial"])
    page.get_by_role("button", name="Earlier window").click()
    expect(badges).to_have_text(["estimated"])
    page.get_by_role("button", name="Earlier window").click()
    expect(badges).to_have_text(["exact"])


def test_a_group_is_found_and_chosen_by_keyboard(page, board):
    board.add([row(0, {f"key-{g}": g + 1}, group=f"shop-{g}") for g in range(200)])
    expect(page.locator("#groups-note")).to_contain_text("the busiest 50 of 200")
    page.get_by_label("Find a group").fill("shop-0")
    expect(page.locator("#groups-table tbody tr")).to_have_count(1)
    page.locator("#groups").get_by_role("button", name="shop-0").press("Enter")
    expect(page.locator("#top .key")).to_have_text("key-0")
    expect(page.locator("#groups").get_by_role("button", name="shop-0")).to_be_focused()


def test_a_source_is_found_by_keyboard_and_its_quiet_partition_is_marked(page, board):
    board.by = "@partition"
    board.add([row(source=f"topic-{n}") for n in range(199)])
    board.add([row(0, group="0"), row(0, group="1"), row(1, group="0")])
    expect(page.locator("#sources tbody tr")).to_have_count(200)
    page.get_by_label("Find a source").fill("ORD")
    expect(page.locator("#sources tbody tr")).to_have_count(1)
    page.get_by_role("button", name="orders").press("Enter")
    expect(page.locator("#heat-map button")).to_have_text(["partition 0", "partition 1"])
    expect(page.locator("#heat-map .last")).to_have_text(["1,000", "1,000", "quiet", "latest"])
    page.go_back()
    expect(page.locator("#sources")).to_be_visible()


def test_signed_windowless_and_empty_rows_show_what_they_have(page, board):
    board.add([signed_row(), row(field="whole", length=0), row(0, {}, field="void", records=3)])
    expect(figure(page, "Total weight")).to_contain_text("-5")
    expect(figure(page, "sum of squares")).to_contain_text("at least 80")
    expect(page.get_by_role("heading", name="Distinct keys")).to_have_count(0)
    page.get_by_label("Source and field").select_option(label="orders · whole · no window")
    expect(page.locator("#headline h1")).to_have_text("1,000 records with 100 distinct keys")
    expect(page.locator(".plot").first).to_be_hidden()
    page.get_by_label("Source and field").select_option(label="orders · void · 1 min windows")
    expect(figure(page, "hottest key")).to_have_text("–")


def test_lag_and_late_are_unknown_until_the_job_reports_them(page, board):
    board.add([row(skipped=Skipped(missing=2))])
    expect(tally(page, "Missing")).to_have_text("2")
    expect(tally(page, "Lag")).to_have_text("unknown")
    expect(tally(page, "Late")).to_have_text("unknown")
    board.set_status(Status("orders", {"user": Tally(late=31)}, lag=0, heard_at=time.time() - 600))
    expect(tally(page, "Lag")).to_have_text("0")
    expect(tally(page, "Late")).to_have_text("31")
    expect(page.get_by_role("alert")).to_contain_text("The brokers last answered 10 min ago")


def test_the_page_says_when_the_server_is_gone_and_recovers_by_itself(tab):
    first, second = Board(), Board()
    first.add([row(0, {"before": 1})])
    second.add([row(0, {"after": 1})])
    with serve(first, "127.0.0.1", 0) as url:
        tab.goto(url)
        expect(tab.locator("#top .key")).to_have_text("before")
    expect(tab.locator("#connection")).to_have_text("Disconnected")
    with serve(second, "127.0.0.1", urlsplit(url).port):
        expect(tab.locator("#top .key")).to_have_text("after")
        expect(tab.locator("#connection")).to_have_text("Live")


def test_long_text_does_not_widen_a_narrow_screen(page, board):
    page.set_viewport_size({"width": 340, "height": 700})
    names = {"source": "s" * 300, "group": "g" * 300}
    board.add([*hot_rows("k" * 200, **names), row(field="f" * 300)])
    expect(page.locator("#sources")).to_contain_text("Hot key")
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    page.locator("#sources button").first.click()
    expect(page.locator("#headline")).to_contain_text("Hot key")
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_lookalike_keys_and_groups_are_told_apart_as_in_the_table(page, board):
    keys = dict.fromkeys(LOOKALIKES, 1)
    board.add([row(0, keys | {text: 9}, group=text, top=99) for text in LOOKALIKES])
    for part in ("#top .key", "#groups-table button", "#groups-table .key"):
        expect(page.locator(part)).to_have_count(len(LOOKALIKES))
        texts = page.locator(part).all_inner_texts()
        assert len(set(texts)) == len(LOOKALIKES)
        assert not set("".join(texts)) & set("\u200b\u00ad\ufe0f\u3164\u00a0\n")
        assert any(text.endswith(shown(LOOKALIKES[-1], 20)[-7:]) for text in texts)


def test_days_are_one_unbroken_series_by_their_local_dates(page, board):
    autumn = [calendar_row("day", f"2024-11-0{day}", f"2024-11-0{day + 1}") for day in range(1, 7)]
    board.add(autumn)
    expect(page.locator("#subject")).to_contain_text("days in America/New_York")
    expect(page.locator("#window-span")).to_have_text("2024-11-06 America/New_York")
    # The line stands at 1 / 1.12 of the height, also between the day of 25 hours and the next.
    assert painted(page, 0, across=0.5, up=1 / 1.12)


def test_months_east_of_greenwich_go_by_their_own_names(page, board):
    months = [(f"2024-0{month}-01", f"2024-0{month + 1}-01") for month in range(1, 6)]
    board.add([calendar_row("month", *month, "Asia/Tokyo", field="tags[]") for month in months])
    expect(page.locator("#window-span")).to_have_text("2024-05 Asia/Tokyo")
    expect(page.locator("#headline")).to_contain_text("Learning what is usual")
    expect(figure(page, "List elements")).to_contain_text("1,000")


def test_a_partition_that_is_offline_is_named(page, board):
    troubles = ("partition 2 of orders has no leader",)
    board.set_status(Status("orders", heard_at=time.time(), troubles=troubles))
    expect(page.get_by_role("alert")).to_contain_text(troubles[0])
    expect(page.locator("#connection")).to_have_text("Held up")


def test_a_browser_gets_in_with_the_token_as_its_password(tab, board, monkeypatch):
    monkeypatch.setenv("BEAM_MOMENTS_TOKEN", "sesame")
    board.add([row(0, {"ann": 1})])
    with serve(board, "127.0.0.1", 0) as url:
        tab.goto(url.replace("//", "//anyone:sesame@"))
        expect(tab.locator("#top .key")).to_have_text("ann")


def test_the_theme_follows_the_system_until_it_is_chosen(page):
    page.emulate_media(color_scheme="dark")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Light theme").click()
    page.reload()
    expect(page.get_by_role("button", name="Dark theme")).to_be_visible()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_the_demos_hot_key_appears_without_a_reload(tab):
    loads = []
    tab.on("load", loads.append)
    with Running("demo", "--seconds", 40, "--port", 0) as demo:
        tab.goto(demo.wait_for(lambda: re.search(r"http://\S+/", demo.stderr), 300)[0])
        tab.locator("#sources").get_by_role("button", name="page-views").click(timeout=60_000)
        leader = tab.locator("#top .key").first
        expect(leader).to_have_text("user-1", timeout=60_000)
        expect(tab.locator("#headline")).to_contain_text("user-31337", timeout=60_000)
        tab.get_by_role("button", name="Show this window").click()
        expect(tab.get_by_role("button", name="Latest")).to_have_attribute("aria-pressed", "false")
        expect(tab.locator("#top tr.hot")).to_contain_text(re.compile("user-31337.*33%"))
        tab.locator(".u-over").first.click(position={"x": 5, "y": 40})
        expect(leader).to_have_text("user-1")
        assert (tab.errors, len(loads)) == ([], 1)


def test_a_beam_jobs_rows_are_shown_without_a_confidence_that_they_do_not_state(tab, tmp_path):
    with batch_pipeline() as pipeline:
        write(timed(pipeline), tmp_path / "out/rows", FixedWindows(60), sample=32, heavy=32)
    last_minute = [each for each in VISITS if each["time"] // 60 == VISITS[-1]["time"] // 60]
    with Running("dashboard", "out", "--port", 0, cwd=tmp_path) as dashboard:
        tab.goto(dashboard.wait_for(lambda: re.search(r"http://\S+/", dashboard.stderr))[0])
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
        tab.goto(watch.wait_for(lambda: re.search(r"http://\S+/", watch.stderr))[0])
        expect(tab.locator("#top .key")).to_have_text([MARKUP, "ann"], timeout=120_000)
        expect(tally(tab, "Counted")).to_have_text("3")
        assert (tab.errors, tab.locator("img").count()) == ([], 1)


def test_a_filter_is_named_and_a_window_without_a_match_is_no_outage(page, board):
    board.add([row(where=["type=buy"])])
    board.set_status(Status("orders", {"user": Tally(5, filtered=7)}, 0, heard_at=time.time()))
    expect(page.locator("#subject")).to_contain_text("orders where type=buy")
    expect(tally(page, "Filtered")).to_have_text("7")
    expect(page.locator("#notice")).to_contain_text("no newer record has met the conditions")


@pytest.mark.parametrize("sources", [["orders"], ["orders", "payments"]])
@pytest.mark.parametrize("has_rows", [True, False])
def test_an_unreadable_cluster_is_listed_and_its_end_too(tab, sources, has_rows):
    clock = Clock(30)
    board = Board(alerts=Alerts(watch=watch(), clock=clock))
    board.add(story(accounts, (), 30 * has_rows))
    fail(board, clock, 30, sources, troubles=(MARKUP,), heard_at=None)
    wait(board.alerts, clock, 31)
    with serve(board, "127.0.0.1", 0) as url:
        tab.goto(url)
        listed = tab.locator("#change-list li")
        expect(listed).to_be_visible()
        expect(listed).to_contain_text("since 2025-01-06 00:30:00Cluster prod could not be read")
        if has_rows and len(sources) == 1:
            expect(tab.locator("#headline")).to_contain_text(f"Cause: {MARKUP}")
        listed.get_by_role("button").click()
        idle(board.alerts, clock, [32], sources)
        expect(listed).to_contain_text("00:30:00 – 00:32:00")
    assert tab.errors == []
