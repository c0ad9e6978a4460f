"""The kinds of receiver, and what each is sent. An address is a secret: no message quotes one."""

import hashlib
import html
import logging
import re
import urllib.parse
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import msgspec

from beam_moments.pipelines.notify.endpoint import Endpoint, Failure, quoted
from beam_moments.pipelines.notify.folding import MARKDOWN, SLACK, fold
from beam_moments.pipelines.notify.notice import read_body
from beam_moments.transforms.errors import UsageError

_log = logging.getLogger(__name__)

# Slack advises this length, and no other chat is given more.
_MAX_MESSAGE = 4000
# Without `parse`, Slack makes links even in a code span.
_NO_LINKS = {"parse": "none", "unfurl_links": False, "unfurl_media": False}
_PAGERDUTY = "https://events.pagerduty.com/v2/enqueue"
_MAX_SUMMARY = 1024
_THROUGH_APPRISE = "Put apprise+ before its https://, and install beam-moments[notify]"
_ADVICE = {
    r"chat\.googleapis\.com": f"is Google Chat, which refuses plain JSON. {_THROUGH_APPRISE}",
    r"[^/]*\.(logic\.azure|powerplatform)\.[^/]*": (
        f"looks like a Teams workflow, which needs a card and not plain JSON. {_THROUGH_APPRISE}"
    ),
    r"hooks\.slack\.com(?=/services/)": (
        "is Slack, and gets a message for each change. Put slack+ before its https:// to have "
        "bursts folded, with links and commands"
    ),
}


class Receiver(Protocol):
    # Whether it takes many notices as one message. Otherwise it is given one at a time.
    folds: bool

    def deliver(self, bodies: Sequence[bytes]) -> Failure | None:
        """Returns None if they were accepted."""


def receiver_id(url: str) -> str:
    """Returns a name for the receiver that is the same in every run, and safe to store."""
    return hashlib.sha256(url.strip().encode(errors="surrogatepass")).hexdigest()[:16]


def open_receivers(labels: Mapping[str, str]) -> dict[str, Receiver]:
    """Returns the receiver of each URL. Raises UsageError, with the label of one that is wrong."""
    receivers = {}
    for url, label in labels.items():
        try:
            receivers[url] = _open(url.strip())
        except UsageError as error:
            raise UsageError(f"{label} {error}") from None
        for host, advice in _ADVICE.items():
            if re.match(rf"https://{host}(:\d+)?/", url.strip(), re.IGNORECASE):
                _log.warning("%s %s", label, advice)
    return receivers


def _open(url: str) -> Receiver:
    found = re.match(r"([a-z][a-z0-9+]*)://", url, re.IGNORECASE)
    scheme = found[1].lower() if found else "https"
    if scheme in ("http", "https"):
        return _Json(Endpoint(url))
    if scheme.startswith("slack+"):
        return _Slack(Endpoint(url[len("slack+") :]))
    if scheme == "pagerduty":
        return PagerDuty(url)
    return _Apprise(url[len("apprise+") :] if scheme.startswith("apprise+") else url)


class _Json:
    folds = False

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def deliver(self, bodies: Sequence[bytes]) -> Failure | None:
        # The address may be Slack's, which shows `text`.
        notice = msgspec.json.decode(bodies[0]) | _NO_LINKS | {"mrkdwn": False}
        return self._endpoint.post(msgspec.json.encode(notice))


class _Slack:
    folds = True

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint

    def deliver(self, bodies: Sequence[bytes]) -> Failure | None:
        text = fold([*map(read_body, bodies)], SLACK, lambda text: len(text) <= _MAX_MESSAGE)
        return self._endpoint.post(msgspec.json.encode({"text": text} | _NO_LINKS))


class PagerDuty:
    """Events API v2. A change triggers an alert, and its end resolves it."""

    folds = False

    def __init__(self, url: str) -> None:
        found = re.fullmatch(r"\w+://([\w-]+)/?(?:\?url=(.+))?", url, re.ASCII)
        if not found:
            raise UsageError(
                "must be pagerduty://ROUTING_KEY, with ?url=ADDRESS for another endpoint"
            )
        self._key, address = found[1], found[2] or _PAGERDUTY
        plain = address if "://" in address else urllib.parse.unquote(address)
        self._endpoint = Endpoint(plain, self._key)

    def deliver(self, bodies: Sequence[bytes]) -> Failure | None:
        notice = read_body(bodies[0])
        event: dict[str, Any] = {
            "routing_key": self._key,
            "event_action": "resolve" if notice.end else "trigger",
            "dedup_key": notice.identity,
        }
        if not notice.end:
            lead = f"{notice.cluster}: " if notice.cluster else ""
            details = msgspec.json.decode(bodies[0]) | {"text": notice.sentence}
            event["client"] = "beam-moments"
            event["links"] = [{"href": notice.link, "text": "Open the page"}] if notice.link else []
            event["payload"] = {
                "summary": f"{lead}{notice.sentence}{notice.rates}"[:_MAX_SUMMARY],
                "source": notice.cluster or notice.source,
                "component": notice.source,
                "class": notice.kind,
                "severity": {"unreadable": "critical", "test": "info"}.get(notice.kind, "error"),
                "timestamp": notice.raised_at,
                # A key may be as long as a record, and an event is limited to 512 KB.
                "custom_details": {
                    name: value[:_MAX_MESSAGE] if isinstance(value, str) else value
                    for name, value in details.items()
                },
            }
        return self._endpoint.post(msgspec.json.encode(event))


class _Apprise:
    folds = True

    def __init__(self, url: str) -> None:
        try:
            import apprise
        except ImportError:
            raise UsageError(
                "is not an http://, https://, slack+https:// or pagerduty:// address. Any other "
                "needs Apprise: pip install 'beam-moments[notify]'"
            ) from None
        # Their messages quote addresses.
        for name in ("apprise", "urllib3"):
            logging.getLogger(name).propagate = False
        # With a timeout of its own, Apprise would use threads that all receivers share.
        asset = apprise.AppriseAsset(app_id="beam-moments", service_timeout=0)
        self._url, self._apprise = url, apprise.Apprise(asset=asset)
        if not self._apprise.add(url) or len(self._apprise) != 1:
            raise UsageError(
                "is not one address that Apprise can use. See https://appriseit.com/services/"
            )

    def deliver(self, bodies: Sequence[bytes]) -> Failure | None:
        from apprise.conversion import convert_between

        service, notices = self._apprise[0], [*map(read_body, bodies)]
        title = "beam-moments" if service.title_maxlen > 0 else ""
        # Some services count the title, and Apprise cuts whatever is too long.
        room = min(service.body_maxlen - 2 * len(title), _MAX_MESSAGE)

        def fits(text: str) -> bool:
            converted = convert_between("markdown", service.resolve_format("markdown"), text)
            # A chat's plugin may then escape &, < and >.
            return max(len(converted), len(html.escape(text, quote=False))) <= room

        result = self._apprise.notify(
            fold(notices, MARKDOWN, fits),
            title,
            "success" if all(each.text.startswith("Ended") for each in notices) else "warning",
            body_format="markdown",
        )
        if result:
            return None
        said = " ".join(entry.message for entry in result.logs())
        status = re.search(r"error=(\d{3})\b", said)
        reason = quoted(said, self._url) or "it gave no reason"
        return Failure(f"Apprise failed ({reason})", int(status[1]) if status else 0)
