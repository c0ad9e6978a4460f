"""F2, join sizes and single keys' counts, from rows of signed counters.

Each of `groups` rows adds a key's weight, with a random sign, to one of `width` counters. A row's
sum of squares is unbiased for F2 with variance at most 2·F2²/width, and the answer is the median
row. An update touches one counter a row. The sketch is linear: weights may be negative or
fractional, sketches subtract, and with integer weights the order of merging does not matter.
Charikar, Chen and Farach-Colton, "Finding frequent items in data streams" (2002); Thorup and
Zhang, "Tabulation based 4-universal hashing with applications to second moment estimation" (2004).

Stored: the counters, row by row (`counters.py`). Each row has a cubic over the field of 2^61 − 1,
drawn from the seed (`families.py`). If its value at a key's hash is v, the key's weight is added to
counter `v × width >> 61` when v is odd, and subtracted when v is even.
"""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import (
    DEFAULT_SEED,
    Sketch,
    check_count,
    check_size,
)
from beam_moments.transforms.sketches.counting.counters import Counters, Floats
from beam_moments.transforms.sketches.hashing.families import (
    FIELD_BITS,
    PRIME,
    draw_polynomials,
    multiply_add,
    to_field,
)
from beam_moments.transforms.sketches.hashing.keys import Keys, hash_keys
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate, check_confidence
from beam_moments.transforms.sketches.intervals.median_of_means import (
    allowed_group_failure,
    counters_estimate,
    inner_product_estimate,
    second_moment_shape,
)
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

_MAX_GROUPS = 1024
# Cells are worked out this many at a time, so that they stay in the processor's cache.
_CELLS_PER_STEP = 16_384

_ONE, _HALF = np.uint64(1), np.uint64(31)


class CountSketch(Sketch[Estimate]):
    """F2, join sizes and single keys' counts, under deletions too.

    Weights may be negative or fractional. Integers cancel exactly.

    Args:
        width: The counters in a row.
        groups: How many rows there are. The answer is their median.

    >>> orders, clicks = CountSketch(), CountSketch()
    >>> orders.update(["ann", "ann", "bob"])
    >>> clicks.update(["ann", "ann", "ann", "cy"])
    >>> round(orders.inner_product(clicks))
    6
    """

    kind = "count-sketch"
    deletions = True

    def __init__(self, *, width: int = 4096, groups: int = 5, seed: int = DEFAULT_SEED) -> None:
        super().__init__(seed)
        self.width = check_count("width", width)
        self.groups = check_count("groups", groups, most=_MAX_GROUPS)
        check_size(f"a CountSketch of {groups} × {width} counters", 16 * self.width * self.groups)
        self._counters = Counters(self.width * self.groups)

    @classmethod
    def sizes_for_error(cls, epsilon: float, delta: float) -> Sizes:
        check_error(epsilon, delta)
        width, groups = second_moment_shape(epsilon, delta, collisions=True)
        return {"width": width, "groups": groups}

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns the smallest sketch whose F2 meets `epsilon` and `delta`."""
        sizes: dict[str, Any] = cls.sizes_for_error(epsilon, delta)
        return cls(**sizes, seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"width": self.width, "groups": self.groups}

    def subtract(self, other: Self) -> None:
        """Takes away, in place, all that `other` has seen."""
        self._check_alike(other, "subtract")
        self._counters.add_counters(other._counters, -1)

    def inner_product(self, other: Self, confidence: float = 0.95) -> Estimate:
        """Estimates Σ f(x)·g(x), the size of the join with the stream of `other`.

        The error is a share of sqrt(F2(f)·F2(g)). So a small join of two large streams has a wide
        interval, which may reach below zero.
        """
        self._check_alike(other, "join")
        products = np.einsum("ij,ij->i", self._rows(), other._rows())
        left, right = self.estimate(confidence), other.estimate(confidence)
        return inner_product_estimate(
            products, left, right, self.width, confidence, collisions=True
        )

    def count(self, key: object, confidence: float = 0.95) -> Estimate:
        """Estimates one `key`'s net weight. The error grows with sqrt(F2) of the other keys."""
        check_confidence(confidence)
        keys = hash_keys([key])
        if not len(keys):
            return Estimate.exactly(0)
        hashes = (keys if self.seed == DEFAULT_SEED else keys.remixed(self.seed)).hashes
        cells, signs = self._locate(hashes, np.ones(1))
        counters = self._counters.floats()
        value = float(np.median(counters[cells] * signs)) + 0.0

        # A row errs by the other keys in that counter: symmetrically, with variance F2/width.
        # A tenth of the risk goes to bounding their F2, which the other counters measure.
        counters[cells] = 0
        risk, rows = 1 - confidence, counters.reshape(self.groups, self.width)
        others = counters_estimate(rows, 1 - risk / 5, collisions=True).upper
        tail = allowed_group_failure(0.45 * risk, self.groups)
        margin = math.sqrt(others / max(self.width - 1, 1) / (2 * tail))
        return Estimate(value, value - margin, value + margin)

    def copy(self) -> Self:
        twin = type(self)(width=self.width, groups=self.groups, seed=self.seed)
        twin._counters = self._counters.copy()
        return twin

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        self._add_hashes(keys.hashes, np.ones(len(keys)) if weights is None else weights)

    def _add_hashes(
        self, hashes: NDArray[np.uint64], weights: Weights, *, precisely: bool = True
    ) -> None:
        step = _CELLS_PER_STEP // self.groups
        for at in range(0, len(hashes), step):
            cells, amounts = self._locate(hashes[at : at + step], weights[at : at + step])
            self._counters.add(cells, amounts, precisely=precisely)

    def _locate(
        self, hashes: NDArray[np.uint64], weights: Weights
    ) -> tuple[NDArray[np.int64], Floats]:
        cells = np.empty(self.groups * len(hashes), np.int64)
        amounts = np.empty(len(cells))
        polynomials = _polynomials(self.seed, self.groups)
        powers = np.empty((3, len(hashes)), np.uint64)
        _signed_cells(polynomials, self.width, hashes, weights, powers, cells, amounts)
        return cells, amounts

    def _beyond(
        self, hashes: NDArray[np.uint64], known: NDArray[np.uint64], counts: Floats, unit: float
    ) -> tuple[Floats, float]:
        """Some keys' counts less those already known, and their standard error, in this unit."""
        known_part = np.bincount(*self._locate(known, counts), self._counters.size)
        rest = np.clip((self._counters.floats() - known_part), -1e100 * unit, 1e100 * unit) / unit
        cells, signs = self._locate(hashes, np.ones(len(hashes)))
        readings = (rest[cells] * signs).reshape(self.groups, -1).mean(axis=0)
        return readings, math.sqrt(float(np.square(rest).mean()) / self.groups)

    def _merge(self, other: Self) -> None:
        self._counters.add_counters(other._counters)

    def _estimate(self, confidence: float) -> Estimate:
        return counters_estimate(self._rows(), confidence, collisions=True)

    def _rows(self) -> Floats:
        return self._counters.floats().reshape(self.groups, self.width)

    def _write(self, body: Writer) -> None:
        self._counters.write(body)

    def _read(self, body: Reader) -> None:
        self._counters.read(body)


@lru_cache(maxsize=64)
def _polynomials(seed: int, groups: int) -> NDArray[np.uint64]:
    return draw_polynomials(seed, groups, 4)


@kernel
def _signed_cells(
    polynomials: NDArray[np.uint64],
    width: int,
    hashes: NDArray[np.uint64],
    weights: Weights,
    powers: NDArray[np.uint64],
    cells: NDArray[np.int64],
    amounts: Floats,
) -> None:
    """One cubic a row gives a key's counter by its top bits and its sign by the lowest.

    The results are those of `families.four_wise`. Here the rows share the powers of
    a key, and every product is of 32-bit halves, which lets the compiler use vector instructions.
    """
    keys = len(hashes)
    for i in range(keys):
        powers[0, i] = x = to_field(hashes[i])
        powers[1, i] = square = multiply_add(x, x, np.uint64(0))
        powers[2, i] = multiply_add(square, x, np.uint64(0))
    buckets = np.uint64(np.uint32(width))
    for row in range(len(polynomials)):
        a, b, c = polynomials[row, 0], polynomials[row, 1], polynomials[row, 2]
        constant = polynomials[row, 3]
        for i in range(keys):
            high3, middle3, low3 = _partial_products(a, powers[2, i])
            high2, middle2, low2 = _partial_products(b, powers[1, i])
            high1, middle1, low1 = _partial_products(c, powers[0, i])
            value = _reduced(
                high3 + high2 + high1, middle3 + middle2 + middle1, low3 + low2 + low1 + constant
            )
            top, bottom = _halves(value)
            counter = (top * buckets + (bottom * buckets >> _HALF)) >> (_HALF - _ONE)
            at = np.uint64(row * keys + i)
            cells[at] = row * width + np.int64(counter)
            amounts[at] = weights[i] if value & _ONE else -weights[i]


@kernel
def _halves(element: np.uint64) -> tuple[np.uint64, np.uint64]:
    """A field element as top·2^31 + bottom."""
    return (element & PRIME) >> _HALF, element & ((_ONE << _HALF) - _ONE)


@kernel
def _partial_products(a: np.uint64, x: np.uint64) -> tuple[np.uint64, np.uint64, np.uint64]:
    """a·x as high·2^62 + middle·2^31 + low. Three of each can be added without overflow."""
    (a_top, a_bottom), (x_top, x_bottom) = _halves(a), _halves(x)
    return a_top * x_top, a_top * x_bottom + a_bottom * x_top, a_bottom * x_bottom


@kernel
def _reduced(high: np.uint64, middle: np.uint64, low: np.uint64) -> np.uint64:
    """high·2^62 + middle·2^31 + low in the field, where 2^61 is 1."""
    rotated = (middle >> (_HALF - _ONE)) + ((middle << _HALF) & PRIME)
    return to_field(high + high + rotated + (low & PRIME) + (low >> np.uint64(FIELD_BITS)))
