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

    @property
    def unlisted(self) -> float:
        """The largest share that a key can have without being in `top`."""
        if not self.top or self.top[0][0] is None or not self.keys or self.keys[0] <= len(self.top):
            return 0.0
        return min(self.top[-1][1], max(1 - sum([least for _, _, least in self.top]), 0.0))

    @classmethod
    def of_count(cls, start: int, end: int, records: int = 0) -> "WindowMeasures":
        """Returns a complete window of which only the number of records is known."""
        return cls(start, end, False, records, 0, None, 0, [])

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
            top = [
                (t.key, abs(t.count) / total, t.lower / total if t.lower > 0 else 0.0)
                for t in row.top[:_TOP]
            ]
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
    # A key that a row does not list has at most the share of the last one listed. These are the
    # sums of that share: over all windows, and for each key over the windows that listed it.
    cutoff: float = 0.0
    listed: dict[str, float] = {}

    def of(self, key: str | None) -> tuple[float, float]:
        """Returns the least and the most that the key's mean share can be."""
        weight, least = self.weight or 1.0, self.sums.get(key or "", 0.0)
        return least / weight, (least + self.cutoff - self.listed.get(key or "", 0.0)) / weight

    def gain(self, key: str | None, share: float) -> float:
        return from_share(share) - from_share(max(self.of(key)[1], 0.0))

    def most_gained(self, reading: WindowMeasures) -> tuple[float, str | None, float] | None:
        """Returns (gain, key, share) for the top key whose least share is most above its usual."""
        if not (weight := self.weight) or not reading.top or self._named_otherwise(reading):
            return None
        sums, listed, cutoff = self.sums.get, self.listed.get, self.cutoff
        best, most, bar = reading.top[0], -2.0, 0.0
        for each in reading.top:
            # Shares fall along the list, and no key's usual share is under the cutoff.
            if each[1] < bar:
                break
            name, least = each[0] or "", each[2]
            usual = (sums(name, 0.0) + cutoff - listed(name, 0.0)) / weight
            # The sine of the gain, which is cheaper and in the same order.
            sine = math.sqrt(abs(least * (1 - usual))) - math.sqrt(abs(usual * (1 - least)))
            if sine > most:
                best, most = each, sine
                bar = to_share(max(from_share(cutoff / weight) + math.asin(min(sine, 1)), 0))
        return self.gain(best[0], best[2]), best[0], best[1]

    def learn(self, reading: WindowMeasures, memory: int) -> None:
        if self._named_otherwise(reading):
            self.sums, self.listed, self.weight, self.cutoff = {}, {}, 0.0, 0.0
        step = max(self.weight / memory, 1.0)
        self.weight += step
        sums, listed, cutoff = self.sums, self.listed, reading.unlisted * step
        self.cutoff += cutoff
        for key, share, _ in reading.top:
            name = key or ""
            sums[name] = sums.get(name, 0.0) + share * step
            listed[name] = listed.get(name, 0.0) + cutoff
        if len(sums) > 2 * _KEYS_KEPT or self.weight > 1e100:
            kept = heapq.nlargest(_KEYS_KEPT, sums, key=sums.__getitem__)
            self.sums = {key: sums[key] / step for key in kept}
            self.listed = {key: listed.get(key, 0.0) / step for key in kept}
            self.weight, self.cutoff = self.weight / step, self.cutoff / step

    def _named_otherwise(self, reading: WindowMeasures) -> bool:
        """Returns whether rows have begun or ceased to name their keys, so that none matches."""
        nameless, key = len(self.sums) == 1 and "" in self.sums, reading.top[0][0]
        return bool(key) if nameless else key is None
