"""The interval of a sum over keys, against worked cases of the Poisson law."""

import math

import numpy as np
import pytest
from scipy.stats import chi2

from beam_moments.transforms.sketches.profile.digest import Digest, Shape, Total
from beam_moments.transforms.sketches.profile.heavy_keys import HeavyKeys
from beam_moments.transforms.sketches.profile.key_counts import heavy_counts
from beam_moments.transforms.sketches.profile.key_sample import KeySample
from beam_moments.transforms.sketches.profile.moment_sums import KeySums, gamma_margins


def sums(total, heavy=(), floor=9.0):
    """Half of the keys are sampled, and 20 of those are seen, twice each."""
    hashes, lower, upper = np.array(heavy, float).reshape(-1, 3).T
    summary = Digest.empty(Shape(20, 16, 0))._replace(
        total=Total(total, 0.0, 1.0),
        sample=KeySample(np.arange(20, dtype=np.uint64), np.full(20, 2.0), 2**63),
        heavy=HeavyKeys(hashes.astype(np.uint64), lower, upper, floor),
    )
    counts = heavy_counts(summary)
    return KeySums(summary, counts.value, counts)


@pytest.mark.parametrize("seen", [0, 1, 10])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_equal_terms_get_the_exact_interval_of_a_poisson_count(seen, confidence):
    below, above = gamma_margins(np.array([7.0]), np.array([seen]), 7.0, 1.0, confidence)
    lower = chi2.ppf((1 - confidence) / 2, 2 * seen) / 2 if seen else 0
    upper = chi2.ppf((1 + confidence) / 2, 2 * seen + 2) / 2
    assert (seen - below / 7, seen + above / 7) == pytest.approx((lower, upper))


def test_a_kind_of_key_that_no_rung_saw_may_still_be_there():
    # None of the keys above 5 was sampled. At a rate of a half, that leaves room for 2·ln 40.
    found = sums(80).estimate(lambda counts: 1.0 * (counts > 5), 0.95)
    assert (found.value, found.lower) == (0, 0)
    assert found.upper == pytest.approx(2 * math.log(40))


def test_a_falling_function_allows_for_an_unseen_key_at_its_dip():
    found = sums(80).estimate(lambda counts: -1.0 * (counts == 1), 0.95, dip=1)
    assert (found.lower, found.upper) == pytest.approx((-2 * math.log(40), 0))


def test_a_sampled_key_stands_for_as_many_as_its_rate_says():
    # 40 keys, with a variance of 20 · 2² · (1 − 1/2): a gamma law of shape 40 and scale 1.
    found = sums(80).estimate(np.sign, 0.95)
    assert (found.value, found.lower) == pytest.approx((40, chi2.ppf(0.025, 80) / 2))


def test_the_sampled_part_is_scaled_to_add_up_to_the_total():
    assert sums(88).estimate(np.square, 0.95).value == pytest.approx(44 * 2**2)


def test_a_surely_heavy_key_starts_at_its_lower_bound_and_keeps_both_in_the_interval():
    alone = sums(80).estimate(np.square, 0.95)
    found = sums(180, [(2**63 + 2**20, 100, 109)]).estimate(np.square, 0.95)
    assert (found.value, found.lower, found.upper) == pytest.approx(
        (alone.value + 100**2, alone.lower + 100**2, alone.upper + 109**2)
    )
