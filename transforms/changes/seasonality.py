"""Remembers a series' measures at the same time of earlier hours, days or weeks."""

import struct
from typing import NamedTuple

import msgspec

from beam_moments.transforms.changes.measures import MEASURES

MINUTE, HOUR, DAY, WEEK = 60_000, 3_600_000, 86_400_000, 604_800_000

_COUNT = len(MEASURES)
_UNSEEN, _CALM, _CHANGED = range(3)
# One of those three marks, then the mean, the minimum and the maximum of each measure.
_SLOT = struct.Struct(f"<B{3 * _COUNT}e")
_MEANS = struct.Struct(f"<x{_COUNT}e")
_PAGE = 32


class Period(NamedTuple):
    name: str
    length: int
    # The shortest slot. Shorter windows share one, which bounds the memory.
    finest: int
    # The number of past periods that are remembered.
    kept: int


PERIODS = (
    Period("hour", HOUR, MINUTE, 3),
    Period("day", DAY, 5 * MINUTE, 7),
    Period("week", WEEK, 30 * MINUTE, 4),
)


class Slot(msgspec.Struct, array_like=True):
    """The slot that is being filled. `windows` has each measure's sum, minimum and maximum."""

    number: int = -1
    changed: bool = False
    windows: list[list[float]] = []
    count: int = 0


class Seasonality:
    """The history of one series for one period, in pages of slots.

    Times are milliseconds on the series' own clock, on which all windows are equally long.
    """

    def __init__(self, period: Period, window: int) -> None:
        self.period = period
        self._width = max(window, period.finest)
        turn = period.length / self._width
        self._lags = [round(turn * n) for n in range(1, period.kept + 1)] if turn >= 2 else []
        self.slot = Slot()
        self.pages: dict[int, bytearray] = {}
        # The pages that were written or dropped since the caller last emptied this.
        self.touched: set[int] = set()
        self._asked = (-1, -1)
        self._answer: list[float] | None = None

    def predict(self, time: int, since: int) -> list[float] | None:
        """Returns each measure's median at this time of earlier periods, leaving out changes."""
        number, first = time // self._width, since // self._width
        if (number, first) != self._asked:
            found = []
            for lag in self._lags:
                if number - lag < first:
                    break
                at, place = divmod(number - lag, _PAGE)
                page = self.pages.get(at)
                if page and page[place * _SLOT.size] == _CALM:
                    found.append(_MEANS.unpack_from(page, place * _SLOT.size))
            low, high = (len(found) - 1) // 2, len(found) // 2
            medians = [(each[low] + each[high]) / 2 for each in map(sorted, zip(*found))]  # noqa: B905
            self._asked, self._answer = (number, first), medians or None
        return self._answer

    def echoes(self, time: int, before: int, measure: int, sign: int, mark: float) -> list[int]:
        """Returns how many periods ago the measure also went past `mark`, at about this time.

        Only slots before `before` count, so that a long change is not taken for its own repeat.
        """
        number, last = time // self._width, before // self._width
        # Jobs start a little early or late, but a long window already allows for that.
        near = (-1, 0, 1) if self._width <= self.period.finest else (0,)

        def past(at: int) -> bool:
            slot = self._read(at) if at < last else None
            return bool(slot and sign * (slot[_COUNT * (1 + (sign > 0)) + measure] - mark) >= 0)

        return [
            turns
            for turns, lag in enumerate(self._lags, 1)
            if any(past(number - lag + shift) for shift in near)
            # If it was also there half an hour earlier, it was continuous and not hourly.
            and not (self.period.length == HOUR and past(number - lag - self._lags[0] // 2))
        ]

    def add(self, time: int, values: list[float], changed: bool) -> None:
        if not self._lags:
            return
        number, slot = time // self._width, self.slot
        if number != slot.number:
            self._close()
            self.slot = Slot(number, changed, [values, values, values], 1)
            return
        sums, least, most = slot.windows
        slot.windows = [
            list(map(float.__add__, sums, values)),
            list(map(min, least, values)),
            list(map(max, most, values)),
        ]
        slot.count += 1
        slot.changed |= changed

    def accept(self, since: int) -> None:
        """Marks the slots from this time on as usual, so that predictions use them."""
        self.slot.changed, self._asked = False, (-1, -1)
        for at, page in self.pages.items():
            for place in range(max(since // self._width - at * _PAGE, 0), _PAGE):
                if page[place * _SLOT.size] == _CHANGED:
                    page[place * _SLOT.size] = _CALM
                    self.touched.add(at)

    def _read(self, number: int) -> tuple[float, ...] | None:
        at, place = divmod(number, _PAGE)
        page = self.pages.get(at)
        if not page or page[place * _SLOT.size] == _UNSEEN:
            return None
        return _SLOT.unpack_from(page, place * _SLOT.size)[1:]

    def _close(self) -> None:
        slot = self.slot
        if not slot.count:
            return
        at, place = divmod(slot.number, _PAGE)
        if at not in self.pages:
            oldest = (slot.number - self._lags[-1] - self._lags[0]) // _PAGE
            for old in [each for each in self.pages if each < oldest]:
                del self.pages[old]
                self.touched.add(old)
            self.pages[at] = bytearray(_PAGE * _SLOT.size)
        sums, least, most = slot.windows
        means = sums if slot.count == 1 else [each / slot.count for each in sums]
        mark = _CHANGED if slot.changed else _CALM
        _SLOT.pack_into(self.pages[at], place * _SLOT.size, mark, *means, *least, *most)
        self.touched.add(at)
