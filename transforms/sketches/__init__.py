"""Mergeable sketches of a stream of keys. Nothing here imports Beam."""

from beam_moments.transforms.sketches.base import Sketch, from_bytes
from beam_moments.transforms.sketches.distinct.adaptive_sample import AdaptiveSample
from beam_moments.transforms.sketches.distinct.hit_rate import HitRate
from beam_moments.transforms.sketches.distinct.hyperloglog import HyperLogLog
from beam_moments.transforms.sketches.distinct.kmv import Kmv
from beam_moments.transforms.sketches.distinct.live_keys import LiveKeys, LiveReport
from beam_moments.transforms.sketches.distinct.non_zero import NonZero
from beam_moments.transforms.sketches.distinct.pcsa import Pcsa
from beam_moments.transforms.sketches.distinct.trailing_zeros import TrailingZeros
from beam_moments.transforms.sketches.hashing.keys import Keys, hash_keys
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.moments.ams_sampler import AmsSampler
from beam_moments.transforms.sketches.moments.count_sketch import CountSketch
from beam_moments.transforms.sketches.moments.morris import Morris
from beam_moments.transforms.sketches.moments.stable import StableSketch
from beam_moments.transforms.sketches.moments.tug_of_war import TugOfWar
from beam_moments.transforms.sketches.profile.comparison import Comparison
from beam_moments.transforms.sketches.profile.report import Report, TopKey
from beam_moments.transforms.sketches.profile.sketch import Profile
from beam_moments.transforms.sketches.serde.stored import DamagedSketchError

__all__ = [
    "AdaptiveSample",
    "AmsSampler",
    "Comparison",
    "CountSketch",
    "DamagedSketchError",
    "Estimate",
    "HitRate",
    "HyperLogLog",
    "Keys",
    "Kmv",
    "LiveKeys",
    "LiveReport",
    "Morris",
    "NonZero",
    "Pcsa",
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
