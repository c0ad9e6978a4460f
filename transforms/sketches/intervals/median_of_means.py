"""Median of means: sizes and intervals.

Averaging `copies` estimates divides their variance by `copies`. The median of `groups` such means
is too high (or too low) only if half of them are, which is a binomial tail. The functions here use
that tail exactly.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.tails import (
    binomial_tail,
    gamma_quantile,
    skellam_tail,
)

# Past this no size fits in memory, and the search for one may stop.
_LARGEST_SIZE = 2**200
_COPIES_TO_SHOW_VARIANCE = 64
_ROUNDING = 1e-12
# At this rate the steps are as good as normal.
_MOST_STEPS = math.exp(12)


def median_failure(group_failure: float, groups: int) -> float:
    """The chance that at least half of the groups fail, each with the given chance."""
    from scipy.special import betainc

    half = (groups + 1) // 2
    return float(betainc(half, groups - half + 1, min(group_failure, 1.0)))


@lru_cache(maxsize=256)
def allowed_group_failure(failure: float, groups: int) -> float:
    """The inverse of median_failure."""
    half, trials = float((groups + 1) // 2), float(groups)
    return _crossing(lambda chance: binomial_tail(half, trials, chance, True) > failure, 1.0)


def _crossing(exceeds: Callable[[float], bool], most: float) -> float:
    """The greatest positive value at which something that rises has not yet passed its mark."""
    low, high = 1e-150, most
    while low < (middle := math.sqrt(low * high)) < high:
        low, high = (low, middle) if exceeds(middle) else (middle, high)
    return low


def smallest_size(suffices: Callable[[int], bool], least: int = 1) -> int:
    """The least size that suffices, given that all larger ones do."""
    too_small, size = least - 1, least
    while size < _LARGEST_SIZE and not suffices(size):
        too_small, size = size, 2 * size
    while size - too_small > 1:
        middle = (too_small + size) // 2
        too_small, size = (too_small, middle) if suffices(middle) else (middle, size)
    return size


def cheapest_shape(copies_needed: Callable[[int], int]) -> tuple[int, int]:
    """The (copies, groups) of least product, given the copies that each odd `groups` needs."""
    best, groups = (copies_needed(1), 1), 3
    # The product has one minimum, apart from rounding, so look only a little way past the best.
    while groups <= best[1] + 6:
        copies = copies_needed(groups)
        if copies * groups < best[0] * best[1]:
            best = copies, groups
        groups += 2
    return best


def textbook_groups(delta: float, group_failure: float) -> int:
    """The fewest groups whose median fails with chance δ, for a paper's chance of failure."""
    return 2 * smallest_size(lambda n: median_failure(group_failure, 2 * n - 1) <= delta) - 1


def second_moment_shape(epsilon: float, delta: float, *, collisions: bool) -> tuple[int, int]:
    """(copies or width, groups) with which a sum of squared counters meets (ε, δ) on any stream.

    `collisions` is true for CountSketch and false for tug of war; see _deviations.
    """

    def copies_needed(groups: int) -> int:
        tail = allowed_group_failure(delta / 2, groups)
        return smallest_size(lambda copies: max(_deviations(copies, tail, collisions)) <= epsilon)

    return cheapest_shape(copies_needed)


def counters_estimate(
    counters: NDArray[np.float64], confidence: float, *, collisions: bool
) -> Estimate:
    """F2 from the counters of a CountSketch or a tug of war, a row for each group."""
    return counters_estimator(counters, collisions=collisions)(confidence)


def counters_estimator(
    counters: NDArray[np.float64], *, collisions: bool
) -> Callable[[float], Estimate]:
    """The same, for any confidence.

    A group's variance is really 2·(F2² − F4)/copies, far less than its bound where one key
    dominates. Given enough counters to show that, the interval is narrowed to match.
    """
    groups, copies = counters.shape
    squares = np.square(counters)
    sums = squares.sum(axis=1)
    narrowing = 1.0
    if copies >= _COPIES_TO_SHOW_VARIANCE and sums.all():
        squares /= sums[:, None]
        concentration = np.einsum("ij,ij->i", squares, squares)
        if not collisions:
            narrowing = (copies * concentration.mean() - 1) / 2 * (1 + 4 / math.sqrt(squares.size))
        elif groups >= 3:
            # A row in which heavy keys collide takes them for one, so believe the flattest row.
            narrowing = 1 - concentration.min()
    return partial(
        second_moment_estimate,
        sums if collisions else sums / copies,
        copies,
        collisions=collisions,
        spread=math.sqrt(min(1.0, max(narrowing, 0.0) + _ROUNDING)),
    )


def second_moment_estimate(
    means: ArrayLike, copies: int, confidence: float, *, collisions: bool, spread: float = 1.0
) -> Estimate:
    """F2 from each group's unbiased estimate, whose variance is at most 2·(spread·F2)²/copies.

    The upper bound is infinite where there are too few copies to give one.
    """
    groups, value = np.size(means), _median(means)
    below, above = _median_deviations(copies, groups, confidence, collisions)
    upper = value / (1 - spread * below) if below < 1 else math.inf
    return Estimate(value, value / (1 + spread * above), upper)


def inner_product_estimate(
    means: ArrayLike,
    left: Estimate,
    right: Estimate,
    copies: int,
    confidence: float,
    *,
    collisions: bool,
) -> Estimate:
    """Σ f(x)·g(x) from each group's unbiased estimate and the two sides' F2.

    A group's variance is at most (F2(f)·F2(g) + (Σ f·g)²)/copies.
    """
    groups, value = np.size(means), _median(means)
    if left.upper == 0 or right.upper == 0:
        return Estimate(value, value, value, left.exact or right.exact)
    deviation = max(_median_deviations(copies, groups, confidence, collisions))
    norms = math.sqrt(left.upper) * math.sqrt(right.upper)
    largest = min(norms, abs(value) + deviation * norms)
    margin = deviation * math.hypot(norms, largest) / math.sqrt(2)
    return Estimate(value, value - margin, value + margin, False)


def _median(means: ArrayLike) -> float:
    """np.median is slow on a few numbers, and loads numpy's masked arrays."""
    ordered = np.sort(np.asarray(means, np.float64), axis=None)
    lower, upper = ordered.item((len(ordered) - 1) // 2), ordered.item(len(ordered) // 2)
    return float(lower if lower == upper else (lower + upper) / 2)


@lru_cache(maxsize=256)
def _median_deviations(
    copies: int, groups: int, confidence: float, collisions: bool
) -> tuple[float, float]:
    return _deviations(copies, allowed_group_failure((1 - confidence) / 2, groups), collisions)


def _deviations(copies: int, tail: float, collisions: bool) -> tuple[float, float]:
    """How far below and above F2, as shares of it, one group falls with chance `tail` each.

    With many keys a group is chi-squared. With few it moves in steps, which can be worse: steps
    of about 2/copies for tug of war, and for CountSketch a step for each pair of keys that share
    a counter.
    """
    half = copies / 2
    below = 1 - gamma_quantile(half, tail, False) / half + 2 / copies
    above = gamma_quantile(half, tail, True) / half - 1 + 2 / copies
    steps = _collision_quantile(tail) * math.sqrt(2 / copies) if collisions else 0.0
    return max(below, steps), max(above, steps)


@lru_cache(maxsize=256)
def _collision_quantile(tail: float) -> float:
    """The worst quantile, in standard deviations, of a Poisson number of equal steps up or down.

    That sum is Skellam distributed. For each height, bisect for the rate at which it is reached
    with chance `tail`; the standard deviation is the rate's square root.
    """
    return max(
        height / math.sqrt(_crossing(partial(_steps_reach, height, tail), _MOST_STEPS))
        for height in range(1, 9)
    )


def _steps_reach(height: int, chance: float, rate: float) -> bool:
    """Whether, with half of this rate each way, `height` more steps go up with such a chance."""
    return skellam_tail(float(height), rate / 2) >= chance
