"""Cuts record batches at window edges.

A Beam element has one timestamp, so a batch may only hold records that share all their windows.
Times are milliseconds since the epoch, in the batch's `timestamp` column.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.old_paths import formerly
from beam_moments.transforms.windows.calendars import Calendar

Times = NDArray[np.int64]
Mask = NDArray[np.bool_]
# A stretch of event time, ends included, of which some records were not read.
Gap = tuple[int, int]

BEFORE_ALL = -(2**62)
AFTER_ALL = 2**62
FIRST_TIME = -62_135_596_800_000  # 0001-01-01
LAST_TIME = 253_402_300_799_999  # the end of 9999
MAX_SLIDES = 1_000
# A WindowedBatch costs about as much as sketching this many records. A few are always worth it.
_WORTHWHILE_RECORDS, _FEW_BATCHES = 2048, 8
# numpy sorts numbers below this by their digits, in linear time.
_RADIX_SPAN = 2**16

_Time = TypeVar("_Time", int, Times)


@formerly("Grid")
@dataclass(frozen=True)
class WindowSpec:
    """Windows of one size, starting every `period`. Window i starts at offset + i × period."""

    size: int
    period: int
    offset: int = 0

    def __post_init__(self) -> None:
        if self.size <= 0 or self.period <= 0:
            raise ValueError("a window and its slide must each last at least a millisecond")
        if self.period > self.size:
            raise ValueError(
                "the slide is longer than the window, so some records would be in none"
            )
        if self.size > MAX_SLIDES * self.period:
            raise ValueError(
                f"each record would be in {-(-self.size // self.period):,} windows; "
                f"the limit is {MAX_SLIDES:,}, so use a longer slide"
            )

    @property
    def margin(self) -> int:
        """How far inside the years 1 to 9999 a time must be for its windows to be there too."""
        return self.size

    def first_ending_after(self, time: _Time) -> _Time:
        return (time - self.offset - self.size) // self.period + 1

    def last_holding(self, time: _Time) -> _Time:
        return (time - self.offset) // self.period

    def start(self, index: int) -> int:
        return self.offset + index * self.period

    def end(self, index: int) -> int:
        return self.start(index) + self.size

    def start_of(self, end: int) -> int:
        return end - self.size

    def first_end(self, time: int) -> int:
        """When the earliest window that holds `time` ends."""
        return self.end(self.first_ending_after(time))

    def ends(self, first: int, last: int) -> range:
        return range(self.end(first), self.end(last) + 1, self.period)


Windows = WindowSpec | Calendar


def span_of(window_spec: Windows | None, end: int) -> tuple[int, int] | None:
    return None if window_spec is None else (window_spec.start_of(end), end)


@formerly(grid="window_spec")
@dataclass(frozen=True)
class Timing:
    """How records are placed in time. Those outside [since, until) are not part of the run."""

    window_spec: Windows | None = None
    since: int = BEFORE_ALL
    until: int = AFTER_ALL

    @property
    def needs_time(self) -> bool:
        return self != Timing()


@dataclass(frozen=True)
class WindowedBatch:
    """Records that share their open windows."""

    # None in a data loss report: a loss that was found after the windows' records had been sent.
    batch: pa.RecordBatch | None
    # The ends of those windows; None without windows.
    ends: range | None = None
    # The time of one of the records.
    time: int = 0
    # These records missed an earlier window, and are already accounted for as late.
    late: bool = False
    gaps: tuple[Gap, ...] = ()
    # If true, the records span so many windows that they are better buffered before being split.
    uncut: bool = False


@dataclass
class PollResult:
    """The outcome of one read. Every record read is in an on-time batch or one of the counts."""

    windowed_batches: list[WindowedBatch] = field(default_factory=list)
    read: int = 0
    late: int = 0
    bad_time: int = 0
    # Without a time, because the record that should hold it could not be decoded.
    undecodable: int = 0
    # Left out by a condition, whatever their time.
    filtered: int = 0
    # Not among those read: outside the run's time range, and offsets deleted before their turn.
    outside: int = 0
    lost: int = 0
    # Among those read: records whose value is null. Only a bounded read without windows looks.
    tombstones: int = 0
    # Offsets that a bounded read left out, since they lie beyond its `max_disorder`.
    unread: int = 0

    def add_counts(self, other: "PollResult") -> None:
        for name in POLL_COUNTS:
            setattr(self, name, getattr(self, name) + getattr(other, name))


POLL_COUNTS = tuple(each.name for each in fields(PollResult)[1:])


def times_of(batch: pa.RecordBatch) -> Times:
    column = batch.column("timestamp").view(pa.int64())
    times: Times = (column.fill_null(BEFORE_ALL) if column.null_count else column).to_numpy()
    return times


def readable_times(
    batch: pa.RecordBatch, window_spec: Windows | None, latest: int
) -> tuple[Times, Mask]:
    """Each record's time, and whether it is one whose windows can be written as dates."""
    times = times_of(batch)
    margin = window_spec.margin if window_spec else 0
    return times, (times >= FIRST_TIME + margin) & (times <= min(latest, LAST_TIME - margin))


def split_by_window(
    batch: pa.RecordBatch,
    timing: Timing,
    *,
    latest: int = LAST_TIME,
    watermarks: Callable[[Times, Mask], Times | None] | None = None,
    gaps: tuple[Gap, ...] = (),
    may_leave_uncut: bool = False,
) -> PollResult:
    """Accounts for a batch's records and groups them by window.

    Times after `latest` are bad. `watermarks` takes the times, and returns the watermark as each
    record arrived, or None if no record can be late. An `uncut` batch carries no information on
    lateness or gaps.
    """
    wanted = None
    if "filtered" in batch.schema.names:
        wanted = ~batch.column("filtered").to_numpy(zero_copy_only=False)
        batch = batch.drop_columns("filtered")
    if not timing.needs_time:
        if wanted is None:
            return PollResult([WindowedBatch(batch, gaps=gaps)], read=batch.num_rows)
        kept = batch.filter(wanted)
        whole = [WindowedBatch(kept, gaps=gaps)] if len(kept) else []
        return PollResult(whole, read=len(batch), filtered=len(batch) - len(kept))
    times, readable = readable_times(batch, timing.window_spec, latest)
    marks = watermarks(times, readable) if watermarks else None
    keep = readable
    if (timing.since, timing.until) != (BEFORE_ALL, AFTER_ALL):
        keep = readable & (times >= timing.since) & (times < timing.until)

    polled = PollResult(outside=int(np.count_nonzero(readable)) - int(np.count_nonzero(keep)))
    polled.read = batch.num_rows - polled.outside
    if wanted is not None:
        polled.filtered = int(np.count_nonzero(~wanted & (keep | ~readable)))
        keep, readable = keep & wanted, readable | ~wanted
    if not keep.all():
        if "undecodable" in batch.schema.names:
            polled.undecodable = batch.column("undecodable").true_count
        polled.bad_time = int(np.count_nonzero(~readable)) - polled.undecodable
        batch, times = batch.filter(keep), times[keep]
        marks = None if marks is None else marks[keep]
    if not len(times):
        return polled
    if timing.window_spec is None:
        polled.windowed_batches.append(WindowedBatch(batch, gaps=gaps))
        return polled
    for windowed in _by_windows(batch, times, marks, timing.window_spec, gaps, may_leave_uncut):
        polled.late += windowed.batch.num_rows if windowed.late and windowed.batch else 0
        if windowed.ends or windowed.uncut:
            polled.windowed_batches.append(windowed)
    return polled


def _by_windows(
    batch: pa.RecordBatch,
    times: Times,
    marks: Times | None,
    window_spec: Windows,
    gaps: tuple[Gap, ...],
    may_leave_uncut: bool,
) -> Iterator[WindowedBatch]:
    low, high = int(times.min()), int(times.max())
    windows = window_spec.first_ending_after(low), window_spec.last_holding(low)
    if marks is None and windows == (
        window_spec.first_ending_after(high),
        window_spec.last_holding(high),
    ):
        yield WindowedBatch(batch, window_spec.ends(*windows), high, gaps=gaps)
        return

    labels, missed = window_labels(times, window_spec), None
    if marks is not None:
        first, last = window_spec.first_ending_after(times), window_spec.last_holding(times)
        missed = np.clip(window_spec.first_ending_after(marks) - first, 0, last - first + 1)
        labels = labels * (MAX_SLIDES + 2) + missed
    order = rising_order(labels)
    edges = edges_of(labels if order is None else labels[order])
    if may_leave_uncut and len(edges) - 1 > _FEW_BATCHES + len(times) // _WORTHWHILE_RECORDS:
        yield WindowedBatch(batch, uncut=True)
        return
    batch = batch if order is None else batch.take(order)
    for begin, end in pairwise(edges.tolist()):
        at = begin if order is None else order[begin]
        time, late = times.item(at), 0 if missed is None else missed.item(at)
        ends = window_spec.ends(
            window_spec.first_ending_after(time) + late, window_spec.last_holding(time)
        )
        yield WindowedBatch(batch.slice(begin, end - begin), ends, time, bool(late), gaps)


def window_labels(times: Times, window_spec: Windows) -> Times:
    """Returns labels that rise with time, and are equal for times that share all their windows."""
    last = window_spec.last_holding(times)
    if isinstance(window_spec, WindowSpec) and window_spec.size % window_spec.period:
        # Neither index falls as time rises, so their sum names the pair.
        return last + window_spec.first_ending_after(times)
    return last


def rising_order(labels: Times) -> Times | None:
    """A stable argsort, or None if they are in order already."""
    if not (labels[1:] < labels[:-1]).any():
        return None
    bits, least = len(labels).bit_length(), int(labels.min())
    packed, span = labels - least, int(labels.max()) - least
    if not _RADIX_SPAN <= span < 2 ** (63 - bits):
        return np.argsort(packed.astype(np.min_scalar_type(span)), kind="stable")
    # Sorting wide labels with their positions below them is several times as fast.
    packed <<= bits
    packed += np.arange(len(labels))
    packed.sort()
    packed &= 2**bits - 1
    return packed


def edges_of(values: Times) -> Times:
    """Where each run of equal values begins, and the last ends."""
    return np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]])
