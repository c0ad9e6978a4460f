"""The keys with the largest counts, each between bounds that always hold.

A mergeable SpaceSaving summary. With room for k keys, no key's bounds are further apart than the
floor, and the floor, which bounds every key that is not listed, is at most F1/k. The bounds depend
on the order of merging. Metwally, Agrawal and El Abbadi, "Efficient computation of frequent and
top-k elements in data streams" (2005); Agarwal et al., "Mergeable summaries" (2012).

Stored: a u32 n, the floor as an f64, n ascending u64 hashes, and their lower and upper bounds as
two arrays (`packing.py`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import Hashes, ascending_order, find
from beam_moments.transforms.sketches.hashing.labels import Labels
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.profile.key_sample import read_ascending
from beam_moments.transforms.sketches.serde.packing import MAX_COUNT, read_counts, write_counts
from beam_moments.transforms.sketches.serde.stored import Reader, Writer


class HeavyKeys(NamedTuple):
    hashes: Hashes
    lower: Floats
    upper: Floats
    floor: float = 0.0
    labels: Labels | None = None

    def merged(self, other: "HeavyKeys", capacity: int) -> "HeavyKeys":
        """Returns the summary of both streams, sorted by hash.

        This one must be sorted already. `other` need not be, and may be much larger.
        """
        ours = len(self.hashes)
        lower, upper = self.lower.copy(), np.empty(ours + len(other.hashes))
        twins = find(self.hashes, other.hashes)
        _add_bounds(
            twins, self.upper, float(self.floor), *other[1:3], float(other.floor), lower, upper
        )
        floor = _raised_floor(upper, self.floor + other.floor, capacity)
        theirs = np.flatnonzero(upper[ours:] > floor)
        theirs = theirs[ascending_order(other.hashes[theirs])]

        room = min(ours + len(theirs), capacity)
        rows, hashes = np.empty(room, np.int64), np.empty(room, np.uint64)
        bounds = np.empty((2, room))
        size = _keep(self.hashes, lower, *other[:2], theirs, upper, floor, rows, hashes, bounds)
        labels = None
        if self.labels is not None and other.labels is not None:
            labels = self.labels.followed_by(other.labels.take(theirs)).take(rows[:size])
        return HeavyKeys(hashes[:size], bounds[0, :size], bounds[1, :size], floor, labels)

    def write(self, body: Writer) -> None:
        body.numbers("Id", len(self.hashes), self.floor)
        body.array(self.hashes)
        write_counts(body, self.lower)
        write_counts(body, self.upper)
        if self.labels is not None:
            self.labels.write(body)

    @classmethod
    def read(cls, body: Reader, capacity: int, bound: int, *, labelled: bool) -> "HeavyKeys":
        size, floor = body.numbers("Id")
        body.require(size <= capacity, "too many heavy keys")
        body.require(0 <= floor <= MAX_COUNT, "the floor is out of range")
        hashes = read_ascending(body, size, bound)
        lower, upper = read_counts(body, size), read_counts(body, size)
        in_order = (lower > 0) & (lower <= upper) & (floor <= upper)
        body.require(in_order.all(), "a heavy key's bounds are out of order")
        return cls(hashes, lower, upper, floor, Labels.read(body, size) if labelled else None)


def _raised_floor(upper: Floats, floor: float, capacity: int) -> float:
    """Returns the lowest floor, no less than `floor`, with at most `capacity` keys above it."""
    if len(upper) <= capacity:
        return floor
    # np.partition is very slow where most values are equal, as counts are. A pivot from a sample
    # leaves few values to sort, and none if the answer is the common value.
    few = np.sort(upper[:: max(len(upper) // 256, 1)])
    pivot = max(floor, float(few[-min(len(few), 3 * len(few) * capacity // (2 * len(upper)) + 4)]))
    above = upper[np.flatnonzero(upper > pivot)]
    if len(above) <= capacity:
        if pivot == floor or np.count_nonzero(upper >= pivot) > capacity:
            return pivot
        above = upper
    return max(floor, float(np.sort(above)[-capacity - 1]))


@kernel
def _add_bounds(
    twins: NDArray[np.int64],
    our_upper: Floats,
    our_floor: float,
    their_lower: Floats,
    their_upper: Floats,
    their_floor: float,
    lower: Floats,
    upper: Floats,
) -> None:
    """Adds the two sides' bounds. `upper` gets our keys, then theirs, with 0 for shared ones."""
    of_theirs = upper[len(twins) :]
    for i in range(len(their_upper)):
        of_theirs[i] = their_upper[i] + our_floor
    for i, twin in enumerate(twins):
        upper[i] = our_upper[i] + (their_floor if twin < 0 else their_upper[twin])
        if twin >= 0:
            lower[i] += their_lower[twin]
            of_theirs[twin] = 0


@kernel
def _keep(
    our_hashes: Hashes,
    our_lower: Floats,
    their_hashes: Hashes,
    their_lower: Floats,
    theirs: NDArray[np.intp],
    upper: Floats,
    floor: float,
    rows: NDArray[np.int64],
    hashes: Hashes,
    bounds: Floats,
) -> int:
    """Merges our keys above the floor with `theirs`, by hash. Their `rows` start after ours."""
    ours, size, taken = len(our_hashes), 0, 0
    for i in range(ours + 1):
        if i < ours and upper[i] <= floor:
            continue
        while taken < len(theirs) and (i == ours or their_hashes[theirs[taken]] < our_hashes[i]):
            at = theirs[taken]
            rows[size], hashes[size] = ours + taken, their_hashes[at]
            bounds[0, size], bounds[1, size] = their_lower[at], upper[ours + at]
            size, taken = size + 1, taken + 1
        if i < ours:
            rows[size], hashes[size] = i, our_hashes[i]
            bounds[0, size], bounds[1, size] = our_lower[i], upper[i]
            size += 1
    return size
