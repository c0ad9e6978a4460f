"""Stores a series' past measures in slots of equal width.

Times are milliseconds on the series' own clock, on which all windows are equally long.
"""

import struct
from functools import cache

import msgspec

from beam_moments.transforms.changes.measures import MEASURES, VOLUME

UNSEEN, CALM, CHANGED = range(3)

_COUNT = len(MEASURES)
# One of those three marks, then the mean, the minimum and the maximum of each measure.
_SLOT = struct.Struct(f"<B{3 * _COUNT}e")
_SIZE = _SLOT.size
_MEANS_AND_PEAK = struct.Struct(f"<x{_COUNT}e{2 * (_COUNT + VOLUME)}xe")
_PAGE = 32
_EMPTY_PAGE = bytes(_PAGE * _SIZE)


class OpenSlot(msgspec.Struct, array_like=True):
    """The slot that is being filled. `windows` has each measure's sum, minimum and maximum."""

    number: int = -1
    changed: bool = False
    windows: list[list[float]] = []
    count: int = 0
    # The slots just before it that its page has not been saved with, and the first one's number.
    unsaved: bytes = b""
    unsaved_from: int = 0


class Slots:
    """The slots of the last `span` milliseconds, in pages. A slot's number is time // width."""

    def __init__(self, width: int, span: int, slot: OpenSlot, pages: dict[int, bytearray]) -> None:
        self.width, self.open, self.pages, self._kept = width, slot, pages, span // width
        # The pages that were filled, marked or dropped since the caller last emptied this.
        self.touched: set[int] = set()
        self._shown = (-1, 0)
        if slot.unsaved:
            self._write(slot.unsaved_from, slot.unsaved)

    def add(self, time: int, values: list[float], changed: bool) -> None:
        number, slot = time // self.width, self.open
        if number != slot.number:
            if slot.count:
                self._close(number)
            slot.number, slot.changed, slot.windows, slot.count = number, changed, [values] * 3, 1
            return
        sums, least, most = slot.windows
        slot.windows = [
            list(map(float.__add__, sums, values)),
            [a if a < b else b for a, b in zip(least, values)],  # noqa: B905
            [a if a > b else b for a, b in zip(most, values)],  # noqa: B905
        ]
        slot.count += 1
        slot.changed |= changed

    def show_open(self) -> None:
        """Lets the open slot be read. In a gap, no later window comes to close it."""
        if self.open.count and self._shown != (self.open.number, self.open.count):
            self._shown = self.open.number, self.open.count
            self._write(self.open.number, self._packed())

    def calm(self, number: int, lags: tuple[int, ...], first: int) -> list[tuple[float, ...]]:
        """Returns the means and the highest volume of the calm slots at these lags."""
        found, pages, unpack = [], self.pages, _MEANS_AND_PEAK.unpack_from
        for lag in lags:
            if (at := number - lag) < first:
                break
            page, offset = pages.get(at // _PAGE), at % _PAGE * _SIZE
            if page and page[offset] == CALM:
                found.append(unpack(page, offset))
        return found

    def read(self, first: int, end: int, measure: int, sign: int) -> tuple[bytes, list[float]]:
        """Returns these slots' marks, and their minimums, means or maximums, by the sign."""
        if end <= first:
            return b"", []
        numbers = range(first // _PAGE, (end - 1) // _PAGE + 1)
        pages = b"".join([self.pages.get(at, _EMPTY_PAGE) for at in numbers])
        stretch = pages[first % _PAGE * _SIZE :][: (end - first) * _SIZE]
        column = _column(_COUNT * (sign < 0 or 2 * sign) + measure)
        return stretch[::_SIZE], [value for (value,) in column.iter_unpack(stretch)]

    def highest_since(self, first: int) -> float:
        """Returns the highest volume from this slot on, or 0."""
        slot = self.open
        if slot.number < first or not slot.count:
            return 0.0
        return max([slot.windows[2][VOLUME], *self.read(first, slot.number, VOLUME, 1)[1]])

    def accept(self, since: int) -> None:
        """Marks the slots from this time on as calm, so that predictions use them."""
        self._save_page()
        self.open.changed = False
        for at, page in self.pages.items():
            for place in range(max(since // self.width - at * _PAGE, 0), _PAGE):
                if page[place * _SIZE] == CHANGED:
                    page[place * _SIZE] = CALM
                    self.touched.add(at)

    def _packed(self) -> bytes:
        slot = self.open
        sums, least, most = slot.windows
        means = sums if slot.count == 1 else [each / slot.count for each in sums]
        return _SLOT.pack(CHANGED if slot.changed else CALM, *means, *least, *most)

    def _close(self, following: int) -> None:
        slot, packed = self.open, self._packed()
        self._write(slot.number, packed)
        if not slot.unsaved:
            slot.unsaved_from = slot.number
        slot.unsaved += packed
        # Saving a page for every slot would cost more than judging the window.
        if following != slot.number + 1 or following % 8 == 0:
            self._save_page()

    def _save_page(self) -> None:
        if self.open.unsaved:
            self.touched.add(self.open.unsaved_from // _PAGE)
            self.open.unsaved = b""

    def _write(self, number: int, packed: bytes) -> None:
        at, place = divmod(number, _PAGE)
        if at not in self.pages:
            for old in [each for each in self.pages if each < (number - self._kept) // _PAGE]:
                del self.pages[old]
                self.touched.add(old)
            self.pages[at] = bytearray(_EMPTY_PAGE)
        self.pages[at][place * _SIZE : place * _SIZE + len(packed)] = packed


@cache
def _column(at: int) -> struct.Struct:
    return struct.Struct(f"<{1 + 2 * at}xe{_SIZE - 3 - 2 * at}x")
