"""Profiles with packed tables, against exact counting and Profiles with ordinary tables."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.sketches import Profile, from_bytes
from beam_moments.transforms.sketches.counting.packed_table import PackedTable
from beam_moments.transforms.sketches.hashing.keys import hash_keys
from beam_moments.transforms.sketches.profile.sketch import update_each
from beam_moments.transforms.sketches.serde.stored import DamagedSketchError, Writer, write_frame
from tests.transforms.sketches.streams import zipf

KEYS = st.sampled_from([*"abcdefghijklmnopqrst", "", "é\\xff", b"\xff", 7, ("a", 1), "long" * 99])
WEIGHTS = st.sampled_from([1, 1, 1, 1, 2, 254, 255, 2**16 - 1, 2**32 - 1, 2**51, 2**53 + 1, 0.5])
BATCHES = st.lists(st.lists(st.tuples(KEYS, WEIGHTS), min_size=1, max_size=6), max_size=5)


def unpacked(**options):
    profile = Profile(**options)
    profile._table = profile._full_table()
    return profile


def fed(batches, *, in_table=False):
    profile = (unpacked if in_table else Profile)(sample=16, top=3)
    for batch in batches:
        keys, weights = map(list, zip(*batch, strict=True))
        profile.update(keys, None if set(weights) == {1} else weights)
    return profile


@given(BATCHES, BATCHES)
def test_answers_and_bytes_are_those_of_the_table(first, second):
    few, full = fed(first), fed(first + second, in_table=True)
    few.copy().update(["only in the copy"])
    few.merge(from_bytes(fed(second).snapshot()))
    assert few.snapshot() == full.snapshot()
    assert few.to_bytes() == full.to_bytes()
    assert repr(few.estimate()) == repr(full.estimate())
    assert few.moment(2.5) == full.moment(2.5)


def test_a_few_keys_are_counted_and_read_back_without_a_table():
    keys = ["b", "a", "b", "c", "b", "a"]
    profile = from_bytes(Profile().to_bytes())
    profile.update(keys)
    assert isinstance(profile._table, PackedTable)
    profile = from_bytes(profile.to_bytes())
    assert isinstance(profile._table, PackedTable)
    report = profile.estimate()
    assert [(top.key, top.count) for top in report.top] == Counter(keys).most_common()
    assert (report.f0.value, report.f1.value, report.f2.value) == (3, 6, 14)


@pytest.mark.parametrize("weight", [2**51, 2**52 - 1])
def test_counts_stay_exact_past_what_a_float_holds(weight):
    profile = fed([[("a", weight)]] * 5 + [[("a", 1)]])
    assert from_bytes(profile.snapshot()).estimate().f1.value == 5 * weight + 1


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda body: body[:12] + body[4:12] + body[20:], "listed twice"),
        (lambda body: body[:21] + b"\0" + body[22:], "not positive"),
        (lambda body: body[:24] + b"\xff" + body[25:] + bytes(254), "too long"),
        (lambda body: body[:-1], "more bytes"),
        (lambda body: body[:25], "more bytes"),
        (lambda body: body[:20], "more bytes"),
        (lambda body: body[:20] + b"\x09" + body[21:], "unknown type"),
        (lambda body: body[:23] + b"\x09" + body[24:], "unknown type"),
    ],
)
def test_a_damaged_table_is_refused(damage, fault):
    profile, table, body = fed([[("a", 1), ("b", 2)]]), Writer(), Writer()
    profile._write_table(table, ordered=True)
    body.numbers("I?", 3, False)
    body.parts.append(damage(b"".join(table.parts)))
    with pytest.raises(DamagedSketchError, match=fault):
        from_bytes(write_frame(profile.kind, profile.parameters, profile.seed, body))


def assert_exact(profile, exact):
    report, counts = profile.estimate(), list(exact.values())
    f1 = sum(counts)
    assert [report.f0, report.f1, report.f2, report.f3, report.f_inf] == [
        *(sum(count**k for count in counts) for k in range(4)),
        max(counts),
    ]
    assert report.entropy.value == pytest.approx(-sum(n / f1 * math.log2(n / f1) for n in counts))
    assert [top.count for top in report.top] == sorted(counts, reverse=True)[: profile.top]
    assert all(exact[top.key] == top.count for top in report.top)


# The cubes of the last two wrap around in 64 bits.
@pytest.mark.parametrize("weight", [1, 1000, 10**5, 10**6])
@pytest.mark.parametrize("top", [0, 10, 256, 1000])
def test_a_report_of_hundreds_of_keys_is_exact_and_that_of_the_table(weight, top):
    keys = [f"key {number}" for number in zipf(1.1, 3000, 1000)]
    packed, full = Profile(top=top), unpacked(top=top)
    assert packed.estimate() == full.estimate()
    for profile in (packed, full):
        profile.update(keys, [weight] * 1000)
    assert isinstance(packed._table, PackedTable)
    assert_exact(packed, Counter({key: n * weight for key, n in Counter(keys).items()}))
    assert repr(packed.estimate()) == repr(full.estimate())
    assert packed.to_bytes() == full.to_bytes()


WEIGHT_KINDS = {
    "none": None,
    "whole": [0, 1, 2, 700],
    "past four bytes": [1, 2**31],
    "past a float": [0, 1, 2**60 + 1],
    "fractions": [1.0] * 50 + [0.25],
}


@pytest.mark.parametrize("options", [{}, {"sample": 16, "seed": 7}])
@pytest.mark.parametrize("kind", WEIGHT_KINDS)
def test_profiles_updated_together_equal_those_updated_one_by_one(kind, options):
    random = np.random.default_rng(0)
    names = np.array([f"{n}{'é' * (n % 70 if n % 5 == 0 else 0)}" for n in range(20_000)], object)
    together = [Profile(**options) for _ in range(24)]
    alone = [unpacked(**options) for _ in together]
    exact = [Counter() for _ in together]
    for _ in range(3):
        sizes = random.choice([0, 1, 3, 40, 900, 3000, 9000], len(together))
        edges = np.cumsum([0, *sizes])
        texts = names[random.zipf(1.2, edges[-1]) % len(names)].tolist()
        keys, choices = hash_keys(texts), WEIGHT_KINDS[kind]
        weights = choices and random.choice(choices, len(keys))
        update_each(together, edges, keys, weights)
        amounts = weights.tolist() if choices else [1] * len(keys)
        for profile, counter, (begin, end) in zip(alone, exact, pairwise(edges), strict=True):
            profile.update(keys[begin:end], choices and weights[begin:end])
            for text, amount in zip(texts[begin:end], amounts[begin:end], strict=True):
                counter[text] += amount
    for ours, theirs, counter in zip(together, alone, exact, strict=True):
        assert ours.snapshot() == theirs.snapshot()
        assert repr(ours.estimate()) == repr(theirs.estimate())
        assert ours.estimate().f1 == counter.total()
        if ours.estimate().f0.exact and counter:
            assert ours.count(list(counter)).value.tolist() == list(counter.values())


def test_updating_together_drops_the_counts_that_were_looked_up():
    profile = Profile()
    assert profile.count("a") == 0
    update_each([profile, Profile()], np.array([0, 2, 2]), hash_keys(["a", "a"]), None)
    assert profile.count("a") == 2


@pytest.mark.parametrize(
    ("profiles", "edges", "weights", "fault"),
    [
        ([Profile()] * 2, [0, 1, 2], None, "must be different"),
        ([Profile(), Profile(seed=1)], [0, 1, 2], None, "share a seed"),
        ([Profile(), Profile()], [0, 1, 3], None, "expected 3 keys"),
        ([Profile(), Profile()], [0, 1, 2], np.array([1]), "as many weights"),
        ([Profile(), Profile()], [0, 1, 2], np.array([1, -1]), "negative weight"),
    ],
)
def test_what_cannot_be_updated_together_is_refused(profiles, edges, weights, fault):
    with pytest.raises(ValueError, match=fault):
        update_each(profiles, np.array(edges), hash_keys(["a", "b"]), weights)


@pytest.mark.parametrize(("weight", "packs"), [(3, True), (0.5, False), (2**60 + 1, False)])
def test_a_finished_table_is_packed_if_that_loses_nothing(weight, packs):
    profile = unpacked()
    profile.update(list(range(3000)), [1] * 2999 + [weight])
    before = profile.snapshot(), profile.estimate()
    profile._settle(finished=True)
    assert isinstance(profile._table, PackedTable) == packs
    assert (profile.snapshot(), profile.estimate()) == before
    assert profile.estimate().f1 == 2999 + weight
