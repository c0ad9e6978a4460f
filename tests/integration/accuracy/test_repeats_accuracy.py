"""Profile.repeats at its default size, against exact counting. With -s it prints the figures."""

import numpy as np
import pytest

from beam_moments.transforms.sketches import Profile

SEEDS, KEYS = 100, 400_000


def again(keys, repeated, times=1):
    return np.append(np.arange(keys), np.repeat(np.arange(repeated), times))


def zipf(exponent):
    shares = np.arange(1.0, KEYS + 1) ** -exponent
    counts = np.random.default_rng(0).multinomial(KEYS, shares / shares.sum())
    return np.repeat(np.arange(KEYS), counts)


# Each has its records, and the number of parts that are stored apart and merged.
STREAMS = {
    "no duplicates": lambda: (again(KEYS, 0), 1),
    "5 among a million": lambda: (again(1_000_000, 5), 1),
    "100 duplicates": lambda: (again(KEYS, 100), 1),
    "0.5% duplicates": lambda: (again(KEYS, 2000), 1),
    "0.5% duplicates, 24 parts": lambda: (again(KEYS, 2000), 24),
    "30 keys 61 times each, 24 parts": lambda: (again(KEYS, 30, 60), 24),
    "3 very hot keys": lambda: (again(KEYS, 3, 20_000), 1),
    "every key twice": lambda: (again(KEYS // 2, KEYS // 2), 1),
    "Zipf 0.5": lambda: (zipf(0.5), 1),
    "Zipf 1.1, 8 parts": lambda: (zipf(1.1), 8),
}


@pytest.mark.parametrize("name", STREAMS)
def test_the_interval_holds(name):
    keys, parts = STREAMS[name]()
    keys = np.random.default_rng(0).permutation(keys)
    truth, found = len(keys) - np.count_nonzero(np.bincount(keys)), []
    for seed in range(SEEDS):
        whole = Profile(seed=seed)
        for part in np.array_split(keys, parts):
            own = Profile(seed=seed)
            own.update(part)
            whole.merge(Profile.from_bytes(own.to_bytes()))
        repeats = whole.repeats()
        found.append((repeats.value, repeats.lower, repeats.upper))
    value, lower, upper = np.array(found).T
    held, error = np.mean((lower <= truth) & (truth <= upper)), np.mean((value - truth) ** 2) ** 0.5
    usual = f"{np.median(lower):,.0f} to {np.median(upper):,.0f}"
    print(f"\n| {name} | {truth:,} | {error:,.0f} | {usual} | {held:.0%} |")
    assert held >= 0.9
