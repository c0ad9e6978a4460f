import pickle

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger, window

from beam_moments.transforms import FrequencyMoments, MergeFn, ProfileFn
from beam_moments.transforms.combiners.coders import SketchCoder
from beam_moments.transforms.sketches import Profile
from tests.transforms.engines import batch_pipeline, collected, elements_of, streaming_pipeline
from tests.transforms.sketches.streams import T, fed

ELEMENTS = ["a", None, ["b", None], pa.array([None, None, "a"]), None, list(range(100))]
MISSING = 5


def missing(reports):
    return collected(reports | f"Missing {id(reports)}" >> beam.Map(lambda report: report.missing))


def test_every_way_to_combine_reports_the_missing_keys():
    fn = ProfileFn(sample=16)
    with batch_pipeline("--direct_num_workers=2") as pipeline:
        keys = pipeline | beam.Create(range(len(ELEMENTS))) | beam.Map(lambda n: ELEMENTS[n])
        pairs = keys | beam.Map(lambda key: ("g", key))
        sessions = pairs | beam.WindowInto(window.Sessions(10))
        partials = (
            keys
            | beam.Map(lambda key: (str(key), key))
            | "Parts" >> beam.CombinePerKey(fn.partial())
        )
        per_key = [
            pairs | "PerKey" >> beam.CombinePerKey(fn),
            pairs | "Hot" >> beam.CombinePerKey(fn).with_hot_key_fanout(3),
            pairs | FrequencyMoments.PerKey(fn),
            sessions | "Sessions" >> FrequencyMoments.PerKey(fn),
        ]
        reports = [
            keys | "Globally" >> beam.CombineGlobally(fn),
            keys | "Fanned" >> beam.CombineGlobally(fn).with_fanout(3),
            keys | FrequencyMoments.Globally(fn),
            partials
            | beam.Values()
            | beam.Reshuffle()
            | beam.CombineGlobally(MergeFn())
            | beam.Map(lambda sketch: sketch.estimate()),
            *(each | f"Values {n}" >> beam.Values() for n, each in enumerate(per_key)),
        ]
        found = list(map(missing, reports))
    assert found == [[MISSING]] * 8


def test_each_group_has_its_own_missing_keys_even_if_it_has_no_others():
    pairs = [(n % 3, None if n % 3 == 0 or n == 1 else n) for n in range(30)]
    with batch_pipeline() as pipeline:
        plain = collected(elements_of(pipeline, pairs) | FrequencyMoments.PerKey())
        weighted = elements_of(pipeline, [(group, (key, 9)) for group, key in pairs])
        weighted = collected(weighted | "Weighted" >> FrequencyMoments.PerKey(weighted=True))
        empty = missing(elements_of(pipeline, []) | FrequencyMoments.Globally())
    for reports in plain, weighted:
        assert {group: report.missing for group, report in reports} == {0: 10, 1: 1, 2: 0}
    assert empty == [0]


def test_accumulating_panes_count_each_missing_key_once():
    stream = Stream().add_elements(["a", None], event_timestamp=1).advance_watermark_to(20)
    stream = stream.add_elements([None, None], event_timestamp=2).advance_watermark_to_infinity()
    with streaming_pipeline() as pipeline:
        windowed = (
            pipeline
            | stream
            | beam.WindowInto(
                window.FixedWindows(10),
                allowed_lateness=100,
                accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
            )
        )
        found = missing(windowed | FrequencyMoments.Globally())
    assert sorted(set(found)) == [1, 3]


@pytest.mark.parametrize("route", ["pickle", "coder"])
def test_an_accumulator_remembers_that_its_missing_keys_had_weights(route):
    fn = ProfileFn(weighted=True).partial()
    accumulator, coder = (
        fn.add_input(fn.create_accumulator(), (None, 9)),
        fn.get_accumulator_coder(),
    )
    write, read = (
        (pickle.dumps, pickle.loads) if route == "pickle" else (coder.encode, coder.decode)
    )
    profile = fn.extract_output(read(write(accumulator)))
    assert profile.estimate().missing == 1
    with pytest.raises(ValueError, match="weights"):
        profile.count(None)


def test_a_bare_snapshot_as_earlier_releases_encoded_it_has_unknown_missing_keys():
    fn, snapshot = ProfileFn(), fed(Profile(), [*T, None]).snapshot()
    coder = fn.get_accumulator_coder()
    accumulator = coder.decode(coder.encode(fn.add_input(coder.decode(snapshot), None)))
    report = fn.extract_output(fn.merge_accumulators([accumulator]))
    assert (report.f2.value, report.missing) == (14, None)
    assert SketchCoder().decode(snapshot).estimate().missing is None
