"""Changes and their notices, for the tests of delivery."""

from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import msgspec

from beam_moments.pipelines.notify.dispatch import Dispatcher, Notice, Timing
from beam_moments.pipelines.notify.notice import NoticeContext, to_body
from beam_moments.pipelines.notify.receivers import open_receivers, receiver_id
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.text.names import shown

START = datetime(2025, 1, 6, 1, 19, tzinfo=UTC)
OPTIONS = Options(
    brokers="kafka:9092", window=60_000, cluster_name="prod", public_url="https://moments.test/"
)
CONTEXT = NoticeContext.of(OPTIONS)
QUICK = Timing(quiet=0, short_window=0, first_pause=0.01, last_chance=0.1)
# As release 1b93535 stored it.
OLD_BODY = (
    b'{"schema":1,"source":"orders","field":"@key","group":null,"kind":"hot_key","key":"a<b",'
    b'"start":"2024-03-12T14:25:00Z","raised_at":"2024-03-12T14:35:00Z","end":null,'
    b'"value":0.56,"usual":0.01,"text":"a&lt;b is 56% of orders; usually 1%"}'
)


def change(source="orders", kind="silent", *, group=None, length=60_000, where=(), **more):
    fields = {
        "series": Series(source, "@key", group, length, where=where),
        "kind": kind,
        "key": None,
        "start": START,
        "raised_at": START + timedelta(milliseconds=2 * length),
        "value": 0,
        "usual": 600,
        "text": f"{source} has no records; usually 600 a window",
    }
    return Change(**fields | more)


def hot_key(key, source="orders", **more):
    text = f"{shown(key, 80)} is 56% of {source}; usually 1%"
    return change(source, "hot_key", key=key, value=0.56, usual=0.01, text=text, **more)


def ended(raised, words="Ended"):
    end = raised.start + timedelta(minutes=6)
    return msgspec.structs.replace(raised, end=end, text=f"{words}: {raised.text}")


def bodies(*changes, sources=20):
    return [to_body(each, CONTEXT, sources) for each in changes]


def receiver(url):
    return open_receivers({url: "--notify 1"})[url]


def notices(mock, changes, first=1):
    numbered = enumerate(bodies(*changes), first)
    return [Notice(number, receiver_id(mock.url), body) for number, body in numbered]


@contextmanager
def dispatching(*mocks, timing=QUICK):
    """Yields a dispatcher, and the numbers that it has settled in each call."""
    settled = []
    labels = {mock.url: f"--notify {number}" for number, mock in enumerate(mocks, 1)}
    dispatcher = Dispatcher(labels, settled.append, timing)
    try:
        yield dispatcher, settled
    finally:
        dispatcher.close()
