"""Tracks a source's bursts of records, so that idle partitions are waited for after each pause.

Partitions do not resume together, so the first to resume must not close windows for the others.
Restarting their idle timeout would let a trickle of records hold windows open for ever. So each
wait holds back only the event times that came after its own pause.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL

# A pause lasts a fifth of the idle time or more. Readers cannot see one that is shorter than this.
_SHORTEST_PAUSE_MILLIS = 500
# How many past bursts are kept. With the pauses between them, they span more than any wait.
_KEPT = 32


class Burst(NamedTuple):
    """Records that came with no pause between them."""

    # When the first and the last of them came.
    first: int
    last: int
    # The event time that all their partitions had reached by its end.
    reached: int


@dataclass(frozen=True)
class Bursts:
    """The latest bursts in order. All times are in milliseconds."""

    idle: int = 0
    latest: tuple[Burst, ...] = ()

    @staticmethod
    def join(readers: Sequence["Bursts"]) -> "Bursts":
        """The bursts of a source, from those of its readers."""
        joined = Bursts(max(each.idle for each in readers))
        bursts: list[Burst] = []
        for burst in sorted(burst for each in readers for burst in each.latest):
            if bursts and burst.first - bursts[-1].last < joined._pause:
                first, last, reached = bursts.pop()
                burst = Burst(first, max(last, burst.last), min(reached, burst.reached))
            bursts.append(burst)
        return replace(joined, latest=tuple(bursts))

    @property
    def last(self) -> int:
        """When the last record came."""
        return self.latest[-1].last if self.latest else BEFORE_ALL

    def is_paused(self, now: int) -> bool:
        return now - self.last >= self._pause

    def with_records(self, now: int, reached: int) -> "Bursts":
        if (step := self.last - now) > 0:
            # The clock was set back. Bursts in the future would hold windows until it caught up.
            moved = (Burst(first - step, last - step, time) for first, last, time in self.latest)
            return replace(self, latest=tuple(moved)).with_records(now, reached)
        if self.is_paused(now):
            return replace(self, latest=(*self.latest[-_KEPT:], Burst(now, now, reached)))
        *earlier, current = self.latest
        return replace(self, latest=(*earlier, Burst(current.first, now, reached)))

    def ceiling(self, confirmed: int) -> int:
        """Returns the event time up to which a partition confirmed idle then may be ignored."""
        reached = BEFORE_ALL
        for burst in self.latest:
            if confirmed < burst.first + self.idle:
                return reached
            reached = burst.reached
        # During a pause, idle partitions still hold the watermark, until all are idle.
        return reached if self._pause <= confirmed - self.last < self.idle else AFTER_ALL

    @property
    def _pause(self) -> int:
        return max(self.idle // 5, _SHORTEST_PAUSE_MILLIS)
