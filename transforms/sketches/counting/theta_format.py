"""The compact theta format of Apache DataSketches: version 3 is written, 3 and 4 are read.

A sketch there is a threshold θ and the keys' 63-bit hashes below it, as in Kmv.
"""

import struct

import numpy as np

from beam_moments.transforms.sketches.base import check_size
from beam_moments.transforms.sketches.hashing.repeats import Hashes
from beam_moments.transforms.sketches.serde.stored import DamagedSketchError, Reader

FULL_RANGE = 2**63 - 1

_COMPACT_FAMILY = 3
_BIG_ENDIAN, _READ_ONLY, _EMPTY, _COMPACT, _ORDERED = 0x01, 0x02, 0x04, 0x08, 0x10
_SEED_HASH = 0x93CC  # Of DataSketches' default seed, 9001.
_UNPACKED_AT_ONCE = 2**16


def write_theta(hashes: Hashes, theta: int) -> bytes:
    hashes = hashes[hashes != 0]  # There, zero marks an empty slot.
    words = 3 if theta < FULL_RANGE else 2 if len(hashes) > 1 else 1
    flags = _READ_ONLY | _COMPACT | _ORDERED | (_EMPTY if words == 1 and not len(hashes) else 0)
    preamble = struct.pack(
        "<BBBxxBHI4xQ", words, 3, _COMPACT_FAMILY, flags, _SEED_HASH, len(hashes), theta
    )
    return b"".join([preamble[: 8 * words], hashes.tobytes()])


def read_theta(data: bytes | bytearray | memoryview) -> tuple[Hashes, int]:
    """The hashes, ascending, and θ."""
    body = Reader(memoryview(data).cast("B"))
    words, version, family, bits, count_bytes, flags, seed_hash = body.numbers("6BH")
    if family != _COMPACT_FAMILY or version not in (3, 4):
        raise DamagedSketchError(
            f"not a compact theta sketch of version 3 or 4: found family {family}, version "
            f"{version}; call compact() on an updatable sketch before serialising it"
        )
    body.require(not flags & _BIG_ENDIAN, "it is marked big-endian")
    body.require(1 <= words <= (3 if version == 3 else 2), f"a preamble of {words} words")
    if flags & _EMPTY:
        rest = bytes(body.raw(8 * (words - 1)))
        body.require(not any(rest[:4]) and not body.remaining, "it is marked empty but is not")
        return np.empty(0, np.uint64), FULL_RANGE
    if seed_hash != _SEED_HASH:
        raise DamagedSketchError(
            f"the theta sketch was built with another seed: its seed hash is {seed_hash:#06x}, "
            f"and that of the default seed, 9001, is {_SEED_HASH:#06x}"
        )
    if version == 3:
        count = body.numbers("I4x")[0] if words > 1 else 1
        theta = body.numbers("Q")[0] if words == 3 else FULL_RANGE
        hashes = body.array(np.uint64, count)
        if not flags & _ORDERED:
            hashes.sort()
    else:
        theta = body.numbers("Q")[0] if words == 2 else FULL_RANGE
        body.require(count_bytes <= 4, f"a count of {count_bytes} bytes")
        hashes = _unpack(body, int.from_bytes(body.raw(count_bytes), "little"), bits)
    body.require(not body.remaining, f"{body.remaining} bytes follow its end")
    body.require(0 < theta <= FULL_RANGE, f"θ is {theta}")
    body.require((hashes[1:] > hashes[:-1]).all(), "its hashes repeat or are out of order")
    body.require(not len(hashes) or 0 < hashes[0] <= hashes[-1] < theta, "a hash is not below θ")
    return hashes, theta


def _unpack(body: Reader, count: int, bits: int) -> Hashes:
    """Version 4's hashes: their differences, `bits` each, most significant bit first."""
    body.require(1 <= bits <= 63, f"entries of {bits} bits")
    packed = body.array(np.uint8, (count * bits + 7) // 8)
    check_size(f"a theta sketch of {count:,} hashes", 8 * count)
    places = np.uint64(1) << np.arange(bits - 1, -1, -1, dtype=np.uint64)
    steps = np.empty(count, np.uint64)
    for start in range(0, count, _UNPACKED_AT_ONCE):
        part = steps[start : start + _UNPACKED_AT_ONCE]
        digits = np.unpackbits(packed[start * bits // 8 :], count=len(part) * bits)
        part[:] = digits.reshape(-1, bits) @ places
    # A sum that wraps round comes out smaller than the one before, which the caller refuses.
    return np.cumsum(steps)
