"""Real Chromium, and a board to point it at. Every test's page must stay free of errors."""

import shutil
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard import server
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.transforms.rows.row import to_millis
from tests.integration.dashboard.screen import PATIENCE, go
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON

expect.set_options(timeout=1000 * PATIENCE)


class Clock:
    """Stands still, `at` this many minutes after the sample rows' noon."""

    at = 0

    def __call__(self):
        return (NOON + self.at * MINUTE) / 1000


# Playwright runs an event loop in this thread, which other folders' tests must not inherit.
@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def device():
    """The reader's screen. Their time zone is not UTC, and must make no difference."""
    return {"viewport": {"width": 1280, "height": 900}, "timezone_id": "Asia/Kolkata"}


@pytest.fixture
def tab(browser, device):
    """A page that notes its errors. A script that throws, or another host's file, fails a test."""
    page = browser.new_page(color_scheme="light", **device)
    page.errors, thrown, hosts = [], [], set()
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: thrown.append(error.stack))
    page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    yield page
    page.close()
    assert thrown == []
    assert hosts == {"127.0.0.1"}


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def board(clock):
    return Board(alerts=Alerts(clock=clock), clock=clock)


@pytest.fixture
def add(board, clock):
    """Gives the board rows, at the time when the last of them ends."""

    def add(rows):
        if ends := [to_millis(row.window_end) for row in rows if row.window_end]:
            clock.at = (max(ends) - NOON) / MINUTE
        board.add(rows)

    return add


@pytest.fixture
def visit(tab, board, monkeypatch):
    """Serves a board, by default the test's, and returns the page drawn for these address parts."""
    # The server would otherwise stay on after each test, to tell the page of its end.
    monkeypatch.setattr(server, "_FAREWELL_SECONDS", 0)
    with ExitStack() as servers:

        def visit(shown=board, **address):
            return go(tab, servers.enter_context(server.serve(shown, "127.0.0.1", 0)), **address)

        yield visit
        errors = list(tab.errors)
        tab.close()
    assert errors == []
