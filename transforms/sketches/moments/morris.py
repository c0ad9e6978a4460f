"""The number of records, F1, from counters of log log F1 bits.

A counter X rises with probability base^−X, and (base^X − 1)/(base − 1) is unbiased with variance
(base − 1)·m(m − 1)/2. `copies` counters are averaged (Morris+), and the median is taken over
`groups` (Morris++). A merge is random, and has the same distribution as one pass.
Morris, "Counting large numbers of events in small registers" (1978).

Stored: a u8 with the bytes of a counter (1, 2 or 4; 0 if it is empty), and the counters, group by
group. No random state is stored.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_moments.transforms.sketches.base import DEFAULT_SEED, Sketch, check_count, check_size
from beam_moments.transforms.sketches.hashing.keys import Keys
from beam_moments.transforms.sketches.hashing.randomness import fresh_stream, uniform
from beam_moments.transforms.sketches.hashing.weights import Weights
from beam_moments.transforms.sketches.intervals.estimate import Estimate
from beam_moments.transforms.sketches.intervals.median_of_means import (
    allowed_group_failure,
    textbook_groups,
)
from beam_moments.transforms.sketches.intervals.sizing import (
    Sizes,
    check_error,
    normal_quantile,
    normal_size,
)
from beam_moments.transforms.sketches.jit.compiling import kernel
from beam_moments.transforms.sketches.serde.stored import Parameter, Reader, Writer

_LEAST_BASE = 1.0001
# No stream of valid weights comes near this count.
_LARGEST_COUNT = 1e150


class Morris(Sketch[Estimate]):
    """The number of records, F1, from counters of a few bits. Weights must be whole.

    Its coins are always fresh, so answers differ from run to run: `seed` only says which sketches
    may merge.

    Args:
        base: From 1.0001 to 2. A smaller base is more precise, and needs more bits.
        copies: How many counters are averaged in a group.
        groups: How many groups there are. The answer is their median.
    """

    kind = "morris"
    fractions = False

    def __init__(
        self, *, base: float = 1.05, copies: int = 64, groups: int = 1, seed: int = DEFAULT_SEED
    ) -> None:
        super().__init__(seed)
        if not _LEAST_BASE <= base <= 2:
            raise ValueError(f"base must be between {_LEAST_BASE} and 2, not {base!r}")
        self.base = float(base)
        self.copies = check_count("copies", copies)
        self.groups = check_count("groups", groups)
        check_size(self._call(), 4 * self.copies * self.groups)
        self._counters = np.zeros(self.copies * self.groups, np.uint32)

    @classmethod
    def for_error(cls, epsilon: float, delta: float, *, seed: int = DEFAULT_SEED) -> Self:
        """Returns a sketch that is sized to meet `epsilon` and `delta`."""
        return cls(**sizes(epsilon, delta), seed=seed)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"base": self.base, "copies": self.copies, "groups": self.groups}

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        records = float(len(keys) if weights is None else weights.sum())
        _count(self._counters, self.base, records, fresh_stream())

    def _merge(self, other: Self) -> None:
        _replay(self._counters, other._counters, self.base, fresh_stream())

    def _estimate(self, confidence: float) -> Estimate:
        # A counter rises at most once a record, and always on the first.
        least = int(self._counters.max())
        if least == 0:
            return Estimate.exactly(0)
        growth = self.base - 1
        counts = np.expm1(self._counters * math.log(self.base)) / math.expm1(math.log(self.base))
        value = max(least, float(np.median(counts.reshape(self.groups, -1).mean(axis=1))))
        # A group's mean is close to log-normal. It also moves in steps, by a factor and, in a
        # short stream, by the records that single counters missed, whose number is Poisson.
        z = normal_quantile(2 * allowed_group_failure((1 - confidence) / 2, self.groups))
        variance = math.log1p(growth / (2 * self.copies))
        spread = z * math.sqrt(variance) + math.log(self.base) / (2 * self.copies)
        missed = (2 + z * z) / (6 * self.copies)
        lower = value * math.exp(variance / 2 - spread) - 0.5 / self.copies
        upper = value * math.exp(variance / 2 + spread) + missed
        return Estimate(value, min(value, max(least, lower)), upper)

    def _write(self, body: Writer) -> None:
        counters = self._counters.astype(np.min_scalar_type(self._counters.max()))
        width = counters.itemsize if counters.any() else 0
        body.numbers("B", width)
        if width:
            body.array(counters)

    def _read(self, body: Reader) -> None:
        (width,) = body.numbers("B")
        body.require(width in (0, 1, 2, 4), f"counters cannot be {width} bytes wide")
        if width:
            self._counters[:] = body.array(f"<u{width}", len(self._counters))
            body.require(self._counters.min() > 0, "a counter missed the first record")
            highest = math.log(_LARGEST_COUNT, self.base)
            body.require(self._counters.max() <= highest, "a counter is out of range")


def sizes(epsilon: float, delta: float) -> Sizes:
    check_error(epsilon, delta)
    # A base nearer 1 would need fewer copies, but on a short stream a counter that missed a single
    # record would then put the mean out by more than ε.
    base = max(_LEAST_BASE, round(1 + epsilon, 6))
    return {"base": base, "copies": normal_size((base - 1) / 2, epsilon, delta), "groups": 1}


def textbook_sizes(epsilon: float, delta: float) -> Sizes:
    copies = math.ceil(1.5 / epsilon**2)
    return {"base": 2, "copies": copies, "groups": textbook_groups(delta, 1 / 3)}


def stored_bytes(base: float, copies: int, groups: int) -> int:
    """For up to 2^64 records."""
    return np.min_scalar_type(int(math.log(2**64, base))).itemsize * copies * groups


@kernel
def _count(counters: NDArray[np.uint32], base: float, records: float, stream: np.uint64) -> None:
    draws = 0
    for i in range(len(counters)):
        level, left = np.int64(counters[i]), records
        while left >= 1:
            # The number of records up to and including the next rise is geometric.
            chance, wait = base ** -float(level), 1.0
            if level:
                draws += 1
                wait += np.floor(math.log(uniform(stream, draws)) / math.log1p(-chance))
            if wait > left:
                break
            left -= wait
            level += 1
        counters[i] = level


@kernel
def _replay(
    counters: NDArray[np.uint32], others: NDArray[np.uint32], base: float, stream: np.uint64
) -> None:
    """Replays the smaller counter's rises into the larger: rise i passes with base^(i − X)."""
    draws = 0
    for i in range(len(counters)):
        level = np.int64(max(counters[i], others[i]))
        chance = base ** -float(level)
        for _ in range(min(counters[i], others[i])):
            draws += 1
            if uniform(stream, draws) < chance:
                level += 1
            else:
                chance *= base
        counters[i] = level
