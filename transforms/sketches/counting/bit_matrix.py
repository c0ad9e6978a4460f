"""Flajolet and Martin's matrix of bits: where a key falls, and how many keys the set bits imply.

A key falls in one of m rows, and in column j with chance p_j = 2^−(j+1). With λ keys to a row, a
bit of that column is set with chance 1 − e^(−λ·p_j). A row is one word, with column j as bit j.
"""

import math

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.occupancy import occupancy_estimate
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, normal_size
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import count_trailing_zeros, wide_product

Rows = NDArray[np.uint64]

# Enough for 5·10^11 keys to a row. The hash's other 24 bits are left to choose the row.
COLUMNS = 40
FEWEST_ROWS = 16

# The last column also takes the keys of all those that would follow it.
_SHARES = 0.5 ** np.minimum(np.arange(1, COLUMNS + 1), COLUMNS - 1)
# Times the rows, for many keys: 0.649².
_RELATIVE_VARIANCE = 6 * math.log(2) / math.pi**2


@kernel
def cell_of(word: np.uint64, rows: int) -> tuple[np.uint64, np.uint64]:
    """A hash's row, from its top bits, and its column, from its trailing zeros."""
    row, _ = wide_product(word, np.uint64(rows))
    return row, np.uint64(count_trailing_zeros(word | np.uint64(1 << (COLUMNS - 1))))


def likeliest_keys(rows: Rows, least: int, confidence: float) -> Estimate:
    """The maximum-likelihood estimate, for a matrix with a bit set and at least `least` keys."""
    m, ones = len(rows), np.zeros(COLUMNS)
    load = _likeliest_load(rows, _SHARES, ones)
    z = np.minimum(load * _SHARES, 500)
    information = float((z * z / np.expm1(z)).sum())
    # The Fisher information is for a Poisson number of keys, whose own variance is taken out.
    variance = max(1 / information - 1 / load, 0) / (m - 2)
    # The likeliest value runs high by about 3/4 of its relative variance, as measured on few rows.
    value = m * load / (1 + 0.75 * variance)
    return occupancy_estimate(value, variance, max(least, int(ones.sum())), confidence)


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    return {"rows": max(FEWEST_ROWS, normal_size(_RELATIVE_VARIANCE, epsilon, delta))}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    """By Chebyshev's inequality, with the 0.78 of Flajolet and Martin's own estimator."""
    return {"rows": math.ceil(0.78**2 / epsilon**2 / delta)}


@kernel
def _likeliest_load(rows: Rows, shares: NDArray[np.float64], ones: NDArray[np.float64]) -> float:
    """Counts each column's ones, and solves Σ ones·p/(e^(λ·p) − 1) = Σ zeros·p for λ."""
    for row in rows:
        while row:
            ones[count_trailing_zeros(row)] += 1
            row &= row - np.uint64(1)
    # The left side falls as λ grows. A matrix without a zero gets the top of the range.
    low, high = 0.25 / len(rows), 2.0**COLUMNS
    while high > low * (1 + 1e-10):
        load, excess = math.sqrt(low * high), 0.0
        for j in range(COLUMNS):
            excess += shares[j] * (ones[j] / math.expm1(load * shares[j]) - (len(rows) - ones[j]))
        if excess >= 0:
            low = load
        else:
            high = load
    return low
