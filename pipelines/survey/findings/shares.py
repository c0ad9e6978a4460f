"""Keys' shares of a topic, with bounds that allow for chance, for large records and for slices."""

import math
from typing import NamedTuple

import numpy as np

from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.pipelines.survey.reading.extents import Integers
from beam_moments.pipelines.survey.reading.sample import Floats

# So many standard errors: a test errs on a healthy topic about once in 10,000 times.
SURE = 3.7
# For an interval of 95%, with a variance that is itself estimated from a few slices.
_LIKELY = 2.6


class Amount(NamedTuple):
    total: float
    variance: float


class Shares:
    """The keys' parts of `amounts`, which go by record. A record with 0 is left out."""

    def __init__(self, traffic: SampledTraffic, amounts: Floats) -> None:
        self._traffic, self._amounts = traffic, amounts
        self.totals = np.bincount(traffic.keys + 1, amounts)[1:]
        self.total, self.keys = float(amounts.sum()), int(np.count_nonzero(self.totals))

    def leaders(self, count: int) -> Integers:
        """Returns the busiest keys, in order."""
        return np.argsort(-self.totals, kind="stable")[: min(count, self.keys)]

    def amounts_of(self, keys: Integers) -> list[Amount]:
        traffic = self._traffic
        places = np.full(len(self.totals) + 1, -1)
        places[keys] = np.arange(len(keys))
        rows = np.flatnonzero(places[traffic.keys] >= 0)
        place, amounts = places[traffic.keys[rows]], self._amounts[rows]
        variances = np.bincount(place, amounts**2, len(keys)).astype(np.float64)
        if traffic.sample.sliced:
            variances = np.maximum(variances, self._between_slices(len(keys), place, rows))
        return list(map(Amount, self.totals[keys].tolist(), variances.tolist()))

    def rest(self, key: int) -> Amount:
        others = self._amounts[self._traffic.keys != key]
        return Amount(float(others.sum()), float(others @ others))

    def intervals(self, keys: Integers) -> list[tuple[float, float]]:
        """Returns bounds on these keys' shares of a span that was read in slices.

        A slice may hit or miss a key's one long run, so they also allow for the longest gap.
        """
        sections, weights = self._traffic.sample.sections, self._amounts
        assert sections is not None
        gaps = (sections.lengths - sections.widths) / sections.lengths
        by_slice = np.bincount(self._traffic.slices, weights, len(gaps))
        gap, squares = 2 * float((by_slice * gaps).max()) / self.total, float(weights @ weights)
        found = []
        for own in self.amounts_of(keys):
            rest = Amount(self.total - own.total, squares * (1 - own.total / self.total))
            lower, upper = (share_bound(own, rest, z) for z in (-_LIKELY, _LIKELY))
            found.append((max(lower - gap / 2, 0), min(upper + gap, 1)))
        return found

    def _between_slices(self, count: int, place: Integers, rows: Integers) -> Floats:
        """Estimates variances from how the keys' shares differ between neighbouring slices.

        This is the successive-difference estimator of systematic samples.
        """
        slices, sections = self._traffic.slices, self._traffic.sample.sections
        assert sections is not None
        size = len(sections.widths)
        totals = np.bincount(slices, self._amounts, size)
        used = np.flatnonzero(totals)
        cells = np.bincount(place * size + slices[rows], self._amounts[rows], count * size)
        shares = cells.reshape(count, size)[:, used] / totals[used]
        joined = np.diff(sections.partitions[used]) == 0
        steps = np.pad(np.diff(shares) ** 2 / 2 * joined, ((0, 0), (1, 1)))
        neighbours = np.append(joined, 0) + np.append(0, joined)
        spread = (steps[:, 1:] + steps[:, :-1]) / np.maximum(neighbours, 1)
        spread = np.where(neighbours, spread, shares**2)
        unread = 1 - sections.widths[used] / sections.lengths[used]
        variances: Floats = spread @ (totals[used] ** 2 * unread)
        return variances


def share_bound(own: Amount, other: Amount, z: float) -> float:
    """Returns a bound on the first amount's share of the two, `z` standard errors away.

    They count as so many independent trials as would give their variances, or fewer.
    """
    total = own.total + other.total
    trials = total**2 / (own.variance + other.variance)
    if mixed := other.total**2 * own.variance + own.total**2 * other.variance:
        trials = min(trials, own.total * other.total * total**2 / mixed)
    return wilson(own.total / total, trials, z)


def wilson(share: float, trials: float, z: float) -> float:
    """Returns the end of Wilson's score interval that lies `z` standard errors away."""
    spread = z * math.sqrt(max(share * (1 - share), 0) * trials + z * z / 4)
    return (share * trials + z * z / 2 + spread) / (trials + z * z)
