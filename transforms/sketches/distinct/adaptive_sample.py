"""Distinct keys from those whose hash has at least `level` trailing zeros.

The level rises whenever more than `capacity` keys remain, and size × 2^level estimates F0 with a
standard error between 1/sqrt(capacity) and 1.4/sqrt(capacity). A key is kept as a short second
hash and its number of zeros: 4 bytes at the default size. Merging is order-independent.
Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, "Counting distinct elements in a data stream"
(2002), third algorithm, after Gibbons and Tirthapura (2001).

Stored, for each group: a u8 level, a u32 count, and the ascending entries. An entry is the second
hash above 6 bits of zero count. It has 4 bytes up to a capacity of 4,096, and a byte more for each
further factor of 16, up to 8.
"""

import math
from typing import Self

import numpy as np

from beam_moments.transforms.sketches.base import DEFAULT_SEED, Sketch, check_count, check_size
from beam_moments.transforms.sketches.hashing.families import (
    FIELD_BITS,
    draw_polynomials,
    pairwise,
    to_field,
    trailing_zeros,
)
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.repeats import Hashes, sorted_set
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import (
    allowed_group_failure,
    smallest_size,
    textbook_groups,
)
from beam_moments.transforms.sketches.intervals.sampled_count import population_bounds
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, sample_size
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

# An entry is the second hash, followed by this many bits for the number of zeros.
_ZERO_BITS = 6
_ZERO_MASK = np.uint64(2**_ZERO_BITS - 1)
_LEAST_CAPACITY = 16
_MOST_GROUPS = 1024


class AdaptiveSample(Sketch[Estimate]):
    """Distinct keys, from a sample whose rate halves as they grow.

    Args:
        capacity: The most keys in a sample.
        groups: How many independent samples there are. The answer is their median.
    """

    kind = "adaptive-sample"

    def __init__(self, *, capacity: int = 4096, groups: int = 1, seed: int = DEFAULT_SEED) -> None:
        super().__init__(seed)
        self.capacity = check_count("capacity", capacity, least=_LEAST_CAPACITY)
        self.groups = check_count("groups", groups, most=_MOST_GROUPS)
        check_size(self._call(), _memory_bytes(self.capacity, self.groups))
        self._hash_bits = 8 * _entry_bytes(self.capacity) - _ZERO_BITS
        self._levels = [0] * self.groups
        self._samples: list[Hashes] = [np.empty(0, np.uint64)] * self.groups

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"capacity": self.capacity, "groups": self.groups}

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        polynomials = draw_polynomials(self.seed, 2 * self.groups, 2)
        found = np.empty(min(len(keys), max(4 * self.capacity, 1024)), np.uint64)
        for group in range(self.groups):
            pair, position = polynomials[2 * group : 2 * group + 2], 0
            while position < len(keys):
                level = self._levels[group]
                position, count = _sift(keys.hashes, position, pair, level, self._hash_bits, found)
                if count:
                    self._include(group, found[:count], level)

    def _merge(self, other: Self) -> None:
        for group in range(self.groups):
            level = max(self._levels[group], other._levels[group])
            self._include(group, other._samples[group], level)

    def _include(self, group: int, entries: Hashes, level: int) -> None:
        sample = sorted_set(np.append(self._samples[group], entries))
        while len(sample := sample[sample & _ZERO_MASK >= level]) > self.capacity:
            level += 1
        self._samples[group], self._levels[group] = sample, level

    def _estimate(self, confidence: float) -> Estimate:
        if not self._levels[0] and not len(self._samples[0]):
            return Estimate.exactly(0)
        tail = allowed_group_failure((1 - confidence) / 2, self.groups)
        answers = np.sort([self._group_answer(group, tail) for group in range(self.groups)], axis=0)
        lower, upper = answers[(self.groups - 1) // 2, 1], answers[self.groups // 2, 2]
        return Estimate(float(np.median(answers[:, 0])), float(lower), float(upper))

    def _group_answer(self, group: int, tail: float) -> tuple[float, float, float]:
        from scipy.special import pdtrc

        size, scale = len(self._samples[group]), 2.0 ** self._levels[group]
        value = size * scale
        lower, upper = population_bounds(size, 1 / scale, tail)
        if upper > self.capacity * scale:
            # A sample that only just fits is likely to be short. Use the next level's margin.
            upper = value + (upper - value) * math.sqrt((2 * scale - 1) / (scale - 1))
        # Two keys pass for one if they share the second hash and, a third of the time, the zeros.
        expected = size * size / 6 / 2.0**self._hash_bits
        hidden = smallest_size(lambda count: bool(pdtrc(count - 1, expected) <= tail / 10)) - 1
        return value, min(lower, value), max(upper, value) + hidden * scale

    def _write(self, body: Writer) -> None:
        for level, sample in zip(self._levels, self._samples, strict=True):
            body.numbers("BI", level, len(sample))
            body.array(sample.view(np.uint8).reshape(-1, 8)[:, : _entry_bytes(self.capacity)])

    def _read(self, body: Reader) -> None:
        width = _entry_bytes(self.capacity)
        for group in range(self.groups):
            level, size = body.numbers("BI")
            body.require(level <= FIELD_BITS + 1, f"the level is {level}")
            body.require(size <= self.capacity, f"a sample of {size} is over its capacity")
            stored = body.array(np.uint8, size * width).reshape(size, width)
            padded = np.zeros((size, 8), np.uint8)
            padded[:, :width] = stored
            sample = padded.reshape(-1).view(np.uint64)
            zeros = sample & _ZERO_MASK
            body.require((sample[1:] > sample[:-1]).all(), "a sample is out of order")
            body.require(((level <= zeros) & (zeros <= FIELD_BITS)).all(), "a key is off its level")
            self._levels[group], self._samples[group] = level, sample


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    # Just after the level rises, the sample is half full.
    return {"capacity": max(_LEAST_CAPACITY, 2 * sample_size(epsilon, delta)), "groups": 1}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    return {"capacity": math.ceil(576 / epsilon**2), "groups": textbook_groups(delta, 1 / 3)}


def stored_bytes(capacity: int, groups: int) -> int:
    return _entry_bytes(capacity) * capacity * groups


def _memory_bytes(capacity: int, groups: int) -> int:
    return 8 * capacity * groups


def _entry_bytes(capacity: int) -> int:
    """Enough for a second hash with 4·capacity² values, so that few samples have any collision."""
    return min(8, max(4, math.ceil((2 * (capacity - 1).bit_length() + 2 + _ZERO_BITS) / 8)))


@kernel
def _sift(
    hashes: Hashes, position: int, polynomials: Hashes, level: int, hash_bits: int, found: Hashes
) -> tuple[int, int]:
    """Gathers entries of this level until `found` is full; returns where it stopped, how many."""
    count = 0
    while position < len(hashes) and count < len(found):
        point = to_field(hashes[position])
        position += 1
        zeros = trailing_zeros(pairwise(polynomials, 0, point))
        if zeros >= level:
            second = pairwise(polynomials, 1, point) >> np.uint64(FIELD_BITS - hash_bits)
            found[count] = second << np.uint64(_ZERO_BITS) | np.uint64(zeros)
            count += 1
    return position, count
