"""A sample of keys that any number of shards take alike: those with the k smallest hashes.

Stored: θ as a u64 (2^63 − 1 while it is exact), a u32 count, and that many ascending u64 hashes of
63 bits.
"""

from typing import Self

import numpy as np

from beam_moments.transforms.sketches.base import Answer, Sketch, check_count
from beam_moments.transforms.sketches.counting.theta_format import FULL_RANGE
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.sampled_count import population_bounds
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer


class SmallestHashes(Sketch[Answer]):
    """Every 63-bit hash below a threshold θ, which falls so as to leave at most k of them."""

    _merges_any_size = True

    def __init__(self, k: int, seed: int) -> None:
        super().__init__(seed)
        self.k = check_count("k", k)
        self._hashes: Hashes = np.empty(0, np.uint64)
        self._theta = FULL_RANGE

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"k": self.k}

    def _cut_with(self, other: Self) -> tuple[Hashes, Hashes, int]:
        """Both sketches' hashes below the smaller θ: samples of the two sets, taken alike."""
        theta = min(self._theta, other._theta)
        return _below(self._hashes, theta), _below(other._hashes, theta), theta

    def _keep(self, ascending: Hashes, theta: int) -> None:
        self._theta = int(ascending[self.k]) if len(ascending) > self.k else theta
        self._hashes = ascending[: self.k].copy()

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        # θ falls after each filling of `found`, so a long batch is never sorted whole.
        found = np.empty(min(len(keys), max(2 * self.k, 1024)), np.uint64)
        position = 0
        while position < len(keys):
            position, count = _sift(keys.hashes, position, np.uint64(self._theta), found)
            if count:
                self._keep(united(self._hashes, np.sort(found[:count])), self._theta)

    def _merge(self, other: Self) -> None:
        mine, theirs, theta = self._cut_with(other)
        self.k = min(self.k, other.k)
        self._keep(united(mine, theirs), theta)

    def _keys_behind(self, sampled: int, confidence: float) -> Estimate:
        """How many keys of some kind there are, given how many of them are in the sample."""
        if self._theta == FULL_RANGE:
            return Estimate.exactly(sampled)
        rate = self._theta / FULL_RANGE
        value = sampled / rate
        lower, upper = population_bounds(sampled, rate, (1 - confidence) / 2)
        upper += 1  # θ is itself the hash of a key, which is not among those counted.
        return Estimate(value, min(lower, value), max(upper, value))

    def _write(self, body: Writer) -> None:
        body.numbers("QI", self._theta, len(self._hashes))
        body.array(self._hashes)

    def _read(self, body: Reader) -> None:
        self._theta, count = body.numbers("QI")
        body.require(0 < self._theta <= FULL_RANGE, f"θ is {self._theta}")
        body.require(count <= self.k, f"{count} hashes are more than k")
        self._hashes = hashes = body.array(np.uint64, count)
        body.require((hashes[1:] > hashes[:-1]).all(), "its hashes repeat or are out of order")
        body.require(not count or hashes[-1] < self._theta, "a hash is not below θ")


def _below(ascending: Hashes, theta: int) -> Hashes:
    return ascending[: np.searchsorted(ascending, np.uint64(theta))]


@kernel
def _sift(hashes: Hashes, position: int, theta: np.uint64, found: Hashes) -> tuple[int, int]:
    """Gathers the hashes below θ until `found` is full; returns where it stopped and how many.

    Most repeats are left out, by remembering the last hash that had the same low bits.
    """
    mask = 15
    while mask < min(4 * len(found), 2**15) - 1:
        mask = 2 * mask + 1
    recent = np.full(mask + 1, theta)
    count = 0
    for offset, word in enumerate(hashes[position:]):
        value = word >> np.uint64(1)
        if value < theta and recent[value & np.uint64(mask)] != value:
            recent[value & np.uint64(mask)] = found[count] = value
            count += 1
            if count == len(found):
                return position + offset + 1, count
    return len(hashes), count


@kernel
def united(left: Hashes, right: Hashes) -> Hashes:
    """Two ascending arrays as one, without repeats."""
    united = np.empty(len(left) + len(right), np.uint64)
    i = j = count = 0
    while i < len(left) or j < len(right):
        if j == len(right) or (i < len(left) and left[i] <= right[j]):
            value, i = left[i], i + 1
        else:
            value, j = right[j], j + 1
        if count == 0 or united[count - 1] != value:
            united[count] = value
            count += 1
    return united[:count]
