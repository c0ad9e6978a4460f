"""The table of groups, and the heat map."""

import json

import pytest
from playwright.sync_api import expect

from beam_moments.pipelines.dashboard.board import Command
from beam_moments.pipelines.notify.notice import NoticeContext, to_body
from tests.integration.dashboard.screen import expect_shown, of_absence, of_row
from tests.pipelines.dashboard.sample_rows import NOON, flat, row


def test_a_group_is_found_and_chosen_by_keyboard(visit, add):
    add([row(0, {f"key-{g}": g + 1}, group=f"shop-{g}") for g in range(200)])
    page = visit()
    expect(page.locator("#groups-note")).to_contain_text("the busiest 50 of 200")
    page.get_by_label("Find a group").fill("shop-0")
    expect(page.locator("#groups-table tbody tr")).to_have_count(1)
    page.locator("#groups").get_by_role("button", name="shop-0").press("Enter")
    expect(page.locator("#top .key")).to_have_text("key-0")
    expect(page.locator("#groups").get_by_role("button", name="shop-0")).to_be_focused()


def test_a_source_is_found_by_keyboard_and_its_quiet_partition_is_marked(visit, add, board):
    board.command = Command(by="@partition")
    add([row(source=f"topic-{n}") for n in range(199)])
    add([row(0, group="0"), row(0, group="1"), row(1, group="0")])
    page = visit()
    expect(page.locator("#sources tbody tr")).to_have_count(200)
    page.get_by_label("Find a source").fill("ORD")
    expect(page.locator("#sources tbody tr")).to_have_count(1)
    page.get_by_role("button", name="orders").press("Enter")
    expect(page.locator("#heat-map button")).to_have_text(["partition 0", "partition 1"])
    last = ["1,000", "1,000", "quiet since 12:01", "latest"]
    expect(page.locator("#heat-map .last")).to_have_text(last)
    page.go_back()
    expect(page.locator("#sources")).to_be_visible()


def test_a_heading_sorts_all_groups_and_not_only_those_listed(visit, add):
    # The busier a group, the fewer keys it has.
    add([row(0, flat(60 - g, 1) | {"big": 100 * g + 100}, group=str(g)) for g in range(60)])
    page = visit()
    names = page.locator("#groups-table .name")
    rising = [str(g) for g in range(60)]
    expect(names).to_have_text(rising[::-1][:50])
    for heading, order, expected in [
        ("Distinct keys", "descending", rising),
        ("Distinct keys", "ascending", rising[::-1]),
        ("Group", "ascending", rising),
        ("Hottest key’s share", "descending", rising[::-1]),
        ("Records", "descending", rising[::-1]),
        ("Records", "ascending", rising),
    ]:
        button = page.get_by_role("button", name=heading, exact=True)
        button.click()
        expect(page.locator("#groups-table th", has=button)).to_have_attribute("aria-sort", order)
        expect(names).to_have_text(expected[:50])
    page.reload()
    expect(names).to_have_text(rising[:50])


def test_groups_keep_their_places_under_the_pointer(visit, add):
    def both(minute, de, fr):
        return [row(minute, flat(de), group="de"), row(minute, flat(fr), group="fr")]

    add(both(0, 101, 100))
    page = visit()
    names = page.locator("#groups-table .name")
    names.first.hover()
    add(both(1, 100, 102))
    expect(page.locator("#groups-table")).to_contain_text("1,020")
    assert names.all_inner_texts() == ["de", "fr"]
    page.mouse.move(0, 0)
    add(both(2, 100, 103))
    expect(names).to_have_text(["fr", "de"])


def test_a_cell_opens_its_group_and_window_even_without_a_row(visit, add):
    rows = {
        (group, n): row(n, flat(size + n) | {f"{group}-{n}": 20}, group=group)
        for n in range(6)
        for group, size in (("de", 100), ("fr", 50))
        if (group, n) != ("fr", 3)
    }
    add(list(rows.values()))
    page = visit()
    cells = page.locator(".heat-row", has_text="group fr").locator(".cells i")
    cells.nth(2).click()
    expect_shown(page, of_row(rows["fr", 2], NOON))
    expect(page.locator("#heat-cell")).to_have_text("Group fr, 12:02 – 12:03 UTC: 540 records")
    cells.nth(3).click()
    expect_shown(page, of_absence("orders", "user", "fr", "12:03 – 12:04 UTC", "group"))


def test_the_busiest_of_48_groups_comes_first_and_the_heat_map_has_no_inner_scroll(visit, add):
    add([row(n, flat(90 if g == 40 else 9), group=str(g)) for n in range(3) for g in range(48)])
    page = visit()
    expect(page.locator("#heat-map .name")).to_have_count(48)
    expect(page.locator("#heat-map .name").first).to_have_text("group 40")
    expect(page.locator("#groups-table .name").first).to_have_text("40")
    assert page.locator("#heat-map").evaluate("(map) => map.scrollHeight - map.clientHeight") < 5


def test_a_group_that_stopped_long_ago_stays_in_the_heat_map(visit, add):
    add([row(n, group=g) for n in range(200) for g in ("de", "fr") if g == "de" or n < 20])
    page = visit()
    expect(page.locator("#headline h1")).to_have_text("No records in group fr")
    expect(page.locator(".heat-row", has_text="group fr")).to_contain_text("quiet since 12:20")


@pytest.mark.parametrize("knows_groups", [True, False], ids=["watch", "dashboard"])
def test_a_notices_link_to_a_change_of_all_groups_opens_their_field(
    visit, add, board, knows_groups
):
    minutes = [*range(30), *range(45, 50)]
    add([row(n, group=group) for n in minutes for group in ("de", "fr")])
    (change,) = board.alerts.changes()
    assert change.series.group is None
    page = visit()
    context = NoticeContext(public_url=page.url, grouped=knows_groups)
    page.goto(json.loads(to_body(change, context, 1))["link"])
    expect_shown(page, of_absence("orders", "user", "de", "12:30 – 12:31 UTC", "gap"))
    expect(page.locator("#window-changes")).to_contain_text("Records stopped arriving")
    expect(page.get_by_role("alert")).to_be_hidden()


def test_a_key_of_45_emoji_leaves_the_last_column_in_view(visit, add):
    add([row(0, {"🦊" * 45: 9}, group="🦉" * 45), row(0, group="de")])
    table = visit().locator("#groups-table")
    expect(table).to_contain_text("🦊")
    assert table.evaluate("(table) => table.scrollWidth - table.clientWidth") == 0
