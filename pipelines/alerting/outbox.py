"""Turns what is due into numbered notices, and hands them to the receivers' queues."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.pipelines.alerting.keyless import keyless_body
from beam_moments.pipelines.alerting.routing import Due
from beam_moments.pipelines.notify.dispatch import Dispatcher, Notice
from beam_moments.pipelines.notify.notice import NoticeContext, read_body, to_body
from beam_moments.pipelines.notify.receivers import receiver_id
from beam_moments.pipelines.settings.rules import Rules
from beam_moments.transforms.text.names import printable
from beam_moments.transforms.text.numbers import counted

_log = logging.getLogger(__name__)

# A notice waits this long for a receiver that is no longer given.
_KEPT = 7 * 86_400_000
_QUOTED = 5


class Outbox:
    """Raises UsageError for a receiver's address that is wrong."""

    def __init__(self, rules: Rules, context: NoticeContext) -> None:
        self._urls, self.context = rules.all_receivers, context
        self._receivers = set(map(receiver_id, self._urls))
        self._journal: Journal | None = None
        self._numbered = 0
        self.dispatcher = Dispatcher(rules.labels, self._settle)

    def resume(self, journal: Journal, now: int, *, hide_keys: bool) -> None:
        """Takes over the notices that an earlier run left."""
        self._journal = journal
        if webhooks := [url for url in self._urls if re.match(r"(?i)\s*(slack\+)?http", url)]:
            journal.adopt(receiver_id(webhooks[0]))
        kept, expired = list[Notice](), list[Notice]()
        for notice, made in journal.waiting():
            self._numbered = notice.number
            wanted = notice.receiver in self._receivers or now - made < _KEPT
            body = keyless_body(notice.body) if hide_keys else notice.body
            (kept if wanted else expired).append(notice._replace(body=body))
        _report(expired, "dropped after a week")
        journal.settle([notice.number for notice in expired])
        self.send(kept)

    def write(self, due: Due, sources: int) -> Notice:
        self._numbered += 1
        context = replace(self.context, cluster_name=due.cluster)
        return Notice(self._numbered, due.receiver, to_body(due.change, context, sources))

    def send(self, notices: Sequence[Notice]) -> None:
        """They must have been saved."""
        self.dispatcher.send([each for each in notices if each.receiver in self._receivers])
        strays = [each for each in notices if each.receiver not in self._receivers]
        _report(strays, "kept for a week, and sent if a run is given that receiver again")

    def close(self) -> None:
        if left := self.dispatcher.close():
            fate = (
                "the next run will send them" if self._journal else "without --state they are lost"
            )
            _log.warning("--notify: %d notices were not delivered; %s", left, fate)

    def _settle(self, numbers: Sequence[int]) -> None:
        if self._journal:
            self._journal.settle(numbers)


def _report(notices: Sequence[Notice], fate: str) -> None:
    if notices:
        texts = [printable(read_body(each.body).sentence) for each in notices[-_QUOTED:]]
        template = "--notify: %s for a receiver that is no longer given: %s. The latest: %s"
        _log.warning(template, counted(len(notices), "notice"), fate, " | ".join(texts))
