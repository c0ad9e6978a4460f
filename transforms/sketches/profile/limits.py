"""Keeps an answer possible, given the answers that were settled before it.

A limit is an Estimate too: what follows from the earlier answers' values, and the least and the
most that follow from their bounds. Values are held to values and bounds to bounds. So the values
fit together, and no bound is one that the other intervals rule out.
"""

from collections.abc import Callable

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.jit.compiling import kernel

Limit = Estimate | float


def rising(formula: Callable[..., float], *inputs: Limit) -> Estimate:
    """A formula of estimates that never falls as one of them rises."""
    parts = [
        (each.value, each.lower, each.upper) if isinstance(each, Estimate) else (each,) * 3
        for each in inputs
    ]
    value, lower, upper = (formula(*numbers) for numbers in zip(*parts, strict=True))
    return Estimate(value, lower, upper)


def falling(formula: Callable[[float], float], estimate: Estimate) -> Estimate:
    return Estimate(formula(estimate.value), formula(estimate.upper), formula(estimate.lower))


def within(estimate: Estimate, least: Limit, most: Limit) -> Estimate:
    """Where rounding makes the limits cross, `most` prevails."""
    return stretched(rising(lambda x, low, high: min(max(x, low), high), estimate, least, most))


def stretched(estimate: Estimate) -> Estimate:
    """With bounds that hold the value."""
    value = estimate.value
    return Estimate(value, min(estimate.lower, value), max(estimate.upper, value))


def widened(estimate: Estimate, share: float) -> Estimate:
    return Estimate(estimate.value, estimate.lower / (1 + share), estimate.upper * (1 + share))


def flattest_sum(
    g: Callable[[Floats], Floats], total: float, keys: float, busiest: Floats
) -> float:
    """Σ g(count) of the most even stream with this total and these keys, some at least so busy.

    No such stream has a smaller sum of a convex g, or a greater sum of a concave one.
    `busiest` is in falling order.
    """
    counts = np.empty(len(busiest) + 1)
    above = _level_out(float(total), float(keys), busiest, counts)
    terms = g(counts[: above + 1])
    return float(terms[:-1].sum()) + (float(terms[-1]) * (keys - above) if terms[-1] else 0.0)


@kernel
def _level_out(total: float, keys: float, busiest: Floats, counts: Floats) -> int:
    """Writes the counts that stand above the level of the rest, and then that level."""
    above = 0
    while True:
        counts[above] = max(total, 0.0) / (keys - above)
        if above == len(busiest) or above + 1 >= keys or busiest[above] <= counts[above]:
            return above
        counts[above] = busiest[above]
        total -= busiest[above]
        above += 1
