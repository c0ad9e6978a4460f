"""`notify-test`: sends one message to each receiver, and prints each answer."""

import time
import uuid
from datetime import UTC, datetime

import msgspec

from beam_moments.pipelines.notify.dispatch import Timing
from beam_moments.pipelines.notify.endpoint import Failure
from beam_moments.pipelines.notify.notice import NoticeContext, to_body
from beam_moments.pipelines.notify.receivers import PagerDuty, Receiver, open_receivers
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.terminal.stopping import interrupt_on_sigterm
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.text.numbers import counted

_TEXT = "This is a test of the notices, and nothing is wrong"
_RESOLVE_TRIES = 5
_HEAD_START, _LONGEST_PAUSE = 2, 60


def run(options: Options) -> None:
    labels = options.rules.labels
    if not labels:
        raise UsageError("there is no receiver to test: add --notify URL, or --config FILE")
    interrupt_on_sigterm()
    notice, failed = _notice(NoticeContext.of(options)), 0
    for url, receiver in open_receivers(labels).items():
        pages = isinstance(receiver, PagerDuty)
        failure: Failure | None = Failure("it was stopped")
        left_open = None
        try:
            failure = receiver.deliver([msgspec.json.encode(notice)])
        finally:
            # An event may have been taken although no answer came.
            if pages and not (failure and failure.is_refusal):
                left_open = _resolve(receiver, notice)
        answer = f"failed: {failure.reason}" if failure else "accepted"
        if left_open:
            answer += f"; if its incident is open, resolve it by hand: {left_open.reason}"
        elif pages and not failure:
            answer += ", and its incident is resolved"
        print(f"{labels[url]}: {answer}", flush=True)
        failed += bool(failure or left_open)
    if failed:
        raise RunError(f"{failed} of {counted(len(labels), 'receiver')} failed")


def _notice(context: NoticeContext) -> dict[str, object]:
    """Returns an object with every field of a real notice, of the kind `test`."""
    now, series = datetime.now(UTC).replace(microsecond=0), Series("notify-test", "@key", None, 0)
    change = Change(
        series=series,
        kind="unreadable",
        key=None,
        start=now,
        raised_at=now,
        value=0,
        usual=0,
        text=_TEXT,
    )
    notice: dict[str, object] = msgspec.json.decode(to_body(change, context, 1))
    return notice | {"kind": "test", "id": uuid.uuid4().hex}


def _resolve(receiver: Receiver, notice: dict[str, object]) -> Failure | None:
    body, tries = msgspec.json.encode(notice | {"end": notice["start"]}), 1
    # PagerDuty handles events after it has answered, and ignores the end of an unknown alert.
    time.sleep(_HEAD_START)
    while (failure := receiver.deliver([body])) and tries < _RESOLVE_TRIES:
        time.sleep(min(Timing().pause(tries, failure), _LONGEST_PAUSE))
        tries += 1
    return failure
