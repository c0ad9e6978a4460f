import re

import numpy as np
import pytest

from beam_moments.transforms.rows.row import to_millis
from tests.pipelines.survey.healthy import healthy_topic
from tests.pipelines.survey.logs import (
    HOUR,
    MINUTE,
    NOW,
    Log,
    evenly,
    hashed,
    kinds,
    survey,
    texts,
    zipf,
)

ROWS = np.arange(60_000)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def shuffled(random, counts):
    return random.permutation(np.repeat(np.arange(len(counts)), counts))


def test_at_most_one_in_a_hundred_healthy_topics_has_a_finding():
    found = {}
    for number in range(500):
        shape, log, budget = healthy_topic(number)
        if own := set(kinds(log, max_bytes=budget)) - {"idle"}:
            found[number] = shape, own
    assert len(found) <= 5, found


@pytest.mark.parametrize("partitions", [1, 2, 5, 48])
def test_zipf_keys_and_sticky_producers_have_no_finding(partitions):
    random = np.random.default_rng(partitions)
    for size in (1, 5, 30, 300, 5000):
        for exponent in (0, 1, 1.2):
            assert not kinds(hashed(random, zipf(random, size, exponent, 1000), partitions))
        # At random, by Java's batches of 16 kB, and by librdkafka's 10 ms.
        for stick, millis in ((1, HOUR), (160, HOUR), (5000, 10), (500, 100)):
            homes = random.integers(partitions, size=size)[np.arange(size) // stick]
            assert not kinds(Log(None, homes, partitions, evenly(size, millis)))


@pytest.mark.parametrize("millis", [1, 4, 30])
def test_producer_that_scatters_records_until_it_has_connected_is_healthy(millis):
    random = np.random.default_rng(millis)
    for scattered in range(50, 5000, 50):
        homes = np.where(np.arange(5000) < scattered, random.integers(5, size=5000), 0)
        assert not kinds(Log(None, homes, 5, evenly(5000, millis))), scattered


@pytest.mark.parametrize("millis", [2, 4, 30])
def test_burst_that_favours_a_partition_throughout_is_uneven(millis):
    homes = np.where(np.arange(5000) % 2, 3, np.arange(5000) % 5)
    assert kinds(Log(None, homes, 5, evenly(5000, millis))) == ["uneven_partitions"]


def test_keys_that_moved_to_added_partitions_are_not_split(random):
    keys = random.integers(500, size=5000)
    assert not kinds(Log(keys, np.where(np.arange(5000) < 4000, keys % 2, keys % 7), 7))


def test_each_trouble_gets_its_own_finding_alone(random):
    keys, half = random.integers(2000, size=4000), random.random(4000) < 0.5
    hot = np.where(half, 7, keys)
    assert kinds(Log(hot, hot % 6, 6)) == ["hot_key"]
    assert kinds(Log(keys % 3, keys % 3, 6)) == ["few_keys"]
    assert kinds(Log(keys, np.where(keys < 1000, 2, keys % 6), 6)) == ["uneven_partitions"]
    assert kinds(Log(None, np.where(half, 2, keys % 6), 6)) == ["uneven_partitions"]
    # A few batches in one partition are luck, and a megabyte is not.
    assert not kinds(Log(None, np.zeros(500, int), 6))
    assert kinds(Log(None, np.zeros(10_000, int), 6)) == ["uneven_partitions"]
    keys %= 100
    assert kinds(Log(keys, np.where(half & (keys == 7), 0, keys % 6), 6)) == ["split_key"]


@pytest.mark.parametrize("times", [1, 100], ids=["whole", "in slices"])
@pytest.mark.parametrize("keyed", [True, False])
class TestStarvedPartitions:
    def test_half_are_underused(self, random, keyed, times):
        homes = shuffled(random, [297 * times, 113 * times] * 24)
        found = texts(Log(np.arange(len(homes)) if keyed else None, homes, 48))
        assert found.keys() == {"uneven_partitions"}
        assert found["uneven_partitions"].startswith("24 partitions (1, 3, 5, 7, …) take 0.55×")

    def test_producer_has_not_noticed_new_ones(self, random, keyed, times):
        homes = shuffled(random, [1000 * times] * 6)
        keys = random.integers(433, size=len(homes)) * 6 + homes if keyed else None
        [text] = texts(Log(keys, homes, 8)).values()
        assert text.startswith("partitions 6 and 7 get nothing")


def test_a_big_key_does_not_hide_that_half_the_partitions_get_few_keys(random):
    keys = zipf(random, 10_000, 1.1)
    homes = random.choice(48, 5000, p=np.array([3, 1] * 24) / 96)[keys]
    assert kinds(Log(keys, homes, 48)) == ["uneven_partitions"]


def test_one_starved_partition_among_many(random):
    keys = zipf(random, 20_000)
    [text] = texts(Log(keys, random.integers(47, size=5000)[keys], 48)).values()
    assert text.startswith("partition 47 gets nothing")


def test_keyless_records_that_stay_in_one_partition_for_an_hour():
    [text] = texts(Log(None, np.zeros(1200, int), 3, evenly(1200, 57 * MINUTE))).values()
    assert text.startswith("partitions 1 and 2 get nothing")


@pytest.mark.parametrize("size", [10, 100])
def test_round_robin_that_skips_every_other_partition(size):
    [text] = texts(Log(None, np.arange(1200) % 4 * 2, 8, sizes=size)).values()
    assert text.startswith("partitions 1, 3, 5 and 7 get nothing")


def test_four_slow_sticky_producers_are_not_a_round_robin(random):
    assert not kinds(Log(None, random.integers(4, size=1200) * 2, 8, sizes=10))


def test_a_few_more_keys_than_partitions_are_too_few(random):
    keys = shuffled(random, [300] * 14)
    homes = np.array([0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8])[keys]
    assert texts(Log(keys, homes, 12)) == {
        "few_keys": "only 14 keys for 12 partitions, so the busiest takes 2.6× the mean and "
        "3 partitions got nothing"
    }
    assert not kinds(Log(keys, keys % 12, 12))
    # These are sessions, and the next hour will have other keys.
    assert not kinds(Log(np.sort(keys)[::10], homes[np.argsort(keys)][::10], 12))


def test_a_key_that_is_three_times_as_busy_as_the_next(random):
    keys = shuffled(random, [726, 195, 112, 81, 60, 50, *[4] * 317])
    assert texts(Log(keys, keys % 6, 6))["hot_key"].startswith("key 0 is 29% of the records")


def test_several_hot_keys(random):
    keys = shuffled(random, [2376, 2376, 2375, 2377, 2376] + [5] * 2904)
    assert texts(Log(keys, keys % 16, 16)) == {
        "hot_key": "5 keys are 45% of the records, led by key 3; "
        "their partitions take 2.0× the mean"
    }


def test_a_key_with_most_of_the_bytes(random):
    keys = shuffled(random, [100] + [1] * 4900)
    line = survey(Log(keys, keys % 6, 6, sizes=np.where(keys, 200, 50_000)))
    assert [finding.text for finding in line.findings] == [
        "key 0 is 83% of the bytes; its partition, 0, takes 5.2× the mean"
    ]
    assert not line.partial
    assert line.heaviest_partition.partition == 0
    # One large record is no hot key.
    assert not kinds(Log(keys, keys % 6, 6, sizes=np.where(keys == 7, 5_000_000, 200)))


def test_a_partition_that_gets_all_the_large_records(random):
    keys = np.arange(6000)
    [text] = texts(Log(keys, keys % 6, 6, sizes=np.where(keys % 6 == 4, 5000, 200))).values()
    assert text.startswith("partition 4 takes 5.0× the mean of the bytes")


@pytest.mark.parametrize("budget", [10**6, 10**9])
def test_a_key_that_was_hot_only_early_in_a_busy_hour(random, budget):
    keys = random.integers(1, 50_000, size=400_000)
    keys[:200_000][random.random(200_000) < 0.68] = 0
    line = survey(Log(keys, keys % 6, 6), max_bytes=budget)
    assert [finding.kind for finding in line.findings] == ["hot_key"]
    assert line.top[0].lower <= np.mean(keys == 0) * line.records <= line.top[0].upper
    assert line.rate == pytest.approx(400_000 / 3600, rel=0.001)


SPANS = [(6_000, HOUR), (600_000, HOUR), (1_000_000, 24 * HOUR)]


@pytest.mark.parametrize(("count", "span"), SPANS)
def test_a_key_that_has_been_hot_for_ten_minutes(random, count, span):
    keys, times = zipf(random, count, 0.8) + 1, evenly(count, span)
    keys[(times > NOW - 10 * MINUTE) & (random.random(count) < 0.41)] = 0
    [finding] = survey(hashed(random, keys, 6, times=times), since=NOW - span).findings
    assert finding.kind == "hot_key"
    assert to_millis(finding.since) == pytest.approx(NOW - 10 * MINUTE, abs=MINUTE)
    assert finding.text.startswith("key 0 is")
    assert re.search(r"of the records since (about )?11:(49|50|51) UTC", finding.text)


@pytest.mark.parametrize(("count", "span"), SPANS)
@pytest.mark.parametrize("partitions", [1, 6])
def test_a_rate_that_has_tripled_for_ten_minutes(random, count, span, partitions):
    more = random.integers(NOW - 10 * MINUTE, NOW, 2 * count * 10 * MINUTE // span)
    times = np.sort(np.append(random.integers(NOW - span, NOW, count), more))
    log = hashed(random, zipf(random, len(times)), partitions, times=times)
    [finding] = survey(log, since=NOW - span).findings
    assert finding.kind == "surge"
    assert to_millis(finding.since) == pytest.approx(NOW - 10 * MINUTE, abs=MINUTE)
    assert float(finding.text.split("×")[0].split()[-1]) == pytest.approx(3, rel=0.15)


def keyless(times, partitions=3, **more):
    return Log(None, np.arange(len(times)) % partitions, partitions, times, **more)


@pytest.mark.parametrize("budget", [10**6, 10**9])
@pytest.mark.parametrize("partitions", [1, 6])
def test_a_topic_that_has_been_silent_for_ten_minutes(random, budget, partitions):
    times = np.sort(random.integers(NOW - HOUR, NOW - 10 * MINUTE, 33_000))
    [finding] = survey(keyless(times, partitions), max_bytes=budget).findings
    assert finding.kind == "drop"
    assert to_millis(finding.since) == pytest.approx(times[-1], abs=2000)
    text = finding.text.replace("about ", "")
    assert text == "no records since 11:50 UTC; before that, 11 records a second"


def test_a_silence_of_hours_is_a_drop_in_a_long_span_and_a_note_if_it_fills_most_of_one():
    log = keyless(evenly(6000, 24 * HOUR, NOW - 2 * HOUR))
    assert kinds(log, since=NOW - 24 * HOUR) == ["drop"]
    line = survey(log, since=NOW - 3 * HOUR)
    assert not line.findings
    assert line.notes == ["no records for 2 hours: to judge that, give an earlier --from"]


def test_a_drop_leaves_at_most_half_the_rate():
    def falling_to(rate):
        before = evenly(30_000, 50 * MINUTE, NOW - 10 * MINUTE)
        return keyless(np.append(before, evenly(600 * rate, 10 * MINUTE)))

    assert texts(falling_to(3)) == {
        "drop": "3 records a second since 11:50 UTC, 30% of the earlier rate"
    }
    assert not kinds(falling_to(6))


@pytest.mark.parametrize("budget", [10**6, 10**9])
@pytest.mark.parametrize(("every", "lasts"), [(10, 1), (15, 5), (30, 10), (60, 20)])
def test_a_batch_producers_pause_is_no_drop(every, lasts, budget):
    for ago in range(1, every - lasts, 3):
        ends = NOW - np.arange(ago, 120, every)[::-1] * MINUTE
        times = np.concatenate([evenly(1000 * every, lasts * MINUTE, end) for end in ends])
        assert not kinds(keyless(times, 100), max_bytes=budget), ago


def test_a_sparse_topics_pause_is_no_drop():
    assert not kinds(keyless(evenly(40, 50 * MINUTE, NOW - 10 * MINUTE)))


@pytest.mark.parametrize("minutes", [1, 4])
def test_timestamps_that_trail_the_clock_are_no_drop(minutes):
    assert not kinds(keyless(evenly(40_000, HOUR, NOW - minutes * MINUTE)))


@pytest.mark.parametrize(("minutes", "found"), [(10, []), (20, ["open_transaction"])])
def test_records_behind_a_transaction_are_no_drop(minutes, found):
    times = evenly(40_000)
    assert kinds(keyless(times, held=times > NOW - minutes * MINUTE)) == found


def test_a_record_out_of_order_that_ends_a_past_span_early_is_no_drop():
    times = evenly(12_000, 2 * HOUR)
    times[5000] += 20 * MINUTE
    assert not kinds(keyless(times, 1), since=NOW - 2 * HOUR, until=NOW - HOUR)


def test_keys_that_take_turns_at_being_busy_are_not_news(random):
    keys = np.where(random.random(6000) < 0.5, np.arange(6000) // 500, 12 + np.arange(6000))
    assert not kinds(Log(keys, keys % 6, 6))


def test_a_job_that_runs_every_half_hour_is_no_surge(random):
    runs = [evenly(3000, 5 * MINUTE, until) for until in (NOW - 35 * MINUTE, NOW)]
    times = np.sort(np.concatenate([evenly(1000), *runs]))
    assert not kinds(hashed(random, np.arange(7000), 6, times=times))


def test_compaction_makes_no_surge_and_no_hot_key(random):
    keys, recent = zipf(random, 50_000, 1.1, 1000), np.arange(50_000) > 42_000
    last = np.isin(np.arange(50_000), 49_999 - np.unique(keys[::-1], return_index=True)[1])
    # Only the busiest key's partition has yet to be cleaned.
    kept = last | recent | (keys % 6 == 0)
    assert not kinds(Log(keys, keys % 6, 6, kept=kept, compacted=True))
    keys[recent & (random.random(50_000) < 0.6)] = 1
    assert kinds(Log(keys, keys % 6, 6, kept=last | recent, compacted=True)) == ["hot_key"]


def test_a_single_burst_is_no_surge_and_no_new_hot_key(random):
    times = np.sort(np.append(evenly(6000), np.full(900, NOW - 90_000)))
    keys = np.where(times == NOW - 90_000, 0, np.arange(1, 6901))
    assert not kinds(Log(np.arange(6900), np.arange(6900) % 6, 6, times))
    assert not kinds(Log(keys, keys % 3, 3, times))


def test_the_oldest_records_that_compaction_took_make_no_surge():
    keys = np.arange(12_000)
    kept = (keys > 9000) | ((keys % 6 == 0) & (keys % 24 > 0))
    assert "surge" not in kinds(Log(keys, keys % 6, 6, kept=kept, compacted=True))


def test_a_key_does_not_look_hot_while_a_transaction_holds_the_others(random):
    keys = zipf(random, 30_000)
    held = (np.arange(30_000) > 27_500) & (keys % 6 > 0)
    assert not kinds(Log(keys, keys % 6, 6, held=held))


def test_interleaved_producers_with_large_batches_are_healthy():
    for seed in range(10):
        random = np.random.default_rng(seed)
        # Five producers, each of which moves on after 330 kB.
        homes = random.integers(8, size=(5, 4))[random.integers(5, size=60_000), ROWS // 15_000]
        assert not kinds(Log(None, homes, 8)), seed


def test_one_producer_with_large_batches_is_healthy():
    assert not kinds(Log(None, np.array([3, 7, 1])[ROWS[:9000] // 3000], 48))


def test_keyless_records_without_times_show_no_runs_and_are_not_judged():
    homes = np.array([0, 1, 0, 2, 0, 0, 1, 0, 0])[ROWS[:1350] // 150]
    assert not kinds(Log(None, homes, 3, np.full(1350, -1)))


def test_a_quiet_partition_that_retention_cut_later_is_not_starved(random):
    keys = np.where(random.random(60_000) < 0.9, ROWS % 3 * 12, 36 + ROWS)
    kept = np.where(keys % 12 == 0, 6000, 50_000) < ROWS
    assert "uneven_partitions" not in kinds(Log(keys, keys % 12, 12, kept=kept))


def test_a_slice_that_falls_on_a_keys_run_does_not_make_it_hot():
    for seed in range(10):
        random = np.random.default_rng(seed)
        keys = random.integers(10**6, size=800)[np.arange(400_000) // 500]
        assert not kinds(Log(keys, keys % 100, 100), max_bytes=10**7), seed


@pytest.mark.parametrize("size", [20, 100])
def test_a_fleet_of_slow_sticky_producers_is_healthy(size):
    found = 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        count, partitions = random.integers(1500, 12_000), random.integers(3, 13)
        producers = random.integers(random.choice([5, 10, 20, 30]), size=count)
        homes = np.zeros(count, int)
        for producer in np.unique(producers):
            batches = np.arange(np.sum(producers == producer)) * (size + 9) // 2**14
            homes[producers == producer] = random.integers(partitions, size=20)[batches]
        found += len(kinds(Log(None, homes, partitions, sizes=size)))
    assert found <= 1


@pytest.mark.parametrize("counts", [[5100, 900], [3000, 3000], [2400, 2400, 1200]])
def test_hot_keys_among_keyless_records(random, counts):
    keys = shuffled(random, counts)
    keys[keys == len(counts) - 1] = -1
    assert kinds(Log(keys, np.where(keys < 0, ROWS[:6000] % 6, 2), 6)) == ["hot_key"]


def test_several_hot_keys_above_a_zipf_tail(random):
    keys = np.where(ROWS % 100 < 45, ROWS % 5, 5 + zipf(random, len(ROWS)))
    assert texts(Log(keys, keys % 16, 16))["hot_key"].startswith("5 keys are 45% of the records")


def test_a_stray_record_is_no_sign_that_partitions_were_added():
    homes = np.where(ROWS[:6000] == 5970, 3, 0)
    assert kinds(Log(ROWS[:6000], homes, 4)) == ["uneven_partitions"]


def test_rare_large_records_show_in_slices(random):
    keys = np.where(random.random(30_000) < 0.005, 0, ROWS[:30_000] + 1)
    sizes = np.where(keys, 1000, 900_000)
    line = survey(Log(keys, keys % 6, 6, sizes=sizes))
    assert line.partial
    assert [finding.kind for finding in line.findings] == ["hot_key"]
    load = sizes[keys % 6 == 0].sum() / sizes.sum() * 6
    assert line.heaviest_partition.load == pytest.approx(load, rel=0.1)


def test_producers_that_crowd_one_partition_for_part_of_the_span_are_healthy(random):
    homes = np.where(random.random(len(ROWS)) < np.where(ROWS < 40_000, 0.95, 0.4), 0, 1)
    assert not kinds(Log(None, homes, 2))
