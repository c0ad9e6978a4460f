"""Sketches and pickles of each release open whole, and go on counting."""

import math
import pickle
from base64 import b64decode
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_moments import transforms
from beam_moments.transforms import sketches
from beam_moments.transforms.sketches.catalogue import SKETCHES
from tests.compatibility import inputs
from tests.compatibility.inputs import KEYS, SOME_BROKERS, TIME, stream
from tests.compatibility.releases import SECOND, cases, releases_since

# The moment that each kind estimates. Those of a Profile, a StableSketch and an AmsSampler vary.
ORDERS = {
    "AdaptiveSample": 0,
    "AmsSampler": "order",
    "CountSketch": 2,
    "HitRate": 0,
    "HyperLogLog": 0,
    "Kmv": 0,
    "Morris": 1,
    "NonZero": 0,
    "Pcsa": 0,
    "Profile": 2,
    "StableSketch": "p",
    "TrailingZeros": 0,
    "TugOfWar": 2,
}
NEVER_EXACT = "AdaptiveSample", "CountSketch", "Morris", "TrailingZeros"
# These draw random numbers of their own, so no two are alike.
RANDOM = "AmsSampler", "Morris"
SURE = 0.999_999


def check(name, sketch, counts):
    """An exact answer is the truth, and any other has it in its interval."""
    answer, order = sketch.estimate(SURE), ORDERS[name]
    answers = {sketch.parameters.get(order, order): answer}
    if name == "Profile":
        answers = dict(enumerate([answer.f0, answer.f1, answer.f2, answer.f3]))
        assert answer.f1.exact
        assert all(top.lower <= counts[top.key] <= top.upper for top in answer.top)
        assert "hot" not in counts or answer.top[0].key == "hot"
    for order, estimate in answers.items():
        assert estimate.lower <= sum(count**order for count in counts.values()) <= estimate.upper
        assert estimate.exact or len(counts) > 6 or name in NEVER_EXACT


def check_live(report, keys, orders, sizes):
    last = {key: size for _, key, size in sorted(zip(orders, keys, sizes, strict=True))}
    live = [size for size in last.values() if size is not None]
    truths = {"live_keys": len(live), "live_bytes": sum(live), "tombstones": len(last) - len(live)}
    for name, truth in truths.items():
        estimate = getattr(report, name)
        assert estimate.lower <= truth <= estimate.upper, name
        assert estimate.exact or len(last) > 32, name


def test_every_released_kind_has_samples_and_a_check(samples, release):
    exported = {path.removeprefix("sketches.") for path in samples(release, "interface")["names"]}
    kinds = {sketch.__name__ for sketch in SKETCHES.values()} & exported
    assert kinds == samples(release, "sketches").keys() <= {*ORDERS, "LiveKeys"}


@pytest.mark.parametrize(("release", "name"), cases("sketches", ORDERS))
def test_stored_sketches_open_and_count_on(samples, release, name):
    for case in samples(release, "sketches")[name]:
        keys, weight = stream(case["distinct"]), case["weight"]
        # One key that it has seen, and one that it has not.
        more = ["k0", "new"]
        counts = Counter({key: count * (weight or 1) for key, count in Counter(keys).items()})
        twin = getattr(sketches, name)(**case["parameters"])
        twin.update(keys, weight and [weight] * len(keys))
        twin.update(more)
        for form in case["forms"]:
            sketch = sketches.from_bytes(b64decode(form))
            assert (type(sketch), sketch.parameters) == (type(twin), twin.parameters)
            check(name, sketch, counts)
            assert name not in RANDOM or sketch.estimate().value == pytest.approx(case["value"])
            sketch.update(more)
            check(name, sketches.from_bytes(sketch.snapshot()), counts + Counter(more))
            # The intervals of small sketches are wide, so compare the values too.
            if name == "Profile":
                ours, theirs = (sketches.from_bytes(s.to_bytes()) for s in (sketch, twin))
                assert ours.estimate().f0.value == theirs.estimate().f0.value
            elif name not in RANDOM:
                assert sketch.estimate().value == pytest.approx(twin.estimate().value)


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_stored_live_keys_open_and_count_on(samples, release):
    # An older record changes nothing, and a newer one replaces.
    more = ["k0", "k1", "new"], [-1, 2**40, 2**40], [None, None, 5]
    for case in samples(release, "sketches")["LiveKeys"]:
        log = inputs.compacted_log(case["distinct"])
        both = [old + new for old, new in zip(log, more, strict=True)]
        twin = sketches.LiveKeys(**case["parameters"])
        twin.update(*both)
        for form in case["forms"]:
            sketch = sketches.from_bytes(b64decode(form))
            check_live(sketch.estimate(SURE), *log)
            sketch.update(*more)
            check_live(sketch.estimate(SURE), *both)
            assert sketch.estimate().live_keys == twin.estimate().live_keys


@pytest.fixture
def unpickled(samples, release, kafka):
    pickles = samples(release, "pickles")
    then, now = SOME_BROKERS.encode(), kafka.brokers.ljust(len(SOME_BROKERS)).encode()
    return lambda name: pickle.loads(b64decode(pickles[name]).replace(then, now))


@pytest.mark.parametrize(("release", "name"), cases("pickles", ORDERS))
def test_a_pickled_sketch_fn_accumulator_and_coder_count_on(unpickled, name):
    sketch, fn, accumulator, coder = unpickled(name)
    sketch.update(["a", "d"])
    check(name, sketch, Counter([*KEYS, "a", "d"]))
    if name == "AmsSampler":
        more, shard = ["d"], fn.sampler()
        shard.update(more)
        accumulator = fn.add_input(accumulator, (1, shard))
    else:
        more = ["a", "d"]
        accumulator = fn.add_input(accumulator, more)
    merged = fn.merge_accumulators([coder.decode(coder.encode(accumulator))])
    check(name, fn.partial().extract_output(merged), Counter(KEYS + more))


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_pickled_live_keys_count_on(unpickled):
    sketch, fn, accumulator, coder = unpickled("LiveKeys")
    log, record = inputs.compacted_log(6), ("k0", 100, None)
    check_live(unpickled("live report"), *log)
    both = [[*old, new] for old, new in zip(log, record, strict=True)]
    sketch.update(*([part] for part in record))
    check_live(sketch.estimate(), *both)
    accumulator = coder.decode(coder.encode(fn.add_input(accumulator, record)))
    check_live(fn.extract_output(accumulator), *both)


def test_pickled_names_are_todays(unpickled):
    for name, value in unpickled("names").items():
        assert value is getattr(sketches if name in sketches.__all__ else transforms, name)


def test_pickled_values_are_whole(unpickled):
    profile = sketches.Profile()
    profile.update(unpickled("keys"), [1] * len(KEYS))
    report = unpickled("report")
    assert report == profile.estimate()
    assert repr(report) == repr(profile.estimate())
    assert report.f2 == sketches.Estimate(14, 14, 14, True)
    assert report.missing is unpickled("Profile")[0].estimate().missing is None
    assert report.top[0] == sketches.TopKey("a", 3, 3, 3)

    sampler = unpickled("sampler with g")
    sampler.update(["c"])
    assert sampler.estimate().value == pytest.approx(math.log(4 * 3 * 3))


def test_pickled_transforms_run(unpickled, kafka):
    kafka.send_keys(kafka.topic(name="pickled"), KEYS, TIME)
    output = kafka.topic(name="pickled-out")
    before = len(kafka.read(output))
    with beam.Pipeline("FnApiRunner") as pipeline:
        keys = pipeline | beam.Create(KEYS)
        sketch = keys | "Partial" >> beam.CombineGlobally(unpickled("partial fn"))
        merged = sketch | "Merge" >> beam.CombineGlobally(unpickled("merge fn"))
        weighted = keys | "Weigh" >> beam.Map(lambda key: (key, 2))
        grouped = keys | "Group" >> beam.Map(lambda key: ("g", key))
        answers = [
            merged | "Read" >> beam.Map(lambda profile: profile.estimate().f1),
            weighted | "Sized" >> beam.CombineGlobally(unpickled("sized fn")),
            keys | unpickled("globally") | "F2" >> beam.Map(lambda report: report.f2),
            grouped | unpickled("per key") | beam.Values(),
            keys | unpickled("ams moment"),
        ]
        found = answers | beam.Flatten() | "Value" >> beam.Map(lambda estimate: estimate.value)
        assert_that(found, equal_to([6, 56, 14, 3, 36]))
        batches = pipeline | unpickled("source")
        batches | beam.FlatMap(lambda batch: batch["key"].to_pylist()) | unpickled("sink")
    assert {message.value().decode() for message in kafka.read(output)[before:]} == set(KEYS)


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_a_pickled_row_is_whole(unpickled):
    row = unpickled("row")
    assert type(row) is transforms.MomentsRow
    assert (row.field, row.records, row.f0, row.f2, row.f3_upper) == ("user", 6, 3, 14, 36)
    assert [(top.key, top.count) for top in row.top] == Counter(KEYS).most_common()
    check("Profile", sketches.from_bytes(row.sketch), Counter(KEYS))


@pytest.mark.parametrize("release", releases_since(SECOND))
def test_pickled_transforms_of_records_run(unpickled, kafka):
    topic, events, pages = kafka.topic(), inputs.events(6), {"p0": Counter(), "p1": Counter()}
    inputs.send_events(kafka, topic, events)
    for event in events[:-1]:
        pages[event["page"]][event["user"]] += event["bytes"]
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | transforms.ReadKafkaBatches(topic, kafka.brokers)
        rows = batches | unpickled("decode fields") | unpickled("of")
        found = rows | beam.Map(lambda row: (row.group, {top.key: top.count for top in row.top}))
        assert_that(found, equal_to([(page, dict(users)) for page, users in pages.items()]))
