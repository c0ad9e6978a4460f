"""Estimates the watermark of the partitions that other readers hold.

On Flink a reader hears nothing from the others, and its watermark can never go back. If an idle one
followed the clock, every record of a replay that went on after a pause would be late. So it asks
the brokers what the others have been given.
"""

import copy
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace

from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import SOURCE_ERRORS
from beam_moments.transforms.kafka.reading.bursts import Bursts
from beam_moments.transforms.kafka.reading.peeking import Offsets, last_times
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.kafka.reading.watermark import ReaderWatermark
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL

_EVERY_MILLIS, _TRUSTED_MILLIS = 1_000, 5_000
_SEARCHED_OFFSETS = 100_000


class OtherReaders:
    def __init__(self, spec: ReadSpec, cluster: Cluster, live: WatermarkPolicy) -> None:
        # As if one reader held all their partitions.
        self.reader_watermark = ReaderWatermark(BEFORE_ALL, None, Bursts(live.idle or 0))
        self._spec, self._cluster = replace(spec, decode=copy.deepcopy(spec.decode)), cluster
        self._grace, self._idle = live.grace, live.idle
        self._answer: Future[int] | None = None
        self._asked_at = self._newest = BEFORE_ALL
        # The end offsets at the last check, and at the last `_search`.
        self._ends: Offsets = {}
        self._searched: Offsets = {}
        # When records were last read, and how old the newest of them was.
        self._read_at, self._delay = BEFORE_ALL, AFTER_ALL

    def ask(self, own: ReaderWatermark, progress: Progress) -> bool:
        """Queries in the background after half the idle timeout. Returns whether an answer came."""
        clock, answer = self._spec.clock, self._answer
        if answer and answer.done():
            self._answer = None
            # The reader that holds the partition reports its errors.
            with suppress(*SOURCE_ERRORS):
                self._hear(answer.result())
                return True
        now = clock.now()
        is_quiet = self._idle is not None and now - own.bursts.last >= self._idle // 2
        if is_quiet and not answer and not 0 <= now - self._asked_at < _EVERY_MILLIS:
            topics = {name: self._cluster.topics.get(name) for name in self._spec.topics}
            every = {(name, n) for name, topic in topics.items() if topic for n in topic.leaders}
            theirs = every - {cursor.key for cursor in progress.cursors}
            self._asked_at = now
            self._answer = clock.start(lambda: self._newest_time(theirs)) if every else None
        return False

    def _hear(self, newest: int) -> None:
        bursts, at = self.reader_watermark.bursts, self._asked_at
        if newest > self._newest:
            self._newest, bursts = newest, bursts.with_records(at, newest)
        idle_at = at if at - bursts.last >= bursts.idle else None
        self.reader_watermark = ReaderWatermark(self._newest - self._grace, idle_at, bursts)

    def _newest_time(self, partitions: set[Partition]) -> int:
        at, bursts = self._asked_at, self.reader_watermark.bursts
        ends = self._cluster.end_offsets(partitions)
        before, self._ends = self._ends, ends
        if ends == before:
            return self._search(ends) if at - bursts.last >= bursts.idle // 2 else BEFORE_ALL
        # Reading takes a new connection, so for a while steady traffic is taken to keep its delay.
        is_live = self._delay <= _EVERY_MILLIS + self._grace and not bursts.is_paused(at)
        if not (is_live and 0 <= at - self._read_at < _TRUSTED_MILLIS):
            self._read_at, self._delay = at, at - self._newest_between(before, ends)
        return at - self._delay

    def _search(self, ends: Offsets) -> int:
        """Searches deeper for the newest time once records stop: the last may be old or aborted."""
        newest = self._newest_between(self._searched, ends, _SEARCHED_OFFSETS)
        self._searched = ends
        # Records whose time cannot be found may be of any time up to now.
        is_unknown = max(newest, self._newest) == BEFORE_ALL and any(ends.values())
        return self._asked_at if is_unknown else newest

    def _newest_between(self, starts: Offsets, ends: Offsets, budget: int = 0) -> int:
        grown = {p: end for p, end in ends.items() if end != starts.get(p)}
        firsts = dict(self._cluster.first_offsets(grown))
        # A log that is shorter than it was has been cut or made again.
        firsts |= {p: at for p, at in starts.items() if p in grown and firsts[p] < at < grown[p]}
        return max(last_times(self._spec, firsts, grown, budget).values(), default=BEFORE_ALL)
