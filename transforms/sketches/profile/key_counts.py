"""Single keys' counts from a Profile's summary: bounds that always hold, and a value between.

The upper bound allows for all that a key may have had while it was not listed. A key that came in
a burst had none of that, and a steady key had much of it. So the value is the lower bound, unless
the CountSketch shows that the keys asked about had more.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import Hashes, find
from beam_moments.transforms.sketches.hashing.repeats import sorted_set
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.profile.digest import Digest
from beam_moments.transforms.sketches.profile.heavy_keys import HeavyKeys

# One key's reading from the CountSketch is noisy, so this many are read together.
LEADING_KEYS = 100
# Their reading counts only if it exceeds their lower bounds by this many standard errors.
_EVIDENCE = 4.0
# A key that rose this much faster than the floor is taken for a burst, and keeps its lower bound.
_BURST = 8.0


class Counts(NamedTuple):
    value: Floats
    lower: Floats
    upper: Floats

    def take(self, rows: np.ndarray) -> "Counts":
        return Counts(*(part[rows] for part in self))


class KeyCount(Estimate):
    """An Estimate that is false if the key did not occur. Other Estimates are always true."""

    def __bool__(self) -> bool:
        return bool(self.value)


class CountIndex(NamedTuple):
    """Every possible key's count: row i is for the hashes from `edges[i]` to the next edge."""

    edges: Hashes
    counts: Counts

    @staticmethod
    def edges_around(*parts: Hashes) -> Hashes:
        """Returns edges that give each of these hashes a row of its own."""
        hashes = np.concatenate(parts)
        return sorted_set(np.concatenate([np.zeros(1, np.uint64), hashes, hashes + np.uint64(1)]))

    def rows(self, hashes: Hashes) -> np.ndarray:
        return self.edges[1:].searchsorted(hashes, "right")


def listed_bounds(keys: HeavyKeys, hashes: Hashes) -> Counts:
    """Returns one list's bounds on these keys. An unlisted key is between 0 and the floor."""
    rows = find(hashes, keys.hashes)
    lower = np.append(keys.lower, 0.0)[rows]
    return Counts(lower, lower, np.append(keys.upper, keys.floor)[rows])


def narrowed(summary: Digest, hashes: Hashes, counts: Counts) -> Counts:
    """Tightens the bounds of the keys that the levels or the key sample cover."""
    lower, upper = counts.lower.copy(), counts.upper.copy()
    for keys, bound in summary.samples():
        rows = np.flatnonzero(hashes <= np.uint64(bound - 1))
        known = listed_bounds(keys, hashes[rows])
        lower[rows] = np.maximum(lower[rows], known.lower)
        upper[rows] = np.minimum(upper[rows], known.upper)
    upper = np.maximum(lower, upper)
    return Counts(np.clip(counts.value, lower, upper), lower, upper)


def likely(summary: Digest, hashes: Hashes, counts: Counts, leading: np.ndarray) -> Counts:
    """Returns `counts` with each value estimated from the CountSketch, within its bounds.

    The rows in `leading` show what share of the gap between the bounds is real. Each key's own
    reading then moves it from that share, as far as the noise allows: a linear Bayes estimate.
    """
    heavy, gaps = summary.heavy, counts.upper - counts.lower
    # The floor rose by the gap while a key was not listed, and by the rest while it was.
    gaps[counts.lower > _BURST * (heavy.floor - gaps)] = 0
    unit = float(gaps[leading].max(initial=0))
    if not unit:
        return counts
    gaps /= unit
    readings, noise = summary.count_sketch._beyond(hashes, heavy.hashes, heavy.lower, unit)
    weight = float(np.square(gaps[leading]).sum())
    share = float((gaps * readings)[leading].sum()) / weight
    if not share > _EVIDENCE * noise / math.sqrt(weight):
        return counts
    share = min(share, 1.0)
    # Half of the greatest variance that a share with this mean can have.
    doubt = max(share * (1 - share), 0.1) / 2 * gaps**2
    trust = doubt / np.maximum(doubt + noise * noise, 1e-300)
    value = counts.lower + unit * (share * gaps + trust * (readings - share * gaps))
    if summary.total.whole_counts:
        value = np.round(value)
    return counts._replace(value=np.clip(value, counts.lower, counts.upper))


def heavy_counts(summary: Digest) -> Counts:
    """Estimates the heavy keys' counts. One that may be below the floor gets its lower bound."""
    heavy = summary.heavy
    counts = Counts(heavy.lower.copy(), heavy.lower, heavy.upper)
    sure = np.flatnonzero(heavy.lower > heavy.floor)
    leading = greatest(heavy.lower[sure], LEADING_KEYS)
    counts.value[sure] = likely(summary, heavy.hashes[sure], counts.take(sure), leading).value
    return counts


def greatest(values: Floats, wanted: int) -> np.ndarray:
    """Returns the rows of the largest values, in descending order. Ties keep their order."""
    rows = np.arange(len(values))
    if len(values) > wanted > 0:
        rows = np.flatnonzero(values >= np.sort(values)[-wanted])
    return rows[np.argsort(-values[rows], kind="stable")[:wanted]]
