"""Posts JSON to a secret address, and says why that failed without giving the address away."""

import base64
import http.client
import re
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple

from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.names import printable

_TIMEOUT = 10
_LONGEST_WAIT = 3600
_MAX_ANSWER, _MAX_REASON = 4096, 200
_WORD = re.compile(r"[\w-]+")


class Failure(NamedTuple):
    reason: str
    # The HTTP status, or 0 without an answer.
    status: int = 0
    # The seconds that the receiver asked us to wait.
    retry_after: float = 0

    @property
    def is_refusal(self) -> bool:
        """Whether the same request would fail later too."""
        return 300 <= self.status < 500 and self.status not in (408, 425, 429)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST would lose its body, and yet seem delivered."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Endpoint:
    def __init__(self, url: str, secret: str = "") -> None:
        """`secret` is what else an answer must not be quoted with. Raises UsageError."""
        try:
            parts = urllib.parse.urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or not re.fullmatch(r"[!-~]+", url):
            raise UsageError(
                "needs an address that starts with http:// or https://, "
                "with spaces and other special characters percent-encoded"
            )
        self._headers = {"Content-Type": "application/json", "User-Agent": "beam-moments"}
        user, _, host = parts.netloc.rpartition("@")
        login = base64.b64encode(urllib.parse.unquote_to_bytes(user)).decode()
        if user:
            self._headers["Authorization"] = f"Basic {login}"
        self._url = parts._replace(netloc=host).geturl()
        self._secrets = f"{url} {login} {secret}"
        self._opener = urllib.request.build_opener(_NoRedirects)

    def post(self, body: bytes) -> Failure | None:
        """Returns None if it was accepted."""
        try:
            request = urllib.request.Request(self._url, body, self._headers)
            self._opener.open(request, timeout=_TIMEOUT).close()
        except urllib.error.HTTPError as error:
            said = ""
            with error, suppress(OSError, http.client.HTTPException):
                said = quoted(error.read(_MAX_ANSWER).decode(errors="replace"), self._secrets)
            if error.code < 400:
                said = "redirects are not followed, so give the final address"
            reason = f"the receiver answered with HTTP status {error.code}"
            wait = _seconds(error.headers.get("Retry-After", ""))
            return Failure(f"{reason} ({said})" if said else reason, error.code, wait)
        except (OSError, http.client.HTTPException, ValueError) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, ssl.SSLError):
                return Failure(f"TLS failed ({cause.reason})")
            if isinstance(cause, TimeoutError):
                return Failure(f"the receiver did not answer in {_TIMEOUT} s")
            return Failure(getattr(cause, "strerror", None) or "the receiver gave no proper answer")
        return None


def quoted(answer: str, secrets: str) -> str:
    """Returns the start of an answer as one harmless line, without any word of the secrets."""
    secrets = f"{secrets} {urllib.parse.unquote(secrets)}".lower()
    parts = set(_WORD.findall(secrets))

    def hidden(found: re.Match[str]) -> str:
        word = found[0].lower()
        is_part = word in parts or (len(word) > 3 and word in secrets)
        return (
            "***" if is_part or any(len(each) > 5 and each in word for each in parts) else found[0]
        )

    text = re.sub(r"(?s)<(style|script).*?(</\1>|$)|<[^<>]*>", " ", urllib.parse.unquote(answer))
    return printable(" ".join(_WORD.sub(hidden, text).split()))[:_MAX_REASON]


def _seconds(retry_after: str) -> float:
    """Returns the wait that the header asks for, in seconds or as a date."""
    wait = 0.0
    with suppress(ValueError, OverflowError):
        date = parsedate_tz(retry_after)
        wait = mktime_tz(date) - time.time() if date else float(retry_after)
    return min(wait, _LONGEST_WAIT) if wait > 0 else 0
