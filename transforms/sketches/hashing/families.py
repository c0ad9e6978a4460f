"""k-wise independent hashing: random polynomials over the field of 2^61 − 1 elements.

The values of a random polynomial of degree k − 1 at any k different points are independent and
uniform (Wegman and Carter, 1981). The points are the keys' base hashes. Coefficients come from
splitmix64, written out here so that stored sketches do not depend on numpy's generators.

The kernels take and return uint64. Pass nothing else: numba turns uint64 mixed with int64 into
a float or a signed number.
"""

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import count_trailing_zeros, wide_product

FIELD_BITS = 61
PRIME = np.uint64(2**FIELD_BITS - 1)
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def splitmix64(seed: int, count: int) -> NDArray[np.uint64]:
    """The first outputs of the generator of Steele, Lea and Flood (2014)."""
    state = np.uint64(seed % 2**64) + GOLDEN_GAMMA * np.arange(1, count + 1, dtype=np.uint64)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    words: NDArray[np.uint64] = state ^ (state >> np.uint64(31))
    return words


def draw_polynomials(seed: int, count: int, independence: int) -> NDArray[np.uint64]:
    """`count` polynomials, one a row, highest power first, each `independence`-wise independent.

    Families of different independence drawn from one seed are unrelated.
    """
    stream = int(splitmix64(seed, independence)[-1])
    words = splitmix64(stream, count * independence) >> np.uint64(64 - FIELD_BITS)
    return (words % PRIME).reshape(count, independence)


@kernel
def mix(state: np.uint64) -> np.uint64:
    """splitmix64's output function, for kernels that step the state by GOLDEN_GAMMA themselves."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def to_field(word: np.uint64) -> np.uint64:
    """word mod PRIME. Since 2^61 ≡ 1, the top bits fold onto the bottom ones."""
    folded = (word & PRIME) + (word >> np.uint64(FIELD_BITS))
    return folded - PRIME if folded >= PRIME else folded


@kernel
def multiply_add(a: np.uint64, x: np.uint64, b: np.uint64) -> np.uint64:
    """(a·x + b) mod PRIME, for field elements."""
    # With x scaled by 8 the high word is the product's bits from 61 up.
    high, low = wide_product(a, x << np.uint64(3))
    return to_field(high + (low >> np.uint64(3)) + b)


@kernel
def pairwise(polynomials: NDArray[np.uint64], row: int, x: np.uint64) -> np.uint64:
    """A polynomial of independence 2 at the field element x."""
    return multiply_add(polynomials[row, 0], x, polynomials[row, 1])


@kernel
def four_wise(polynomials: NDArray[np.uint64], row: int, x: np.uint64) -> np.uint64:
    """A polynomial of independence 4 at the field element x."""
    value = multiply_add(polynomials[row, 0], x, polynomials[row, 1])
    value = multiply_add(value, x, polynomials[row, 2])
    return multiply_add(value, x, polynomials[row, 3])


@kernel
def trailing_zeros(value: np.uint64) -> int:
    """The trailing zeros of a field element, at most FIELD_BITS."""
    zeros: int = count_trailing_zeros(value | (PRIME + np.uint64(1)))
    return zeros
