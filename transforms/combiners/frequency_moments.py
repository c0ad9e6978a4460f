"""Frequency moments of a PCollection, per window, and per group if wanted."""

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any, TypedDict, Unpack

import apache_beam as beam
from apache_beam.typehints import TypeCheckError
from apache_beam.utils.windowed_value import WindowedValue

from beam_moments.transforms import flink
from beam_moments.transforms.combiners.accumulator import Accumulator
from beam_moments.transforms.combiners.coders import SketchCoder
from beam_moments.transforms.combiners.combine_fn import MergeFn, MergeOnceFn, SketchFn
from beam_moments.transforms.combiners.merge_partials import (
    MergePartials,
    check_fanout,
    merges_all_at_once,
)
from beam_moments.transforms.combiners.named_fns import AmsSamplerFn, ProfileFn
from beam_moments.transforms.combiners.partials import (
    GatherBundle,
    Partials,
    counts_elements,
    merges_again,
)
from beam_moments.transforms.sketches import Sketch
from beam_moments.transforms.sketches.base import check_count

# With two items, one of these would wrongly unpack as a group and a key.
_NOT_PAIRS = (str, bytes, bytearray, Mapping, Set)


class _ProfileKeywords(TypedDict, total=False):
    sample: int
    heavy: int
    top: int
    seed: int
    weighted: bool
    confidence: float


class _Moments(beam.PTransform):
    # The pickles of earlier releases lack it.
    _fanout: int | None = None

    def __init__(
        self,
        fn: SketchFn | None = None,
        *,
        fanout: int | None = None,
        **parameters: Unpack[_ProfileKeywords],
    ) -> None:
        super().__init__()
        if fn is not None and not isinstance(fn, SketchFn):
            raise TypeError(f"expected one of this package's CombineFns, not {fn!r}")
        if isinstance(fn, AmsSamplerFn):
            raise TypeError("the AMS sampler cannot merge arbitrary splits: use AmsMoment")
        if fn is not None and parameters:
            raise TypeError(f"give {', '.join(parameters)} to {type(fn).__name__} itself")
        self._fn = ProfileFn(**parameters) if fn is None else fn
        self._fanout = None if fanout is None else check_count("fanout", fanout)

    def display_data(self) -> dict[str, Any]:
        return self._fn.display_data()

    def _per_group(self, pairs: beam.PCollection) -> beam.PCollection:
        fn, fanout, windowing = self._fn, self._fanout, pairs.windowing
        # Sessions start with a window for each element, which leaves nothing to gather, and
        # a count trigger has to see the elements themselves.
        if windowing.windowfn.is_merging() or counts_elements(windowing.triggerfn):
            if fanout:
                check_fanout(pairs)
            flink.protect(pairs.pipeline, bounded=pairs.is_bounded)
            check = beam.Map(_checked_pair).with_output_types(pairs.element_type or Any)
            return pairs | "Check" >> check | "Count" >> beam.CombinePerKey(fn)

        group = beam.typehints.trivial_inference.key_value_types(pairs.element_type)[0]
        answer = fn.get_type_hints().simple_output_type(self.label)
        sketch = beam.ParDo(_SketchBundle(fn, windowing))
        partials = pairs | "Sketch" >> sketch.with_output_types(beam.typehints.Tuple[group, Sketch])
        if merges_all_at_once(partials) and not merges_again(windowing) and not fanout:
            return partials | MergePartials(_Answer(fn).with_output_types(answer), SketchCoder())

        merge = MergeFn() if merges_again(windowing) else MergeOnceFn()
        read = beam.MapTuple(lambda key, merged: (key, fn.extract_output(Accumulator(merged))))
        return (
            partials
            | MergePartials(merge.with_output_types(Sketch), SketchCoder(), fanout=fanout)
            | "Estimate" >> read.with_output_types(beam.typehints.Tuple[group, answer])
        )


class FrequencyMoments:
    """The transforms of bare keys. The exported subclass adds `Of`, and describes all three."""

    class Globally(_Moments):
        """From keys to one `Report` a window. Its inputs are those of a `SketchFn`.

        An empty bounded input without windows reports zeros. That takes a side input, and in Beam
        2.77 a Flink checkpoint fails while a step waits for one. In a checkpointed job, use `Of` or
        `PerKey` for such an input.

        Args:
            fn: A named CombineFn, whose outputs then take the place of the Reports.
            fanout: Merge each window in this many parts first: see `FrequencyMoments`.
            parameters: Without `fn`, the arguments of `ProfileFn`.

        >>> [report] = list("aaabbc") | FrequencyMoments.Globally()
        >>> report.f0.value, report.f2.value
        (3, 14)
        """

        def default_label(self) -> str:
            return "FrequencyMoments.Globally"

        def expand(self, keys: beam.PCollection) -> beam.PCollection:
            fn = self._fn
            answer = fn.get_type_hints().simple_output_type(self.label)
            group = beam.Map(lambda element: (0, element))
            pair = beam.typehints.Tuple[int, keys.element_type or Any]
            reports = self._per_group(keys | "OneGroup" >> group.with_output_types(pair))
            reports |= beam.Values()
            if not (keys.is_bounded and keys.windowing.is_default()):
                return reports
            or_zeros = beam.FlatMap(
                lambda _, found: found or [fn.extract_output(fn.create_accumulator())],
                beam.pvalue.AsList(reports),
            )
            once = keys.pipeline | "Once" >> beam.Create([None])
            return once | "ZerosIfEmpty" >> or_zeros.with_output_types(answer)

    class PerKey(_Moments):
        """From (group, key) pairs to one (group, `Report`) for each group and window.

        It takes the arguments of `FrequencyMoments.Globally`. Groups must be hashable. A dict, a
        string or a frame in place of a pair is refused.
        """

        def default_label(self) -> str:
            return "FrequencyMoments.PerKey"

        def expand(self, pairs: beam.PCollection) -> beam.PCollection:
            hint = pairs.element_type
            if hint in (str, bytes) or isinstance(hint, beam.typehints.Dict.DictConstraint):
                raise _not_a_pair(hint)
            return self._per_group(pairs)


class _SketchBundle(GatherBundle):
    """Makes a sketch per group and window of a bundle. Streaming runners do not pre-combine."""

    def __init__(self, fn: SketchFn, windowing: Any) -> None:
        super().__init__(windowing)
        self._fn = fn

    def start_bundle(self) -> None:
        self._partials = Partials(self._fn.create_accumulator, self._timestamp_combiner)

    def gather(self, element: Any, placed: WindowedValue) -> Iterable[WindowedValue]:
        group, keys = element if type(element) is tuple else _checked_pair(element)
        fn, partials = self._fn, self._partials
        fn.add_input(partials.of(group, placed), keys)
        if fn.waiting.counted >= partials.next_check and partials.is_full(fn.waiting.counted):
            return self.finish_bundle()
        return ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        self._fn.waiting.flush()
        yield from self._partials.take_all(lambda group, held: [(group, held.sketch)])


class _Answer(MergeOnceFn):
    """Merges and estimates in one step, because each step costs time for every group."""

    def __init__(self, fn: SketchFn) -> None:
        super().__init__()
        self._fn = fn

    def extract_output(self, accumulator: Any) -> Any:
        return self._fn.extract_output(Accumulator(accumulator))


def _checked_pair(element: Any) -> Any:
    # A frame unpacks as the names of its columns.
    is_frame = not isinstance(element, tuple) and hasattr(type(element), "columns")
    if is_frame or isinstance(element, _NOT_PAIRS):
        raise _not_a_pair(type(element))
    return element


def _not_a_pair(kind: object) -> Any:
    return TypeCheckError(
        f"FrequencyMoments.PerKey takes (group, key) pairs, not {getattr(kind, '__name__', kind)}. "
        'For records, use FrequencyMoments.Of("field", by="group").'
    )
