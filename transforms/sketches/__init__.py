"""Mergeable sketches of a stream of keys. Nothing here imports Beam."""

from beam_moments.transforms.sketches.base import Sketch, from_bytes
from beam_moments.transforms.sketches.count_sketch import CountSketch
from beam_moments.transforms.sketches.estimate import Estimate
from beam_moments.transforms.sketches.keys import Keys, hash_keys
from beam_moments.transforms.sketches.profile import Profile
from beam_moments.transforms.sketches.report import Report, TopKey
from beam_moments.transforms.sketches.stored import DamagedSketchError

__all__ = [
    "CountSketch",
    "DamagedSketchError",
    "Estimate",
    "Keys",
    "Profile",
    "Report",
    "Sketch",
    "TopKey",
    "from_bytes",
    "hash_keys",
]
