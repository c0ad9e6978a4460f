"""A Profile's answers once it has seen more keys than it counts exactly.

They are computed from the most certain to the least: F1, the busiest keys, F0, F2, and then the
rest. Each is clamped to what the earlier ones allow. The flattest stream is the one with the
report's F0, F1 and 100 busiest keys, whose other keys are all alike.

- F∞ is the first top key's count, and at most what the other sampled keys leave of F1.
- F0 is at least F1/F∞, and at most the busiest keys plus one key for each other record. These
  limits apply only when nearly all keys have the same count.
- F2 is at least that of the flattest stream, and at most F1·F∞.
- F3 is at least that of the flattest stream and F2²/F1, and at most F2·F∞.
- The effective keys lie between 1 and F0.
- The entropy is at least log2 of the effective keys, and at most that of the flattest stream.

F2 is estimated twice: by the sum over keys, which is tighter on skewed streams, and by the
CountSketch. Its interval is their overlap, stretched to hold the value. The CountSketch's
correction to F2 is also applied to higher moments, scaled by regression.
"""

import math
import sys
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import find
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import counters_estimator
from beam_moments.transforms.sketches.profile.digest import STORED_ROUNDING, Digest
from beam_moments.transforms.sketches.profile.key_counts import (
    LEADING_KEYS,
    CountIndex,
    Counts,
    greatest,
    heavy_counts,
    listed_bounds,
    narrowed,
)
from beam_moments.transforms.sketches.profile.limits import (
    falling,
    flattest_sum,
    rising,
    stretched,
    widened,
    within,
)
from beam_moments.transforms.sketches.profile.moment_sums import KeySums, OfCounts
from beam_moments.transforms.sketches.profile.report import FRACTIONAL_REPEATS, Report, TopKey

# An allowance for rounding in sums of floats.
_SUM_ROUNDING = 1e-12
# The square of a smaller count loses digits to underflow.
_UNDERFLOW = 1e-140


class _SecondMoment(NamedTuple):
    # F2 in the units of `_powers(2)`.
    scaled: Estimate
    # How far the CountSketch moved that from the sum over keys.
    correction: float
    # F2/F1: the count of a record's key, on average over the records.
    mean_count: Estimate


class EstimatedAnswers:
    def __init__(self, summary: Digest) -> None:
        self._summary = summary
        heavy, total = summary.heavy, summary.total
        self._f1 = total.value
        self._rounding = STORED_ROUNDING if total.rounded else _SUM_ROUNDING
        # Whole counts use 1, because their recorded minimum depends on the order of merging.
        self._least = 1.0 if total.whole_counts else total.least_count
        self._start = heavy_counts(summary)
        self._counts = narrowed(summary, heavy.hashes, self._start)
        self._sure = np.flatnonzero(self._counts.lower > heavy.floor)
        self._f_inf = self._largest_count()

    def report(self, confidence: float, top: int, missing: int | None = None) -> Report:
        f0 = self._distinct_keys(confidence)
        second = self._second_moment(f0, confidence)
        effective_keys = falling(lambda count: self._f1 / count, second.mean_count)
        effective_keys = within(widened(effective_keys, self._rounding), 1.0, f0)
        return Report(
            f0=f0,
            f1=self.moment(1, confidence),
            f2=self._unscaled(second.scaled, 2),
            f3=self._other_moment(3, f0, second, confidence),
            f_inf=self._f_inf,
            entropy=self._entropy(f0, effective_keys, confidence),
            effective_keys=effective_keys,
            top=self._top(top),
            missing=missing,
        )

    def moment(self, k: float, confidence: float) -> Estimate:
        if k == 1:
            return Estimate.exactly(self._summary.total.number)
        if k == math.inf:
            return self._f_inf
        f0 = self._distinct_keys(confidence)
        if k == 0:
            return f0
        second = self._second_moment(f0, confidence)
        if k == 2:
            return self._unscaled(second.scaled, 2)
        return self._other_moment(k, f0, second, confidence)

    def sum_over_keys(self, g: Callable[[float], float], confidence: float) -> Estimate:
        whole = self._summary.total.whole_counts

        def of_each(counts: Floats) -> Floats:
            values, places = np.unique(counts, return_inverse=True)
            results = np.array([g(int(v) if whole else v) for v in values.tolist()], np.float64)
            falls = ~(np.diff(results, prepend=0) >= -_SUM_ROUNDING * np.abs(results))
            if falls.any():
                raise ValueError(
                    f"once a Profile estimates, g must be finite and never decrease, "
                    f"but g({values[falls][0]:g}) is {results[falls][0]:g}"
                )
            return results[places]

        return widened(self._sums.estimate(of_each, confidence), self._rounding)

    def repeats(self, confidence: float) -> Estimate:
        """Estimates Σ (f − 1) as s·F1 + Σ (f − 1 − s·f), where s is the sample's share of repeats.

        The sampled terms are then small both when few records repeat and when most do.
        """
        summary, f1 = self._summary, self._f1
        if not summary.total.whole_counts:
            raise ValueError(FRACTIONAL_REPEATS)

        def extra(counts: Floats) -> Floats:
            return np.maximum(counts - 1, 0)

        share = min(max(self._sums.sampled_mean(extra) or 0.0, 0.0), 1.0)
        rest = self._sums.estimate(lambda f: extra(f) - share * f, confidence, dip=1.0)
        seen = max(float(extra(f).sum()) for f in (self._counts.lower, summary.sample.counts))
        summed = rising(lambda part: part + share * f1, rest)
        most = f1 - len(summary.sample.hashes) - 1
        # The truth is a whole number, so rounding the bounds outwards loses nothing.
        found = within(summed, seen, most)
        return Estimate(round(found.value), math.floor(found.lower), math.ceil(found.upper))

    def count_index(self) -> CountIndex:
        """Returns the tightest bounds on every key, around the values that `top` lists.

        A key that may have been dropped gets the mean count of the sampled keys that were, so a
        value of 0 always means that the key did not occur.
        """
        summary, heavy = self._summary, self._summary.heavy
        lists = (np.append(keys.hashes, np.uint64(end - 1)) for keys, end in summary.samples())
        edges = CountIndex.edges_around(heavy.hashes, *lists)
        dropped = summary.sample.counts[find(summary.sample.hashes, heavy.hashes) < 0]
        usual = float(dropped.mean()) if len(dropped) else self._least
        value = np.append(self._start.value, 0.0)[find(edges, heavy.hashes)]
        value = np.maximum(value, round(usual) if summary.total.whole_counts else usual)
        counts = narrowed(summary, edges, listed_bounds(heavy, edges)._replace(value=value))
        if summary.total.rounded:
            counts.lower[:] *= 1 - _SUM_ROUNDING
            counts.upper[:] *= 1 + _SUM_ROUNDING
        kind: type = np.float64 if summary.total.rounded else np.int64
        return CountIndex(edges, Counts(*np.array(counts, kind)))

    @cached_property
    def _sums(self) -> KeySums:
        return KeySums(self._summary, self._start.value, self._counts)

    @cached_property
    def _sketched_f2(self) -> Callable[[float], Estimate]:
        return counters_estimator(self._summary.count_sketch._rows(), collisions=True)

    def _largest_count(self) -> Estimate:
        summary, counts = self._summary, self._counts
        lists = [summary.heavy, *(keys for keys, _ in summary.samples())]
        lower = max(float(keys.lower.max(initial=summary.total.least_count)) for keys in lists)
        others = len(summary.sample.hashes) * self._least
        upper = max(min(counts.upper.max(initial=summary.heavy.floor), self._f1 - others), lower)
        value = min(counts.value.max(initial=lower), upper)
        return Estimate(*self._bounded_count(value, lower, upper))

    @cached_property
    def _busiest(self) -> tuple[Floats, Floats]:
        """The busiest keys' estimated counts and lower bounds, each in descending order."""

        def leading(counts: Floats, largest: float) -> Floats:
            return np.append(float(largest), -np.sort(-counts[self._sure])[1:LEADING_KEYS])

        value, lower, _ = self._counts
        return leading(value, self._f_inf.value), leading(lower, self._f_inf.lower)

    def _distinct_keys(self, confidence: float) -> Estimate:
        """Returns F0: at least F1/F∞, and at most the busiest keys plus one per other record."""
        summary, f1 = self._summary, self._f1
        known = float(max(len(summary.sample.hashes) + 1, len(summary.heavy.hashes)))
        ample = f1 * (1 + _SUM_ROUNDING * summary.total.rounded)
        likely, certain = (
            max(len(counts) + (ample - float(counts.sum())) / self._least, known)
            for counts in self._busiest
        )
        least = falling(lambda count: max(f1 / count, known), self._f_inf)
        most = Estimate(likely, likely, certain)
        distinct = summary.sample.distinct_keys(confidence)
        if self._f_inf.upper > _UNDERFLOW:
            # Raise F0 to F1²/F2 only if the CountSketch is more precise than the sample.
            f2 = self._sketched_f2(0.95)
            if f2.upper < f2.value * (1 + 2 / math.sqrt(summary.shape.sample)):
                value = max(distinct.value, f1 / f2.value * f1)
                distinct = stretched(Estimate(value, distinct.lower, distinct.upper))
        return within(distinct, least, most)

    def _flattest(self, g: OfCounts, f0: Estimate, *, convex: bool) -> Estimate:
        """Returns what Σ g(count) would be if all keys but the busiest had equal counts."""
        values, lowers = self._busiest
        value, of_most, of_fewest = (
            flattest_sum(g, self._f1, keys, busiest)
            for keys, busiest in ((f0.value, values), (f0.upper, lowers), (f0.lower, values))
        )
        if convex:
            largest = float(g(np.array([float(self._f_inf.upper)]))[0])
            return Estimate(value, of_most, max(of_fewest, largest))
        return Estimate(value, of_fewest, of_most)

    def _second_moment(self, f0: Estimate, confidence: float) -> _SecondMoment:
        """Estimates F2 from the sum over keys and from the CountSketch, each at half the risk."""
        each, unit, squares = (1 + confidence) / 2, self._unit(2), self._powers(2)
        both = summed = widened(self._power_sum(2, each), 2 * self._rounding)
        if self._f_inf.upper > _UNDERFLOW:
            sketched = widened(self._sketched_f2(each), STORED_ROUNDING)
            both = _combined(summed, rising(lambda f2: f2 / unit / unit, sketched))
        f1 = self._f1 / unit
        most = rising(lambda count: f1 * (count / unit), self._f_inf)
        f2 = within(both, self._flattest(squares, f0, convex=True), most)
        mean_count = rising(lambda part: max(part / f1 * unit, self._least), f2)
        return _SecondMoment(f2, both.value - summed.value, mean_count)

    def _other_moment(
        self, k: float, f0: Estimate, second: _SecondMoment, confidence: float
    ) -> Estimate:
        """Returns Fk, clamped by Jensen's inequality: Fk/F1 is the mean of count^(k − 1)."""
        unit, powers = self._unit(k), self._powers(k)
        f1, summed = self._f1 / unit, self._power_sum(k, confidence)
        flattest = self._flattest(powers, f0, convex=k > 1)
        follows = rising if k > 1 else falling
        by_f2 = follows(lambda mean: f1 * _power(mean / unit, k - 1), second.mean_count)
        if k < 2:
            least, most = (flattest, by_f2) if k > 1 else (by_f2, flattest)
            return self._unscaled(within(summed, least, most), k)
        # Sampling that overstates F2 overstates Fk too, and the CountSketch shows by how much.
        value = summed.value + self._sums.slope(powers, self._powers(2)) * second.correction
        corrected = stretched(Estimate(max(value, summed.lower), summed.lower, summed.upper))
        most = rising(
            lambda mean, largest: f1 * (mean / unit) * _power(largest / unit, k - 2),
            second.mean_count,
            self._f_inf,
        )
        return self._unscaled(within(corrected, rising(max, flattest, by_f2), most), k)

    def _power_sum(self, k: float, confidence: float) -> Estimate:
        """Estimates Σ f^k as c^(k − 1)·F1 + Σ (f^k − c^(k − 1)·f), to keep sampled terms small."""
        powers, unit = self._powers(k), self._unit(k)
        if k < 1:
            return self._sums.estimate(powers, confidence)
        # Cap the slope, so that the terms of the surely heavy keys rise with their counts.
        steepest = k * _power(min(self._summary.heavy.floor, self._f_inf.upper) / unit, k - 1)
        slope = min(max(self._sums.sampled_mean(powers) or 0.0, 0.0) * unit, steepest)
        dip = max(unit * _power(slope / k, 1 / (k - 1)), self._least)
        rest = self._sums.estimate(lambda f: powers(f) - slope * (f / unit), confidence, dip)
        return rising(lambda part: max(part + slope * (self._f1 / unit), 0.0), rest)

    def _unit(self, k: float) -> float:
        """Returns the divisor for counts that keeps all but the final result from overflowing."""
        most = float(self._f_inf.upper)
        return 1.0 if max(k, 1) * abs(math.log10(most)) < 60 else most

    def _powers(self, k: float) -> OfCounts:
        most, unit = float(self._f_inf.upper), self._unit(k)

        def powers(counts: Floats) -> Floats:
            counts = np.minimum(counts, most) / unit
            return counts * counts * counts if k == 3 else counts**k  # pow is slow.

        return powers

    def _unscaled(self, scaled: Estimate, k: float) -> Estimate:
        unit = _power(self._unit(k), k)
        moment = rising(lambda part: part * unit if part else 0.0, scaled)
        safe = widened(moment, k * self._rounding)
        lower, upper = min(safe.lower, sys.float_info.max), safe.upper
        if self._summary.total.whole_counts and k % 1 == 0 and upper * k * self._rounding < 1:
            # The truth is a whole number, so rounding has not carried a bound past one.
            lower, upper = max(lower, moment.lower // 1), min(upper, -(-moment.upper // 1))
        return Estimate(moment.value, lower, upper)

    def _entropy(self, f0: Estimate, effective_keys: Estimate, confidence: float) -> Estimate:
        """Estimates the entropy as log2(F1/c) − Σ (f/F1)·log2(f/c), which holds for any c.

        With c typical of the sampled keys, their terms are small and so is the interval.
        """
        f1, least = self._f1, self._summary.total.least_count

        def log2(counts: Floats) -> Floats:
            logarithms: Floats = np.log2(counts + (counts == 0))  # Each is multiplied by its count.
            return logarithms

        typical = self._sums.sampled_mean(lambda f: f * log2(f))
        # Cap c, so that the terms of the surely heavy keys rise with their counts.
        highest = max(2 * self._summary.heavy.floor, least)
        log_c = min(max(typical or 0.0, math.log2(least)), math.log2(highest))
        dip = max(2**log_c / math.e, least)
        terms = self._sums.estimate(lambda f: f / f1 * (log2(f) - log_c), confidence, dip)
        whole = math.log2(f1) - log_c
        entropy = falling(lambda part: whole - part, terms)
        most = self._flattest(lambda f: f / f1 * (math.log2(f1) - log2(f)), f0, convex=False)
        entropy = within(entropy, rising(math.log2, effective_keys), most)
        slack = self._rounding * (abs(whole) + 1)
        entropy = Estimate(entropy.value, entropy.lower - slack, entropy.upper + slack)
        return within(entropy, rising(math.log2, effective_keys), rising(math.log2, f0))

    def _top(self, wanted: int) -> list[TopKey]:
        heavy, most = self._summary.heavy, self._f_inf.upper
        assert heavy.labels is not None
        top = []
        for row in self._sure[greatest(self._counts.value[self._sure], wanted)].tolist():
            count = self._bounded_count(*(part[row] for part in self._counts))
            key = heavy.labels.text(row, heavy.hashes.item(row))
            top.append(TopKey(key, *(min(part, most) for part in count)))
        return sorted(top, key=lambda entry: (-entry.count, -entry.lower, entry.key))

    def _bounded_count(
        self, count: float, lower: float, upper: float
    ) -> tuple[float, float, float]:
        if not self._summary.total.rounded:
            return int(count), int(lower), int(upper)
        return float(count), float(lower) * (1 - _SUM_ROUNDING), float(upper) * (1 + _SUM_ROUNDING)


def _combined(summed: Estimate, sketched: Estimate) -> Estimate:
    """Combines two estimates of F2, weighting the value towards the more precise one.

    The value is not clamped to their overlap, or a miss by the less precise one would move it.
    """
    ours, theirs = _margin(summed), _margin(sketched)
    share = 1 / (1 + _power(theirs / ours, 4)) if 0 < ours < math.inf else 0.0
    lower, upper = max(summed.lower, sketched.lower), min(summed.upper, sketched.upper)
    if lower > upper:
        tighter = sketched if share > 0.5 else summed
        lower, upper = tighter.lower, tighter.upper
    return stretched(Estimate(summed.value + share * (sketched.value - summed.value), lower, upper))


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):  # 0 to a negative power raises ValueError.
        return math.inf


def _margin(estimate: Estimate) -> float:
    """Returns the geometric mean of the distances from the value to its bounds."""
    below, above = estimate.value - estimate.lower, estimate.upper - estimate.value
    return math.sqrt(below) * math.sqrt(above) if below else 0.0
