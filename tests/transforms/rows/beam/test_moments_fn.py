"""MomentsFn: the laws of a CombineFn, against exact counting."""

import copy
import pickle
import random
from collections import defaultdict

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, AfterWatermark
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from beam_moments.transforms import FrequencyMoments, KmvFn, MomentsFn, MomentsRow
from tests.exact_rows import moments
from tests.transforms.engines import batch_pipeline, collected, run_each, streaming_pipeline

_chance = random.Random(3)
RECORDS = [
    {
        "user": int(90 ** _chance.random()),
        "country": _chance.choice("abc"),
        "site": n % 2,
        "t": n % 4,
    }
    for n in range(400)
]
ROUTES = {
    "direct": lambda fn, accumulator: accumulator,
    "compact": lambda fn, accumulator: fn.compact(accumulator),
    "copy": lambda fn, accumulator: copy.deepcopy(accumulator),
    "pickle": lambda fn, accumulator: pickle.loads(pickle.dumps(accumulator)),
    "coder": lambda fn, accumulator: (coder := fn.get_accumulator_coder()).decode(
        coder.encode(accumulator)
    ),
}


@pytest.fixture
def fn():
    return MomentsFn("user", by="country", estimators={"users": KmvFn()})


def truth(records):
    users = defaultdict(list)
    for record in records:
        users[record["country"]].append(record["user"])
    return {group: moments(keys) | {"users": len(set(keys))} for group, keys in users.items()}


def found(rows):
    names = "f0", "f1", "f2", "f3", "f_inf", "entropy"
    assert len({row.group for row in rows}) == len(rows)
    return {
        row.group: {name: getattr(row, name) for name in names}
        | {each.name: each.value for each in row.estimates}
        for row in rows
    }


def filled(fn, elements):
    return fn.add_inputs(fn.create_accumulator(), elements)


def test_no_input_gives_no_row(fn):
    assert fn.extract_output(fn.create_accumulator()) == []
    assert fn.extract_output(fn.merge_accumulators([])) == []
    assert run_each({"": []}, beam.CombineGlobally(fn))[""] == [[]]


def test_an_output_is_unchanged_by_later_input_and_counting_goes_on(fn):
    accumulator = filled(fn, RECORDS[:100])
    early = fn.extract_output(accumulator)
    late = fn.extract_output(fn.add_inputs(accumulator, RECORDS[100:]))
    assert (found(early), found(late)) == (truth(RECORDS[:100]), truth(RECORDS))


@pytest.mark.parametrize("route", ROUTES)
def test_accumulators_merge_in_any_order_by_any_route_and_are_left_unchanged(fn, route):
    shares = RECORDS[:1], [], RECORDS[1:150], RECORDS[150:]
    parts = [ROUTES[route](fn, filled(fn, share)) for share in shares]
    nested = [fn.merge_accumulators(parts[2:]), fn.merge_accumulators(parts[:2])]
    for order in (parts, parts[::-1], nested):
        merged = fn.merge_accumulators(part for part in order)
        assert found(fn.extract_output(merged)) == truth(RECORDS)
        fn.add_inputs(merged, RECORDS)
    for part, share in zip(parts, shares, strict=True):
        assert found(fn.extract_output(part)) == truth(share)


def test_an_accumulator_may_pass_between_copies_of_the_fn_with_records_waiting(fn):
    accumulator = filled(fn, RECORDS[:100])
    twin = pickle.loads(pickle.dumps(fn))
    twin.add_inputs(accumulator, [*RECORDS[100:200], pa.Table.from_pylist(RECORDS[200:])])
    assert found(twin.extract_output(accumulator)) == truth(RECORDS)


def test_the_records_that_wait_in_all_accumulators_are_bounded(fn):
    accumulators = [filled(fn, RECORDS) for _ in range(50)]
    assert sum(map(len, fn._sketcher.waiting.values())) < 8192
    assert all(found(fn.extract_output(each)) == truth(RECORDS) for each in accumulators)


@pytest.mark.parametrize("flags", [(), ("--runtime_type_check",)])
def test_every_combine_of_beam_gives_the_exact_rows(fn, flags):
    with batch_pipeline(*flags) as pipeline:
        records = pipeline | beam.Create(RECORDS)
        pairs = records | beam.Map(lambda record: (record["site"], record))
        whole = [
            collected(records | "Plain" >> beam.CombineGlobally(fn) | beam.Reshuffle()),
            collected(records | "Fanned" >> beam.CombineGlobally(fn).with_fanout(3)),
        ]
        keyed = [
            collected(pairs | "Keyed" >> beam.CombinePerKey(fn)),
            collected(pairs | "Hot" >> beam.CombinePerKey(fn).with_hot_key_fanout(3)),
            collected(pairs | beam.GroupByKey() | beam.CombineValues(fn)),
        ]
    assert [[found(rows) for rows in each] for each in whole] == [[truth(RECORDS)]] * 2
    for each in keyed:
        assert {site: found(rows) for site, rows in each} == {
            site: truth(RECORDS[site::2]) for site in (0, 1)
        }


def test_its_rows_have_the_schema_and_the_values_of_of():
    arguments = {"fields": ["user", "site"], "by": "country", "keep_sketches": True}
    with batch_pipeline() as pipeline:
        records = pipeline | beam.Create(RECORDS)
        rows = records | beam.CombineGlobally(MomentsFn(**arguments)) | beam.FlatMap()
        assert rows.element_type is MomentsRow
        ours, theirs = collected(rows), collected(records | FrequencyMoments.Of(**arguments))
    assert len(ours) == 6
    assert ours == theirs


def test_sliding_windows_do_not_disturb_each_other(fn):
    steps = (
        beam.Map(lambda record: TimestampedValue(record, record["t"]))
        | beam.WindowInto(SlidingWindows(2, 1))
        | beam.CombineGlobally(fn).without_defaults()
        | beam.Map(lambda rows, window=beam.DoFn.WindowParam: (int(window.start), found(rows)))
    )
    assert dict(run_each({"": RECORDS}, steps)[""]) == {
        start: truth([r for r in RECORDS if start <= r["t"] < start + 2]) for start in range(-1, 4)
    }


@pytest.mark.parametrize("mode", ["ACCUMULATING", "DISCARDING"])
def test_late_panes_hold_what_the_accumulation_mode_says(fn, mode):
    stream = Stream().add_elements([TimestampedValue(record, 1) for record in RECORDS[:-2]])
    stream = stream.advance_watermark_to(20)
    for record in RECORDS[-2:]:
        stream = stream.add_elements([TimestampedValue(record, 1)])
    windows = beam.WindowInto(
        FixedWindows(10),
        trigger=AfterWatermark(late=AfterCount(1)),
        accumulation_mode=getattr(AccumulationMode, mode),
        allowed_lateness=100,
    )
    with streaming_pipeline() as pipeline:
        records = pipeline | stream.advance_watermark_to_infinity() | windows
        panes = collected(records | beam.CombineGlobally(fn).without_defaults())
    late = [RECORDS[:-1], RECORDS] if mode == "ACCUMULATING" else [RECORDS[-2:-1], RECORDS[-1:]]
    assert list(map(found, panes[:3])) == list(map(truth, [RECORDS[:-2], *late]))


def test_a_misspelt_field_is_warned_of(caplog):
    (row,) = MomentsFn("usr").apply(RECORDS)
    assert row.missing == len(RECORDS)
    assert "usr" in caplog.text
