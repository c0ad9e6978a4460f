"""Merges partial results per key and window, in state that does not grow with the window."""

import random
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import TimestampCombiner

from beam_moments.transforms import flink
from beam_moments.transforms.combiners.partials import merges_again
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.beam_elements import window_spec_of
from beam_moments.transforms.windows.slicing import Windows, WindowSpec


class MergePartials(beam.PTransform):
    """From (key, partial) to (key, merged), as `CombinePerKey(fn)` does.

    The inputs, accumulators and outputs of `fn` are of one type, which `coder` encodes; an
    accumulator may also be None. A streaming portable runner such as Flink holds every input of
    a combine until the window ends, so there the partials are first merged as they arrive.
    The outputs may be of another type only if `merges_all_at_once`, and there is no `fanout`.
    Give `windows` if Beam's windows are stand-ins that only close at the same times.

    With a `fanout`, each key's partials are first merged in that many parts, which different
    workers can hold. The last merge then gets one input from each part.
    """

    def __init__(
        self,
        fn: beam.CombineFn,
        coder: beam.coders.Coder,
        windows: Windows | None = None,
        fanout: int | None = None,
    ) -> None:
        super().__init__()
        self._fn = fn
        self._coder = coder
        self._windows = windows
        self._fanout = fanout

    def expand(self, partials: beam.PCollection) -> beam.PCollection:
        flink.protect(partials.pipeline, bounded=partials.is_bounded)
        combine = _CombineAfterShuffle if merges_all_at_once(partials) else beam.CombinePerKey
        whole = pair = _pair_type(partials)
        if self._fanout:
            check_fanout(partials)
            key, partial = beam.typehints.trivial_inference.key_value_types(whole)
            pair = beam.typehints.Tuple[beam.typehints.Tuple[key, int], partial]
            partials |= "Spread" >> beam.ParDo(_Spread(self._fanout)).with_output_types(pair)
        if merges_on_arrival(partials, self._windows):
            merge = beam.ParDo(merge_on_arrival(self._fn, self._coder))
            partials |= "MergeOnArrival" >> merge.with_input_types(pair).with_output_types(pair)
        elif self._fanout:
            partials |= "MergeParts" >> combine(self._fn)
        if self._fanout:
            gather = beam.MapTuple(lambda part, merged: (part[0], merged))
            partials |= "Gather" >> gather.with_output_types(whole)
        return partials | "Merge" >> combine(self._fn)


class _Spread(beam.DoFn):
    """From (key, partial) to ((key, part), partial). Each bundle takes the next part.

    A savepoint does not depend on the number of parts: a saved part is gathered like any other.
    """

    def __init__(self, parts: int) -> None:
        self._parts = parts

    def setup(self) -> None:
        self._part = random.randrange(self._parts)

    def start_bundle(self) -> None:
        self._part = (self._part + 1) % self._parts

    def process(self, element: tuple[Any, Any]) -> Iterator[tuple[tuple[Any, int], Any]]:
        yield (element[0], self._part), element[1]


def check_fanout(partials: beam.PCollection) -> None:
    """Raises ValueError where merging in parts could change a result."""
    windowing = partials.windowing
    if not _waits_for_fixed_end(windowing):
        template = "{} cannot go with sessions, a trigger or a timestamp combiner: leave it out"
        raise SettingsError(Message(template, Setting("fanout")))
    if merges_again(windowing) and windowing.allowed_lateness > 0:
        template = (
            "{} cannot go with late panes that accumulate, since each would count its part "
            "again. Leave it out, or use AccumulationMode.DISCARDING."
        )
        raise SettingsError(Message(template, Setting("fanout")))
    flink.refuse_dropping_state(partials.pipeline)


class _CombineAfterShuffle(beam.CombinePerKey):
    """CombinePerKey without the table of up to 100,000 accumulators that Beam puts in each bundle.

    That table would hold on to the partials that a bundle emits early to free memory.
    """

    # Runners add the table to any step that tells them it is a combine.
    to_runner_api_parameter = beam.PTransform.to_runner_api_parameter

    def expand(self, partials: beam.PCollection) -> beam.PCollection:
        fn = self.fn
        combine = beam.MapTuple(lambda key, parts: (key, fn.apply(parts)))
        key, partial = beam.typehints.trivial_inference.key_value_types(_pair_type(partials))
        merged = fn.get_type_hints().simple_output_type(self.label) or partial
        combine = combine.with_output_types(beam.typehints.Tuple[key, merged])
        return partials | beam.GroupByKey() | "Combine" >> combine


def _pair_type(partials: beam.PCollection) -> Any:
    pair = partials.element_type
    return pair if isinstance(pair, beam.typehints.typehints.TupleConstraint) else tuple[Any, Any]


def _is_batch(partials: beam.PCollection) -> bool:
    return partials.is_bounded and not flink.is_streaming(partials.pipeline)


def merges_all_at_once(partials: beam.PCollection) -> bool:
    return _is_batch(partials) and partials.windowing.triggerfn == DefaultTrigger()


def _waits_for_fixed_end(windowing: Any) -> bool:
    """Whether each window's end is known in advance, and its result comes then, with that time."""
    return (
        not windowing.windowfn.is_merging()
        and windowing.triggerfn == DefaultTrigger()
        and windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
    )


def merges_on_arrival(partials: beam.PCollection, windows: Windows | None = None) -> bool:
    """Returns whether to merge partials as they arrive, as streaming portable runners need.

    Not with other triggers, sessions or timestamp combiners, whose results that would change.
    """
    if _is_batch(partials):
        return False
    from apache_beam.runners.portability.portable_runner import PortableRunner

    windowing = partials.windowing
    with suppress(ValueError):
        windows = windows or window_spec_of(windowing.windowfn)
    return (
        isinstance(partials.pipeline.runner, PortableRunner)
        and _waits_for_fixed_end(windowing)
        and (
            not isinstance(windows, WindowSpec)
            or flink.allows_timers(partials.pipeline, windows.size, windows.period)
        )
    )


def merge_on_arrival(fn: beam.CombineFn, coder: beam.coders.Coder) -> beam.DoFn:
    # Beam reads a state's coder from a method's signature, so each coder needs its own class.
    # A CombiningValueStateSpec would not do: Prism lacks it.
    merged_spec = ReadModifyWriteStateSpec("merged", coder)
    end_spec = TimerSpec("window_end", TimeDomain.WATERMARK)
    merged_param, end_param = beam.DoFn.StateParam(merged_spec), beam.DoFn.TimerParam(end_spec)

    class MergeOnArrival(beam.DoFn):
        def setup(self) -> None:
            fn.setup()

        def process(
            self,
            element: tuple[Any, Any],
            window: Any = beam.DoFn.WindowParam,
            merged: Any = merged_param,
            end: Any = end_param,
        ) -> None:
            accumulator = merged.read()
            if accumulator is None:
                accumulator = fn.create_accumulator()
                end.set(window.max_timestamp())
            merged.write(fn.add_input(accumulator, element[1]))

        @on_timer(end_spec)  # type: ignore[untyped-decorator]
        def emit(
            self, key: Any = beam.DoFn.KeyParam, merged: Any = merged_param
        ) -> Iterator[tuple[Any, Any]]:
            accumulator = merged.read()
            merged.clear()
            if accumulator is not None:
                yield key, fn.extract_output(accumulator)

        def teardown(self) -> None:
            fn.teardown()

    return MergeOnArrival()
