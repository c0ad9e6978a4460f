"""Holds partial windows: the sketches of records that are in the same windows.

A record is sketched once, into one partial window, however many sliding windows it is in.
"""

import heapq
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

import pyarrow as pa

from beam_moments.transforms.decoding.decoded import TIMESTAMP_COLUMN
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.window_sketches import SketchConfig, WindowSketches, count_apart
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.gathering import Gatherer, WindowRuns
from beam_moments.transforms.windows.slicing import BEFORE_ALL, WindowedBatch, Windows, span_of

# The ends of the windows, and the sketches of the records that are in just those.
PartialWindow = tuple[range, WindowSketches]

MAX_OPEN_WINDOWS = 100_000
# Stands for the end of the one row of a run without windows.
WHOLE_RUN = 0

_WARM_BYTES = 64 * 2**20
# Kept whatever their size, so that a few partitions which take turns do not evict each other.
_ALWAYS_WARM = 4
# The most partial windows, and records, that are hashed together.
_AT_ONCE = 256, 65_536
# Each visit to a group has a fixed cost, so batches wait until a window has this many records for
# each further group. They may take half as much memory as the sketches do, within these limits.
_RECORDS_PER_GROUP = 512
_WAITING_BYTES = 3 * 2**20, 16 * 2**20
# The objects of a batch.
_BATCH_BYTES = 4096


def only(end: int) -> range:
    return range(end, end + 1)


def first_end(part: PartialWindow) -> int:
    return part[0].start


def check_open_windows(count: int) -> None:
    if count > MAX_OPEN_WINDOWS:
        template = (
            "more than {:,} windows are open at once, which is the limit for watch, {} and "
            "ams-sampler. Use a longer {} or {}, or narrow the run with {} and {}."
        )
        settings = map(Setting, ("state", "window", "every", "start", "end"))
        raise RunError(Message(template, MAX_OPEN_WINDOWS, *settings))


@dataclass
class Evicted:
    """What must leave memory: partial windows, and records that there was no room to sketch."""

    parts: list[PartialWindow] = field(default_factory=list)
    records: list[WindowRuns] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.parts or self.records)

    def extend(self, other: "Evicted") -> None:
        self.parts += other.parts
        self.records += other.records

    def in_order(self, sketch_config: SketchConfig) -> Iterator[PartialWindow]:
        """Gives up the partial windows in order of first end, sketching the records on the way."""
        self.parts.sort(key=first_end, reverse=True)
        parts = (self.parts.pop() for _ in range(len(self.parts)))
        if not self.records:
            return parts
        sketched = [_sketched(each, sketch_config) for each in self.records]
        return heapq.merge(parts, *sketched, key=first_end)


def _sketched(records: WindowRuns, sketch_config: SketchConfig) -> Iterator[PartialWindow]:
    while records:
        parts, records = _count_some(
            records, sketch_config, lambda _: WindowSketches(sketch_config.max_groups)
        )
        yield from parts


def _count_some(
    records: WindowRuns,
    sketch_config: SketchConfig,
    sketches_for: Callable[[range], WindowSketches],
) -> tuple[list[PartialWindow], WindowRuns]:
    """Sketches the first few runs of records. Returns their partial windows, and the rest."""
    some, rest = records.split_small(*_AT_ONCE)
    parts = [(ends, sketches_for(ends)) for ends in some.ends()]
    count_apart([sketches for _, sketches in parts], some.sizes, some.batch, sketch_config)
    return parts, rest


class _Waiting:
    """Batches that are yet to be counted, by the ends of their windows."""

    def __init__(self) -> None:
        self._batches: dict[range, list[pa.RecordBatch]] = {}
        self._records = self._bytes = 0

    def add(self, ends: range, batch: pa.RecordBatch) -> None:
        if TIMESTAMP_COLUMN in batch.schema.names:
            batch = batch.drop_columns(TIMESTAMP_COLUMN)
        self._batches.setdefault(ends, []).append(batch)
        self._records += batch.num_rows
        self._bytes += batch.nbytes + _BATCH_BYTES

    def is_due(self, groups: int, sketch_bytes: int) -> bool:
        least, most = _WAITING_BYTES
        is_full = self._bytes >= min(max(sketch_bytes // 2, least), most)
        return is_full or self._records >= _RECORDS_PER_GROUP * (groups - 1) * len(self._batches)

    def take(self) -> Iterator[tuple[range, pa.RecordBatch]]:
        """Yields each window's batches joined, but for those of unlike types."""
        self._records = self._bytes = 0
        for ends in list(self._batches):
            for _, alike in groupby(self._batches.pop(ends), lambda batch: batch.schema):
                batches = list(alike)
                yield ends, pa.concat_batches(batches) if len(batches) > 1 else batches[0]


class PartialWindows:
    """The partial windows in memory. The caller evicts those that were least recently used."""

    def __init__(self, sketch_config: SketchConfig, window_spec: Windows | None) -> None:
        self._sketch_config, self._window_spec = sketch_config, window_spec
        # Such an estimator must see each of its windows whole, from first record to last.
        self._one_pass = bool(sketch_config.one_pass)
        # The least recently used come first. Each has its size when it was last changed.
        self._held: OrderedDict[range, tuple[WindowSketches, int]] = OrderedDict()
        self._bytes = 0
        self._uncut = Gatherer(window_spec) if window_spec else None
        # No record has yet gone back to a window that the input had left behind.
        self._in_order = True
        self._waiting = _Waiting()
        # How many groups the window that was last counted has, and the latest end that was evicted.
        self._groups, self._evicted_to = 1, BEFORE_ALL

    def count(self, windowed: WindowedBatch) -> None:
        ends = windowed.ends or only(WHOLE_RUN)
        if self._uncut and (windowed.uncut or self._would_be_evicted_again(windowed, ends)):
            self._uncut.add(windowed.batch)
        elif windowed.batch is not None and self._groups <= 1:
            self._finish_what_is_left_behind(ends)
            self._count(ends, windowed.batch)
        elif windowed.batch is not None:
            self._waiting.add(ends, windowed.batch)
            if self._waiting.is_due(self._groups, self._bytes):
                self._count_waiting()
        if windowed.gaps or windowed.batch is None:
            coverage = Coverage(
                windowed.gaps, cut_short=windowed.batch is None and windowed.ends is None
            )
            for end in ends:
                if coverage.is_partial(span_of(self._window_spec, end)):
                    self.add(
                        only(end), WindowSketches(self._sketch_config.max_groups, partial=True)
                    )

    def add(self, ends: range, sketches: WindowSketches) -> None:
        held = self._take(ends)
        if held is not None:
            held.merge(sketches)
        self._put(ends, held or sketches)

    def evict(self) -> Evicted:
        """Returns nothing while memory is within its limit, and then a quarter of it at once."""
        evicted = Evicted()
        if self._uncut and self._uncut.is_full:
            evicted.records = self._count_while_there_is_room(self._uncut.take())
        if self._bytes > _WARM_BYTES and not self._one_pass:
            while not self._has_room and len(self._held) > _ALWAYS_WARM:
                ends, (sketches, size) = self._held.popitem(last=False)
                self._bytes -= size
                self._evicted_to = max(self._evicted_to, ends.start)
                evicted.parts.append((ends, sketches))
        return evicted

    def take_all(self) -> Evicted:
        self._count_waiting()
        gathered = self._uncut.take() if self._uncut else []
        if self._one_pass:
            gathered = self._count_while_there_is_room(gathered)
        parts = [(ends, sketches) for ends, (sketches, _) in self._held.items()]
        self._held, self._bytes = OrderedDict(), 0
        return Evicted(parts, gathered)

    @property
    def _has_room(self) -> bool:
        return self._bytes <= 0.75 * _WARM_BYTES

    def _would_be_evicted_again(self, windowed: WindowedBatch, ends: range) -> bool:
        """Whether input goes back to a window of several groups that there was no room for.

        A late record's windows cannot be told from its time, so it is never gathered.
        """
        returns = self._groups > 1 and ends.start <= self._evicted_to and ends not in self._held
        return returns and windowed.batch is not None and not windowed.late

    def _count_waiting(self) -> None:
        for ends, batch in self._waiting.take():
            self._finish_what_is_left_behind(ends)
            self._count(ends, batch)

    def _finish_what_is_left_behind(self, coming: range) -> None:
        """Summarises a window that sorted input has passed, so that the next reuses its memory.

        Sliding windows are left alone: they pool the tables of their partial windows.
        """
        if not self._in_order or len(coming) > 1:
            return
        recent = list(islice(reversed(self._held), _ALWAYS_WARM))
        if coming in self._held:
            self._in_order = coming in recent
        elif len(recent) == _ALWAYS_WARM:
            sketches, size = self._held[recent[-1]]
            sketches.settle(finished=len(recent[-1]) == 1)
            self._held[recent[-1]] = sketches, sketches.nbytes
            self._bytes += sketches.nbytes - size

    def _count(self, ends: range, batch: pa.RecordBatch) -> None:
        for shared in map(only, ends) if self._one_pass else [ends]:
            sketches = self._take_or_make(shared)
            sketches.add(batch, self._sketch_config)
            self._put(shared, sketches)
            self._groups = len(sketches.groups)
        if self._one_pass:
            check_open_windows(len(self._held))

    def _count_while_there_is_room(self, gathered: Iterable[WindowRuns]) -> list[WindowRuns]:
        """Returns the records that did not fit. As sketches, they would be merged over and over."""
        rests = []
        for records in gathered:
            if self._one_pass:
                self._count_each_window(records)
                continue
            while records and self._has_room:
                parts, records = _count_some(records, self._sketch_config, self._take_or_make)
                for part in parts:
                    self._put(*part)
            rests += [records] if records else []
        return rests

    def _count_each_window(self, records: WindowRuns) -> None:
        check_open_windows(len(set(records.firsts.tolist())))
        while records:
            some, records = records.split(1)
            self._count(next(some.ends()), some.batch)

    def _take_or_make(self, ends: range) -> WindowSketches:
        return self._take(ends) or WindowSketches(self._sketch_config.max_groups)

    def _take(self, ends: range) -> WindowSketches | None:
        sketches, size = self._held.pop(ends, (None, 0))
        self._bytes -= size
        return sketches

    def _put(self, ends: range, sketches: WindowSketches) -> None:
        size = sketches.nbytes
        self._held[ends] = sketches, size
        self._bytes += size
