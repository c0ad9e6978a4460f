"""When a window closes: the one place that decides it, for every runner.

Nothing here reads a clock or a socket: times are passed in.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.kafka.reading.bursts import Bursts
from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.kafka.reading.spec import ALL_ROWS, Rows, WatermarkPolicy
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL, Mask, Times, Windows

# How long a broker's confirmation that a partition is read to its end stays valid.
FRESH_MILLIS = 2_500
# For how long a list of the partitions counts as complete.
_LISTED_MILLIS = 1_000


class ReaderWatermark(NamedTuple):
    """One reader's watermark for a source, with its idleness and recent bursts."""

    watermark: int
    # When all its partitions were confirmed idle, if they are.
    idle_at: int | None
    bursts: Bursts = Bursts()


def closing_time(
    reader_watermarks: Sequence[ReaderWatermark], grace: int, open_ends: Collection[int] | None
) -> int:
    """Returns the time up to which windows may close, given these readers' watermarks.

    `open_ends` are the source's open windows, or None if other readers may hold more.
    """
    idle = [each.idle_at for each in reader_watermarks if each.idle_at is not None]
    if not idle:
        return min(each.watermark for each in reader_watermarks)
    ceiling = Bursts.join([each.bursts for each in reader_watermarks]).ceiling(min(idle))
    if open_ends is not None and len(idle) == len(reader_watermarks) and ceiling == AFTER_ALL:
        # No further than the last window that the clock has passed, so that a replay can go on.
        passed = [end for end in open_ends if end + grace <= min(idle)]
        return max([min(each.watermark for each in reader_watermarks), *passed])
    # An idle reader's report may be stale, so it counts only up to when it was confirmed.
    return min(
        mark if at is None else max(mark, min(at, ceiling) - grace)
        for mark, at, _ in reader_watermarks
    )


@dataclass
class _Quiet:
    since: int
    confirmed: int = BEFORE_ALL
    expires: int = BEFORE_ALL


class Idleness:
    """Tracks which partitions have had nothing to read for `idle` milliseconds."""

    def __init__(self, idle: int | None) -> None:
        self._idle = idle
        self._quiet: dict[Partition, _Quiet] = {}

    @property
    def all_quiet_at(self) -> int:
        """When the last partition will have waited long enough."""
        if self._idle is None or not self._quiet:
            return AFTER_ALL
        return max(quiet.since for quiet in self._quiet.values()) + self._idle

    def disturb(self, partition: Partition, now: int) -> None:
        """Restarts the idle timeout, because a record came or the broker failed to answer.

        After an outage this gives producers the idle time to send what they held back.
        """
        self._quiet[partition] = _Quiet(now)

    def unconfirm(self, partition: Partition) -> None:
        """Cancels the confirmation of idleness, because the broker has more records."""
        if partition in self._quiet:
            self._quiet[partition].expires = BEFORE_ALL

    def confirm(self, partition: Partition, asked: int, heard: int) -> None:
        """The broker said that the partition is read to its end."""
        quiet = self._quiet.setdefault(partition, _Quiet(asked))
        # The next answer will be as slow as this one.
        quiet.confirmed, quiet.expires = asked, heard + FRESH_MILLIS + (heard - asked)

    def idle_at(self, partition: Partition, now: int) -> int | None:
        """When the partition was confirmed idle, if that still holds."""
        quiet = self._quiet.get(partition)
        if self._idle is None or quiet is None or now > quiet.expires:
            return None
        return quiet.confirmed if quiet.confirmed - quiet.since >= self._idle else None


class Watermark:
    """Moves the watermark in one reader's progress.

    If `led`, the caller combines all readers' watermarks with `closing_time` and calls `close_to`.
    Only the windows closed that way make a record late. Otherwise, where there are several
    readers, `others` holds an estimate of the other readers' watermark.
    """

    def __init__(
        self, progress: Progress, live: WatermarkPolicy, window_spec: Windows | None, *, led: bool
    ) -> None:
        self.idleness = Idleness(live.idle)
        self.idle_at: int | None = None
        self.others: list[ReaderWatermark] = []
        self._progress, self._grace, self._window_spec = progress, live.grace, window_spec
        # The partitions that have had records in the latest burst.
        self._awake: set[Partition] = set()
        self._bursts = Bursts(live.idle or 0)
        self._led, self._closed = led, progress.watermark
        self._listed_at, self._ceiling = BEFORE_ALL, BEFORE_ALL

    @property
    def reader_watermark(self) -> ReaderWatermark:
        return ReaderWatermark(self._progress.watermark, self.idle_at, self._bursts)

    @property
    def reached(self) -> int:
        """No record older than this is expected any more."""
        if self.idle_at is None:
            return self._progress.watermark
        reader_watermarks = [self.reader_watermark, *self.others]
        return max(self._progress.watermark, closing_time(reader_watermarks, self._grace, None))

    def is_due(self, now: int) -> bool:
        """Whether the next records may well close a window."""
        return min(self._progress.open_ends, default=BEFORE_ALL) + self._grace <= now

    def is_worth_asking(self, asked: int, now: int) -> bool:
        """Whether a probe now could close a window that the last one, at `asked`, could not."""
        end = min(self._progress.open_ends, default=AFTER_ALL)
        if self._progress.readers > 1 and self._window_spec:
            end = self._window_spec.first_end(asked - self._grace)
        return asked < end + self._grace <= now or asked < self.idleness.all_quiet_at <= now

    def partitions_listed(self, at: int, now: int) -> None:
        """Caps event time at `at` if that listing is stale: a new partition may have later ones."""
        self._listed_at, self._ceiling = at, at if now - at > _LISTED_MILLIS else AFTER_ALL

    def meet(
        self,
        now: int,
        slots: NDArray[np.int64],
        times: Times,
        readable: Mask,
        rows: Rows = ALL_ROWS,
    ) -> Times | None:
        """Advances the watermark over a batch, possibly empty. The result is as for `advance`.

        `rows` says which Kafka record each came in. Those of one arrive together, so all meet the
        watermark from before it, and none makes another late.
        """
        progress, before = self._progress, self._progress.watermark
        # Records without a time can never move the watermark, so they must not hold it either.
        counts = np.bincount(slots if readable.all() else slots[readable])
        woken = {progress.cursors[slot].key for slot in np.flatnonzero(counts)}
        for partition in woken:
            self.idleness.disturb(partition, now)
        if woken:
            self._awake = woken if self._bursts.is_paused(now) else self._awake | woken
            # This batch is held back by its own burst, whose time is known only afterwards.
            self._bursts = self._bursts.with_records(now, BEFORE_ALL)
        idle = [now if c.deleted else self.idleness.idle_at(c.key, now) for c in progress.cursors]
        holding = [at is None for at in idle]
        self.idle_at = None if any(holding) else min([self._listed_at, *filter(None, idle)])
        if not len(slots) and not any(holding):
            return None
        confirmed = [at for at, c in zip(idle, progress.cursors, strict=True) if not c.deleted]
        ceiling = min([self._ceiling, *map(self._bursts.ceiling, set(filter(None, confirmed)))])
        marks = advance(
            progress, holding, self._grace, self._window_spec, slots, times, readable, ceiling
        )
        if marks is not None and not isinstance(rows, slice):
            marks = np.append(before, marks)[rows.searchsorted(rows)]
        if woken:
            reached = min(c.newest for c in progress.cursors if c.key in self._awake)
            self._bursts = self._bursts.with_records(now, reached)
        return np.full_like(times, self._closed) if self._led and marks is not None else marks

    def hold(self, topics: Collection[str], now: int) -> None:
        """Restarts these topics' idle timeout, since records unseen by `meet` may be waiting."""
        self.idle_at = None
        for cursor in self._progress.cursors:
            if cursor.topic in topics:
                self.idleness.disturb(cursor.key, now)

    def settle(self) -> None:
        """Raises the watermark as far as this reader can without a coordinator."""
        progress, closed = self._progress, BEFORE_ALL
        if self.others:
            closed = min(self.reached, self._last_end)
        elif not self._led:
            open_ends = progress.open_ends if progress.readers == 1 else None
            closed = closing_time([self.reader_watermark], self._grace, open_ends)
        progress.raise_watermark(closed)

    def pass_last_window(self) -> None:
        """Lets an idle reader's watermark follow the clock to just beyond its newest window.

        Flink rounds a source's watermark down to a whole second, and lets go of a window only
        once the watermark is past its end. A record that this makes late is counted as late.
        """
        if self.idle_at is not None and (end := self._last_end) > BEFORE_ALL:
            self.close_to(min((end // 1000 + 1) * 1000, self.reached))

    def close_to(self, watermark: int) -> None:
        self._closed = max(self._closed, watermark)
        self._progress.raise_watermark(watermark)

    @property
    def _last_end(self) -> int:
        """The end of the last window that is known to hold a record."""
        times = [cursor.newest for cursor in self._progress.cursors]
        times += [burst.reached for each in self.others for burst in each.bursts.latest]
        newest, window_spec = max(times, default=BEFORE_ALL), self._window_spec
        return (
            window_spec.end(window_spec.last_holding(newest))
            if window_spec and newest > BEFORE_ALL
            else BEFORE_ALL
        )


def advance(
    progress: Progress,
    holding: Sequence[bool],
    grace: int,
    window_spec: Windows | None,
    slots: NDArray[np.int64],
    times: Times,
    readable: Mask,
    ceiling: int = AFTER_ALL,
) -> Times | None:
    """Moves the watermark over a batch, to the least newest time of the partitions that hold it.

    No time counts as later than `ceiling`.
    Returns the watermark as each record arrived, or None if no record is late. Judging record by
    record makes lateness independent of how fast the batch was read.
    """
    times = times if readable.all() else np.where(readable, times, BEFORE_ALL)
    before = np.array([cursor.newest for cursor in progress.cursors], np.int64)
    newest = before.copy()
    np.maximum.at(newest, slots, times)
    for cursor, time in zip(progress.cursors, newest.tolist(), strict=True):
        cursor.newest = time
    if not any(holding):
        return None
    mark = progress.watermark
    progress.watermark = max(mark, int(newest[np.asarray(holding)].min(initial=ceiling)) - grace)
    if window_spec is None or not readable.any():
        return None
    if (
        window_spec.first_end(int(times.min(where=readable, initial=AFTER_ALL)))
        > progress.watermark
    ):
        return None

    marks = np.empty_like(times)
    newest = np.where(holding, before, AFTER_ALL)
    edges = [0, *(np.flatnonzero(slots[1:] != slots[:-1]) + 1).tolist(), len(slots)]
    for begin, end in pairwise(edges):
        slot = slots[begin]
        own = np.maximum(np.maximum.accumulate(times[begin:end]), newest[slot])
        newest[slot] = AFTER_ALL
        # A record's own time cannot close its windows, so it may be included in what it meets.
        marks[begin:end] = np.maximum(np.minimum(own, newest.min(initial=ceiling)) - grace, mark)
        newest[slot], mark = own[-1], marks[end - 1]
    return marks
