"""Removes the repeats from a batch, for the sketches that pay dearly for each key."""

import secrets

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.jit.compiling import kernel

Hashes = NDArray[np.uint64]

# The base hash is public, so keys can be made to crowd any fixed table. No result depends on this.
_SCATTER = np.uint64(secrets.randbits(64) | 1)


def total_by_key(
    hashes: Hashes, weights: Weights | None, most: int | None = None
) -> tuple[Hashes, Weights]:
    """Each different hash, in order of first appearance, and the sum of its weights.

    With `most`, it gives up as soon as it has found more hashes than that.
    """
    room = len(hashes) if most is None else min(len(hashes), most + 1)
    different, totals = np.empty(room, np.uint64), np.zeros(room)
    bits = (2 * room + 1).bit_length()
    places = np.zeros(2**bits, np.int32 if room < 2**31 else np.int64)
    found = _total(
        np.ascontiguousarray(hashes),
        np.empty(0) if weights is None else weights,
        _SCATTER,
        np.uint64(64 - bits),
        places,
        different,
        totals,
    )
    return different[:found], totals[:found]


def sorted_set(values: Hashes) -> Hashes:
    """The same as np.unique, which is many times slower on 64-bit hashes."""
    values = np.sort(values)
    first = np.ones(len(values), np.bool_)
    first[1:] = values[1:] != values[:-1]
    return values[first]


@kernel
def _total(
    hashes: Hashes,
    weights: Weights,
    scatter: np.uint64,
    shift: np.uint64,
    places: NDArray[np.signedinteger],
    different: Hashes,
    totals: Weights,
) -> int:
    found = 0
    for i in range(len(hashes)):
        slot = np.int64((hashes[i] * scatter) >> shift)
        while places[slot] and different[places[slot] - 1] != hashes[i]:
            slot = (slot + 1) & (len(places) - 1)
        if not places[slot]:
            if found == len(different):
                break
            different[found] = hashes[i]
            found += 1
            places[slot] = found
        totals[places[slot] - 1] += weights[i] if len(weights) else 1.0
    return found
