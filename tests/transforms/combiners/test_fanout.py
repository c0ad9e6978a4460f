"""Merging in parts. tests/integration/portable/test_fanout.py runs it on Flink."""

from collections import Counter
from functools import partial

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
)

from beam_moments.transforms import FrequencyMoments, KafkaMoments, MomentsFn
from beam_moments.transforms.combiners import merge_partials
from tests.compatibility.jobs import Graph
from tests.exact_rows import by_window
from tests.transforms.engines import batch_pipeline, collected, streaming_pipeline

ACCUMULATING = {"accumulation_mode": trigger.AccumulationMode.ACCUMULATING}
DISCARDING = {"accumulation_mode": trigger.AccumulationMode.DISCARDING}
TIMED = [(7 * n % 100, f"k{n * n % 11}") for n in range(60)]


def moments_of(keys, kind, fanout):
    """Outputs (a window's start, F0, F1, F2)."""
    if kind == "Of":
        rows = keys | beam.Map(lambda key: {"k": key}) | FrequencyMoments.Of("k", fanout=fanout)
        found = rows | beam.Map(lambda row: (row.f0, row.f1, row.f2))
    else:
        if kind == "PerKey":
            pairs = keys | beam.Map(lambda key: (("g", None), key))
            reports = pairs | FrequencyMoments.PerKey(fanout=fanout) | beam.Values()
        else:
            reports = keys | FrequencyMoments.Globally(fanout=fanout)
        found = reports | beam.Map(lambda r: (r.f0.value, r.f1.value, r.f2.value))
    return found | beam.Map(lambda f, window=beam.DoFn.WindowParam: (int(window.start), *f))


def stream_of(*bundles):
    """Each bundle is a list of (time, key), or a time for the watermark."""
    stream = test_stream.TestStream()
    for bundle in bundles:
        if isinstance(bundle, int):
            stream.advance_watermark_to(bundle)
        else:
            stream.add_elements([TimestampedValue(key, time) for time, key in bundle])
    return stream.advance_watermark_to_infinity()


every_transform = pytest.mark.parametrize("kind", ["Of", "Globally", "PerKey"])


@every_transform
@pytest.mark.parametrize("engine", ["batch", "on arrival", "streaming", "accumulating"])
def test_merging_in_parts_gives_exact_counts(monkeypatch, kind, engine):
    if engine == "on arrival":
        monkeypatch.setattr(merge_partials, "merges_on_arrival", lambda *_: True)
    streaming = engine in ("streaming", "accumulating")
    with streaming_pipeline() if streaming else batch_pipeline() as pipeline:
        if streaming:
            keys = pipeline | stream_of(*(TIMED[n::7] for n in range(7)))
        else:
            keys = (
                pipeline | beam.Create(TIMED) | beam.MapTuple(lambda t, k: TimestampedValue(k, t))
            )
        mode = ACCUMULATING if engine == "accumulating" else {}
        keys |= beam.WindowInto(SlidingWindows(60, 30), **mode)
        found = collected(moments_of(keys, kind, fanout=3))
    exact = by_window(TIMED, 60, 30)
    assert sorted(found) == sorted((at, m["f0"], m["f1"], m["f2"]) for at, m in exact.items())


@every_transform
def test_late_panes_that_are_discarded_count_each_record_once(kind):
    stream = stream_of([(1, "a")], [(2, "b")], [(3, "a")], 70, [(4, "c")], 80, [(5, "a")], 90)
    with streaming_pipeline() as pipeline:
        keys = pipeline | stream | beam.WindowInto(FixedWindows(60), allowed_lateness=600)
        found = collected(moments_of(keys, kind, fanout=2))
    assert Counter(found) == {(0, 2, 3, 5): 1, (0, 1, 1, 1): 2}


@every_transform
@pytest.mark.parametrize(
    ("windows", "options", "why"),
    [
        (Sessions(60), {}, "sessions"),
        (FixedWindows(60), {"trigger": trigger.AfterCount(2), **DISCARDING}, "a trigger"),
        (FixedWindows(60), {"trigger": trigger.AfterProcessingTime(2), **DISCARDING}, "a trigger"),
        (FixedWindows(60), {"timestamp_combiner": TimestampCombiner.OUTPUT_AT_LATEST}, "combiner"),
        (FixedWindows(60), {"allowed_lateness": 1, **ACCUMULATING}, "late panes that accumulate"),
    ],
)
def test_windows_whose_results_could_change_are_refused(kind, windows, options, why):
    keys = streaming_pipeline() | stream_of() | beam.WindowInto(windows, **options)
    with pytest.raises(ValueError, match=f"fanout cannot go with .*{why}"):
        moments_of(keys, kind, fanout=2)


@pytest.mark.parametrize(("fanout", "error"), [(0, ValueError), (1.5, TypeError), ("2", TypeError)])
def test_a_fanout_is_a_count(fanout, error):
    for build in (
        lambda: FrequencyMoments.Of("k", fanout=fanout),
        lambda: FrequencyMoments.PerKey(fanout=fanout),
        lambda: KafkaMoments("topic", "localhost:9092", fanout=fanout),
    ):
        with pytest.raises(error, match="fanout must be"):
            build()


def test_a_combine_fn_refuses_a_fanout():
    with pytest.raises(TypeError, match=r"give fanout to FrequencyMoments\.Of"):
        MomentsFn("k", fanout=2)


def for_flink(kind, fanout, *flags):
    pipeline = beam.Pipeline("FlinkRunner", PipelineOptions(["--streaming", *flags]))
    moments_of(pipeline | beam.Create(["a"]) | beam.WindowInto(FixedWindows(60)), kind, fanout)
    return pipeline


@every_transform
def test_saved_state_is_claimed_under_any_fanout_but_not_once_one_is_added_or_removed(kind):
    """Flink files state under its stage's input, and refuses a savepoint with unclaimed state."""
    without, one, many = (Graph(for_flink(kind, n)).boundaries() for n in (None, 1, 9))
    assert one == many
    for saved, restored in (without, one), (one, without):
        (merge,) = (step for step in saved.values() if "state merged" in step)
        claimed = {name for step in restored.values() for name, *_ in step["inputs"]}
        assert merge["inputs"][0][0] not in claimed


@every_transform
def test_a_restore_that_may_drop_state_is_refused_with_a_fanout_and_warned_of_without(kind, caplog):
    build = partial(for_flink, kind)
    restore, drop = "--savepoint_path=file:/saved", "--allow_non_restored_state"
    build(2, restore)
    build(2, drop)
    assert "drops the open windows" not in caplog.text
    build(None, restore, drop)
    assert "drops the open windows" in caplog.text
    with pytest.raises(ValueError, match="Leave that option out"):
        build(2, restore, drop)
