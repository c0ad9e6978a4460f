"""Columns of times, as milliseconds since the epoch. Each shape of value is read in one pass."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from enum import IntEnum

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.ambiguity import AmbiguousValueError, Convention
from beam_moments.transforms.decoding.columns.buffers import (
    Integers,
    Mask,
    binary_array,
    bytes_of,
    mask_of,
    offsets_and_bytes,
)
from beam_moments.transforms.decoding.columns.values import as_text
from beam_moments.transforms.decoding.times.common import read_common_times
from beam_moments.transforms.decoding.times.digits import DAY, FIRST_DAYS, Digits
from beam_moments.transforms.decoding.times.layouts import (
    MAX_TIME_BYTES,
    TO_SHAPE,
    lacks_year,
    layout_of,
    suggest_formats,
)
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.slicing import FIRST_TIME, LAST_TIME

_EPOCH = datetime(1970, 1, 1)
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# As a spreadsheet's day numbers these are the years 1954 to 2119; as seconds, 1 January 1970.
_SPREADSHEET_DAYS = (20_000, 80_000)
# Numbers outside this range are no one's day numbers, so they show that a column counts seconds.
_CONCEIVABLE_DAYS = (10_000, 100_000)
# On the command line a smaller number than this is more likely an offset or a year than a time.
_SHORTEST_EPOCH_DIGITS = 8


class TimeFault(IntEnum):
    NONE = 0
    ABSENT = 1
    UNREADABLE = 2
    OUT_OF_RANGE = 3
    SWAPPABLE = 4
    CLOCK_CHANGE = 5
    NO_YEAR = 6


REASONS: dict[int, str] = {
    TimeFault.ABSENT: "is missing",
    TimeFault.UNREADABLE: "is not a time that can be read",
    TimeFault.OUT_OF_RANGE: "is outside the years 1 to 9999",
    TimeFault.SWAPPABLE: "could have its day or its month first",
    TimeFault.CLOCK_CHANGE: "came twice or not at all in that time zone, as the clocks changed",
    TimeFault.NO_YEAR: "has no year, so it cannot be placed in time",
}
REMEDIES: dict[int, Message] = {
    TimeFault.UNREADABLE: Message("{} gives its spelling", Setting("time_format")),
    TimeFault.SWAPPABLE: Message("{} says which", Setting("time_format")),
}


class TimeReader:
    """Reads one column, batch after batch.

    With `one_writer`, as in a file, 25/01/2024 shows how to read 01/02/2024, and a value that
    nothing settles raises AmbiguousValueError. Otherwise each value stands alone.
    """

    def __init__(self, time_format: str | None, timezone: str | None, one_writer: bool) -> None:
        self._format = time_format
        self._zone = find_zone(timezone)
        self._one_writer = one_writer
        self._day_first: Convention[bool] = Convention()
        self._counts_seconds = False
        # A row of the last batch, if all of its times were dates with no time of day.
        self.bare_date: int | None = None
        # The times of day in the last batch that were taken to be in the time zone.
        self.zoneless: Mask = np.zeros(0, bool)

    def read(self, values: pa.Array, is_utc: bool = False) -> tuple[Integers, NDArray[np.uint8]]:
        """The times, and for each its TimeFault. With `is_utc` the time zone is not applied."""
        faults = np.full(len(values), TimeFault.UNREADABLE, np.uint8)
        dates = np.zeros(len(values), bool)
        if pa.types.is_timestamp(values.type):
            millis = _ticks_to_millis(values)
            local = np.full(len(values), values.type.tz is None)
            faults[:] = TimeFault.NONE
        elif self._format is None and (common := read_common_times(values)):
            millis, local = common.millis, common.local
            self._counts_seconds |= common.any_count
            faults[:] = TimeFault.NONE
        else:
            millis, local, dates = self._read_text(as_text(values), faults)
        if values.null_count:
            faults[mask_of(values.is_null())] = TimeFault.ABSENT
        _mark_out_of_range(millis, faults)
        if self._zone is not UTC and not is_utc:
            self._leave_zone(millis, np.flatnonzero(local & (faults == TimeFault.NONE)), faults)
            # A date is the first moment of its day, also where the clocks change at midnight.
            faults[dates & (faults == TimeFault.CLOCK_CHANGE)] = TimeFault.NONE
            _mark_out_of_range(millis, faults)
        self.zoneless = local & ~dates & (faults == 0)
        self.bare_date = None
        if dates.any() and (valid := faults == TimeFault.NONE).any() and dates[valid].all():
            self.bare_date = int(valid.argmax())
        return millis, faults

    def _read_text(self, text: pa.Array, faults: NDArray[np.uint8]) -> tuple[Integers, Mask, Mask]:
        """The times, which of them are local, and which are bare dates."""
        millis, (local, dates) = np.zeros(len(text), np.int64), np.zeros((2, len(text)), bool)
        groups = list(self._by_shape(text, faults))
        if self._one_writer and self._format is None:
            self._observe(groups)
        for rows, digits in groups:
            if digits.has("whole"):
                millis[rows], valid, local[rows] = self._read_number(rows, digits)
            else:
                unsettled = self._order_day_and_month(rows, digits) if digits.has("left") else None
                millis[rows], valid = digits.calendar()
                local[rows] = not digits.has_zone
                if unsettled is not None:
                    faults[rows[valid & unsettled]] = TimeFault.SWAPPABLE
                    valid &= ~unsettled
            faults[rows[valid]] = TimeFault.NONE
            if not digits.has("hour"):
                dates[rows] = local[rows] & (millis[rows] % DAY == 0)
        return millis, local, dates

    def _by_shape(
        self, text: pa.Array, faults: NDArray[np.uint8]
    ) -> Iterator[tuple[Integers, Digits]]:
        offsets, data = offsets_and_bytes(text)
        shapes = binary_array(offsets, data.tobytes().translate(TO_SHAPE)).dictionary_encode()
        indices = shapes.indices.to_numpy()
        order = np.argsort(indices, kind="stable")
        ends = np.cumsum(np.bincount(indices)).tolist()
        for shape, start, end in zip(shapes.dictionary.to_pylist(), [0, *ends], ends, strict=False):
            if len(shape) <= MAX_TIME_BYTES and (layout := layout_of(shape, self._format)):
                rows = order[start:end]
                alike = data if len(rows) == len(text) else bytes_of(text.take(rows))
                yield rows, Digits(alike.reshape(len(rows), -1), shape, layout)
            elif lacks_year(shape[:MAX_TIME_BYTES]):
                faults[order[start:end]] = TimeFault.NO_YEAR

    def _observe(self, groups: list[tuple[Integers, Digits]]) -> None:
        for rows, digits in groups:
            if digits.has("whole") and not self._counts_seconds:
                days = digits.number("whole")
                self._counts_seconds = bool(((days > 0) & ~_within(days, _CONCEIVABLE_DAYS)).any())
            if digits.has("left") and digits.width("year") == 4:
                for day_first, day in ((True, "left"), (False, "right")):
                    digits.put_day_first(np.full(len(rows), day_first))
                    proof = digits.calendar()[1] & (digits.number(day) > 12)
                    if proof.any():
                        self._day_first.observe(day_first)
                        if self._day_first.contradicted:
                            question = "has its day and month in another order than earlier times"
                            raise _ask_order(int(rows[proof][0]), digits, question)

    def _order_day_and_month(self, rows: Integers, digits: Digits) -> Mask:
        """Tells `digits` which is the day, and returns the rows where that cannot be known."""
        left, right = digits.number("left"), digits.number("right")
        digits.put_day_first(left > 12)
        # In 13/01/24 the year could be first as well.
        short_year = digits.width("year") == 2
        unsettled: Mask = short_year | ((left <= 12) & (right <= 12) & (left != right))
        unsettled &= digits.calendar()[1]
        if not (self._one_writer and unsettled.any()):
            return unsettled
        day_first = None if short_year else self._day_first.apply()
        if day_first is None:
            question = "does not show the order of its day, month and year"
            raise _ask_order(int(rows[unsettled][0]), digits, question)
        digits.put_day_first(np.where(unsettled, day_first, left > 12))
        return np.zeros(len(rows), bool)

    def _read_number(self, rows: Integers, digits: Digits) -> tuple[Integers, Mask, Mask]:
        """The times, whether each is valid, and whether it is a local time."""
        everywhere = np.ones(len(rows), bool)
        if self._format in FIRST_DAYS:
            return digits.since_day(FIRST_DAYS[self._format]), everywhere, everywhere
        if self._format is None and self._one_writer and not self._counts_seconds:
            ambiguous = _within(digits.number("whole"), _SPREADSHEET_DAYS)
            if ambiguous.any():
                raise AmbiguousValueError(
                    int(rows[ambiguous][0]),
                    "could be a spreadsheet's day number, or days or seconds since 1970. "
                    + _offer_formats("excel", "epoch-days", "epoch-s"),
                )
        millis = digits.since_epoch(self._format)
        if not digits.has("year"):
            return millis, everywhere, ~everywhere
        dates, is_date = digits.calendar()
        recent = _within(digits.number("year"), (1900, 2100))
        # As a count since the epoch, a mistyped date would land in the 1970s.
        valid = is_date | ~recent
        is_date &= recent
        return np.where(is_date, dates, millis), valid, is_date

    def _leave_zone(self, millis: Integers, rows: Integers, faults: NDArray[np.uint8]) -> None:
        """Moves local times to UTC. Only days on which the clocks change are looked at closely."""
        days, day_of_row = np.unique(millis[rows] // DAY, return_inverse=True)
        starts = self._offsets(days * DAY, fold=0)
        steady = (starts == self._offsets(days * DAY + DAY - 1, fold=1))[day_of_row]
        millis[rows[steady]] -= starts[day_of_row[steady]]
        rows = rows[~steady]
        seconds, second_of_row = np.unique(millis[rows] // 1000, return_inverse=True)
        before, after = (self._offsets(seconds * 1000, fold)[second_of_row] for fold in (0, 1))
        millis[rows] -= before
        faults[rows[before != after]] = TimeFault.CLOCK_CHANGE

    def _offsets(self, local_millis: Integers, fold: int) -> Integers:
        moments = (_EPOCH + timedelta(milliseconds=each) for each in local_millis.tolist())
        offsets = (self._zone.utcoffset(moment.replace(fold=fold)) for moment in moments)
        return np.array([each.total_seconds() * 1000 if each else 0 for each in offsets], np.int64)


def parse_moment(text: str, timezone: str | None) -> int:
    """One time, as typed on the command line, in milliseconds since the epoch."""
    values = pa.array([text.encode(errors="replace")])
    millis, faults = TimeReader(None, timezone, one_writer=False).read(values)
    if text.isdigit() and text != "0" and len(text) < _SHORTEST_EPOCH_DIGITS:
        faults[0] = TimeFault.UNREADABLE
    if faults[0] != TimeFault.NONE:
        raise UsageError(
            f"{text!r} {REASONS[faults[0]]}. Write it like 09:30 or 2024-01-31T09:30:00+01:00."
        )
    return int(millis[0])


def _ask_order(row: int, digits: Digits, question: str) -> AmbiguousValueError:
    return AmbiguousValueError(row, f"{question}. {_offer_formats(*suggest_formats(digits.shape))}")


def _offer_formats(*formats: str) -> str:
    *others, last = (str(Setting("time_format", each)) for each in formats)
    return f"Add {', '.join(others)} or {last}."


def _within(numbers: Integers, limits: tuple[int, int]) -> Mask:
    return (numbers >= limits[0]) & (numbers < limits[1])


def _ticks_to_millis(values: pa.Array) -> Integers:
    counts = values.view(pa.int64())
    ticks: Integers = (counts.fill_null(0) if counts.null_count else counts).to_numpy()
    per_second = _TICKS_PER_SECOND[values.type.unit]
    return (
        np.clip(ticks, FIRST_TIME, LAST_TIME) * 1000
        if per_second == 1
        else ticks // (per_second // 1000)
    )


def _mark_out_of_range(millis: Integers, faults: NDArray[np.uint8]) -> None:
    if millis.min(initial=0) < FIRST_TIME or millis.max(initial=0) > LAST_TIME:
        outside = (millis < FIRST_TIME) | (millis > LAST_TIME)
        faults[outside & (faults == TimeFault.NONE)] = TimeFault.OUT_OF_RANGE
