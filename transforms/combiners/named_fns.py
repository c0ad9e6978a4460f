"""A CombineFn for each sketch. SketchFn describes their inputs, `for_error` and `partial`."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, cast

import numpy as np
from apache_beam import coders

from beam_moments.transforms.combiners.accumulator import Accumulator
from beam_moments.transforms.combiners.coders import SketchCoder
from beam_moments.transforms.combiners.combine_fn import SketchFn
from beam_moments.transforms.sketches import (
    AdaptiveSample,
    AmsSampler,
    CountSketch,
    HitRate,
    HyperLogLog,
    Kmv,
    LiveKeys,
    LiveReport,
    Morris,
    NonZero,
    Pcsa,
    Profile,
    Report,
    StableSketch,
    TrailingZeros,
    TugOfWar,
    from_bytes,
)
from beam_moments.transforms.sketches.base import DEFAULT_SEED


class ProfileFn(SketchFn):
    """Every moment, the entropy and the top keys, from a `Profile`, as a `Report`."""

    sketch_type = Profile
    answer_type = Report

    def __init__(
        self,
        *,
        sample: int = 8192,
        heavy: int = 4096,
        top: int = 10,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(
            sample=sample, heavy=heavy, top=top, seed=seed, weighted=weighted, confidence=confidence
        )


class MorrisFn(SketchFn):
    """The number of records, from a `Morris` sketch. Weights must be whole."""

    sketch_type = Morris

    def __init__(
        self,
        *,
        base: float = 1.05,
        copies: int = 64,
        groups: int = 1,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(
            base=base,
            copies=copies,
            groups=groups,
            seed=seed,
            weighted=weighted,
            confidence=confidence,
        )


class TrailingZerosFn(SketchFn):
    """A rough count of distinct keys, from `TrailingZeros`. Its `for_error` raises."""

    sketch_type = TrailingZeros

    def __init__(
        self,
        *,
        groups: int = 31,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(groups=groups, seed=seed, weighted=weighted, confidence=confidence)


class KmvFn(SketchFn):
    """Distinct keys, from a `Kmv`. The sketches of `partial()` give set operations."""

    sketch_type = Kmv

    def __init__(
        self,
        *,
        k: int = 4096,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(k=k, seed=seed, weighted=weighted, confidence=confidence)


class HitRateFn(SketchFn):
    """Distinct keys, from a `HitRate` sketch."""

    sketch_type = HitRate

    def __init__(
        self,
        *,
        registers: int = 1024,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(registers=registers, seed=seed, weighted=weighted, confidence=confidence)


class AdaptiveSampleFn(SketchFn):
    """Distinct keys, from an `AdaptiveSample`."""

    sketch_type = AdaptiveSample

    def __init__(
        self,
        *,
        capacity: int = 4096,
        groups: int = 1,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(
            capacity=capacity, groups=groups, seed=seed, weighted=weighted, confidence=confidence
        )


class HyperLogLogFn(SketchFn):
    """Distinct keys in the least memory, from a `HyperLogLog`."""

    sketch_type = HyperLogLog

    def __init__(
        self,
        *,
        registers: int = 4096,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(registers=registers, seed=seed, weighted=weighted, confidence=confidence)


class PcsaFn(SketchFn):
    """Distinct keys in the fewest stored bytes, from a `Pcsa`."""

    sketch_type = Pcsa

    def __init__(
        self,
        *,
        rows: int = 4096,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(rows=rows, seed=seed, weighted=weighted, confidence=confidence)


class NonZeroFn(SketchFn):
    """The keys whose count is not zero, from `NonZero`. Weights are whole, of either sign."""

    sketch_type = NonZero

    def __init__(
        self,
        *,
        rows: int = 1024,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(rows=rows, seed=seed, weighted=weighted, confidence=confidence)


class LiveKeysFn(SketchFn):
    """The keys and bytes that compaction would leave, from `LiveKeys`, as a `LiveReport`.

    An input is (key, order, size) or three such arrays, with a null size for a tombstone.
    """

    sketch_type = LiveKeys
    answer_type = LiveReport
    numbers = ("order", "size")

    def __init__(
        self, *, k: int = 8192, seed: int = DEFAULT_SEED, confidence: float = 0.95
    ) -> None:
        super().__init__(k=k, seed=seed, confidence=confidence)


class TugOfWarFn(SketchFn):
    """F2, from a `TugOfWar`. Weights may be negative or fractional."""

    sketch_type = TugOfWar

    def __init__(
        self,
        *,
        copies: int = 1024,
        groups: int = 5,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(
            copies=copies, groups=groups, seed=seed, weighted=weighted, confidence=confidence
        )


class CountSketchFn(SketchFn):
    """F2, from a `CountSketch`. Weights may be negative or fractional."""

    sketch_type = CountSketch

    def __init__(
        self,
        *,
        width: int = 4096,
        groups: int = 5,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(
            width=width, groups=groups, seed=seed, weighted=weighted, confidence=confidence
        )


class StableFn(SketchFn):
    """Fp for 0 < p ≤ 2, from a `StableSketch`. From p = 0.5, weights may be negative."""

    sketch_type = StableSketch

    def __init__(
        self,
        *,
        p: float = 1.0,
        copies: int = 4096,
        seed: int = DEFAULT_SEED,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(p=p, copies=copies, seed=seed, weighted=weighted, confidence=confidence)


# The shards merged so far, and their sampler.
_Shards = tuple[list[int], AmsSampler]


class AmsSamplerFn(SketchFn):
    """Merges the (shard number, `AmsSampler`) pairs of shards that share no key.

    For keys use `AmsMoment`, since a runner may split a key's records freely. It raises if a shard
    comes twice, or if two shards sampled the same key.
    """

    sketch_type = AmsSampler

    def __init__(
        self,
        *,
        order: float | None = 3,
        g: Callable[[Any], float] | None = None,
        copies: int = 4096,
        groups: int = 3,
        seed: int = DEFAULT_SEED,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(
            order=order, g=g, copies=copies, groups=groups, seed=seed, confidence=confidence
        )

    def sampler(self) -> AmsSampler:
        """Returns an empty sampler for one shard."""
        return cast(AmsSampler, self._empty.copy())

    def create_accumulator(self) -> Any:
        # Without g, which may not pickle, and Beam's runtime type check pickles accumulators.
        return [], from_bytes(self._empty.snapshot())

    def add_input(self, accumulator: Any, element: Any) -> Any:
        match element:
            case (int() | np.integer() as shard, AmsSampler() as sampler):
                return self._joined(accumulator, ([int(shard)], sampler))
        raise TypeError(
            f"AmsSamplerFn takes (shard number, AmsSampler) pairs, not this "
            f"{type(element).__name__}; to estimate from keys, use AmsMoment"
        )

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return reduce(self._joined, accumulators, self.create_accumulator())

    def compact(self, accumulator: Any) -> Any:
        return accumulator

    def extract_output(self, accumulator: Any) -> Any:
        # The coder does not carry g, and this sampler has it.
        sampler = self.sampler()
        sampler.merge(accumulator[1])
        return super().extract_output(Accumulator(sampler))

    def get_accumulator_coder(self) -> Any:
        return coders.TupleCoder([coders.ListCoder(coders.VarIntCoder()), SketchCoder()])

    @staticmethod
    def _joined(merged: _Shards, more: _Shards) -> _Shards:
        if repeated := set(merged[0]) & set(more[0]):
            raise ValueError(
                f"cannot merge AMS samplers that overlap: shard {min(repeated)} came twice"
            )
        merged[1].merge_disjoint(more[1])
        return [*merged[0], *more[0]], merged[1]
