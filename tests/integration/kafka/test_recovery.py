"""Kills, outages and changes to the topic, none of which may give a wrong number unnoticed."""

import json
import random
import threading
import time
from collections import Counter
from contextlib import closing

import pytest
from confluent_kafka import Producer

from beam_moments.transforms.kafka import KafkaAccessError
from beam_moments.transforms.kafka.client import cluster
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec
from beam_moments.transforms.windows.slicing import Timing, WindowSpec
from tests import cli
from tests.exact_rows import tally, totals
from tests.topics import HOUR, MINUTE, YESTERDAY, T


def watching(broker, topic, *more):
    return cli.Running("watch", topic, "-b", broker.brokers, "--json", "--from", "earliest", *more)


@pytest.mark.parametrize("workers", [1, 2])
def test_every_window_is_exact_after_kills_at_random_moments(broker, tmp_path, workers):
    topic, rows, sent, enough = (
        broker.topic(3),
        tmp_path / "rows.jsonl",
        Counter(),
        threading.Event(),
    )

    def produce():
        producer, chance = Producer({**broker.config, "enable.idempotence": True}), random.Random(1)
        while not enough.wait(0.02):
            now = int(time.time() * 1000)
            for i in range(150):
                producer.produce(
                    topic, key=f"k{chance.randrange(10**6)}", timestamp=now, partition=i % 3
                )
            producer.flush()
            sent[now - now % 3000] += 150

    arguments = ["--window", "3s", "--grace", "1s", "--idle", "3s", "--workers", workers]
    arguments += ["--state", tmp_path / "state", "--output", rows]
    saved = (tmp_path / "state" / "state.bin").read_bytes
    producing = threading.Thread(target=produce)
    producing.start()
    try:
        chance = random.Random(workers)
        for life in range(5):
            with watching(broker, topic, *arguments) as watch:
                watch.wait_for_message("watching")
                # One life saves some records, however slow the machine.
                if life == 2:
                    watch.wait_for(lambda: rows.stat().st_size)
                    before = saved()
                    watch.wait_for(lambda before=before: saved() != before)
                time.sleep(chance.uniform(0.2, 4))
    finally:
        enough.set()
        producing.join()

    def written():
        return [json.loads(line) for line in rows.read_text().split("\n")[:-1]]

    with watching(broker, topic, *arguments) as watch:
        watch.wait_for_message("resuming")
        watch.wait_for(lambda: max(sent) in totals(written()))
        watch.stop()
    assert totals(written()) == sent
    assert tally(watch.stderr)["read"] < sum(sent.values())


def backlog(broker, records):
    """A topic whose two partitions fill the same ten minutes, and what each minute holds."""
    topic = broker.topic(2)
    times = [YESTERDAY + i * 10 * MINUTE // records for i in range(records)]
    sent = (
        {"key": f"k{i % 999}", "value": "x" * 100, "timestamp": t, "partition": i % 2}
        for i, t in enumerate(times)
    )
    broker.send(topic, sent, **{"batch.size": 4000})
    return topic, Counter(t - t % MINUTE for t in times)


@pytest.mark.parametrize("outage", ["paused", "stopped"])
def test_an_outage_during_a_backlog_closes_no_window(broker, outage):
    topic, expected = backlog(broker, 8_000)
    trickle = [
        "-X",
        "fetch.message.max.bytes=4000",
        "-X",
        "fetch.queue.backoff.ms=50",
        "-X",
        "queued.min.messages=1",
    ]
    with watching(broker, topic, "--idle", "1s", *trickle) as watch:
        watch.wait_for(lambda: watch.rows)
        with getattr(broker, outage)():
            watch.wait_for_message("windows stay open", seconds=40)
            assert len(watch.rows) < len(expected)
        watch.wait_for(lambda: len(watch.rows) >= len(expected))
        watch.stop()
    assert len(watch.rows) == len(expected)
    assert totals(watch.rows) == expected
    assert not any(row["partial"] for row in watch.rows)


def test_a_hung_broker_gives_an_error_and_not_an_offset(broker, monkeypatch):
    connected = cluster.Cluster(ClientSettings(broker.brokers))
    partitions = connected.require([broker.topic(1)])
    monkeypatch.setattr(cluster, "REQUEST_SECONDS", 1.0)
    with broker.paused(), pytest.raises(KafkaAccessError, match="cannot look up offsets"):
        connected.end_offsets(partitions)


def test_records_deleted_before_their_turn_are_reported_as_lost(broker, tmp_path):
    topic = broker.topic(1)
    arguments = [
        "watch",
        topic,
        "-b",
        broker.brokers,
        "--json",
        "--from",
        "earliest",
        "--to",
        "latest",
        "--state",
        tmp_path,
    ]
    broker.send_keys(topic, "a" * 10, YESTERDAY)
    cli.run(*arguments)
    broker.send_keys(topic, "a" * 50, YESTERDAY + 1000)
    broker.send_keys(topic, T, YESTERDAY + HOUR)
    broker.delete_records(topic, 0, below=50)

    done = cli.run(*arguments)
    assert "40 lost" in done.stderr
    assert "resuming at offset 50" in done.stderr
    rows = cli.rows_of(done.stdout)
    assert [(row["records"], row["partial"]) for row in rows] == [(20, True), (6, False)]


def test_the_window_that_retention_cut_into_is_partial(broker):
    topic = broker.topic(1)
    for minute in range(2):
        broker.send_keys(topic, T, YESTERDAY + minute * MINUTE + 1000)
    broker.delete_records(topic, 0, below=2)
    rows = cli.scan(topic, "-b", broker.brokers, "--window", "1m")
    assert [(row["records"], row["partial"]) for row in rows] == [(4, True), (6, False)]


@pytest.mark.parametrize(("retention", "partial"), [(-1, True), (1000 * 24 * HOUR, False)])
def test_an_emptied_partition_makes_partial_the_windows_that_it_may_have_had(
    broker, retention, partial
):
    topic = f"emptied-{partial}"
    broker.create(topic, 2, retention_ms=str(retention))
    broker.send(topic, ({"key": "a", "timestamp": YESTERDAY, "partition": p} for p in range(2)))
    broker.delete_records(topic, 0, below=1)
    assert [row["partial"] for row in cli.scan(topic, "-b", broker.brokers, "--window", "1m")] == [
        partial
    ]


def test_a_loss_by_one_reader_is_told_to_windows_in_which_it_has_no_records(broker):
    topic = broker.topic(2)
    broker.send_keys(topic, T, YESTERDAY)
    broker.send_keys(topic, T, YESTERDAY + 2 * MINUTE)
    spec = ReadSpec(
        (topic,), ClientSettings(broker.brokers), ("key",), Timing(WindowSpec(MINUTE, MINUTE))
    )
    share = plan(spec).split(2)[0]
    broker.delete_records(topic, 0, below=6)
    told = set()
    with closing(KafkaReader(spec, share)) as reader:
        while not reader.progress.done:
            told.update(
                windowed.ends[0] for windowed in reader.poll().windowed_batches if windowed.gaps
            )
    assert {YESTERDAY + minute * MINUTE for minute in (1, 2, 3)} <= told
    assert max(told) == YESTERDAY + 3 * MINUTE


@pytest.mark.parametrize("records", [3, 30])
@pytest.mark.parametrize("running", [False, True])
def test_a_topic_made_again_is_noticed_and_read_from_its_start(broker, tmp_path, running, records):
    topic = broker.topic(3)
    broker.send_keys(topic, T, YESTERDAY)

    def make_again():
        broker.delete(topic)
        broker.topic(2, name=topic)
        # The old offset is 6 in the first partition and 0 in the second.
        sent = (
            {"key": "z", "timestamp": YESTERDAY + HOUR, "partition": i % 2} for i in range(records)
        )
        broker.send(topic, sent, **{"enable.idempotence": False})

    arguments = ["--idle", "1s", "--state", tmp_path]
    if not running:
        with watching(broker, topic, *arguments) as watch:
            watch.wait_for(lambda: watch.rows)
            watch.stop()
        make_again()
    with watching(broker, topic, *arguments) as watch:
        if running:
            watch.wait_for(lambda: watch.rows)
            make_again()
        watch.wait_for(lambda: YESTERDAY + HOUR in totals(watch.rows))
        watch.stop()
    assert "deleted and made again" in watch.stderr
    assert totals(watch.rows)[YESTERDAY + HOUR] == records
    assert watch.rows[-1]["partial"]


@pytest.mark.parametrize("workers", [1, 2])
def test_partitions_added_and_written_to_at_once_are_read_from_their_start(broker, workers):
    topic = broker.topic(2)
    with watching(broker, topic, "--idle", "2s", "--workers", workers) as watch:
        watch.wait_for_message("watching")
        broker.add_partitions(topic, 4)
        broker.send(
            topic, ({"key": k, "timestamp": YESTERDAY, "partition": p} for p in range(4) for k in T)
        )
        watch.wait_for(lambda: watch.rows)
        watch.stop()
    assert totals(watch.rows) == {YESTERDAY: 24}


def test_progress_waits_for_an_output_that_is_down(broker, tmp_path):
    topic, output = broker.topic(1), broker.topic(1)
    arguments = [
        "--idle",
        "1s",
        "--state",
        tmp_path,
        "--output",
        f"kafka:{output}",
        "--output",
        "-",
    ]

    def delivered():
        return totals(json.loads(message.value()) for message in broker.read(output))

    def lose_the_output(watch, hour):
        broker.send_keys(topic, T, YESTERDAY + hour * HOUR)
        watch.wait_for(lambda: YESTERDAY + hour * HOUR in totals(watch.rows))
        broker.delete(output)
        broker.send_keys(topic, T, YESTERDAY + (hour + 1) * HOUR)
        watch.wait_for_message("waiting and retrying")

    with watching(broker, topic, *arguments) as watch:
        lose_the_output(watch, 0)
        broker.topic(1, name=output)
        watch.wait_for_message("has resumed")
        assert delivered() == {YESTERDAY + HOUR: 6}
        watch.stop()
    with watching(broker, topic, *arguments) as watch:
        lose_the_output(watch, 2)
        watch.stop(status=1)
        assert "not delivered" in watch.stderr
    broker.topic(1, name=output)
    with watching(broker, topic, *arguments) as watch:
        watch.wait_for(lambda: watch.rows)
    assert delivered() == {YESTERDAY + 3 * HOUR: 6}


def test_a_row_too_large_for_the_output_ends_the_run_and_is_not_saved_past(broker, tmp_path):
    topic, output = broker.topic(1), "small-messages"
    broker.create(output, 1, max_message_bytes="200")
    broker.send_keys(topic, T, YESTERDAY)
    with watching(
        broker, topic, "--idle", "1s", "--state", tmp_path, "--output", f"kafka:{output}"
    ) as watch:
        watch.finish(status=1)
    assert "too large" in watch.stderr
    with watching(broker, topic, "--idle", "1s", "--state", tmp_path) as watch:
        watch.wait_for(lambda: watch.rows)
    assert totals(watch.rows) == {YESTERDAY: 6}
