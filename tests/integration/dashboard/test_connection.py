"""The page while its server is slow, gone, or wants a token."""

from urllib.parse import urlsplit

from playwright.sync_api import expect

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.server import serve
from tests.integration.dashboard.screen import eventually, expect_shown, of_row, shown
from tests.pipelines.dashboard.sample_rows import NOON, at, row


def test_the_page_says_when_the_server_is_gone_and_recovers_by_itself(tab):
    first, second = Board(clock=at(1)), Board(clock=at(1))
    first.add([row(0, {"before": 1})])
    second.add([row(0, {"after": 1})])
    connection = tab.locator("#connection")
    with serve(first, "127.0.0.1", 0) as url:
        tab.goto(url)
        expect(tab.locator("#top .key")).to_have_text("before")
        tab.context.set_offline(True)
        expect(connection).to_have_text("Disconnected")
        expect(tab.get_by_role("alert")).to_contain_text("how things stood at 12:01 UTC")
    tab.context.set_offline(False)
    with serve(second, "127.0.0.1", urlsplit(url).port):
        expect(tab.locator("#top .key")).to_have_text("after")
        expect(connection).to_have_text("Live")
        second.stopped = True
        expect(connection).to_have_text("Stopped")
        expect(tab.get_by_role("alert")).to_contain_text("The watch command has stopped")


def test_a_slow_answer_shows_a_sign_and_never_one_window_under_anothers_name(visit, add):
    add(rows := [row(n, {f"key-{n}": 7 + n, "other": 5}) for n in range(3)])
    page, held = visit(), []
    sign = page.get_by_text("Loading…")
    expect(sign).to_be_hidden()
    page.route("**/page/view?*window=*", lambda route: held.append(route))
    page.get_by_role("button", name="Earlier window").click()
    expect(sign).to_be_visible()
    eventually(lambda: (shown(page), len(held)), (of_row(rows[2], NOON), 1))
    held[0].continue_()
    expect_shown(page, of_row(rows[1], NOON))
    expect(sign).to_be_hidden()


def test_the_token_gets_a_browser_in_and_a_changed_one_signs_it_out(tab, add, board, monkeypatch):
    monkeypatch.setenv("BEAM_MOMENTS_TOKEN", "sesame")
    add([row(0, {"ann": 1})])
    with serve(board, "127.0.0.1", 0) as url:
        tab.goto(url.replace("//", "//anyone:sesame@"))
        expect(tab.locator("#top .key")).to_have_text("ann")
    monkeypatch.setenv("BEAM_MOMENTS_TOKEN", "another")
    with serve(Board(), "127.0.0.1", urlsplit(url).port):
        expect(tab.locator("#connection")).to_have_text("Signed out")
        expect(tab.get_by_role("alert")).to_contain_text("does not accept this token")
