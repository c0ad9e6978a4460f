"""Any Fk, or any Σ g(f(x)) with g(0) = 0, from records picked at random.

A sample is a record chosen uniformly from all m, with the number r of its key's records from there
on; m·(g(r) − g(r − 1)) is unbiased. Fk takes on the order of k·n^(1 − 1/k)/ε² samples for n
possible keys, of 16 bytes each. Samplers merge only if they share no key. Alon, Matias and Szegedy,
"The space complexity of approximating the frequency moments" (1996), section 2.1.

Stored: an exact table of up to half as many keys as samples, and at most 64 (`small_start.py`). Or
else the records as an f64, a u64 hash for each sample, and an f64 count for each sample. No random
state is stored.
"""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count, check_size, from_bytes
from beam_moments.transforms.sketches.counting.small_start import FEW_KEYS, SmallStart, exact_moment
from beam_moments.transforms.sketches.hashing.randomness import fresh_stream, uniform
from beam_moments.transforms.sketches.hashing.repeats import Hashes, sorted_set, total_by_key
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate, check_confidence
from beam_moments.transforms.sketches.intervals.sampler_estimate import (
    CountFunction,
    checked_function,
    power_function,
    sampled_sum,
)
from beam_moments.transforms.sketches.intervals.sizing import Sizes, check_error, normal_size
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

_DEFAULT_ORDER = 3
_HIGHEST_ORDER = 1000


class AmsSampler(SmallStart):
    """Any moment Fk, or any Σ g(count), from records picked at random. Weights must be whole.

    It must see every later record of a sampled key, so samplers merge only if they share no key:
    see `merge_disjoint`. Plain `merge` is refused unless one side is empty. In Beam, use
    `AmsMoment`.

    The upper bound always allows for a hot key that every sample missed, so on a long flat stream
    it can be many times the estimate. Its coins are always fresh: `seed` only remixes the keys.

    Args:
        order: The k of Fk.
        g: A function of a key's count with g(0) = 0, in place of `order`. Stored bytes cannot hold
            it, so ask a sampler that was read from them for `sum_over_keys(g)`.
        copies: How many samples are averaged in a group.
        groups: How many groups there are. The answer is their median.
    """

    kind = "ams-sampler"
    fractions = False

    def __init__(
        self,
        *,
        order: float | None = _DEFAULT_ORDER,
        g: Callable[[Any], float] | None = None,
        copies: int = 4096,
        groups: int = 3,
        seed: int = DEFAULT_SEED,
    ) -> None:
        if g is not None and order not in (None, _DEFAULT_ORDER):
            raise ValueError(f"give order or g, not both; order is {order!r}")
        self.order = None if g is not None or order is None else _check_order(order, least=0)
        self.g = g
        self.copies = check_count("copies", copies)
        self.groups = check_count("groups", groups)
        self._size = self.copies * self.groups
        super().__init__(seed, min(FEW_KEYS, self._size // 2))
        check_size(self._call(), stored_bytes(self.order, self.copies, self.groups))
        if g is not None:
            checked_function(g)

    @classmethod
    def for_error(
        cls,
        epsilon: float,
        delta: float,
        *,
        order: float = _DEFAULT_ORDER,
        universe: int,
        seed: int = DEFAULT_SEED,
    ) -> Self:
        """Returns a sampler that meets `epsilon` and `delta` for an `order` of 1 or more.

        Args:
            universe: The most distinct keys that the stream can have.
        """
        return cls(**sizes(epsilon, delta, order=order, universe=universe), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"order": self.order, "copies": self.copies, "groups": self.groups}

    def sum_over_keys(self, g: Callable[[Any], float], confidence: float = 0.95) -> Estimate:
        """Estimates Σ g(count), for any `g` with g(0) = 0. It is called with one int at a time."""
        check_confidence(confidence)
        function = checked_function(g)
        if self._table is not None:
            return Estimate.exactly(math.fsum(function.values(self._table[1])))
        return self._sampled_sum(function, confidence)

    def merge_disjoint(self, other: Self) -> None:
        """Merges a sampler of other keys. The caller vouches that no key was given to both.

        It refuses an overlap that the samples show, but cannot see every overlap.
        """
        self._check_alike(other, "merge")
        mine, theirs = sorted_set(self._known_keys()), sorted_set(other._known_keys())
        if len(shared := np.intersect1d(mine, theirs, assume_unique=True)):
            raise ValueError(
                f"cannot merge AMS samplers that overlap: {len(shared):,} keys were sampled by both"
            )
        super()._merge(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_function, (self.snapshot(), self.g)

    def _contents(self) -> str:
        if self.order is not None:
            return super()._contents()
        # g may be absent, and is the user's code.
        return "not empty" if len(self._known_keys()) else "empty"

    def _merge(self, other: Self) -> None:
        if len(self._known_keys()) and len(other._known_keys()):
            raise ValueError(
                "AMS samplers cannot be merged if they might share a key: neither knows how often "
                "the other's sampled keys occurred in its part. Use AmsMoment, which shards by "
                "key; merge_disjoint, if no key is in both; or Profile, which merges freely"
            )
        super()._merge(other)

    def _known_keys(self) -> Hashes:
        if self._table is not None:
            return self._table[0]
        self._catch_up()
        return self._keys

    def _allocate(self) -> None:
        self._records = 0.0
        self._keys = np.zeros(self._size, np.uint64)
        self._counts = np.zeros(self._size)
        self._waiting: list[tuple[Hashes, Weights]] = []
        self._waiting_rows = 0

    def _add_full(self, hashes: Hashes, weights: Weights | None) -> None:
        # A step visits every sample. Waiting for as many rows keeps the cost of a row constant.
        self._waiting.append(total_by_key(hashes, weights))
        self._waiting_rows += len(hashes) + 16  # An array's own memory counts for some rows.
        if self._waiting_rows >= 2 * self._size:
            self._catch_up()

    def _catch_up(self) -> None:
        if self._waiting:
            hashes, totals = map(np.concatenate, zip(*self._waiting, strict=True))
            if len(self._waiting) > 1:
                hashes, totals = total_by_key(hashes, totals)
            order = np.argsort(hashes)
            batch = hashes[order], totals[order], np.cumsum(totals[order])
            self._records += float(batch[2][-1])
            _resample(self._keys, self._counts, self._records, *batch, fresh_stream())
            self._waiting, self._waiting_rows = [], 0

    def _merge_full(self, other: Self) -> None:
        self._catch_up()
        other._catch_up()
        self._records += other._records
        generator = np.random.default_rng(int(fresh_stream()))
        theirs = generator.random(self._size) < other._records / self._records
        self._keys[theirs], self._counts[theirs] = other._keys[theirs], other._counts[theirs]

    def _estimate(self, confidence: float) -> Estimate:
        if self.g is not None:
            return self.sum_over_keys(self.g, confidence)
        if self.order is None:
            raise ValueError(
                "this sampler has no order, and g is not stored: call sum_over_keys(g)"
            )
        return super()._estimate(confidence)

    def _exact_answer(self, totals: Weights) -> float:
        return exact_moment(totals, cast(float, self.order))

    def _estimate_full(self, confidence: float) -> Estimate:
        order = cast(float, self.order)
        answer = self._sampled_sum(power_function(order), confidence)
        least = self._records if order >= 1 else 1.0
        value = max(least, answer.value)
        return Estimate(value, max(least, answer.lower), max(value, answer.upper))

    def _sampled_sum(self, function: CountFunction, confidence: float) -> Estimate:
        self._catch_up()
        counts = self._counts.reshape(self.groups, self.copies)
        return sampled_sum(function, counts, self._records, confidence)

    def _write_full(self, body: Writer) -> None:
        self._catch_up()
        body.numbers("d", self._records)
        body.array(self._keys)
        body.array(self._counts)

    def _read_full(self, body: Reader) -> None:
        (records,) = body.numbers("d")
        keys, counts = body.array(np.uint64, self._size), body.array(np.float64, self._size)
        body.require(1 <= records < 1e150, "the number of records is out of range")
        # Beyond 2^53 both are rounded, not always alike.
        body.require(((counts >= 1) & (counts <= records * 1.001)).all(), "a count is out of range")
        body.require((counts % 1 == 0).all(), "a count is not whole")
        self._allocate()
        self._records, self._keys, self._counts = records, keys, counts


def sizes(epsilon: float, delta: float, order: float = _DEFAULT_ORDER, *, universe: int) -> Sizes:
    # The paper bounds a sample's mean square by k·F1·F(2k−1). Summing (k·r^(k−1))² over r as an
    # integral gives k²/(2k − 1) in place of that k.
    spread = _spread(epsilon, delta, order, universe)
    variance = order**2 / (2 * order - 1) * spread - 1
    return {"order": order, "copies": max(1, normal_size(variance, epsilon, delta)), "groups": 1}


def textbook_sizes(
    epsilon: float, delta: float, order: float = _DEFAULT_ORDER, *, universe: int
) -> Sizes:
    copies = math.ceil(8 * order * _spread(epsilon, delta, order, universe) / epsilon**2)
    return {"order": order, "copies": copies, "groups": math.ceil(2 * math.log2(1 / delta))}


def stored_bytes(order: float | None, copies: int, groups: int) -> int:
    return 16 * copies * groups


def _spread(epsilon: float, delta: float, order: float, universe: int) -> float:
    """n^(1 − 1/k), which bounds F1·F(2k−1)/Fk²."""
    check_error(epsilon, delta)
    universe = check_count("universe", universe, most=2**64)
    return float(universe ** (1 - 1 / _check_order(order, least=1)))


def _check_order(order: float, least: int) -> float:
    if not least <= order <= _HIGHEST_ORDER:
        raise ValueError(f"order must be between {least} and {_HIGHEST_ORDER}, not {order!r}")
    return float(order)


def _with_function(data: bytes, g: Callable[[Any], float] | None) -> AmsSampler:
    sampler = cast(AmsSampler, from_bytes(data))
    sampler.g = g
    return sampler


@kernel
def _resample(
    keys: Hashes,
    counts: Weights,
    records: float,
    hashes: Hashes,
    totals: Weights,
    running: NDArray[np.float64],
    stream: np.uint64,
) -> None:
    """Reservoir sampling, a batch at a time. `records` includes the batch; `hashes` ascend.

    Whatever the order of a batch's records, a uniform one belongs to a key in proportion to the
    key's total, and is followed by a uniform number of that key's other records.
    """
    last = len(hashes) - 1
    for i in range(len(keys)):
        position = uniform(stream, 2 * i) * records
        if position <= running[last]:
            row = _first_at_least(running, position)
            keys[i] = hashes[row]
            counts[i] = np.ceil(uniform(stream, 2 * i + 1) * totals[row])
        else:
            row = _first_at_least(hashes, keys[i])
            if hashes[row] == keys[i]:
                counts[i] += totals[row]


@kernel
def _first_at_least(ascending: NDArray[Any], value: Any) -> int:
    """Or the last position, if there is none."""
    low, high = 0, len(ascending) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low
