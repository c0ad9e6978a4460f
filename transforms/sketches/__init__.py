"""Mergeable sketches of a stream of keys. Nothing here imports Beam."""

from beam_moments.transforms.sketches.base import Sketch, from_bytes
from beam_moments.transforms.sketches.estimate import Estimate
from beam_moments.transforms.sketches.keys import Keys, hash_keys
from beam_moments.transforms.sketches.stored import DamagedSketchError

__all__ = ["DamagedSketchError", "Estimate", "Keys", "Sketch", "from_bytes", "hash_keys"]
