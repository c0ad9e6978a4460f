"""Calendar arithmetic on many times of one shape."""

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.decoding.columns.buffers import Integers, Mask
from beam_moments.transforms.decoding.times.layouts import EPOCH_FORMATS, TimeLayout

DAY = 86_400_000
# Counts below these are seconds, milliseconds and microseconds: each unit from 1973 to 5138.
_UNIT_LIMITS = (10**11, 10**14, 10**17)
# Past the year 9999 in seconds or days, and small enough to multiply.
_TOO_MANY_SECONDS, _TOO_MANY_DAYS = 10**12, 10**7
# The formats that count days, and the day since 1970 that each counts from.
FIRST_DAYS = {"epoch-days": 0, "excel": -25_569}
# The day on which each month starts, from January of the year 0 to a year past 9999.
MONTH_STARTS = (
    (np.arange(12 * 10_001 + 1) - 12 * 1970).astype("M8[M]").astype("M8[D]").astype(np.int64)
)


class Digits:
    """Times of one shape, as a matrix of characters with a row for each."""

    def __init__(self, characters: NDArray[np.uint8], shape: bytes, layout: TimeLayout) -> None:
        self.shape = shape
        self._characters = characters
        self._layout = layout
        self._numbers: dict[str, Integers] = {}

    @property
    def has_zone(self) -> bool:
        return self.has("offset_hour") or self._layout.zone_hours is not None

    def has(self, part: str) -> bool:
        return part in self._layout.digits

    def width(self, part: str) -> int:
        start, end = self._layout.digits.get(part, (0, 0))
        return end - start

    def number(self, part: str) -> Integers:
        """A part of each time; 0 if this shape has no such part."""
        if part not in self._numbers:
            self._numbers[part] = self._leading_digits(part, self.width(part))
        return self._numbers[part]

    def put_day_first(self, day_first: Mask) -> None:
        left, right = self.number("left"), self.number("right")
        self._numbers["day"] = np.where(day_first, left, right)
        self._numbers["month"] = np.where(day_first, right, left)

    def calendar(self) -> tuple[Integers, Mask]:
        """Milliseconds since the epoch, as if in UTC when there is no zone, and which are valid."""
        days, valid = self._date()
        clock, valid_clock = self._clock()
        hours, minutes = self.number("offset_hour"), self.number("offset_minute")
        valid &= valid_clock & (hours < 24) & (minutes < 60)
        for part in self._layout.digits:
            if part.startswith("is_"):
                valid &= self.number(part) == int(part.split("_")[1])
        offset = self._layout.offset_sign * (hours * 60 + minutes)
        offset += 60 * (self._layout.zone_hours or 0)
        return days * DAY + clock - offset * 60_000, valid

    def since_epoch(self, epoch_format: str | None) -> Integers:
        """Counts since the epoch, floored to milliseconds. With no format, size gives the unit."""
        whole = self.number("whole")
        # Nineteen digits can pass 2^63, and then read as negative.
        overflowed = whole < 0
        if epoch_format is None:
            unit = np.searchsorted(_UNIT_LIMITS, whole, side="right")
        else:
            unit = np.full(len(whole), EPOCH_FORMATS.index(epoch_format))
        nanos = self._fraction(9)
        per_milli = np.array([1, 1, 10**3, 10**6])[unit]
        of_seconds = np.minimum(whole, _TOO_MANY_SECONDS) * 1000 + nanos // 10**6
        millis = np.where(unit == 0, of_seconds, whole // per_milli)
        if self._layout.negative:
            millis = -millis - (np.where(unit == 0, nanos % 10**6, whole % per_milli + nanos) > 0)
        return np.where(overflowed, _TOO_MANY_SECONDS * 1000, millis)

    def since_day(self, first_day: int) -> Integers:
        """Counts of days. Rounded, because a spreadsheet stores 01:00 as 0.041666666664."""
        whole = self.number("whole")
        days = np.minimum(np.where(whole < 0, _TOO_MANY_DAYS, whole), _TOO_MANY_DAYS)
        millis: Integers = days * DAY + np.rint(self._fraction(15) * (DAY / 10**15)).astype(
            np.int64
        )
        if not self._layout.negative:
            return first_day * DAY + millis
        # A spreadsheet has no days before its first.
        return -millis if first_day == 0 else np.full_like(millis, _TOO_MANY_DAYS * DAY)

    def _date(self) -> tuple[Integers, Mask]:
        year = self.number("year")
        if self.width("year") == 2:
            year = year + np.where(year < 69, 2000, 1900)
        if self.has("day_of_year"):
            day, month, months_spanned = self.number("day_of_year"), np.ones_like(year), 12
        else:
            # A day or a month that the format leaves out is the first.
            day, months_spanned = self._numbers_or("day", 1), 1
            month = self._numbers_or("month", self._layout.month or 1)
        index = year * 12 + np.clip(month, 1, 12) - 1
        days = MONTH_STARTS[index] + day - 1
        in_month = (day >= 1) & (days < MONTH_STARTS[index + months_spanned])
        return days, in_month & (month >= 1) & (month <= 12)

    def _numbers_or(self, part: str, default: int) -> Integers:
        if self.has(part) or self.has("left"):
            return self.number(part)
        return np.full(len(self._characters), default)

    def _clock(self) -> tuple[Integers, Mask]:
        hour, minute, second = (self.number(part) for part in ("hour", "minute", "second"))
        valid = (minute < 60) & (second <= 60)
        if self._layout.afternoon is not None:
            valid &= hour <= 12
            hour = hour % 12 + 12 * self._layout.afternoon
        # A leap second stays in its minute.
        clock = (hour * 60 + minute) * 60_000 + np.minimum(
            second * 1000 + self._fraction(3), 59_999
        )
        return clock, valid & (clock <= DAY)

    def _fraction(self, places: int) -> Integers:
        """The first decimal places of the fraction, as a whole number."""
        present = min(places, self.width("fraction"))
        scale: int = 10 ** (places - present)
        return self._leading_digits("fraction", present) * scale

    def _leading_digits(self, part: str, count: int) -> Integers:
        start = self._layout.digits.get(part, (0, 0))[0]
        number = np.zeros(len(self._characters), np.int64)
        for column in range(start, start + count):
            number *= 10
            number += self._characters[:, column] - ord("0")
        return number
