"""Distinct keys by our sketches, Apache DataSketches and Beam, against the bytes each stores."""

from collections.abc import Callable
from dataclasses import dataclass

import datasketches
import numpy as np
from apache_beam import coders
from apache_beam.transforms.stats import ApproximateUniqueCombineFn

from beam_moments.transforms.sketches import AdaptiveSample, HyperLogLog, Kmv

KEYS = 10_000
# Each is given about this many bytes.
BUDGETS = (512, 2048, 8192)

Shards = list[list[int]]


@dataclass(frozen=True)
class PeerPoint:
    name: str
    budget: int
    stored_bytes: int
    trials: int
    error: float


def _ours(build: Callable) -> Callable:
    def measure(shards: Shards, budget: int) -> tuple[float, int]:
        merged = build(budget)
        for shard in shards:
            part = build(budget)
            part.update(shard)
            merged.merge(part)
        return merged.estimate().value, len(merged.to_bytes())

    return measure


def _filled(sketch, shard: list[int]):
    for key in shard:
        sketch.update(key)
    return sketch


def _their_hll(shards: Shards, budget: int) -> tuple[float, int]:
    bits, kind = budget.bit_length(), datasketches.tgt_hll_type.HLL_4
    union = datasketches.hll_union(bits)
    for shard in shards:
        union.update(_filled(datasketches.hll_sketch(bits, kind), shard))
    merged = union.get_result(kind)
    return merged.get_estimate(), len(merged.serialize_compact())


def _their_theta(shards: Shards, budget: int) -> tuple[float, int]:
    bits = (budget // 8).bit_length() - 1
    union = datasketches.theta_union(bits)
    for shard in shards:
        union.update(_filled(datasketches.update_theta_sketch(bits), shard))
    merged = union.get_result()
    return merged.get_estimate(), len(merged.serialize())


def _beam(shards: Shards, budget: int) -> tuple[float, int]:
    """Its state has no stored form but a pickle, so it is charged 8 bytes a hash."""
    fn = ApproximateUniqueCombineFn(budget // 8, coders.VarIntCoder())
    parts = [fn.add_inputs(fn.create_accumulator(), shard) for shard in shards]
    return fn.extract_output(fn.merge_accumulators(parts)), budget


_CONTENDERS = {
    "HyperLogLog": _ours(lambda budget: HyperLogLog(registers=2 * budget)),
    "DataSketches HLL_4": _their_hll,
    "AdaptiveSample": _ours(lambda budget: AdaptiveSample(capacity=budget // 4)),
    "Kmv": _ours(lambda budget: Kmv(k=budget // 8)),
    "DataSketches theta": _their_theta,
    "Beam ApproximateUnique": _beam,
}


def compare_with_peers(trials: int) -> list[PeerPoint]:
    """All see the same consecutive integers, new in each trial, in two shards that are merged."""
    points = []
    for name, measure in _CONTENDERS.items():
        for budget in BUDGETS:
            results = []
            for trial in range(trials):
                keys = list(range(trial * KEYS, (trial + 1) * KEYS))
                results.append(measure([keys[: KEYS // 2], keys[KEYS // 2 :]], budget))
            values, sizes = np.array(results).T
            error = float(np.sqrt(np.mean((values / KEYS - 1) ** 2)))
            points.append(PeerPoint(name, budget, round(sizes.mean()), trials, error))
    return points
