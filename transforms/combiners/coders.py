"""Encodes sketches for shuffles and for a runner's state."""

import struct
from enum import Enum
from typing import Any

from apache_beam import coders

from beam_moments.transforms.sketches import Profile, Sketch, from_bytes
from beam_moments.transforms.sketches.catalogue import SKETCHES

# A snapshot lacks a Profile's count of missing keys, so if that is known it goes first, marked.
_MARK, _SKIPPED = b"m", struct.Struct("<cQ?")


class NoSketch(Enum):
    """The accumulator of a merge that has had inputs, all of them None."""

    ONLY_NONE = b"n"


def encode_sketch(sketch: Sketch[Any]) -> bytes:
    if isinstance(sketch, Profile) and sketch._skipped:
        return _SKIPPED.pack(_MARK, *sketch._skipped) + sketch.snapshot()
    return sketch.snapshot()


def decode_sketch(encoded: bytes) -> Sketch[Any]:
    if encoded[:1] != _MARK:
        return from_bytes(encoded)
    profile = Profile.from_bytes(encoded[_SKIPPED.size :])
    profile._skipped = _SKIPPED.unpack_from(encoded)[1:]
    return profile


class SketchCoder(coders.Coder):
    """Encodes any kind of sketch as its snapshot, and None as no bytes."""

    def encode(self, value: Sketch[Any] | NoSketch | None) -> bytes:
        if value is None:
            return b""
        return value.value if isinstance(value, NoSketch) else encode_sketch(value)

    def decode(self, encoded: bytes) -> Sketch[Any] | NoSketch | None:
        if len(encoded) > 1:
            return decode_sketch(encoded)
        return NoSketch(encoded) if encoded else None

    def estimate_size(self, value: Sketch[Any] | NoSketch | None) -> int:
        """Returns the size in memory, or Beam would encode a sketch to sample its size."""
        return value.nbytes if isinstance(value, Sketch) else 0

    def to_type_hint(self) -> type:
        return Sketch


for _sketch_type in (Sketch, *SKETCHES.values()):
    coders.registry.register_coder(_sketch_type, SketchCoder)
