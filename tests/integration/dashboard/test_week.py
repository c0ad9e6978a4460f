"""Over a week of history with restarts, the page shows the row of whatever was opened."""

import json
import random
import re

import pytest
from playwright.sync_api import expect

from beam_moments.pipelines.dashboard.server import serve
from beam_moments.pipelines.notify.notice import NoticeContext, to_body
from beam_moments.transforms.rows.row import to_millis
from tests.integration.dashboard import week as plan
from tests.integration.dashboard.screen import (
    blue_in,
    charted,
    expect_shown,
    go,
    millis,
    settled,
    shown,
    span_name,
    span_named,
    spot,
    type_time,
)
from tests.integration.dashboard.week import NOW, OUTAGE, Week, at
from tests.pipelines.dashboard.sample_rows import MINUTE

USERS, COUNTRIES = ("orders", "user", None), ("orders", "country", None)
PAYMENTS, VISITS = ("payments", "user", None), ("visits", "user", None)
EAST, SOUTH, WEST = (("shipments", "user", group) for group in ("east", "south", "west"))
LONG_DAY = millis("2024-11-03 04:00")
HOUR, DAY = 60 * MINUTE, plan.DAY * MINUTE


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    written = Week(tmp_path_factory.mktemp("week"))
    with written.last_run() as board, serve(board, "127.0.0.1", 0) as url:
        written.changes, written.url = board.alerts.changes(), url
        yield written


@pytest.fixture
def link(tab, week):
    """Follows a link to a series."""

    def link(series, **more):
        return go(
            tab, week.url, **dict(zip(("source", "field", "group"), series, strict=True)), **more
        )

    yield link
    assert tab.errors == []


def opening(week, change):
    """Returns what the page should show of the change's first window."""
    return week.expected(*change.series[:3], to_millis(change.start))


def opened(page):
    return span_named(shown(settled(page)).window, NOW)[0]


def test_every_planted_incident_is_a_change_at_its_first_window(week):
    assert {(c.series[:3], c.kind, to_millis(c.start)) for c in week.changes} >= {
        *((USERS, "hot_key", at(minutes.start)) for minutes in plan.HOT.values()),
        (PAYMENTS, "surge", at(plan.SURGE.start)),
        (PAYMENTS, "silent", at(plan.SILENCE.start)),
        (USERS, "silent", at(OUTAGE.start)),
        (EAST, "hot_key", at(plan.HOT_IN_EAST.start)),
        (SOUTH, "silent", at(plan.SOUTH_PAUSES.start)),
        (VISITS, "hot_key", LONG_DAY),
    }
    # Thinning spares a change's first window.
    for change in week.changes:
        assert (opening(week, change).reason is None) == (change.kind != "silent")


def listed(page, change):
    """Returns the change's line of the list."""
    lines = page.locator("#change-list li")
    ids = map(json.loads, lines.evaluate_all("(all) => all.map((each) => each.dataset.id)"))
    own = [*change.series[:3], change.kind, to_millis(change.raised_at)]
    return lines.nth([[*each[:3], *each[-2:]] for each in ids].index(own))


def test_every_change_of_the_overview_opens_at_its_start_and_back_returns(tab, week):
    go(tab, week.url)
    expect(tab.locator("#change-list li")).to_have_count(len(week.changes))
    for change in week.changes:
        listed(tab, change).locator("button.time").click()
        expect_shown(tab, opening(week, change))
        if change.key:
            expect(tab.locator("#top tr.hot .key")).to_have_text(change.key)
        tab.reload()
        expect_shown(tab, opening(week, change))
        tab.go_back()
        expect(tab.locator("#sources")).to_be_visible()


@pytest.mark.parametrize("series", [COUNTRIES, PAYMENTS, WEST])
def test_every_change_of_a_source_opens_whatever_was_shown_before(link, week, series):
    page = link(series, range=HOUR, window=at(10_001))
    own = [change for change in week.changes if change.series.source == series[0]]
    expect(page.locator("#change-list li")).to_have_count(len(own))
    for change in own:
        listed(page, change).locator("button.time").click()
        expect_shown(page, opening(week, change))
        since, until = charted(page)
        assert since <= to_millis(change.start) < until
    for earlier in [*(opening(week, c) for c in own[-2::-1]), week.expected(*series, at(10_001))]:
        page.go_back()
        expect_shown(page, earlier)


def test_the_link_of_every_notice_opens_its_change(tab, week):
    for change in week.changes:
        notice = json.loads(to_body(change, NoticeContext(public_url=week.url), 1))
        # Into a tab that is open already, as when a link is pasted.
        tab.goto(notice["link"])
        expect_shown(tab, opening(week, change))
        expect(tab.locator("#notice")).to_be_hidden()


def test_a_link_shows_its_windows_row_or_why_there_is_none(link, week):
    chance, seen = random.Random(2), set()
    page = link(USERS)
    edges = [edge + step for run in plan.RUNS for edge in (run.start, run.stop) for step in (-1, 0)]
    asked = [(USERS, minute) for minute in sorted(set(edges))]
    for series in (USERS, COUNTRIES, PAYMENTS, EAST, SOUTH, WEST):
        asked += [(series, chance.randrange(plan.MINUTES)) for _ in range(3)]
        asked += [(series, (chance.choice(week.starts(*series)) - at(0)) // MINUTE) for _ in "123"]
    for (source, field, group), minute in asked:
        # Any time within a window names it.
        window = at(minute) + chance.randrange(MINUTE)
        grouped = f"&group={group}" if group else ""
        page.goto(f"{week.url}#source={source}&field={field}{grouped}&window={window}")
        expect_shown(page, expected := week.expected(source, field, group, at(minute)))
        seen.add(expected.reason)
    assert seen >= {None, "thinned", "gap", "before", "open"}


@pytest.mark.parametrize(
    ("series", "minute", "reason"),
    [
        (USERS, 1001, "thinned"),
        (EAST, 7501, "thinned"),
        (USERS, OUTAGE.start + 20, "gap"),
        (PAYMENTS, plan.SILENCE.start + 5, "gap"),
        (USERS, -1, "before"),
        (USERS, plan.MINUTES + 60, "future"),
        (WEST, plan.WEST_STOPS + 5, "group"),
    ],
)
def test_a_window_without_a_row_says_why_and_offers_the_nearest(link, week, series, minute, reason):
    page = link(series, window=at(minute))
    expected = week.expected(*series, at(minute))
    assert expected.reason == reason
    expect_shown(page, expected)
    expect(page.locator("#window-figures dd, #estimates tr")).to_have_count(0)
    starts = week.starts(*series)
    nearest = [s for s in starts if s < at(minute)][-1:] + [s for s in starts if s > at(minute)][:1]
    buttons = page.locator("#window-absence button")
    expect(buttons).to_have_count(len(nearest))
    for place, start in enumerate(nearest):
        buttons.nth(place).click()
        expect_shown(page, week.expected(*series, start))
        page.go_back()
        expect_shown(page, expected)


@pytest.mark.parametrize(
    ("series", "span"),
    [
        (USERS, {}),
        (USERS, {"range": 7 * DAY}),
        (COUNTRIES, {"range": DAY}),
        (PAYMENTS, {"from": at(4950), "to": at(5100)}),
        (SOUTH, {"range": 7 * DAY}),
        (WEST, {"range": 6 * HOUR}),
    ],
)
def test_a_click_on_a_chart_opens_the_window_under_it(link, week, series, span):
    page, chance, history = link(series, **span), random.Random(3), []
    since, until = charted(page)
    # A point may stand for many windows, and a click near one is drawn to it.
    reach = max(8 * MINUTE if since < NOW - DAY else MINUTE, (until - since) / 75)
    for _ in range(8):
        across = chance.uniform(0.01, 0.99)
        page.mouse.click(*spot(page, across, chance.uniform(0.1, 0.9), chance.randrange(4)))
        start = opened(page)
        assert abs(start + MINUTE / 2 - (since + across * (until - since))) <= reach
        assert shown(page) == week.expected(*series, start)
        # A line is drawn only where there is a row to open.
        assert shown(page).reason != "thinned"
        assert charted(page) == (since, until)
        history += [start] if history[-1:] != [start] else []
    page.reload()
    expect_shown(page, week.expected(*series, history[-1]))
    page.go_back()
    expect_shown(page, week.expected(*series, history[-2]))


@pytest.mark.parametrize("span", [None, DAY, 7 * DAY])
def test_a_cell_of_the_heat_map_counts_its_rows_and_opens_one_of_them(link, week, span):
    page, chance = link(EAST, range=span), random.Random(4)
    for group in [*plan.GROUPS] * 2:
        cells = page.locator(".heat-row", has_text=f"group {group}").locator(".cells i")
        cell = cells.nth(chance.randrange(cells.count()))
        title = cell.get_attribute("title")
        since, until = span_named(title, NOW)
        series = "shipments", "user", group
        rows = [week.rows.get((*series, start)) for start in range(since, until, MINUTE)]
        records = sum(row.records for row in rows if row)
        assert (f": {records:,} records" if records else ": no row") in title
        cell.click()
        start = opened(page)
        assert since <= start < until
        assert shown(page) == week.expected(*series, start)
        assert (shown(page).reason is None) == bool(records)
        expect(cell).to_have_class(re.compile("chosen"))
    page.reload()
    expect_shown(page, week.expected(*series, start))


@pytest.mark.parametrize(
    ("series", "minute"),
    [(USERS, OUTAGE.start), (PAYMENTS, plan.MINUTES - 90), (SOUTH, plan.SOUTH_PAUSES.start)],
    ids=["thinned-outage", "edge-of-memory", "paused-group"],
)
def test_arrow_keys_step_through_every_row_that_is_kept(link, week, series, minute):
    starts = week.starts(*series)
    place = next(place for place, start in enumerate(starts) if start >= at(minute)) - 3
    page = link(series, window=starts[place])
    for start in starts[place + 1 : place + 7]:
        page.keyboard.press("ArrowRight")
        expect_shown(page, week.expected(*series, start))
    # No press is lost, though they come faster than the answers.
    for _ in range(8):
        page.keyboard.press("ArrowLeft")
    expect_shown(page, week.expected(*series, starts[place - 2]))
    page.keyboard.press("Escape")
    expect_shown(page, week.expected(*series, starts[-1]))


def test_a_typed_time_opens_its_window(link, week):
    page = link(PAYMENTS)
    typed = {
        "11:07": "2024-11-05 11:07",
        "2024-11-03 08:41": "2024-11-03 08:41",
        "2024-11-04T19:30:45+02:00": "2024-11-04 17:30",
        "2024-11-01T23:40:00Z": "2024-11-01 23:40",
        "2024-10-30 04:41": "2024-10-30 04:41",
        "2024-10-31": "2024-10-31 00:00",
        "2024-11-04 23:59": "2024-11-04 23:59",
    }
    for text, start in typed.items():
        type_time(page, "Go to a time", text)
        expect_shown(page, week.expected(*PAYMENTS, millis(start)))
        since, until = charted(page)
        assert since <= millis(start) < until


def test_a_day_of_25_hours_is_one_window_from_its_first_minute_to_its_last(link, week):
    before, after = LONG_DAY - DAY, LONG_DAY + 25 * HOUR
    days = {LONG_DAY - 1: before, LONG_DAY: LONG_DAY, after - 1: LONG_DAY, after: after}
    for time, start in days.items():
        expect_shown(page := link(VISITS, window=time), week.expected(*VISITS, start))
    for start in (LONG_DAY, before):
        page.keyboard.press("ArrowLeft")
        expect_shown(page, week.expected(*VISITS, start))
    for text in ("2024-11-03", "2024-11-03 00:10", "2024-11-03 23:50"):
        type_time(page, "Go to a time", "2024-10-20")
        expect_shown(page, week.expected(*VISITS, millis("2024-10-20 04:00")))
        type_time(page, "Go to a time", text)
        expect_shown(page, week.expected(*VISITS, LONG_DAY))


def test_another_field_group_or_range_keeps_the_rest_of_what_was_chosen(link, week):
    start = at(plan.HOT["acct-42"].start)
    page = link(USERS, window=start)
    page.get_by_label("Time range").select_option(label="Last week")
    expect_shown(page, week.expected(*USERS, start))
    page.get_by_label("Source and field").select_option(label="orders · country · 1 min windows")
    expect_shown(page, week.expected(*COUNTRIES, start))
    expect(page.get_by_label("Time range")).to_have_value(str(7 * DAY))

    start = at(plan.HOT_IN_EAST.start)
    page = link(EAST, window=start, range=7 * DAY)
    page.locator("#groups").get_by_role("button", name="south").click()
    expect_shown(page, week.expected(*SOUTH, start))
    page.get_by_label("Time range").select_option(label="Last hour")
    expect_shown(page, week.expected(*SOUTH, start))
    expect(page.locator("#window-age")).to_contain_text("outside the charts’ range")
    page.locator("#heat").get_by_role("button", name="group west").click()
    expect_shown(page, week.expected(*WEST, start))
    assert charted(page) == (at(plan.MINUTES - 60), at(plan.MINUTES))


def test_a_group_that_stopped_shows_its_last_row_under_its_own_time(link, week):
    page = link(WEST, range=HOUR)
    expect_shown(page, week.expected(*WEST, at(plan.WEST_STOPS - 1)))
    expect(page.locator("#window-age")).to_contain_text("last window · ended 75 min ago")
    expect(page.locator("#headline")).to_contain_text("No records in group west")
    expect(page.locator("#headline")).to_contain_text("10:44 – 10:45, ended 75 min ago")
    expect(page.locator(".heat-row", has_text="group west")).to_contain_text("quiet since 10:45")


def test_an_outage_is_seen_in_a_thinned_range(link, week):
    outage = at(OUTAGE.start), at(OUTAGE.stop)
    page = link(COUNTRIES, range=7 * DAY)
    expect(page.locator("#range-note")).to_contain_text(
        f"45 min of this range: {span_name(*outage, NOW)}."
    )
    page = link(COUNTRIES, from_=outage[0] - 12 * HOUR, to=outage[1] + 12 * HOUR)
    assert blue_in(page, 0, 0.45) > 0 == blue_in(page, 0, 0.5) < blue_in(page, 0, 0.55)
    page.locator("#range-note button").click()
    expect_shown(page, week.expected(*COUNTRIES, outage[0]))


def test_a_groups_pause_is_marked_in_a_weeks_heat_map(link):
    page, missing = link(EAST, range=7 * DAY), 0
    for cell in page.locator(".heat-row", has_text="south").locator(".some, .none").all():
        title = cell.get_attribute("title")
        since, until = span_named(title, NOW)
        assert since < at(plan.SOUTH_PAUSES.stop) and until > at(plan.SOUTH_PAUSES.start)
        some = re.search(r"of which (\d+) had no row", title)
        missing += int(some[1]) if some else (until - since) // MINUTE
    assert missing == len(plan.SOUTH_PAUSES)
    expect(page.locator(".heat-row", has_text="north").locator(".some, .none")).to_have_count(0)


def test_a_thinned_point_tells_the_lowest_and_highest_of_the_rows_that_were_written(link, week):
    page = link(PAYMENTS, range=7 * DAY)
    for across in (0.1, 0.3, plan.SURGE.start / plan.MINUTES, 0.95):
        page.mouse.move(*spot(page, across))
        tip = page.locator(".tip").first
        expect(tip).to_contain_text(" windows")
        values, span, _ = tip.inner_text().split(" · ")
        assert abs(span_named(span, NOW)[0] - at(across * plan.MINUTES)) < 2 * HOUR
        records = [week.rows[*PAYMENTS, s].records for s in range(*span_named(span, NOW), MINUTE)]
        assert values == f"{min(records):,} to {max(records):,}"
        page.mouse.move(0, 0)
        expect(tip).to_be_hidden()
