"""Stores a matrix of `bit_matrix` in little more than its entropy, 4.7 bits a row.

Full and empty columns are left out. The rest are range-coded (Martin, 1979), each bit by its chance
at roughly the matrix's load. All arithmetic is in integers, so every machine gives the same bytes.

The matrix has 40 columns. A key with the hash h falls in row ⌊h·rows/2^64⌋. Its column is the
number of trailing zeros of h, or 39 if that is less. Stored, in this order:

- a u16 level: the load is roughly λ = 2^(level/16 − 16) keys to a row;
- a u8 first: the columns before this one are all ones;
- a u8 end: the columns from this one on are all zeros;
- to the end of the body, the columns between, each from its first row to its last, range-coded.

The coder gives a one in column j the chance 1 − e^(−λ/2^(j+1)), as a whole number of 65,536ths from
1 to 65,535. Its range has 32 bits, and a one takes the lower part.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.bit_matrix import COLUMNS, Rows
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

# A level stands for a load of 2^(level/16 − 16) keys to a row.
_STEPS = 16
_LOWEST_OCTAVE = -16
_LEVELS = _STEPS * (COLUMNS - _LOWEST_OCTAVE)
# Chances are in units of 2^−16, and the coder's range is kept between 2^24 and 2^32.
_CHANCE_BITS = 16
_LEAST_RANGE, _WORD = 1 << 24, 1 << 32


def write_matrix(body: Writer, rows: Rows) -> None:
    everywhere, anywhere = int(np.bitwise_and.reduce(rows)), int(np.bitwise_or.reduce(rows))
    first, end = (everywhere ^ (everywhere + 1)).bit_length() - 1, anywhere.bit_length()
    chances, ones_by_level = _chances()
    ones = (int(np.bitwise_count(rows).sum()) << _CHANCE_BITS) // len(rows)
    level = min(int(np.searchsorted(ones_by_level, ones)), _LEVELS - 1)
    code = np.empty(len(rows) + 8, np.uint8)
    while (size := _encode(rows, first, end, chances[level], code)) < 0:
        code = np.empty(4 * len(code), np.uint8)
    body.numbers("HBB", level, first, end)
    body.array(code[:size])


def read_matrix(body: Reader, count: int) -> Rows:
    """Reads to the end of the body."""
    level, first, end = body.numbers("HBB")
    body.require(level < _LEVELS, f"the level is {level}")
    body.require(first <= end <= COLUMNS, f"its columns run from {first} to {end}")
    code = body.array(np.uint8, body.remaining)
    rows = np.full(count, (1 << first) - 1, np.uint64)
    used = _decode(code, first, end, _chances()[0][level], rows)
    body.require(used == len(code), "the matrix and its code do not end together")
    return rows


def matrix_bytes(rows: int) -> int:
    """The entropy and five standard deviations, which fewer than one matrix in 10^6 exceeds."""
    return math.ceil((4.7 * rows + 13 * math.sqrt(rows)) / 8) + 8


@cache
def _chances() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """At each level, the chance of a one in each column; and their sum."""
    bits, octaves = 192, COLUMNS - _LOWEST_OCTAVE
    one, step = 1 << bits, 2 << bits
    for _ in range(_STEPS.bit_length() - 1):
        step = math.isqrt(step << bits)
    # The least z = λ·p is so small that e^−z is 1 − z. Each octave above squares it.
    z, empty = one >> octaves, []
    for _ in range(_STEPS):
        empty.append(one - z)
        z = z * step >> bits
    while len(empty) < _LEVELS + _STEPS * COLUMNS:
        empty.append(empty[-_STEPS] ** 2 >> bits)
    by_z = np.array([(one - chance) >> (bits - _CHANCE_BITS) for chance in empty], np.int64)
    chances = by_z[np.arange(_LEVELS)[:, None] + _STEPS * np.arange(COLUMNS - 1, -1, -1)]
    return chances.clip(1, 2**_CHANCE_BITS - 1), chances.sum(axis=1)


@kernel
def _encode(
    rows: Rows, first: int, end: int, chances: NDArray[np.int64], code: NDArray[np.uint8]
) -> int:
    """Returns the length of the code, or −1 if there is no room for it."""
    low, width, size = 0, _WORD, 0
    for column in range(first, end):
        for row in rows:
            split = width * chances[column] >> _CHANCE_BITS
            zero = 1 - (np.int64(row) >> column & 1)
            low += split * zero
            width = width - split if zero else split
            if low >= _WORD:
                low -= _WORD
                at = size - 1
                while code[at] == 255:
                    code[at] = 0
                    at -= 1
                code[at] += 1
            while width < _LEAST_RANGE:
                if size + 5 > len(code):
                    return -1
                code[size] = low >> 24
                low, width, size = (low << 8) % _WORD, width << 8, size + 1
    for byte in range(4):
        code[size + byte] = low >> (24 - 8 * byte) & 255
    return size + 4


@kernel
def _decode(
    code: NDArray[np.uint8], first: int, end: int, chances: NDArray[np.int64], rows: Rows
) -> int:
    """Sets the coded bits. Returns the bytes used, or −1 if it needs more than there are."""
    if len(code) < 4:
        return -1
    offset, width, used = 0, _WORD, 4
    for byte in range(4):
        offset = offset << 8 | code[byte]
    for column in range(first, end):
        for i in range(len(rows)):
            split = width * chances[column] >> _CHANCE_BITS
            if offset < split:
                rows[i] |= np.uint64(1 << column)
                width = split
            else:
                offset, width = offset - split, width - split
            while width < _LEAST_RANGE:
                if used == len(code):
                    return -1
                offset, width, used = offset << 8 | code[used], width << 8, used + 1
    return used
