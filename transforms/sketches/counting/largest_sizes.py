"""The few keys that ever had the largest records, which bound what a sample of keys can miss."""

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

Integers = NDArray[np.int64]

_MOST_KEYS = 256


class LargestSizes:
    """Every key that had a size above `floor`, which rises so as to leave at most 256 of them.

    Neither the order of the records nor their repetition changes it.
    """

    def __init__(self) -> None:
        self.floor = 0
        self.hashes: Hashes = np.empty(0, np.uint64)
        self.sizes: Integers = np.empty(0, np.int64)

    def add(self, hashes: Hashes, sizes: Integers) -> None:
        count = len(self.hashes)
        room = min(count + len(hashes), _MOST_KEYS + 1)
        known, largest = np.empty(room, np.uint64), np.empty(room, np.int64)
        known[:count], largest[:count] = self.hashes, self.sizes
        count, self.floor = _keep_largest(known, largest, count, self.floor, hashes, sizes)
        self.hashes, self.sizes = known[:count], largest[:count]

    def merge(self, other: "LargestSizes") -> None:
        self.floor = max(self.floor, other.floor)
        above = self.sizes > self.floor
        self.hashes, self.sizes = self.hashes[above], self.sizes[above]
        self.add(other.hashes, other.sizes)

    def cap(self, keys: int) -> tuple[int, int]:
        """A size that at most this many keys ever exceeded, and their total excess over it."""
        sizes = sorted(self.sizes.tolist(), reverse=True)
        cap = sizes[keys] if keys < len(sizes) else self.floor
        return cap, sum(size - cap for size in sizes[:keys])

    def write(self, body: Writer) -> None:
        body.numbers("qH", self.floor, len(self.hashes))
        body.array(self.hashes)
        body.array(self.sizes)

    def read(self, body: Reader) -> None:
        self.floor, count = body.numbers("qH")
        body.require(count <= _MOST_KEYS, f"{count} largest keys are too many")
        self.hashes, self.sizes = body.array(np.uint64, count), body.array(np.int64, count)
        body.require((self.hashes[1:] > self.hashes[:-1]).all(), "its largest keys are unsorted")
        body.require(self.floor >= 0 and (self.sizes > self.floor).all(), "a size is out of range")


@kernel
def place_of(ascending: Hashes, count: int, word: np.uint64) -> int:
    """How many of the first `count` hashes are below `word`."""
    low = 0
    while count > 1:
        half = count >> 1
        low += half * (ascending[low + half - 1] < word)
        count -= half
    return low + (count == 1 and ascending[low] < word)


@kernel
def _keep_largest(
    known: Hashes, largest: Integers, count: int, floor: int, hashes: Hashes, sizes: Integers
) -> tuple[int, int]:
    for i in range(len(hashes)):
        if sizes[i] <= floor:
            continue
        at = place_of(known, count, hashes[i])
        if at < count and known[at] == hashes[i]:
            largest[at] = max(largest[at], sizes[i])
            continue
        for j in range(count, at, -1):
            known[j], largest[j] = known[j - 1], largest[j - 1]
        known[at], largest[at] = hashes[i], sizes[i]
        count += 1
        if count > _MOST_KEYS:
            floor, count = sizes[i], 0
            for size in largest:
                floor = min(floor, size)
            for j in range(len(known)):
                known[count], largest[count] = known[j], largest[j]
                count += largest[j] > floor
    return count, floor
