"""Chooses the windows that the charts and the heat map cover."""

from dataclasses import dataclass
from typing import Literal

from beam_moments.pipelines.dashboard.page.address import Address
from beam_moments.pipelines.dashboard.page.timeline import Timeline
from beam_moments.transforms.windows.slicing import Windows, WindowSpec

RECENT_WINDOWS = 120

# `last` is a length that ends now. `final` ends at the last row instead, which is older than that.
Kind = Literal["recent", "around", "last", "final", "fixed"]


@dataclass(frozen=True)
class Range:
    """The windows from number `first` to number `last`, both included."""

    kind: Kind
    spec: Windows
    first: int
    last: int

    @property
    def since(self) -> int:
        return self.spec.start(self.first)

    @property
    def until(self) -> int:
        """Returns the start of the first window that it leaves out."""
        return self.spec.start(self.last + 1)

    def columns(self, most: int, block: int = 1) -> range:
        """Returns the first window's number in each of at most about `most` equal columns.

        A column is a whole number of the blocks into which the history is thinned, which are
        `block` lengths of a window long. The first column may begin before the range does.
        """
        size = 1
        if block > 1 and isinstance(self.spec, WindowSpec):
            size = self.spec.size // self.spec.period
        size *= block
        while self.last // size - self.first // size >= most:
            size *= 2
        return range(self.first // size * size, self.last + 1, size)


def choose_range(
    timeline: Timeline, address: Address, start: int, closed_until: int | None
) -> Range:
    """Unless the address gives a range, it holds the window that is shown, which has this `start`.

    `closed_until` is the time up to which a live job would have had rows, if it has had none.
    """
    spec, number = timeline.spec, timeline.spec.last_holding
    first, newest = number(timeline.first), number(spec.start_of(timeline.end))
    present = max(newest, spec.first_ending_after(closed_until) - 1) if closed_until else newest
    if address.since is not None or address.until is not None:
        low = first if address.since is None else number(address.since)
        high = present if address.until is None else number(address.until - 1)
        low = min(low, high) if address.since is None else low
        return Range("fixed", spec, low, max(low, high))
    if address.range:
        period = spec.period if isinstance(spec, WindowSpec) else timeline.stream.length
        count = max(round(address.range / period), 1)
        high = present if present - count < newest else newest
        return Range(
            "last" if high == present else "final", spec, max(high - count + 1, first), high
        )
    low = min(newest - RECENT_WINDOWS + 1, number(timeline.recent.starts[-RECENT_WINDOWS:][0]))
    chosen = number(start)
    if address.window is None and chosen < low:
        low = chosen - (newest - chosen) // 2
    low = max(low, first)
    # A long silence is left out, so that the rows before it can still be read.
    high = present if present - newest <= 3 * (newest - low + 10) else newest
    if address.window is None or low <= chosen <= max(high, newest + 1):
        return Range("recent", spec, low, high)
    low, high = chosen - RECENT_WINDOWS // 2, chosen + RECENT_WINDOWS // 2 - 1
    if first <= chosen <= present:
        low, high = max(low, first), min(high, present)
    return Range("around", spec, low, high)
