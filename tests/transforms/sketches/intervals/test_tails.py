"""The compiled tails, and what is built on them, against SciPy."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

from beam_moments.transforms.sketches.intervals.median_of_means import allowed_group_failure
from beam_moments.transforms.sketches.intervals.sampled_count import population_bounds
from beam_moments.transforms.sketches.intervals.tails import (
    binomial_tail,
    gamma_quantile,
    skellam_tail,
)

TAILS = (1e-30, 1e-16, 1e-9, 1e-4, 0.0125, 0.025, 0.3, 0.5, 0.8)


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-290)


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1, 1.5, 2, 29.9, 30, 517.3, 8192, 99_999, 1e5, 1e6])
def test_gamma_quantiles(shape):
    for tail in TAILS:
        assert gamma_quantile(float(shape), tail, False) == close(special.gammaincinv(shape, tail))
        assert gamma_quantile(float(shape), tail, True) == close(special.gammainccinv(shape, tail))


@pytest.mark.parametrize("shape", [1e12, 1e18, 2.0**199])
def test_a_huge_gamma_is_normal(shape):
    for tail, side in itertools.product(TAILS, (-1, 1)):
        expected = shape - side * special.ndtri(tail) * math.sqrt(shape)
        assert gamma_quantile(shape, tail, side > 0) == pytest.approx(expected, rel=1e-12, abs=50)


def test_a_gamma_of_no_shape_is_zero():
    assert gamma_quantile(0.0, 0.025, True) == gamma_quantile(0.0, 0.025, False) == 0


def test_binomial_tails():
    random = np.random.default_rng(1)
    for _ in range(3000):
        trials = int(10 ** random.uniform(0, 6))
        chance = 10 ** random.uniform(-6, 0)
        chance = 1 - chance if random.random() < 0.3 else chance
        deviation = 1 + math.sqrt(trials * chance * (1 - chance))
        hits = int(np.clip(trials * chance + 4 * deviation * random.normal(), 0, trials))
        given = float(hits), float(trials), chance
        assert binomial_tail(*given, True) == close(stats.binom.sf(hits - 1, trials, chance))
        assert binomial_tail(*given, False) == close(stats.binom.cdf(hits, trials, chance))


@pytest.mark.parametrize("mean", [1e-20, 1e-3, 0.4, 7.0, 300.0, 80_000.0])
def test_skellam_tails(mean):
    for height in range(1, 9):
        expected = special.chndtr(2 * mean, 2 * height, 2 * mean)
        assert skellam_tail(float(height), mean) == close(expected)


@pytest.mark.parametrize("groups", [1, 2, 5, 64, 1023])
def test_the_failure_allowed_to_a_group(groups):
    half = (groups + 1) // 2
    for tail in TAILS:
        expected = special.betaincinv(half, groups - half + 1, tail)
        assert allowed_group_failure(tail, groups) == close(expected)


@pytest.mark.parametrize("sampled", [0, 1, 16, 8192, 500_000])
@pytest.mark.parametrize("rate", [2e-9, 1e-5, 0.03, 0.5, 0.999999])
def test_population_bounds_are_the_last_that_could_give_the_sample(sampled, rate):
    least, most = population_bounds(sampled, rate, 0.025)
    # Past a billion, neighbouring populations differ by less than rounding does.
    step = 1 + most // 10**9
    assert stats.binom.sf(sampled - 1, least + step - 1, rate) > 0.025
    assert least == sampled or stats.binom.sf(sampled - 1, least - step, rate) <= 0.025
    assert stats.binom.cdf(sampled, most - step + 1, rate) > 0.025
    assert stats.binom.cdf(sampled, most + step, rate) <= 0.025
