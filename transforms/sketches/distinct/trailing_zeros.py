"""Distinct keys, to within a constant factor, from the most trailing zeros in any key's hash.

With R that number, 2^R is within a factor c of F0 with probability 1 − 2/c, in one byte. The median
over `groups` raises the probability but not the precision, so there is no `for_error`.
Merging is order-independent. Flajolet and Martin (1985), in the form of Alon, Matias and Szegedy,
"The space complexity of approximating the frequency moments" (1996).

Stored: a u8 for each group, with the most trailing zeros plus one, or 0 if it is empty.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, Sketch, check_count, check_size
from beam_moments.transforms.sketches.hashing.families import (
    FIELD_BITS,
    draw_polynomials,
    pairwise,
    to_field,
    trailing_zeros,
)
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import allowed_group_failure
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer


class TrailingZeros(Sketch[Estimate]):
    """A rough count of distinct keys, which is always a power of two. It has no `for_error`.

    Args:
        groups: How many hashes there are. The answer is their median.
    """

    kind = "trailing-zeros"

    def __init__(self, *, groups: int = 31, seed: int = DEFAULT_SEED) -> None:
        super().__init__(seed)
        self.groups = check_count("groups", groups)
        check_size(self._call(), 17 * self.groups)
        # R + 1, so that zero means that there has been no key.
        self._ranks = np.zeros(self.groups, np.uint8)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"groups": self.groups}

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        _raise_ranks(self._ranks, draw_polynomials(self.seed, self.groups, 2), keys.hashes)

    def _merge(self, other: Self) -> None:
        np.maximum(self._ranks, other._ranks, out=self._ranks)

    def _estimate(self, confidence: float) -> Estimate:
        if not self._ranks.any():
            return Estimate.exactly(0)
        zeros = np.sort(self._ranks).astype(np.int64) - 1
        low, high = int(zeros[(self.groups - 1) // 2]), int(zeros[self.groups // 2])
        # Among n keys, R < r with probability (1 − 2^−r)^n. Solve that for n on either side.
        tail = allowed_group_failure((1 - confidence) / 2, self.groups)
        lower = math.ceil(math.log1p(-tail) / math.log1p(-(2.0**-low))) if low else 1
        upper = math.floor(math.log(tail) / math.log1p(-(2.0 ** -(high + 1))))
        return Estimate(2**low, min(lower, 2**low), max(upper, 2**low))

    def _write(self, body: Writer) -> None:
        body.array(self._ranks)

    def _read(self, body: Reader) -> None:
        self._ranks = body.array(np.uint8, self.groups)
        body.require(self._ranks.max() <= FIELD_BITS + 1, "a register is out of range")
        body.require(self._ranks.all() == self._ranks.any(), "a register missed the first key")


def stored_bytes(groups: int) -> int:
    return groups


@kernel
def _raise_ranks(ranks: NDArray[np.uint8], polynomials: Hashes, hashes: Hashes) -> None:
    for group in range(len(ranks)):
        most = 0
        for word in hashes:
            most = max(most, trailing_zeros(pairwise(polynomials, group, to_field(word))))
        ranks[group] = max(ranks[group], most + 1)
