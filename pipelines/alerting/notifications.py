"""Posts notices in order, from a thread of its own, until each is accepted.

The address is a secret. No message quotes it, or an error that might.
"""

import base64
import http.client
import logging
import re
import ssl
import threading
import urllib.error
import urllib.parse
import urllib.request
from collections import deque
from collections.abc import Callable, Iterable

import msgspec

from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.errors import RunError, UsageError

_log = logging.getLogger(__name__)

_TIMEOUT = 10
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_LAST_CHANCE = 3
_MAX_WAITING = 10_000
# These blame the notice itself, which must not hold up the others for ever.
_REFUSALS, _REFUSED_TRIES = (400, 413, 422), 5
_MENTION = re.compile(r"(?<!\w)@(?!key\b)(?=\w)")


def to_notification(change: Change) -> bytes:
    """The change, with a text in which a chat finds no mention and no markup for a link."""
    text = change.text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return msgspec.json.encode(change.to_dict() | {"text": _MENTION.sub("@\u200b", text)})


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST would lose its body, and yet seem delivered."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Receiver:
    def __init__(self, url: str) -> None:
        try:
            parts = urllib.parse.urlsplit(url.strip())
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or not re.fullmatch(r"[!-~]+", url.strip()):
            raise UsageError(
                "--notify needs an address that starts with http:// or https://, "
                "with spaces and other special characters percent-encoded"
            )
        self._headers = {"Content-Type": "application/json", "User-Agent": "beam-moments"}
        user, _, host = parts.netloc.rpartition("@")
        if user:
            login = base64.b64encode(urllib.parse.unquote_to_bytes(user)).decode()
            self._headers["Authorization"] = f"Basic {login}"
        self._url = parts._replace(netloc=host).geturl()
        self._opener = urllib.request.build_opener(_NoRedirects)

    def post(self, body: bytes) -> tuple[int, str] | None:
        """None if it was accepted. Otherwise the HTTP status, or 0, and the reason."""
        try:
            request = urllib.request.Request(self._url, body, self._headers)
            self._opener.open(request, timeout=_TIMEOUT).close()
        except urllib.error.HTTPError as error:
            error.close()
            return error.code, f"the receiver answered with HTTP status {error.code}"
        except (OSError, http.client.HTTPException, ValueError) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, ssl.SSLError):
                return 0, f"TLS failed ({cause.reason})"
            if isinstance(cause, TimeoutError):
                return 0, f"the receiver did not answer in {_TIMEOUT} s"
            return 0, getattr(cause, "strerror", None) or "the receiver gave no proper answer"
        return None


class Sender:
    """`settle` is told the number of each notice that needs no more sending."""

    def __init__(self, receiver: Receiver, settle: Callable[[int], None]) -> None:
        self._receiver, self._settle = receiver, settle
        self._waiting: deque[tuple[int, bytes]] = deque()
        self._turn = threading.Condition()
        self._closed = False
        self.trouble: str | None = None
        threading.Thread(target=self._run, name="notices", daemon=True).start()

    def send(self, notices: Iterable[tuple[int, bytes]]) -> None:
        with self._turn:
            self._waiting.extend(notices)
            if (excess := len(self._waiting) - _MAX_WAITING) > 0:
                _log.warning("--notify: too many notices are waiting; dropped %d", excess)
                for _ in range(excess):
                    self._settle(self._waiting[1][0])
                    del self._waiting[1]
            self._turn.notify_all()

    def close(self) -> int:
        """Gives those that wait a last chance, and returns how many are left."""
        with self._turn:
            self._turn.wait_for(lambda: not self._waiting, _LAST_CHANCE)
            self._closed = True
            self._turn.notify_all()
            return len(self._waiting)

    def _run(self) -> None:
        tries = 0
        while True:
            with self._turn:
                self._turn.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                number, body = self._waiting[0]
            failure = self._receiver.post(body)
            tries += 1
            with self._turn:
                if self._closed:
                    return
                if failure and not (failure[0] in _REFUSALS and tries >= _REFUSED_TRIES):
                    trouble = (
                        f"--notify: a notice is waiting, and will be tried again: {failure[1]}"
                    )
                    if trouble != self.trouble:
                        _log.warning("%s", trouble)
                    self.trouble = trouble
                    pause = min(_FIRST_PAUSE * 2 ** min(tries - 1, 10), _LONGEST_PAUSE)
                    self._turn.wait_for(lambda: self._closed, pause)
                    continue
                if failure:
                    _log.warning("--notify: gave up on a notice: %s", failure[1])
                try:
                    self._settle(number)
                except RunError as error:
                    _log.warning("--notify: a restart may repeat a notice: %s", error)
                self._waiting.popleft()
                tries, self.trouble = 0, None
                self._turn.notify_all()
