"""Keeps asking the brokers where the partitions end, without ever waiting for the answer."""

import logging
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from confluent_kafka.admin import OffsetSpec

from .cluster import Cluster
from .planning import now_millis
from .progress import Partition
from .watermark import FRESH_MILLIS

_EVERY_MILLIS = 250
_SILENCE_MILLIS = 5_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Answer:
    asked: int
    # Counting records of open transactions. None where the broker did not answer in time.
    ends: dict[Partition, int | None]
    topic_ids: dict[str, str]


class Probe:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._asked = 0
        self._ends: dict[Partition, Future[Any]] = {}
        self._ids: dict[str, Future[Any]] = {}
        self._warned = False
        self.heard_at: int | None = None
        # Since when some partition's broker has not answered.
        self.failing_since: int | None = None

    def ask(self, partitions: Iterable[Partition]) -> None:
        now = now_millis()
        if self._ends or 0 <= now - self._asked < _EVERY_MILLIS:
            return
        self._asked, seconds = now, FRESH_MILLIS / 1000
        specs = dict.fromkeys(partitions, OffsetSpec.latest())
        self._ends = self._cluster.ask_offsets(specs, seconds, committed=False)
        self._ids = self._cluster.ask_topic_ids({topic for topic, _ in specs}, seconds)

    def answer(self) -> Answer | None:
        futures = [*self._ends.values(), *self._ids.values()]
        finished = all(future.done() for future in futures)
        # The client's own time-out does not apply to a broker that takes a request and hangs.
        if not self._ends or not (finished or now_millis() - self._asked > FRESH_MILLIS):
            return None
        ends = {p: f.result().offset if _succeeded(f) else None for p, f in self._ends.items()}
        ids = {t: str(f.result().topic_id) for t, f in self._ids.items() if _succeeded(f)}
        if finished:
            self._ends, self._ids = {}, {}
        self._report([partition for partition, end in ends.items() if end is None])
        return Answer(self._asked, ends, ids)

    def _report(self, silent: list[Partition]) -> None:
        brokers, trouble = self._cluster.client.brokers, self._cluster.trouble()
        if not silent:
            if self._warned:
                _log.warning("the brokers at %s answer again", brokers)
            self.heard_at, self.failing_since, self._warned = self._asked, None, False
            return
        self.failing_since = self.failing_since or self._asked
        if not self._warned and now_millis() - self.failing_since >= _SILENCE_MILLIS:
            self._warned = True
            _log.warning(
                "no answer from %s about topic %r (%s); windows stay open meanwhile",
                brokers,
                silent[0][0],
                trouble,
            )


def _succeeded(future: Future[Any]) -> bool:
    return future.done() and future.exception() is None
