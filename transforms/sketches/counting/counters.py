"""Counters that neither wrap nor round, and take room only once they are used.

A counter is the sum of two floats, a value and the residue that rounding left out of it (Dekker,
1971; Knuth's two-sum). That holds every integer up to 2^104, and fractions to 31 digits.

Stored: a u32 n. If n is less than the number of counters, their ascending u32 positions follow, and
the other counters are zero. That form is used while under an eighth are not zero. Then come n
values and n residues (`packing.py`).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.packing import read_counts, write_counts
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

EXACT_INTEGERS = 2.0**104

Floats = NDArray[np.float64]

# Counters are listed one by one while fewer than one in this many is in use.
_SPARSENESS = 8
# A long sum is kept in this many parts, so that one addition need not wait for the last.
_LANES = 64


@kernel
def two_sum(a: float, b: float) -> tuple[float, float]:
    """a + b rounded, and exactly what the rounding lost."""
    total = a + b
    b_share = total - a
    return total, (a - (total - b_share)) + (b - b_share)


@kernel
def add_at(values: Floats, residues: Floats, cells: NDArray[np.int64], amounts: Floats) -> None:
    """Adds each amount to the counter at its cell. With no residues, the sums may be rounded."""
    if not len(residues):
        for i in range(len(cells)):
            values[np.uint64(cells[i])] += amounts[i]
        return
    rounding = False  # It stays true, so that the processor can predict the branch.
    for i in range(len(cells)):
        cell = np.uint64(cells[i])
        value, lost = two_sum(values[cell], amounts[i])
        rounding |= lost != 0
        if rounding:
            value, residues[cell] = two_sum(value, residues[cell] + lost)
        values[cell] = value


@kernel
def _add_all(values: Floats, residues: Floats, more: Floats, their: Floats, sign: float) -> None:
    """Adds other counters, with `their` residues, cell by cell."""
    for i in range(len(values)):
        amount, residue = sign * more[i], sign * their[i]
        value, lost = two_sum(values[i], amount)
        value, rest = two_sum(value, residues[i] + lost)
        value, lost = two_sum(value, residue)
        values[i], residues[i] = two_sum(value, rest + lost)


@kernel
def _add_in_turn(values: Floats, residues: Floats, amounts: Floats) -> None:
    """Deals the amounts out to the counters, a round at a time, which takes vector instructions."""
    for start in range(0, len(amounts), len(values)):
        dealt = amounts[start : start + len(values)]
        for i in range(len(dealt)):
            value, lost = two_sum(values[i], dealt[i])
            values[i], residues[i] = two_sum(value, residues[i] + lost)


def precise_sum(*arrays: Floats) -> tuple[float, float]:
    """The sum of all the elements, as a value and a residue."""
    lanes, total = np.zeros((2, _LANES)), np.zeros(2)
    for amounts in arrays:
        _add_in_turn(lanes[0], lanes[1], amounts)
    _add_in_turn(total[:1], total[1:], lanes.ravel())
    value, residue = total.tolist()
    return value + residue, residue - ((value + residue) - value)


def normalised(values: Floats, residues: Floats) -> tuple[Floats, Floats]:
    """The one form of the same counters in which each value is the float nearest to its sum."""
    totals = values + residues
    shares = totals - values
    return totals, (values - (totals - shares)) + (residues - shares)


class Counters:
    """`size` counters that start at zero."""

    def __init__(self, size: int) -> None:
        self.size = size
        # The cells in use, ascending, or None once there is a place for every cell.
        self._cells: NDArray[np.int64] | None = np.empty(0, np.int64)
        self._values: Floats = np.empty(0)
        self._residues: Floats = np.empty(0)

    def add(self, cells: NDArray[np.int64], amounts: Floats, *, precisely: bool = True) -> None:
        """Adds each amount at its cell, which must be below `size`. Cells may repeat."""
        if self._cells is not None:
            self._make_room(self._cells, cells)
        places = cells if self._cells is None else np.searchsorted(self._cells, cells)
        add_at(self._values, self._residues if precisely else self._residues[:0], places, amounts)

    def add_counters(self, other: "Counters", sign: int = 1) -> None:
        if self._cells is None and other._cells is None:
            _add_all(self._values, self._residues, other._values, other._residues, float(sign))
            return
        cells = np.arange(self.size) if other._cells is None else other._cells
        values, residues = sign * other._values, sign * other._residues
        self.add(cells, values)
        if (residues != 0).any():
            self.add(cells, residues)

    def floats(self) -> Floats:
        """Every counter, rounded to a float, in a new array."""
        if self._cells is None:
            return self._values + self._residues
        spread = np.zeros(self.size)
        spread[self._cells] = self._values + self._residues
        return spread

    def copy(self) -> "Counters":
        twin = Counters(self.size)
        twin._cells, twin._values = self._cells, self._values.copy()
        twin._residues = self._residues.copy()
        return twin

    def write(self, body: Writer) -> None:
        """The bytes depend on the counters alone, not on how they came about."""
        cells, values, residues = self._in_use()
        if len(cells) * _SPARSENESS < self.size:
            body.numbers("I", len(cells))
            body.array(cells.astype("<u4"))
        else:
            body.numbers("I", self.size)
            values, residues = (self._spread(cells, part, self.size) for part in (values, residues))
        write_counts(body, values)
        write_counts(body, residues)

    def read(self, body: Reader) -> None:
        (listed,) = body.numbers("I")
        if listed == self.size:
            body.require(body.remaining >= listed, "the counters are cut short")
            self._cells = None
        else:
            body.require(listed * _SPARSENESS < self.size, "too many counters are listed")
            self._cells = body.array("<u4", listed).astype(np.int64)
            in_order = (np.diff(self._cells, append=self.size) > 0).all()
            body.require(in_order, "counters are out of order or out of range")
        self._values = read_counts(body, listed)
        self._residues = read_counts(body, listed)

    def _in_use(self) -> tuple[NDArray[np.int64], Floats, Floats]:
        values, residues = self._values, self._residues
        if (residues != 0).any():
            values, residues = normalised(values, residues)
        used = np.flatnonzero(values != 0)
        return used if self._cells is None else self._cells[used], values[used], residues[used]

    def _make_room(self, old: NDArray[np.int64], new: NDArray[np.int64]) -> None:
        if (len(old) + len(new)) * _SPARSENESS < self.size:
            both = np.sort(np.concatenate([old, new]))
            self._cells = both[np.diff(both, prepend=-1) > 0]
            places, size = np.searchsorted(self._cells, old), len(self._cells)
        else:
            self._cells, places, size = None, old, self.size
        self._values = self._spread(places, self._values, size)
        self._residues = self._spread(places, self._residues, size)

    @staticmethod
    def _spread(places: NDArray[Any], values: Floats, size: int) -> Floats:
        spread = np.zeros(size)
        spread[places] = values
        return spread
