"""The page on a narrow screen, by touch."""

import pytest
from playwright.sync_api import expect

from tests.integration.dashboard.screen import expect_shown, of_row, spot
from tests.pipelines.dashboard.sample_rows import NOON, flat, hot_rows, row


@pytest.fixture
def device():
    return {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}


def minute(n, group="de", **more):
    hot = {"bot": 1000 + n} if 20 <= n < 24 and group == "de" else {}
    return row(n, flat() | {f"{group}-{n}": 11 + n % 2} | hot, group=group, **more)


@pytest.fixture
def page(visit, add):
    add([minute(n, group) for n in range(40) for group in ("de", "fr")])
    add([row(39, source=f"topic-{n}") for n in range(12)])
    return visit()


def test_opening_a_change_brings_its_numbers_into_sight(page):
    expected, numbers = of_row(minute(20), NOON), page.locator("#window-figures")
    # From the overview, and then from the foot of the source's own page.
    for _ in range(2):
        page.locator("#change-list .time").tap()
        expect_shown(page, expected)
        expect(numbers.locator("dd:first-of-type")).to_have_text(expected.figures)
        expect(numbers).to_be_in_viewport(ratio=1)
        expect(page.locator("#window-span")).to_be_in_viewport(ratio=1)
        page.get_by_role("button", name="Latest").tap()
        expect_shown(page, of_row(minute(39), NOON))


def test_a_tap_on_a_chart_or_a_cell_opens_its_window_and_names_it_in_sight(page):
    page.get_by_role("button", name="orders").tap()
    page.touchscreen.tap(*spot(page, 10.5 / 40))
    expect_shown(page, of_row(minute(10), NOON))
    expect(page.locator(".chart .at").first).to_have_text("12:10")
    expect(page.locator(".chart .at").first).to_be_in_viewport()
    page.locator(".heat-row", has_text="group fr").locator(".cells i").nth(30).tap()
    expect_shown(page, of_row(minute(30, "fr"), NOON))
    expect(page.locator("#heat-cell")).to_have_text("Group fr, 12:30 – 12:31 UTC: 1,011 records")
    expect(page.locator("#heat-cell")).to_be_in_viewport(ratio=1)


def test_a_lost_connection_is_in_sight_at_the_foot_of_the_page(page):
    page.locator("footer").scroll_into_view_if_needed()
    expect(page.locator("#headline")).not_to_be_in_viewport()
    page.route("**/page/pulse", lambda route: route.fulfill(body="not JSON"))
    expect(page.locator("#connection")).to_have_text("Disconnected")
    expect(page.locator("#connection")).to_be_in_viewport(ratio=1)


@pytest.mark.parametrize("width", [340, 390])
def test_long_text_does_not_widen_a_narrow_screen(tab, visit, add, width):
    tab.set_viewport_size({"width": width, "height": 700})
    add([*hot_rows("k" * 200, source="s" * 300, group="g" * 300), row(21, field="f" * 300)])
    page = visit()
    expect(page.locator("#sources")).to_contain_text("Hot key")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    page.locator("#sources .name").first.tap()
    expect(page.locator("#headline")).to_contain_text("Hot key")
    assert page.evaluate("document.documentElement.scrollWidth") == width
