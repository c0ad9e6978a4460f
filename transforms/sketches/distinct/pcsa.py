"""Distinct keys in the fewest stored bytes: each key sets one bit of a matrix.

The standard error is 0.65/sqrt(rows), stored in 4.7 bits a row, and the count is exact until a list
of the hashes would be larger. Merging is order-independent. Flajolet and Martin, "Probabilistic
counting algorithms for data base applications" (1985), stored at its entropy as in Lang, "Back to
the future" (2017), and read by maximum likelihood as in Pettie and Wang, "Information theoretic
limits of cardinality estimation" (2021).

Stored: an exact table of up to rows/14 keys and at most 4,096, without totals (`small_start.py`).
Or else the matrix (`bit_matrix_format.py`).
"""

from typing import Self

import numpy as np

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size
from beam_moments.transforms.sketches.counting import bit_matrix
from beam_moments.transforms.sketches.counting.bit_matrix import Rows, cell_of
from beam_moments.transforms.sketches.counting.bit_matrix_format import (
    matrix_bytes,
    read_matrix,
    write_matrix,
)
from beam_moments.transforms.sketches.counting.small_start import SmallStart
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

_LONGEST_TABLE = 4096

sizes, textbook_sizes = bit_matrix.sizes, bit_matrix.textbook_sizes
stored_bytes = matrix_bytes


class Pcsa(SmallStart):
    """Distinct keys in the fewest stored bytes.

    Storing and reading it compress and decompress, which takes some tenths of a millisecond. It
    does not read or write the CPC format of Apache DataSketches.

    Args:
        rows: Any number from 16. A row takes 8 bytes in memory.
    """

    kind = "pcsa"
    _keeps_totals = False

    def __init__(self, *, rows: int = 4096, seed: int = DEFAULT_SEED) -> None:
        self.rows = check_count("rows", rows, least=bit_matrix.FEWEST_ROWS)
        super().__init__(seed, min(_LONGEST_TABLE, self.rows // 14))
        check_size(self._call(), 16 * self.rows)  # Which also leaves 24 bits to choose the row.

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"rows": self.rows}

    def _allocate(self) -> None:
        self._bits: Rows = np.zeros(self.rows, np.uint64)

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        _set_bits(self._bits, hashes)

    def _merge_full(self, other: Self) -> None:
        self._bits |= other._bits

    def _estimate_full(self, confidence: float) -> Estimate:
        return bit_matrix.likeliest_keys(self._bits, self._table_keys + 1, confidence)

    def _write_full(self, body: Writer) -> None:
        write_matrix(body, self._bits)

    def _read_full(self, body: Reader) -> None:
        self._bits = read_matrix(body, self.rows)
        body.require(self._bits.any(), "no bit is set")


@kernel
def _set_bits(bits: Rows, hashes: Hashes) -> None:
    for word in hashes:
        row, column = cell_of(word, len(bits))
        bits[row] |= np.uint64(1) << column
