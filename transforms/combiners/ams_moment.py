"""Any frequency moment by the AMS sampler, which must see all of a key's records in one place."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import apache_beam as beam
import numpy as np
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.utils.windowed_value import WindowedValue

from beam_moments.transforms import flink
from beam_moments.transforms.combiners.accumulator import Accumulator
from beam_moments.transforms.combiners.coders import SketchCoder
from beam_moments.transforms.combiners.combine_fn import SketchFn
from beam_moments.transforms.combiners.merge_partials import merge_on_arrival, merges_on_arrival
from beam_moments.transforms.combiners.named_fns import AmsSamplerFn
from beam_moments.transforms.sketches import AmsSampler, Keys
from beam_moments.transforms.sketches.base import DEFAULT_SEED, check_count
from beam_moments.transforms.sketches.hashing.repeats import Hashes, total_by_key
from beam_moments.transforms.sketches.hashing.weights import Weights

# What is shuffled: each key's hash and its total within a bundle.
_TOTAL = np.dtype([("hash", "<u8"), ("total", "<f8")])
# A bundle sends on what it holds when it has this many rows in a window, or this many windows.
_MOST_ROWS = 2**17
_MOST_WINDOWS = 256


class AmsMoment(beam.PTransform):
    """From keys to one `Estimate` a window, of the moment of this `order` or of Σ g(count).

    It takes the arguments of `AmsSampler`, and the inputs and arguments of a `SketchFn`. Weights
    must be whole. It needs the default trigger, and in a stream no allowed lateness. On Flink and
    Prism its state has a fixed size, except in session windows.

    Args:
        shards: Keys are divided among this many samplers by their hash, and those are merged when
            the window ends. Each has the full size. Session windows use a single one.

    >>> [f3] = list("aaabbc") | AmsMoment(order=3)
    >>> round(f3)
    36
    """

    def __init__(
        self,
        *,
        order: float | None = 3,
        g: Callable[[Any], float] | None = None,
        copies: int = 4096,
        groups: int = 3,
        seed: int = DEFAULT_SEED,
        shards: int = 8,
        weighted: bool = False,
        confidence: float = 0.95,
    ) -> None:
        super().__init__()
        self._fn = AmsSamplerFn(
            order=order, g=g, copies=copies, groups=groups, seed=seed, confidence=confidence
        )
        self._shards = check_count("shards", shards, most=2**16)
        self._weighted = weighted

    @classmethod
    def for_error(
        cls, epsilon: float, delta: float, *, order: float = 3, universe: int, **options: Any
    ) -> Self:
        """Returns a transform that meets `epsilon` and `delta` for an `order` of 1 or more.

        Args:
            universe: The most distinct keys that a window can have.
            options: The transform's other arguments, such as `shards`.
        """
        sampler = AmsSampler.for_error(epsilon, delta, order=order, universe=universe)
        return cls(order=order, copies=sampler.copies, groups=sampler.groups, **options)

    def display_data(self) -> dict[str, Any]:
        return {**self._fn.display_data(), "weighted": self._weighted, "shards": self._shards}

    def expand(self, keys: beam.PCollection) -> beam.PCollection:
        flink.protect(keys.pipeline, bounded=keys.is_bounded)
        windowing = keys.windowing
        streaming = flink.is_streaming(keys.pipeline) or not keys.is_bounded
        if windowing.triggerfn != DefaultTrigger() or (
            streaming and windowing.allowed_lateness > 0
        ):
            raise ValueError(
                "AmsMoment needs the default trigger and no allowed lateness, since the samplers "
                "of two panes cannot be merged; FrequencyMoments gives F3 under any trigger"
            )
        # Each shard would see different gaps between records, and so different sessions.
        shards = 1 if windowing.windowfn.is_merging() else self._shards
        totals = keys | "Shard" >> beam.ParDo(_Shard(shards, self._weighted))
        feed = _Feed(self._fn.sampler())
        if merges_on_arrival(totals):
            sample = beam.ParDo(merge_on_arrival(feed, SketchCoder()))
            sample = sample.with_input_types(tuple[int, bytes])
        else:
            totals |= beam.GroupByKey()
            sample = beam.MapTuple(lambda shard, parts: (shard, feed.sampler_of(parts)))
        samplers = totals | "Sample" >> sample.with_output_types(tuple[int, AmsSampler])
        merge = beam.CombineGlobally(self._fn)
        zeros_if_empty = windowing.is_default() and not streaming
        return samplers | "Merge" >> merge.with_defaults(zeros_if_empty)


class _Totals(AmsSampler):
    """Validates input as a sampler does, but only collects each key's total."""

    def __init__(self) -> None:
        super().__init__()
        self.batches: list[tuple[Hashes, Weights]] = []
        self.rows = 0

    def _call(self) -> str:
        return "AmsMoment"

    def _add(self, keys: Keys, weights: Weights | None) -> None:
        self.batches.append(total_by_key(keys.hashes, weights))
        self.rows += len(keys)

    def by_shard(self, shards: int) -> Iterator[tuple[int, bytes]]:
        if not self.batches:
            return
        hashes, totals = map(np.concatenate, zip(*self.batches, strict=True))
        hashes, totals = total_by_key(hashes, totals)
        rows = np.empty(len(hashes), _TOTAL)
        rows["hash"], rows["total"] = hashes, totals
        owners = (hashes % np.uint64(shards)).astype(np.uint16)
        order = np.argsort(owners, kind="stable")
        present, starts = np.unique(owners[order], return_index=True)
        for shard, part in zip(present.tolist(), np.split(rows[order], starts[1:]), strict=True):
            yield shard, part.tobytes()


class _InputFn(SketchFn):
    """Supplies `add_input`, so that AmsMoment takes the same inputs as the named CombineFns."""

    sketch_type = AmsSampler


@beam.typehints.with_output_types(tuple[int, bytes])
class _Shard(beam.DoFn):
    def __init__(self, shards: int, weighted: bool) -> None:
        self._shards = shards
        self._inputs = _InputFn(weighted=weighted)

    def start_bundle(self) -> None:
        self._open: dict[Any, tuple[Accumulator, _Totals, Any]] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[WindowedValue]:
        if window not in self._open:
            totals = _Totals()
            self._open[window] = Accumulator(totals), totals, timestamp
        accumulator, totals, _ = self._open[window]
        self._inputs.add_input(accumulator, element)
        if totals.rows >= _MOST_ROWS or len(self._open) > _MOST_WINDOWS:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        while self._open:
            window, (accumulator, totals, timestamp) = self._open.popitem()
            accumulator.flushed()
            for part in totals.by_shard(self._shards):
                yield WindowedValue(part, timestamp, [window])


class _Feed(beam.CombineFn):
    """Feeds one shard's totals to its sampler. It cannot merge, so no runner is given it."""

    def __init__(self, empty: AmsSampler) -> None:
        super().__init__()
        self._empty = empty

    def create_accumulator(self) -> AmsSampler:
        return self._empty.copy()

    def add_input(self, sampler: AmsSampler, part: bytes) -> AmsSampler:
        rows = np.frombuffer(part, _TOTAL)
        unlabelled = np.zeros(len(rows), np.int64), np.empty(0, np.uint8)
        sampler.update(Keys(rows["hash"].copy(), *unlabelled), rows["total"])
        return sampler

    def extract_output(self, sampler: AmsSampler) -> AmsSampler:
        return sampler

    def sampler_of(self, parts: Iterable[bytes]) -> AmsSampler:
        sampler = self.create_accumulator()
        for part in parts:
            self.add_input(sampler, part)
        return sampler
