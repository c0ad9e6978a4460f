"""The HTTP server: the page, /metrics, /rows, /changes, /healthz and /livez. It only reads."""

import errno
import ipaddress
import logging
import math
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import msgspec

from beam_moments.pipelines.dashboard import metrics
from beam_moments.pipelines.dashboard.access import TOKEN_VARIABLE, Access
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.health import trouble
from beam_moments.pipelines.dashboard.page.view import pulse, view
from beam_moments.pipelines.settings.choices import Serving
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.text.names import printable, printable_json

DEFAULT_ROWS = 1000

# An open page asks every second. The server stays this long, so that it learns of the run's end.
_FAREWELL_SECONDS = 1.5
_STATIC = Path(__file__).with_name("static")
_TEXT = "text/plain; charset=utf-8"
_JSON = "application/json"
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_log = logging.getLogger(__name__)


@contextmanager
def serve(board: Board, serving: Serving | str, port: int = 0) -> Iterator[str]:
    """Serves the board from background threads, and yields its URL. Port 0 picks a free port.

    `serving` may also be a host name, used with `port`.
    """
    if isinstance(serving, str):
        serving = Serving(serving, port)
    host, port = serving.host, serving.port or 0
    try:
        server = _Server(board, serving)
    except (OSError, OverflowError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise RunError(
                f"Port {port} on {host} is in use. Choose another with --port; 0 picks a free one."
            ) from None
        cause = getattr(error, "strerror", None) or error
        raise RunError(
            f"Cannot listen on {host}, port {port}: {cause}. Check --host and --port."
        ) from None
    if server.access.is_open:
        _log.warning(
            "whoever can reach this machine can see the page and its keys; see --allow-host and %s",
            TOKEN_VARIABLE,
        )
    with server:
        thread = threading.Thread(
            target=server.serve_forever, args=(0.2,), name="dashboard", daemon=True
        )
        thread.start()
        try:
            yield server.url
            board.stopped = True
            if time.monotonic() < server.polled_at + 2 * _FAREWELL_SECONDS:
                time.sleep(_FAREWELL_SECONDS)
        finally:
            server.shutdown()
            thread.join()


class _Reply(NamedTuple):
    body: bytes
    content_type: str = _TEXT
    status: HTTPStatus = HTTPStatus.OK


def _json(body: bytes) -> _Reply:
    return _Reply(printable_json(body), _JSON)


def _refusal(status: HTTPStatus, reason: str) -> _Reply:
    return _Reply(f"{reason}\n".encode(), _TEXT, status)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, board: Board, serving: Serving) -> None:
        host = serving.host
        # IPv4 first, where a name such as localhost has both.
        self.address_family, *_, address = min(
            socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        )
        bound = ipaddress.ip_address(address[0])
        self.access = Access.of(serving, loopback=bound.is_loopback)
        super().__init__((str(address[0]), serving.port or 0), _Handler)
        self.board, self.polled_at = board, -math.inf
        self.files = {
            f"/static/{path.relative_to(_STATIC).as_posix()}": path
            for path in _STATIC.rglob("*")
            if path.suffix in _TYPES
        } | {"/": _STATIC / "index.html"}
        if bound.is_unspecified:
            host = "127.0.0.1" if bound.version == 4 else "::1"
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A browser that goes away in mid-reply is nothing to report.
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        self.wfile.write(self._begin_reply())

    def do_HEAD(self) -> None:
        self._begin_reply()

    def version_string(self) -> str:
        return "beam-moments"

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, to keep standard error for the job's progress and warnings."""

    def _begin_reply(self) -> bytes:
        reply = self._route()
        self.send_response(reply.status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.body)))
        # A browser would hold the page's own request for its dialog, and the page would hang.
        if reply.status == HTTPStatus.UNAUTHORIZED and not self.path.startswith("/page/"):
            self.send_header("WWW-Authenticate", 'Basic realm="beam-moments", charset="UTF-8"')
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        return reply.body

    def _route(self) -> _Reply:
        board, access = self.server.board, self.server.access
        if not access.answers_to(self.headers.get("Host")):
            return _refusal(
                HTTPStatus.FORBIDDEN,
                "This server answers only to localhost, and to names given with --allow-host.",
            )
        admitted = access.admits(self.headers.get("Authorization"))
        path, _, query_text = self.path.partition("?")
        query = dict(parse_qsl(query_text, keep_blank_values=True))
        match path:
            case "/livez":
                return _Reply(b"ok\n")
            case "/healthz":
                return _health(board, with_cause=admitted)
            case _ if not admitted:
                return _refusal(
                    HTTPStatus.UNAUTHORIZED,
                    f"Give the server's {TOKEN_VARIABLE} as a bearer token, or as the password.",
                )
            case "/metrics":
                return _Reply(metrics.render(board), "text/plain; version=0.0.4; charset=utf-8")
            case "/rows":
                return _rows(board, query)
            case "/changes":
                changes = [change.to_dict() for change in board.alerts.changes()]
                return _json(msgspec.json.encode(changes))
            case "/page/pulse":
                self.server.polled_at = time.monotonic()
                return _json(msgspec.json.encode(pulse(board)))
            case "/page/view":
                return _view(board, query)
        if file := self.server.files.get(path):
            return _Reply(file.read_bytes(), _TYPES[file.suffix])
        return _refusal(
            HTTPStatus.NOT_FOUND, "Not found. Try /, /rows, /changes, /metrics or /healthz."
        )


def _health(board: Board, *, with_cause: bool) -> _Reply:
    """Returns the reply to /healthz. The cause names topics and brokers, so it needs the token."""
    found = trouble(board)
    if found is None:
        return _Reply(b"ok\n")
    text = "\n".join(map(printable, found.sentences)) if with_cause else f"{found.title}."
    return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, text)


def _view(board: Board, query: Mapping[str, str]) -> _Reply:
    try:
        return _json(msgspec.json.encode(view(board, query)))
    except RunError as error:
        return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR, printable(str(error)))


def _rows(board: Board, query: Mapping[str, str]) -> _Reply:
    """Returns the newest rows that match the query, oldest first."""
    limit = query.get("limit", str(DEFAULT_ROWS))
    if query.keys() - {"source", "field", "group", "limit"}:
        return _refusal(HTTPStatus.BAD_REQUEST, "/rows takes source, field, group and limit.")
    if not (limit.isdecimal() and len(limit) < 10 and int(limit) > 0):
        return _refusal(HTTPStatus.BAD_REQUEST, "limit is a whole number from 1 to 999999999.")
    entries = [
        entry
        for history in board.histories()
        if query.get("source") in (None, history.stream.source)
        and query.get("field") in (None, history.stream.field)
        for window in history.windows.values()
        for group, entry in window.items()
        if query.get("group") in (None, group)
    ]
    entries.sort(key=lambda entry: entry.reading.end)
    return _json(b"[%s]\n" % b",\n".join(entry.json for entry in entries[-int(limit) :]))
