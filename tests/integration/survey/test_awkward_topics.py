"""survey on a real broker, where transactions, retention, deletion and sizes get in its way."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from confluent_kafka import Producer

from beam_moments.pipelines.survey.reading.extents import Locator
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.settings import ClientSettings
from benchmarks.speed.processes import timed
from tests import cli
from tests.integration.servers.proxy import LIST_OFFSETS
from tests.integration.survey.large_records import send_large
from tests.pipelines.in_process import command
from tests.topics import HOUR, MINUTE, YESTERDAY


@pytest.fixture
def survey(broker, capfd):
    def lines(*arguments, brokers=broker.brokers):
        rows = command(capfd, "survey", *arguments, "-b", brokers, "--json").rows
        return {line["topic"]: line for line in rows}

    return lines


def texts(line):
    return {finding["kind"]: finding["text"] for finding in line["findings"]}


def now():
    return time.time_ns() // 10**6


def test_an_open_transaction_is_named_and_balance_is_not_judged(broker, survey):
    whole, partly = broker.topic(3), broker.topic(3)
    broker.send_keys(partly, map(str, range(2000)))
    producer = Producer({**broker.config, "transactional.id": whole})
    producer.init_transactions(30)
    producer.begin_transaction()
    for number in range(2000, 8000):
        producer.produce(whole, key=str(number), partition=number % 3)
        if number % 3:
            producer.produce(partly, key=str(number), partition=number % 3)
    assert producer.flush(30) == 0

    lines = survey(whole, partly)

    assert [list(texts(line)) for line in lines.values()] == [["open_transaction"]] * 2
    assert "6,000 offsets in partitions 0, 1 and 2" in texts(lines[whole])["open_transaction"]
    assert "4,000 offsets in partitions 1 and 2" in texts(lines[partly])["open_transaction"]
    producer.commit_transaction(30)
    cli.wait_until(lambda: not any(map(texts, survey(whole, partly).values())))


def test_the_rate_is_over_the_span_that_is_kept(broker, survey):
    topic, began = broker.topic(1), now() - 10 * MINUTE
    broker.send(topic, ({"key": str(n), "timestamp": began + 100 * n} for n in range(6000)))
    broker.delete_records(topic, 0, 5700)
    line = survey(topic, "--from", began - HOUR, "--to", began + 10 * MINUTE)[topic]
    assert (line["rate"], line["partial"], line["findings"]) == (10, True, [])


def test_a_backfill_is_judged_while_it_is_written_and_is_idle_after(broker, survey):
    topic, done = broker.topic(6), threading.Event()

    def backfill():
        producer = Producer(broker.config)
        for number in range(10**9):
            producer.produce(topic, key=str(number % 2 * number), timestamp=YESTERDAY)
            if number >= 1000 and done.wait(0.01):
                break
        producer.flush(30)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(backfill)
        try:
            cli.wait_until(lambda: survey(topic, "--from", "earliest")[topic]["records"] >= 1000)
            assert list(texts(survey(topic)[topic])) == ["hot_key"]
        finally:
            done.set()
    day = time.strftime("%Y-%m-%d", time.gmtime(YESTERDAY / 1000))
    assert texts(survey(topic)[topic])["idle"].endswith(f"days ago, at {day} 00:00 UTC")


def test_brokers_that_cannot_tell_the_newest_time_leave_it_out(broker, proxy, survey):
    broker.send_keys(topic := broker.topic(1), "abc", YESTERDAY)
    proxy.versions[LIST_OFFSETS] = 6
    line = survey(topic, brokers=proxy.brokers)[topic]
    assert (texts(line), line["last_written"]) == ({"idle": "no records in this span"}, None)


@pytest.mark.parametrize("change", ["deleted", "trimmed"])
def test_a_topic_that_changes_once_it_has_been_located(broker, survey, monkeypatch, change):
    changed, other, locate = broker.topic(1), broker.topic(1), Locator.locate
    for topic in (changed, other):
        broker.send_keys(topic, map(str, range(100)))

    def locate_and_change(*arguments):
        located = locate(*arguments)
        broker.delete(changed) if change == "deleted" else broker.delete_records(changed, 0, 40)
        return located

    monkeypatch.setattr(Locator, "locate", locate_and_change)
    lines = survey(changed, other)
    expected = (
        (0, {"unreadable": "the topic has been deleted"}) if change == "deleted" else (60, {})
    )
    assert (lines[changed]["records"], texts(lines[changed])) == expected
    assert lines[other]["records"] == 100


def test_a_busy_hour_is_read_in_slices_within_the_budget(broker, survey):
    topic, random, end = broker.topic(6), np.random.default_rng(0), now()
    keys = random.integers(1, 50_000, size=400_000)
    keys[:200_000][random.random(200_000) < 0.68] = 0
    times = np.linspace(end - 59 * MINUTE, end, len(keys), endpoint=False).astype(int).tolist()
    pairs = zip(keys.tolist(), times, strict=True)
    broker.send(topic, ({"key": str(k), "value": bytes(95), "timestamp": t} for k, t in pairs))

    line = survey(topic, "--from", end - HOUR, "--to", end, "--max-bytes", "2MB")[topic]

    assert list(texts(line)) == ["hot_key"]
    assert 10**6 < line["bytes"] <= 2 * 10**6
    assert (
        line["top"][0]["lower"] <= np.mean(keys == 0) * line["records"] <= line["top"][0]["upper"]
    )
    assert line["rate"] == pytest.approx(400_000 / 3600)
    assert (line["partial"], line["estimates"]["f0"]["upper"]) == (True, None)


@pytest.mark.parametrize(("count", "size"), [(2400, 486_000), (40, 22_000_000)])
def test_records_that_unpack_to_a_gigabyte_stay_within_the_stated_memory(broker, count, size):
    topic = send_large(broker, count, size)
    run = timed([*cli.COMMAND, "survey", topic, "-b", broker.brokers, "--json"])
    [line] = cli.rows_of(run.output)
    assert line["rate"] == pytest.approx(count / 3600, rel=0.02)
    assert run.peak_bytes < 700e6


def test_offsets_are_asked_for_in_chunks(broker, monkeypatch):
    cluster, sizes = Cluster(ClientSettings(broker.brokers)), []
    broker.send_keys(topic := broker.topic(5), "abc", partition=4)
    partitions, ask = cluster.require([topic]), cluster.admin.list_offsets
    monkeypatch.setattr("beam_moments.transforms.kafka.client.cluster._PARTITIONS_A_CALL", 2)

    def noted(specs, **options):
        sizes.append(len(specs))
        return ask(specs, **options)

    monkeypatch.setattr(cluster.admin, "list_offsets", noted)
    assert list(cluster.end_offsets(partitions).values()) == [0, 0, 0, 0, 3]
    assert sizes == [2, 2, 1]
