"""Chooses which offsets of a partition to read, once for all the groups that are behind on it.

The backlogs, and the stretches before them, are cut into sections. The start of each section is
read: that is its slice. Sections lie on multiples of a power of two, so groups share most of them.
"""

from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beam_moments.pipelines.lag.positions import Log

Integers = NDArray[np.int64]

# The usual stretch is this many backlogs long. A consumer may be far into a flood already.
USUAL_BACKLOGS, _LEAST_USUAL = 16, 2000
# A span has from this many sections to twice as many, by the records that may be read.
_FEWEST, _MOST, _RECORDS_A_SECTION = 4, 24, 400


@dataclass(frozen=True)
class Slices:
    # Section i runs from edges[i] to edges[i + 1], and is read up to stops[i].
    edges: Integers
    stops: Integers

    @classmethod
    def plan(cls, log: Log, starts: Collection[int], records: int) -> "Slices":
        """Reads about so many offsets, and at least one a section. Each start begins a section."""
        count = min(max(records // _RECORDS_A_SECTION, _FEWEST), _MOST)
        cuts = {*starts, log.stable}
        for start in starts:
            for low, high in ((usual_start(log, start), start), (start, log.stable)):
                step = 1 << max(((high - low) // count).bit_length() - 1, 0)
                cuts.update(max(cut, log.first) for cut in range(low - low % step, high, step))
        edges = np.array(sorted(cuts), np.int64)
        lengths = np.diff(edges)
        widths = range(1, int(lengths.max()) + 1)
        width = bisect_right(widths, records, key=lambda w: int(np.minimum(lengths, w).sum()))
        return cls(edges, edges[:-1] + np.minimum(lengths, max(width, 1)))

    @property
    def lengths(self) -> Integers:
        return np.diff(self.edges)

    @property
    def widths(self) -> Integers:
        return self.stops - self.edges[:-1]

    def section_of(self, offsets: Integers | int) -> Integers:
        return np.searchsorted(self.edges, np.asarray(offsets), "right") - 1

    def holds(self, offsets: Integers) -> NDArray[np.bool_]:
        """Which of these offsets, all within the sections, are to be read."""
        return offsets < self.stops[self.section_of(offsets)]

    def next_from(self, offset: int) -> int | None:
        """The first offset to read from this one on, if any."""
        section = int(np.searchsorted(self.stops, offset, "right"))
        return max(offset, int(self.edges[section])) if section < len(self.stops) else None


def usual_start(log: Log, start: int) -> int:
    """Where the stretch begins with which the backlog from `start` is compared."""
    return max(start - max(USUAL_BACKLOGS * (log.stable - start), _LEAST_USUAL), log.first)
