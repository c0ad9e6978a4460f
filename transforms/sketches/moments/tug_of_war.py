"""F2 and join sizes, from counters that every key pulls up or down.

A counter is Z = Σ sign(x)·f(x) with 4-wise independent signs, so Z² is unbiased for F2 with
variance at most 2·F2². The answer is the median, over `groups`, of the mean of `copies` squares.
A key touches every counter; CountSketch is as accurate for one counter a group. The sketch is
linear: weights may be negative or fractional, sketches subtract, and the order of merging does not
matter. Alon, Matias and Szegedy, "The space complexity of approximating the frequency moments"
(1996), section 2.2.

Stored: an exact table of up to half as many keys as counters, and at most 64 (`small_start.py`). Or
else the counters, group by group (`counters.py`).
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size
from beam_moments.transforms.sketches.counting.counters import Counters, Floats
from beam_moments.transforms.sketches.counting.small_start import FEW_KEYS, SmallStart, exact_moment
from beam_moments.transforms.sketches.hashing.families import draw_polynomials, four_wise, to_field
from beam_moments.transforms.sketches.hashing.repeats import Hashes, total_by_key
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import (
    counters_estimate,
    inner_product_estimate,
    second_moment_shape,
)
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, planned_failure
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

# Each bit of a 4-wise independent value is a 4-wise independent sign, and the squares of two such
# counters are uncorrelated. So one polynomial serves this many copies, of one group only.
SIGNS_PER_POLYNOMIAL = 32
_MOST_GROUPS = 1024


class TugOfWar(SmallStart):
    """F2 and join sizes, under deletions too. `CountSketch` gives the same, far faster.

    Weights may be negative or fractional. Integers cancel exactly.

    Args:
        copies: How many signed sums of all the weights are averaged in a group.
        groups: How many groups there are. The answer is their median.
    """

    kind = "tug-of-war"
    deletions = True

    def __init__(self, *, copies: int = 1024, groups: int = 5, seed: int = DEFAULT_SEED) -> None:
        self.copies = check_count("copies", copies)
        self.groups = check_count("groups", groups, most=_MOST_GROUPS)
        super().__init__(seed, min(FEW_KEYS, self.copies * self.groups // 2))
        check_size(self._call(), _memory_bytes(self.copies, self.groups))

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"copies": self.copies, "groups": self.groups}

    def subtract(self, other: Self) -> None:
        """Takes away, in place, all that `other` has seen."""
        self._check_alike(other, "subtract")
        if other._table is not None:
            self._add_hashes(other._table[0], -other._table[1])
        else:
            self._expand()
            self._counters.add_counters(other._counters, -1)

    def inner_product(self, other: Self, confidence: float = 0.95) -> Estimate:
        """Estimates the size of the join with `other`, as `CountSketch.inner_product` does."""
        self._check_alike(other, "join")
        left, right = self.estimate(confidence), other.estimate(confidence)
        if self._table is not None and other._table is not None:
            return Estimate.exactly(_exact_product(self._table, other._table))
        means = (self._rows() * other._rows()).mean(axis=1)
        return inner_product_estimate(means, left, right, self.copies, confidence, collisions=False)

    def _exact_answer(self, totals: Weights) -> float:
        return exact_moment(totals, 2)

    def _allocate(self) -> None:
        self._counters = Counters(self.copies * self.groups)

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        per_group = -(-self.copies // SIGNS_PER_POLYNOMIAL)
        polynomials = draw_polynomials(self.seed, self.groups * per_group, 4)
        for part in _exactly_summable(hashes, weights):
            sums = np.empty((len(polynomials), SIGNS_PER_POLYNOMIAL))
            _pull(sums, polynomials, *total_by_key(*part))
            amounts = sums.reshape(self.groups, -1)[:, : self.copies].ravel()
            self._counters.add(np.arange(len(amounts)), amounts)

    def _merge_full(self, other: Self) -> None:
        self._counters.add_counters(other._counters)

    def _estimate_full(self, confidence: float) -> Estimate:
        return counters_estimate(self._rows(), confidence, collisions=False)

    def _rows(self) -> Floats:
        full = self if self._table is None else self.copy()
        full._expand()
        return full._counters.floats().reshape(self.groups, self.copies)

    def _write_full(self, body: Writer) -> None:
        self._counters.write(body)

    def _read_full(self, body: Reader) -> None:
        self._allocate()
        self._counters.read(body)


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    copies, groups = second_moment_shape(epsilon, planned_failure(delta), collisions=False)
    return {"copies": copies, "groups": groups}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    return {"copies": math.ceil(16 / epsilon**2), "groups": math.ceil(2 * math.log2(1 / delta))}


def stored_bytes(copies: int, groups: int) -> int:
    """For whole counters below 2^53. Small ones are stored in less."""
    return 8 * copies * groups


def _memory_bytes(copies: int, groups: int) -> int:
    return 16 * copies * groups


def _exactly_summable(
    hashes: Hashes, weights: Weights | None
) -> Iterator[tuple[Hashes, Weights | None]]:
    """Splits the weights into parts whose signed sums, in any order, need no rounding.

    A part's weights are multiples of a power of two, fewer than 2^53 of it in all. Ordinary whole
    weights are one part.
    """
    if weights is None:
        yield hashes, None
        return
    while mass := np.abs(weights).sum():
        rest = np.fmod(weights, math.ldexp(1.0, max(math.frexp(mass)[1] - 52, -1074)))
        yield hashes, weights - rest
        hashes, weights = hashes[rest != 0], rest[rest != 0]


def _exact_product(left: tuple[Hashes, Weights], right: tuple[Hashes, Weights]) -> float:
    _, mine, theirs = np.intersect1d(left[0], right[0], return_indices=True)
    pairs = list(zip(left[1][mine].tolist(), right[1][theirs].tolist(), strict=True))
    if all(a.is_integer() and b.is_integer() for a, b in pairs):
        return sum(int(a) * int(b) for a, b in pairs)
    return math.fsum(a * b for a, b in pairs)


@kernel
def _pull(sums: Floats, polynomials: Hashes, hashes: Hashes, weights: Weights) -> None:
    """sums[row, bit] = Σ ±weight, with + where that bit of the row's polynomial is set.

    The weights are first totalled by each byte of the value: four additions a key in place of 32.
    """
    by_byte = np.empty((SIGNS_PER_POLYNOMIAL // 8, 256))
    for row in range(len(polynomials)):
        by_byte[:] = 0
        for i in range(len(hashes)):
            value = np.int64(four_wise(polynomials, row, to_field(hashes[i])))
            for byte in range(SIGNS_PER_POLYNOMIAL // 8):
                by_byte[byte, value >> 8 * byte & 255] += weights[i]
        for byte in range(SIGNS_PER_POLYNOMIAL // 8):
            # Read off the top bit, then fold the two halves together to expose the next.
            for bit in range(7, -1, -1):
                half, pull = 1 << bit, 0.0
                for low in range(half):
                    pull += by_byte[byte, half + low] - by_byte[byte, low]
                    by_byte[byte, low] += by_byte[byte, half + low]
                sums[row, 8 * byte + bit] = pull
