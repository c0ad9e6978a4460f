"""Leaders that die, partitions without one, and logs that lose their tail."""

import time
from contextlib import closing

import pytest

from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.reading.planning import plan
from beam_moments.transforms.kafka.reading.reader import KafkaReader, SharedReader
from beam_moments.transforms.kafka.reading.spec import ReadSpec, WatermarkPolicy
from tests import cli
from tests.exact_rows import final, tally, totals
from tests.integration.servers.kafka_cluster import ThreeBrokers
from tests.topics import HOUR, MINUTE, YESTERDAY, T


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with closing(ThreeBrokers(tmp_path_factory.mktemp("three"))) as cluster:
        yield cluster


@pytest.fixture
def cluster(started):
    started.revive()
    return started


def watching(cluster, topic, *more):
    options = ["--json", "--from", "earliest", "--idle", "1s"]
    return cli.Running("watch", topic, "-b", cluster.brokers, *options, *more)


def send(cluster, topic, minute, partitions):
    stamp = YESTERDAY + minute * MINUTE
    cluster.send(
        topic, ({"key": k, "timestamp": stamp, "partition": p} for p in partitions for k in T)
    )


def test_counts_stay_exact_when_a_leader_dies(cluster):
    cluster.create("moving", 3, [[1, 2, 3], [2, 3, 1], [3, 1, 2]])
    send(cluster, "moving", 0, range(3))
    with watching(cluster, "moving", "--idle", "5s") as watch:
        watch.wait_for(lambda: watch.rows)
        cluster.kill(3)
        send(cluster, "moving", 1, range(3))
        watch.wait_for(lambda: len(watch.rows) == 2)
        watch.stop()
    assert [(row["records"], row["partial"]) for row in watch.rows] == [(18, False)] * 2
    assert tally(watch.stderr)["read"] == 36
    assert "truncated" not in watch.stderr


def test_an_offline_partition_is_named_and_waited_for_running_resuming_or_starting(
    cluster, tmp_path
):
    cluster.create("lone", 2, [[1], [3]])
    send(cluster, "lone", 0, range(2))
    offline = "topic 'lone', partition 1: offline"
    with watching(cluster, "lone", "--state", tmp_path) as first:
        first.wait_for(lambda: first.rows)
        cluster.kill(3)
        send(cluster, "lone", 1, [0])
        first.wait_for_message(offline)
        first.stop()
    assert [row["partial"] for row in first.rows] == [False, True]

    with (
        watching(cluster, "lone", "--state", tmp_path) as resumed,
        watching(cluster, "lone") as new,
    ):
        for watch in (resumed, new):
            watch.wait_for_message(offline)
            assert not watch.rows
        cluster.start(3)
        for watch in (resumed, new):
            watch.wait_for(lambda watch=watch: YESTERDAY + MINUTE in totals(watch.rows))
            watch.stop()
            assert "advertised" not in watch.stderr
    assert (
        totals(new.rows)
        == totals(first.rows + resumed.rows)
        == {YESTERDAY: 12, YESTERDAY + MINUTE: 6}
    )
    assert not any(row["partial"] for row in new.rows + resumed.rows)


def test_after_an_unclean_election_reading_resumes_where_the_logs_diverged(cluster, tmp_path):
    topic, lasting = "unclean", ["--idle", "off", "--grace", "0s"]
    cluster.create(topic, 1, [[2, 3]])
    send(cluster, topic, 0, [0])
    cluster.kill(3)
    send(cluster, topic, 1, [0])
    replay = ["watch", topic, "-b", cluster.brokers, "--json", "--from", "earliest"]
    replay += ["--to", "latest", "--state", tmp_path, *lasting]
    cli.run(*replay)
    with watching(cluster, topic, *lasting) as running:
        running.wait_for(lambda: running.rows)
        cluster.kill(2)
        cluster.start(3)
        cluster.elect_uncleanly(topic, 0)
        # More than were lost, so that the old offset is a valid one again.
        cluster.send_keys(topic, "z" * 10, YESTERDAY + HOUR)
        for hour in (2, 3):
            cluster.send_keys(topic, T, YESTERDAY + hour * HOUR)
        running.wait_for(lambda: YESTERDAY + 2 * HOUR in totals(running.rows))
        running.stop()
    resumed = cli.run(*replay)

    for stderr, rows in (
        (running.stderr, running.rows[1:]),
        (resumed.stderr, cli.rows_of(resumed.stdout)),
    ):
        assert "topic 'unclean', partition 0: the log was truncated to offset 6" in stderr
        counts = [(row["records"], row["partial"]) for row in final(rows)]
        assert counts[:2] == [(6, True), (10, True)]
    # The running one may find the log cut before any record replaces the lost ones, and then has
    # nothing to tell how far they reached.
    assert counts[2:] == [(6, False)] * 2


def test_each_cut_is_found_once_though_the_client_races_with_every_assignment(cluster, caplog):
    topic, partitions = "raced", range(3)
    cluster.create(topic, 3, [[2, 3]] * 3)
    send(cluster, topic, 0, partitions)
    cluster.kill(3)
    send(cluster, topic, 1, partitions)
    spec = ReadSpec((topic,), ClientSettings(cluster.brokers), ("key",), live=WatermarkPolicy())

    def offsets(progress):
        return [cursor.offset for cursor in progress.cursors]

    with closing(KafkaReader(spec, plan(spec))) as first:
        cli.wait_until(lambda: first.poll() and offsets(first.progress) == [12] * 3)
    cluster.kill(2)
    cluster.start(3)
    for partition in partitions:
        cluster.elect_uncleanly(topic, partition)
    # Two logs stay shorter than what was read, and one grows past it again.
    for partition, count in enumerate((1, 2, 9)):
        cluster.send_keys(topic, "z" * count, YESTERDAY + HOUR, partition)

    with closing(SharedReader(spec)) as reader:
        for _ in range(10):
            caplog.clear()
            # The next fetch is sent at once only if the last one has been answered.
            time.sleep(0.3)
            reader.add({topic: first.progress})
            progress, polls = reader.sources[topic].progress, []
            cli.wait_until(
                lambda progress=progress, polls=polls: (
                    polls.extend(reader.poll().values()) or offsets(progress) == [7, 8, 15]
                )
            )
            reader.remove([topic])
            assert sum(polled.read for polled in polls) == 12
            assert caplog.text.count("resuming at") == 3
            assert caplog.text.count("the log was truncated to offset 6") == 3
