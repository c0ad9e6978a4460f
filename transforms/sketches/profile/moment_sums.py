"""Σ g(count) over all keys, from a Profile's heavy keys, levels and key sample.

Each heavy key adds g of its count. Then each level that has a better count for a key adds the
change in g, divided by that level's sampling rate. These lists are called rungs. The last, the key
sample, is exact, so the sum is unbiased however rough the levels are. The sampled part is then
scaled so that the same sum with g(f) = f equals F1.

The interval uses the hard bounds of the keys that are surely heavy, because the levels may have
sampled none of the few that matter. To those it adds a gamma interval for the sampled part, which
allows for one unseen key of the largest count that the floors permit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import Hashes
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.tails import gamma_quantile
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.profile.digest import Digest
from beam_moments.transforms.sketches.profile.key_counts import Counts
from beam_moments.transforms.sketches.profile.key_sample import HASH_RANGE
from beam_moments.transforms.sketches.profile.limits import stretched

OfCounts = Callable[[Floats], Floats]

_SHARED_COUNTS = 256


class _Steps(NamedTuple):
    """The levels' corrections: the key, its count before and after, and 1 / the sampling rate."""

    keys: NDArray[np.int64]
    before: Floats
    after: Floats
    weights: Floats


class KeySums:
    """Estimates sums over keys. Keys with the same single step to a small count share a term."""

    def __init__(self, summary: Digest, start: Floats, bounds: Counts) -> None:
        """`start` and `bounds` are the heavy keys' counts. `start` must not use the levels."""
        heavy, samples = summary.heavy, summary.samples()
        sure = heavy.lower > heavy.floor
        self._sure_counts = bounds._replace(value=start).take(np.flatnonzero(sure))
        self._other_counts = start[~sure]
        self._rates = np.array([bound / HASH_RANGE for _, bound in samples])
        self._floors = np.array([keys.floor for keys in (heavy, *summary.levels)])

        rungs = [heavy._replace(lower=start, upper=start), *(keys for keys, _ in samples)]
        hashes, lower, upper = (np.concatenate([rung[part] for rung in rungs]) for part in range(3))
        edges = np.cumsum([0, *(len(rung.hashes) for rung in rungs)])
        room = len(hashes)
        steps = _Steps(np.empty(room, np.int64), np.empty(room), np.empty(room), np.empty(room))
        repeats, self._sure = np.empty(room), np.empty(len(self._sure_counts.value), np.int64)
        scratch = edges.copy(), np.full((len(rungs), _SHARED_COUNTS), -1)
        count, keys = _climb(
            hashes, lower, upper, edges, self._rates, sure, scratch, *steps, repeats, self._sure
        )
        self._steps = _Steps._make(part[:count] for part in steps)
        # How many keys each term stands for.
        self._repeats = repeats[:keys]

        # Scaling the sampled part so that the counts add up to F1 cancels most of its noise.
        of_sure, terms = self._parts(lambda counts: counts)
        rest = max(summary.total.value - of_sure.value - float(self._other_counts.sum()), 0.0)
        self._sampled = self._total(terms)
        self._scale = rest / self._sampled if self._sampled > 0 else 1.0

    def estimate(self, g: OfCounts, confidence: float, dip: float = 0.0) -> Estimate:
        """Estimates Σ g(count). g(0) must be 0, and g may decrease only up to the count `dip`."""
        of_sure, terms = self._parts(g)
        # A key that no rung has seen is at most the floor of the rung before.
        unseen_rise = float((g(self._floors) / self._rates).max(initial=0))
        unseen_fall = float((-g(np.minimum(self._floors, dip)) / self._rates).max(initial=0))
        unsampled = 1 - float(self._rates[-1])
        rises, falls = (
            gamma_margins(np.maximum(side, 0), self._repeats, unseen, unsampled, confidence)
            for side, unseen in ((terms, unseen_rise), (-terms, unseen_fall))
        )
        start, sampled = float(g(self._other_counts).sum()), self._total(terms)
        return stretched(
            Estimate(
                of_sure.value + start + self._scale * sampled,
                of_sure.lower + start + sampled - math.hypot(rises[0], falls[1]),
                of_sure.upper + start + sampled + math.hypot(rises[1], falls[0]),
            )
        )

    def sampled_mean(self, g: OfCounts) -> float | None:
        """Returns the sampled part of Σ g(count) per record, or None if that part is empty."""
        if self._sampled <= 0:
            return None
        terms = self._terms(g)
        terms[self._sure] = 0
        return self._total(terms) / self._sampled

    def slope(self, g: OfCounts, other: OfCounts) -> float:
        """Returns the regression slope of the sampling error in Σ g on that in Σ `other`."""
        ours, theirs = self._terms(g), self._terms(other)
        spread = self._total(theirs * theirs)
        return self._total(ours * theirs) / spread if spread else 0.0

    def _parts(self, g: OfCounts) -> tuple[Estimate, Floats]:
        """Returns the sum over the surely heavy keys, and each other key's sampled term."""
        terms = self._terms(g)
        start, lower, upper = (float(g(counts).sum()) for counts in self._sure_counts)
        value = min(max(start + float(terms[self._sure].sum()), lower), upper)
        terms[self._sure] = 0
        return Estimate(value, lower, upper), terms

    def _terms(self, g: OfCounts) -> Floats:
        """Returns each key's sampled term. Its steps are added up, as they are not independent."""
        keys, before, after, weights = self._steps
        terms = np.bincount(keys, (g(after) - g(before)) * weights, len(self._repeats))
        return terms.astype(np.float64, copy=False)

    def _total(self, terms: Floats) -> float:
        return float((terms * self._repeats).sum())


@kernel
def _climb(
    hashes: Hashes,
    lower: Floats,
    upper: Floats,
    edges: NDArray[np.int64],
    rates: Floats,
    sure: NDArray[np.bool_],
    scratch: tuple[NDArray[np.int64], NDArray[np.int64]],
    keys: NDArray[np.int64],
    before: Floats,
    after: Floats,
    weights: Floats,
    repeats: Floats,
    sure_keys: NDArray[np.int64],
) -> tuple[int, int]:
    """Walks the heavy keys and the rungs, which lie between `edges`, together in order of hash.

    Fills the arrays from `keys` on. Returns how many steps, and how many terms, there are.
    """
    # For each rung and small count, `shared` has the term of the keys whose only step is to there.
    lists, (places, shared) = len(edges) - 1, scratch
    steps = terms = sures = 0
    while True:
        least, any_left = np.uint64(0), False
        for rung in range(lists):
            if places[rung] < edges[rung + 1] and (not any_left or hashes[places[rung]] < least):
                least, any_left = hashes[places[rung]], True
        if not any_left:
            return steps, terms
        count, first, last_rung, is_sure = 0.0, steps, 0, False
        for rung in range(lists):
            at = places[rung]
            if at == edges[rung + 1] or hashes[at] != least:
                continue
            places[rung] += 1
            better = min(max(count, lower[at]), upper[at])
            if rung == 0:
                is_sure = sure[at]
            elif better != count:
                keys[steps], before[steps], after[steps] = terms, count, better
                weights[steps], last_rung = 1 / rates[rung - 1], rung
                steps += 1
            count = better
        if is_sure:
            sure_keys[sures] = terms
            sures += 1
        elif steps == first:
            continue
        elif steps == first + 1 and before[first] == 0 and count < _SHARED_COUNTS:
            whole = int(count)
            if whole == count and shared[last_rung, whole] >= 0:
                repeats[shared[last_rung, whole]] += 1
                steps = first
                continue
            if whole == count:
                shared[last_rung, whole] = terms
        repeats[terms] = 1
        terms += 1


def gamma_margins(
    terms: Floats, repeats: Floats, unseen: float, unsampled_share: float, confidence: float
) -> tuple[float, float]:
    """Returns the margins below and above a sum of sampled terms, each taken `repeats` times.

    The upper side allows for one more term, of size `unseen`.
    Fay and Feuer, "Confidence intervals for directly standardized rates" (1997).
    """
    unit = max(float(terms.max(initial=0)), unseen)
    if not 0 < unit < math.inf:
        return 0.0, unit
    terms, unseen, tail = terms / unit, unseen / unit, (1 - confidence) / 2
    sums = terms * repeats
    total, variance = float(sums.sum()), unsampled_share * float((sums * terms).sum())
    lower = upper = total
    if total > 0 and variance > 0:
        lower = variance / total * gamma_quantile(total * total / variance, tail, False)
    mean, variance = total + unseen, variance + unseen * unseen
    if mean > 0 and variance > 0:
        upper = variance / mean * gamma_quantile(mean * mean / variance, tail, True)
    return max(total - lower, 0.0) * unit, max(upper - total, 0.0) * unit
