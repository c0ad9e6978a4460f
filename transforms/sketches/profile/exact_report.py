"""A Profile's answers while it knows every key's count."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import ExactTable
from beam_moments.transforms.sketches.counting.few_keys import Entry, FewKeys
from beam_moments.transforms.sketches.hashing.labels import label_text
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.profile.digest import Total
from beam_moments.transforms.sketches.profile.report import Report, TopKey

# Higher powers are taken in floating point: their digits would run into millions.
_MAX_INTEGER_ORDER = 1024


class _Histogram(ABC):
    """Few different counts occur among many keys, so sums run over those."""

    _keys: int
    _f1: float
    _integers: bool
    # Each count in rising order, and how many keys have it.
    _values: list[float]
    _repeats: list[int]

    def report(self, confidence: float, top: int) -> Report:
        keys, f1, values = self._keys, self._f1, self._values
        f2: float = 0
        f3: float = 0
        entropy = effective_keys = 0.0
        if not self._integers:
            shares = self._floats() / f1
            entropy = self._sum(shares * (math.log2(f1) - np.log2(self._floats())))
            effective_keys = min(1 / self._sum(shares**2), float(keys))
            second, third = self.moment(2, confidence), self.moment(3, confidence)
        else:
            bits = math.log2(f1 or 1)
            for count, repeats in zip(values, self._repeats, strict=True):
                f2 += repeats * count * count
                f3 += repeats * count * count * count
                entropy += count / f1 * (bits - math.log2(count)) * repeats
            effective_keys = f1 * f1 / (f2 or 1)
            second, third = Estimate(f2, f2, f2, True), Estimate(f3, f3, f3, True)
        largest = values[-1] if keys else 0
        entropy = min(max(0.0, entropy), math.log2(keys or 1))
        return Report(
            Estimate(keys, keys, keys, True),
            Estimate(f1, f1, f1, True),
            second,
            third,
            Estimate(largest, largest, largest, True),
            Estimate(entropy, entropy, entropy, True),
            Estimate(effective_keys, effective_keys, effective_keys, True),
            [TopKey(key, -less, -less, -less) for less, key in sorted(self._busiest(top))],
        )

    def moment(self, k: float, confidence: float) -> Estimate:
        if k == 0:
            return Estimate.exactly(self._keys)
        if k == 1:
            return Estimate.exactly(self._f1)
        if k == math.inf:
            return Estimate.exactly(max(self._values, default=0))
        if self._integers and k % 1 == 0 and k <= _MAX_INTEGER_ORDER:
            return self.sum_over_keys(lambda count: count ** int(k), confidence)
        with np.errstate(over="ignore"):
            total = self._sum(self._floats() ** k)
        if total == math.inf:
            return Estimate(total, float(np.finfo(float).max), total)
        return Estimate.exactly(total)

    def sum_over_keys(self, g: Callable[[float], float], confidence: float) -> Estimate:
        pairs = zip(self._values, self._repeats, strict=True)
        return Estimate.exactly(sum(g(count) * keys for count, keys in pairs))

    def _floats(self) -> Floats:
        return self._arrays[0]

    def _sum(self, terms: Floats) -> float:
        return float((terms * self._arrays[1]).sum())

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self._values, np.float64), np.array(self._repeats, np.float64)

    @abstractmethod
    def _busiest(self, wanted: int) -> list[tuple[float, str]]:
        """Counts, negated, and keys. Ties for the last places go by hash, and not by arrival."""


class FewAnswers(_Histogram):
    _integers = True

    def __init__(self, few: FewKeys) -> None:
        self._few, self._keys = few, len(few)
        counts: list[float] = [entry[0] for entry in few.values()]
        self._f1, self._values = sum(counts), sorted(set(counts))
        self._repeats = list(map(counts.count, self._values))

    def _busiest(self, wanted: int) -> list[tuple[float, str]]:
        entries: Iterable[tuple[int, Entry]] = self._few.items()
        if self._keys > wanted:
            entries = sorted(entries, key=lambda item: (-item[1][0], item[0]))[:wanted]
        return [(-count, label_text(head, text, at)) for at, (count, head, text) in entries]


class ExactAnswers(_Histogram):
    def __init__(self, table: ExactTable) -> None:
        self._table, self._keys = table, table.size
        self._counts, self._residues = counts, residues = table.counts()
        whole = Total.of(counts, residues)
        self._integers, self._f1 = whole.integers, whole.number
        if whole.integers and residues is not None:
            keys = Counter(sorted(map(self.count, range(table.size))))
            self._values, self._repeats = list(keys), list(keys.values())
        else:
            values, repeats = np.unique(counts, return_counts=True)
            self._values, self._repeats = values.tolist(), repeats.tolist()
            if whole.integers:
                self._values = list(map(int, self._values))

    def count(self, row: int) -> float:
        count: float = self._counts.item(row)
        if not self._integers:
            return count
        return int(count) + (0 if self._residues is None else int(self._residues[row]))

    def _busiest(self, wanted: int) -> list[tuple[float, str]]:
        table = self._table
        rows = range(table.size) if table.size <= wanted else self._busiest_rows(wanted)
        labels, hashes = table.labels, table.hashes
        return [(-self.count(row), labels.text(row, hashes.item(row))) for row in rows]

    def _busiest_rows(self, wanted: int) -> list[int]:
        if not wanted:
            return []
        rows = np.flatnonzero(self._counts >= np.sort(self._counts)[-wanted])
        hashes = self._table.hashes[rows]
        if self._residues is None and len(rows) > 4 * wanted:
            last = np.partition(hashes, 2 * wanted)[2 * wanted]
            ahead = (hashes <= last) | (self._counts[rows] > self._counts[rows].min())
            rows, hashes = rows[ahead], hashes[ahead]
        residues = np.zeros(len(rows)) if self._residues is None else self._residues[rows]
        chosen: list[int] = rows[
            np.lexsort([hashes, -residues, -self._counts[rows]])[:wanted]
        ].tolist()
        return chosen
