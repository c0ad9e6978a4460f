"""A Profile of a handful of keys against one that has them in its table from the start."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.sketches import Profile, from_bytes
from beam_moments.transforms.sketches.counting.few_keys import FewKeys
from beam_moments.transforms.sketches.serde.stored import DamagedSketchError, Writer, write_frame

KEYS = st.sampled_from([*"abcdefghijklmnopqrst", "", "é\\xff", b"\xff", 7, ("a", 1), "long" * 99])
WEIGHTS = st.sampled_from([1, 1, 1, 2, 200, 300, 2**51, 2**53 + 1, 0.5])
BATCHES = st.lists(st.lists(st.tuples(KEYS, WEIGHTS), min_size=1, max_size=6), max_size=5)


def fed(batches, *, in_table=False):
    profile = Profile(sample=16, top=3)
    if in_table:
        profile._table = profile._full_table()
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
    assert isinstance(profile._table, FewKeys)
    profile = from_bytes(profile.to_bytes())
    assert isinstance(profile._table, FewKeys)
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
    ],
)
def test_a_damaged_table_of_few_keys_is_refused(damage, fault):
    profile, table, body = fed([[("a", 1), ("b", 2)]]), Writer(), Writer()
    profile._write_table(table, ordered=True)
    body.numbers("I?", 3, False)
    body.parts.append(damage(b"".join(table.parts)))
    with pytest.raises(DamagedSketchError, match=fault):
        from_bytes(write_frame(profile.kind, profile.parameters, profile.seed, body))
