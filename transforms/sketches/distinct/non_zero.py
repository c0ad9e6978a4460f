"""Distinct keys under deletions: how many keys have a count other than zero.

It is Pcsa's matrix with a sum in a prime field in place of each bit. An update adds its weight
times a random coefficient of its key, and a sum that is not zero counts as a set bit. The standard
error is 0.65/sqrt(rows) of the keys that remain, however many came and went, in 8 bytes for each
cell in use. It is linear, so merging and subtracting are order-independent. Wang, "Probabilistic
counting in generalized turnstile models" (2023).

Stored: an exact table of up to rows/2 keys and at most 64 (`small_start.py`). Or else a u32 count,
that many u64 sums that are not zero, column by column, and the matrix of their cells
(`bit_matrix_format.py`).
"""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size
from beam_moments.transforms.sketches.counting import bit_matrix
from beam_moments.transforms.sketches.counting.bit_matrix import COLUMNS, Rows, cell_of
from beam_moments.transforms.sketches.counting.bit_matrix_format import (
    matrix_bytes,
    read_matrix,
    write_matrix,
)
from beam_moments.transforms.sketches.counting.small_start import FEW_KEYS, SmallStart
from beam_moments.transforms.sketches.hashing.families import GOLDEN_GAMMA, mix
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import wide_product
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

Elements = NDArray[np.uint64]

# The largest prime of 64 bits. A count passes for zero only if it is a multiple of this.
_GAP = np.uint64(59)
_PRIME = np.uint64(2**64 - 59)
_COLUMN_BITS = np.uint64(1) << np.arange(COLUMNS, dtype=np.uint64)[:, None]

sizes, textbook_sizes = bit_matrix.sizes, bit_matrix.textbook_sizes


class NonZero(SmallStart):
    """Distinct keys under deletions: how many keys have a count other than zero.

    Subtract one stream's sketch from another's, and it counts the keys on which they disagree. The
    error is a share of those keys, however long the streams are, and equal streams give exactly 0.
    A key also differs if it occurs more often on one side. To compare values too, use
    `(key, value)` as the key; a changed value then counts twice.

    Weights are whole numbers of either sign. Counts are kept modulo the prime 2^64 − 59, so a
    multiple of that passes for zero.

    Args:
        rows: Any number from 16.

    >>> source, replica = NonZero(), NonZero()
    >>> source.update(np.arange(1_000_000))
    >>> replica.update(np.arange(600, 1_000_400))  # It lacks 600 keys, and has 400 others.
    >>> source.subtract(replica)
    >>> differing = source.estimate()
    >>> differing.lower <= 1000 <= differing.upper
    True
    """

    kind = "non-zero"
    deletions = True
    fractions = False

    def __init__(self, *, rows: int = 1024, seed: int = DEFAULT_SEED) -> None:
        self.rows = check_count("rows", rows, least=bit_matrix.FEWEST_ROWS)
        super().__init__(seed, min(FEW_KEYS, self.rows // 2))
        check_size(self._call(), 8 * COLUMNS * self.rows)

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"rows": self.rows}

    def subtract(self, other: Self) -> None:
        """Takes away, in place, all that `other` has seen. The keys that differ are left."""
        self._check_alike(other, "subtract")
        if other._table is not None:
            self._add_hashes(other._table[0], 0.0 - other._table[1])
        else:
            self._expand()
            _add_cells(self._cells.ravel(), (_PRIME - other._cells.ravel()) % _PRIME)

    def _exact_answer(self, totals: Weights) -> float:
        return int(np.count_nonzero(totals))

    def _allocate(self) -> None:
        self._cells: Elements = np.zeros((COLUMNS, self.rows), np.uint64)

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        _add_terms(self._cells, hashes, _in_field(np.empty(0) if weights is None else weights))

    def _merge_full(self, other: Self) -> None:
        _add_cells(self._cells.ravel(), other._cells.ravel())

    def _estimate_full(self, confidence: float) -> Estimate:
        if not (bits := self._bits()).any():
            return Estimate.exactly(0)  # Keys cancel by chance as rarely as hashes collide.
        return bit_matrix.likeliest_keys(bits, 1, confidence)

    def _bits(self) -> Rows:
        bits: Rows = np.bitwise_or.reduce((self._cells != 0) * _COLUMN_BITS)
        return bits

    def _write_full(self, body: Writer) -> None:
        in_use = self._cells[self._cells != 0]
        body.numbers("I", len(in_use))
        body.array(in_use)
        write_matrix(body, self._bits())

    def _read_full(self, body: Reader) -> None:
        sums = body.array(np.uint64, *body.numbers("I"))
        body.require(((sums > 0) & (sums < _PRIME)).all(), "a sum is out of range")
        in_use = (read_matrix(body, self.rows) & _COLUMN_BITS) != 0
        body.require(np.count_nonzero(in_use) == len(sums), "its sums do not match its cells")
        self._allocate()
        self._cells[in_use] = sums


def stored_bytes(rows: int) -> int:
    """With every cell in use. With n keys, about log2(n/rows) of a row's 40 are."""
    return 8 * COLUMNS * rows + matrix_bytes(rows)


def _in_field(weights: Weights) -> Elements:
    if np.abs(weights).max(initial=0) >= 2.0**63:
        return np.array([int(weight) % int(_PRIME) for weight in weights.tolist()], np.uint64)
    # As an unsigned word, −w is 2^64 − w.
    return weights.astype(np.int64).view(np.uint64) - (weights < 0) * _GAP


@kernel
def _plus(a: np.uint64, b: np.uint64) -> np.uint64:
    """a + b in the field. One of them may be any word, if the other is small."""
    total = a + b
    return total + _GAP if total < a or total >= _PRIME else total


@kernel
def _add_terms(cells: Elements, hashes: Hashes, weights: Elements) -> None:
    """Without weights, each is 1."""
    for i in range(len(hashes)):
        term = max(mix(hashes[i] + GOLDEN_GAMMA) % _PRIME, np.uint64(1))
        if len(weights):
            # 2^64 ≡ 59, so the high word of a product folds onto the low one.
            high, low = wide_product(term, weights[i])
            higher, high = wide_product(high, _GAP)
            term = _plus(_plus(low, higher * _GAP), high % _PRIME)
        row, column = cell_of(hashes[i], cells.shape[1])
        cells[column, row] = _plus(cells[column, row], term)


@kernel
def _add_cells(cells: Elements, others: Elements) -> None:
    for i in range(len(cells)):
        cells[i] = _plus(cells[i], others[i])
