"""One source within a reader: its progress, watermark, decoder and stall reasons."""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from beam_moments.transforms.kafka.client.cluster import Cluster, not_authorised
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.errors import SOURCE_ERRORS, KafkaAccessError
from beam_moments.transforms.kafka.reading.cutoff import Cutoff
from beam_moments.transforms.kafka.reading.fetcher import Fetched, Integers
from beam_moments.transforms.kafka.reading.losses.compaction import Compaction
from beam_moments.transforms.kafka.reading.losses.repairs import Repairs
from beam_moments.transforms.kafka.reading.losses.reports import loss_reports
from beam_moments.transforms.kafka.reading.other_readers import OtherReaders
from beam_moments.transforms.kafka.reading.probe import PartitionEnd, Probe
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.spec import ALL_ROWS, ReadSpec, Rows
from beam_moments.transforms.kafka.reading.stall_reasons import StallReasons, sentences
from beam_moments.transforms.kafka.reading.watermark import ReaderWatermark, Watermark
from beam_moments.transforms.windows.slicing import (
    BEFORE_ALL,
    Mask,
    PollResult,
    Times,
    WindowedBatch,
    readable_times,
    split_by_window,
)

# A response slower than this counts as an outage, and restarts the idle timeout.
_OUTAGE_MILLIS = 10_000
_NO_TIMES = np.empty(0, np.int64), np.empty(0, bool)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Health:
    # Offsets still to read. None for a partition until its leader has said.
    lags: dict[Partition, int | None]
    # When any broker last answered.
    heard_at: int | None
    # What holds the reader up now, in sentences.
    troubles: tuple[str, ...]
    # All that was written by then has been read.
    read_to_end_at: int = BEFORE_ALL
    # Some trouble is more than an open transaction.
    faulty: bool = False

    @property
    def lag(self) -> int | None:
        known = [lag for lag in self.lags.values() if lag is not None]
        return sum(known) if known or not self.lags else None

    @staticmethod
    def join(healths: Sequence["Health"]) -> "Health":
        return Health(
            {partition: lag for each in healths for partition, lag in each.lags.items()},
            max((each.heard_at for each in healths if each.heard_at), default=None),
            tuple(dict.fromkeys(trouble for each in healths for trouble in each.troubles)),
            min((each.read_to_end_at for each in healths), default=BEFORE_ALL),
            any(each.faulty for each in healths),
        )


@dataclass(frozen=True)
class SourceUpdate:
    """What one poll has brought for a source."""

    fetched: Fetched
    ends: Mapping[Partition, PartitionEnd]
    described: bool
    # Other records were waiting, of any source.
    backlog: bool
    # The seconds that the reader has spent polling so far.
    listened: float


class SourceReader:
    def __init__(
        self,
        spec: ReadSpec,
        progress: Progress,
        cluster: Cluster,
        probe: Probe,
        now: float,
        led: bool,
    ) -> None:
        self.spec, self.progress = spec, progress
        self.troubles = StallReasons(cluster, probe, now, live=spec.live is not None)
        # Why it was last stopped, until it has been read again; and when to try that, if it waits.
        self.halt: str | None = None
        self.retry_at: float | None = None
        # When records last came, and when the brokers were last asked about it.
        self.fetched_at = self.asked_at = BEFORE_ALL
        # The reader's seconds of polling when a cursor last moved.
        self.moved_at = now
        # Set when fetching must start again at the cursors, with the topics that have changed.
        self.rewind: set[str] | None = set()
        # Partitions that have been left before their end, until the reader stops fetching them.
        self.cut_off: list[Partition] = []
        self._cluster, self._probe, self._clock, self._led = cluster, probe, spec.clock, led
        self._timing, window_spec = spec.timing, spec.timing.window_spec
        if spec.timing.needs_time:
            # A relative `since` gives a different time at each start, so the first is kept.
            self._timing = replace(spec.timing, since=progress.since)
        self._repairs = Repairs(spec, cluster, progress)
        self._watermark = (
            Watermark(progress, spec.live, window_spec, led=led) if spec.live else None
        )
        self._others = None
        if self._watermark and spec.live and window_spec and progress.readers > 1 and not led:
            self._others = OtherReaders(spec, cluster, spec.live)
            self._watermark.others = [self._others.reader_watermark]
        self._compaction = Compaction(cluster, window_spec, spec.disorder) if window_spec else None
        disorder = spec.max_disorder
        self._cutoff = None if disorder is None else Cutoff(self._timing, disorder)
        # When each partition was last known to be read to its end.
        self._caught_up_at: dict[Partition, int] = {}
        self._warned_of_late = False
        self._check_done()

    @property
    def reader_watermark(self) -> ReaderWatermark:
        watermark = self._watermark
        return (
            watermark.reader_watermark
            if watermark
            else ReaderWatermark(self.progress.watermark, None)
        )

    @property
    def health(self) -> Health:
        lags = {}
        for cursor in self.progress.cursors:
            said = self._probe.ends.get(cursor.key)
            end = said.offset if said and cursor.end is None else cursor.end
            if not cursor.deleted:
                lags[cursor.key] = None if end is None else max(end - cursor.offset, 0)
        heard = max(self._probe.heard_at or BEFORE_ALL, self.fetched_at)
        return Health(
            lags,
            heard if heard > BEFORE_ALL else None,
            (self.halt,) if self.halt else sentences(self.troubles.causes),
            min([self._listed_at, *(self._caught_up_at.get(p, BEFORE_ALL) for p in lags)]),
            bool(self.halt) or self.troubles.faulty,
        )

    @property
    def reached(self) -> int:
        """No record older than this is expected any more."""
        return self._watermark.reached if self._watermark else BEFORE_ALL

    def is_due(self, now: int) -> bool:
        """Whether its next records may well close a window."""
        return self._watermark is not None and self._watermark.is_due(now)

    def is_worth_asking(self, now: int) -> bool:
        return self._watermark is not None and self._watermark.is_worth_asking(self.asked_at, now)

    def close_to(self, watermark: int) -> None:
        """Treats the windows up to `watermark` as closed."""
        if self._watermark:
            self._watermark.close_to(watermark)

    def pass_last_window(self) -> None:
        if self._watermark:
            self._watermark.pass_last_window()

    def follow_others(self) -> None:
        """Advances this reader's watermark with the other readers' while it has no records."""
        watermark, others = self._watermark, self._others
        if watermark and others and others.ask(watermark.reader_watermark, self.progress):
            watermark.others = [others.reader_watermark]
            watermark.settle()
            self._check_done()

    def stop(self, reason: str, retry_at: float) -> None:
        """What was fetched is dropped, and nothing is read or closed until `retry`."""
        self.halt, self.retry_at, self.rewind = reason, retry_at, set()
        self.troubles.causes = {}
        self._disturb(self.spec.topics)

    def retry(self, listened: float) -> None:
        self.retry_at, self.rewind = None, set()
        self.troubles.restart(listened)
        self._caught_up_at.clear()

    def take(self, news: SourceUpdate) -> PollResult:
        """Applies one poll. `progress` covers exactly the result; on an error no record is read."""
        progress, window_spec = self.progress, self._timing.window_spec
        told, closed, lost_some = progress.gaps, progress.watermark, progress.lost_some
        # After a change the batch may be from the middle of a new topic, so none of it counts.
        polled = PollResult() if news.described and self._follow_topics(news) else self._read(news)
        if window_spec is None and progress.lost_some and not lost_some:
            polled.windowed_batches.append(WindowedBatch(None))
        elif window_spec and progress.gaps != told and not self._led:
            polled.windowed_batches += loss_reports(progress, told, closed, window_spec)
        if self._watermark:
            self._watermark.settle()
        if self.halt and (news.fetched.reached or self.health.read_to_end_at > BEFORE_ALL):
            _log.warning("reading %s again", ", ".join(self.spec.topics))
            self.halt = None
        self._check_done()
        return polled

    @property
    def _listed_at(self) -> int:
        return min(self._probe.described_at.get(topic, BEFORE_ALL) for topic in self.spec.topics)

    def _follow_topics(self, news: SourceUpdate) -> bool:
        """Applies the latest topic metadata. Returns whether the topics have changed."""
        probe, names = self._probe, self.spec.topics
        self.troubles.note_description(news.listened)
        if forbidden := self._cluster.forbidden.intersection(names):
            raise not_authorised(min(forbidden))
        topics = {name: probe.topics[name] for name in names if name in probe.topics}
        deleted = set(filter(probe.is_deleted, names))
        changes = self._repairs.follow_topics(topics, deleted, self._caught_up_at)
        if changes and self.spec.stops:
            raise KafkaAccessError(
                f"topic {min(changes)!r} was {changes[min(changes)]} during the run"
            )
        if changes:
            probe.forget_ends(changes)
            self._caught_up_at = {
                p: at for p, at in self._caught_up_at.items() if p[0] not in changes
            }
        grown = set() if self.spec.stops else self._repairs.add_partitions(topics)
        if changed := grown | changes.keys():
            self.rewind = changed - deleted
            self.troubles.restart(news.listened)
            self._disturb(changes)
        return bool(changed)

    def _disturb(self, topics: Collection[str]) -> None:
        """Restarts these topics' idle timeout, since unseen records may be waiting."""
        if self._watermark:
            self._watermark.hold(topics, self._clock.now())

    def _read(self, news: SourceUpdate) -> PollResult:
        progress, fetched, latest = self.progress, news.fetched, self.spec.latest_time
        if fetched.failure:
            raise fetched.failure
        batch, rows = (
            (None, ALL_ROWS) if fetched.batch is None else self.spec.decoded(fetched.batch)
        )
        batch, slots = batch if batch is not None and len(batch) else None, fetched.slots[rows]
        if self._compaction and fetched.reached:
            window_spec, caught_up_at = self._timing.window_spec, self._caught_up_at
            times, readable = (
                _NO_TIMES if batch is None else readable_times(batch, window_spec, latest)
            )
            if not isinstance(rows, slice):
                times, readable = _by_fetched_record(times, readable, rows, len(fetched.slots))
            if gaps := self._compaction.gaps(
                progress.cursors, fetched, times, readable, caught_up_at
            ):
                progress.add_gaps(gaps)
        fetched.move(progress.cursors)
        if fetched.reached:
            self.moved_at = news.listened
        self.troubles.note_records(
            (progress.cursors[s].key for s in fetched.reached), news.listened
        )
        self.troubles.note_errors(fetched.errors, news.listened)
        self._hear_ends(news)
        polled = self._split(batch, slots, rows, latest)
        polled.tombstones = fetched.tombstones
        if self._cutoff and batch is not None:
            polled.unread = self._cut_off(self._cutoff, batch, slots)
        if fetched.out_of_range:
            # A cursor that cannot be moved now is then reported again.
            self.rewind = set()
            with suppress(*SOURCE_ERRORS):
                polled.lost = self._repairs.find_offsets(fetched)
        return polled

    def _cut_off(self, cutoff: Cutoff, batch: pa.RecordBatch, slots: Integers) -> int:
        """Ends the partitions that are far enough past the span. Returns the offsets left out."""
        # A time in the future is wrong, and says nothing of how far the partition has come.
        times, credible = readable_times(batch, None, self._clock.now())
        unread = 0
        for cursor in cutoff.passed(self.progress.cursors, slots[credible], times[credible]):
            if cursor.end is not None and not cursor.finished:
                unread += cursor.end - cursor.offset
                cursor.end = cursor.offset
                self.cut_off.append(cursor.key)
        return unread

    def _hear_ends(self, news: SourceUpdate) -> None:
        now, idleness = self._clock.now(), self._watermark.idleness if self._watermark else None
        for slot, cursor in enumerate(self.progress.cursors):
            end = news.ends.get(cursor.key)
            if end and end.offset is not None:
                self.troubles.note_end(cursor, end.offset, news.listened, backlog=news.backlog)
            if idleness is None:
                continue
            if slot in news.fetched.out_of_range:
                idleness.disturb(cursor.key, now)
            elif end is None:
                if cursor.topic in self._probe.topics and not self._probe.leader(cursor.key):
                    idleness.disturb(cursor.key, now)
            elif end.offset is None or now - end.asked > _OUTAGE_MILLIS:
                idleness.disturb(cursor.key, now)
            elif end.offset > cursor.offset:
                idleness.unconfirm(cursor.key)
            else:
                idleness.confirm(cursor.key, end.asked, now)
                self._caught_up_at[cursor.key] = end.asked

    def _split(
        self, batch: pa.RecordBatch | None, slots: Integers, rows: Rows, latest: int
    ) -> PollResult:
        progress, meet, now = self.progress, None, self._clock.now()
        if self._watermark:
            self._watermark.partitions_listed(self._listed_at, now)
            meet = partial(self._watermark.meet, now, slots, rows=rows)
        if batch is None:
            if meet:
                meet(*_NO_TIMES)
            return PollResult()
        polled = split_by_window(
            batch,
            self._timing,
            latest=latest,
            watermarks=meet,
            gaps=tuple(progress.gaps),
            may_leave_uncut=self.spec.may_leave_uncut,
        )
        if polled.late and not self._warned_of_late:
            self._warned_of_late = True
            _log.warning(
                "records of %s are arriving after their window has closed, and count as late",
                ", ".join(self.spec.topics),
            )
        for windowed in polled.windowed_batches:
            progress.open_ends.update(windowed.ends or ())
        return polled

    def _check_done(self) -> None:
        finished = self.spec.stops and all(cursor.finished for cursor in self.progress.cursors)
        self.progress.done = finished or self.reached >= self._timing.until


def _by_fetched_record(
    times: Times, readable: Mask, rows: Integers, count: int
) -> tuple[Times, Mask]:
    """Gives each Kafka record the latest time of its elements, if any has one."""
    latest = np.full(count, BEFORE_ALL)
    np.maximum.at(latest, rows[readable], times[readable])
    return latest, latest > BEFORE_ALL
