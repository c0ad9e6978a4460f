"""A broker whose answers are slow, failing, damaged or of an old version."""

import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from confluent_kafka import KafkaError

from beam_moments.pipelines.survey.reading import partitions
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.reading import reader
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from beam_moments.transforms.windows.slicing import Timing, WindowSpec
from tests import cli
from tests.exact_rows import totals
from tests.integration.servers.proxy import FETCH, LIST_OFFSETS, METADATA
from tests.pipelines.in_process import command
from tests.topics import MINUTE, YESTERDAY, T


@pytest.fixture
def topic(broker):
    name = broker.topic(2)
    broker.send_keys(name, T, YESTERDAY, partition=1)
    return name


@pytest.fixture
def scan(capfd, proxy, topic):
    return lambda *more, **status: command(
        capfd, "scan", topic, "-b", proxy.brokers, "--json", *more, **status
    )


def test_a_broker_that_gains_or_loses_topic_ids_has_the_same_topics(proxy, scan, tmp_path):
    for version in (9, 99, 9, 99):
        proxy.versions[METADATA] = version
        done = scan("--state", tmp_path)
        assert [(row["records"], row["partial"]) for row in done.rows] == [(6, False)]
        assert "made again" not in done.stderr


def test_a_scan_whose_fetches_fail_ends_with_their_error(proxy, scan, topic, monkeypatch):
    monkeypatch.setattr(reader, "PATIENCE_SECONDS", 8)
    proxy.fail(FETCH, KafkaError.UNKNOWN)
    last = scan(status=1).stderr.splitlines()[-1]
    assert f"topic {topic!r}, partition 1: fetching from broker 1" in last
    assert "Unknown broker error" in last


def test_a_corrupt_batch_ends_the_run_and_is_not_saved_past(proxy, scan, topic, tmp_path):
    proxy.corrupts = True
    done = scan("--state", tmp_path, status=1)
    assert f"topic {topic!r}, partition 1, at offset 0" in done.stderr
    assert "CRC" in done.stderr
    assert not done.rows
    proxy.heal()
    assert [row["records"] for row in scan("--state", tmp_path).rows] == [6]


def test_a_scan_waits_for_tiered_storage(proxy, scan, broker, topic):
    broker.send_keys(topic, T, YESTERDAY, partition=1)
    proxy.tiered = 6, 1
    assert [(row["records"], row["partial"]) for row in scan().rows] == [(12, False)]


def test_a_survey_fails_when_no_broker_answers_any_more(capfd, proxy, topic, monkeypatch):
    monkeypatch.setattr(partitions, "REQUEST_SECONDS", 2)
    proxy.fail(FETCH, KafkaError.UNKNOWN)
    with ThreadPoolExecutor() as pool:
        pool.submit(lambda: (cli.wait_until(lambda: proxy.requests[FETCH]), proxy.close()))
        done = command(capfd, "survey", topic, "-b", proxy.brokers, "--from", "earliest", status=1)
    assert "cannot connect to a broker" in done.stderr
    assert not done.stdout


@pytest.mark.parametrize("api", [LIST_OFFSETS, METADATA])
def test_slow_answers_only_delay_a_watch(proxy, topic, api):
    proxy.delays[api] = 3
    options = ["--json", "--from", "earliest", "--idle", "1s"]
    with cli.Running("watch", topic, "-b", proxy.brokers, *options) as watch:
        watch.wait_for(lambda: watch.rows)
        watch.stop()
    assert [(row["records"], row["partial"]) for row in watch.rows] == [(6, False)]


def test_waiting_for_a_slow_broker_queues_nothing_before_the_next_request(proxy, topic):
    proxy.delays[METADATA] = 3
    cluster = Cluster(ClientSettings(proxy.brokers))
    # The first answer then names the brokers alone, and the wait goes on at one of those.
    cli.wait_until(lambda: proxy.requests[METADATA])
    assert cluster.require([topic]) == [(topic, 0), (topic, 1)]


def test_an_idle_reader_asks_little_however_many_topics_it_has(broker, proxy):
    topics = tuple(broker.topic(2) for _ in range(5))
    timing = Timing(WindowSpec(MINUTE, MINUTE))
    spec = ReadSpec(
        topics, ClientSettings(proxy.brokers), ("key",), timing, WatermarkPolicy(idle=100)
    )
    with closing(reader.KafkaReader(spec, plan(spec, led=True))) as idle:
        cli.wait_until(lambda: idle.poll() and idle.source.reader_watermark.idle_at)
        proxy.requests.clear()
        began = time.monotonic()
        while time.monotonic() - began < 6:
            idle.poll()
        assert 0 < proxy.requests[METADATA] + proxy.requests[LIST_OFFSETS] <= 2 * 6


def test_describing_topics_leaks_nothing(broker, topic):
    cluster = Cluster(ClientSettings(broker.brokers))

    def blocks_after(count):
        for _ in range(count):
            assert cluster.describe([topic])[topic].id
        gc.collect()
        # It keeps up to 4,096 of the names that the client looks up.
        sys._clear_type_cache()
        return sys.getallocatedblocks()

    before = blocks_after(300)
    assert blocks_after(1000) - before < 300


def test_the_other_topic_goes_on_when_one_is_deleted(broker, topic, tmp_path):
    doomed = broker.topic(1)
    options = ["-b", broker.brokers, "--json", "--from", "earliest", "--idle", "1s"]
    options += ["--state", tmp_path]
    for minute, topics in enumerate([(topic, doomed), (topic, doomed), (topic,)], start=1):
        with cli.Running("watch", *topics, *options) as watch:
            if minute == 1:
                watch.wait_for(lambda: watch.rows)
                broker.delete(doomed)
                watch.wait_for_message(f"topic {doomed!r} was deleted")
            broker.send_keys(topic, T, start := YESTERDAY + minute * MINUTE)
            watch.wait_for(lambda start=start: totals(watch.rows).get(start) == 6)
            watch.stop()
        assert not watch.rows[-1]["partial"]
