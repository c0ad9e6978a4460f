"""hot_key and surge, on generated partitions."""

import json

import numpy as np
import pytest

from tests.pipelines.lag.logs import HEALTHY, backlog, findings_in, zipf

COUNT, START = 21_000, 20_000


@pytest.fixture
def keys():
    return zipf(np.random.default_rng(0), COUNT)


def texts(summary):
    return [finding.text for finding in summary.findings]


def test_healthy_traffic_seldom_has_a_finding():
    found = {shape: findings_in(shape, 20).total() for shape in HEALTHY}
    assert not any(count for shape, count in found.items() if "bursts" not in shape)
    assert sum(found.values()) <= 2


@pytest.mark.parametrize("kind", ["hot_key", "surge"])
def test_what_is_planted_in_steady_traffic_is_found(kind):
    assert findings_in("zipf", 10, kind) == {kind: 10}


def test_a_hot_key_is_given_with_both_shares(keys):
    keys[:START:25], keys[START::2] = -7, -7
    assert texts(backlog(keys, START)) == ["key -7 is 50% of the backlog; usually 4.0%"]


def test_a_flood_is_found_though_the_group_is_far_into_it(keys):
    keys[START - 9000 :: 2] = -7
    assert texts(backlog(keys, START)) == ["key -7 is 50% of the backlog; usually none"]


def test_a_key_that_is_always_that_busy_explains_nothing(keys):
    keys[::2] = -7
    assert not texts(backlog(keys, START))


def test_keys_that_take_turns_at_being_busy_explain_nothing(keys):
    keys[::2] = -1 - np.arange(COUNT)[::2] // 1000
    assert not texts(backlog(keys, START))


@pytest.mark.parametrize(("behind", "found"), [(100, False), (1000, True)])
def test_a_share_must_be_beyond_chance(behind, found):
    keys = np.arange(START + behind)
    keys[START::6] = -7
    assert bool(texts(backlog(keys, START))) == found


def test_a_burst_that_one_slice_happens_to_hold_is_no_hot_key():
    keys = np.arange(2**16 + 2**12)
    keys[2**16 : 2**16 + 200] = -7
    assert not texts(backlog(keys, 2**16, records=1500))


@pytest.mark.parametrize("start", [0, 50])
def test_nothing_is_claimed_without_enough_usual_records(start):
    summary = backlog(np.where(np.arange(2000) < 50, np.arange(2000), -7), start)
    assert (summary.compared, summary.findings) == (False, ())


@pytest.mark.parametrize(("behind", "judged"), [(99, False), (100, True)])
def test_a_backlog_needs_100_records_to_be_judged(behind, judged):
    keys = np.arange(START + behind)
    keys[START:] = -7
    summary = backlog(keys, START)
    assert (summary.compared, bool(summary.findings)) == (judged, judged)


@pytest.mark.parametrize(("usual", "judged"), [(99, False), (100, True)])
def test_the_usual_needs_100_records_that_meet_the_conditions(usual, judged):
    keys = np.where(np.arange(COUNT) < START, -1, -7)
    keys[np.linspace(START - 8000, START - 1, usual).astype(int)] = np.arange(usual)
    assert backlog(keys, START, where=["@key!=-1"]).compared == judged


@pytest.mark.parametrize(("calm", "found"), [(49, False), (50, True)])
def test_a_key_needs_50_usual_records_from_before_its_flood(calm, found):
    keys = np.where(np.arange(COUNT) < START - 4000, -1, -7)
    keys[np.linspace(START - 12_000, START - 6000, calm).astype(int)] = np.arange(calm)
    summary = backlog(keys, START, where=["@key!=-1"])
    assert summary.compared
    assert ("hot_key" in [finding.kind for finding in summary.findings]) == found


@pytest.mark.parametrize(("compacted", "kinds"), [(True, []), (False, ["hot_key", "surge"])])
def test_records_that_compaction_took_may_be_those_of_any_key(compacted, kinds):
    offsets = np.flatnonzero((np.arange(COUNT) >= START) | (np.arange(COUNT) % 4 == 0))
    keys = np.where(offsets % 4, -7, offsets)
    summary = backlog(keys, START, offsets=offsets, compacted=compacted)
    assert [finding.kind for finding in summary.findings] == kinds


def test_a_surge_is_given_with_both_rates_despite_an_earlier_pause(keys):
    seconds = np.where(np.arange(COUNT) < START, 1 / 20, 1 / 100).cumsum()
    seconds[6500:] += 86_400
    assert texts(backlog(keys, START, seconds=seconds)) == [
        "the backlog came at 100 records a second; usually 20 records a second"
    ]


@pytest.mark.parametrize("batch", [1000, 3000])
def test_a_batch_like_the_earlier_ones_is_no_surge(keys, batch):
    rows = np.arange(COUNT)
    assert not texts(backlog(keys, START + 100, seconds=rows // batch * 600 + rows / 500))


def test_records_without_a_time_are_no_surge(keys):
    seconds = np.where(np.arange(COUNT) < START, np.arange(COUNT), -2e9)
    seconds[START - 5000 :] = -2e9
    assert not texts(backlog(keys, START, seconds=seconds))


def test_each_field_is_judged_and_a_list_counts_a_record_once(keys):
    values = [
        json.dumps({"tags": ["x", "x"] if n >= START and n % 2 else [n], "zone": "eu"})
        for n in range(COUNT)
    ]
    summary = backlog(keys, START, values=values, fields=("@key", "tags[]", "zone+tags[]"))
    assert texts(summary) == [
        "tags[] x is 50% of the backlog; usually none",
        "zone+tags[] eu | x is 50% of the backlog; usually none",
    ]


def test_a_condition_that_no_record_meets_leaves_nothing_to_judge(keys):
    summary = backlog(keys, START, where=["@key=none"])
    assert (summary.row, summary.findings, summary.head[0]) == (None, (), START)


@pytest.mark.parametrize("limit", [200_000, 1000], ids=["whole", "sliced"])
def test_hot_key_is_found_among_the_elements_of_lists(keys, limit):
    users = [[f"u{key}", *["bot"] * 3 * (at >= START and at % 2)] for at, key in enumerate(keys)]
    values = [json.dumps([{"user": user} for user in each]) for each in users]
    options = {"values": values, "fields": ("user",), "records_path": "[]", "records": limit}
    summary = backlog(keys, START, **options)
    assert ["user bot is" in text and "50%" in text for text in texts(summary)] == [True]
    assert summary.sliced == (limit < COUNT)
    assert summary.row.top[0].count / summary.row.records == pytest.approx(0.6, abs=0.02)
