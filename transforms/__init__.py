"""Beam transforms that estimate frequency moments.

Names are imported on first use, so that the `sketches` package below loads without Beam.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from beam_moments.transforms import old_paths

if TYPE_CHECKING:
    from beam_moments.transforms.changes.detect_changes import DetectChanges
    from beam_moments.transforms.combiners.ams_moment import AmsMoment
    from beam_moments.transforms.combiners.combine_fn import MergeFn
    from beam_moments.transforms.combiners.named_fns import (
        AdaptiveSampleFn,
        AmsSamplerFn,
        CountSketchFn,
        HitRateFn,
        HyperLogLogFn,
        KmvFn,
        LiveKeysFn,
        MorrisFn,
        NonZeroFn,
        PcsaFn,
        ProfileFn,
        StableFn,
        TrailingZerosFn,
        TugOfWarFn,
    )
    from beam_moments.transforms.decoding.decode_fields import DecodeFields
    from beam_moments.transforms.kafka import KafkaAccessError, ReadKafkaBatches, WriteToKafka
    from beam_moments.transforms.monitor.kafka_moments import KafkaMoments
    from beam_moments.transforms.rows.beam.frequency_moments import FrequencyMoments
    from beam_moments.transforms.rows.beam.moments_fn import MomentsFn
    from beam_moments.transforms.rows.beam.moments_row import BusyKey, MomentsRow
    from beam_moments.transforms.sketches import Estimate, LiveReport, Report

__all__ = [
    "AdaptiveSampleFn",
    "AmsMoment",
    "AmsSamplerFn",
    "BusyKey",
    "CountSketchFn",
    "DecodeFields",
    "DetectChanges",
    "Estimate",
    "FrequencyMoments",
    "HitRateFn",
    "HyperLogLogFn",
    "KafkaAccessError",
    "KafkaMoments",
    "KmvFn",
    "LiveKeysFn",
    "LiveReport",
    "MergeFn",
    "MomentsFn",
    "MomentsRow",
    "MorrisFn",
    "NonZeroFn",
    "PcsaFn",
    "ProfileFn",
    "ReadKafkaBatches",
    "Report",
    "StableFn",
    "TrailingZerosFn",
    "TugOfWarFn",
    "WriteToKafka",
]

old_paths.install()

# Every other name is in named_fns.
_MODULES = {
    "AmsMoment": "combiners.ams_moment",
    "BusyKey": "rows.beam.moments_row",
    "DecodeFields": "decoding.decode_fields",
    "DetectChanges": "changes.detect_changes",
    "Estimate": "sketches",
    "FrequencyMoments": "rows.beam.frequency_moments",
    "KafkaAccessError": "kafka",
    "KafkaMoments": "monitor.kafka_moments",
    "LiveReport": "sketches",
    "MergeFn": "combiners.combine_fn",
    "MomentsFn": "rows.beam.moments_fn",
    "MomentsRow": "rows.beam.moments_row",
    "ReadKafkaBatches": "kafka",
    "Report": "sketches",
    "WriteToKafka": "kafka",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _MODULES.get(name, "combiners.named_fns")
        return getattr(import_module(f"{__name__}.{module}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
