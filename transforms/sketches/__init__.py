"""Mergeable sketches of a stream of keys. Nothing here imports Beam."""

from beam_moments.transforms.sketches.adaptive_sample import AdaptiveSample
from beam_moments.transforms.sketches.ams_sampler import AmsSampler
from beam_moments.transforms.sketches.base import Sketch, from_bytes
from beam_moments.transforms.sketches.count_sketch import CountSketch
from beam_moments.transforms.sketches.estimate import Estimate
from beam_moments.transforms.sketches.hit_rate import HitRate
from beam_moments.transforms.sketches.hyperloglog import HyperLogLog
from beam_moments.transforms.sketches.keys import Keys, hash_keys
from beam_moments.transforms.sketches.kmv import Kmv
from beam_moments.transforms.sketches.morris import Morris
from beam_moments.transforms.sketches.profile import Profile
from beam_moments.transforms.sketches.report import Report, TopKey
from beam_moments.transforms.sketches.stable import StableSketch
from beam_moments.transforms.sketches.stored import DamagedSketchError
from beam_moments.transforms.sketches.trailing_zeros import TrailingZeros
from beam_moments.transforms.sketches.tug_of_war import TugOfWar

__all__ = [
    "AdaptiveSample",
    "AmsSampler",
    "CountSketch",
    "DamagedSketchError",
    "Estimate",
    "HitRate",
    "HyperLogLog",
    "Keys",
    "Kmv",
    "Morris",
    "Profile",
    "Report",
    "Sketch",
    "StableSketch",
    "TopKey",
    "TrailingZeros",
    "TugOfWar",
    "from_bytes",
    "hash_keys",
]
