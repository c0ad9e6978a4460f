"""Predicts the busiest partition's load, were records hashed by a field."""

from collections.abc import Sequence

import numpy as np

# How many of the top keys are worth placing one by one.
PLACED_KEYS = 256
_TRIALS, _MOST_CELLS = 2_000, 2_000_000


def expected_load(top: Sequence[float], f1: float, f2: float, partitions: int) -> float:
    """Returns the busiest partition's load over the mean, averaged over hash functions.

    Each trial places the `top` (largest) counts at random. The other keys are replaced by equal
    ones with the same F1 and F2, which gives each partition the same mean and variance.
    """
    random, counts = np.random.default_rng(0), np.array(top, float)
    trials = max(min(_TRIALS, _MOST_CELLS // partitions), 4)
    loads = np.zeros((trials, partitions))
    if (rest := f1 - counts.sum()) >= 1:
        size = np.clip((f2 - counts @ counts) / rest, 1, counts.min(initial=rest))
        keys = max(round(rest / size), 1)
        even = np.full(partitions, 1 / partitions)
        loads += rest / keys * random.multinomial(keys, even, trials)
    for count in counts:
        loads[np.arange(trials), random.integers(partitions, size=trials)] += count
    return float(loads.max(axis=1).mean() * partitions / f1)
