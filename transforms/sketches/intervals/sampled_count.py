"""How many keys there are, given how many fell into a sample of known rate."""

import math

from beam_moments.transforms.sketches.intervals.median_of_means import smallest_size
from beam_moments.transforms.sketches.intervals.tails import binomial_tail, gamma_quantile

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

    def could_give_as_many(unseen: int) -> bool:
        return binomial_tail(hits, hits + unseen, rate, True) > tail

    def would_give_more(unseen: int) -> bool:
        return binomial_tail(hits, hits + unseen, rate, False) <= tail

    fewest = smallest_size(lambda size: could_give_as_many(size - 1)) - 1
    return sampled + fewest, sampled + smallest_size(would_give_more) - 1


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
