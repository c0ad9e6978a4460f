"""Chooses which offsets of a topic to read: one span of time for all its partitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from beam_moments.transforms.kafka.client.partitions import Partition

Offsets = Mapping[Partition, int]


@dataclass(frozen=True)
class Stretch:
    """The offsets of one topic that were written from `since` to `until`, in epoch milliseconds."""

    since: int
    until: int
    starts: Offsets
    ends: Offsets
    # False if the timestamps are no guide to the offsets: they are absent, or in the future.
    aligned: bool = True

    @property
    def sizes(self) -> list[int]:
        return [end - self.starts[partition] for partition, end in sorted(self.ends.items())]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def starting(self, since: int, found: Offsets) -> "Stretch":
        """Returns a copy from `since`. `found` has its offsets: -1 where no record is that late."""
        starts = {p: end if found[p] < 0 else min(found[p], end) for p, end in self.ends.items()}
        return replace(self, since=since, starts=starts)

    def narrowed(self, limit: int, offsets_at: Callable[[int], Offsets]) -> "Stretch":
        """Its newest part, of about `limit` offsets at most, found by bisecting the time."""
        if self.size <= limit:
            return self
        wide, late = self, self.until + 1
        if not self.aligned or self.starting(late, offsets_at(late)).size > limit // 2:
            return replace(self._tail(limit), aligned=False)
        while late - wide.since > 1:
            middle = (max(wide.since, 0) + late) // 2
            tried = self.starting(middle, offsets_at(middle))
            if tried.size > limit:
                wide = tried
            elif tried.size >= limit // 2:
                return tried
            else:
                late = middle
        # Too many records share one millisecond.
        return wide._tail(limit)

    def _tail(self, limit: int) -> "Stretch":
        """Returns about the last `limit` offsets, taking the same share of each partition."""
        share = limit / self.size
        starts = {p: end - round(share * (end - self.starts[p])) for p, end in self.ends.items()}
        return replace(self, starts=starts)
