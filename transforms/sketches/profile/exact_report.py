"""A Profile's answers while it knows every key's count."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.counting.counters import Floats
from beam_moments.transforms.sketches.counting.exact_table import ExactTable, find
from beam_moments.transforms.sketches.counting.packed_table import PackedTable
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.profile.digest import Total
from beam_moments.transforms.sketches.profile.key_counts import CountIndex, Counts
from beam_moments.transforms.sketches.profile.report import FRACTIONAL_REPEATS, Report, TopKey

# Higher powers are taken in floating point: their digits would run into millions.
_MAX_INTEGER_ORDER = 1024
# A PackedTable takes quadratic time to list its busiest keys, so an ExactTable lists more.
MOST_LISTED = 256

_Answers = tuple[Estimate, Estimate, Estimate, Estimate, Estimate, Estimate, Estimate]
# The values in the order of a Report's fields, and (negated count, key) for the busiest keys.
PlainReport = tuple[tuple[float, ...], list[tuple[int, str]]]
_exactly = Estimate.exactly


class _Histogram:
    """Computes sums over the distinct counts, which are far fewer than the keys."""

    _keys: int
    _f1: float
    _integers: bool
    # Each count in rising order, and how many keys have it.
    _values: list[float]
    _repeats: list[int]

    def answers(self) -> _Answers:
        """Returns the Estimates in the order of a Report's fields."""
        keys, f1 = self._keys, self._f1
        if self._integers:
            f2: float = 0
            f3: float = 0
            entropy, bits = 0.0, math.log2(f1 or 1)
            for count, repeats in zip(self._values, self._repeats, strict=True):
                f2 += repeats * count * count
                f3 += repeats * count * count * count
                entropy += count / f1 * (bits - math.log2(count)) * repeats
            effective_keys = f1 * f1 / (f2 or 1)
            second, third = _exactly(f2), _exactly(f3)
        else:
            shares = self._floats() / f1
            entropy = self._sum(shares * (math.log2(f1) - np.log2(self._floats())))
            effective_keys = min(1 / self._sum(shares**2), float(keys))
            second, third = self._power_sum(2), self._power_sum(3)
        return (
            _exactly(keys),
            _exactly(f1),
            second,
            third,
            _exactly(self._values[-1] if keys else 0),
            _exactly(min(max(0.0, entropy), math.log2(keys or 1))),
            _exactly(effective_keys),
        )

    def moment(self, k: float, confidence: float) -> Estimate:
        if k == 0:
            return _exactly(self._keys)
        if k == 1:
            return _exactly(self._f1)
        if k == math.inf:
            return _exactly(max(self._values, default=0))
        if self._integers and k % 1 == 0 and k <= _MAX_INTEGER_ORDER:
            return self.sum_over_keys(lambda count: count ** int(k), confidence)
        return self._power_sum(k)

    def _power_sum(self, k: float) -> Estimate:
        with np.errstate(over="ignore"):
            total = self._sum(self._floats() ** k)
        if total == math.inf:
            return Estimate(total, float(np.finfo(float).max), total)
        return _exactly(total)

    def sum_over_keys(self, g: Callable[[float], float], confidence: float) -> Estimate:
        pairs = zip(self._values, self._repeats, strict=True)
        return _exactly(sum(g(count) * keys for count, keys in pairs))

    def repeats(self, confidence: float) -> Estimate:
        if any(count % 1 for count in self._values):
            raise ValueError(FRACTIONAL_REPEATS)
        return _exactly(self._f1 - self._keys)

    def _floats(self) -> Floats:
        return self._arrays[0]

    def _sum(self, terms: Floats) -> float:
        return float((terms * self._arrays[1]).sum())

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self._values, np.float64), np.array(self._repeats, np.float64)


class PackedAnswers(_Histogram):
    _integers = True

    def __init__(self, counts: list[int]) -> None:
        keys = Counter(sorted(counts))
        self._keys, self._f1 = len(counts), sum(counts)
        self._values, self._repeats = list(keys), list(keys.values())


def plain_report(table: PackedTable, top: int) -> PlainReport:
    counts = table.counts()
    counts.sort()
    if table.size:
        f1, f2, f3, largest, entropy = _sums(counts)
        if f1 * largest * largest < 2**63:
            entropy = min(max(0.0, entropy), math.log2(table.size))
            return (table.size, f1, f2, f3, largest, entropy, f1 * f1 / f2), table.busiest(top)
    answers = PackedAnswers(counts.tolist()).answers()
    return tuple(answer.value for answer in answers), table.busiest(top)


@lru_cache(maxsize=1024)
def _answers_of(numbers: tuple[float, ...]) -> Any:
    """Caches the answers, because tiny windows and groups are many and their counts repeat."""
    return tuple(map(_exactly, numbers))


def full_report(plain: PlainReport, missing: int | None) -> Report:
    return _report(_answers_of(plain[0]), plain[1], missing)


@kernel
def _sums(counts: NDArray[np.int64]) -> tuple[int, int, int, int, float]:
    """Returns F1, F2, F3, F∞ and the entropy of rising counts, as `_Histogram.answers` adds them.

    F2 and F3 may have wrapped around, unless F1·F∞² fits 63 bits.
    """
    f1 = f2 = f3 = begin = 0
    for count in counts:
        f1, f2, f3 = f1 + count, f2 + count * count, f3 + count * count * count
    entropy, bits = 0.0, math.log2(f1)
    for end in range(1, len(counts) + 1):
        if end == len(counts) or counts[end] != counts[begin]:
            entropy += counts[begin] / f1 * (bits - math.log2(counts[begin])) * (end - begin)
            begin = end
    return f1, f2, f3, counts[-1], entropy


def _report(answers: _Answers, busiest: Sequence[tuple[float, str]], missing: int | None) -> Report:
    """Builds a Report. `busiest` has (negated count, key) pairs, chosen by hash where tied."""
    top = [TopKey(key, -less, -less, -less) for less, key in sorted(busiest)]
    return Report(*answers, top, missing)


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
            else:
                self._arrays = values, repeats.astype(np.float64)

    def report(self, confidence: float, top: int, missing: int | None = None) -> Report:
        return _report(self.answers(), self._busiest(top), missing)

    def count(self, row: int) -> float:
        count: float = self._counts.item(row)
        if not self._integers:
            return count
        return int(count) + (0 if self._residues is None else int(self._residues[row]))

    def count_index(self) -> CountIndex:
        kind = (np.int64 if self._f1 < 2**63 else object) if self._integers else np.float64
        edges = CountIndex.edges_around(self._table.hashes)
        counts = np.array([*map(self.count, range(self._keys)), 0], kind)
        counts = counts[find(edges, self._table.hashes)]
        return CountIndex(edges, Counts(counts, counts, counts))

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
