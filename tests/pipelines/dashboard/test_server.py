import base64
import json
import re
import subprocess
import sys
import time
from urllib.parse import urlsplit

import pytest

from beam_moments.pipelines.dashboard.access import Access
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.server import serve
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.settings.choices import Serving
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.dashboard.sample_rows import fetch, row


@pytest.fixture(scope="module")
def url():
    board = Board()
    board.add([row(2), row(0), row(1, field="page", group="a"), row(1, field="page", group="")])
    with serve(board, "127.0.0.1", 0) as address:
        yield address


def test_everything_the_page_links_to_is_served_from_here(url):
    links = set(re.findall(r'(?:src|href)="([^"]+)"', fetch(url)[1]))
    assert len(links) >= 7
    assert not [link for link in links if "//" in link]
    assert {fetch(url + link)[0] for link in links} == {200}


@pytest.mark.parametrize("path", ["static/../server.py", "static/%2e%2e/board.py", "static/", "x"])
def test_nothing_else_is_served(url, path):
    assert fetch(url + path)[0] == 404


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("?field=user", [row(0), row(2)]),
        ("?limit=1", [row(2)]),
        ("?group=", [row(1, field="page", group="")]),
        ("?source=other", []),
    ],
)
def test_rows_are_served_as_written(url, query, expected):
    assert json.loads(fetch(f"{url}rows{query}")[1]) == [json.loads(r.to_json()) for r in expected]


@pytest.mark.parametrize("query", ["limit=0", "limit=-1", "limit=x", "limit=%C2%B2", "feild=user"])
def test_a_bad_query_is_refused(url, query):
    assert fetch(f"{url}rows?{query}")[0] == 400


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("LocalHost:9", 200),
        ("[::1]:9", 200),
        ("elsewhere.test", 403),
        ("localhost.elsewhere.test", 403),
        ("127.0.0.1.elsewhere.test", 403),
        ("[", 403),
    ],
)
def test_on_loopback_a_foreign_host_header_is_refused(url, host, status):
    assert fetch(url + "rows", Host=host)[0] == status


def test_a_port_in_use_is_a_run_error(url):
    port = urlsplit(url).port
    with (
        pytest.raises(RunError, match=f"{port}.*in use.*--port"),
        serve(Board(), "127.0.0.1", port),
    ):
        pass


def test_a_port_out_of_range_is_a_run_error():
    with pytest.raises(RunError, match="70000"), serve(Board(), "127.0.0.1", 70_000):
        pass


def test_health_names_the_trouble_while_the_process_stays_alive():
    undelivered = []
    board = Board(reads_brokers=True, undelivered=lambda: undelivered)
    offline = ("partition 2 of orders has no leader",)
    with serve(board, Serving()) as address:
        assert fetch(address + "healthz") == (503, "No broker has answered yet.\n")
        for status, code, text in [
            (Status("orders"), 503, "No broker has answered yet."),
            (Status("orders", heard_at=time.time()), 200, "ok"),
            (Status("orders", heard_at=time.time(), troubles=offline), 503, "partition 2 of"),
            (Status("orders", heard_at=time.time() - 600), 503, "The brokers last answered 10 min"),
        ]:
            board.set_status(status)
            answer = fetch(address + "healthz")
            assert (answer[0], answer[1][: len(text)]) == (code, text)
            assert fetch(address + "livez") == (200, "ok\n")
        for troubles, blame in ((), "This job may be paused"), (offline, "until they are back"):
            board.set_status(Status("orders", heard_at=time.time() - 600, troubles=troubles))
            assert blame in fetch(address + "healthz")[1]
        undelivered.append("cannot deliver to topic 'rows'")
        assert fetch(address + "healthz") == (503, "cannot deliver to topic 'rows'.\n")


def test_a_board_without_a_reader_is_healthy(url):
    assert fetch(url + "healthz") == (200, "ok\n")


@pytest.mark.parametrize("loopback", [True, False])
def test_allowed_names_are_answered_wherever_the_server_listens(loopback):
    allowed = "Monitor:8080", "moments.test.", "2001:db8::1"
    access = Access.of(Serving("0.0.0.0", 0, allowed), loopback=loopback)
    own = "monitor:1", "MOMENTS.test", "[2001:db8::1]:80", "localhost", "127.0.0.1:8080"
    assert all(map(access.answers_to, own))
    assert not any(map(access.answers_to, ("monitor.elsewhere.test", "a.moments.test", "", "[")))


def test_without_allowed_names_a_server_on_the_network_answers_to_any():
    access = Access.of(Serving("0.0.0.0"), loopback=False)
    assert access.answers_to("elsewhere.test")
    assert access.is_open


@pytest.mark.parametrize("name", ["", "*.test", "http://moments.test", "a,b"])
def test_what_is_no_host_name_is_refused(name):
    with pytest.raises(UsageError, match="not a host name"):
        Access.of(Serving(allowed_hosts=(name,)), loopback=True)


def test_an_empty_token_is_refused(monkeypatch):
    monkeypatch.setenv("BEAM_MOMENTS_TOKEN", " ")
    with pytest.raises(UsageError, match="is empty"):
        Access.of(Serving(), loopback=True)


def test_a_token_guards_all_but_the_probes(monkeypatch):
    monkeypatch.setenv("BEAM_MOMENTS_TOKEN", "open:sesame\n")
    board = Board()
    board.set_status(Status("orders", heard_at=time.time(), troubles=("orders is gone",)))
    basic = "Basic " + base64.b64encode(b"anyone:open:sesame").decode()
    with serve(board, Serving(allowed_hosts=("monitor",))) as address:
        for path in ("", "rows", "metrics", "page/view", "page/pulse", "static/scripts/page.js"):
            assert fetch(address + path)[0] == 401
            for right in ("Bearer open:sesame", basic):
                assert fetch(address + path, Authorization=right, Host="monitor")[0] == 200
        for wrong in ("Bearer open", "Bearer", "Basic é", "Basic a", "Other open:sesame"):
            assert fetch(address + "rows", Authorization=wrong)[0] == 401
        assert fetch(address + "livez")[0] == 200
        assert fetch(address + "healthz") == (503, "Held up.\n")
        assert fetch(address + "healthz", Authorization=basic) == (503, "orders is gone.\n")


def test_the_server_imports_neither_beam_nor_numba():
    code = "import sys, beam_moments.pipelines.dashboard.server; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"apache_beam", "numba"} & set(modules)
