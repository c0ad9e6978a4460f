"""Feeds the detector from rows that come in any order, as a watermark passes their windows."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime

import msgspec

from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.detector import LONG_AGO, STALE_WINDOWS, Detector, Replay
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.changes.rhythms import WEEK
from beam_moments.transforms.rows.row import Row, to_millis

# The first byte of the stored state.
_VERSION = 1
# A stream that has had no row for so long is forgotten. Monthly runs come sooner.
_MEMORY = 5 * WEEK
# A quiet stream is checked each window, or after this part of its silence if that is longer.
_CHECK_SHARE = 16


class _Timed(msgspec.Struct):
    window_end: datetime


def window_end_of(row: bytes) -> int:
    return to_millis(msgspec.json.decode(row, type=_Timed).window_end)


def replay_of(rows: Iterable[bytes], unjudged: Counter[str]) -> Replay:
    """Returns a Replay of rows in JSON. They have no order, so of repeats the fullest is used.

    For the same reason, fields are in the order of their names.
    """
    found = [msgspec.json.decode(row, type=Row) for row in sorted(set(rows))]
    complete = [row.identity for row in found if not row.partial]
    unjudged["rival_rows"] += len(complete) - len(set(complete))
    return Replay(sorted(found, key=lambda row: (row.field, row.records)))


class RowStream(msgspec.Struct, dict=True):
    """The rows of one source, filter and window length. Times are epoch milliseconds.

    Savepoints hold its fields by name, so a new field needs only a default. They hold no pickle:
    rows are in JSON, and each series is in the parts that changes.sqlite has too.
    Call `open` first. The methods after it return the changes that they raise or end.
    """

    # The detector's state, until `open` restores it.
    learnt: list[tuple[Series, dict[str, bytes]]] = []
    # The rows that the watermark has not passed, by the end of their window.
    waiting: dict[int, list[bytes]] = {}
    # The ends of the latest row that was judged, and of the latest complete one.
    latest: int = LONG_AGO
    complete: int = LONG_AGO
    # The rows that end by this time have been judged.
    closed: int = LONG_AGO
    # Windows without a row that end by this time have been judged as empty.
    checked: int = LONG_AGO
    # How long after its window the latest row was stamped, as when rows are read from a topic.
    delay: int = 0
    # Whether windows overlap, differ in length or come with a delay. If so, a window counts as
    # empty only one window later, because until then a row may come that covers it.
    uneven: bool = False

    def __post_init__(self) -> None:
        self.detector = Detector()
        # What was not judged since `open`, by the name of its counter.
        self.unjudged = Counter[str]()

    @classmethod
    def from_bytes(cls, stored: bytes) -> "RowStream":
        if stored[0] != _VERSION:
            raise ValueError(
                f"the saved state of DetectChanges has version {stored[0]}, and this release "
                f"reads {_VERSION}. Use the release that wrote it."
            )
        return msgspec.msgpack.decode(memoryview(stored)[1:], type=cls)

    def to_bytes(self) -> bytes:
        learnt = self.learnt or self.detector.snapshot()
        whole = msgspec.structs.replace(self, learnt=[(s.stored(), parts) for s, parts in learnt])
        return bytes([_VERSION]) + msgspec.msgpack.encode(whole)

    def open(self, policy: Policy, arrived: Iterable[bytes]) -> None:
        """Restores the detector, and adds the rows that have arrived to those that wait."""
        if not self.detector:
            self.detector = Detector(lambda _: policy)
        for series, parts in self.learnt:
            self.detector.restore(series, parts)
        self.learnt = []
        self.unjudged.clear()
        for row in arrived:
            self.waiting.setdefault(window_end_of(row), []).append(row)

    def close_window(self, end: int, stamp: int) -> list[Change]:
        """Judges the rows up to `end`, the last of which has the timestamp `stamp`."""
        if end >= self.latest:
            self.delay = max(stamp + 1 - end, 0)
        return self._judge_rows(end) + self._judge_silence(min(self.complete, self._empty_until()))

    def pass_time(self, watermark: int) -> list[Change]:
        """Judges all windows that the watermark has passed, with or without a row."""
        changes = self._judge_rows(watermark - self.delay)
        changes += self._judge_silence(self._empty_until())
        for series in list(self.detector):
            if self.closed - self.latest > max(_MEMORY, STALE_WINDOWS * series.length):
                changes += self.detector.forget(series, self.closed)
        return changes

    def finish(self) -> list[Change]:
        """Judges the rest. The end of the input is no silence, as the end of a file is none."""
        changes = self._judge_rows(max(self.waiting, default=self.closed))
        changes += self._judge_silence(self.complete)
        self.unjudged["short_series"] += self.detector.too_short()
        return changes

    def next_check(self) -> int | None:
        """Returns the watermark at which to call `pass_time`, or None if no series is followed."""
        if (series := next(iter(self.detector), None)) is None:
            return None
        windows = (self.closed - self.latest) // series.length
        return self.latest + (windows + 1 + windows // _CHECK_SHARE) * series.length + self.delay

    def _judge_rows(self, until: int) -> list[Change]:
        changes = []
        for end in sorted(end for end in self.waiting if end <= until):
            found = replay_of(self.waiting.pop(end), self.unjudged).series
            ended, refused = self.detector.make_room(found, end)
            changes += ended
            for series, by_start in found.items():
                (window,) = by_start.values()
                off_grid = self.latest != LONG_AGO and (end - self.latest) % series.length
                self.uneven |= bool(off_grid or series.calendar or self.delay)
                if series in refused:
                    self.unjudged["unfollowed_rows"] += 1
                    continue
                if end <= max(self.checked, self.detector.reached(series) or LONG_AGO):
                    self.unjudged["late_rows"] += 1
                changes += self.detector.take(series, window)
                self.latest = max(self.latest, end)
                if not window.partial:
                    self.complete = max(self.complete, end)
        self.closed = max(self.closed, until)
        return changes

    def _empty_until(self) -> int:
        return self.closed - (next((s.length for s in self.detector), 0) if self.uneven else 0)

    def _judge_silence(self, until: int) -> list[Change]:
        self.checked = max(self.checked, until)
        sources = {series.source for series in self.detector}
        return [c for source in sources for c in self.detector.pass_time(source, None, until)]
