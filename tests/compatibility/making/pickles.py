"""Pickles of all that is public, and of the accumulator that a runner may pickle."""

import math
import pickle
from base64 import b64encode

import apache_beam as beam

from beam_moments import transforms
from beam_moments.transforms import sketches
from tests.compatibility.inputs import KEYS, SOME_BROKERS, compacted_log
from tests.compatibility.making.sketches import kinds
from tests.compatibility.releases import SECOND, since

_rows = []


def make(release):
    values = {
        "names": {
            n: getattr(m, n)
            for m in (transforms, sketches)
            for n in m.__all__
            if n != "FrequencyMoments" or since(SECOND, release)
        },
        "keys": sketches.hash_keys([*KEYS, None]),
        "sampler with g": _fed(sketches.AmsSampler(g=math.log1p)),
        "report": _fed(sketches.Profile()).estimate(),
        "sized fn": transforms.CountSketchFn.for_error(0.1, 0.05, weighted=True),
        "partial fn": transforms.ProfileFn().partial(),
        "merge fn": transforms.MergeFn(),
        "globally": transforms.FrequencyMoments.Globally(),
        "per key": transforms.FrequencyMoments.PerKey(transforms.KmvFn()),
        "ams moment": transforms.AmsMoment(order=3),
        "source": transforms.ReadKafkaBatches("pickled", SOME_BROKERS, window=60, columns=["key"]),
        "sink": transforms.WriteToKafka("pickled-out", SOME_BROKERS),
    }
    for name, parameters in kinds().items():
        fn = getattr(transforms, name.replace("StableSketch", "Stable") + "Fn")(**parameters)
        sketch, accumulator = _fed(getattr(sketches, name)(**parameters)), fn.create_accumulator()
        for element in [(0, sketch)] if name == "AmsSampler" else KEYS:
            accumulator = fn.add_input(accumulator, element)
        values[name] = sketch, fn, accumulator, fn.get_accumulator_coder()
    if since(SECOND, release):
        values |= _of_records() | _of_live_keys()
    return {name: b64encode(pickle.dumps(value)).decode() for name, value in values.items()}


def _of_records():
    with beam.Pipeline("FnApiRunner") as pipeline:
        records = pipeline | beam.Create([{"user": key} for key in KEYS])
        records | transforms.FrequencyMoments.Of("user", keep_sketches=True) | beam.Map(_keep)
    return {
        "row": _rows.pop(),
        "decode fields": transforms.DecodeFields("user", "page", "bytes"),
        "of": transforms.FrequencyMoments.Of("user", by="page", weight="bytes"),
    }


def _keep(row):
    _rows.append(row)


def _of_live_keys():
    sketch, fn = sketches.LiveKeys(), transforms.LiveKeysFn()
    sketch.update(*compacted_log(6))
    accumulator = fn.create_accumulator()
    for record in zip(*compacted_log(6), strict=True):
        accumulator = fn.add_input(accumulator, record)
    return {
        "LiveKeys": (sketch, fn, accumulator, fn.get_accumulator_coder()),
        "live report": sketch.estimate(),
    }


def _fed(sketch):
    sketch.update(KEYS)
    return sketch
