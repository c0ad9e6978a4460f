"""A sketch of fixed size that begins as a short, exact table of its keys.

Most groups of a grouped stream are tiny. As tables they take memory that follows the data, and
their answers are exact. The full sketch, once made, is the same as if there had been no table.

Stored: a u16. If it is 65,535, the full sketch follows. Otherwise it is the table's length, and
that many ascending u64 hashes follow. Then comes an f64 total for each, if the sketch keeps totals.
"""

import math
from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np

from beam_moments.transforms.sketches.base import Sketch
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.repeats import Hashes, total_by_key
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

FEW_KEYS = 64

_FULL = 0xFFFF
_EXACT_TOTAL = 2.0**53
_FRACTION_RANGE = 2.0**20


class SmallStart(Sketch[Estimate]):
    """A subclass supplies the steps of the full sketch, and the answer for a table."""

    _keeps_totals: ClassVar[bool] = True
    """False where only the set of keys matters."""

    def __init__(self, seed: int, table_keys: int) -> None:
        super().__init__(seed)
        self._table_keys = table_keys
        # A key whose total returns to zero stays, so that the order of updates does not matter.
        self._table: tuple[Hashes, Weights] | None = np.empty(0, np.uint64), np.empty(0)

    @abstractmethod
    def _allocate(self) -> None:
        """Makes the full sketch's arrays, empty."""

    @abstractmethod
    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None: ...

    @abstractmethod
    def _merge_full(self, other: Self) -> None: ...

    @abstractmethod
    def _estimate_full(self, confidence: float) -> Estimate: ...

    @abstractmethod
    def _write_full(self, body: Writer) -> None: ...

    @abstractmethod
    def _read_full(self, body: Reader) -> None:
        """Makes the full sketch's arrays from stored ones."""

    def _exact_answer(self, totals: Weights) -> float:
        return len(totals)

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        self._add_hashes(keys.hashes, weights if self._keeps_totals else None)

    def _add_hashes(self, hashes: Hashes, weights: Weights | None) -> None:
        if not self._add_to_table(hashes, weights):
            self._expand()
            self._add_full(hashes, weights)

    def _add_to_table(self, hashes: Hashes, weights: Weights | None) -> bool:
        if self._table is None:
            return False
        known, totals = self._table
        mass = len(hashes) if weights is None else np.abs(weights).sum()
        if self._keeps_totals and np.abs(totals).sum() + mass >= _EXACT_TOTAL:
            return False
        if self.deletions and _would_swamp_a_fraction(totals, weights, mass):
            return False
        hashes, weights = total_by_key(hashes, weights, self._table_keys)
        if len(known):
            hashes, weights = total_by_key(np.append(known, hashes), np.append(totals, weights))
        if len(hashes) > self._table_keys:
            return False
        self._table = hashes.copy(), weights.copy()
        return True

    def _expand(self) -> None:
        if self._table is not None:
            self._allocate()
            if len(self._table[0]):
                self._add_full(*self._table)
            self._table = None

    def _merge(self, other: Self) -> None:
        if other._table is None:
            self._expand()
            self._merge_full(other)
        elif len(other._table[0]):
            self._add_hashes(*other._table)

    def _estimate(self, confidence: float) -> Estimate:
        if self._table is None:
            return self._estimate_full(confidence)
        return Estimate.exactly(self._exact_answer(self._table[1]))

    def _write(self, body: Writer) -> None:
        if self._table is None:
            body.numbers("H", _FULL)
            self._write_full(body)
            return
        hashes, totals = self._table
        order = np.argsort(hashes)
        body.numbers("H", len(hashes))
        body.array(hashes[order])
        if self._keeps_totals:
            body.array(totals[order])

    def _read(self, body: Reader) -> None:
        (count,) = body.numbers("H")
        if count == _FULL:
            self._table = None
            self._read_full(body)
            return
        body.require(count <= self._table_keys, f"a table of {count} keys is too long")
        hashes = body.array(np.uint64, count)
        body.require((hashes[1:] > hashes[:-1]).all(), "the table's keys are out of order")
        totals = body.array(np.float64, count) if self._keeps_totals else np.ones(count)
        body.require((np.abs(totals) < _EXACT_TOTAL).all(), "a total is out of range")
        body.require(self.deletions or (totals > 0).all(), "a total is not positive")
        body.require(self.fractions or (totals % 1 == 0).all(), "a total is not whole")
        self._table = hashes, totals


def _would_swamp_a_fraction(totals: Weights, weights: Weights | None, mass: float) -> bool:
    """A deletion could then leave little but the rounding error, which must not pass for exact."""
    sizes = np.abs(totals if weights is None else np.append(totals, weights))
    fractions = sizes[sizes % 1 != 0]
    return bool(len(fractions) and np.abs(totals).sum() + mass > _FRACTION_RANGE * fractions.min())


def exact_moment(totals: Weights, order: float) -> float:
    """Σ |total|^order over the totals that are not zero: an int, if they and the order are."""
    sizes = np.abs(totals[totals != 0])
    if order % 1 == 0 and (sizes % 1 == 0).all():
        return sum(int(size) ** int(order) for size in sizes)
    with np.errstate(over="ignore"):
        return math.fsum(sizes**order)
