"""How the keys of two streams differ, from their Profiles.

Shared, new and lost keys are counted in the range of hashes that both key samples cover. The join
size lies within the heavy keys' hard bounds and the CountSketches' interval. Each answer is clamped
to what the two reports allow. All answers are exact if both Profiles are.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import ExactTable, Hashes, find
from beam_moments.transforms.sketches.hashing.repeats import sorted_set
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.sampled_count import population_bounds, share_bounds
from beam_moments.transforms.sketches.profile.digest import STORED_ROUNDING, Digest, Shape
from beam_moments.transforms.sketches.profile.estimated_report import EstimatedAnswers
from beam_moments.transforms.sketches.profile.exact_report import ExactAnswers
from beam_moments.transforms.sketches.profile.key_counts import (
    LEADING_KEYS,
    Counts,
    greatest,
    likely,
    listed_bounds,
    narrowed,
)
from beam_moments.transforms.sketches.profile.limits import rising, stretched, widened, within
from beam_moments.transforms.sketches.profile.report import Report


@dataclass(frozen=True)
class MovedKey:
    """A key whose count surely changed. Its bounds always hold."""

    key: str
    before: Estimate
    after: Estimate
    change: Estimate


@dataclass(frozen=True)
class Comparison:
    """How the keys of two streams differ, as `Profile.compare` returns it.

    Each answer but the two lists is an `Estimate`. Shared and lost keys add up to the first
    stream's F0, and shared and new keys to the second's. The exception is two streams whose samples
    show no difference: new and lost keys are then 0, even if the two F0s differ by chance.

    Attributes:
        shared: Keys of both streams. If the samples cannot tell, as when one stream has far fewer
            keys, it is the middle of a wide interval.
        new: Keys of the second stream alone.
        lost: Keys of the first stream alone.
        jaccard: Shared keys as a share of all; 1 if both streams are empty.
        join_size: Pairs of records with the same key, one from each stream. Missing keys make no
            pairs, as in SQL.
        moved: The keys whose counts surely changed, the largest change first. Each has its `key` as
            text, and the Estimates `before`, `after` and `change`.
        new_keys: Some keys that the first stream surely lacks, the busiest first, in the same form.
            Unless the first Profile is exact, busier keys may be new too.
    """

    shared: Estimate
    new: Estimate
    lost: Estimate
    jaccard: Estimate
    join_size: Estimate
    moved: list[MovedKey]
    new_keys: list[MovedKey] = field(default_factory=list)


class _Side(NamedTuple):
    summary: Digest
    report: Report
    # This side's counts of the keys that either side lists as heavy.
    counts: Counts


def compare(
    first: ExactTable | Digest,
    second: ExactTable | Digest,
    shape: Shape,
    confidence: float,
    top: int,
) -> Comparison:
    """Compares the contents of two Profiles of this shape. `first` is the earlier stream."""
    if isinstance(first, ExactTable) and isinstance(second, ExactTable):
        return _exactly(first, second, top)
    finished = first, second
    summaries = [s if isinstance(s, Digest) else Digest.viewing(s, shape) for s in finished]
    reports = [
        (EstimatedAnswers(s) if isinstance(s, Digest) else ExactAnswers(s)).report(confidence, 0)
        for s in finished
    ]
    listed = sorted_set(np.concatenate([summary.heavy.hashes for summary in summaries]))
    before, after = (
        _Side(summary, report, narrowed(summary, listed, listed_bounds(summary.heavy, listed)))
        for summary, report in zip(summaries, reports, strict=True)
    )
    swapped = after.report.f0.value < before.report.f0.value
    small, large = (after, before) if swapped else (before, after)
    shared, only_small, only_large, jaccard = _overlap(small, large, confidence)
    new, lost = (only_small, only_large) if swapped else (only_large, only_small)
    join_size = _join_size(small, large, listed, shared, confidence)
    moved, new_keys = _moved(before, after, listed, top)
    return Comparison(shared, new, lost, jaccard, join_size, moved, new_keys)


def _exactly(first: ExactTable, second: ExactTable, top: int) -> Comparison:
    before, after = _counts(first), _counts(second)
    shared = sorted(before.keys() & after.keys())
    changes = {key: after.get(key, 0) - before.get(key, 0) for key in before.keys() | after.keys()}
    changed = sorted((key for key in changes if changes[key]), key=lambda k: (-abs(changes[k]), k))
    labels = first.labels.followed_by(second.labels)

    def named(keys: list[int]) -> list[MovedKey]:
        rows = _rows_in_either(np.array(keys, np.uint64), first.hashes, second.hashes)
        return _largest_first(
            MovedKey(
                labels.text(row, key),
                *map(Estimate.exactly, (before.get(key, 0), after.get(key, 0), changes[key])),
            )
            for key, row in zip(keys, rows, strict=True)
        )

    return Comparison(
        shared=Estimate.exactly(len(shared)),
        new=Estimate.exactly(len(after) - len(shared)),
        lost=Estimate.exactly(len(before) - len(shared)),
        jaccard=Estimate.exactly(len(shared) / len(changes) if changes else 1.0),
        join_size=Estimate.exactly(sum(before[key] * after[key] for key in shared)),
        moved=named(changed[:top]),
        new_keys=named([key for key in changed if key not in before][:top]),
    )


def _counts(table: ExactTable) -> dict[int, float]:
    answers = ExactAnswers(table)
    return {key: answers.count(row) for row, key in enumerate(table.hashes.tolist())}


def _overlap(
    small: _Side, large: _Side, confidence: float
) -> tuple[Estimate, Estimate, Estimate, Estimate]:
    """Returns the keys in both, in the smaller side only, in the larger only, and Jaccard."""
    ours, theirs = small.summary.sample, large.summary.sample
    ours, theirs, tail = ours.below(theirs.theta), theirs.below(ours.theta), (1 - confidence) / 2
    both, sampled = int(np.count_nonzero(find(ours.hashes, theirs.hashes) >= 0)), len(ours.hashes)
    apart = sampled - both, len(theirs.hashes) - both
    keys, others = small.report.f0, large.report.f0

    def part(count: int, of_sampled: int, side: Estimate) -> Estimate:
        """Scales up a sampled count. Its bounds span its share of F0, so risks do not add."""
        lower, upper = population_bounds(count, ours.rate, tail)
        share = count / max(of_sampled, 1)
        return Estimate(
            count / ours.rate, min(lower, share * side.lower), max(upper, share * side.upper)
        )

    shared, only_small = part(both, sampled, keys), part(apart[0], sampled, keys)
    only_large = part(apart[1], len(theirs.hashes), others)
    known = max(both, int(np.count_nonzero((small.counts.lower > 0) & (large.counts.lower > 0))))
    if keys.exact:  # Only the fraction that is shared is estimated.
        least, most = share_bounds(both, sampled, tail)
        shared = Estimate(0, math.floor(keys.value * least), math.ceil(keys.value * most))
    value = (
        keys.value * (both / sampled) if sampled else (known + min(shared.upper, keys.value)) / 2
    )
    most_shared = rising(lambda a, b: max(min(a - apart[0], b - apart[1]), 0), keys, others)
    shared = within(Estimate(value, shared.lower, shared.upper), known, most_shared)

    def alone(side: Estimate, by_sample: Estimate) -> Estimate:
        rest = Estimate(
            side.value - shared.value, side.lower - shared.upper, side.upper - shared.lower
        )
        if side.exact:
            return rest
        bounded = within(by_sample, max(rest.lower, 0), rising(lambda f0: max(f0 - known, 0), side))
        # Between streams that are nearly alike, the error in F0 may be more than the whole answer.
        fits = rest.value <= bounded.upper or not apart[1] == apart[0] == 0
        return stretched(Estimate(rest.value if fits else 0.0, bounded.lower, bounded.upper))

    only_small, only_large = alone(keys, only_small), alone(others, only_large)
    rest = rising(lambda a, b: a + b, only_small, only_large)
    jaccard = rising(
        lambda common, other: common / (common + other) if common else 0.0,
        shared,
        Estimate(rest.value, rest.upper, rest.lower),
    )
    least, most = share_bounds(both, both + sum(apart), tail)
    jaccard = Estimate(jaccard.value, max(least, jaccard.lower), min(most, jaccard.upper))
    return shared, only_small, only_large, stretched(jaccard)


def _join_size(
    small: _Side, large: _Side, listed: Hashes, shared: Estimate, confidence: float
) -> Estimate:
    a, b = small.summary, large.summary
    (_, lower_a, upper_a), (_, lower_b, upper_b) = small.counts, large.counts
    unlisted = min(
        max(a.total.value - lower_a.sum(), 0) * b.heavy.floor,
        max(b.total.value - lower_b.sum(), 0) * a.heavy.floor,
    )
    known = float((lower_a * lower_b).sum())
    lower, upper = known, float((upper_a * upper_b).sum() + unlisted)
    sketched = a.count_sketch.inner_product(b.count_sketch, confidence)
    if sketched.lower <= upper and lower <= sketched.upper:
        lower, upper = max(lower, sketched.lower), min(upper, sketched.upper)
    value = min(max(_sampled_join(small, large, listed, shared), lower), upper)

    # Each shared key that is not listed adds at least the product of the two smallest counts.
    named = np.count_nonzero((lower_a > 0) & (lower_b > 0))
    each = a.total.least_count * b.total.least_count
    least = rising(lambda keys: known + max(keys - int(named), 0) * each, shared)
    x, y = small.report, large.report
    most = rising(
        min,
        rising(lambda f2, other: math.sqrt(f2) * math.sqrt(other), x.f2, y.f2),
        rising(lambda f1, largest: f1 * largest, x.f1, y.f_inf),
        rising(lambda f1, largest: f1 * largest, y.f1, x.f_inf),
        rising(lambda keys, f, g: keys * f * g, shared, x.f_inf, y.f_inf),
    )
    join = rising(float, within(Estimate(value, lower, upper), least, most))
    rounded = a.total.rounded or b.total.rounded or join.upper >= 2**53
    return widened(join, 2 * STORED_ROUNDING * rounded)


def _sampled_join(small: _Side, large: _Side, listed: Hashes, shared: Estimate) -> float:
    """Estimates the join size: guesses each key's product, then corrects that from the samples.

    For a key that the larger side does not list, the guess uses the mean count of such keys.
    """
    a, b = small.summary, large.summary
    sample = a.sample.below(b.sample.theta)
    theirs = np.append(b.sample.counts, 0.0)[find(sample.hashes, b.sample.hashes)]
    unlisted = find(sample.hashes, b.heavy.hashes) < 0
    if unlisted.any():
        usual = float(theirs[unlisted].mean())
    else:
        usual = shared.value / max(small.report.f0.value, 1) * float(np.median(b.sample.counts))
    usual = min(usual, b.heavy.floor)

    def beyond_usual(hashes: Hashes) -> Floats:
        others = listed_bounds(b.heavy, hashes).lower
        return listed_bounds(a.heavy, hashes).lower * np.maximum(others - usual, 0)

    guessed = usual * a.total.value + float(beyond_usual(listed).sum())
    errors = sample.counts * (theirs - usual) - beyond_usual(sample.hashes)
    return guessed + float(errors.sum()) / sample.rate


def _moved(
    before: _Side, after: _Side, listed: Hashes, top: int
) -> tuple[list[MovedKey], list[MovedKey]]:
    """Returns the keys that moved most, and the busiest that `before` surely lacks."""
    first, second = before.summary.heavy, after.summary.heavy
    assert first.labels is not None and second.labels is not None
    rounded = before.summary.total.rounded or after.summary.total.rounded
    slack = 1 + STORED_ROUNDING * rounded
    a, b = before.counts, after.counts
    certain = np.maximum(b.lower / slack - a.upper * slack, a.lower / slack - b.upper * slack)
    sure = np.flatnonzero(certain > 0)
    hashes, leading = listed[sure], greatest(certain[sure], LEADING_KEYS)

    def valued(side: _Side) -> Counts:
        bounds = listed_bounds(side.summary.heavy, hashes)
        value, (_, lower, upper) = likely(side.summary, hashes, bounds, leading).value, side.counts
        lower, upper = lower[sure], np.minimum(upper[sure], float(side.report.f_inf.upper))
        value = np.minimum(value, float(side.report.f_inf.value))
        return Counts(np.clip(value, lower, upper), lower / slack, upper * slack)

    a, b = valued(before), valued(after)
    change = Counts(b.value - a.value, b.lower - a.upper, b.upper - a.lower)
    labels = first.labels.followed_by(second.labels)

    def estimate(counts: Counts, i: int) -> Estimate:
        value, lower, upper = (float(part[i]) if rounded else int(part[i]) for part in counts)
        return Estimate(value, lower, upper, lower == upper)

    def named(chosen: np.ndarray) -> list[MovedKey]:
        rows = _rows_in_either(hashes[chosen], first.hashes, second.hashes)
        return _largest_first(
            MovedKey(labels.text(row, hashes.item(i)), *(estimate(c, i) for c in (a, b, change)))
            for i, row in zip(chosen.tolist(), rows, strict=True)
        )

    new = np.flatnonzero(a.upper == 0)
    return named(greatest(np.abs(change.value), top)), named(new[greatest(b.value[new], top)])


def _rows_in_either(wanted: Hashes, first: Hashes, second: Hashes) -> list[int]:
    """Returns each wanted hash's position in the concatenation of the two arrays."""
    rows = find(wanted, first)
    positions: list[int] = np.where(rows >= 0, rows, len(first) + find(wanted, second)).tolist()
    return positions


def _largest_first(moved: Iterable[MovedKey]) -> list[MovedKey]:
    return sorted(moved, key=lambda entry: (-abs(entry.change.value), entry.key))
