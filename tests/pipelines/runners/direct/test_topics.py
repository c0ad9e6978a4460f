"""scan and watch on the embedded cluster."""

import json
import random
import signal
from datetime import UTC, datetime

import pytest

from beam_moments.transforms.rows import partial_windows
from tests import cli
from tests.exact_rows import moments, reported, tally, totals, values
from tests.integration.servers.process import free_ports
from tests.pipelines.in_process import command
from tests.topics import HOUR, MINUTE, YESTERDAY, T


def iso(millis):
    return datetime.fromtimestamp(millis / 1000, UTC).isoformat()


@pytest.fixture
def topic(kafka):
    return kafka.topic()


@pytest.fixture
def scan(capfd, kafka, topic):
    return lambda *more, **status: command(
        capfd, "scan", topic, "-b", kafka.brokers, "--json", *more, **status
    )


@pytest.fixture
def replay(capfd, kafka, topic):
    """A watch of what the topic holds now."""
    arguments = [
        "watch",
        topic,
        "-b",
        kafka.brokers,
        "--json",
        "--from",
        "earliest",
        "--to",
        "latest",
    ]
    return lambda *more, **status: command(capfd, *arguments, *more, **status)


def test_old_records_keep_their_dates_and_null_parts_are_missing(kafka, topic, scan, replay):
    for minute in range(3):
        kafka.send_keys(topic, T, YESTERDAY + minute * MINUTE)
    kafka.send(
        topic,
        [
            {
                "key": None,
                "timestamp": YESTERDAY + 2 * MINUTE,
                "partition": 0,
                "headers": [("h", None)],
            }
        ],
    )
    for done in (scan("--window", "1m"), replay()):
        assert reported(done.rows) == {
            YESTERDAY + minute * MINUTE: moments(T) for minute in range(3)
        }
        assert tally(done.stderr)["missing"] == 1
    assert scan("--field", "@header.h").rows[0]["skipped"]["missing"] == 19


def test_several_topics_are_grouped_by_topic_or_partition(kafka, topic, scan):
    other = kafka.topic()
    kafka.send_keys(topic, T, partition=1)
    kafka.send_keys(other, "zz", partition=3)
    assert {r["group"]: r["records"] for r in scan(other, "--by", "@topic").rows} == {
        topic: 6,
        other: 2,
    }
    assert {r["group"]: r["records"] for r in scan(other, "--by", "@partition").rows} == {
        "1": 6,
        "3": 2,
    }


def test_a_timestamp_far_ahead_is_a_bad_time_and_closes_nothing(kafka, topic, replay):
    kafka.send_keys(topic, "x", YESTERDAY + 1000 * 24 * HOUR)
    kafka.send_keys(topic, T, YESTERDAY)
    done = replay()
    assert totals(done.rows) == {YESTERDAY: 6}
    assert tally(done.stderr)["bad time"] == 1


def test_a_late_record_still_counts_in_its_open_sliding_windows(kafka, topic, replay, tmp_path):
    for partition in range(4):
        kafka.send_keys(topic, "a", YESTERDAY + 70_000, partition)
    replay("--every", "30s", "--state", tmp_path)
    for second in (45, 10):
        kafka.send_keys(topic, "a", YESTERDAY + second * 1000)
    done = replay("--every", "30s", "--state", tmp_path)
    assert totals(done.rows) == {YESTERDAY + 30_000: 5, YESTERDAY + 60_000: 4}
    assert (tally(done.stderr)["counted"], tally(done.stderr)["late"]) == (0, 2)


def test_a_field_that_no_record_has_is_warned_of_with_the_fields_seen(kafka, topic, scan):
    kafka.send(topic, [{"value": json.dumps({"user": "ann", "page": 1})}])
    warning = scan("--field", "usr").stderr.splitlines()[0]
    assert all(word in warning for word in ("warning", "usr", "user", "page"))


def test_from_a_time_works_without_the_brokers_time_index(kafka, topic, scan):
    for second in (10, 40, 70):
        kafka.send_keys(topic, T, YESTERDAY + second * 1000)
    rows = scan("--window", "1m", "--from", iso(YESTERDAY + 30_000)).rows
    assert [(row["records"], row["partial"]) for row in rows] == [(6, True), (6, False)]
    assert scan("--window", "1m", "--from", "1h").rows == []


def test_a_scan_of_the_present_window_is_partial(kafka, topic, scan):
    kafka.send_keys(topic, T)
    assert [row["partial"] for row in scan("--window", "36000d").rows] == [True]
    assert [row["partial"] for row in scan().rows] == [False]


def test_a_scan_with_state_goes_on_from_where_it_ended(kafka, topic, scan, tmp_path):
    for runs in (1, 2):
        kafka.send_keys(topic, T, YESTERDAY)
        done = scan("--window", "1m", "--state", tmp_path)
        assert reported(done.rows) == {YESTERDAY: moments(T * runs)}
        assert tally(done.stderr)["read"] == 6


def test_idle_partitions_do_not_hold_a_window_open_and_old_records_may_follow(kafka, topic):
    with cli.Running("watch", topic, "-b", kafka.brokers, "--json", "--idle", "300ms") as watch:
        watch.wait_for_message("watching")
        for minute in (0, 1):
            kafka.send_keys(topic, T, YESTERDAY + minute * MINUTE)
            watch.wait_for(lambda minute=minute: len(watch.rows) > minute)
        watch.stop(signal.SIGINT)
    assert [(values(row), row["partial"]) for row in watch.rows] == [(moments(T), False)] * 2


def test_replays_with_state_leave_the_last_window_open_for_more(kafka, topic, replay, tmp_path):
    for added in (T, [], T):
        kafka.send_keys(topic, added, YESTERDAY)
        done = replay("--state", tmp_path, "--idle", "off")
    assert totals(done.rows) == {YESTERDAY: 12}


def test_state_from_other_settings_is_refused_with_the_difference(replay, tmp_path):
    replay("--state", tmp_path)
    refusal = replay("--state", tmp_path, "--window", "5m", "--by", "@topic", status=2).stderr
    assert "--window was 1m and is now 5m" in refusal
    assert "--by was not set and is now @topic" in refusal


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d[:-1],
        lambda d: b"",
        lambda d: d[:40] + b"?" + d[41:],
        lambda d: d[:4] + b"\x09" + d[5:],
    ],
)
def test_damaged_state_is_one_clear_error_and_is_left_alone(kafka, topic, replay, tmp_path, damage):
    kafka.send_keys(topic, T)
    replay("--state", tmp_path)
    file = tmp_path / "state.bin"
    file.write_bytes(damaged := damage(file.read_bytes()))
    (line,) = replay("--state", tmp_path, status=1).stderr.splitlines()
    assert "damaged" in line
    assert file.read_bytes() == damaged


def test_half_a_row_left_by_a_kill_is_removed_and_other_lines_are_kept(
    kafka, topic, replay, tmp_path
):
    kafka.send_keys(topic, T, YESTERDAY)
    rows = tmp_path / "rows.jsonl"
    for before, kept in [('{"a":1}\n{"schema":1,"sou', 1), ('{"a":1}\n{"b":2}', 2)]:
        rows.write_text(before)
        replay("--output", rows)
        *earlier, row = cli.rows_of(rows.read_text())
        assert (len(earlier), row["records"]) == (kept, 6)


def test_no_broker_is_an_error_that_names_the_address(capfd):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    done = command(capfd, "scan", "t", "-b", address, "-X", "sasl.password=hunter2", status=1)
    assert address in done.stderr
    assert "Connection refused" in done.stderr
    assert "hunter2" not in done.stderr


def send_sparse_minutes(kafka, topic, minutes):
    """Shuffled, so that each fetch has a record or two for each of many windows."""
    keys = {YESTERDAY + minute * MINUTE: T[: 1 + minute % len(T)] for minute in range(minutes)}
    records = [{"key": key, "timestamp": time} for time, some in keys.items() for key in some]
    random.Random(0).shuffle(records)
    kafka.send(topic, records)
    return {time: moments(some) for time, some in keys.items()}


@pytest.mark.parametrize("mode", ["plain", "workers", "state"])
def test_a_scan_of_many_sparse_windows_is_exact(kafka, topic, scan, tmp_path, mode):
    expected = send_sparse_minutes(kafka, topic, 300)
    more = {"plain": (), "workers": ("--workers", 2), "state": ("--state", tmp_path)}[mode]
    done = scan("--window", "1m", *more)
    assert reported(done.rows) == expected
    assert tally(done.stderr)["counted"] == sum(row["records"] for row in done.rows)


def test_too_many_windows_for_a_state_are_refused_before_they_are_sketched(
    kafka, topic, scan, tmp_path, monkeypatch
):
    send_sparse_minutes(kafka, topic, 300)
    monkeypatch.setattr(partial_windows, "MAX_OPEN_WINDOWS", 20)
    monkeypatch.setattr(partial_windows, "_sketched", lambda *_: pytest.fail("they were sketched"))
    done = scan("--window", "1m", "--state", tmp_path, status=1)
    assert "error: more than 20 windows are open" in done.stderr
