"""Measures a row, on scales where the noise is about the same at any level of traffic."""

import heapq
import math
from typing import NamedTuple

import msgspec

from beam_moments.transforms.rows.row import Row, to_millis

# The index of each measure in a list of measures.
VOLUME, KEYS, HOT, MISSING, WEIGHT = MEASURES = range(5)

# Added before taking a logarithm, so that a few records more or less make only a small difference.
_PAD = 5
_TOP = 10
_KEYS_KEPT = 20


def from_count(count: float) -> float:
    return math.log(count + _PAD)


def to_count(measure: float) -> float:
    return max(math.exp(measure) - _PAD, 0.0)


def count_noise(count: float) -> float:
    """Returns the standard deviation of `from_count` for a Poisson count."""
    return math.sqrt(count + 1) / (count + _PAD)


def from_share(share: float) -> float:
    return math.asin(math.sqrt(share)) if share < 1 else math.pi / 2


def to_share(measure: float) -> float:
    return math.sin(measure) ** 2


class WindowMeasures(NamedTuple):
    """The numbers of one row that the detector uses. Times are epoch milliseconds."""

    start: int
    end: int
    partial: bool
    records: int
    skipped: int
    # Distinct keys with their bounds, if the row has them.
    keys: tuple[float, float, float] | None
    # The sum of weights, or the records with a key. 0 if weights are signed.
    total: float
    # Each top key, its share, and that share's lower bound. The key is None if the row names none.
    top: list[tuple[str | None, float, float]]
    # The number of partitions that this field's keys are spread over, or 0 if it is not known.
    partitions: int = 0

    @classmethod
    def of(cls, row: Row) -> "WindowMeasures":
        assert row.window_start is not None
        assert row.window_end is not None
        f0, f1, f_inf = map(row.estimates.get, ("f0", "f1", "f_inf"))
        keys, total = None, 0.0
        if f0 and f0.value is not None and f0.value >= 0:
            keys = f0.value, max(f0.lower or 0, 0), max(f0.upper or math.inf, f0.value)
            total = max(f1.value or 0, 0) if f1 else 0
        top: list[tuple[str | None, float, float]] = []
        if total and row.top:
            top = [(t.key, abs(t.count) / total, max(t.lower, 0) / total) for t in row.top[:_TOP]]
        elif total and f_inf and f_inf.value:
            top = [(None, abs(f_inf.value) / total, max(f_inf.lower or 0, 0) / total)]
        skipped = row.skipped.missing + row.skipped.undecodable + row.skipped.bad_weight
        start, end = to_millis(row.window_start), to_millis(row.window_end)
        return cls(
            start, end, row.partial, row.records, min(skipped, row.records), keys, total, top
        )


class UsualShares(msgspec.Struct, array_like=True):
    """The mean share of each top key, so that a key that is always large raises no change."""

    # Each window has more weight than the one before. That fades old sums without updating them.
    sums: dict[str, float] = {}
    weight: float = 0.0

    def of(self, key: str | None) -> float:
        return self.sums.get(key or "", 0.0) / self.weight if self.weight else 0.0

    def gains(self, reading: WindowMeasures) -> list[tuple[float, str | None, float]]:
        """Returns (gain, key, share) for each top key. Gain is its least rise over the usual."""
        sums, weight = self.sums, self.weight or 1.0
        return [
            (from_share(least) - from_share(sums.get(key or "", 0.0) / weight), key, share)
            for key, share, least in reading.top
        ]

    def learn(self, reading: WindowMeasures, memory: int) -> None:
        step = max(self.weight / memory, 1.0)
        self.weight += step
        sums = self.sums
        for key, share, _ in reading.top:
            sums[key or ""] = sums.get(key or "", 0.0) + share * step
        if len(sums) > 3 * _KEYS_KEPT or self.weight > 1e100:
            kept = heapq.nlargest(_KEYS_KEPT, sums, key=sums.__getitem__)
            self.sums = {key: sums[key] / step for key in kept}
            self.weight /= step
