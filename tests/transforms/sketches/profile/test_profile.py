import gzip
import json
import math
import tracemalloc
from dataclasses import asdict
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from beam_moments.transforms.sketches import Estimate, Profile, TopKey, from_bytes, hash_keys
from tests.transforms.sketches.streams import (
    FALSE_ALARM,
    T,
    counts_of,
    covers,
    entropy,
    fed,
    flat,
    least_successes,
    moment,
    planted,
    zipf,
)

SMALL = {"sample": 256, "heavy": 128}


def in_shards(keys, weights=None, shards=4, **parameters):
    keys, merged = hash_keys(keys), Profile(**parameters)
    for shard in range(shards):
        part = slice(shard, None, shards)
        sketch = fed(Profile(**parameters), keys[part], None if weights is None else weights[part])
        merged.merge(from_bytes(sketch.to_bytes()))
    return merged


def test_a_small_stream_is_answered_exactly_in_integers():
    profile = fed(Profile(), T)
    report = profile.estimate()
    moments = [report.f0, report.f1, report.f2, report.f3, report.f_inf]
    assert moments == [Estimate.exactly(value) for value in (3, 6, 14, 36, 3)]
    assert {type(estimate.value) for estimate in moments} == {int}
    assert report.entropy.value == pytest.approx(entropy(counts_of(T)))
    assert report.effective_keys == Estimate.exactly(36 / 14)
    assert report.top == [TopKey("a", 3, 3, 3), TopKey("b", 2, 2, 2), TopKey("c", 1, 1, 1)]
    assert profile.moment(0.5).value == pytest.approx(3**0.5 + 2**0.5 + 1)
    assert profile.moment(100) == Estimate.exactly(3**100 + 2**100 + 1)
    assert profile.sum_over_keys(lambda count: math.comb(count, 2)) == Estimate.exactly(4)


def test_a_report_as_a_dict_is_named_as_a_row_is():
    report = fed(Profile(top=1), [*T, None]).estimate()
    plain = report.to_dict()
    assert asdict(report) == plain
    assert list(plain) == ["f0", "f1", "f2", "f3", "f_inf", "entropy", "effective_keys", "top"]
    assert plain["f2"] == {"value": 14, "lower": 14, "upper": 14, "exact": True}
    assert plain["top"] == [{"key": "a", "count": 3, "lower": 3, "upper": 3}]


@pytest.mark.parametrize("weight", [1, 0.1, 1e100])
@pytest.mark.parametrize("keys", [0, 100, 5000])
def test_a_report_as_a_dict_is_strict_json(keys, weight):
    stream = np.append(flat(keys), np.zeros(keys * 10, int))
    plain = fed(Profile(**SMALL), stream, np.full(len(stream), weight)).estimate().to_dict()
    assert repr(json.loads(json.dumps(plain, allow_nan=False))) == repr(plain)
    assert (plain["f3"]["value"] is None) == (keys > 0 and weight == 1e100)


@pytest.mark.parametrize("keys", [3, 5000, 200_000])
def test_nbytes_is_near_the_memory_that_is_allocated(keys):
    hashed = hash_keys(np.arange(keys))
    fed(Profile(), hashed)
    tracemalloc.start()
    try:
        profiles = [fed(Profile(), hashed) for _ in range(5)]
        allocated = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert sum(profile.nbytes for profile in profiles) == pytest.approx(allocated, rel=0.3)


def test_an_empty_profile_reports_exact_zeros():
    report = vars(Profile().estimate()).copy()
    assert report.pop("top") == []
    assert set(report.values()) == {Estimate.exactly(0)}


def test_one_key_has_an_entropy_of_plain_zero():
    assert repr(fed(Profile(), ["a"] * 7).estimate().entropy.value) == "0.0"


def test_exact_answers_are_right_beyond_64_bits():
    keys, weights = ["a", "b", "a", "c", "b"], [2**63, 2**63, 1, 2**90 + 3, 2]
    counts = counts_of(keys, weights)
    report = in_shards(keys, weights, shards=2).estimate()
    assert [report.f1, report.f2, report.f3] == [
        Estimate.exactly(moment(counts, k)) for k in (1, 2, 3)
    ]
    assert report.f_inf == Estimate.exactly(2**90 + 3)
    assert [(entry.key, entry.count) for entry in report.top] == counts.most_common()


def test_whole_decimals_are_integers():
    weights = pa.array([Decimal(2**60 + 1), Decimal(2)])
    assert fed(Profile(), ["a", "b"], weights).estimate().f1 == Estimate.exactly(2**60 + 3)


@pytest.mark.parametrize("hot", [10**12 + 12_345, 10**9 + 0.1])
def test_f2_is_covered_to_the_last_digits_when_one_key_dwarfs_the_rest(hot):
    keys, weights = np.arange(3000), [hot, *[1] * 2999]
    for seed in range(20):
        report = in_shards(keys, weights, seed=seed, **SMALL).estimate(1 - FALSE_ALARM)
        assert covers(report.f2, hot**2 + 2999)


def test_a_miss_by_the_looser_route_does_not_drag_f2_from_the_count_sketchs_answer():
    # With so small a sample the sum over keys is far the looser, and now and then far out.
    stream = zipf(0.1, 2000, 3000)
    truth, keys = moment(counts_of(stream), 2), hash_keys(stream)
    for seed in range(40):
        profile = fed(Profile(sample=16, heavy=1024, seed=seed), keys)
        # Five standard errors of the median of five rows.
        tolerance = 5 * 0.54 * math.sqrt(2 / 1024)
        assert profile.moment(2, confidence=0.5).value == pytest.approx(truth, rel=tolerance)


def test_the_total_stays_exact_beyond_64_bits_when_the_rest_is_estimated():
    weights = np.arange(5000) + 2**62
    report = in_shards(np.arange(5000), weights, **SMALL).estimate()
    assert report.f1 == Estimate.exactly(sum(weights.tolist()))
    assert not report.f2.exact


def test_fractions_add_up_without_drift():
    report = fed(Profile(), ["a"] * 1000 + ["b"], [0.1] * 1000 + [0.25]).estimate()
    assert (report.f1.value, report.f_inf.value) == (100.25, 100.0)
    assert report.f2.value == 100.0**2 + 0.25**2


def test_a_key_of_zero_weight_is_not_a_key():
    assert fed(Profile(), ["a", "b"], [0, 2]).estimate().f0.value == 1


@pytest.mark.parametrize("keys", [8192, 8193])
def test_exactness_and_the_answers_do_not_depend_on_the_split(keys):
    stream = np.append(flat(keys, 2), zipf(1, 100, 1000))
    whole, split = fed(Profile(), stream), in_shards(stream, shards=7)
    assert whole.estimate().f0.exact == (keys == 8192)
    assert whole.to_bytes() == split.to_bytes()
    assert whole.estimate() == split.estimate()


def test_partial_sketches_join_the_buffer_and_a_snapshot_keeps_it():
    stream, merged = zipf(0.5, 50_000, 60_000), Profile()
    for part in np.split(stream, 30):
        merged.merge(from_bytes(fed(Profile(), part).to_bytes()))
        merged = from_bytes(merged.snapshot())
    assert merged.to_bytes() == fed(Profile(), stream).to_bytes()


def test_the_size_of_batches_changes_nothing():
    stream, batched = zipf(0.7, 20_000, 30_000), Profile(**SMALL)
    for part in np.array_split(stream, 311):
        batched.update(part)
    assert batched.snapshot() == fed(Profile(**SMALL), stream).snapshot()


def test_four_stored_shards_keep_their_counts():
    merged = Profile(top=20)
    for shard in range(4):
        keys = ["x", "x", *[f"{shard}{own}" for own in "abc"] * 3]
        merged.merge(from_bytes(fed(Profile(), keys).to_bytes()))
    first, *rest = merged.estimate().top
    assert first == TopKey("x", 8, 8, 8)
    assert [(entry.count, entry.lower, entry.upper) for entry in rest] == [(3, 3, 3)] * 12


def test_top_can_be_changed_and_is_no_bar_to_merging():
    profile = fed(Profile(top=1), T)
    profile.merge(fed(Profile(top=5), ["d"]))
    loaded = from_bytes(profile.to_bytes())
    for top in (1, 0, 3):
        assert [entry.key for entry in loaded.estimate().top][:2] == ["a", "b"][: loaded.top]
        loaded.top = top
    assert len(loaded.estimate().top) == 3
    with pytest.raises(ValueError, match="top"):
        loaded.top = -1


@pytest.mark.parametrize("keys", [257, 3000, 100_000])
@pytest.mark.parametrize("shards", [1, 16])
def test_when_every_key_is_different_none_is_claimed_to_be_hot(keys, shards):
    report = in_shards(np.arange(keys), shards=shards, **SMALL).estimate()
    assert report.top == []
    assert report.f_inf.value == report.f_inf.lower == 1
    assert [report.f2.value, report.f3.value] == pytest.approx([keys, keys], rel=1e-12)


@pytest.mark.parametrize("shards", [1, 6])
def test_busy_keys_that_come_late_are_not_credited_with_the_floor(shards):
    stream = np.concatenate([flat(3, 15), 3 + np.arange(11_000), 20_000 + flat(90, 12)])
    counts, profile = counts_of(stream), Profile(**SMALL)
    for part in np.array_split(stream, shards):
        profile.merge(from_bytes(fed(Profile(**SMALL), part).to_bytes()))
    report = profile.estimate()
    assert [key.count for key in report.top] == [15] * 3 + [12] * 7
    assert report.f_inf.value == 15
    assert report.f3.value == pytest.approx(moment(counts, 3), rel=0.1)


@pytest.mark.parametrize(("unlisted", "tolerance"), [(1, 4), (0, 0)])
def test_keys_are_credited_with_what_the_count_sketch_shows_they_had(unlisted, tolerance):
    # Each busy key has 3 records in half of the windows, and in the rest too few to be listed.
    profile, busy = Profile(sample=256, heavy=1024), np.arange(60)
    for window in range(20):
        own = 100 + window * 1100 + np.arange(1100)
        keys = np.append(busy.repeat(np.where((busy + window) % 2, unlisted, 3)), own)
        keys = np.append(keys, np.full(200 * (window == 9), -1))
        profile.merge(from_bytes(fed(Profile(sample=256, heavy=1024), keys).to_bytes()))
    profile.top = 61
    burst, *top = profile.estimate().top
    assert burst.count == 200 < burst.upper
    assert np.median([key.lower for key in top]) == 30
    assert [key.count for key in top] == pytest.approx([30 + 10 * unlisted] * 60, abs=tolerance)


def test_one_tiny_weight_does_not_widen_the_entropy():
    stream, widths = zipf(0.6, 5000, 20_000), []
    weights = np.random.default_rng(0).lognormal(3, 1, len(stream))
    for least in (1.0, 1e-9):
        bits = fed(Profile(**SMALL), [-1, *stream.tolist()], [least, *weights]).estimate().entropy
        widths.append(bits.upper - bits.lower)
    assert widths[1] == pytest.approx(widths[0], rel=0.05)


def test_five_million_keys_give_f0_within_3_percent_from_under_700_kb():
    profile = Profile()
    for start in range(0, 5_000_000, 500_000):
        profile.update(pa.array(np.arange(start, start + 500_000)).cast(pa.string()))
    stored = profile.to_bytes()
    assert len(stored) < 700_000
    assert from_bytes(stored).estimate().f0.value == pytest.approx(5_000_000, rel=0.03)


@pytest.mark.parametrize("scale", [1, 1e18], ids=["fractions", "huge integers"])
def test_a_profile_whose_every_part_is_full_is_stored_in_under_700_kb(scale):
    # Such unequal weights leave no ties to drop and need the widest numbers.
    profile, random = Profile(), np.random.default_rng(0)
    for start in range(10**12, 10**12 + 5_000_000, 500_000):
        keys = pa.array(np.arange(start, start + 500_000)).cast(pa.string())
        profile.update(keys, scale * random.lognormal(size=len(keys)))
    assert 500_000 < len(profile.to_bytes()) <= profile.stored_bytes(5_000_000) < 700_000


STREAMS = {
    "flat": (flat(5000, 4), None),
    "barely estimated": (zipf(1.0, 320, 4000), None),
    "zipf 0.5": (zipf(0.5, 10_000, 30_000), None),
    "zipf 1.2": (zipf(1.2, 10_000, 30_000), None),
    "planted": (planted(20_000, 40), None),
    "two kinds": (np.append(flat(10_000), -1 - flat(400, 25)), None),
    "small fractions": (zipf(0.8, 5000, 20_000), np.random.default_rng(0).random(20_000) / 1000),
    "byte counts": (zipf(0.3, 9000, 20_000), np.random.default_rng(0).zipf(1.8, 20_000) * 100),
}


def test_intervals_cover_and_hard_bounds_always_hold():
    # Every trial has a seed of its own, so that they can be pooled.
    each = 60
    covered = np.array(
        [times_covered(name, range(i * each, (i + 1) * each)) for i, name in enumerate(STREAMS)]
    )
    assert covered.min() >= least_successes(each, 0.95), covered
    assert covered.sum(axis=0).min() >= least_successes(each * len(STREAMS), 0.95), covered


def times_covered(name, seeds):
    keys, weights = STREAMS[name]
    counts, hashed = counts_of(keys, weights), hash_keys(keys)
    f1, f2, f3 = (moment(counts, k) for k in (1, 2, 3))
    truths = [len(counts), f2, f3, entropy(counts), f1**2 / f2, moment(counts, 0.5)]
    truths.append(sum(map(math.log1p, counts.values())))
    covered = np.zeros(len(truths))
    for seed in seeds:
        profile = in_shards(hashed, weights, shards=3, seed=seed, **SMALL)
        report = profile.estimate()
        estimates = [report.f0, report.f2, report.f3, report.entropy, report.effective_keys]
        estimates += [profile.moment(0.5), profile.sum_over_keys(math.log1p)]
        covered += list(map(covers, estimates, truths))
        assert all(e.lower <= e.value <= e.upper and not e.exact for e in estimates)
        assert report.f1.value == pytest.approx(f1, rel=1e-12)
        assert covers(report.f_inf, max(counts.values()))
        assert all(covers(entry, counts[int(entry.key)]) for entry in report.top)
        assert 0 <= report.entropy.value <= math.log2(report.f0.value)
        if weights is None:
            assert report.f0.value <= f1 <= report.f2.value <= min(f1**2, report.f3.value)
    return covered


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1e99])
@pytest.mark.parametrize("keys", [100, 5000])
def test_the_scale_of_the_weights_does_not_move_the_shares(scale, keys):
    stream = zipf(1.0, keys, 20_000)
    counts = counts_of(stream)
    report = fed(Profile(**SMALL), stream, np.full(len(stream), scale)).estimate(1 - FALSE_ALARM)
    truths = entropy(counts), len(stream) ** 2 / moment(counts, 2)
    for estimate, truth in zip((report.entropy, report.effective_keys), truths, strict=True):
        assert estimate.lower - 1e-9 <= truth <= estimate.upper + 1e-9
        assert estimate.value == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("keys", [100, 5000])
def test_a_moment_past_the_range_of_a_float_is_infinite_and_not_exact(keys):
    estimate = fed(Profile(**SMALL), zipf(1.0, keys, 20_000)).moment(1e6)
    assert (estimate.value, estimate.upper, estimate.exact) == (math.inf, math.inf, False)
    assert 0 < estimate.lower < math.inf


def test_a_function_with_no_value_at_zero_is_summed():
    stream = zipf(1.0, 5000, 20_000)
    truth = sum(count * math.log(count) for count in counts_of(stream).values())
    profile = fed(Profile(**SMALL), stream)
    assert covers(profile.sum_over_keys(lambda f: f * math.log(f), 1 - FALSE_ALARM), truth)


def test_questions_without_an_answer_are_refused():
    for order in (-1, math.nan):
        with pytest.raises(ValueError, match="order"):
            Profile().moment(order)
    with pytest.raises(ValueError, match=r"g\(0\)"):
        Profile().sum_over_keys(lambda count: count + 1)
    with pytest.raises(ValueError, match="decrease"):
        fed(Profile(**SMALL), flat(5000, 2)).sum_over_keys(lambda count: -count)


@pytest.mark.parametrize("name", ["flat", "zipf 0.5", "planted"])
def test_for_error_meets_its_target_for_f0_and_f2(name):
    keys, seeds = STREAMS[name][0], 100
    counts, sizes = counts_of(keys), Profile.for_error(0.1, 0.05).parameters
    truths, keys = np.array([len(counts), moment(counts, 2)]), hash_keys(keys)
    reports = [in_shards(keys, shards=2, seed=seed, **sizes).estimate() for seed in range(seeds)]
    errors = np.array([(report.f0.value, report.f2.value) for report in reports]) / truths - 1
    assert (np.abs(errors) <= 0.1).sum(axis=0).min() >= least_successes(seeds, 0.95)


@pytest.mark.parametrize(
    ("file", "field"),
    [
        ("wikipedia-edits", "user"),
        ("wikipedia-edits", "page"),
        ("dns-queries", "query"),
        ("dns-queries", "uid"),
    ],
)
def test_event_logs_are_met_within_3_percent(event_logs, file, field):
    with gzip.open(event_logs / f"{file}.jsonl.gz") as lines:
        keys = [json.loads(line).get(field) for line in lines]
    counts = counts_of([key for key in keys if key is not None])
    moments = [*(moment(counts, k) for k in range(4)), max(counts.values())]
    for profile in (fed(Profile(), keys), in_shards(keys, shards=3)):
        report = profile.estimate(1 - FALSE_ALARM)
        estimates = report.f0, report.f1, report.f2, report.f3, report.f_inf
        assert all(map(covers, estimates, moments)), report
        assert [estimate.value for estimate in estimates] == pytest.approx(moments, rel=0.03)
        assert report.entropy.value == pytest.approx(entropy(counts), abs=0.05)
