"""Σ g(count) over all keys, from a Profile's heavy keys, levels and key sample.

Every key climbs a ladder. It adds g of its count among the heavy keys, or nothing. Then each level
that knows better adds the change in g, divided by that level's sampling rate. The last rung, the
key sample, is exact, so the sum is unbiased however rough the levels are.

The interval takes the keys that are surely heavy at their hard bounds, since the ladder may have
sampled none of the few that matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import find
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.tails import gamma_quantile
from beam_moments.transforms.sketches.profile.digest import Digest
from beam_moments.transforms.sketches.profile.key_counts import Counts
from beam_moments.transforms.sketches.profile.key_sample import HASH_RANGE
from beam_moments.transforms.sketches.profile.limits import stretched

OfCounts = Callable[[Floats], Floats]


class _Steps(NamedTuple):
    """Each time that a level knew better: for which key, and one over the sampling rate."""

    keys: NDArray[np.int64]
    before: Floats
    after: Floats
    weights: Floats


class KeySums:
    def __init__(self, summary: Digest, start: Floats, bounds: Counts) -> None:
        """`start` and `bounds` are of the heavy keys. `start` must not draw on the levels."""
        heavy, samples = summary.heavy, summary.samples()
        sure = heavy.lower > heavy.floor
        self._sure = np.flatnonzero(sure)
        self._sure_counts = bounds._replace(value=start).take(self._sure)
        self._other_counts = start[~sure]
        self._rates = np.array([bound / HASH_RANGE for _, bound in samples])
        self._floors = np.array([keys.floor for keys in (heavy, *summary.levels)])

        steps, hashes, known = [], heavy.hashes, start
        for (level, _), rate in zip(samples, self._rates, strict=True):
            keys = find(level.hashes, hashes)
            new = keys < 0
            keys[new] = np.arange(len(hashes), len(hashes) + np.count_nonzero(new))
            hashes = np.concatenate([hashes, level.hashes[new]])
            known = np.concatenate([known, np.zeros(len(hashes) - len(known))])
            before = known[keys]
            known[keys] = after = np.clip(before, level.lower, level.upper)
            moved = np.flatnonzero(after != before)
            steps.append((keys[moved], before[moved], after[moved], np.full(len(moved), 1 / rate)))
        self._steps = _Steps(*map(np.concatenate, zip(*steps, strict=True)))
        self._key_count = len(hashes)
        # Most keys start from nothing, and g(0) is 0.
        self._known = np.flatnonzero(self._steps.before != 0)
        self._known_counts = self._steps.before[self._known]
        self._of_others = np.flatnonzero(
            ~np.append(sure, False)[np.minimum(self._steps.keys, len(sure))]
        )

        # Scaling the sampled part so that the counts add up to F1 cancels most of its noise.
        of_sure, terms = self._parts(lambda counts: counts)
        rest = max(summary.total.value - of_sure.value - float(self._other_counts.sum()), 0.0)
        self._sampled = float(terms.sum())
        self._scale = rest / self._sampled if self._sampled > 0 else 1.0

    def estimate(self, g: OfCounts, confidence: float, dip: float = 0.0) -> Estimate:
        """g(0) is 0, and g falls until the count `dip` and never after it."""
        of_sure, terms = self._parts(g)
        # A key that no rung has seen is at most the floor of the rung before.
        unseen_rise = float((g(self._floors) / self._rates).max(initial=0))
        unseen_fall = float((-g(np.minimum(self._floors, dip)) / self._rates).max(initial=0))
        unsampled = 1 - float(self._rates[-1])
        rises = gamma_margins(np.maximum(terms, 0), unseen_rise, unsampled, confidence)
        falls = gamma_margins(-terms[terms < 0], unseen_fall, unsampled, confidence)
        start, sampled = float(g(self._other_counts).sum()), float(terms.sum())
        return stretched(
            Estimate(
                of_sure.value + start + self._scale * sampled,
                of_sure.lower + start + sampled - math.hypot(rises[0], falls[1]),
                of_sure.upper + start + sampled + math.hypot(rises[1], falls[0]),
            )
        )

    def sampled_mean(self, g: OfCounts) -> float | None:
        """The sampled part of Σ g(count), for each record in that part. None if there is none."""
        if self._sampled <= 0:
            return None
        return float(self._changes(g)[self._of_others].sum()) / self._sampled

    def slope(self, g: OfCounts, other: OfCounts) -> float:
        """The sampling error to expect in the sum of g, for each unit of it in that of `other`."""
        ours, theirs = self._terms(g), self._terms(other)
        spread = float((theirs * theirs).sum())
        return float((ours * theirs).sum()) / spread if spread else 0.0

    def _parts(self, g: OfCounts) -> tuple[Estimate, Floats]:
        """The sum over the surely heavy keys, and each other key's sampled term."""
        terms = self._terms(g)
        start, lower, upper = (float(g(counts).sum()) for counts in self._sure_counts)
        value = min(max(start + float(terms[self._sure].sum()), lower), upper)
        terms[self._sure] = 0
        return Estimate(value, lower, upper), terms

    def _terms(self, g: OfCounts) -> Floats:
        """Each key's sampled contribution. Its steps are added up first: they come together."""
        terms = np.bincount(self._steps.keys, self._changes(g), self._key_count)
        return terms.astype(np.float64, copy=False)

    def _changes(self, g: OfCounts) -> Floats:
        changes = g(self._steps.after).copy()
        changes[self._known] -= g(self._known_counts)
        changes *= self._steps.weights
        return changes


def gamma_margins(
    terms: Floats, unseen: float, unsampled_share: float, confidence: float
) -> tuple[float, float]:
    """How far below and above a sum of rare, unequal terms its mean may lie.

    The upper side allows for one more term, of size `unseen`.
    Fay and Feuer, "Confidence intervals for directly standardized rates" (1997).
    """
    unit = max(float(terms.max(initial=0)), unseen)
    if not 0 < unit < math.inf:
        return 0.0, unit
    terms, unseen, tail = terms / unit, unseen / unit, (1 - confidence) / 2
    total, variance = float(terms.sum()), unsampled_share * float((terms * terms).sum())
    lower = upper = total
    if total > 0 and variance > 0:
        lower = variance / total * gamma_quantile(total * total / variance, tail, False)
    mean, variance = total + unseen, variance + unseen * unseen
    if mean > 0 and variance > 0:
        upper = variance / mean * gamma_quantile(mean * mean / variance, tail, True)
    return max(total - lower, 0.0) * unit, max(upper - total, 0.0) * unit
