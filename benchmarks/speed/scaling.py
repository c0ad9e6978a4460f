"""What a reader sends through the shuffle, and what merging it costs: the figures for sizing."""

import time
from collections.abc import Iterator

import numpy as np

from beam_moments.transforms.sketches import Profile, from_bytes
from benchmarks.speed import data
from benchmarks.speed.results import Result

_BUNDLE = 1_000_000


def measure(rounds: int) -> Iterator[Result]:
    for shape, ids in (
        ("Zipf", data.zipf_ids(10 * _BUNDLE)),
        ("all distinct", np.arange(10 * _BUNDLE)),
    ):
        partials = []
        for part in np.split(ids, 10):
            sketch = Profile()
            sketch.update(data.as_keys(part))
            partials.append(sketch.snapshot())
        costs = []
        for _ in range(rounds + 1):
            state, began = partials[0], time.perf_counter()
            # As on Flink: read the state, merge one partial, write the state.
            for stored in partials[1:]:
                merged = from_bytes(state)
                merged.merge(from_bytes(stored))
                state = merged.snapshot()
            costs.append(1000 * (time.perf_counter() - began) / (len(partials) - 1))
        yield Result(
            f"a partial sketch of {_BUNDLE:,} records, {shape}",
            [len(p) / 1e6 for p in partials],
            " MB",
        )
        yield Result("merging it into stored state", costs[1:], " ms")
