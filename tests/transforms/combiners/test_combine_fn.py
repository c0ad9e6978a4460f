import pickle

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.display import DisplayData

from beam_moments.transforms import (
    AmsMoment,
    CountSketchFn,
    FrequencyMoments,
    KmvFn,
    LiveKeysFn,
    MergeFn,
    MorrisFn,
    ProfileFn,
)
from beam_moments.transforms.combiners import combine_fn
from beam_moments.transforms.combiners.coders import SketchCoder
from beam_moments.transforms.sketches import CountSketch, Estimate, Kmv, Profile, Sketch
from tests.transforms.engines import batch_pipeline, collected, counter, elements_of
from tests.transforms.sketches.conftest import repeatable_coins  # noqa: F401
from tests.transforms.sketches.law_cases import answer, for_each
from tests.transforms.sketches.streams import FALSE_ALARM, T, counts_of, covers, fed, moment, zipf

# The sampler's CombineFn takes samplers, not keys; it has tests of its own.
for_each_fn = for_each(lambda case: not case.disjoint)
STREAM = zipf(0.8, 3000, 6000)


def accumulated(fn, elements):
    accumulator = fn.create_accumulator()
    for element in elements:
        accumulator = fn.add_input(accumulator, element)
    return accumulator


def assert_answers(case, output, keys):
    """As the sketch used directly does or, if that tosses coins, within the bounds."""
    if case.random:
        assert covers(answer(output), moment(counts_of(keys), case.order))
    else:
        assert answer(output).value == pytest.approx(answer(fed(case.new(), keys)).value, rel=1e-9)


@for_each_fn
def test_an_output_is_unchanged_by_later_input(case):
    fn = case.fn(confidence=1 - FALSE_ALARM)
    accumulator = accumulated(fn, T[:3])
    first, sketch = fn.extract_output(accumulator), fn.partial().extract_output(accumulator)
    stored = sketch.to_bytes()
    for key in T[3:]:
        accumulator = fn.add_input(accumulator, key)
    assert_answers(case, fn.extract_output(accumulator), T)
    assert_answers(case, first, T[:3])
    assert sketch.to_bytes() == stored


def test_extracting_twice_gives_an_f2_of_9_and_then_14():
    fn = ProfileFn()
    accumulator = accumulated(fn, "aaa")
    first = fn.extract_output(accumulator)
    second = fn.extract_output(fn.add_input(accumulator, list("bbc")))
    assert (first.f2.value, second.f2.value) == (9, 14)


@for_each_fn
def test_empty_input_and_an_empty_merge_give_zero(case):
    fn = case.fn()
    assert answer(fn.apply([])).value == answer(fn.apply([None])).value == 0
    assert answer(fn.extract_output(fn.merge_accumulators(iter([])))).upper == 0


@for_each_fn
@pytest.mark.parametrize("route", ["plain", "compact", "pickle", "coder"])
def test_accumulators_merge_from_a_generator_unchanged_by_any_route(case, route):
    fn = pickle.loads(pickle.dumps(case.fn(confidence=1 - FALSE_ALARM)))
    coder = fn.get_accumulator_coder()
    travel = {
        "plain": lambda accumulator: accumulator,
        "compact": fn.compact,
        "pickle": lambda accumulator: pickle.loads(pickle.dumps(accumulator)),
        "coder": lambda accumulator: coder.decode(coder.encode(accumulator)),
    }[route]
    parts = np.split(STREAM, [0, 5, 5000])
    accumulators = [travel(accumulated(fn, part.tolist())) for part in parts]
    merged = fn.merge_accumulators(accumulator for accumulator in accumulators)
    assert_answers(case, fn.extract_output(merged), STREAM)
    for accumulator, part in zip(accumulators, parts, strict=True):
        assert_answers(case, fn.extract_output(accumulator), part)


@for_each_fn
def test_in_a_pipeline_a_fn_answers_as_its_sketch_with_fan_out_and_in_three_stages(case):
    fn = case.fn(confidence=1 - FALSE_ALARM)

    with batch_pipeline() as pipeline:
        batches = elements_of(pipeline, np.split(STREAM, 6))
        staged = (
            batches
            | beam.Map(lambda batch: (int(batch[0]) % 3, batch))
            | beam.CombinePerKey(fn.partial())
            | beam.Values()
            | beam.CombineGlobally(MergeFn()).without_defaults()
            | beam.Map(lambda sketch: sketch.estimate(1 - FALSE_ALARM))
        )
        plain = batches | beam.CombineGlobally(fn).without_defaults()
        fanned = batches | beam.CombineGlobally(fn).with_fanout(3).without_defaults()
        outputs = list(map(collected, (plain, fanned, staged)))
    for (output,) in outputs:
        assert_answers(case, output, STREAM)


def test_single_keys_and_batches_of_any_container_mix():
    elements = ["a", np.array(["a", "b"]), pa.array(["a", None]), None, ["b"], np.str_("c")]
    assert ProfileFn().apply(elements) == fed(Profile(), T).estimate()


def test_a_tuple_is_one_key_unless_the_input_is_weighted():
    pairs = [("a", 3), ("a", 3), ("b", 2)]
    assert [(e.key, e.count) for e in ProfileFn().apply(pairs).top] == [("a | 3", 2), ("b | 2", 1)]
    weighted = ProfileFn(weighted=True).apply([*pairs, (("a", 1), 0.5), (None, 9)])
    assert [(e.key, e.count) for e in weighted.top] == [("a", 6), ("b", 2), ("a | 1", 0.5)]


def test_weighted_input_may_be_a_pair_of_arrays():
    elements = [(pa.array(["a", "b"]), np.array([5, 2])), ("a", -2), (np.array(["c"]), [1])]
    assert CountSketchFn(weighted=True).apply(elements).value == 14


@pytest.mark.parametrize("element", ["ab", 3, ("a", 1, 2), np.array([1, 2]), (["a"], None)])
def test_weighted_input_that_is_not_a_pair_is_refused(element):
    with pytest.raises(TypeError, match="weighted=True"):
        ProfileFn(weighted=True).apply([element])


def test_waiting_keys_are_bounded_in_number():
    accumulator = accumulated(KmvFn(), range(20_000))
    assert len(accumulator.keys) < 10_000


@pytest.mark.parametrize("weighted", [False, True])
def test_the_keys_that_wait_in_all_groups_are_bounded_in_bytes(weighted):
    fn = KmvFn(weighted=weighted)
    groups = [fn.create_accumulator() for _ in range(20)]
    for n in range(4000):
        key = (str(n % 140), "x" * 10_000) if n else None
        fn.add_input(groups[n % 20], (key, 1) if weighted else key)
    assert 10_000 * sum(len(group.keys) for group in groups) < 8 * 2**20
    assert [fn.extract_output(group).value for group in groups] == [7] * 20


def test_a_series_is_a_batch_whose_big_integers_stay_apart_beside_nulls():
    keys = [1_700_000_000_000_000_000 + n for n in range(1000)] + [None]
    for series in pd.Series(keys, dtype="Int64"), pl.Series(keys):
        assert KmvFn().apply([series]) == Estimate.exactly(1000)
    weighted = pd.Series(["a", None, "a"], dtype="string"), pd.Series([1, 5, 2])
    assert ProfileFn(weighted=True).apply([weighted]).f2.value == 9


def test_numbers_that_follow_a_key_wait_with_it():
    records = [("a", 1, 5), ("b", 2, 7), (None, 3, 1), ("a", 4, None), (["c"], [5], [2])]
    report = LiveKeysFn().apply(records)
    assert (report.live_keys.value, report.live_bytes.value) == (2, 9)
    with pytest.raises(TypeError, match=r"\(key, order, size\)"):
        LiveKeysFn().apply([("a", 1)])


def test_missing_keys_are_counted_in_beams_metrics():
    elements = ["a", None, ["b", None], pa.array([None, None, "a"]), pd.Series([pd.NA, "c"])]
    pipeline = batch_pipeline()
    keys = elements_of(pipeline, elements)
    _ = keys | beam.CombineGlobally(KmvFn()), keys | FrequencyMoments.Globally(), keys | AmsMoment()
    _ = elements_of(pipeline, [(None, 9), ("a", 1)]) | "Weighted" >> AmsMoment(weighted=True)
    assert counter(pipeline.run(), "missing") == 3 * 5 + 1


def test_every_transform_passes_beams_runtime_type_check():
    with batch_pipeline("--runtime_type_check") as pipeline:
        keys, nothing = elements_of(pipeline, T), elements_of(pipeline, [])
        pairs = keys | beam.Map(lambda key: (0, key))
        answers = [
            keys | FrequencyMoments.Globally(),
            pairs | FrequencyMoments.PerKey(CountSketchFn()) | beam.Values(),
            keys | beam.CombineGlobally(ProfileFn()),
            keys | AmsMoment(g=lambda count: count**2),
            keys
            | "Partial" >> beam.CombineGlobally(CountSketchFn().partial())
            | beam.CombineGlobally(MergeFn())
            | beam.Map(lambda sketch: sketch.estimate()).with_input_types(Sketch),
        ]
        rows = collected(keys | beam.Map(lambda key: {"k": key}) | FrequencyMoments.Of("k"))
        found = collected(answers | beam.Flatten())
        merged = collected(nothing | "Nothing" >> beam.CombineGlobally(MergeFn()))
    assert [getattr(each, "f2", each).value for each in found] == [14] * 5
    assert (merged, rows[0].f2) == ([None], 14)


def test_a_reused_buffer_is_counted_as_it_was_when_added():
    fn, buffer = KmvFn(), bytearray(b"a")
    accumulator = fn.add_input(fn.create_accumulator(), buffer)
    buffer[0] += 1
    assert fn.extract_output(fn.add_input(accumulator, buffer)).value == 2


def test_accumulators_toss_their_own_coins():
    fn = MorrisFn().partial()
    assert len({fn.apply([np.arange(10_000)]).to_bytes() for _ in range(5)}) == 5


def test_bad_settings_are_refused_before_the_pipeline_runs():
    with pytest.raises(ValueError, match="sample"):
        ProfileFn(sample=0)
    with pytest.raises(ValueError, match="confidence"):
        ProfileFn(confidence=95)
    with pytest.raises(ValueError, match="MiB"):
        CountSketchFn.for_error(1e-5, 0.01)


def test_for_error_sizes_the_sketch_and_keeps_the_other_settings():
    fn = CountSketchFn.for_error(0.1, 0.05, seed=2**64 - 1, weighted=True)
    expected = CountSketch.for_error(0.1, 0.05, seed=2**64 - 1)
    assert fn.partial().apply([("a", -2)]).to_bytes() == fed(expected, ["a"], [-2]).to_bytes()
    assert isinstance(fn.apply([]), Estimate)
    shown = {item.key: item.value for item in DisplayData.create_from(fn).items}
    assert (shown["width"], shown["weighted"]) == (expected.width, True)


def test_merge_fn_takes_sketches_or_bytes_and_changes_none():
    first, second = fed(Kmv(), T), fed(Kmv(), ["d"])
    assert MergeFn().apply([first, second.to_bytes(), None]).estimate().value == 4
    stored = bytearray(first.to_bytes()), memoryview(fed(Kmv(k=64), ["d"]).to_bytes())
    assert MergeFn().apply(stored).to_bytes() == fed(Kmv(k=64), [*T, "d"]).to_bytes()
    assert first.estimate().value == 3
    assert MergeFn().apply([]) is None
    with pytest.raises(TypeError, match="partial"):
        MergeFn().apply([first.estimate()])
    with pytest.raises(ValueError, match=r"Kmv.*Profile"):
        MergeFn().apply([first, Profile()])


@pytest.mark.parametrize("fanout", [None, 2])
def test_merging_rows_without_sketches_names_the_setting(fanout):
    pipeline = batch_pipeline()
    rows = elements_of(pipeline, [{"k": "a"}]) | FrequencyMoments.Of("k")
    _ = (
        rows
        | beam.Map(lambda row: row.sketch)
        | beam.CombineGlobally(MergeFn()).with_fanout(fanout)
    )
    with pytest.raises(Exception, match=r"every input of MergeFn is None.*keep_sketches=True"):
        pipeline.run()


def test_none_beside_a_sketch_is_left_out_with_one_warning(caplog):
    combine_fn._warn_of_none.cache_clear()
    fn, coder = MergeFn(), SketchCoder()
    parts = [accumulated(fn, inputs) for inputs in ([], [None], [None, fed(Kmv(), T), None], [])]
    parts = [coder.decode(coder.encode(part)) for part in parts]
    assert fn.extract_output(fn.merge_accumulators(parts)).estimate().value == 3
    assert fn.extract_output(fn.merge_accumulators(parts[::3])) is None
    with pytest.raises(ValueError, match="every input"):
        fn.extract_output(fn.merge_accumulators(parts[:2]))
    assert caplog.text.count("keep_sketches=True") == 1


def test_partial_sketches_travel_by_their_own_coder():
    with batch_pipeline() as pipeline:
        sketches = pipeline | beam.Create([(0, "a")]) | beam.CombinePerKey(KmvFn().partial())
        assert beam.coders.registry.get_coder(sketches.element_type).value_coder() == SketchCoder()
        assert_that(sketches | beam.MapTuple(lambda _, kmv: kmv.estimate().value), equal_to([1]))
