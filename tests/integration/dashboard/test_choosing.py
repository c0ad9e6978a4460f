"""Choosing a window and a range, and keeping them in the address."""

import pytest
from playwright.sync_api import expect

from tests.integration.dashboard.screen import (
    address,
    charted,
    eventually,
    expect_shown,
    of_row,
    settled,
    shown,
    spot,
    type_time,
)
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, flat, hot_rows, row


def at(*minutes):
    return tuple(NOON + minute * MINUTE for minute in minutes)


def distinct(minute, **more):
    """No two of these have the same records, distinct keys or top key."""
    return row(minute, flat(100 + minute) | {f"first-{minute}": 20}, **more)


@pytest.fixture
def page(visit, add):
    """Of the 100 minutes from noon."""
    add([distinct(minute) for minute in range(100)])
    return visit()


def test_a_chosen_window_stays_while_rows_arrive_and_after_a_reload(visit, add):
    add([distinct(minute) for minute in range(6)])
    page = visit()
    expect_shown(page, of_row(distinct(5), NOON))
    page.mouse.click(*spot(page, 0.02))
    expect_shown(page, of_row(distinct(0), NOON))
    page.keyboard.press("ArrowRight")
    expect_shown(page, of_row(distinct(1), NOON))
    add([row(6, flat() | {"bot": 5000})])
    expect(page.locator("#headline")).to_contain_text("bot")
    assert shown(page) == of_row(distinct(1), NOON)
    page.reload()
    expect_shown(page, of_row(distinct(1), NOON))
    page.keyboard.press("Escape")
    expect(page.locator("#top .key").first).to_have_text("bot")


def test_the_numbers_do_not_follow_what_slides_under_a_resting_pointer(page, add):
    page.mouse.click(*spot(page, 0.505))
    expect_shown(page, of_row(distinct(50), NOON))
    add([distinct(minute) for minute in range(100, 116)])
    expect(page.locator(".tip").first).to_contain_text("12:58 – 12:59")
    assert shown(page) == of_row(distinct(50), NOON)
    page.mouse.move(*spot(page, 0.1))
    expect(page.locator(".tip").first).to_contain_text("12:11 – 12:12")
    assert shown(page) == of_row(distinct(50), NOON)
    page.keyboard.press("ArrowLeft")
    expect_shown(page, of_row(distinct(49), NOON))


def test_dragging_zooms_without_choosing_a_window_and_back_undoes_it(page):
    start, end = spot(page, 0.205), spot(page, 0.495)
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=4)
    page.mouse.up()
    eventually(lambda: charted(page), at(20, 50))
    assert shown(page) == of_row(distinct(99), NOON)
    page.reload()
    assert charted(page) == at(20, 50)
    page.mouse.click(*spot(page, 0.35))
    expect_shown(page, of_row(distinct(30), NOON))
    page.go_back()
    page.go_back()
    eventually(lambda: charted(page), at(0, 100))


def test_a_click_counts_though_the_pointer_slips_a_little(page):
    x, y = spot(page, 0.505)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 1, y + 2)
    page.mouse.up()
    expect_shown(page, of_row(distinct(50), NOON))
    assert charted(page) == at(0, 100)


def test_the_zoom_buttons_halve_and_double_the_range_around_the_chosen_window(visit, add):
    add([distinct(minute) for minute in range(100)])
    page = visit(window=at(30)[0], from_=at(10)[0], to=at(92)[0])
    page.get_by_role("button", name="Zoom in").click()
    assert charted(page) == at(10, 51)
    page.get_by_role("button", name="Zoom out").click()
    assert charted(page) == at(0, 82)
    assert shown(page) == of_row(distinct(30), NOON)


def test_typed_times_set_the_range(page):
    type_time(page, "From", "12:10")
    assert charted(page) == at(10, 100)
    type_time(page, "To", "2023-11-15T13:40+01:00")
    assert charted(page) == at(10, 40)
    # An end before the start moves the range, and keeps its length.
    type_time(page, "From", "2023-11-15 13:00")
    assert charted(page) == at(60, 90)
    page.reload()
    assert charted(page) == at(60, 90)


def test_text_that_is_no_time_is_refused_and_changes_nothing(page):
    error, before = page.locator("#typing-error"), address(page)
    for label in ("From", "To", "Go to a time"):
        for text in ("yesterday", "25:00", "12:60", "2023-02-30 12:00", "<b>1</b>"):
            type_time(page, label, text)
            expect(error).to_contain_text(f"“{text}” is not a time. Write it like")
            expect(page.get_by_label(label, exact=True)).to_have_attribute("aria-invalid", "true")
            assert address(page) == before
    type_time(page, "Go to a time", "12:07")
    expect_shown(page, of_row(distinct(7), NOON))
    expect(error).to_be_hidden()


def test_a_time_that_is_half_typed_outlasts_a_new_row(page, add):
    page.get_by_label("To", exact=True).fill("2023-11-15 12:")
    add([distinct(100)])
    expect_shown(page, of_row(distinct(100), NOON))
    expect(page.get_by_label("To", exact=True)).to_have_value("2023-11-15 12:")


def test_the_last_hour_holds_six_windows_of_ten_minutes(visit, add):
    add([row(10 * n, length=10 * MINUTE, group="de") for n in range(12)])
    page = visit()
    page.get_by_label("Time range").select_option(label="Last hour")
    assert charted(page) == at(60, 120)
    expect(page.locator("#heat-map .cells i")).to_have_count(6)


def test_back_from_a_changes_window_goes_to_its_source_and_then_to_the_search(visit, add):
    rows = hot_rows()
    add([*rows, row(21, source="payments")])
    page = visit()
    page.get_by_label("Find a source").press_sequentially("ord")
    expect(page.locator("#sources tbody tr")).to_have_count(1)
    page.reload()
    expect(page.get_by_label("Find a source")).to_have_value("ord")
    expect(page.locator("#sources tbody tr")).to_have_count(1)
    page.get_by_role("button", name="orders", exact=True).click()
    page.get_by_role("button", name="Show this window").click()
    expect_shown(page, of_row(rows[20], NOON))
    page.go_back()
    expect_shown(page, of_row(rows[21], NOON))
    page.go_back()
    expect(page.get_by_label("Find a source")).to_have_value("ord")
    # All of the typing was one step.
    page.go_back()
    expect(page.locator("#sources tbody tr")).to_have_count(2)
    expect(page.get_by_label("Find a source")).to_have_value("")


def test_back_from_the_only_sources_change_stays_on_the_dashboard(visit, add):
    add(rows := hot_rows())
    page = visit()
    page.get_by_role("button", name="Show this window").click()
    expect_shown(page, of_row(rows[20], NOON))
    page.go_back()
    expect_shown(page, of_row(rows[21], NOON))


def test_a_link_that_cannot_be_followed_says_so(visit, add):
    add([row(), row(source="payments")])
    page = visit()
    url = page.url
    for parts, words in {
        "source=refunds": "knows no source called refunds",
        "source=orders&field=shop": "orders has no rows of field shop",
        "source=orders&window=noon": "window, noon, cannot be read",
        "source=orders&from=9&to=1": "range ends before it starts",
        "stream=[": "stream cannot be read",
    }.items():
        page.goto(f"{url}#{parts}")
        expect(settled(page).get_by_role("alert")).to_contain_text(words)


def hold_views(page):
    """Returns the list in which the page's requests for a view wait from now on."""
    held = []
    page.route("**/page/view?*", lambda route: held.append(route))
    return held


def test_arrow_presses_that_wait_are_dropped_when_another_window_is_opened(page):
    hold_views(page)
    for _ in range(5):
        page.keyboard.press("ArrowLeft")
    page.evaluate(f"location.hash = 'window={at(40)[0]}'")
    page.unroute_all()
    expect_shown(page, of_row(distinct(40), NOON))
    page.keyboard.press("ArrowRight")
    expect_shown(page, of_row(distinct(41), NOON))


def test_both_ends_can_be_typed_before_the_first_is_answered(page):
    hold_views(page)
    page.get_by_label("From", exact=True).fill("12:20")
    page.keyboard.press("Tab")
    page.keyboard.type("12:50\n")
    assert tuple(int(address(page)[end]) for end in ("from", "to")) == at(20, 50)


def test_the_keys_for_plus_and_minus_zoom(page):
    page.keyboard.press("+")
    assert charted(page) == at(50, 100)
    page.keyboard.press("-")
    assert charted(page) == at(0, 100)
