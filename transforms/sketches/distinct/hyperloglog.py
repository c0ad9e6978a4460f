"""Distinct keys in little space: each register keeps the longest run of zeros among its keys.

The standard error is 1.04/sqrt(registers), stored in 4 bits a register, and the count is exact
until a list of the hashes would be larger. Merging is order-independent. Flajolet, Fusy, Gandouet
and Meunier (2007), read by the improved estimator of Ertl, "New cardinality estimation algorithms
for HyperLogLog sketches" (2017), which needs no table of biases.

Stored: an exact table of up to registers/16 keys and at most 4,096, without totals
(`small_start.py`). Or else the least register as a u8; each register's excess over it in 4 bits,
low half first; and a u8 with the value of each register whose excess was written as 15.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size
from beam_moments.transforms.sketches.counting.small_start import SmallStart
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.occupancy import occupancy_estimate
from beam_moments.transforms.sketches.intervals.sizing import (
    Sizes,
    check_error,
    normal_size,
)
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import count_trailing_zeros
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

_FEWEST_REGISTERS = 16
_LONGEST_TABLE = 4096
_RELATIVE_VARIANCE = 3 * math.log(2) - 1  # 1.04²
_LEAST_RELATIVE_VARIANCE = 1.0748  # What the best estimator could get from the same registers.
_ESCAPE = 15


class HyperLogLog(SmallStart):
    """Distinct keys in the least memory. Sketches of two sizes merge into one of the smaller.

    Args:
        registers: A power of two, from 16. A register takes a byte in memory.
    """

    kind = "hll"
    _keeps_totals = False
    _merges_any_size = True
    _ranks: NDArray[np.uint8]

    def __init__(self, *, registers: int = 4096, seed: int = DEFAULT_SEED) -> None:
        self.registers = check_count("registers", registers, least=_FEWEST_REGISTERS)
        if self.registers.bit_count() != 1:
            above = 2 ** self.registers.bit_length()
            raise ValueError(
                f"registers must be a power of two, such as {above // 2} or {above}, "
                f"not {registers}"
            )
        super().__init__(seed, _table_keys(self.registers))
        check_size(self._call(), 4 * self.registers)  # Its peak, while it is being stored.

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"registers": self.registers}

    @property
    def _rank_bits(self) -> int:
        """The hash's top bits choose the register, and the zeros are counted among the rest."""
        return 65 - self.registers.bit_length()

    def _merge(self, other: Self) -> None:
        if other.registers > self.registers:
            other = other.copy()
            other._shrink(self.registers)
        elif other.registers < self.registers:
            self._shrink(other.registers)
        super()._merge(other)

    def _shrink(self, registers: int) -> None:
        """Becomes the sketch that fewer registers would have made of the same keys."""
        self._table_keys = _table_keys(registers)
        if self._table is None:
            ranks = self._ranks.reshape(registers, -1)
            # Where a hash was all zeros, the run goes on into the bits that chose its register.
            places = np.arange(ranks.shape[1]) | ranks.shape[1]
            more_zeros = np.bitwise_count((places & -places) - 1)
            self._ranks = np.where(ranks > self._rank_bits, ranks + more_zeros, ranks).max(axis=1)
        self.registers = registers
        if self._table is not None and len(self._table[0]) > self._table_keys:
            self._expand()

    def _allocate(self) -> None:
        self._ranks = np.zeros(self.registers, np.uint8)

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        _raise_ranks(self._ranks, np.uint64(self._rank_bits), hashes)

    def _merge_full(self, other: Self) -> None:
        np.maximum(self._ranks, other._ranks, out=self._ranks)

    def _estimate_full(self, confidence: float) -> Estimate:
        m = self.registers
        shares = (np.bincount(self._ranks, minlength=self._rank_bits + 2) / m).tolist()
        harmonic = _tau(1 - shares[-1])
        for share in reversed(shares[1:-1]):
            harmonic = (harmonic + share) / 2
        harmonic += _sigma(shares[0])
        # The reciprocal of a mean is too high by its relative variance, which is halved when most
        # registers are empty. That matters only with few registers.
        bias = _RELATIVE_VARIANCE / m * (1 - shares[0] / 2)
        value = m / (2 * math.log(2) * harmonic) / (1 + bias)
        least = max(self._table_keys + 1, int(np.count_nonzero(self._ranks)))
        return occupancy_estimate(value, _relative_variance(value / m) / (m - 2), least, confidence)

    def _write_full(self, body: Writer) -> None:
        # Nearly all registers lie within 14 of the least. The others follow, a byte each.
        least = self._ranks.min()
        nibbles = np.minimum(self._ranks - least, _ESCAPE)
        body.numbers("B", int(least))
        body.array(nibbles[::2] | nibbles[1::2] << 4)
        body.array(self._ranks[nibbles == _ESCAPE])

    def _read_full(self, body: Reader) -> None:
        (least,) = body.numbers("B")
        pairs = body.array(np.uint8, self.registers // 2)
        nibbles = np.stack([pairs & 15, pairs >> 4], axis=1).reshape(-1)
        body.require(least <= self._rank_bits, "every register has overflowed")
        body.require(nibbles.min() == 0, "no register has the least value")
        escaped = body.array(np.uint8, int(np.count_nonzero(nibbles == _ESCAPE)))
        body.require((escaped >= least + _ESCAPE).all(), "a register is out of range")
        self._ranks = nibbles + np.uint8(least)
        self._ranks[nibbles == _ESCAPE] = escaped
        body.require(0 < self._ranks.max() <= self._rank_bits + 1, "a register is out of range")


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    needed = max(_FEWEST_REGISTERS, normal_size(_RELATIVE_VARIANCE, epsilon, delta))
    return {"registers": 2 ** (needed - 1).bit_length()}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    """By Chebyshev's inequality."""
    return {"registers": math.ceil(_RELATIVE_VARIANCE / epsilon**2 / delta)}


def stored_bytes(registers: int) -> int:
    """But for the one register in thousands that takes a byte more."""
    return registers // 2


def _table_keys(registers: int) -> int:
    return min(_LONGEST_TABLE, stored_bytes(registers) // 8)


def _relative_variance(load: float) -> float:
    """Times the registers, at `load` keys to each: from 1/2 when few are in use, up to 1.04².

    It is the inverse of a register's Fisher information, less the variance of a Poisson count.
    """
    z = load * 0.5 ** np.arange(96)
    at_most = np.exp(-z)  # The chance that a register's rank is at most 0, 1, 2…
    chances = np.append(at_most[0], at_most[1:] * -np.expm1(-z[1:]))
    slopes = np.diff(z * at_most, prepend=0)
    information = float((slopes[chances > 0] ** 2 / chances[chances > 0]).sum())
    return (1 / information - 1 / load) * _RELATIVE_VARIANCE / _LEAST_RELATIVE_VARIANCE


def _sigma(x: float) -> float:
    """Ertl's correction for empty registers."""
    total, weight, before = x, 1.0, -1.0
    while total != before:
        x *= x
        before, total = total, total + x * weight
        weight *= 2
    return total


def _tau(x: float) -> float:
    """Ertl's correction for registers that have overflowed."""
    total, weight, before = 1 - x, 1.0, -1.0
    while total != before:
        x, weight = math.sqrt(x), weight / 2
        before, total = total, total - (1 - x) ** 2 * weight
    return total / 3


@kernel
def _raise_ranks(ranks: NDArray[np.uint8], rank_bits: np.uint64, hashes: Hashes) -> None:
    for word in hashes:
        register = word >> rank_bits
        rank = count_trailing_zeros(word | np.uint64(1) << rank_bits) + 1
        if rank > ranks[register]:
            ranks[register] = rank
