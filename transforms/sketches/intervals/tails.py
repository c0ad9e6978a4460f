"""The tails of the gamma, binomial and Skellam distributions, which every estimated row needs.

SciPy has them too, but loading it takes as long as sketching two million records. They agree with
it to nine digits. Loader, "Fast and accurate computation of binomial probabilities" (2000); Temme,
"The asymptotic expansion of the incomplete gamma functions" (1979).
"""

import math

from beam_moments.transforms.sketches.jit.compiling import kernel

_NEGLIGIBLE = 1e-17
# From this shape on, the first term of Temme's expansion is enough.
_LARGE_SHAPE = 1e5


@kernel
def _deviance(count: float, mean: float) -> float:
    """count·log(count/mean) + mean − count, without the cancellation where they are close."""
    share = (mean - count) / count
    if abs(share) > 0.1:
        return count * (share - math.log(mean / count))
    total = 0.0
    for order in range(20, 1, -1):
        total = 1 / order - share * total
    return count * share * share * total


@kernel
def _poisson(count: float, mean: float) -> float:
    """mean^count·exp(−mean)/count!, for a count that need not be whole."""
    if mean <= 0:
        return 1.0 if count == 0 else 0.0
    if count < 30:
        return math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    square = count * count
    stirling = (1 / 12 - (1 / 360 - 1 / 1260 / square) / square) / count
    return math.exp(-stirling - _deviance(count, mean)) / math.sqrt(2 * math.pi * count)


@kernel
def binomial_tail(hits: float, trials: float, chance: float, upwards: bool) -> float:
    """The chance of at least so many hits or, unless `upwards`, of at most so many."""
    # The terms are added away from the mean, where they fall.
    outwards = (hits > trials * chance) if upwards else (hits < trials * chance)
    step = 1.0 if upwards == outwards else -1.0
    at = hits if outwards else hits + step
    total = term = 0.0
    if 0 <= at <= trials:
        term = _poisson(at, trials * chance) / _poisson(trials, trials)
        term *= _poisson(trials - at, trials * (1 - chance))
    while term > _NEGLIGIBLE * total:
        total += term
        if step > 0:
            term *= (trials - at) * chance / ((at + 1) * (1 - chance))
        else:
            term *= at * (1 - chance) / ((trials - at + 1) * chance)
        at += step
    return total if outwards else 1 - total


@kernel
def skellam_tail(height: float, mean: float) -> float:
    """The chance that one Poisson count exceeds another of the same mean by `height` or more."""
    reach = 12 * math.sqrt(mean) + 40
    total = above = 0.0
    for count in range(int(mean + reach), max(int(mean - reach), 0) - 1, -1):
        above += _poisson(count + height, mean)
        total += _poisson(float(count), mean) * above
    return total


@kernel
def _gamma_tail(shape: float, x: float, upwards: bool) -> float:
    if shape >= _LARGE_SHAPE:
        deviance = _deviance(shape, x)
        eta = math.copysign(math.sqrt(2 * deviance / shape), x - shape)
        first = -1 / 3 + eta * (1 / 12 - eta * (2 / 135 - eta / 864))
        rest = first * math.exp(-deviance) / math.sqrt(2 * math.pi * shape)
        side = 1.0 if upwards else -1.0
        return math.erfc(side * eta * math.sqrt(shape / 2)) / 2 + side * rest
    if x < shape + 1:
        total, term, count = 0.0, _poisson(shape, x), shape
        while term > _NEGLIGIBLE * total:
            total += term
            count += 1
            term *= x / count
        return 1 - total if upwards else total
    # Legendre's continued fraction, by Lentz's method.
    b = x + 1 - shape
    c, d, change, i = math.inf, 1 / b, 0.0, 0
    fraction = d
    while abs(change - 1) > 1e-15:
        i += 1
        b += 2
        d = 1 / (b + i * (shape - i) * d)
        c = b + i * (shape - i) / c
        change = c * d
        fraction *= change
    above = shape * _poisson(shape, x) * fraction
    return above if upwards else 1 - above


@kernel
def gamma_quantile(shape: float, tail: float, upwards: bool) -> float:
    """The value that a gamma variable stays below or, if `upwards`, exceeds with chance `tail`.

    Newton's method on logarithms, within a bracket that is halved whenever a step would leave it.
    """
    if not 0 < shape < math.inf:
        return shape
    side = 1.0 if upwards else -1.0
    low, high = 1e-300, 2 * shape + 2000
    x = max(shape + side * math.sqrt(-shape * math.log(tail)), shape / 10, low)
    for _ in range(200):
        found = _gamma_tail(shape, x, upwards)
        if (found > tail) == upwards:
            low = x
        else:
            high = x
        slope, guess = shape * _poisson(shape, x), 0.0
        if found > 0 and slope > 0:
            guess = x * math.exp(side * math.log(found / tail) * found / slope)
        if abs(guess - x) <= 1e-13 * x:
            return guess
        x = guess if low < guess < high else math.sqrt(low) * math.sqrt(high)
    return x
