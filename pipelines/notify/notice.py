"""A notice's JSON object, from which every receiver's message is made."""

import hashlib
import html
import re
import urllib.parse
from dataclasses import dataclass
from datetime import datetime

import msgspec

from beam_moments.pipelines.notify.explain_command import ExplainCommand
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.changes.change import Change
from beam_moments.transforms.rows.row import to_millis
from beam_moments.transforms.text.numbers import number_text

_MENTION = re.compile(r"(?<!\w)@(?!key\b)(?=\w)")
_COUNTS_RECORDS = ("surge", "drop", "silent")
_LONGEST_LINKED_GROUP = 500


@dataclass(frozen=True)
class NoticeContext:
    """What a run adds to its changes, so that each notice can be acted on by itself."""

    cluster_name: str | None = None
    public_url: str | None = None
    explain: ExplainCommand | None = None
    # Whether the run's rows have groups.
    grouped: bool = False

    @classmethod
    def of(cls, options: Options) -> "NoticeContext":
        # A run without a window follows another job's rows, and knows nothing of its records.
        explain = ExplainCommand.of(options) if options.window else None
        page = options.public_url and re.sub(r"(?<=//)[^/]*@|#.*", "", options.public_url)
        return cls(options.cluster_name or options.brokers, page, explain, bool(options.by))


class Body(msgspec.Struct, frozen=True):
    """The fields of a notice that messages use. Earlier releases stored none with a default."""

    source: str
    field: str
    group: str | None
    kind: str
    key: str | None
    start: datetime
    raised_at: datetime
    end: datetime | None
    text: str
    where: tuple[str, ...] = ()
    id: str | None = None
    cluster: str | None = None
    sources: int = 0
    window_seconds: float = 0
    rate: float | None = None
    usual_rate: float | None = None
    link: str | None = None
    explain: str | None = None

    @property
    def identity(self) -> str:
        """Is the same for a change and for its end."""
        return self.id or _digest(self.source, self.field, self.group, self.raised_at, self.kind)

    @property
    def sentence(self) -> str:
        """Returns `text` as it was before it was escaped."""
        return html.unescape(self.text).replace("\u200b", "")

    @property
    def rates(self) -> str:
        """Returns what follows the sentence, if the change is one of volume."""
        if self.rate is None:
            return ""
        return f" ({number_text(self.rate)} a second, against {number_text(self.usual_rate)})"


read_body = msgspec.json.Decoder(Body).decode


def to_body(change: Change, context: NoticeContext, sources: int) -> bytes:
    """Returns the JSON object. `sources` is how many of the run's sources the receiver hears of."""
    seconds = change.series.length / 1000
    has_rates = seconds and change.kind in _COUNTS_RECORDS
    added = {
        "text": escaped(change.text),
        "id": _digest(context.cluster_name, change.series.stored(), *change.identity[1:]),
        "cluster": context.cluster_name,
        "sources": sources,
        "window_seconds": seconds,
        "rate": change.value / seconds if has_rates else None,
        "usual_rate": change.usual / seconds if has_rates else None,
        "link": _link(change, context),
        "explain": context.explain and context.explain.for_change(change),
    }
    return msgspec.json.encode(change.to_dict() | added)


def escaped(text: str) -> str:
    """Returns text in which Slack and its kin find no mention, and no markup for a link."""
    return _MENTION.sub("@\u200b", html.escape(text, quote=False))


def _digest(*parts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:32]


def _link(change: Change, context: NoticeContext) -> str | None:
    """Returns the page's address for the change's first window."""
    if not context.public_url:
        return None
    page = urllib.parse.quote(context.public_url, safe=":/?&=%[]")
    if change.kind == "unreadable":
        return page
    source, field, group, length, calendar, zone, where = change.series
    stream = (source, field, length, context.grouped or group is not None, calendar, zone, where)
    choice = {
        "stream": msgspec.json.encode(stream[: 7 if where else 6 if calendar else 4]).decode(),
        "group": group if len(group or "") <= _LONGEST_LINKED_GROUP else None,
        "window": to_millis(change.start),
    }
    given = {name: value for name, value in choice.items() if value is not None}
    return f"{page}#{urllib.parse.urlencode(given)}"
