"""Measures the errors and intervals of a default Profile, fed as a streaming job feeds it.

Each trial cuts a stream into partial sketches of 2,000 records, stores and reads each, merges them
in 16 shards, stores and reads the shards, and merges those. The truth comes from exact counting.

    python -m benchmarks.profile_accuracy [--records N] [--seeds N]
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beam_moments.transforms.sketches import Estimate, Profile, Report, from_bytes, hash_keys

PARTIAL_RECORDS = 2000
SHARDS = 16
MEASURES = ("f0", "f2", "f3", "f_inf", "entropy")
# The 95th percentile of the error must stay below these: shares of the truth, but bits of entropy.
TARGETS = {"f0": 0.03, "f2": 0.03, "f3": 0.05, "entropy": 0.1}

Stream = Callable[[np.random.Generator, int], np.ndarray]


def _zipf(exponent: float, records_per_key: int = 10) -> Stream:
    def draw(random: np.random.Generator, records: int) -> np.ndarray:
        shares = np.arange(1.0, records // records_per_key + 1) ** -exponent
        counts = random.multinomial(records, shares / shares.sum())
        return random.permutation(np.repeat(np.arange(len(counts)), counts))

    return draw


def _planted(random: np.random.Generator, records: int) -> np.ndarray:
    keys = np.arange(records)
    keys[random.choice(records, 1000, replace=False)] = 0
    return keys


STREAMS: dict[str, Stream] = {
    "flat": _zipf(0.0),
    "Zipf 0.5": _zipf(0.5),
    "Zipf 0.5, sparse": _zipf(0.5, records_per_key=1),
    "Zipf 0.8": _zipf(0.8),
    "Zipf 1.1": _zipf(1.1),
    "Zipf 1.5": _zipf(1.5),
    "planted": _planted,
}


@dataclass(frozen=True)
class Outcome:
    error: float
    width: float
    covered: bool


def true_values(counts: np.ndarray) -> dict[str, float]:
    values, repeats = np.unique(counts[counts > 0], return_counts=True)
    pairs = list(zip(values.tolist(), repeats.tolist(), strict=True))
    truth = {f"f{k}": sum(count**k * keys for count, keys in pairs) for k in range(4)}
    shares = values / truth["f1"]
    entropy = -math.fsum(repeats * shares * np.log2(shares))
    return {**truth, "f_inf": pairs[-1][0], "entropy": entropy}


def streamed_report(stream: np.ndarray, seed: int) -> Report:
    keys, merged = hash_keys(stream), Profile(seed=seed)
    for first in range(0, SHARDS * PARTIAL_RECORDS, PARTIAL_RECORDS):
        shard = Profile(seed=seed)
        for start in range(first, len(keys), SHARDS * PARTIAL_RECORDS):
            partial = Profile(seed=seed)
            partial.update(keys[start : start + PARTIAL_RECORDS])
            shard.merge(from_bytes(partial.to_bytes()))
        merged.merge(from_bytes(shard.to_bytes()))
    return merged.estimate()


def trial(stream_name: str, records: int, seed: int) -> dict[str, Outcome]:
    stream = STREAMS[stream_name](np.random.default_rng(seed), records)
    truth, report = true_values(np.bincount(stream)), streamed_report(stream, seed)
    return {
        name: _outcome(getattr(report, name), truth[name], 1 if name == "entropy" else truth[name])
        for name in MEASURES
    }


def _outcome(estimate: Estimate, truth: float, unit: float) -> Outcome:
    error, width = abs(estimate.value - truth), estimate.upper - estimate.lower
    return Outcome(error / unit, width / unit, estimate.lower <= truth <= estimate.upper)


def _cell(name: str, outcomes: list[Outcome]) -> str:
    error = np.quantile([outcome.error for outcome in outcomes], 0.95)
    width = np.median([outcome.width for outcome in outcomes])
    covered = np.mean([outcome.covered for outcome in outcomes])
    layout = ".3f" if name == "entropy" else ".1%"
    return f"{error:{layout}} / {width:{layout}} / {covered:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=10_000_000)
    parser.add_argument("--seeds", type=int, default=40)
    options = parser.parse_args()
    print("95th percentile of the error / median width of the 95% interval / coverage\n")
    print("| Stream | F0 | F2 | F3 | F∞ | Entropy, bits |\n|---|---|---|---|---|---|")
    for stream in STREAMS:
        trials = [trial(stream, options.records, seed) for seed in range(options.seeds)]
        cells = [_cell(name, [outcomes[name] for outcomes in trials]) for name in MEASURES]
        print("|", " | ".join([stream, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
