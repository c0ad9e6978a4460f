"""The base hash: the first word of MurmurHash3 x64-128 with seed 9001, as in Apache DataSketches.

The algorithm is Austin Appleby's (2011), who placed it in the public domain.
"""

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.jit.intrinsics import load_word

DEFAULT_SEED = 9001

_C1 = np.uint64(0x87C37B91114253D5)
_C2 = np.uint64(0x4CF5AD432745937F)
_ONE = np.uint64(1)


@kernel
def _rotate(word: np.uint64, bits: np.uint64) -> np.uint64:
    return (word << bits) | (word >> (np.uint64(64) - bits))


@kernel
def _avalanche(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> np.uint64(33))


@kernel
def hash_spans(
    data: NDArray[np.uint8],
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    hashes: NDArray[np.uint64],
) -> bool:
    """Hashes each data[start:end]. Returns False if a span lies outside the data."""
    address = np.intp(data.ctypes.data)
    for i in range(len(hashes)):
        at, end = starts[i], ends[i]
        if at < 0 or end < at or end > len(data):
            return False
        length = np.uint64(end - at)
        h1 = h2 = np.uint64(DEFAULT_SEED)
        while end - at >= 16:
            h1 ^= _rotate(load_word(address + at) * _C1, np.uint64(31)) * _C2
            h1 = (_rotate(h1, np.uint64(27)) + h2) * np.uint64(5) + np.uint64(0x52DCE729)
            h2 ^= _rotate(load_word(address + at + 8) * _C2, np.uint64(33)) * _C1
            h2 = (_rotate(h2, np.uint64(31)) + h1) * np.uint64(5) + np.uint64(0x38495AB5)
            at += 16

        rest = end - at
        if at + 16 <= len(data):
            # Reading past the key and masking avoids a branch on its length.
            mask = (_ONE << np.uint64(8 * (rest & 7))) - _ONE
            long = np.uint64(0) - np.uint64(rest >> 3)
            low = load_word(address + at) & (mask | long)
            high = load_word(address + at + 8) & mask & long
        else:
            low = high = np.uint64(0)
            for j in range(rest):
                byte = np.uint64(data[at + j]) << np.uint64(8 * (j & 7))
                if j < 8:
                    low |= byte
                else:
                    high |= byte
        h1 ^= (_rotate(low * _C1, np.uint64(31)) * _C2) ^ length
        h2 ^= (_rotate(high * _C2, np.uint64(33)) * _C1) ^ length
        h1 += h2
        hashes[i] = _avalanche(h1) + _avalanche(h1 + h2)
    return True


@kernel
def remix(hashes: NDArray[np.uint64], seed: np.uint64, remixed: NDArray[np.uint64]) -> None:
    """Permutes the hash range by the seed, so that sketches with different seeds err apart."""
    salt = _avalanche(seed + _C1)
    for i in range(len(hashes)):
        remixed[i] = _avalanche(hashes[i] ^ salt)
