"""Clamps an answer to what the answers computed before it allow.

A limit is itself an Estimate: its value comes from the earlier answers' values, and its bounds from
their bounds. Values are clamped by values and bounds by bounds. So the values are consistent, and
no interval includes what the other intervals rule out.
"""

from collections.abc import Callable

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.jit.compiling import kernel

Limit = Estimate | float


def rising(formula: Callable[..., float], *inputs: Limit) -> Estimate:
    """Applies a formula to the inputs' values and bounds. It must not decrease in any input."""
    parts = [
        (each.value, each.lower, each.upper) if isinstance(each, Estimate) else (each,) * 3
        for each in inputs
    ]
    value, lower, upper = (formula(*numbers) for numbers in zip(*parts, strict=True))
    return Estimate(value, lower, upper)


def falling(formula: Callable[[float], float], estimate: Estimate) -> Estimate:
    return Estimate(formula(estimate.value), formula(estimate.upper), formula(estimate.lower))


def within(estimate: Estimate, least: Limit, most: Limit) -> Estimate:
    """Clamps an estimate between two limits. If rounding makes them cross, `most` wins."""
    return stretched(rising(lambda x, low, high: min(max(x, low), high), estimate, least, most))


def stretched(estimate: Estimate) -> Estimate:
    """Widens the bounds, if needed, to include the value."""
    value = estimate.value
    return Estimate(value, min(estimate.lower, value), max(estimate.upper, value))


def widened(estimate: Estimate, share: float) -> Estimate:
    return Estimate(estimate.value, estimate.lower / (1 + share), estimate.upper * (1 + share))


def flattest_sum(
    g: Callable[[Floats], Floats], total: float, keys: float, busiest: Floats
) -> float:
    """Returns Σ g(count) for the most even stream with this total, keys and busiest counts.

    No such stream has a smaller sum of a convex g, or a greater sum of a concave one.
    `busiest` has lower bounds on the largest counts, in descending order.
    """
    counts = np.empty(len(busiest) + 1)
    above = _level_out(float(total), float(keys), busiest, counts)
    terms = g(counts[: above + 1])
    return float(terms[:-1].sum()) + (float(terms[-1]) * (keys - above) if terms[-1] else 0.0)


@kernel
def _level_out(total: float, keys: float, busiest: Floats, counts: Floats) -> int:
    """Writes the counts above the mean of the rest, then that mean. Returns how many are above."""
    above = 0
    while True:
        counts[above] = max(total, 0.0) / (keys - above)
        if above == len(busiest) or above + 1 >= keys or busiest[above] <= counts[above]:
            return above
        counts[above] = busiest[above]
        total -= busiest[above]
        above += 1
