"""How many keys there are, given how many fell into a sample of known rate."""

import math

from beam_moments.transforms.sketches.intervals.tails import binomial_tail, gamma_quantile
from beam_moments.transforms.sketches.jit.compiling import kernel

# Below this rate the binomial is Poisson to nine digits.
_RARE = 1e-9


def population_bounds(sampled: int, rate: float, tail: float) -> tuple[float, float]:
    """The least and greatest populations that give `sampled` with a chance above `tail`.

    This inverts the binomial distribution itself, so it holds for a sample of any size.
    """
    hits = float(sampled)
    if rate >= 1:
        return sampled, sampled
    if rate < _RARE:
        least = gamma_quantile(hits, tail, False) / rate if sampled else 0.0
        return least, gamma_quantile(hits + 1, tail, True) / rate

    fewest = _first_trials(hits, rate, tail, True)
    return int(fewest), int(_first_trials(hits, rate, tail, False)) - 1


@kernel
def _first_trials(hits: float, rate: float, tail: float, upwards: bool) -> float:
    """The fewest trials at which the upward tail passes `tail`, or the other no longer does."""
    too_few, enough = hits - 1, 2 * (hits + 1000) // rate
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if not too_few < middle < enough:
            break
        if (binomial_tail(hits, middle, rate, upwards) > tail) == upwards:
            enough = middle
        else:
            too_few = middle
    return enough


def share_bounds(hits: int, trials: int, tail: float) -> tuple[float, float]:
    """Clopper and Pearson's bounds on the chance of a hit."""
    from scipy.special import betainccinv, betaincinv

    lower = float(betaincinv(hits, trials - hits + 1, tail)) if hits else 0.0
    upper = float(betainccinv(hits + 1, trials - hits, tail)) if hits < trials else 1.0
    return lower, upper


def sampled_share_bounds(hits: int, sampled: int, rate: float, tail: float) -> tuple[float, float]:
    """Bounds on a share of the whole population, which narrow as the sample nears all of it."""
    share, one_key = hits / sampled, rate / sampled
    lower, upper = share_bounds(hits, sampled, tail)
    unseen = math.sqrt(1 - rate)
    return (
        max(0.0, share - max(unseen * (share - lower), one_key)),
        min(1.0, share + max(unseen * (upper - share), one_key)),
    )
