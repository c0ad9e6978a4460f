import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
)

from beam_moments.transforms import MergeFn
from beam_moments.transforms.combiners import merge_partials
from beam_moments.transforms.combiners.coders import SketchCoder
from beam_moments.transforms.combiners.merge_partials import MergePartials
from beam_moments.transforms.sketches import Profile
from tests.transforms.engines import batch_pipeline, streaming_pipeline
from tests.transforms.sketches.streams import fed

EARLY = {
    "trigger": trigger.AfterWatermark(early=trigger.AfterProcessingTime(1)),
    "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
}
EARLIEST = {"timestamp_combiner": TimestampCombiner.OUTPUT_AT_EARLIEST}


def portable(*flags):
    """A pipeline that is only built, never run."""
    return lambda: beam.Pipeline(PortableRunner(), PipelineOptions(list(flags)))


@pytest.mark.parametrize(
    ("engine", "windows", "options", "expected"),
    [
        (portable("--streaming"), FixedWindows(60), {}, True),
        (portable("--streaming"), SlidingWindows(60, 30), {"allowed_lateness": 9}, True),
        (portable("--streaming"), Sessions(60), {}, False),
        (portable("--streaming"), FixedWindows(60), EARLY, False),
        (portable("--streaming"), FixedWindows(60), EARLIEST, False),
        (portable(), FixedWindows(60), {}, False),
        (streaming_pipeline, FixedWindows(60), {}, False),
        (batch_pipeline, FixedWindows(60), {}, False),
    ],
)
def test_partials_are_merged_on_arrival_only_where_that_is_needed_and_safe(
    engine, windows, options, expected
):
    pipeline = engine()
    partials = pipeline | beam.Create([("a", Profile())]) | beam.WindowInto(windows, **options)
    _ = partials | MergePartials(MergeFn(), SketchCoder())
    assert ("MergePartials/MergeOnArrival" in pipeline.applied_labels) == expected


@pytest.mark.parametrize("on_arrival", [False, True])
def test_partials_merge_by_key_and_window_either_way(monkeypatch, on_arrival):
    monkeypatch.setattr(merge_partials, "merges_on_arrival", lambda *_: on_arrival)
    parts = [("x", "aaa", 10), ("x", "bbc", 45), ("y", "a", 45)]

    def partial(group, keys, second):
        return TimestampedValue((group, fed(Profile(), list(keys))), second)

    def row(pair, window=beam.DoFn.WindowParam):
        return pair[0], int(window.start), pair[1].estimate().f2.value

    with batch_pipeline() as pipeline:
        partials = pipeline | beam.Create(parts) | beam.MapTuple(partial)
        partials |= beam.WindowInto(SlidingWindows(60, 30))
        rows = partials | MergePartials(MergeFn(), SketchCoder()) | beam.Map(row)
        expected = [("x", -30, 9), ("x", 0, 14), ("x", 30, 5), ("y", 0, 1), ("y", 30, 1)]
        assert_that(rows, equal_to(expected))
