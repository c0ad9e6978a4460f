"""Reads the offsets of a topic that some spans of time need, as it was when it was opened."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import msgspec
import numpy as np
import pyarrow as pa

from beam_moments.pipelines.explain.sample import Span
from beam_moments.pipelines.survey.reading.retention import Deletions, find_deletions
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.reading.peeking import Offsets, first_times, last_times
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.windows.slicing import (
    AFTER_ALL,
    BEFORE_ALL,
    LAST_TIME,
    Timing,
    times_of,
)

# Records come late, and one stamped far ahead misleads the brokers' index. So a partition is read
# this long past a span's end, and then until this many offsets in a row are all past it.
LATE_MILLIS, LATE_OFFSETS = 300_000, 1_000

Decode = Callable[[pa.RecordBatch], pa.RecordBatch]


class TopicLog:
    """`spec` names one topic, and says how to tell a record's time."""

    def __init__(self, spec: ReadSpec) -> None:
        self._spec, [self._topic] = spec, spec.topics
        self._plan = plan(replace(spec, decode=None))
        self._cluster = Cluster(spec.client, spec.clock)
        self._cluster.require(spec.topics)
        self._firsts = {cursor.key: cursor.offset for cursor in self._plan.cursors}
        self._ends = {cursor.key: cursor.end or 0 for cursor in self._plan.cursors}
        settings = self._cluster.settings(spec.topics)[self._topic]
        if "compact" in settings.get("cleanup.policy", ""):
            logging.getLogger(__name__).warning(
                "topic %r is compacted, so the earlier a span, the more of its records may be "
                "gone. That looks like a rise, above all in the keys that are written most.",
                self._topic,
            )
        timed, whole = replace(spec, timing=Timing(until=LAST_TIME)), spec.decodes_time
        # A pass that reads the whole topic sees its first and last times for itself.
        starts = {} if whole and not any(self._firsts.values()) else self._firsts
        with ThreadPoolExecutor(1) as pool:
            lasts = pool.submit(last_times, timed, self._firsts, {} if whole else self._ends)
            firsts, self._last_times = first_times(timed, starts, self._ends), lasts.result()
        # Times from each partition's two ends.
        self.times = [*firsts.values(), *self._last_times.values()]
        retention = int(settings.get("retention.ms", 0))
        self.deletions: Deletions = find_deletions(
            self._firsts, self._ends, firsts, retention, spec.clock.now()
        )

    def read(
        self, spans: Sequence[Span], columns: Sequence[str], decode: Decode
    ) -> Iterator[pa.RecordBatch]:
        """Yields each record of the spans once, among others, as `decode` returns its batch.

        That must keep the partition and the offset, and give a timestamp.
        """
        spec = replace(self._spec, columns=tuple(columns), decode=decode)
        stretches = [(span, *self._offsets(span)) for span in self._joined(spans)]
        total = sum(stops[p] - starts[p] for _, starts, stops in stretches for p in starts)
        at, done = dict(self._firsts), 0
        with Meter() as meter:
            for span, starts, stops in stretches:
                at = {p: max(at[p], starts[p]) for p in at}
                stops = {p: min(max(stops[p], at[p] + LATE_OFFSETS), self._ends[p]) for p in at}
                while wanted := {p: stop for p, stop in stops.items() if stop > at[p]}:
                    latest: dict[Partition, int] = {}
                    for batch in self._fetch(spec, at, wanted):
                        latest |= self._last_before(span.end, batch)
                        done += len(batch)
                        meter.show(done, min(done / max(total, 1), 1.0))
                        yield batch
                    at |= wanted
                    stops = {
                        p: min(2 * stop - starts[p], self._ends[p])
                        for p, stop in wanted.items()
                        if latest.get(p, -AFTER_ALL) >= stop - LATE_OFFSETS
                    }

    def _joined(self, spans: Sequence[Span]) -> list[Span]:
        """Returns the stretches of time to read, in order."""
        if self._spec.decodes_time:
            return [Span(BEFORE_ALL, AFTER_ALL)]
        joined: list[Span] = []
        for span in sorted(spans, key=lambda span: span.start):
            is_near = joined and span.start <= joined[-1].end + LATE_MILLIS
            joined.append(Span(joined.pop().start, span.end) if is_near else span)
        return joined

    def _offsets(self, span: Span) -> tuple[Offsets, Offsets]:
        starts, stops = dict(self._firsts), dict(self._ends)
        if span.start > 0:
            for p, at in self._cluster.offsets_at(starts, span.start).items():
                # Some Kafka look-alikes have no time index, and always answer that there is none.
                if at >= 0 or self._last_times.get(p, AFTER_ALL) < span.start:
                    starts[p] = min(at, stops[p]) if at >= 0 else stops[p]
        if span.end < LAST_TIME:
            for p, at in self._cluster.offsets_at(stops, span.end + LATE_MILLIS).items():
                # Where little is left, it is read too, and no late record can be missed.
                if at >= 0 and (stop := at + LATE_OFFSETS) - starts[p] < stops[p] - stop:
                    stops[p] = stop
        return starts, stops

    def _fetch(self, spec: ReadSpec, starts: Offsets, stops: Offsets) -> Iterator[pa.RecordBatch]:
        progress = self._plan.copy()
        progress.cursors = [
            msgspec.structs.replace(cursor, offset=starts[cursor.key], end=stops[cursor.key])
            for cursor in progress.cursors
            if cursor.key in stops
        ]
        with closing(KafkaReader(spec, progress)) as reader:
            while not reader.progress.done:
                polled = reader.poll().windowed_batches
                yield from (each.batch for each in polled if each.batch is not None)

    def _last_before(self, time: int, batch: pa.RecordBatch) -> dict[Partition, int]:
        """Returns each partition's last offset that has a record from before `time`."""
        early = times_of(batch) < time
        partitions, offsets = (batch[name].to_numpy()[early] for name in ("partition", "offset"))
        last = np.full(1 + max(number for _, number in self._ends), -1)
        np.maximum.at(last, partitions, offsets)
        return {(self._topic, at): last[at] for at in np.flatnonzero(last >= 0).tolist()}
