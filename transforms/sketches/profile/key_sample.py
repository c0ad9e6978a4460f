"""A uniform sample of the distinct keys, each with its exact count.

It holds the keys whose hash is below θ, where θ is the (k + 1)th smallest hash. θ only ever falls,
so no record of a key that is still there was missed. Merging is order-independent.
Bar-Yossef et al., "Counting distinct elements in a data stream" (2002), section 2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import Hashes, ascending_order
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.sampled_count import population_bounds
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.packing import read_counts, write_counts
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

HASH_RANGE = 2**64


class KeySample(NamedTuple):
    hashes: Hashes
    counts: Floats
    theta: int = HASH_RANGE

    @property
    def rate(self) -> float:
        return self.theta / HASH_RANGE

    def below(self, bound: int) -> "KeySample":
        if bound >= self.theta:
            return self
        hashes, counts = np.empty(len(self.hashes), np.uint64), np.empty(len(self.hashes))
        size = _select(self.hashes, self.counts, np.uint64(bound), hashes, counts)
        return KeySample(hashes[:size], counts[:size], bound)

    def merged(self, other: "KeySample", capacity: int) -> "KeySample":
        """Returns the sample of both streams, sorted by hash. This one must be sorted already."""
        ours, theirs = self.below(other.theta), other.below(self.theta)
        if len(theirs.hashes) > 2 * capacity:  # Avoids sorting keys that cannot stay.
            theirs = theirs.below(int(np.partition(theirs.hashes, capacity)[capacity]))
            ours = ours.below(theirs.theta)
        room = min(len(ours.hashes) + len(theirs.hashes), capacity + 1)
        hashes, counts = np.empty(room, np.uint64), np.empty(room)
        order = ascending_order(theirs.hashes)
        size = _interleave(ours.hashes, ours.counts, *theirs[:2], order, hashes, counts)
        hashes, counts = hashes[:size], counts[:size]
        theta = int(hashes[capacity]) if len(hashes) > capacity else ours.theta
        return KeySample(hashes[:capacity], counts[:capacity], theta)

    def distinct_keys(self, confidence: float) -> Estimate:
        """Estimates F0. It is at least k + 1, because the key whose hash is θ was seen too."""
        k = len(self.hashes)
        lower, upper = population_bounds(k, self.rate, (1 - confidence) / 2)
        value = max(k / self.rate, k + 1.0)
        return Estimate(value, min(max(float(lower), k + 1.0), value), max(float(upper), value))

    def write(self, body: Writer) -> None:
        body.numbers("Q", self.theta)
        body.array(self.hashes)
        write_counts(body, self.counts)

    @classmethod
    def read(cls, body: Reader, capacity: int) -> "KeySample":
        (theta,) = body.numbers("Q")
        hashes = read_ascending(body, capacity, theta)
        counts = read_counts(body, capacity)
        body.require(counts.min() > 0, "a sampled key's count is not positive")
        return cls(hashes, counts, theta)


@kernel
def _select(hashes: Hashes, counts: Floats, bound: np.uint64, kept: Hashes, theirs: Floats) -> int:
    size = 0
    for i in range(len(hashes)):
        # Writing every key, kept or not, avoids a branch that cannot be predicted.
        kept[np.uint64(size)], theirs[np.uint64(size)] = hashes[i], counts[i]
        size += hashes[i] < bound
    return size


@kernel
def _interleave(
    our_hashes: Hashes,
    our_counts: Floats,
    their_hashes: Hashes,
    their_counts: Floats,
    their_order: NDArray[np.intp],
    hashes: Hashes,
    counts: Floats,
) -> int:
    """Fills `hashes` and `counts` with the smallest hashes of both sides. Returns how many."""
    ours = theirs = size = 0
    while size < len(hashes) and ours + theirs < len(our_hashes) + len(their_hashes):
        from_ours, from_theirs = ours < len(our_hashes), theirs < len(their_hashes)
        at = their_order[theirs] if from_theirs else 0
        if from_ours and from_theirs:
            from_ours = our_hashes[ours] <= their_hashes[at]
            from_theirs = their_hashes[at] <= our_hashes[ours]
        hashes[size] = our_hashes[ours] if from_ours else their_hashes[at]
        counts[size] = (our_counts[ours] if from_ours else 0.0) + (
            their_counts[at] if from_theirs else 0.0
        )
        ours, theirs, size = ours + from_ours, theirs + from_theirs, size + 1
    return size


def read_ascending(body: Reader, size: int, bound: int) -> Hashes:
    hashes = body.array("<u8", size)
    body.require((hashes[1:] > hashes[:-1]).all(), "hashes are out of order")
    body.require(size == 0 or int(hashes[-1]) < bound, "a hash is outside its sample")
    return hashes
