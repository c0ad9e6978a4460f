import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from beam_moments.pipelines.survey.bookkeeping import owners
from beam_moments.pipelines.survey.reading import sampler, slices
from beam_moments.transforms.rows.row import to_millis
from tests.pipelines.survey.healthy import runs
from tests.pipelines.survey.logs import (
    HOUR,
    MINUTE,
    NOW,
    Log,
    evenly,
    hashed,
    kinds,
    survey,
    survey_all,
    texts,
    zipf,
)

KEYS = np.arange(6000)
HOT = np.where(KEYS % 2, 0, KEYS // 2)


def test_records_behind_an_open_transaction():
    [text] = texts(Log(KEYS, KEYS % 3, 3, held=KEYS >= 0)).values()
    assert text.startswith("an open transaction holds back 6,000 offsets in partitions 0, 1 and 2")
    line = survey(Log(KEYS, KEYS % 3, 3, held=KEYS % 3 > 0))
    assert [finding.kind for finding in line.findings] == ["open_transaction"]
    assert (line.partial, line.busiest_partition, line.rate) == (True, None, None)


@pytest.mark.parametrize(("minutes", "found"), [(1, []), (20, ["open_transaction"])])
def test_a_transaction_that_holds_little_matters_once_it_is_old(minutes, found):
    times = evenly(6000, 24 * HOUR)
    log = Log(KEYS, KEYS % 3, 3, times, held=times > NOW - minutes * MINUTE)
    assert kinds(log, since=NOW - 24 * HOUR) == found


def test_the_topics_of_kafkas_tools_are_not_judged():
    lines = survey_all(dict.fromkeys(["connect-offsets", "regions"], Log(KEYS % 3, KEYS % 3, 25)))
    assert (lines["connect-offsets"].findings, lines["connect-offsets"].records) == ([], 6000)
    assert lines["regions"].rank < lines["connect-offsets"].rank


def test_the_tools_are_told_by_their_topics_names():
    theirs = {
        "Kafka Connect": "connect-offsets connect-status docker-connect-offsets "
        "docker-connect-configs my_connect_offsets my_connect_statuses connect-cluster-offsets",
        "MirrorMaker": "mm2-offsets.eu.internal mm2-offset-syncs.eu.internal heartbeats "
        "eu.checkpoints.internal mirrormaker2-cluster-offsets mirrormaker2-cluster-status",
        "Redpanda": "_redpanda.audit_log _redpanda_e2e_probe",
        "a schema registry": "_schemas kafkasql-journal",
    }
    expected = {name: tool for tool, names in theirs.items() for name in names.split()}
    others = ["vpn-connect-status", "carbon-offsets", "device.heartbeats", "disconnect-offsets"]
    assert owners({*expected, *others}) == expected


def test_the_rate_is_over_the_span_that_retention_has_kept():
    keys, times = np.arange(36_000), evenly(36_000, HOUR)
    line = survey(Log(keys, keys % 3, 3, times, kept=times >= NOW - 30_000))
    assert line.rate == pytest.approx(10, rel=0.02)
    assert (line.partial, line.findings) == (True, [])
    assert line.notes == ["older records have been deleted: judged by the last 30 seconds"]


def test_the_rate_of_a_compacted_topic_counts_what_was_written():
    kept = (KEYS > 5000) | (KEYS // 3 % 4 == 0)
    line = survey(Log(KEYS, KEYS % 3, 3, kept=kept, compacted=True))
    assert line.rate == pytest.approx(6000 / 3600, rel=0.01)
    # Elsewhere the gaps are the markers of transactions.
    assert survey(Log(KEYS, KEYS % 3, 3, kept=kept)).rate == pytest.approx(kept.sum() / 3600)


@pytest.mark.parametrize("coming", [40, 3000])
def test_a_backfill_that_is_being_written_is_judged(coming):
    times = evenly(6000, HOUR, NOW - 72 * HOUR)
    line = survey(Log(HOT, HOT % 6, 6, times, coming=6000 - coming <= KEYS))
    assert [finding.kind for finding in line.findings] == ["hot_key"]
    assert line.rate == pytest.approx(coming / 2)


def test_a_backfill_among_new_records_is_judged():
    times = np.where(KEYS % 2, NOW - 72 * HOUR, evenly(6000))
    assert kinds(Log(HOT, HOT % 6, 6, times)) == ["hot_key"]


def test_an_idle_topic_says_when_it_was_last_written_to():
    line = survey(Log(KEYS, KEYS % 3, 3, np.full(6000, NOW - 72 * HOUR)))
    assert to_millis(line.last_written) == NOW - 72 * HOUR
    assert line.findings[0].text.endswith("last written to 3 days ago, at 2024-10-01 12:00 UTC")
    assert texts(Log(None, [], 3)) == {"idle": "never written to"}
    assert "deleted" in texts(Log(KEYS, KEYS % 3, 3, kept=KEYS < 0))["idle"]


@pytest.mark.parametrize("stray", [False, True], ids=["in order", "one from the future"])
def test_a_past_span_has_just_its_own_records(stray):
    times = evenly(6000, 3 * HOUR)
    times[10] += stray * 1000 * HOUR
    inside = (times >= NOW - 2 * HOUR) & (times < NOW - HOUR)
    keys = np.where(inside, KEYS, 0)
    line = survey(Log(keys, KEYS % 3, 3, times), since=NOW - 2 * HOUR, until=NOW - HOUR)
    assert (line.records, line.findings, line.partial) == (inside.sum(), [], False)


@pytest.mark.parametrize("time", [-1, NOW + 9 * HOUR, 1000 * NOW, NOW - MINUTE])
@pytest.mark.parametrize("budget", [10**6, 10**9])
def test_timestamps_that_tell_nothing_leave_the_shares_right(time, budget):
    line = survey(Log(HOT, HOT % 6, 6, np.full(6000, time), sizes=1000), max_bytes=budget)
    assert [finding.kind for finding in line.findings] == ["hot_key"]
    assert line.top[0].count / line.records == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(("count", "size"), [(100_000, 1000), (2400, 486_000), (40, 22_000_000)])
def test_no_more_is_read_than_the_budget_and_a_record_of_each_partition(count, size):
    keys = np.arange(count)
    line = survey(Log(keys, keys % 4, 4, sizes=size), max_bytes=10**7)
    assert 10**7 / 2 < line.bytes <= 1.01 * 10**7 + 4 * (size + 5)
    assert line.rate == pytest.approx(count / 3600)
    assert not line.findings


def test_small_topics_leave_their_budget_to_the_large():
    keys = np.arange(100_000)
    logs = {f"small{n}": Log(KEYS[:10], KEYS[:10] % 2, 2) for n in range(99)}
    lines = survey_all(logs | {"large": Log(keys, keys % 4, 4)}, max_bytes=10**7)
    assert lines["large"].bytes > 5 * 10**6
    assert [name for name, line in lines.items() if line.partial] == ["large"]


def test_what_slices_cannot_tell_is_a_lower_bound():
    keys = zipf(np.random.default_rng(0), 100_000)
    estimates = survey(Log(keys, keys % 4, 4), max_bytes=10**6).estimates
    counts = np.unique(keys, return_counts=True)[1]
    for name, exact in {"f0": len(counts), "f1": len(keys), "f2": counts @ counts}.items():
        assert estimates[name].lower <= exact
    assert not any(each.exact or each.upper for each in estimates.values())
    assert estimates["entropy"].lower is None


@pytest.mark.parametrize("shape", ["steady", "short runs", "runs", "one burst"])
def test_the_shares_of_slices_have_intervals_that_hold(shape):
    held = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        keys = zipf(random, 60_000 + seed)
        if shape == "runs":
            keys = keys[runs(random, len(keys) // 20 + 1).repeat(20)[: len(keys)]]
        elif shape == "short runs":
            keys = zipf(random, 4000, 1.3)[np.arange(200_000 + seed) // 60]
        elif shape == "one burst":
            keys[(at := random.integers(55_000)) : at + random.integers(100, 5000)] = 4999
        line = survey(hashed(random, keys, random.choice([1, 6, 48])), max_bytes=10**6)
        assert line.partial
        counts = np.bincount(keys) * line.records / len(keys)
        held += [key.lower <= counts[int(key.key)] <= key.upper for key in line.top]
    assert np.mean(held) >= 0.95


def test_a_run_between_two_slices_is_within_its_keys_interval():
    for start in range(10_000, 90_000, 4000):
        keys = zipf(np.random.default_rng(0), 100_000)
        keys[start : start + 1200] = 9
        line = survey(Log(keys, keys * 0, 1), max_bytes=10**6, top=30)
        [key] = [key for key in line.top if key.key == "9"]
        assert key.lower <= np.mean(keys == 9) * line.records <= key.upper


def test_old_records_are_left_out_unless_every_partition_shows_them():
    times = np.where(KEYS == 0, NOW - MINUTE, NOW - 72 * HOUR)
    assert survey(Log(KEYS, KEYS % 6, 6, times)).records == 1


def test_a_survey_that_is_late_reads_fewer_slices_over_the_same_span(monkeypatch):
    monkeypatch.setattr(sampler, "_PLANNED_SECONDS", 0)
    monkeypatch.setattr(slices, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    keys = np.arange(600_000)
    keys[300_000::2] = 0
    lines = survey_all({"busy": Log(keys, keys % 3, 3), "small": Log(KEYS, KEYS % 12, 12)})
    assert lines["busy"].records < 30_000
    assert lines["busy"].rate == pytest.approx(600_000 / 3600)
    assert lines["busy"].top[0].count / lines["busy"].records == pytest.approx(0.25, abs=0.1)
    assert not lines["small"].partial


def test_a_topic_that_needs_more_than_its_even_part_is_still_read_whole():
    logs = {f"other{n}": Log(KEYS[:600], KEYS[:600] % 2, 2, sizes=1) for n in range(250)}
    lines = survey_all(logs | {"large": Log(KEYS[:500], KEYS[:500] % 6, 6, sizes=20_000)})
    assert not any(line.partial for line in lines.values())


def test_the_budget_holds_when_records_grow_late_in_the_span():
    keys = np.arange(100_000)
    line = survey(Log(keys, keys % 4, 4, sizes=np.where(keys > 90_000, 10**5, 10)), max_bytes=10**7)
    assert line.bytes < 2 * 10**7
    assert line.rate == pytest.approx(100_000 / 3600)


def test_records_that_expired_long_ago_take_none_of_the_span_with_them():
    homes = np.concatenate([KEYS[:300] % 3, np.zeros(900, int), KEYS[:100] % 2 + 1])
    times = [
        np.full(300, NOW - 240 * HOUR),
        evenly(900, 53 * MINUTE, NOW - 200_000),
        evenly(100, 10**5),
    ]
    week = {"retention.ms": "604800000", "retention.bytes": "-1"}
    keys = np.where(homes, KEYS[:1300], 0)
    line = survey(
        Log(keys, homes, 3, np.concatenate(times), kept=KEYS[:1300] >= 300, retention=week)
    )
    assert line.records == 1000
    assert [finding.kind for finding in line.findings] == ["hot_key", "surge"]


def test_a_backfill_is_judged_beside_a_few_new_records():
    times = np.where(KEYS < 5, NOW - 30 * MINUTE, NOW - 72 * HOUR)
    keys = np.where(KEYS < 5, 0, HOT)
    assert kinds(Log(keys, keys % 6, 6, times, coming=KEYS > 5000)) == ["hot_key"]


def test_one_wrong_timestamp_brings_no_old_records_into_the_span():
    times = evenly(6000, 4 * HOUR)
    times[1000] = NOW - 20 * MINUTE
    line = survey(Log(KEYS, KEYS % 6, 6, times))
    assert (line.records, line.findings) == (1501, [])


def test_a_clock_that_is_ahead_gives_no_rate():
    line = survey(Log(KEYS, KEYS % 6, 6, evenly(6000, 4 * HOUR, NOW + 50 * MINUTE)))
    assert line.rate is None
    assert "in the future" in line.notes[0]


def test_a_young_transaction_is_noted_and_its_records_count_in_the_rate():
    times = evenly(6000, 10 * MINUTE)
    line = survey(Log(KEYS, KEYS % 3, 3, times, held=KEYS >= 3600), since=NOW - 10 * MINUTE)
    assert (line.findings, line.partial) == ([], True)
    assert line.notes == ["2,400 offsets wait for a transaction to end"]
    assert line.rate == pytest.approx(10, rel=0.01)


def test_the_markers_in_a_compacted_topic_are_not_records():
    line = survey(Log(KEYS, KEYS % 3, 3, kept=KEYS // 3 % 2 == 0, compacted=True))
    assert line.rate == pytest.approx(3000 / 3600, rel=0.02)


def test_a_young_transaction_that_hides_more_of_one_partition_makes_it_no_less_used():
    held = np.where(KEYS % 3, 2700, 1320) < KEYS
    assert not kinds(Log(KEYS, KEYS % 3, 3, evenly(6000, 4 * MINUTE), held=held))


@pytest.mark.parametrize("partitions", [1, 48])
def test_slices_of_a_past_span_have_its_rate_and_nothing_from_after_it(partitions):
    times = evenly(300_000, 3 * HOUR)
    keys = np.where(times < NOW - HOUR, np.arange(300_000), 0)
    log = Log(keys, np.arange(300_000) % partitions, partitions, times)
    line = survey(log, since=NOW - 2 * HOUR, until=NOW - HOUR, max_bytes=10**6)
    assert (line.partial, line.findings, line.top) == (True, [], [])
    assert line.rate == pytest.approx(100_000 / 3600)
