import math
import pickle
from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_moments.transforms.sketches import Estimate, Profile, hash_keys
from beam_moments.transforms.sketches.profile.digest import Digest
from tests.transforms.sketches.streams import T, counts_of, covers, fed, flat, zipf

SMALL = {"sample": 256, "heavy": 128}
LONG = "x" * 5000
KEYS = [7, "7", -1, 2**70, 1.5, b"\xff\0", "", "a\0b", "\ud800", f"{LONG}1", f"{LONG}2"]
KEYS += [math.nan, np.datetime64("2024-05-01T10:00"), np.float32(0.1), bytearray(b"z")]
KEYS += [("a", 1), ("a", "1"), ("a", None), (), ((1, 2), 3), date(2024, 5, 1), Fraction(1, 3)]
STREAMS = {
    "uniform": zipf(0, 8000, 30_000),
    "zipf": zipf(1.1, 20_000, 30_000),
    "flat with hot keys": np.append(flat(9000, 3), np.arange(9000, 9005).repeat(600)),
    "sorted": np.sort(zipf(0.6, 9000, 30_000)),
}
WEIGHTS = {
    "none": lambda random, size: np.ones(size, int),
    "whole": lambda random, size: random.integers(1, 10**6, size),
    "huge": lambda random, size: random.integers(1, 2**62, size),
    "fractions": lambda random, size: random.lognormal(0, 2, size),
}


def merged_from_bytes(keys, weights, **parameters):
    merged = Profile(**parameters)
    for part in np.array_split(np.arange(len(keys)), 12):
        merged |= Profile.from_bytes(
            fed(Profile(**parameters), keys[part], weights[part]).to_bytes()
        )
    return Profile.from_bytes(merged.to_bytes())


@pytest.mark.parametrize("seed", [9001, 1])
@pytest.mark.parametrize("others", [0, 5000])
def test_a_key_of_any_type_is_found_alone_and_in_a_list(others, seed):
    profile = fed(Profile(**SMALL, seed=seed), np.arange(100, 100 + others))
    for n, key in enumerate(KEYS, 1):
        profile.update([key] * 1000 * n)
    together = profile.count(KEYS)
    for n, key in enumerate(KEYS):
        alone = profile.count(key)
        assert covers(alone, 1000 * (n + 1)) and alone.upper - alone.lower < 500, key
        assert alone.exact or others
        assert alone == Estimate(*(part[n] for part in vars(together).values()))
        assert {type(alone.value), type(alone.lower), type(alone.upper)} == {int}


def test_equal_keys_of_different_types_have_one_count():
    profile = fed(Profile(), np.array([1, 1, 2]))
    assert [profile.count(key).value for key in (1, 1.0, True, np.int8(1), Decimal(1))] == [2] * 5
    assert profile.count("1") == Profile().count(1) == Estimate.exactly(0)


@pytest.mark.parametrize("weight", [0.25, 2**53 + 1, 2**63 + 1, 2**70 + 1])
def test_an_exact_count_keeps_every_digit(weight):
    profile = fed(Profile(), ["a", "b"], [weight, 1])
    assert profile.count("a") == Estimate.exactly(weight)
    assert profile.count(["a", "c", None]).value.tolist() == [weight, 0, 0]


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("weighing", WEIGHTS)
@pytest.mark.parametrize("shape", STREAMS)
def test_the_bounds_hold_every_keys_count_and_agree_with_the_report(shape, weighing, merged):
    keys = STREAMS[shape]
    weights = WEIGHTS[weighing](np.random.default_rng(0), len(keys))
    if merged:
        profile = merged_from_bytes(keys, weights, **SMALL)
    else:
        profile = fed(Profile(**SMALL), keys, weights)
    counts, asked = counts_of(keys, weights), np.arange(25_000)
    truth = np.array([counts[key] for key in asked.tolist()], object)
    found, report = profile.count(asked), profile.estimate()

    assert not report.f0.exact
    assert ((found.lower <= truth) & (truth <= found.upper)).all()
    assert ((found.lower <= found.value) & (found.value <= found.upper)).all()
    assert (found.value[found.exact] == truth[found.exact]).all()
    assert (found.value[truth > 0] > 0).all()
    assert (found.upper - found.lower).max() <= report.f1.value / SMALL["heavy"]
    assert found.upper.max() <= report.f_inf.upper
    for top in report.top:
        count = profile.count(int(top.key))
        assert (count.value, count.lower, count.upper) == (top.count, top.lower, top.upper)


def test_the_sample_knows_exactly_whether_the_keys_that_it_covers_occurred():
    keys = np.arange(10_000)
    hashes = hash_keys(keys).hashes
    found = fed(Profile(**SMALL), keys[::2].repeat(3)).count(keys)
    covered = hashes < np.sort(hashes[::2])[SMALL["sample"]]
    assert found.exact[covered].all()
    assert (found.value[covered] == np.where(keys % 2, 0, 3)[covered]).all()


def test_a_dropped_key_of_a_flat_stream_gets_the_common_count():
    assert set(fed(Profile(**SMALL), flat(9000, 7)).count(np.arange(9000)).value) == {7}


@pytest.mark.parametrize(
    "batch", [list, pa.array, pl.Series, hash_keys, lambda keys: pd.Series(keys, dtype="Int64")]
)
def test_a_batch_gets_an_entry_for_each_row_nulls_included(batch):
    profile = fed(Profile(), [1, 1, 2, None, None, None])
    found = profile.count(batch([2, None, 1, 9, 2]))
    assert found.value.tolist() == found.lower.tolist() == found.upper.tolist() == [1, 3, 2, 0, 1]
    assert found.exact.all()
    assert (found > 1).tolist() == [False, True, True, False, False]
    assert profile.count(batch([None])).value.tolist() == [3]
    assert not len(profile.count([]).value)


def test_what_is_no_key_is_refused():
    with pytest.raises(TypeError, match="not dict"):
        Profile().count({"a": 1})


def test_counts_follow_updates_and_merges_and_leave_copies_alone():
    profile = fed(Profile(), T)
    assert profile.count("a").value == 3
    twin = profile.copy()
    profile.update(["a"])
    assert profile.count("a").value == 4
    empty = Profile()
    assert empty.count("a").value == 0
    empty.merge(profile)
    assert (empty.count("a").value, twin.count("a").value) == (4, 3)


def test_repeated_lookups_summarise_once_and_change_nothing_stored(monkeypatch):
    profile = fed(Profile(**SMALL), flat(1000))
    stored, size = pickle.dumps(profile), profile.nbytes
    first = profile.count(1)
    monkeypatch.delattr(Digest, "for_storage")
    assert profile.count(1) == first
    assert pickle.dumps(profile) == stored
    assert profile.nbytes > size


@pytest.mark.parametrize("keys", [0, 3, 100, 5000])
def test_missing_keys_are_counted_through_merges_copies_and_pickles(keys):
    profile = fed(Profile(**SMALL), [*range(keys), None])
    profile.update(pa.array([None, None], pa.string()))
    profile.update(hash_keys([pd.NA, (None, None)]))
    profile |= fed(Profile(**SMALL), [None]) | fed(Profile(**SMALL), T)
    for each in profile, profile.copy(), pickle.loads(pickle.dumps(profile)):
        assert pickle.loads(pickle.dumps(each.estimate())).missing == 5
        assert each.count(None) == Estimate.exactly(5)
    assert (profile | profile).estimate().missing == 10
    assert Profile().estimate().missing == 0


def test_a_refused_batch_adds_no_missing_keys():
    profile = Profile()
    with pytest.raises(ValueError, match="negative"):
        profile.update([None, "a"], [1, -1])
    assert profile.estimate().missing == 0


def test_missing_keys_are_unknown_once_any_part_was_stored():
    live = fed(Profile(), ["a", None])
    assert live.to_bytes() == fed(Profile(), ["a"]).to_bytes()
    stored = fed(Profile.from_bytes(live.to_bytes()), [None])
    for profile in stored, stored | live, live | stored, pickle.loads(pickle.dumps(stored)):
        assert profile.estimate().missing is None
        for key in None, ["a", None]:
            with pytest.raises(ValueError, match="None is unknown, since stored bytes"):
                profile.count(key)


def test_weighted_records_without_a_key_are_reported_but_have_no_count():
    weighted, plain = fed(Profile(), ["a", None], [2, 500]), fed(Profile(), [None])
    for profile in weighted | plain, plain | weighted:
        assert profile.estimate().missing == 2
        with pytest.raises(ValueError, match="None is unknown, since its weights"):
            profile.count(None)
