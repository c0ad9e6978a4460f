"""Distinct keys from the share of many hashes under which some key has z trailing zeros.

That share estimates 1 − (1 − 2^−z)^F0. The standard error is about 1.3/sqrt(registers), in a byte
a register. Every new key is hashed once for each register, so it is slow by nature. Merging is
order-independent. Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan, "Counting distinct elements
in a data stream" (2002), second algorithm.

Stored: an exact table of up to registers/8 keys and at most 64, without totals (`small_start.py`).
Or else a u8 for each register.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size
from beam_moments.transforms.sketches.counting.small_start import FEW_KEYS, SmallStart
from beam_moments.transforms.sketches.hashing.families import (
    FIELD_BITS,
    draw_polynomials,
    multiply_add,
    to_field,
    trailing_zeros,
)
from beam_moments.transforms.sketches.hashing.repeats import Hashes, total_by_key
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import textbook_groups
from beam_moments.transforms.sketches.intervals.sampled_count import share_bounds
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, normal_size
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

_FEWEST_REGISTERS = 16
# The paper wants 2^z between 2·F0 and 50·F0 for its proof. The variance is least with 2^z just
# under F0: at the first level whose share of hits is at most this, it is 1.66/registers or less.
_BEST_SHARE = 0.89
_RELATIVE_VARIANCE = 1.7


class HitRate(SmallStart):
    """Distinct keys, from the share of many hashes that some key hits. It is slow by nature.

    Args:
        registers: How many t-wise independent hashes there are. A register holds the most trailing
            zeros of any key under its hash.
    """

    kind = "hit-rate"
    _keeps_totals = False

    def __init__(self, *, registers: int = 1024, seed: int = DEFAULT_SEED) -> None:
        self.registers = check_count("registers", registers, least=_FEWEST_REGISTERS)
        super().__init__(seed, min(FEW_KEYS, self.registers // 8))
        check_size(self._call(), _memory_bytes(self.registers))

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"registers": self.registers}

    def _allocate(self) -> None:
        self._zeros = np.zeros(self.registers, np.uint8)

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        polynomials = draw_polynomials(self.seed, self.registers, _independence(self.registers))
        _raise_zeros(self._zeros, polynomials, total_by_key(hashes, None)[0])

    def _merge_full(self, other: Self) -> None:
        np.maximum(self._zeros, other._zeros, out=self._zeros)

    def _estimate_full(self, confidence: float) -> Estimate:
        hits = self.registers - np.cumsum(np.bincount(self._zeros))
        level = 1 + int(np.argmax(hits <= _BEST_SHARE * self.registers))
        reached = int(hits[level - 1])

        def keys_for(share: float) -> float:
            keys = math.log1p(-share) / math.log1p(-(2.0**-level)) if share < 1 else math.inf
            return max(keys, self._table_keys + 1)

        # A third of the misses is set aside, because the same registers chose the level.
        lower, upper = share_bounds(reached, self.registers, (1 - confidence) / 3)
        return Estimate(keys_for(reached / self.registers), keys_for(lower), keys_for(upper))

    def _write_full(self, body: Writer) -> None:
        body.array(self._zeros)

    def _read_full(self, body: Reader) -> None:
        self._zeros = body.array(np.uint8, self.registers)
        body.require(self._zeros.max() <= FIELD_BITS, "a register is out of range")


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    return {"registers": max(_FEWEST_REGISTERS, normal_size(_RELATIVE_VARIANCE, epsilon, delta))}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    """By Chebyshev's inequality at the paper's worst level, 2^z = 50·F0."""
    return {"registers": math.ceil(150 / epsilon**2), "groups": textbook_groups(delta, 1 / 3)}


def stored_bytes(registers: int, groups: int = 1) -> int:
    return registers * groups


def _memory_bytes(registers: int) -> int:
    """With the hash functions, which are drawn again for each batch."""
    return registers * (1 + 8 * _independence(registers))


def _independence(registers: int) -> int:
    """t, of the order of log(1/ε)."""
    return max(4, (registers.bit_length() + 1) // 2)


@kernel
def _raise_zeros(zeros: NDArray[np.uint8], polynomials: Hashes, hashes: Hashes) -> None:
    # Horner's rule runs over a block of keys at once, so that no product waits for the last.
    for start in range(0, len(hashes), 512):
        points = hashes[start : start + 512].copy()
        values = np.empty_like(points)
        for i in range(len(points)):
            points[i] = to_field(points[i])
        for register in range(len(zeros)):
            values[:] = polynomials[register, 0]
            for power in range(1, polynomials.shape[1]):
                coefficient = polynomials[register, power]
                for i in range(len(points)):
                    values[i] = multiply_add(values[i], points[i], coefficient)
            most = int(zeros[register])
            for value in values:
                most = max(most, trailing_zeros(value))
            zeros[register] = most
