"""Fp = Σ |f(x)|^p for 0 < p ≤ 2, with deletions when p ≥ 0.5.

A counter is Σ s(x)·f(x) for p-stable s(x), which is distributed as Fp^(1/p) times one such variate,
so the median counter gives Fp. The standard error is between 1.4/sqrt(copies), for small p, and
2.3/sqrt(copies), in 10 bytes a copy; a new key costs one variate for each copy. Merging adds, in
floating point. Indyk, "Stable distributions, pseudorandom generators, embeddings, and data stream
computation" (2000).

Stored: an exact table of up to copies/2 keys and at most 64 (`small_start.py`). Or else an f64
allowance for rounding, in units in the last place; the f64 counters; and for each, the i16 binary
exponent of its peak. Below p = 0.2 a counter c is held as sign(c)·|c|^p.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size
from beam_moments.transforms.sketches.counting.small_start import FEW_KEYS, SmallStart, exact_moment
from beam_moments.transforms.sketches.hashing.families import GOLDEN_GAMMA, mix
from beam_moments.transforms.sketches.hashing.repeats import Hashes, total_by_key
from beam_moments.transforms.sketches.hashing.stable_law import (
    Floats,
    factor_tables,
    median_size,
    share_below,
    variate,
)
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import median_failure, smallest_size
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, planned_failure
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

# Below this the variates span so many digits that what a deleted key leaves behind by rounding
# outweighs the keys that remain.
_LEAST_P_FOR_DELETIONS = 0.5
# Below this Fp^(1/p) could overflow, so a counter c is held as sign(c)·|c|^p.
_LEAST_P_HELD_PLAINLY = 0.2
_LEAST_P = 1e-6
_LEAST_EXPONENT, _MOST_EXPONENT = -1073, 1000


class StableSketch(SmallStart):
    """Fp = Σ |count|^p. With p = 1, the difference of two sketches gives their streams' distance.

    From p = 0.5 weights may be negative, and the interval allows for what rounding may have left of
    the deleted keys. Below that it would swamp the keys that remain, so deletions are refused.

    Args:
        p: The order, above 0 and at most 2.
        copies: How many sums it keeps. A new key costs a random variate for each.

    >>> source, replica = StableSketch(p=1), StableSketch(p=1)
    >>> source.update(np.arange(5000))
    >>> replica.update(np.arange(100, 5000))
    >>> source.subtract(replica)
    >>> lost = source.estimate()
    >>> lost.lower <= 100 <= lost.upper
    True
    """

    kind = "stable"
    _deletes_only = f"with p ≥ {_LEAST_P_FOR_DELETIONS}"

    def __init__(self, *, p: float = 1.0, copies: int = 4096, seed: int = DEFAULT_SEED) -> None:
        self.p = _check_p(p)
        self.copies = check_count("copies", copies)
        super().__init__(seed, min(FEW_KEYS, self.copies // 2))
        check_size(self._call(), _memory_bytes(self.p, self.copies))
        self.deletions = self.p >= _LEAST_P_FOR_DELETIONS
        self._power = 1.0 if self.p >= _LEAST_P_HELD_PLAINLY else self.p

    @classmethod
    def for_error(
        cls, epsilon: float, delta: float, *, p: float = 1.0, seed: int = DEFAULT_SEED
    ) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta, p=p), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"p": self.p, "copies": self.copies}

    def subtract(self, other: Self) -> None:
        """Takes away, in place, all that `other` has seen."""
        self._check_alike(other, "subtract")
        self._check_weights(np.array([-1.0]))
        negated = other.copy()
        values = negated._counters if negated._table is None else negated._table[1]
        values[:] = 0.0 - values
        self._merge(negated)

    def _exact_answer(self, totals: Weights) -> float:
        return exact_moment(totals, self.p)

    def _allocate(self) -> None:
        self._counters = np.zeros(self.copies)
        # A counter has never been as large as 2^peak, so rounding has moved it by less than
        # `_roundings` units in the last place of that.
        self._peaks = np.full(self.copies, _LEAST_EXPONENT, np.int16)
        self._roundings = 0.0

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        # Totals too large to be exact would be rounded where the peaks do not see it.
        if weights is None or np.abs(weights).sum() < 2.0**53:
            hashes, weights = total_by_key(hashes, weights)
        sums, peaks = np.empty(self.copies), np.empty(self.copies)
        tables = factor_tables(self.p, self._power)
        _sum_variates(hashes, weights**self._power, self.p, self._power, tables, sums, peaks)
        # Within a batch the keys' signs are random, and so the roundings add up as a random walk.
        self._include(sums, _exponents(peaks), 2 + 2 * math.sqrt(len(hashes)))

    def _merge_full(self, other: Self) -> None:
        self._include(other._counters, other._peaks, other._roundings)

    def _include(self, sums: Floats, peaks: NDArray[np.int16], roundings: float) -> None:
        self._roundings += roundings + (self._roundings > 0)
        _add_counters(self._counters, sums, self._power)
        self._peaks = np.maximum(np.maximum(self._peaks, peaks), _exponents(self._counters))

    def _estimate_full(self, confidence: float) -> Estimate:
        from scipy.special import bdtr

        sizes, n = np.abs(self._counters), self.copies
        errors = np.ldexp(self._roundings, self._peaks - 53)

        def moment(size: float) -> float:
            return float(size ** (self.p / self._power)) / median_size(self.p)

        # The number of counters below the true median is binomial, so ranks give the interval.
        tail = (1 - confidence) / 2
        rank = smallest_size(lambda r: r > n or bool(bdtr(r - 1, n, 0.5) > tail)) - 1
        value = moment(np.median(sizes))
        if rank == 0:
            return Estimate(value, 0.0, math.inf)
        lower = np.partition(np.maximum(sizes - errors, 0), rank - 1)[rank - 1]
        upper = np.partition(sizes + errors, n - rank)[n - rank]
        return Estimate(value, moment(lower), moment(upper))

    def _write_full(self, body: Writer) -> None:
        body.numbers("d", self._roundings)
        body.array(self._counters)
        body.array(self._peaks)

    def _read_full(self, body: Reader) -> None:
        (self._roundings,) = body.numbers("d")
        self._counters = body.array(np.float64, self.copies)
        self._peaks = peaks = body.array(np.int16, self.copies)
        body.require(0 <= self._roundings < 2.0**63, "the count of roundings is out of range")
        body.require(np.isfinite(self._counters).all(), "a counter is not finite")
        body.require((peaks >= _exponents(self._counters)).all(), "a counter is above its peak")
        most = _MOST_EXPONENT / max(1.0, self.p)
        body.require(peaks.max() <= most, "a counter is out of range")


def sizes(epsilon: float, delta: float, p: float = 1.0) -> Sizes:
    below, above = _gaps(_check_p(p), epsilon, delta)

    def suffices(half: int) -> bool:
        misses = sum(median_failure(0.5 - gap, 2 * half - 1) for gap in (below, above))
        return misses <= planned_failure(delta)

    return {"p": p, "copies": 2 * smallest_size(suffices) - 1}


def textbook_sizes(epsilon: float, delta: float, p: float = 1.0) -> Sizes:
    """By Hoeffding's inequality."""
    gap = min(_gaps(_check_p(p), epsilon, delta))
    return {"p": p, "copies": math.ceil(math.log(2 / delta) / (2 * gap**2))}


def stored_bytes(p: float, copies: int) -> int:
    return 10 * copies


def _memory_bytes(p: float, copies: int) -> int:
    """With a batch's own sums and peaks."""
    return 26 * copies


def _check_p(p: float) -> float:
    if not _LEAST_P <= p <= 2:
        raise ValueError(
            f"p must be between {_LEAST_P:g} and 2, not {p!r}; Profile.moment gives any order"
        )
    return float(p)


def _gaps(p: float, epsilon: float, delta: float) -> tuple[float, float]:
    """The chances that one counter reads within ε below the truth, and within ε above it."""
    check_error(epsilon, delta)
    # Closer in than 1% the distribution is straight, and the quadrature too coarse.
    step = max(epsilon, 0.01)
    low, high = (share_below(p, median_size(p) * (1 + side * step)) for side in (-1, 1))
    return (0.5 - low) * epsilon / step, (high - 0.5) * epsilon / step


def _exponents(values: Floats) -> NDArray[np.int16]:
    return np.where(values == 0, _LEAST_EXPONENT, np.frexp(values)[1]).astype(np.int16)


@kernel
def _sum_variates(
    hashes: Hashes,
    weights: Weights,
    p: float,
    power: float,
    tables: Floats,
    sums: Floats,
    peaks: Floats,
) -> None:
    for copy in range(len(sums)):
        step = GOLDEN_GAMMA * np.uint64(copy + 1)
        total = peak = 0.0
        for i in range(len(hashes)):
            term = weights[i] * variate(mix(hashes[i] + step), p, power, tables)
            total = total + term if power == 1 else _add_powers(total, term, power)
            peak = max(peak, abs(total))
        sums[copy], peaks[copy] = total, peak


@kernel
def _add_counters(counters: Floats, sums: Floats, power: float) -> None:
    for i in range(len(counters)):
        a, b = counters[i], sums[i]
        counters[i] = a + b if power == 1 else _add_powers(a, b, power)


@kernel
def _add_powers(a: float, b: float, power: float) -> float:
    """The sum of two numbers that are held as sign(c)·|c|^power, held in the same way."""
    large, small = (a, b) if abs(a) >= abs(b) else (b, a)
    if abs(small) <= abs(large) * 2.0 ** (-54 * power):  # It would be lost in rounding.
        return large
    ratio = small / large
    return large * math.pow(1 + math.copysign(math.pow(abs(ratio), 1 / power), ratio), power)
