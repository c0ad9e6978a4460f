"""Profile.repeats, against exact counting."""

import numpy as np
import pytest

from beam_moments.transforms.sketches import Profile

KEYS = 20_000
# How many keys come again, and how often.
SHAPES = [(0, 0), (5, 1), (100, 1), (3, 2000), (40, 8), (KEYS, 1), (KEYS, 4)]


def sketched(keys, parts, seed):
    whole = Profile(sample=256, heavy=128, seed=seed)
    for part in np.array_split(np.random.default_rng(seed).permutation(keys), parts):
        own = Profile(sample=256, heavy=128, seed=seed)
        own.update(part)
        whole.merge(Profile.from_bytes(own.to_bytes()))
    return whole


@pytest.mark.parametrize("keys", [0, 3, 1000])
def test_it_is_exact_while_the_profile_is(keys):
    profile = Profile()
    profile.update(np.repeat(np.arange(keys), 3))
    assert (profile.repeats().value, profile.repeats().exact) == (2 * keys, True)


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize(("repeated", "times"), SHAPES)
def test_the_interval_holds_and_is_narrower_than_that_of_f0(repeated, times, parts):
    keys = np.append(np.arange(KEYS), np.repeat(np.arange(repeated), times))
    found = [sketched(keys, parts, seed).repeats() for seed in range(20)]
    assert sum(each.lower <= repeated * times <= each.upper for each in found) >= 18
    assert all(0 <= each.lower <= each.value <= each.upper and not each.exact for each in found)
    assert np.median([each.upper - each.lower for each in found]) < 4 * KEYS / 256**0.5


def test_a_sample_without_repeats_does_not_rule_them_out():
    keys = np.append(np.arange(KEYS), np.arange(20))
    blind = [e for seed in range(10) if not (e := sketched(keys, 5, seed).repeats()).value]
    assert blind
    assert all(each.upper >= 20 for each in blind)


@pytest.mark.parametrize("keys", [3, 1000])
def test_fractional_counts_have_no_repeats(keys):
    profile = Profile(sample=256, heavy=128)
    profile.update(np.arange(keys), np.full(keys, 1.5))
    with pytest.raises(ValueError, match="fractional weights"):
        profile.repeats()
