"""Distinct keys from the k smallest hashes, and the sizes of unions, intersections and differences.

Exact up to k keys; beyond that, unbiased with a standard error of 1/sqrt(k), in 8k bytes.
Merging is order-independent. Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, "Counting distinct
elements in a data stream" (2002), first algorithm.
"""

import math
from typing import Self

import numpy as np

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_size
from beam_moments.transforms.sketches.counting.smallest_hashes import SmallestHashes, united
from beam_moments.transforms.sketches.counting.theta_format import (
    FULL_RANGE,
    read_theta,
    write_theta,
)
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.intervals.estimate import Estimate, check_confidence
from beam_moments.transforms.sketches.intervals.median_of_means import textbook_groups
from beam_moments.transforms.sketches.intervals.sampled_count import (
    sampled_share_bounds,
)
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, sample_size

_DEFAULT_K = 4096


class Kmv(SmallestHashes[Estimate]):
    """Distinct keys, and the sizes of unions, intersections and differences.

    Sketches that differ in `k` merge, unite and intersect into one of the smaller `k`. Only the
    sampled keys that fall in a result inform it, so a small intersection of large sets has a wide
    interval.

    Args:
        k: How many of the smallest hashes it keeps. It is exact up to that many keys.

    >>> last_week, this_week = Kmv(), Kmv()
    >>> last_week.update(np.arange(0, 60_000))
    >>> this_week.update(np.arange(40_000, 100_000))
    >>> returning = this_week.intersection(last_week).estimate()
    >>> returning.lower <= 20_000 <= returning.upper
    True
    """

    kind = "kmv"

    def __init__(self, *, k: int = _DEFAULT_K, seed: int = DEFAULT_SEED) -> None:
        super().__init__(k, seed)
        check_size(self._call(), stored_bytes(self.k))

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @classmethod
    def from_theta(cls, data: bytes | bytearray | memoryview, *, k: int | None = None) -> Self:
        """Reads a compact theta sketch of Apache DataSketches from `data`.

        It reads version 3 and the compressed version 4, ordered or not. The format does not record
        `k`. Unless given it is 4,096, or the number of hashes if that is more.
        """
        hashes, theta = read_theta(data)
        sketch = cls(k=max(_DEFAULT_K, len(hashes)) if k is None else k)
        sketch._keep(hashes, theta)
        return sketch

    def to_theta(self) -> bytes:
        """Returns a compact theta sketch of Apache DataSketches, in version 3.

        The exchange is tested against the `datasketches` package for Python, and not against the
        databases that embed the format. Only the default seed is written or read. Both sides must
        hash the same bytes, or shared keys will look different:

        - Strings, and integers of up to 64 bits, are hashed alike.
        - The empty string is a key here, and is skipped there.
        - Floats are hashed differently. Here `1.0` is the integer 1.
        - `scan`, `watch` and `FrequencyMoments.Of` count every key as text, so `42` is `"42"`.
        """
        if self.seed != DEFAULT_SEED:
            raise ValueError(
                f"{self!r} cannot be written as a theta sketch: only the default seed, "
                f"{DEFAULT_SEED}, hashes keys as DataSketches does"
            )
        return write_theta(self._hashes, self._theta)

    def union(self, other: Self) -> Self:
        """Returns a new sketch of the keys in either."""
        mine, theirs, theta = self._cut_with(other)
        return self._derived(other, united(mine, theirs), theta)

    def intersection(self, other: Self) -> Self:
        """Returns a new sketch of the keys in both."""
        mine, theirs, theta = self._cut_with(other)
        return self._derived(other, np.intersect1d(mine, theirs, assume_unique=True), theta)

    def difference(self, other: Self) -> Self:
        """Returns a new sketch of the keys that are in this one and not in `other`."""
        mine, theirs, theta = self._cut_with(other)
        return self._derived(other, np.setdiff1d(mine, theirs, assume_unique=True), theta)

    def jaccard(self, other: Self, confidence: float = 0.95) -> Estimate:
        """Estimates the keys in both, as a share of the keys in either. Two empty sets give 1."""
        check_confidence(confidence)
        mine, theirs, theta = self._cut_with(other)
        shared = len(np.intersect1d(mine, theirs, assume_unique=True))
        either = len(mine) + len(theirs) - shared
        share = shared / either if either else 1.0
        if theta == FULL_RANGE:
            return Estimate.exactly(share)
        if not either:
            return Estimate(share, 0.0, 1.0)
        tail = (1 - confidence) / 2
        return Estimate(share, *sampled_share_bounds(shared, either, theta / FULL_RANGE, tail))

    def _cut_with(self, other: Self) -> tuple[Hashes, Hashes, int]:
        if not isinstance(other, Kmv) or other.seed != self.seed:
            raise ValueError(f"cannot compare {self!r} and {other!r}: both must be Kmv of one seed")
        return super()._cut_with(other)

    def _derived(self, other: Self, hashes: Hashes, theta: int) -> Self:
        sketch = type(self)(k=min(self.k, other.k), seed=self.seed)
        sketch._keep(hashes, theta)
        return sketch

    def _estimate(self, confidence: float) -> Estimate:
        return self._keys_behind(len(self._hashes), confidence)


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    return {"k": sample_size(epsilon, delta)}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    return {"k": math.ceil(96 / epsilon**2), "groups": textbook_groups(delta, 1 / 3)}


def stored_bytes(k: int, groups: int = 1) -> int:
    return 8 * k * groups
