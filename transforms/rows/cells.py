"""Puts a batch's records in order of cell. A cell is one group in one window."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.exact_table import SCATTER, home_slot
from beam_moments.transforms.sketches.jit.compiling import kernel

Integers = NDArray[np.int64]
# Each record's cell.
Codes = NDArray[np.uint32]

_FIRST_SLOTS, _SLOTS_PER_CELL, _GROWTH = 2**13, 4, 16


class Cells(NamedTuple):
    """Cells are numbered as they first appear."""

    codes: Codes
    # Each cell's first record. Each window's first cell, and last the number of cells.
    firsts: Integers
    edges: Integers

    @classmethod
    def of(cls, ranks: Integers, sizes: Integers) -> "Cells":
        """From each record's group, and how many records each window has in turn."""
        if sizes.sum() != len(ranks):
            raise ValueError(f"the windows have {sizes.sum()} records of {len(ranks)}")
        cells = cls(
            np.empty(len(ranks), np.uint32),
            np.empty(len(ranks), np.int64),
            np.empty(len(sizes) + 1, np.int64),
        )
        slots = _FIRST_SLOTS
        while not _number(ranks, sizes, SCATTER, np.zeros((slots, 2), np.int64), *cells):
            slots *= _GROWTH
        return cells._replace(firsts=cells.firsts[: cells.edges[-1]])


def tally(codes: Codes, cells: int) -> Integers:
    """Returns how many records each cell has."""
    sizes = np.zeros(cells, np.int64)
    _tally(codes, sizes)
    return sizes


def in_order(values: NDArray[Any], codes: Codes, edges: Integers) -> NDArray[Any]:
    """Sorts 64-bit values by cell, stably. Each cell's go between its edge and the next."""
    if not len(values) == len(codes) == edges[-1] or values.itemsize != 8:
        raise ValueError(f"expected {edges[-1]} values of 64 bits, each with a cell")
    ordered = np.empty(len(values), np.int64)
    _deal(values.view(np.int64), codes, edges.copy(), ordered)
    return ordered.view(values.dtype)


@kernel
def _number(
    ranks: Integers,
    sizes: Integers,
    scatter: int,
    slots: Integers,
    codes: Codes,
    firsts: Integers,
    edges: Integers,
) -> bool:
    """Returns False if a window has too many cells for the slots.

    A slot holds a rank and one more than its cell. It is free if that cell is an earlier window's.
    """
    mask, cells, end = np.uint64(len(slots) - 1), 0, 0
    for window in range(len(sizes)):
        edges[window] = earlier = cells
        begin, end = end, end + sizes[window]
        for record in range(begin, end):
            rank = ranks[np.uint64(record)]
            slot = home_slot(np.uint64(rank), scatter, len(slots))
            while slots[slot, 1] > earlier and slots[slot, 0] != rank:
                slot = (slot + np.uint64(1)) & mask
            if slots[slot, 1] <= earlier:
                if (cells - earlier) * _SLOTS_PER_CELL >= len(slots):
                    return False
                firsts[cells] = record
                cells += 1
                slots[slot, 0], slots[slot, 1] = rank, cells
            codes[np.uint64(record)] = slots[slot, 1] - 1
    edges[len(sizes)] = cells
    return True


@kernel
def _tally(codes: Codes, sizes: Integers) -> None:
    for i in range(len(codes)):
        sizes[codes[i]] += 1


@kernel
def _deal(values: Integers, codes: Codes, places: Integers, ordered: Integers) -> None:
    for i in range(len(codes)):
        ordered[np.uint64(places[codes[i]])] = values[i]
        places[codes[i]] += 1
