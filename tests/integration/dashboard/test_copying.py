"""Getting keys and commands out of the page."""

import shlex

import pytest
from playwright.sync_api import expect

from beam_moments.pipelines.dashboard.board import Command
from beam_moments.pipelines.notify.explain_command import ExplainCommand
from tests.integration.dashboard.screen import address, eventually, line
from tests.pipelines.dashboard.sample_rows import flat, hot_rows, row

AWKWARD = ' {"id":\t"' + "0123456789" * 150 + '"}\x1b[31m\n\u202e🦊 '


@pytest.fixture
def device(device):
    return device | {"permissions": ["clipboard-read", "clipboard-write"]}


@pytest.fixture
def clipboard(tab):
    """Returns a function that reads the browser's clipboard, even if the page is denied it."""
    tab.add_init_script("window.realClipboard = navigator.clipboard")
    return lambda: tab.evaluate("realClipboard.readText()")


def empty(page):
    page.evaluate("realClipboard.writeText('')")


def drag_over(page, key):
    key.scroll_into_view_if_needed()
    box = key.bounding_box()
    middle = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + 1, middle)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] - 1, middle, steps=4)
    page.mouse.up()


@pytest.mark.parametrize("secure", [True, False], ids=["with-clipboard", "over-plain-http"])
def test_every_copy_button_gives_the_whole_key_and_opens_nothing(
    tab, clipboard, visit, add, secure
):
    if not secure:
        tab.add_init_script("Object.defineProperty(navigator, 'clipboard', { value: undefined })")
    add([*hot_rows(AWKWARD, group="de"), row(21, source="payments")])
    page = visit()
    assert page.evaluate("!!navigator.clipboard") == secure

    def copy_in(*parts):
        for part in parts:
            before = address(page)
            empty(page)
            expect(page.locator(f"{part} .key").first).to_contain_text("…")
            page.locator(part).get_by_role("button", name="Copy the key").first.click()
            eventually(clipboard, AWKWARD)
            expect(page.locator("#toast")).to_have_text("Copied")
            assert address(page) == before

    copy_in("#sources .state", "#sources .hottest", "#change-list")
    page.get_by_role("button", name="orders").click()
    expect(page.locator("#top")).to_be_visible()
    copy_in("#headline", "#top", "#groups-table")


def test_a_selected_key_opens_nothing_and_stays_selected_while_rows_arrive(visit, add):
    add([*hot_rows("account-42"), row(21, source="payments")])
    page = visit()
    drag_over(page, line(page, "orders").locator(".hottest .key"))
    assert page.evaluate("String(getSelection())") == "account-42"
    add([row(22, flat() | {"account-42": 3000})])
    expect(line(page, "orders").locator(".hottest")).to_contain_text("75%")
    assert (page.evaluate("String(getSelection())"), address(page)) == ("account-42", {})


def test_a_selected_top_key_stays_selected_when_its_rank_changes(visit, add):
    add([row(0, {"ann": 9, "bob": 8, "cyd": 7})])
    page = visit()
    drag_over(page, page.locator("#top .key", has_text="bob"))
    for minute, order in enumerate([["bob", "cyd", "ann"], ["dan", "ann", "cyd", "bob"]], 1):
        add([row(minute, {key: 9 - place for place, key in enumerate(order)})])
        expect(page.locator("#top .key")).to_have_text(order)
        assert page.evaluate("String(getSelection())") == "bob"


def test_copying_the_selection_of_a_shortened_key_gives_all_of_it(clipboard, visit, add):
    add([row(0, {AWKWARD: 9})])
    page = visit()
    empty(page)
    page.locator("#top .key").select_text()
    page.keyboard.press("Control+c")
    eventually(clipboard, AWKWARD)


def test_a_change_has_its_explain_command_ready_to_copy(clipboard, visit, add, board):
    board.command = Command("watch", "country", ExplainCommand(("-b", "kafka:9092"), "country"))
    add([*hot_rows(group="new zealand"), *(row(n, group="new zealand") for n in range(22, 40))])
    page = visit()
    empty(page)
    page.locator("#change-list").get_by_role("button", name="Copy the explain command").click()
    expected = [
        *("beam-moments", "explain", "orders", "-b", "kafka:9092"),
        *("--where", "country=new zealand"),
        *("--from", "2023-11-15T12:20:00Z", "--to", "2023-11-15T12:22:00Z"),
    ]
    eventually(lambda: shlex.split(clipboard()), expected)
    page.locator("#change-list .time").click()
    expect(page.locator("#window-changes .command code")).to_have_text(shlex.join(expected))
    empty(page)
    page.locator("#window-changes").get_by_role("button", name="Copy the explain command").click()
    eventually(lambda: shlex.split(clipboard()), expected)


def test_a_command_from_another_jobs_rows_says_what_it_lacks(visit, add, board):
    board.command = Command("dashboard")
    add(hot_rows())
    expect(visit().locator("#window-changes")).to_contain_text("such as -b and --time-field")
