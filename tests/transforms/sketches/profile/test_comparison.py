import math
from itertools import product

import numpy as np
import pytest

from beam_moments.transforms.sketches import Estimate, Profile, hash_keys
from beam_moments.transforms.sketches.profile.comparison import Comparison, MovedKey
from tests.transforms.sketches.streams import T, counts_of, covers, fed, flat, least_successes, zipf

TINY = {"sample": 64, "heavy": 32}
PAIRS = {
    "half shared": (flat(4000, 2), flat(4000, 2) + 2000),
    "the same": (flat(3000), flat(3000)),
    "disjoint": (flat(3000), flat(5000) + 3000),
    "a subset": (zipf(0, 1200, 2000), np.append(flat(3000), flat(900))),
    "few shared": (flat(3000), flat(3000) + 2980),
    "skewed": (zipf(1.1, 9000, 9000), zipf(1.1, 9000, 9000, seed=1) ^ 1),
    "exact and estimated": (flat(200, 3) - 80, zipf(0.4, 3000, 9000)),
    "estimated and exact": (flat(400), flat(200) + 300),
    "empty and estimated": (flat(0), flat(3000)),
}


def test_small_profiles_are_compared_exactly():
    def moved(key, before, after):
        return MovedKey(key, *map(Estimate.exactly, (before, after, after - before)))

    comparison = fed(Profile(), T).compare(fed(Profile(), list("bbcccccde")), top=2)
    assert comparison == Comparison(
        *map(Estimate.exactly, (2, 2, 1, 2 / 5, 9)),
        [moved("c", 1, 5), moved("a", 3, 0)],
        [moved("d", 0, 1), moved("e", 0, 1)],
    )


@pytest.mark.parametrize("new_weight", [1, 0.3])
@pytest.mark.parametrize("old_keys", [40, 600])
def test_only_keys_that_the_first_stream_lacks_are_listed_as_new(old_keys, new_weight):
    old, new = ([f"{kind}{n}" for n in range(old_keys)] for kind in ("old", "new"))
    # These were too rare to be listed before, so they look like new ones.
    risen = old[:12]
    after = fed(Profile(sample=256, heavy=64), old + risen * 50)
    after.update(new[:40] * 20, [new_weight] * 800)
    found = fed(Profile(sample=256, heavy=64), old).compare(after, top=8)
    assert {each.key for each in found.moved} <= set(risen)
    assert len(found.new_keys) == 8 and {each.key for each in found.new_keys} <= set(new)
    assert all(each.before.upper == 0 for each in found.new_keys)


def test_an_exact_join_is_right_beyond_64_bits():
    profile = fed(Profile(), ["a"], [2**70 + 1])
    assert profile.compare(profile).join_size == Estimate.exactly((2**70 + 1) ** 2)


def test_two_empty_profiles_are_alike():
    assert Profile().compare(Profile()) == Comparison(*map(Estimate.exactly, (0, 0, 0, 1, 0)), [])


def test_unlike_profiles_are_refused():
    with pytest.raises(ValueError, match=r"cannot compare.*seed=9001.*seed=1"):
        Profile().compare(Profile(seed=1))


def test_a_new_hot_key_and_a_vanished_one_lead_the_moved_keys():
    before = fed(Profile(), [*range(100_000), *["gone"] * 900])
    after = fed(Profile(), [*["hot"] * 2000, *range(100_000)])
    hot, gone = before.compare(after).moved
    assert (hot.key, gone.key) == ("hot", "gone")
    assert (hot.change.value, gone.change.value) == pytest.approx((2000, -900), abs=3)


def test_a_few_keys_that_the_other_sample_misses_are_not_called_lost():
    few, many = fed(Profile(**TINY), flat(5)), fed(Profile(**TINY), flat(20_000))
    assert min(hash_keys(flat(5)).hashes) > np.sort(hash_keys(flat(20_000)).hashes)[64]
    found = few.compare(many)
    assert found.shared == found.lost == Estimate(2.5, 0, 5)


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_when_no_sampled_key_is_shared_a_few_others_may_be(confidence):
    sides = hash_keys(np.arange(2000)), hash_keys(np.arange(2000, 4000))
    rate = min(int(np.sort(keys.hashes)[64]) for keys in sides) / 2**64
    a, b = (fed(Profile(**TINY), keys) for keys in sides)
    # The most keys that all go unsampled with a chance of half the risk.
    most = math.floor(math.log((1 - confidence) / 2) / math.log(1 - rate))
    assert a.compare(b, confidence).shared == Estimate(0, 0, most)


def test_each_record_that_matches_one_of_many_keys_counts_once_in_the_join():
    records = zipf(1.0, 20_000, 8000)
    found = Profile.compare(
        fed(Profile(sample=256, heavy=128), records),
        fed(Profile(sample=256, heavy=128), flat(20_000)),
    )
    assert found.join_size.value == pytest.approx(8000)
    assert found.join_size.lower >= found.shared.lower > 0


def test_the_join_scales_what_the_samples_show_by_their_rate():
    # Only the samples show that a key's two counts go together: unrelated, the join is 160,000.
    keys, parameters = np.arange(40_000), {"sample": 4096, "heavy": 16}
    a = fed(Profile(**parameters), keys, 1 + 2 * (keys % 2))
    b = fed(Profile(**parameters), keys, 1 + 2 * (keys % 2) + (keys % 1000 == 0) * 4)
    assert a.compare(b).join_size.value == pytest.approx(200_160, rel=0.05)


def test_keys_that_came_late_move_by_their_counts_and_not_by_the_floor():
    before = fed(Profile(**TINY), np.arange(4000))
    after = fed(Profile(**TINY), np.append(np.arange(4000), -1 - flat(5, 30)))
    moved = before.compare(after).moved
    assert [(key.before.value, key.after.value) for key in moved] == [(0, 30)] * 5


def test_intervals_cover_and_the_bounds_of_moved_keys_always_hold():
    # Every trial has a seed of its own, so that they can be pooled.
    cases, each = list(product(PAIRS, [1, 0.1])), 40
    covered = np.array(
        [times_covered(*case, range(i * each, (i + 1) * each)) for i, case in enumerate(cases)]
    )
    assert covered.min() >= least_successes(each, 0.95), covered
    assert covered.sum(axis=0).min() >= least_successes(each * len(cases), 0.95), covered


def times_covered(name, weight, seeds):
    a, b = map(counts_of, PAIRS[name])
    shared = a.keys() & b.keys()
    truths = {
        "shared": len(shared),
        "new": len(b) - len(shared),
        "lost": len(a) - len(shared),
        "jaccard": len(shared) / len(a.keys() | b.keys()),
        "join_size": sum(a[key] * b[key] for key in shared) * weight**2,
    }
    covered, streams = dict.fromkeys(truths, 0), [hash_keys(keys) for keys in PAIRS[name]]
    for seed in seeds:
        profiles = (
            fed(Profile(sample=256, heavy=128, seed=seed), keys, np.full(len(keys), weight))
            for keys in streams
        )
        comparison = Profile.compare(*profiles)
        for measure, truth in truths.items():
            estimate = getattr(comparison, measure)
            assert 0 <= estimate.lower <= estimate.value <= estimate.upper
            covered[measure] += covers(estimate, truth)
        for entry in comparison.moved:
            before, after = a[int(entry.key)] * weight, b[int(entry.key)] * weight
            assert covers(entry.before, before)
            assert covers(entry.after, after)
            assert covers(entry.change, after - before)
            assert not covers(entry.change, 0)
    return list(covered.values())
