"""The total size of all keys, given the sizes of those that fell into a sample of known rate.

Sizes are skewed, so a normal interval is too short. This is the gamma interval of Fay and Feuer,
"Confidence intervals for directly standardized rates" (1997), for the keys outside the sample. Its
upper end allows for one more key of the largest size.
"""

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.tails import gamma_quantile


def total_behind(
    sizes: NDArray[np.float64], rate: float, cap: float, excess: float, confidence: float
) -> Estimate:
    """Among all the keys, the parts of sizes above `cap` must add up to `excess` at most."""
    tail, seen = (1 - confidence) / 2, float(sizes.sum())
    capped = np.minimum(sizes, cap)
    total, squares = float(capped.sum()), float(capped @ capped)
    lower, upper = seen, max(total + excess, seen)
    if total:
        shape, scale = (1 - rate) * total**2 / squares, squares / total / rate
        # Less one key, since the keys outside the sample are whole and may be none.
        lower += max(0.0, scale * gamma_quantile(shape, tail, False) - squares / total)
    if cap:
        total, squares = total + cap, squares + cap**2
        shape, scale = (1 - rate) * total**2 / squares, squares / total / rate
        # And one more, for the key whose hash ends the sample.
        upper += max(0.0, scale * gamma_quantile(shape, tail, True)) + cap
    value = min(seen / rate, upper)
    return Estimate(value, min(lower, value), upper)
