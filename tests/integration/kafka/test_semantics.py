"""What only a real broker can show: transactions, compaction, the time index, large records."""

import time
from datetime import UTC, datetime

import pytest
from confluent_kafka import Producer

from tests import cli
from tests.exact_rows import moments, tally, totals, values
from tests.topics import HOUR, MINUTE, YESTERDAY, T


def iso(millis):
    return datetime.fromtimestamp(millis / 1000, UTC).isoformat()


def test_only_committed_records_count_and_an_open_transaction_holds_windows_open(broker):
    topic = broker.topic(1)
    producer = Producer({**broker.config, "transactional.id": topic})
    producer.init_transactions(60)

    def begin(keys):
        producer.begin_transaction()
        for key in keys:
            producer.produce(topic, key=key, timestamp=YESTERDAY)
        producer.flush()

    begin(T)
    producer.commit_transaction()
    begin("vwxyz")
    producer.abort_transaction()
    (row,) = cli.scan(topic, "-b", broker.brokers, timeout=30)
    assert values(row) == moments(T)

    begin("pending")
    done = cli.run("scan", topic, "-b", broker.brokers, "--json", "--window", "1m", timeout=30)
    assert [(values(row), row["partial"]) for row in cli.rows_of(done.stdout)] == [
        (moments(T), True)
    ]
    assert "open transaction" in done.stderr

    with cli.Running(
        "watch", topic, "-b", broker.brokers, "--json", "--from", "earliest", "--idle", "500ms"
    ) as watch:
        watch.wait_for_message("open transaction")
        assert not watch.rows
        producer.abort_transaction()
        watch.wait_for(lambda: watch.rows)
        watch.stop()
    assert totals(watch.rows) == {YESTERDAY: 6}


def test_compaction_makes_windows_partial_but_is_no_loss(broker):
    topic = "compacted"
    broker.create(
        topic, 1, cleanup_policy="compact", segment_ms="100", min_cleanable_dirty_ratio="0.01"
    )
    broker.send(
        topic, ({"key": f"k{i % 5}", "value": "v", "timestamp": YESTERDAY} for i in range(500))
    )
    broker.send(topic, [{"key": "last", "value": "v", "timestamp": YESTERDAY + 1000}])
    cli.wait_until(lambda: len(broker.read(topic)) == 6)

    done = cli.run("scan", topic, "-b", broker.brokers, "--json", "--window", "1m", timeout=30)
    assert [(row["records"], row["partial"]) for row in cli.rows_of(done.stdout)] == [(6, True)]
    assert "topic 'compacted', partition 0: compaction may have removed" in done.stderr
    assert "lost" not in done.stderr
    (row,) = cli.scan(topic, "-b", broker.brokers)
    assert (row["records"], row["partial"]) == (6, False)


def test_a_current_partition_does_not_close_the_windows_of_an_old_one(broker):
    topic, now = broker.topic(2), int(time.time() * 1000)
    start = now - HOUR - now % MINUTE
    broker.send_keys(topic, T, now, partition=0)
    broker.send(
        topic,
        ({"key": f"k{i}", "timestamp": start + 3 * i, "partition": 1} for i in range(200_000)),
    )
    with cli.Running(
        "watch", topic, "-b", broker.brokers, "--json", "--from", "earliest", "--idle", "1s"
    ) as watch:
        watch.wait_for(lambda: len(watch.rows) >= 10)
        watch.stop()
    expected = {start + i * MINUTE: 20_000 for i in range(10)} | {now - now % MINUTE: 6}
    assert totals(watch.rows) == expected
    assert len(watch.rows) == len(expected)
    assert tally(watch.stderr)["counted"] == 200_006


def test_records_in_order_are_not_late_after_a_pause(broker):
    topic = broker.topic(12)
    options = ["--json", "--from", "earliest", "--idle", "3s"]
    with cli.Running("watch", topic, "-b", broker.brokers, *options) as watch:
        for minutes in (10, 20):
            times = range(YESTERDAY + (minutes - 10) * MINUTE, YESTERDAY + minutes * MINUTE, 100)
            broker.send(
                topic, ({"key": f"k{t}", "value": "v" * 200, "timestamp": t} for t in times)
            )
            # The last window closes only when every partition is idle.
            watch.wait_for(lambda minutes=minutes: len(watch.rows) == minutes)
        watch.stop()
    assert totals(watch.rows) == {YESTERDAY + minute * MINUTE: 600 for minute in range(20)}


@pytest.fixture(scope="module")
def shuffled(broker):
    """T at second 10 and at second 40 of each of three minutes, the minutes out of order."""
    topic = broker.topic(2)
    for minute in (1, 2, 0):
        for second in (10, 40):
            broker.send_keys(topic, T, YESTERDAY + minute * MINUTE + second * 1000)
    return [topic, "-b", broker.brokers, "--window", "1m"]


@pytest.mark.parametrize(
    ("option", "seconds", "expected"),
    [
        ("--from", 90, [(6, True), (12, False)]),
        ("--from", 60, [(12, False), (12, False)]),
        ("--from", 3600, []),
        ("--to", 90, [(12, False), (6, True)]),
        ("--to", 3600, [(12, False)] * 3),
    ],
)
def test_from_and_to_select_by_time_and_mark_the_windows_that_they_cut(
    shuffled, option, seconds, expected
):
    rows = cli.scan(*shuffled, option, iso(YESTERDAY + seconds * 1000))
    assert [(row["records"], row["partial"]) for row in rows] == expected


def test_a_key_of_a_megabyte_is_counted_whole_and_shown_short(broker):
    topic, long = broker.topic(1), "x" * 2**20
    keys = [long + "a", long + "a", long + "b"]
    broker.send(topic, ({"key": key} for key in keys), **{"message.max.bytes": 10**7})
    done = cli.run("scan", topic, "-b", broker.brokers, "--json")
    assert values(*cli.rows_of(done.stdout)) == moments(keys)
    assert len(done.stdout) < 2000


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_every_compression_codec_is_read(broker, codec):
    topic = broker.topic(1)
    broker.send(topic, ({"key": key} for key in T * 100), **{"compression.type": codec})
    assert values(*cli.scan(topic, "-b", broker.brokers)) == moments(T * 100)


def test_the_monitor_leaves_no_trace(broker, tmp_path):
    topic = broker.topic(1)
    broker.send_keys(topic, T, YESTERDAY)
    source = ["-b", broker.brokers, "-X", "enable.auto.commit=true"]
    cli.run("watch", topic, *source, "--from", "earliest", "--to", "latest", "--state", tmp_path)
    failed = cli.run("scan", topic[:-1], *source, status=1)
    assert f"Did you mean {topic}" in failed.stderr
    assert not broker.admin.list_consumer_groups().result(30).valid
