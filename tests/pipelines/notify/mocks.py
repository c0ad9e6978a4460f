"""Loopback receivers, which refuse what the services' own documentation says that they refuse."""

import json
import threading
import time
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

ROUTING_KEY = "R0ut1ngKey" + "7" * 22
_PATH = "/services/T0AB/B0CD/s3cretT0ken"


@contextmanager
def _serving(judge, **own):
    """`judge` answers each JSON body, unless `answer` is set to (status, text, headers).

    `accepted` has the bodies that got a 2xx, and `tries` the time of every request.
    A request waits while `awake` is clear.
    """
    mock = SimpleNamespace(accepted=[], tries=[], answer=None, awake=threading.Event(), **own)
    mock.awake.set()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            data, answer = self.rfile.read(int(self.headers["Content-Length"])), mock.answer
            mock.path, mock.headers, mock.size = self.path, self.headers, len(data)
            mock.tries.append(time.monotonic())
            mock.awake.wait()
            status, text, headers = answer or judge(mock, json.loads(data))
            if status < 300:
                mock.accepted.append(json.loads(data))
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        mock.address = f"127.0.0.1:{server.server_port}"
        mock.url = f"http://{mock.address}{_PATH}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield mock
        finally:
            mock.awake.set()
            server.shutdown()


def webhook():
    """Takes any JSON."""
    return _serving(lambda mock, body: (200, "", {}))


@contextmanager
def slack():
    """An incoming webhook. It is stricter than Slack, which lets short bursts and long texts by."""

    def judge(mock, body):
        if not body.get("text"):
            return 400, "no_text", {}
        if not isinstance(body["text"], str) or len(body["text"]) > 4000:
            return 400, "invalid_payload", {}
        if mock.tries[-1] - mock.last < 1:
            return 429, "rate_limited", {"Retry-After": "1"}
        mock.last = mock.tries[-1]
        return 200, "ok", {}

    with _serving(judge, last=float("-inf")) as mock:
        mock.url = f"slack+{mock.url}"
        yield mock


@contextmanager
def pagerduty():
    """Events API v2. `open` has the payload of each alert that is not resolved, by dedup_key."""

    def judge(mock, event):
        if event.get("routing_key") != ROUTING_KEY:
            return 400, "Invalid routing key", {}
        action, key = event.get("event_action"), event.get("dedup_key")
        payload = event.get("payload", {})
        valid = mock.size <= 512_000 and 0 < len(key or "") <= 255
        if action == "trigger":
            valid &= (
                0 < len(payload.get("summary", "")) <= 1024
                and bool(payload.get("source"))
                and payload.get("severity") in ("critical", "error", "warning", "info")
                and bool(datetime.fromisoformat(payload.get("timestamp", "2000-01-01")))
                and isinstance(payload.get("custom_details", {}), dict)
                and all(link.get("href") for link in event.get("links", []))
            )
        if not valid or action not in ("trigger", "acknowledge", "resolve"):
            return 400, '{"status": "invalid event", "message": "Event object is invalid"}', {}
        if action == "trigger":
            mock.open.setdefault(key, payload)
        elif action == "resolve" and mock.fails_to_resolve:
            mock.fails_to_resolve -= 1
            return 500, "", {}
        elif action == "resolve":
            mock.open.pop(key, None)
        return 202, json.dumps({"status": "success", "dedup_key": key}), {}

    with _serving(judge, open={}, fails_to_resolve=0) as mock:
        mock.url = f"pagerduty://{ROUTING_KEY}?url=http://{mock.address}/v2/enqueue"
        yield mock
