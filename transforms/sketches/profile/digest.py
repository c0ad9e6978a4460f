"""The summary that a Profile keeps once its keys no longer fit the exact table.

Its parts are all fed from one hash of each key. The total gives F1. The key sample gives F0, and
the light keys' share of a sum. The heavy keys give the top keys, F∞, and their share. A CountSketch
gives F2 and join sizes.

The levels give the middling keys' share. They are the heavy keys among those whose hash is below
1/4, 1/16, … of the range, down to the range that the key sample covers. Indyk and Woodruff,
"Optimal approximations of the frequency moments of data streams" (2005).

Stored, in this order:

- three f64: F1, its residue, and a bound below every key's count;
- a u8 that says whether all counts are whole;
- θ and the `sample` ascending hashes below it, each a u64, and those keys' counts (`packing.py`);
- the heavy keys (`heavy_keys.py`), and their labels (`labels.py`);
- a level for each j ≥ 1 with 2^64/4^j > θ, as heavy keys without labels;
- the CountSketch's 5 rows of `heavy` counters (`counters.py`).
"""

from typing import NamedTuple

import numpy as np

from beam_moments.transforms.sketches.counting.counters import EXACT_INTEGERS, Floats, precise_sum
from beam_moments.transforms.sketches.counting.exact_table import ExactTable
from beam_moments.transforms.sketches.hashing.labels import Labels, read_only
from beam_moments.transforms.sketches.moments.count_sketch import CountSketch
from beam_moments.transforms.sketches.profile.heavy_keys import HeavyKeys
from beam_moments.transforms.sketches.profile.key_sample import HASH_RANGE, KeySample
from beam_moments.transforms.sketches.serde.packing import MAX_COUNT
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

COUNT_SKETCH_GROUPS = 5
# An allowance for counts that were stored to seven digits.
STORED_ROUNDING = 1e-6

# A sampled count may be rounded down each time that it is stored. This allows for 8,000 times.
_DRIFT = 1.001
# The bits of a float64's fraction that a float32 lacks.
_FINE_BITS = np.uint64(2**29 - 1)
# Up to this total, a float32 holds every bound on a whole count exactly.
_COARSE_INTEGERS = 2**23


class Shape(NamedTuple):
    sample: int
    heavy: int
    seed: int

    def count_sketch(self) -> CountSketch:
        return CountSketch(width=self.heavy, groups=COUNT_SKETCH_GROUPS, seed=self.seed)


class Total(NamedTuple):
    """F1, a lower bound on every key's count, and whether all counts are whole numbers."""

    value: float = 0.0
    residue: float = 0.0
    least_count: float = MAX_COUNT
    whole_counts: bool = True

    @classmethod
    def of(cls, counts: Floats, residues: Floats | None) -> "Total":
        value, residue = float(counts.sum()), 0.0
        parts = [counts] if residues is None else [counts, residues]
        whole = all((np.floor(part) == part).all() for part in parts)
        if not whole:  # The residues of fractions are so small that a plain sum will do for them.
            value, residue = precise_sum(counts, *(part.sum(keepdims=True) for part in parts[1:]))
        elif value >= 2**53:
            value, residue = precise_sum(*parts)
        return cls(value, residue, float(counts.min(initial=MAX_COUNT)), whole)

    @property
    def integers(self) -> bool:
        return self.whole_counts and self.value < EXACT_INTEGERS

    @property
    def rounded(self) -> bool:
        """Whether counts kept as plain floats may have lost digits."""
        return not self.whole_counts or self.value >= 2**53

    @property
    def number(self) -> float:
        return int(self.value) + int(self.residue) if self.integers else self.value

    def merged(self, other: "Total") -> "Total":
        return Total(
            *precise_sum(np.array([self.value, other.value, self.residue, other.residue])),
            min(self.least_count, other.least_count),
            self.whole_counts and other.whole_counts,
        )


class Digest(NamedTuple):
    """A summary of a stream. It is immutable, so Profiles may share one."""

    shape: Shape
    total: Total
    sample: KeySample
    heavy: HeavyKeys
    levels: tuple[HeavyKeys, ...]
    count_sketch: CountSketch

    @classmethod
    def empty(cls, shape: Shape) -> "Digest":
        hashes, counts = np.empty(0, np.uint64), np.empty(0)
        labels = Labels(np.empty(0, np.int64), read_only(np.empty(0, np.uint8)))
        heavy = HeavyKeys(hashes, counts, counts, 0.0, labels)
        return cls(shape, Total(), KeySample(hashes, counts), heavy, (), shape.count_sketch())

    @classmethod
    def viewing(cls, table: ExactTable, shape: Shape) -> "Digest":
        """Returns the table as an untrimmed summary, which is valid until the table changes."""
        hashes, (counts, residues) = table.hashes, table.counts()
        count_sketch = shape.count_sketch()
        total = Total.of(counts, residues)
        # Floats add smaller whole numbers exactly, and fractions to more digits than are stored.
        count_sketch._add_hashes(hashes, counts, precisely=total.whole_counts and total.rounded)
        heavy = HeavyKeys(hashes, counts, counts, 0.0, table.labels)
        return cls(shape, total, KeySample(hashes, counts), heavy, (), count_sketch)

    @property
    def nbytes(self) -> int:
        listed = sum(len(keys.hashes) for keys in (self.heavy, *self.levels))
        labels = sum(part.nbytes for part in self.heavy.labels or ())
        return 16 * (self.shape.sample + self.count_sketch._counters.size) + 24 * listed + labels

    def samples(self) -> list[tuple[HeavyKeys, int]]:
        """Returns the levels and then the key sample, each with the end of its range of hashes."""
        hashes, counts, theta = self.sample
        lists = [*self.levels, HeavyKeys(hashes, counts, counts)]
        if not self.total.whole_counts:
            lists = [k._replace(upper=k.upper * _DRIFT, floor=k.floor * _DRIFT) for k in lists]
        return list(zip(lists, [*level_bounds(theta), theta], strict=True))

    def merged(self, other: "Digest") -> "Digest":
        shape = self.shape
        sample = self.sample.merged(other.sample, shape.sample)
        bounds = level_bounds(sample.theta)
        levels = tuple(
            ours.merged(theirs, shape.heavy)
            for ours, theirs in zip(self._levels(bounds), other._levels(bounds), strict=True)
        )
        total = self.total.merged(other.total)
        if not total.whole_counts or total.value > _COARSE_INTEGERS:
            levels = tuple(map(_coarse_bounds, levels))
        count_sketch = other.count_sketch.copy()
        if self.total.value:
            count_sketch.merge(self.count_sketch)
        heavy = self.heavy.merged(other.heavy, shape.heavy)
        return Digest(shape, total, sample, heavy, levels, count_sketch)

    def for_storage(self) -> "Digest":
        """Rounds numbers that would need eight bytes to seven digits, far below the error."""
        whole = self.total.whole_counts
        if whole and self.total.value < 2**31:
            return self
        count_sketch = self.shape.count_sketch()
        counters = _coarse(self.count_sketch._counters.floats())
        count_sketch._counters.add(np.arange(len(counters)), counters)
        counts = self.sample.counts if whole else _coarse(self.sample.counts)
        return self._replace(sample=self.sample._replace(counts=counts), count_sketch=count_sketch)

    def write(self, body: Writer) -> None:
        body.numbers("ddd?", *self.total)
        self.sample.write(body)
        for keys in (self.heavy, *self.levels):
            keys.write(body)
        self.count_sketch._write(body)

    @classmethod
    def read(cls, body: Reader, shape: Shape) -> "Digest":
        total = Total(*body.numbers("ddd?"))
        body.require(
            0 < total.least_count <= total.value <= MAX_COUNT
            and total.value + total.residue == total.value
            and (total.least_count >= 1 or not total.whole_counts),
            "the total is out of range",
        )
        sample = KeySample.read(body, shape.sample)
        heavy = HeavyKeys.read(body, shape.heavy, HASH_RANGE, labelled=True)
        levels = tuple(
            HeavyKeys.read(body, shape.heavy, bound, labelled=False)
            for bound in level_bounds(sample.theta)
        )
        largest = max(
            sample.counts.max(), *(keys.upper.max(initial=keys.floor) for keys in (heavy, *levels))
        )
        body.require(largest <= 2 * total.value, "a count is above the total")
        count_sketch = shape.count_sketch()
        count_sketch._read(body)
        return cls(shape, total, sample, heavy, levels, count_sketch)

    def _levels(self, bounds: list[int]) -> list[HeavyKeys]:
        """Returns a level for each bound. New ones are cut from the key sample, which is exact."""
        levels, sample = list(self.levels), self.sample
        for bound in bounds[len(levels) :]:
            sample = sample.below(bound)
            levels.append(HeavyKeys(sample.hashes, sample.counts, sample.counts))
        return levels


def level_bounds(theta: int) -> list[int]:
    return [bound for depth in range(1, 32) if (bound := HASH_RANGE >> 2 * depth) > theta]


def _coarse_bounds(level: HeavyKeys) -> HeavyKeys:
    """Rounds bounds outwards to fit four bytes each. Integers up to 2^24 stay as they are."""
    upper = _coarse((level.upper.view(np.uint64) + _FINE_BITS).view(np.float64))
    return level._replace(lower=_coarse(level.lower), upper=upper)


def _coarse(values: Floats) -> Floats:
    """Rounds towards zero to the precision of a float32."""
    rounded = (values.view(np.uint64) & ~_FINE_BITS).view(np.float64)
    return np.where(rounded == 0, values, rounded)
